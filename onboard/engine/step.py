"""Events in, estimates out. No estimate depends on a clock, port or thread, so a recording replays exactly."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hostlink.formats.common.settings import parse
from hostlink.model.errors import InputError
from hostlink.model.estimates import Estimate, PoseState, Verdict, widest_sd_m
from hostlink.model.events import (
    Carried,
    Compass,
    Drive,
    Event,
    Fix,
    Frame,
    Gyro,
    Pwm,
    ResetMap,
    Sample,
    Session,
    Start,
    Ticks,
)
from onboard.config import ESTIMATORS, Config, configured_start
from onboard.engine.clock_jumps import JUMPS, ClockWatch, Silence
from onboard.engine.map_loading import load_map
from onboard.engine.state import Snapshot, StateMismatch, describe, saved_groups, saved_site_map, up_to_date
from onboard.field.gmrf.map import warm_up as warm_up_field
from onboard.field.multichannel import MultiChannelMap
from onboard.field.tiles.shelf import TileShelf
from onboard.frontend.front_end import FrontEnd, Screened
from onboard.frontend.sampler import Reading
from onboard.localisation.calibration.mounts import GPS, Mounts, channels_by_name
from onboard.localisation.learnt import learnt_tables
from onboard.localisation.localiser import Localiser
from onboard.localisation.paper import PaperFilter
from onboard.localisation.robot_guess import RobotGuess
from onboard.localisation.samples import kernels
from onboard.localisation.samples.map_writer import OUTSIDE
from onboard.localisation.samples.store import sample_capacity
from onboard.localisation.settings import START_KEYS
from onboard.localisation.state import prediction
from onboard.localisation.state.frame_move import FrameMove
from onboard.localisation.state.motion import Leg, Odometer, Reckoner
from onboard.localisation.state.motors import pwm_to_drive
from onboard.localisation.verdict import judge
from onboard.maths.se2 import wrap
from onboard.runtime.named_arrays import prefixed, section
from onboard.runtime.saved_attributes import SavedAttributes, restore_running_state
from onboard.saved_map.file import SavedMap
from onboard.vision.features import FeatureExtractor

_SAME_POSE = 0.5, 0.1  # metres and radians between two readings of one odometer, across the seam of a split log
_SAME_BOOT_S = 3600.0  # after a longer break the odometry has probably begun again somewhere else


class Engine:
    """The maps of `channels`, and of the camera if there will be `frames`, are allocated now; others when read.

    With `localise_only`, the map that `load_map` or `restore` gives it never changes.
    """

    SAVED = SavedAttributes(_saved_channels=int)

    def __init__(
        self,
        config: Config,
        estimator: str = "slap",
        channels: Iterable[str] = (),
        frames: bool | None = None,
        shelf: TileShelf | None = None,
        localise_only: bool = False,
    ) -> None:
        if localise_only and estimator == "paper":
            raise InputError("the paper's filter maps every reading, so it cannot only localise")
        area = config.map_area
        if estimator == "paper" and not area.bounded:
            raise InputError("the paper's filter needs an [area] with bounds: give x = [low, high] and y = [low, high]")
        if estimator not in ESTIMATORS:
            raise InputError(f"no estimator is called {estimator}; known: {', '.join(ESTIMATORS)}")
        self.config, self._kind, self.localise_only = config, estimator, localise_only
        self._saved_channels = 0  # how many came with a saved map
        self._time_s: float | None = None
        self.estimate: Estimate | None = None
        self.clock = ClockWatch()
        self._has_wheels = False  # whether anything has reported motion in this run
        self.input_counts = counts = Counter[str]()  # those of `counts` that are not the map's

        capacity = 0 if estimator == "paper" else sample_capacity(area)
        self.maps = maps = MultiChannelMap(area, config.field, config.trend, capacity, shelf, one_by_one=not capacity)
        self.front_end = FrontEnd(
            maps, FeatureExtractor(config.mirror, config.features), area.spacing, counts, config.vector_channels
        )
        self._allocate(
            [*channels, *(name for pair in config.vector_channels for name in pair)],
            config.camera.source != "none" if frames is None else frames,
        )
        self._odometer = Odometer(config.motion, config.wheels, counts)
        # A field that is drawn afresh all the time says nothing of place.
        uses_field = estimator == "slap" and config.field.persist
        mounts = self._mounts()
        prediction.warm_up()
        self.localiser: Localiser | PaperFilter = (
            PaperFilter(maps, self.front_end.vectors, mounts, counts)
            if estimator == "paper"
            else Localiser(maps, self.front_end, config.trend, mounts, uses_field, counts)
        )
        self.place(configured_start(config, 0.0))
        if localise_only and isinstance(self.localiser, Localiser):
            self.localiser.take_site_map(saved_site_map(self.snapshot().state, maps.groups, config), fixed=True)

    def step(self, event: Event) -> Estimate | None:
        """Every Sample and Frame gives an estimate. An event from the past counts as of now, but for a Fix."""
        if isinstance(event, Session):
            self._open_session(event)
            return None
        localiser, now_s = self.localiser, self.predict(event.time_s)
        self.clock.note(event, now_s)
        if not isinstance(event, Sample | Frame):
            self._obey(event, now_s)
            localiser.choose_leader()
            return None

        reading = self.front_end.channels.read(event)
        if len(self.maps.numbers) != self._mounted:
            localiser.set_mounts(self._mounts())
        if isinstance(localiser, Localiser):
            screened = self._screen(localiser, reading, isinstance(event, Frame), now_s) if reading else Screened()
            for retraction in screened.retractions:
                localiser.retract(retraction)
            if screened.stepped:
                localiser.note_step()
            localiser.take_vectors(screened.vectors)
            if screened.sample:
                localiser.take_sample(screened.sample)
            localiser.update_map(spare=not screened.sample)
        elif reading:
            localiser.take_reading(reading)
        localiser.choose_leader()
        self.estimate = self._estimate(now_s)
        return self.estimate

    def predict(self, time_s: float) -> float:
        """Move the pose on by odometry. Returns the engine's time, which never runs backwards."""
        from_s = time_s if self._time_s is None else self._time_s
        self._time_s = max(from_s, time_s)
        for leg in self._odometer.legs(from_s, self._time_s, self._judge_silence):
            self.localiser.advance(leg)
            self._reckoner.advance(leg)
            if leg.still and leg.duration_s and isinstance(self.localiser, Localiser):
                self.localiser.update_map(spare=True)
        return self._time_s

    @property
    def counts(self) -> Counter[str]:
        """What was dropped or went wrong, by cause."""
        return self.input_counts + self.maps.counts

    @property
    def panorama(self) -> NDArray[np.uint8] | None:
        return self.front_end.channels.extractor.panorama

    def warnings(self) -> list[str]:
        """What the user should know now."""
        warnings = []
        if self.localiser.state == PoseState.LOST:
            warnings.append("lost, so not mapping: drive over mapped ground, send fixes or set the pose")
        elif self.localise_only:
            warnings += ["only localising, and there is no map"] * (not self.localiser.has_map)
        elif not self.maps.covers(self.localiser.pose.position_m):
            unplaced = "position" in self.localiser.frame.unknown and not self.localiser.frame.has_fixes
            warnings.append("outside the [area], so not mapping" + "; give a [start] inside it, or fixes" * unplaced)
        elif self.input_counts[OUTSIDE]:
            warnings.append("the robot left the [area] for a while, and was not mapping there")
        if self._saved_channels and min(self.front_end.outliers.read_channels(), default=0) >= self._saved_channels:
            names = ", ".join(list(self.maps.numbers)[: self._saved_channels])
            warnings.append(f"none of the saved map's channels has been read; they are {names}")
        warnings += [f"{name} is stuck at one value, so not mapped" for name in self.front_end.stuck_channels()]
        warnings += self.clock.warnings() + self.front_end.warnings() + self.unknown_sensors()
        return warnings + self.localiser.warnings() + self.maps.warnings()

    def unknown_sensors(self) -> list[str]:
        """A warning for each `[sensors.NAME]` that nothing has answered to."""
        known = {GPS, *channels_by_name(self.config.vectors or {}, (), self.maps.numbers.keys())}
        unknown = [name for name in self.config.sensors or () if name not in known and self.maps.numbers]
        return [f"[sensors.{name}] is not used: there is no channel or vector of that name" for name in unknown]

    def verdict(self) -> Verdict:
        """Whether the pose and the map can be trusted."""
        return judge(self.localiser.evidence, self.localiser.lost)

    def flush(self, most_work: float = math.inf) -> None:
        """At the end of the input: map the samples that wait for evidence, and finish all repairs.

        `most_work` is in the units of the map's budget, which are about a microsecond of a desktop core.
        """
        if isinstance(self.localiser, Localiser):
            self.localiser.writer.flush(most_work)

    def flushed_snapshot(self) -> Snapshot:
        """With the map as it would be after `flush`. That is made on a copy, so later estimates do not change."""
        snapshot = self.snapshot()
        if self.localise_only or not isinstance(self.localiser, Localiser):
            return snapshot
        maps = self.maps.copy()
        self.localiser.writer.flush_into(maps)
        return replace(snapshot, maps=maps.snapshot())

    def learnt(self) -> dict[str, Any]:
        return learnt_tables(self.localiser, self.config.vectors or ())

    def describe_memory(self) -> str:
        return self.maps.describe(self.maps.groups or [("",)])

    def warm_up(self) -> None:
        """Compile or load every kernel, so that no step has to."""
        warm_up_field(self.config.trend is not None, self.maps.one_by_one)
        kernels.warm_up()
        self.front_end.channels.extractor.warm_up()

    def snapshot(self) -> Snapshot:
        reckoned = np.array([self._reckoner.x_m, self._reckoner.y_m, self._reckoner.heading_rad])
        state = {"about": describe(self.config, self._kind, self.maps.groups), "reckoned": reckoned}
        state["running"] = self.SAVED.of(self)
        state |= prefixed("estimator", self.localiser.arrays())
        state |= prefixed("vision", self.front_end.channels.extractor.arrays())
        if isinstance(self.localiser, Localiser) and self.localiser.fixed:
            state |= prefixed("fixed", self.localiser.fixed.arrays())
        return Snapshot(self.maps.snapshot(), state, self.config)

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        """Carry on from a snapshot's arrays, as of the next event. On StateMismatch, nothing has changed."""
        try:
            arrays = up_to_date(arrays)
            groups = saved_groups(arrays, self.snapshot().state)
            extractor = FeatureExtractor(self.config.mirror, self.config.features)
            extractor.restore(section(arrays, "vision"))
            changes_ground = self.localise_only or "fixed/covariance" in arrays
            ground = saved_site_map(arrays, groups, self.config) if changes_ground else None
            self.maps.restore(groups, section(arrays, "atlas"))
        except KeyError as error:
            raise StateMismatch(f"it lacks {error.args[0]}") from error
        except ValueError as error:
            raise StateMismatch(str(error)) from error
        self.front_end.channels.extractor = extractor
        self._reckoner = Reckoner(*arrays["reckoned"].tolist())
        self._odometer = Odometer(self.config.motion, self.config.wheels, self.input_counts)
        self._time_s, self.estimate = None, None
        self.clock.restart()
        self.localiser.mounts = self._mounts()
        self.localiser.restore(section(arrays, "estimator"))
        restore_running_state({"running": self}, arrays)
        if ground and isinstance(localiser := self.localiser, Localiser):
            lost = localiser.lost
            localiser.take_site_map(ground, self.localise_only)
            if "estimator/robot" in arrays:
                localiser.take_guess(RobotGuess.from_array(arrays["estimator/robot"]))
            if lost:
                localiser.search_anywhere()

    def load_map(self, saved: SavedMap) -> None:
        """Begin on a saved map, in place of the present one. On StateMismatch, nothing has changed.

        A `Start` on that map must follow. A map that was saved with other bounds or another `[field]` is made again
        from its samples, which takes a while.
        """
        if not isinstance(self.localiser, Localiser):
            raise StateMismatch("the paper's filter keeps no samples, so it cannot begin on a saved map")
        load_map(saved, self.config, self.maps, self.front_end, self.localiser, self.localise_only, self.input_counts)
        self._saved_channels = len(saved.channels)

    def _mounts(self) -> Mounts:
        """For the channels that there are now."""
        config, self._mounted = self.config, len(self.maps.numbers)
        sensors, vectors = config.sensors or {}, config.vectors or {}
        return Mounts.of(sensors, vectors, config.features.channels, self.maps.numbers.keys(), self.maps.spacing_m)

    def _estimate(self, time_s: float) -> Estimate:
        pose, covariance, state = self.localiser.report()
        x_m, y_m, heading_rad = pose.tolist()
        (var_x_m2, cov_xy_m2, _), (_, var_y_m2, _), (_, _, var_heading_rad2) = covariance.tolist()
        mapping = not (state == PoseState.LOST or self.localise_only) and self.maps.covers(pose[:2])
        variances = var_x_m2, cov_xy_m2, var_y_m2, min(max(var_heading_rad2, 0.0), math.pi**2)
        return Estimate(
            time_s, x_m, y_m, wrap(heading_rad), *variances, state, mapping, self._reckoner.x_m, self._reckoner.y_m
        )

    def _screen(self, localiser: Localiser, reading: Reading, is_frame: bool, now_s: float) -> Screened:
        """A frame also gives a heading, takes back what spinning wheels have claimed, and may be obstructed."""
        if not is_frame:
            return self.front_end.screen(reading, False, localiser.odometry)
        camera = localiser.camera
        screened = Screened() if camera.obstructed else self.front_end.screen(reading, True, localiser.odometry)
        if false_m := localiser.take_frame(partial(self._odometer.turns_ahead_rad, now_s), screened.withheld):
            localiser.advance(Leg(0.0, -false_m, 0.0))
        if camera.obstructed:  # perhaps only now, when this frame's features have gone in
            self.input_counts["frames with something in the way, not mapped"] += 1
            self.front_end.sampler.drop(reading)
            if screened.sample:
                screened.sample.values[list(reading)] = np.nan
        return screened

    def _judge_silence(self, from_s: float, to_s: float) -> Silence:
        """The logging may have stopped while the robot went on, so the map and the next fix check the pose."""
        silence = self.clock.judge(from_s, to_s)
        if silence.skipped_s:
            self.input_counts[JUMPS] += 1
            if self.localiser.bank.without_odometry:  # it has no commands by which to judge how far it may have gone
                reach_m = self.localiser.bank.unseen_reach_m(silence.skipped_s)
                self.localiser.advance(Leg(0.0, 0.0, 0.0, unseen=(reach_m**2, 0.0)))
            self.localiser.doubt()
            self.localiser.evidence.clock_jumps += 1
        return silence

    def _obey(
        self, event: Drive | Pwm | Ticks | Gyro | Compass | Fix | Start | Carried | ResetMap, now_s: float
    ) -> None:
        localiser = self.localiser
        if isinstance(event, Drive | Pwm | Ticks):
            self._odometer.push(self._as_wheels(event) if isinstance(event, Pwm) else event)
            self._has_wheels = True
            localiser.bank.set_without_odometry(False)
        elif isinstance(event, Gyro):
            localiser.gyro.take(event)
        elif isinstance(event, Compass):
            if not localiser.lost:
                localiser.compass.take(event.bearing_rad)
        elif isinstance(event, Fix):
            if leg := localiser.unseen_motion(event):
                self.localiser.advance(leg)
            if move := localiser.take_fix(event, now_s - event.time_s, self._has_wheels):
                self._follow_frame(move)
            localiser.bank.set_without_odometry(not self._has_wheels)
        elif isinstance(event, Start):
            self.place(event)
        elif isinstance(event, ResetMap) and self.localise_only:
            self.input_counts["resets of the map refused while only localising"] += 1
        elif isinstance(event, ResetMap):
            self._saved_channels = 0
            localiser.log(event)
            localiser.reset_map()
        elif isinstance(localiser, Localiser) and not localiser.has_map:
            self.place(configured_start(self.config, now_s))  # it had hardly moved, and has no map to search
        else:
            localiser.carried()

    def _as_wheels(self, pwm: Pwm) -> Drive:
        if self.config.motors is None:
            raise InputError("PWM commands need a [motors] table with track and top_speed")
        return pwm_to_drive(pwm, self.config.motors)

    def place(self, start: Start) -> None:
        """As a `Start` event does, without setting the time."""
        if start.unknown and self.estimate and self._continues_odometry(start):
            x_m, y_m, heading_rad = self.localiser.pose.mean[:3].tolist()
            sigmas = widest_sd_m(self.estimate), math.sqrt(self.estimate.var_heading_rad2)
            self.start = self.localiser.start(Start(start.time_s, x_m, y_m, heading_rad, *sigmas), self.config.motion)
            return
        likely = self._shares_odometry_frame(start)
        self.start = start = self.localiser.start(replace(start, unknown=()) if likely else start, self.config.motion)
        self._reckoner = Reckoner(start.x_m, start.y_m, start.heading_rad)
        if likely and self.estimate and start.time_s - self.estimate.time_s < _SAME_BOOT_S:
            self.localiser.doubt()
        elif likely:
            self.localiser.carried()

    def _shares_odometry_frame(self, start: Start) -> bool:
        """Whether the map is in the odometry's frame, and this run's odometry was not reset, and so may be too."""
        frame = self.localiser.frame
        return (
            len(start.unknown) == len(frame.unknown) == len(START_KEYS)
            and self.localiser.has_map
            and not (frame.has_fixes or start.from_fixes)
            and math.hypot(start.x_m, start.y_m) > _SAME_POSE[0]
        )

    def _continues_odometry(self, start: Start) -> bool:
        """Whether a run's first odometry pose is the last run's last, as when one log is split into several."""
        reckoner = self._reckoner
        return (
            bool(start.x_m or start.y_m)
            and math.hypot(start.x_m - reckoner.x_m, start.y_m - reckoner.y_m) < _SAME_POSE[0]
            and abs(wrap(start.heading_rad - reckoner.heading_rad)) < _SAME_POSE[1]
        )

    def _follow_frame(self, move: FrameMove) -> None:
        reckoned_m = move.of(complex(self._reckoner.x_m, self._reckoner.y_m))
        self._reckoner = Reckoner(reckoned_m.real, reckoned_m.imag, self._reckoner.heading_rad + move.turn_rad)

    def _open_session(self, session: Session) -> None:
        """The maps keep the first session's [field] and [trend]; the robot's own settings may change."""
        config, earlier = parse(session.config, Config, "the session's config"), self.config
        if config.map_area.without_origin() != earlier.map_area.without_origin():
            raise InputError(
                "[area] differs from the first run's, and one map cannot hold both; give one with --config"
            )
        if config.vector_channels != earlier.vector_channels:
            raise InputError(
                "[vectors] differs from the first run's, and one map cannot hold both; give one with --config"
            )
        self.check_start(config)
        if (config.mirror, config.features) != (earlier.mirror, earlier.features):
            self.front_end.channels.extractor = FeatureExtractor(config.mirror, config.features)
        if config.mirror != earlier.mirror and isinstance(self.localiser, Localiser):
            self.localiser.camera.remount()
        self.config, self._time_s, self._has_wheels = config, session.time_s, False
        self.clock.restart()
        self.localiser.set_motion(config.motion)
        self.localiser.set_mounts(self._mounts())
        self._odometer = Odometer(config.motion, config.wheels, self.input_counts)

    def _allocate(self, channels: Iterable[str], frames: bool) -> None:
        groups: list[tuple[str, ...]] = [(name,) for name in dict.fromkeys(channels)]
        if frames:
            groups.append(self.front_end.channels.of_camera)
        self.maps.check_fits(groups or [("",)])
        self.check_start(self.config)
        if groups:  # a new map runs kernels, and compiling them in this process would cost it memory for good
            warm_up_field(self.config.trend is not None, self.maps.one_by_one)
        for group in groups:
            self.front_end.channels.add(group)

    def check_start(self, config: Config, may_be_found: bool = True) -> None:
        """InputError if the robot begins outside the area. A start that nobody stated `may_be_found` inside it."""
        start = config.start
        if not (may_be_found and "position" in start.unknown) and not self.maps.covers(np.array([start.x, start.y])):
            x_m, y_m = map(list, config.map_area.ranges_m)
            raise InputError(f"start: ({start.x:g}, {start.y:g}) is outside the [area], x = {x_m} and y = {y_m}")
