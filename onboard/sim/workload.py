"""A simulated drive as the engine's events, and what each step of it costs. Benchmarks share these."""

import sys
import time
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from hostlink.model.estimates import Floats
from hostlink.model.events import Drive, Event, Frame, Sample
from onboard.config import Config
from onboard.engine.step import Engine
from onboard.field.settings import AreaSettings
from onboard.localisation.settings import MotionSettings
from onboard.sim.mirror import MirrorCamera, MirrorSpec
from onboard.sim.robot import Robot, named_route
from onboard.sim.room import FieldSpec, Room
from onboard.vision.settings import MirrorSettings

SPACING_M = 0.1
PERIOD_S = 0.1
STRIDE_CELLS = 0.3  # from one step to the next
_MOTION = MotionSettings(position_noise=0.003, heading_noise=0.001, speed_scale_sigma=0.01)


@dataclass(frozen=True)
class Workload:
    """`events` hold one Sample, one Frame or both for each step."""

    config: Config
    channels: tuple[str, ...]
    frames: bool
    events: list[Event]

    def engine(self) -> Engine:
        return Engine(self.config, channels=self.channels, frames=self.frames)

    def like(self, config: Config) -> "Workload":
        """The same drive with another robot's features, hypotheses and trend."""
        return self._with(features=config.features, field=config.field, trend=config.trend)

    def centred_in(self, columns: int, rows: int) -> "Workload":
        """The same drive in the middle of a larger map, where window moves cost most."""
        assert self.config.area and self.config.area.x
        middle_m = self.config.area.x[1] / 2
        x_m, y_m = ((middle_m - half_m, middle_m + half_m) for half_m in (_span_m(columns) / 2, _span_m(rows) / 2))
        return self._with(area=AreaSettings(x_m, y_m, SPACING_M))

    def _with(self, **tables: object) -> "Workload":
        return replace(self, config=msgspec.structs.replace(self.config, **tables))


def simulate(
    side: int, steps: int, channels: int, frame_size: tuple[int, int] | None = None, seed: int = 0
) -> Workload:
    """A robot that weaves over a square map of `side` sites, reading a board's `channels` and perhaps a camera."""
    rng, size_m = np.random.default_rng(seed), (_span_m(side), _span_m(side))
    fields = [FieldSpec(f"channel{number}", 20.0, 1.0, 6 * SPACING_M, 0.1) for number in range(channels)]
    room, speed_m_s = Room(seed, size_m, fields), STRIDE_CELLS * SPACING_M / PERIOD_S
    robot = Robot(named_route("weave", size_m), _MOTION, rng, steps * PERIOD_S, speed_m_s, PERIOD_S)
    camera, mirror = None, None
    if frame_size:
        width, height = frame_size
        spec = MirrorSpec(frame_size, (width / 2, height / 2), (0.18 * min(frame_size), 0.4 * min(frame_size)))
        camera, mirror = MirrorCamera(room, spec), MirrorSettings(spec.centre, spec.radii)

    events: list[Event] = []
    for time_s, command in zip(robot.times_s[:steps].tolist(), robot.commands.tolist(), strict=False):
        x_m, y_m, heading_rad = robot.pose_at(time_s).tolist()
        events.append(Drive(time_s, command[0], command[1]))
        if fields:
            values = {
                each.name: float(room.field(each.name, (x_m, y_m)) + rng.normal(0, each.noise)) for each in fields
            }
            events.append(Sample(time_s, values))
        if camera:
            events.append(Frame(time_s, camera.jpeg(x_m, y_m, heading_rad, rng)))
    area = AreaSettings((0.0, size_m[0]), (0.0, size_m[1]), SPACING_M)
    config = Config(area=area, start=robot.start, motion=_MOTION, mirror=mirror)
    return Workload(config, tuple(each.name for each in fields), camera is not None, events)


def work_time_s() -> float:
    """This thread's processor time. Windows counts that in ticks of 16 ms, longer than a step, so there: wall time."""
    return time.perf_counter() if sys.platform == "win32" else time.thread_time()


def step_times_s(engine: Engine, events: list[Event]) -> Floats:
    """The processor time of each step, which runs from one command to the next."""
    times_s: list[float] = []
    for event in events:
        if isinstance(event, Drive):
            times_s.append(0.0)
        began_s = work_time_s()
        engine.step(event)
        times_s[-1] += work_time_s() - began_s
    return np.array(times_s)


def _span_m(sites: int) -> float:
    return (sites - 1) * SPACING_M
