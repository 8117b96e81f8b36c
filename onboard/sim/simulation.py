"""One simulated drive with its truth, as events and config tables."""

import cmath
import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from hostlink.formats.common.settings import to_tables
from hostlink.formats.common.units import split_unit
from hostlink.model.estimates import Floats
from hostlink.model.events import Compass, Drive, Event, Fix, Frame, Gyro, Sample, Ticks
from onboard.field.settings import ChannelSettings
from onboard.localisation.settings import MotionSettings, WheelSettings
from onboard.maths.se2 import wrap, wrap_all
from onboard.sim.mirror import MirrorCamera, MirrorSpec
from onboard.sim.robot import Robot, named_route
from onboard.sim.room import FIELDS, MAGNETOMETER, FieldSpec, Room
from onboard.vision.settings import FeatureSettings

SLIPPING = MotionSettings(position_noise=0.005, heading_noise=0.02, speed_scale_sigma=0.04, turn_bias_sigma=0.008)
WHEELS = WheelSettings(track=0.2, diameters=(0.065, 0.065), ticks_per_turn=1440.0)


@dataclass(frozen=True)
class HeadingSensor:
    """A gyro, in rad/s, or a compass, in radians."""

    bias: float
    noise: float
    period_s: float = 0.06


@dataclass(frozen=True)
class Scenario:
    """What to simulate. `motion` and `wheels` are the truth."""

    seed: int = 0
    room_seed: int | None = None  # set it to put several drives in one room; by default it is `seed`
    duration_s: float = 120.0
    size_m: tuple[float, float] = (3.0, 3.0)
    spacing_m: float = 0.15
    route: str | ArrayLike = "weave"  # a name that `named_route` knows, or the waypoints of a closed route
    speed_m_s: float = 0.3
    start_sigma: float = 0.01
    motion: MotionSettings = SLIPPING
    odometry: Literal["commands", "heading", "ticks"] = "commands"
    wheels: WheelSettings = WHEELS
    command_period_s: float = 0.06
    fields: Sequence[FieldSpec] = FIELDS  # empty for no samples
    state_fields: bool = False  # whether the config gives away each field's length, sigma and noise
    sample_period_s: float = 0.18
    frames: bool = False
    mirror: MirrorSpec = MirrorSpec()  # noqa: RUF009 (frozen)
    frame_period_s: float = 0.24
    feature_guess: ChannelSettings | None = None  # what the config guesses of each of the camera's channels
    fix_sigma_m: float | None = None  # None for no fixes
    fix_period_s: float = 1.0
    state_motion: bool = True  # whether the config gives away `motion`
    spins_s: Sequence[tuple[float, float]] = ()  # from and to when the wheels spin and the robot stands
    hard_iron: complex | None = None  # with one, the fields `MAGNETOMETER` are read along the robot's own axes
    gyro: HeadingSensor | None = None
    compass: HeadingSensor | None = None
    frame_delay_s: float = 0.0


class Simulation:
    """The drive starts at time 0. The same scenario always gives the same readings."""

    def __init__(self, scenario: Scenario):
        self.scenario = scenario
        room_seed = scenario.seed if scenario.room_seed is None else scenario.room_seed
        self.room = Room(room_seed, scenario.size_m, scenario.fields)
        self.camera = MirrorCamera(self.room, scenario.mirror)
        motion = scenario.motion
        if scenario.odometry == "ticks":  # encoders see the wheels themselves, after any lag or gain
            motion = msgspec.structs.replace(motion, lag=0.0, speed_gain=1.0, turn_gains=(1.0, 1.0))
        self.robot = Robot(
            named_route(scenario.route, scenario.size_m) if isinstance(scenario.route, str) else scenario.route,
            motion,
            self._rng(0),
            scenario.duration_s,
            scenario.speed_m_s,
            scenario.command_period_s,
            scenario.start_sigma,
            scenario.spins_s,
        )

    def tables(self) -> dict[str, Any]:
        """The config of this drive, as TOML tables."""
        scenario = self.scenario
        width_m, depth_m = scenario.size_m
        tables = {
            "area": {"x": [0.0, width_m], "y": [0.0, depth_m], "spacing": scenario.spacing_m},
            "start": to_tables(self.robot.start),
            "motion": to_tables(self.robot.motion),
        }
        if not scenario.state_motion:
            del tables["motion"]
        if scenario.hard_iron is not None:
            tables["vectors"] = {"b": self._magnetometer()}
        if scenario.odometry == "ticks":
            tables["wheels"] = to_tables(scenario.wheels)
        if scenario.frames:
            tables["mirror"] = {"centre": list(scenario.mirror.centre), "radii": list(scenario.mirror.radii)}
        stated = scenario.fields if scenario.state_fields else ()
        guesses = {f.name: {"length": f.length_m, "sigma": f.sigma, "noise": f.noise} for f in stated}
        if scenario.feature_guess:
            guesses |= dict.fromkeys(FeatureSettings().channels, to_tables(scenario.feature_guess))
        if guesses:
            tables["field"] = {"channel": guesses}
        return tables

    def events(self) -> Iterator[Event]:
        """Everything that the robot senses, in time order."""
        streams = self.odometry(), self.gyro(), self.compass(), self.fixes(), self.samples(), self.frames()
        return heapq.merge(*streams, key=lambda event: event.time_s)

    def odometry(self) -> Iterator[Drive | Ticks]:
        robot = self.robot
        times_s = robot.times_s.tolist()
        if self.scenario.odometry == "ticks":
            for time_s, counts in zip(times_s, robot.ticks(self.scenario.wheels).tolist(), strict=True):
                yield Ticks(time_s, *counts)
        elif self.scenario.odometry == "heading":
            headings_rad = robot.pose_at(robot.times_s + robot.motion.lag + robot.period_s / 2)[:, 2]
            for time_s, speed, heading in zip(times_s, robot.commands[:, 0].tolist(), headings_rad, strict=True):
                yield Drive(time_s, speed, heading_rad=wrap(heading))
        else:
            for time_s, (speed_m_s, turn_rate_rad_s) in zip(times_s, robot.commands.tolist(), strict=True):
                yield Drive(time_s, speed_m_s, turn_rate_rad_s)

    def gyro(self) -> Iterator[Gyro]:
        rng, half_s = self._rng(4), self.robot.period_s / 2
        if gyro := self.scenario.gyro:
            for time_s in self._times_s(gyro.period_s, True):
                before_rad, after_rad = self.robot.pose_at([time_s - half_s, time_s + half_s])[:, 2].tolist()
                yield Gyro(time_s, (after_rad - before_rad) / (2 * half_s) + rng.normal(gyro.bias, gyro.noise))

    def compass(self) -> Iterator[Compass]:
        rng = self._rng(5)
        if compass := self.scenario.compass:
            for time_s in self._times_s(compass.period_s, True):
                bearing_rad = rng.normal(compass.bias, compass.noise) - float(self.robot.pose_at(time_s)[2])
                yield Compass(time_s, bearing_rad % math.tau)

    def samples(self) -> Iterator[Sample]:
        rng = self._rng(1)
        for time_s in self._times_s(self.scenario.sample_period_s, bool(self.scenario.fields)):
            yield Sample(time_s, self.read_fields(time_s, rng))

    def frames(self) -> Iterator[Frame]:
        rng = self._rng(2)
        for time_s in self._times_s(self.scenario.frame_period_s, self.scenario.frames):
            yield Frame(time_s, self.take_frame(time_s, rng))

    def fixes(self) -> Iterator[Fix]:
        rng, sigma_m = self._rng(3), self.scenario.fix_sigma_m or 0.0
        for time_s in self._times_s(self.scenario.fix_period_s, self.scenario.fix_sigma_m is not None):
            x_m, y_m = (self.robot.pose_at(time_s)[:2] + sigma_m * rng.standard_normal(2)).tolist()
            yield Fix(time_s, x_m, y_m, sigma_m)

    def read_fields(self, time_s: float, rng: np.random.Generator) -> dict[str, float]:
        """One noisy reading of every channel."""
        pose = self.robot.pose_at(time_s)
        values = {
            spec.name: float(self.room.field(spec.name, pose[:2]) + spec.noise * rng.standard_normal())
            for spec in self.room.fields
        }
        if self.scenario.hard_iron is not None:
            x, y = self._magnetometer()
            read = complex(values[x], values[y]) * cmath.rect(1.0, -pose[2]) + self.scenario.hard_iron
            values[x], values[y] = read.real, read.imag
        return values

    def take_frame(self, time_s: float, rng: np.random.Generator) -> bytes:
        x_m, y_m, heading_rad = self.robot.pose_at(time_s - self.scenario.frame_delay_s)
        return self.camera.jpeg(x_m, y_m, heading_rad, rng)

    def truth(self) -> Floats:
        """Rows of t, x, y and heading (wrapped), one for each command."""
        poses = self.robot.pose_at(self.robot.times_s)
        return np.column_stack([self.robot.times_s, poses[:, :2], wrap_all(poses[:, 2])])

    def _magnetometer(self) -> list[str]:
        """The names of its two channels, which may carry a unit."""
        names = {split_unit(spec.name)[0]: spec.name for spec in self.room.fields}
        return [names[spec.name] for spec in MAGNETOMETER]

    def _rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.scenario.seed, 0, stream])

    def _times_s(self, period_s: float, wanted: bool) -> list[float]:
        count = int(self.robot.times_s[-1] / period_s + 1e-9) if wanted else 0
        return [round(step * period_s, 6) for step in range(1, count + 1)]


def motion_labels(event: Drive | Ticks) -> dict[str, float]:
    """A motion event by the names that both commands.csv and a board's line use."""
    if isinstance(event, Ticks):
        return {"left": int(event.left), "right": int(event.right)}
    if event.heading_rad is not None:
        return {"v": event.speed_m_s, "heading": round(event.heading_rad, 6)}
    return {"v": event.speed_m_s, "omega": event.turn_rate_rad_s}
