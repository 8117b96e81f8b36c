"""The first pass: the robot's own engine reads the events, and what it sees and concludes is noted down."""

import math
from collections import Counter
from contextlib import suppress

import numpy as np

from calibration.smoothing.refine.drive import ESTIMATE, FIX, LEG, SAMPLE, Beginning, Drive, Move, Rows
from hostlink.model.errors import InputError
from hostlink.model.estimates import Estimate, Floats, PoseState
from hostlink.model.events import Fix, Frame, Start
from onboard.engine import Engine
from onboard.field.lattice import Lattice
from onboard.frontend.sampler import Reading
from onboard.localisation.estimator import Estimator, OdometryEstimator
from onboard.localisation.motion import HEADING, Leg, calibration_sigmas, leg_variances, wrap
from onboard.localisation.settings import MotionSettings
from onboard.localisation.slap import SlapEstimator
from onboard.vision.features import BadFrame

MAX_LEGS = 4_000_000
MAX_SAMPLES = 100_000

_LEG_S, _LEG_RAD, _MOST_PARTS = 0.5, 0.2, 64  # a longer leg is cut up, so that arcs stay arcs
_LEAP_SIGMAS, _LEAP_RAD = 4.0, 0.3
_NOTICED_WITHIN_SAMPLES = 16


class Notes:
    """Rows of one type, with room that doubles up to a limit."""

    def __init__(self, row: np.dtype, limit: int, what: str) -> None:
        self._rows, self._limit, self._what = np.zeros(256, row), limit, what
        self.size = 0

    @property
    def rows(self) -> Rows:
        return self._rows[: self.size]

    def add(self, *row: object) -> None:
        if self.size == self._limit:
            raise InputError(f"more than the limit of {self._limit:,} {self._what}; refine fewer runs at once")
        if self.size == len(self._rows):
            self._rows = np.concatenate([self._rows, np.zeros_like(self._rows)])
        self._rows[self.size] = row
        self.size += 1


class _Listener(OdometryEstimator):
    """Estimates just as the robot does."""

    def listen(self) -> None:
        self.legs = Notes(LEG, MAX_LEGS, "steps of motion")
        self._fixes = Notes(FIX, MAX_LEGS, "fixes")
        self._samples = Notes(SAMPLE, MAX_SAMPLES, "samples")
        self._values: list[Floats] = []
        self._beginnings: list[Beginning] = []
        self._moves: list[Move] = []
        self._epoch = 0
        self._in_ledger: dict[float, int] = {}  # samples, by the ledger's distance along the track
        self._suspected: tuple[int, int] | None = None  # when the robot, now lost, may have been moved
        self._trusted = 0  # the last moment with a fix that agreed, or of a known move
        self._refused: int | None = None  # the first moment since then with one that did not

    def drive(self) -> Drive:
        self._close_suspicion(self._anywhere_m)
        self._read_ledger()
        values = np.array(self._values).reshape(-1, self.ledger.values.shape[1])[:, : len(self.maps.numbers)]
        rows = self.legs.rows, self._fixes.rows, self._samples.rows
        return Drive(*rows, values, self.maps.groups, self._beginnings, self._moves, self._epoch)

    def start(self, start: Start, motion: MotionSettings) -> None:
        self._close_suspicion(self._anywhere_m)
        super().start(start, motion)
        self._note(Leg(0.0, 0.0, 0.0))
        self._beginnings.append(Beginning(self._now, start, calibration_sigmas(motion)))
        self._trusted, self._refused = self._now, None

    def advance(self, leg: Leg) -> None:
        parts = min(math.ceil(max(leg.duration_s / _LEG_S, abs(leg.turn_rad) / _LEG_RAD, 1.0)), _MOST_PARTS)
        part = Leg(leg.duration_s / parts, leg.distance_m / parts, leg.turn_rad / parts)
        super().advance(leg)
        for _ in range(parts - 1):
            self._note(part)
        self._note(part._replace(heading_rad=leg.heading_rad))

    def carried(self) -> None:
        self._close_suspicion(self._anywhere_m)
        super().carried()
        self._note(Leg(0.0, 0.0, 0.0))
        self._suspected = self._now - 1, self._now
        if self.state != PoseState.LOST:  # nothing will look for it
            self._close_suspicion(self._anywhere_m)

    def read(self, reading: Reading, together: bool) -> None:
        was_lost, before = self.state == PoseState.LOST, self._belief()
        super().read(reading, together)
        if was_lost:
            self._follow_search(before)
        elif self.state == PoseState.LOST:
            self._suspected = self._sharpest_change()

    def fix(self, fix: Fix, age_s: float) -> None:
        was_lost, before = self.state == PoseState.LOST, self._belief()
        super().fix(fix, age_s)
        if (moment := self._moment_ago(age_s)) is not None:
            self._fixes.add(moment, fix.sigma_m, complex(fix.x_m, fix.y_m))
        if was_lost:
            self._follow_search(before)
        elif np.array_equal(before, self._belief()):
            self._refused = self._now if self._refused is None else self._refused
        else:
            if self._refused is not None and (leap_m := self._leap_m(before)):
                self._add_move(self._trusted, self._refused, leap_m)
            self._trusted, self._refused = self._now, None

    def reset_map(self) -> None:
        self._close_suspicion(self._anywhere_m)
        self._read_ledger()
        self._epoch += 1
        super().reset_map()

    def _take(self, offset_m: Floats, values: Floats) -> None:
        self._samples.add(self.pose.mean[HEADING], self._now, self._epoch, complex(*offset_m), math.nan)
        self._values.append(values.copy())
        super()._take(offset_m, values)

    def _remember(self, offset_m: Floats, values: Floats) -> None:
        super()._remember(offset_m, values)
        self._in_ledger[self._along_m] = self._samples.size - 1

    @property
    def _now(self) -> int:
        return self.legs.size - 1

    @property
    def _anywhere_m(self) -> float:
        lattice = self.maps.lattice
        return lattice.spacing_m * max(lattice.nx, lattice.ny) / 2

    def _note(self, leg: Leg) -> None:
        x_m, y_m, heading_rad = self.pose.mean[:3].tolist()
        measured_rad = math.nan if leg.heading_rad is None else leg.heading_rad
        online = heading_rad, complex(x_m, y_m), self.state == PoseState.LOST
        self.legs.add(*leg[:3], measured_rad, *leg_variances(self.pose.motion, leg), *online)

    def _moment_ago(self, age_s: float) -> float | None:
        """None if the robot has been put somewhere else since."""
        moment, durations_s = self._now, self.legs.rows["duration_s"]
        while age_s > 1e-9:
            if moment == self._beginnings[-1].moment:
                return None
            if durations_s[moment] >= age_s:
                return float(moment - age_s / durations_s[moment])
            age_s, moment = age_s - durations_s[moment], moment - 1
        return moment

    def _belief(self) -> Floats:
        """Rows of the pose and its variances."""
        return np.array([self.pose.mean[:3], self.pose.covariance.diagonal()[:3]])

    def _leap_m(self, before: Floats) -> float:
        """How far the pose has just moved, if that is more than slipping wheels explain, and otherwise 0."""
        (dx_m, dy_m, turn_rad), (var_x_m2, var_y_m2, var_rad2) = self.pose.mean[:3] - before[0], np.abs(before[1])
        leap_m, spacing_m = math.hypot(dx_m, dy_m), self.maps.lattice.spacing_m
        moved = leap_m > _LEAP_SIGMAS * math.sqrt((var_x_m2 + var_y_m2) / 2) + spacing_m
        turned = abs(wrap(turn_rad)) > _LEAP_SIGMAS * math.sqrt(var_rad2) + _LEAP_RAD
        return leap_m + spacing_m if moved or turned else 0.0

    def _follow_search(self, before: Floats) -> None:
        if leap_m := self._leap_m(before):
            self._close_suspicion(leap_m)
        if self.state != PoseState.LOST:
            self._suspected, self._trusted, self._refused = None, self._now, None

    def _close_suspicion(self, distance_m: float) -> None:
        if self._suspected:
            self._add_move(*self._suspected, distance_m)
        self._suspected = None

    def _add_move(self, after: int, until: int, distance_m: float) -> None:
        after = max(after, self._beginnings[-1].moment, self._moves[-1].until if self._moves else 0)
        if after < until:
            self._moves.append(Move(after, until, distance_m))
            self.legs.rows["lost"][until:] = True  # so it was, had it known

    def _sharpest_change(self) -> tuple[int, int]:
        """The moments of the two recent samples between which the readings changed most."""
        moments = self._samples.rows["moment"][-_NOTICED_WITHIN_SAMPLES:]
        changes = np.nan_to_num(np.abs(np.diff(self._values[-_NOTICED_WITHIN_SAMPLES:], axis=0)))
        scores = ((changes / (changes.mean(axis=0) + 1e-300)) ** 2).sum(axis=1)
        sharpest = int(np.argmax(scores * (moments[:-1] >= self._trusted) + 1e-9 * np.arange(len(scores))))
        return int(moments[sharpest]), int(moments[sharpest + 1])

    def _read_ledger(self) -> None:
        """The ledger's samples have moved with every later correction, so they lie better than the online track."""
        used, samples = slice(self.ledger.size), self._samples.rows
        numbers = [self._in_ledger[along_m] for along_m in self.ledger.along_m[used].tolist()]
        samples["online_m"][numbers] = self.ledger.positions_m(used) @ (1, 1j) - samples["offset_m"][numbers]


class _SlapListener(_Listener, SlapEstimator):
    pass


class ListeningEngine(Engine):
    """The robot's engine, with an estimator that takes notes."""

    @property
    def lattice(self) -> Lattice:
        return self._maps.lattice

    @property
    def input_counts(self) -> Counter[str]:
        """Those of `counts` that are not the online map's."""
        return self._counts

    def preview(self, frame: Frame) -> None:
        """Learn which parts of the view are the robot's own, so that the first frames' features are like the last's."""
        with suppress(BadFrame):
            self._channels.extractor.extract(frame.image)

    def note_estimate(self, run: int, estimate: Estimate, _step_s: float) -> None:
        """Call straight after the step that gave it."""
        sigma_m = math.sqrt(max(estimate.var_x_m2 + estimate.var_y_m2, 0.0))
        places_m = complex(estimate.x_m, estimate.y_m), complex(estimate.reckoned_x_m, estimate.reckoned_y_m)
        self.estimates.add(estimate.time_s, sigma_m, self._listener.legs.size - 1, run, *places_m)

    def channel_warnings(self) -> list[str]:
        """Those of `warnings` that do not depend on the online pose or map."""
        names = list(self._maps.numbers)
        stuck = [f"{names[channel]} stuck at one value" for channel in self._listener.stuck_channels()]
        return stuck + self._channels.warnings()

    def drive(self) -> Drive:
        return self._listener.drive()

    def _make_estimator(self) -> Estimator:
        self._listener = (
            _SlapListener(self._maps, self._counts, self.config.trend)
            if self.config.field.persist
            else _Listener(self._maps, self._counts)
        )
        self._listener.listen()
        self.estimates = Notes(ESTIMATE, MAX_LEGS, "readings")
        return self._listener
