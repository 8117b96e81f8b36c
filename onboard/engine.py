"""Events in, estimates out. The engine holds no clock, port, file or thread, so a recording replays exactly."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hostlink.formats.settings import parse, to_tables
from hostlink.model.errors import InputError
from hostlink.model.estimates import Estimate, MapSummary, PoseState
from hostlink.model.events import Carried, Drive, Event, Fix, Frame, ResetMap, Sample, Session, Start, Ticks
from onboard.config import ESTIMATORS, Config, configured_start
from onboard.field import budget
from onboard.field.lattice import Lattice
from onboard.field.map import warm_up as warm_up_field
from onboard.field.multichannel import MultiChannelMap, MultiChannelSnapshot, section
from onboard.frontend.channels import Channels
from onboard.localisation.estimator import OUTSIDE, Estimator, OdometryEstimator, PaperEstimator, prefixed
from onboard.localisation.motion import Odometer, Reckoner, wrap
from onboard.localisation.slap import LEAST_SAMPLES_TO_SEARCH, SlapEstimator
from onboard.localisation.slap import warm_up as warm_up_localising
from onboard.vision.features import FeatureExtractor

STATE_VERSION = 1


class StateMismatch(ValueError):
    """A saved state that this engine cannot take up."""


@dataclass(frozen=True)
class Snapshot:
    """The engine's state at one moment. It is quick to take, and its methods may run on any thread."""

    maps: MultiChannelSnapshot
    state: dict[str, NDArray]

    def summary(self) -> MapSummary:
        return self.maps.summary()

    def arrays(self) -> dict[str, NDArray]:
        return self.state | prefixed("atlas", self.maps.arrays())


class Engine:
    """The maps of `channels`, and of the camera if there will be `frames`, are allocated now; others when read."""

    def __init__(
        self, config: Config, estimator: str = "slap", channels: Iterable[str] = (), frames: bool | None = None
    ) -> None:
        if config.area is None:
            raise InputError("missing table [area]: give x = [low, high], y = [low, high] and spacing")
        if estimator not in ESTIMATORS:
            raise InputError(f"no estimator is called {estimator}; known: {', '.join(ESTIMATORS)}")
        self.config, self._kind = config, estimator
        self.estimate: Estimate | None = None
        self._counts: Counter[str] = Counter()
        lattice = Lattice.from_area(config.area)
        self._maps = MultiChannelMap(lattice, config.field, config.trend)
        self._channels = Channels(self._maps, FeatureExtractor(config.mirror, config.features), self._counts)
        groups: list[tuple[str, ...]] = [(name,) for name in dict.fromkeys(channels)]
        if config.camera.source != "none" if frames is None else frames:
            groups.append(self._channels.of_camera)
        self._cost = self._maps.cost(groups or [("",)])
        budget.check_fits(lattice, self._cost)
        self._check_start(config)
        if groups:  # a new map runs kernels, and compiling them in this process would cost it memory for good
            warm_up_field(trend=config.trend is not None)
        for group in groups:
            self._channels.add(group)
        self._estimator = self._make_estimator()
        self._odometer = Odometer(config.motion, config.wheels, self._counts)
        self._time_s: float | None = None
        self._start(configured_start(config, 0.0))

    @property
    def counts(self) -> Counter[str]:
        """What was dropped or went wrong, by cause."""
        return self._counts + self._maps.counts

    @property
    def panorama(self) -> NDArray[np.uint8] | None:
        return self._channels.extractor.panorama

    @property
    def map_revision(self) -> int:
        """Changes whenever a checkpoint of the map would."""
        return self._maps.revision

    def describe_memory(self) -> str:
        return budget.describe(self._maps.lattice, self._cost)

    def warm_up(self) -> None:
        """Compile or load every kernel, so that no step has to."""
        warm_up_field(trend=self.config.trend is not None)
        warm_up_localising()
        self._channels.extractor.warm_up()

    def step(self, event: Event) -> Estimate | None:
        """Every Sample and Frame gives an estimate. An event from the past counts as of now, but for a Fix."""
        if isinstance(event, Session):
            self._open_session(event)
            return None
        now_s = self._advance(event.time_s)
        if isinstance(event, Sample | Frame):
            reading = (
                self._channels.read_frame(event) if isinstance(event, Frame) else self._channels.read_sample(event)
            )
            if reading:
                self._estimator.read(reading, together=isinstance(event, Frame))
            self.estimate = self._estimate(now_s)
            return self.estimate
        if isinstance(event, Drive | Ticks):
            self._odometer.push(event)
        elif isinstance(event, Fix):
            self._estimator.fix(event, now_s - event.time_s)
        elif isinstance(event, Start):
            self._start(event)
        elif isinstance(event, Carried):
            self._carried(now_s)
        elif isinstance(event, ResetMap):
            self._estimator.reset_map()
        return None

    def flush(self) -> None:
        """At the end of the input: the newest samples wait for evidence that will not come."""
        self._estimator.flush()

    def warnings(self) -> list[str]:
        """What the user should know now."""
        warnings = []
        if self._estimator.state == PoseState.LOST:
            warnings.append("lost, so not mapping: drive over mapped ground, send fixes or set the pose")
        elif not self._maps.covers(self._estimator.pose.position_m):
            warnings.append("outside the [area], so not mapping")
        elif self._counts[OUTSIDE]:
            warnings.append("the robot left the [area] for a while, and was not mapping there")
        names = list(self._maps.numbers)
        warnings += [
            f"{names[channel]} is stuck at one value, so not mapped" for channel in self._estimator.stuck_channels()
        ]
        return warnings + self._channels.warnings() + self._maps.warnings()

    def snapshot(self) -> Snapshot:
        about = self._about() | {"groups": self._maps.groups}
        reckoned = np.array([self._reckoner.x_m, self._reckoner.y_m, self._reckoner.heading_rad])
        state = {"about": np.frombuffer(json.dumps(about).encode(), np.uint8), "reckoned": reckoned}
        state |= prefixed("estimator", self._estimator.arrays()) | prefixed("vision", self._channels.extractor.arrays())
        return Snapshot(self._maps.snapshot(), state)

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        """Carry on from a snapshot's arrays, as of the next event. On StateMismatch, nothing has changed."""
        try:
            about, own = json.loads(arrays["about"].tobytes()), json.loads(json.dumps(self._about()))
            if about["version"] > STATE_VERSION:
                raise ValueError(f"it was saved by a newer fieldslap, as version {about['version']}")
            groups = [tuple(group) for group in about["groups"]]
            saw_frames = tuple(about["[features]"]["channels"]) in groups
            for key in ("estimator", "[area]", *(("[features]", "[mirror]") if saw_frames else ())):
                if about[key] != own[key]:
                    raise ValueError(f"it was saved with another {key}")
            if missing := sorted(self.snapshot().state.keys() - arrays.keys()):
                raise ValueError(f"it lacks {missing[0]}")
            extractor = FeatureExtractor(self.config.mirror, self.config.features)
            extractor.restore(section(arrays, "vision"))
            self._maps.restore(groups, section(arrays, "atlas"))
        except KeyError as error:
            raise StateMismatch(f"it lacks {error.args[0]}") from error
        except ValueError as error:
            raise StateMismatch(str(error)) from error
        self._channels.extractor = extractor
        self._estimator.restore(section(arrays, "estimator"))
        self._reckoner = Reckoner(*arrays["reckoned"].tolist())
        self._odometer = Odometer(self.config.motion, self.config.wheels, self._counts)
        self._time_s, self.estimate = None, None

    def _make_estimator(self) -> Estimator:
        if self._kind == "paper":
            return PaperEstimator(self._maps, self._counts)
        if self._kind == "slap" and self.config.field.persist:  # a field that is redrawn says nothing of place
            return SlapEstimator(self._maps, self._counts, self.config.trend)
        return OdometryEstimator(self._maps, self._counts)

    def _about(self) -> dict[str, object]:
        tables = to_tables(self.config)
        described = {f"[{name}]": tables.get(name) for name in ("area", "features", "mirror")}
        return {"version": STATE_VERSION, "estimator": self._kind, **described}

    def _check_start(self, config: Config) -> None:
        start = config.start
        if not self._maps.covers(np.array([start.x, start.y])) and config.area:
            raise InputError(
                f"start: ({start.x:g}, {start.y:g}) is outside the [area],"
                f" x = {list(config.area.x)} and y = {list(config.area.y)}"
            )

    def _open_session(self, session: Session) -> None:
        """The maps keep the first session's [field] and [trend]; the robot's own settings may change."""
        config, earlier = parse(session.config, Config, "the session's config"), self.config
        if config.area != earlier.area:
            raise InputError(
                "[area] differs from the first run's, and one map cannot hold both; give one with --config"
            )
        self._check_start(config)
        if (config.mirror, config.features) != (earlier.mirror, earlier.features):
            self._channels.extractor = FeatureExtractor(config.mirror, config.features)
        self.config, self._time_s = config, session.time_s
        self._estimator.pose.motion = config.motion
        self._odometer = Odometer(config.motion, config.wheels, self._counts)

    def _advance(self, time_s: float) -> float:
        from_s = time_s if self._time_s is None else self._time_s
        self._time_s = max(from_s, time_s)
        for leg in self._odometer.legs(from_s, self._time_s):
            self._estimator.advance(leg)
            self._reckoner.advance(leg)
        return self._time_s

    def _start(self, start: Start) -> None:
        self._estimator.start(start, self.config.motion)
        self._reckoner = Reckoner(start.x_m, start.y_m, start.heading_rad)

    def _carried(self, time_s: float) -> None:
        estimator = self._estimator
        if isinstance(estimator, OdometryEstimator) and estimator.ledger.size < LEAST_SAMPLES_TO_SEARCH:
            self._start(configured_start(self.config, time_s))  # it had hardly moved, and has no map to search
        else:
            estimator.carried()

    def _estimate(self, time_s: float) -> Estimate:
        estimator = self._estimator
        x_m, y_m, heading_rad = estimator.pose.mean[:3].tolist()
        (var_x_m2, cov_xy_m2, _), (_, var_y_m2, _), (_, _, var_heading_rad2) = estimator.covariance.tolist()
        state = estimator.state
        mapping = state != PoseState.LOST and self._maps.covers(estimator.pose.position_m)
        variances = var_x_m2, cov_xy_m2, var_y_m2, min(max(var_heading_rad2, 0.0), math.pi**2)
        return Estimate(
            time_s, x_m, y_m, wrap(heading_rad), *variances, state, mapping, self._reckoner.x_m, self._reckoner.y_m
        )
