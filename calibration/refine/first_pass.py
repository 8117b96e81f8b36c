"""Running the robot's estimator over a drive, and keeping what it logs."""

import math
from bisect import bisect_right
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from numpy.typing import NDArray

from calibration.refine.drive import ESTIMATE, LEG, SAMPLE, Beginning, Channels, DriveLog, Rows
from calibration.refine.factor_table import FactorTable
from calibration.refine.growing_table import MAX_LEGS, MAX_SAMPLES, GrowingTable
from calibration.refine.moves import MoveFinder
from hostlink.model.estimates import Estimate, Floats
from hostlink.model.events import Carried, Event, Frame, ResetMap, Start
from onboard.engine.step import Engine
from onboard.field.model.lattice import Indices
from onboard.field.multichannel import MAX_CHANNELS
from onboard.frontend.outliers import Retraction
from onboard.frontend.sampler import CONDITIONS, FieldSample, centre_rates, sharpest_change
from onboard.frontend.vectors import VectorChannels
from onboard.localisation import log
from onboard.localisation.calibration.model import Calibration, Visit
from onboard.localisation.calibration.terms import EARLIER, Readings
from onboard.localisation.localiser import Localiser
from onboard.localisation.samples.site_map import SiteMap
from onboard.localisation.settings import MotionSettings
from onboard.localisation.state.factors import Factor
from onboard.localisation.state.frame_move import FrameMove
from onboard.localisation.state.motion import Leg, calibration_sigmas, leg_variances
from onboard.vision.features import BadFrame

_UNKNOWN_M = 1000.0  # the deviation of a start that only the fixes place
_NOTICED_WITHIN_SAMPLES = 16  # the relocaliser finds a move out this soon, as a rule
_NO_LEG = Leg(0.0, 0.0, 0.0)


class FirstPass:
    """Steps a new engine, and keeps the odometry, factors and samples that the smoother needs."""

    def __init__(self, engine: Engine, saved: SiteMap | None = None) -> None:
        assert isinstance(engine.localiser, Localiser)
        self._saved = saved if saved and len(saved.samples.poses) else None  # what the engine has been given
        self.engine, self._localiser = engine, engine.localiser
        engine.maps.deferred = True  # the final map is made afresh, so these only serve searches
        self.run = 0  # the number of the run that is being read
        self.estimates = GrowingTable(ESTIMATE, MAX_LEGS, "readings")
        self._legs = GrowingTable(LEG, MAX_LEGS, "steps of motion")
        self._samples = GrowingTable(SAMPLE, MAX_SAMPLES, "samples")
        self._read: list[FieldSample] = []
        self._visits = [*self._localiser.store.calibration.visits]
        self._factors, self._moves = FactorTable(self._moment_ago), MoveFinder()
        self._motions = [(0, engine.config.motion)]  # each from a moment on
        self._beginnings: list[tuple[int, Start]] = []  # with their moments
        self._epoch, self._lost, self._was_found = 0, self._localiser.lost, False
        self._in_store: dict[int, int] = {}  # samples, by their numbers in the store
        self._take(log.Started(engine.start, self._localiser.pose.mean[:3]))
        self._localiser.log.listener = self._take

    def preview(self, frame: Frame) -> None:
        """Learn which parts of the view are the robot's own, so that the first frames' features are like the last's."""
        with suppress(BadFrame):
            self.engine.front_end.channels.extractor.extract(frame.image)

    def step(self, event: Event) -> Estimate | None:
        if isinstance(event, Start | Carried | ResetMap):
            self._moves.confirm(self._anywhere_m)
        if estimate := self.engine.step(event):
            sigma_m = math.sqrt(max(estimate.var_x_m2 + estimate.var_y_m2, 0.0))
            places_m = complex(estimate.x_m, estimate.y_m), complex(estimate.reckoned_x_m, estimate.reckoned_y_m)
            self.estimates.add(estimate.time_s, sigma_m, self._now, self.run, *places_m)
        if self._was_found:
            self._moves.trust(self._now)
            self._was_found = False
        return estimate

    def drive(self) -> DriveLog:
        self._moves.confirm(self._anywhere_m)
        self._read_store()
        localiser, maps = self._localiser, self.engine.maps
        model, names = localiser.model, list(maps.numbers)
        covariances = {
            channel: model.typical_covariance(channel) for channel in model.usable(np.ones(len(names), bool))
        }
        vectors = VectorChannels(SimpleNamespace(numbers=dict(maps.numbers)), localiser.store.vectors.names)
        calibration = Calibration(vectors)
        calibration.terms, calibration.visits = deepcopy((localiser.store.calibration.terms, self._visits))
        calibration.earlier_arms = localiser.store.calibration.earlier_arms
        calibration.origin_m = localiser.store.calibration.origin_m
        values = np.reshape([sample.values for sample in self._read], (-1, MAX_CHANNELS))[:, : len(names)]
        rates = np.reshape([sample.rates for sample in self._read], (-1, MAX_CHANNELS))[:, : len(names)]
        for column, read in zip(rates.T, np.isfinite(values).T, strict=True):
            column[read] = centre_rates(column[read], np.append(column[read][1:], np.nan)[: read.sum()])
        channels = Channels(
            maps.groups,
            values,
            rates,
            np.reshape([sample.conditions for sample in self._read], (-1, CONDITIONS)),
            calibration,
            localiser.mounts.field_arm,
            localiser.left_out,
            vectors,
            np.array([sample.mean_turns for sample in self._read], complex).reshape(len(values), len(vectors)),
            localiser.vectors.hard_irons,
            covariances,
            model.total_evidence_nats,
        )
        learnt = localiser.bank.learnt_motion() if localiser.bank.learning else None
        legs, beginnings = self._with_wheels_noise(learnt or MotionSettings())
        factors = self._factors.factors(), self._factors.views(localiser.camera.mount), localiser.pose.estimates()
        saved = self._saved and self._saved.with_channels(len(names))
        found = learnt, None if localiser.bank.without_odometry else localiser.pose.current
        return DriveLog(
            legs, *factors, self._samples.rows, channels, beginnings, self._moves.moves, self._epoch, *found, saved
        )

    def views(self) -> tuple[Indices, NDArray[np.uint8]]:
        """The drive's own stored views, each with its place among the drive's `views`."""
        store, rows = self._localiser.camera.views, self._factors.view_rows
        places = np.array([rows.get(number, -1) for number in store.numbers[: store.anchors.size].tolist()], np.int64)
        return places[places >= 0], store.views[: len(places)][places >= 0]

    def warnings(self) -> list[str]:
        """Those of the engine's that do not depend on the online pose or map."""
        front_end = self.engine.front_end
        return (
            [f"{name} stuck at one value" for name in front_end.stuck_channels()]
            + self.engine.clock.warnings()
            + front_end.warnings()
            + self.engine.unknown_sensors()
            + self.engine.localiser.warnings()
        )

    def _with_wheels_noise(self, learnt: MotionSettings) -> tuple[Rows, list[Beginning]]:
        """The legs and beginnings, with the noise that was stated, or else that the whole drive has shown."""
        legs = self._legs.rows.copy()
        firsts = [first for first, _ in self._motions]
        # For each session: all its noise, and the part of it that was stated.
        motions = [(motion.with_learnt(learnt), motion.with_learnt(MotionSettings())) for _, motion in self._motions]
        for pair, part in zip(motions, np.split(legs, firsts[1:]), strict=True):
            claims = [Leg(row[0], row[1], row[2], None, row[3]) for row in part.tolist()]
            whole, stated = (np.reshape([leg_variances(motion, leg) for leg in claims], (-1, 2)).T for motion in pair)
            part["stated_m2"], part["stated_rad2"] = stated
            part["position_m2"] += whole[0] - stated[0]
            part["heading_rad2"] += whole[1] - stated[1]
        beginnings = []
        for moment, start in self._beginnings:
            whole, stated = map(calibration_sigmas, motions[bisect_right(firsts, moment) - 1])
            beginnings.append(Beginning(moment, start, whole, whole > stated))
        return legs, beginnings

    def _take(self, entry: log.Entry) -> None:
        match entry:
            case log.Drove(leg, pose, variances) if leg != _NO_LEG:
                parts, part = leg.parts()
                for each in [*[part] * (parts - 1), part._replace(heading_rad=leg.heading_rad, unseen=leg.unseen)]:
                    self._add_leg(each, pose, (variances[0] / parts, variances[1] / parts))
            case Factor():
                self._factors.add(entry)
            case log.Sampled(sample, heading_rad, number):
                self._in_store[number], visit = self._samples.size, len(self._visits) - 1
                self._samples.add(heading_rad, self._now, self._epoch, visit, complex(*sample.offset_m), math.nan)
                self._read.append(sample._replace(values=sample.values.copy()))
            case Visit():
                is_empty = not self._samples.size or self._samples.rows["visit"][-1] < len(self._visits) - 1
                self._visits[len(self._visits) - is_empty :] = [entry]
            case log.Remounted(calibration, arm_m):
                self._freeze(calibration, arm_m)
            case log.Slip(duration_s, variance_rad2):
                first = min(math.floor(self._moment_ago(duration_s) or self._now) + 1, self._now)
                self._legs.rows["heading_rad2"][first:] += variance_rad2 / (self._now + 1 - first)
            case log.ViewTaken():
                self._factors.add_view(entry, self._now)
            case log.Withdrawn(kind):
                self._factors.withdraw(kind)
            case Retraction():
                for sample in self._read:
                    entry.apply(sample.values[None])
            case log.Started(start, pose):
                self._add_leg(_NO_LEG, pose)
                self._beginnings.append((self._now, start))
                self._moves.begin(self._now)
            case MotionSettings():
                self._motions.append((self._legs.size, entry))
            case ResetMap():
                self._read_store()
                self._epoch += 1
            case FrameMove():
                self._follow_frame(entry)
            case _:
                self._follow_moves(entry)

    def _freeze(self, calibration: Calibration, arm_m: complex) -> None:
        """As `SampleStore.freeze` does."""
        if not self._read:
            return
        rows, (_, values, mean_turns, rates, conditions) = (
            self._samples.rows,
            map(np.array, zip(*self._read, strict=True)),
        )
        readings = Readings(values, rates, conditions, mean_turns, rows["online_rad"], np.full(len(rows), EARLIER))
        rows["offset_m"] += arm_m * readings.axes
        frozen = calibration.freeze(readings)
        self._read = [
            sample._replace(values=frozen.values[row], rates=frozen.rates[row], conditions=frozen.conditions[row])
            for row, sample in enumerate(self._read)
        ]

    def _follow_moves(self, entry: log.Entry) -> None:
        moves, known = self._moves, len(self._moves.moves)
        match entry:
            case log.Mode():
                self._was_found, self._lost = self._lost, entry is log.Mode.LOST
                if self._lost and self._samples.size > 1 and self._samples.rows["moment"][-1] == self._now:
                    moves.suspect(*self._sharpest_change())
                self._legs.rows["lost"][-1] |= self._lost and self._now == self._beginnings[-1][0]
            case log.PickedUp(searched):
                self._add_leg(_NO_LEG, self._localiser.pose.mean[:3])
                moves.suspect(self._now - 1, self._now)
                self._was_found = False
                if not searched:
                    moves.confirm(self._anywhere_m)
            case log.Jumped(distance_m):
                moves.jump(distance_m, self._lost or self._was_found)
            case log.FixChecked(agreed) if not self._lost:
                moves.trust(self._now) if agreed else moves.refuse(self._now)
        for move in moves.moves[known:]:
            self._legs.rows["lost"][move.until :] = True  # in hindsight

    def _follow_frame(self, move: FrameMove) -> None:
        """Fixes are finding the frame. All that was noted moves into it, and the starts become mere guesses."""
        legs, samples, estimates = self._legs.rows, self._samples.rows, self.estimates.rows
        for positions_m in (legs["online_m"], samples["online_m"], estimates["online_m"], estimates["reckoned_m"]):
            positions_m[:] = move.rotation * positions_m + move.shift_m
        legs["online_rad"] += move.turn_rad
        samples["online_rad"] += move.turn_rad
        samples["offset_m"] *= move.rotation
        self._beginnings = [(moment, _in_frame(start, move)) for moment, start in self._beginnings]
        self._moves.forget_refusals()

    @property
    def _now(self) -> int:
        return self._legs.size - 1

    @property
    def _anywhere_m(self) -> float:
        self._localiser.writer.write_due()
        lattice = self.engine.maps.grid()
        return lattice.spacing_m * max(lattice.nx, lattice.ny) / 2

    def _add_leg(self, leg: Leg, pose: Floats, variances: tuple[float, float] = (0.0, 0.0)) -> None:
        x_m, y_m, heading_rad = pose.tolist()
        measured_rad = math.nan if leg.heading_rad is None else leg.heading_rad
        noise = variances[0] + leg.unseen[0], variances[1] + leg.unseen[1], 0.0, 0.0
        self._legs.add(*leg[:3], leg.sideways_m, measured_rad, *noise, heading_rad, complex(x_m, y_m), self._lost)

    def _moment_ago(self, age_s: float) -> float | None:
        """None if the robot has been put somewhere else since."""
        moment, durations_s = self._now, self._legs.rows["duration_s"]
        while age_s > 1e-9:
            if moment == self._beginnings[-1][0]:
                return None
            if durations_s[moment] >= age_s:
                return float(moment - age_s / durations_s[moment])
            age_s, moment = age_s - durations_s[moment], moment - 1
        return moment

    def _sharpest_change(self) -> tuple[int, int]:
        """The moments of the two recent samples between which the readings changed most."""
        moments = self._samples.rows["moment"][-_NOTICED_WITHIN_SAMPLES:]
        moments = moments[min(np.searchsorted(moments, self._moves.trusted), len(moments) - 2) :]
        sharpest = sharpest_change(np.array([sample.values for sample in self._read[-len(moments) :]]))
        return int(moments[sharpest]), int(moments[sharpest + 1])

    def _read_store(self) -> None:
        """The store's samples have moved with every later correction, so they lie better than the online track."""
        store, samples = self._localiser.store, self._samples.rows
        own = [row for row, number in enumerate(store.numbers[: store.size].tolist()) if number in self._in_store]
        numbers = [self._in_store[number] for number in store.numbers[own].tolist()]
        samples["online_m"][numbers] = store.positions_m(own) @ (1, 1j) - samples["offset_m"][numbers]


def _in_frame(start: Start, move: FrameMove) -> Start:
    """A position that the user stated stays, if only the heading is being found."""
    position_m = move.of(complex(start.x_m, start.y_m))
    if move.finds_position or start.unknown != ("heading",):
        start = replace(start, x_m=position_m.real, y_m=position_m.imag, sigma_m=_UNKNOWN_M)
    heading_sigma_rad = math.pi if "heading" in start.unknown or move.turn_rad else start.heading_sigma_rad
    return replace(start, heading_rad=start.heading_rad + move.turn_rad, heading_sigma_rad=heading_sigma_rad)
