"""Self-calibration on the robot. Now and then the stored samples are fitted again, in bounded time and memory."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.field.multichannel import MAX_CHANNELS
from onboard.frontend.sampler import FieldSample
from onboard.localisation.calibration import units
from onboard.localisation.calibration.changes import REPLACED, changed_places, outdated
from onboard.localisation.calibration.far_arms import far_arm
from onboard.localisation.calibration.fit import Candidate, Fitted, apply_terms, candidates, fit_terms, offset_variances
from onboard.localisation.calibration.model import Term, Units, Visit
from onboard.localisation.calibration.terms import EARLIER, Effect, Readings, Sensor
from onboard.localisation.log import Log
from onboard.localisation.samples.channel_model import ChannelModel
from onboard.localisation.samples.map_writer import MapWriter
from onboard.localisation.samples.store import BREAK_CELLS, SampleStore
from onboard.localisation.sensors.vector_sensors import VectorSensors
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.tuning import REPEATING_NATS
from onboard.localisation.vecchia.blocks import BLOCK, OLD, Samples, choose_blocks, middle_and_spread, standardised
from onboard.localisation.vecchia.learning import improved, prior_mean
from onboard.localisation.vecchia.prediction import FIELD_WEIGHT, Hyperparameters, Linearised, Prediction, chunks
from onboard.maths.se2 import as_points
from onboard.runtime.saved_attributes import SavedAttributes

_FIRST_FIT_SAMPLES = 8 * BLOCK, 2 * BLOCK  # on new ground, which must be revisited first; and on a map
_GROWTH, _INTERVAL_SAMPLES = 0.2, (2 * BLOCK, 16 * BLOCK)  # the next fit is due once the visit has grown by this much
_STEADY_SAMPLES = 64 * BLOCK  # the longest interval, if there is no drift and no change of the site to follow
_BLOCKS = 12, 96, 384  # in one fit: the fewest, the most, and the most over all the channels together
_RELEARNT_SIGMAS = 0.15  # of a channel: after a larger change of its values, its hyperparameters are learnt again
_NEWEST_BLOCKS = 24  # that are searched for changes of the site: more than a later visit has between two fits
_PLACED_CELLS = 1.5  # of deviation between two passes, within which they are compared
_BESIDE_CELLS = 2.5
_SITE_SAMPLES = 2000  # that a visit's units are judged against


class SelfCalibration:
    """Effects in `left_out` are not learnt."""

    SAVED = SavedAttributes(
        _samples=int,
        _due=int,
        _first=list[list[float]],
        _hyper=dict[str, Hyperparameters],
        _confirmed=bool,
        _beside=list[int],
        knows_units=bool,
        _judged=bool,
        _can_compare=bool,
    )

    def __init__(
        self,
        bank: FilterBank,
        store: SampleStore,
        model: ChannelModel,
        writer: MapWriter,
        vectors: VectorSensors,
        log: Log,
        left_out: tuple[Effect, ...],
    ) -> None:
        self._bank, self._store, self._model, self._writer, self._vectors = bank, store, model, writer, vectors
        self._calibration, self._log, self._left_out = store.calibration, log, left_out
        self._hyper: dict[str, Hyperparameters] = {}  # by channel, from the last fit
        self._is_off = len(left_out) == len(Effect)
        self._samples = self._due = 0
        self._first: list[list[float]] = []  # the visit's first samples
        self._beside: list[int] = []  # the numbers of the map's samples that lie by those
        self.knows_units = True  # whether the newest sample may be used
        self._judged = True
        self._confirmed = False  # whether a fit has found a gain, and so the units must stay
        self._can_compare = True  # not on an earlier visit's map of a field that has never been seen to repeat
        self._reset(is_first=True)

    def begin_visit(self) -> None:
        """The sensors may have been off, or the site left alone, for any time."""
        store, clock_s = self._store, self._bank.clock_s
        store.close_visit()
        self._calibration.visits = [Visit(clock_s, clock_s, is_first=store.size < BLOCK)]
        self._log(self._calibration.visits[0])
        self._reset(self._calibration.visits[0].is_first)

    def check_units(self, sample: FieldSample, lost: bool) -> bool:
        """Call for every sample, stored or not. True if the visit's units have changed by much.

        Only ground that the map holds can show other units. While the robot is lost, any ground may be such.
        """
        visit, store = self._calibration.visits[0], self._store
        if self._is_off or visit.is_first or self._confirmed or len(self._first) >= units.MOST_SAMPLES:
            return False
        rows = np.flatnonzero(store.numbers[: store.size] <= store.visit_after)
        rows = rows[np.argsort(store.along_m[rows])]
        if not lost:
            gaps_m = np.hypot(*(store.positions_m(rows[1:]) - self._bank.leader.position_m).T)
            near = np.flatnonzero(gaps_m < _BESIDE_CELLS * self._model.spacing_m)
            self.knows_units = self._judged or not len(near)
            if not len(near):
                return False
            self._beside += store.numbers[rows[1:][near[np.argsort(gaps_m[near])[:BLOCK]]]].tolist()
        self._first.append(sample.values[: len(store.vectors.numbers)].tolist())
        if len(self._first) % units.LEAST_SAMPLES:
            return False
        self.knows_units = self._judged = True
        sensors = self._calibration.sensors()
        first = np.array([row + [math.nan] * (MAX_CHANNELS - len(row)) for row in self._first])
        is_beside = np.isin(store.numbers[rows], self._beside)
        at = np.flatnonzero(is_beside | (np.arange(len(rows)) % (math.ceil(len(rows) / _SITE_SAMPLES) or 1) == 0))[1:]
        site, before, own = (_sizes(sensors, each) for each in (*(store.values[rows[at - n]] for n in (0, 1)), first))
        known = (np.isfinite(site - before).sum(axis=0) >= BLOCK) & (np.isfinite(np.diff(own, axis=0)).sum(axis=0) > 2)
        if not (sensors := [sensor for sensor, is_known in zip(sensors, known, strict=True) if is_known]):
            return False
        shifts, changed = [sensor.vector is None and Effect.OFFSET not in self._left_out for sensor in sensors], False
        guesses = units.guess_units(
            site[:, known], (site - before)[:, known], np.flatnonzero(is_beside[at]), own[:, known], shifts
        )
        for sensor, guess in zip(sensors, guesses, strict=True):
            old = visit.units.setdefault(sensor.name, Units(mean=guess.mean))
            if abs(math.log(guess.scale / old.scale)) > math.log(1.25) or bool(guess.shift) != bool(old.shift):
                visit.units[sensor.name] = guess
                self._calibration.forget(sensor)
                self._vectors.forget(sensor.channels[0])
                changed = True
        return changed

    def note_found(self, by_map: bool) -> None:
        """The units are judged again where the robot now is. Unless the map has borne them out, they are dropped."""
        self._first, self._beside = [], []
        if not (by_map or self._is_off or self._confirmed or self._calibration.visits[0].is_first):
            self._calibration.visits[0].units.clear()
            self.knows_units = self._judged = False

    def step(self) -> None:
        """Call for each sample that is stored."""
        self._samples += 1
        self._can_compare |= self._model.evidence_nats >= REPEATING_NATS
        if self._samples >= self._due and self._can_compare and not self._is_off:
            longest = _STEADY_SAMPLES if self._is_steady else _INTERVAL_SAMPLES[1]
            self._due = self._samples + int(np.clip(_GROWTH * self._samples, _INTERVAL_SAMPLES[0], longest))
            self._fit()

    @property
    def _is_steady(self) -> bool:
        calibration = self._calibration
        drifts = any(Effect.DRIFT in calibration.terms_of(sensor, 0) for sensor in calibration.sensors())
        return calibration.visits[0].is_first and not drifts

    def _reset(self, is_first: bool) -> None:
        self._samples, self._due = 0, _FIRST_FIT_SAMPLES[not is_first]
        self._first, self._beside, self._confirmed, self._can_compare = [], [], False, is_first
        self.knows_units = self._judged = is_first or self._is_off
        self._model.offset_variances[:] = 0.0 if is_first or Effect.OFFSET in self._left_out else offset_variances()

    def _fit(self) -> None:
        store, model, calibration = self._store, self._model, self._calibration
        usable = model.usable(np.ones(len(store.vectors.numbers), bool))
        samples, blocks, readings = self._blocks(int(np.clip(_BLOCKS[2] // max(len(usable), 1), *_BLOCKS[:2])))
        if len(blocks) < 2:
            return
        spreads = np.array([middle_and_spread(each)[1] for each in samples.values.T]).astype(bool) * samples.scales
        names = list(store.vectors.numbers)
        predictions = self._predict(samples, blocks, {each: spreads[each] for each in usable if spreads[each]})
        sensors = [sensor for sensor in calibration.sensors() if predictions.keys() >= set(sensor.channels)]
        if sensors:
            wanted = {each: candidates(calibration, each, self._left_out, model.of_camera(each)) for each in sensors}
            movable = [each for each in sensors if Candidate(Effect.POSITION, None) in wanted[each]]
            if self._find_far_arms(movable, samples, blocks, readings):
                return
            self._apply(fit_terms(calibration, wanted, readings, samples, predictions, model.spacing_m), readings)
        if store.fixed is None and not calibration.visits[0].is_first:
            self._follow_changes(sensors, {channel: self._hyper[names[channel]] for channel in predictions})

    def _predict(self, samples: Samples, blocks: Indices, spreads: Mapping[int, float]) -> dict[int, Linearised]:
        """The channels with these spreads, a few blocks at a time. Their hyperparameters also take a step."""
        names = list(self._store.vectors.numbers)
        expected = {key: prior_mean(self._model.typical_covariance(key), spread) for key, spread in spreads.items()}
        hyper = {channel: self._hyper.get(names[channel], each) for channel, each in expected.items()}
        slopes, parts = defaultdict(list), defaultdict(list)
        for pairs in chunks(samples, blocks):
            for channel, own in hyper.items():
                prediction = Prediction(pairs, channel, own)
                slopes[channel].append(prediction.by_hyperparameters())
                parts[channel].append(prediction.linearised())
        self._hyper |= {names[key]: improved(slopes[key], own, expected[key]) for key, own in hyper.items()}
        return {key: Linearised(*map(np.concatenate, zip(*own, strict=True))) for key, own in parts.items()}

    def _find_far_arms(self, sensors: list[Sensor], samples: Samples, blocks: Indices, readings: Readings) -> bool:
        """True if a sensor's arm has changed. The next fit, which comes soon, makes it exact."""
        names, found = list(self._store.vectors.numbers), False
        for sensor in sensors:
            hyper = {channel: self._hyper[names[channel]] for channel in sensor.channels}
            arm_m, hyper = far_arm(samples, blocks, readings.axes, hyper)
            if arm_m:
                terms = self._calibration.terms_of(sensor, None)
                arm_m += complex(*terms[Effect.POSITION].value) if Effect.POSITION in terms else 0j
                terms[Effect.POSITION] = Term([arm_m.real, arm_m.imag], (abs(arm_m / 2) ** 2 * np.eye(2)).tolist())
                self._hyper |= {names[channel]: each for channel, each in hyper.items()}
                for channel in sensor.channels if self._store.fixed is None else ():
                    self._model.learn_afresh(self._store, channel)
                self._due, found = self._samples + _INTERVAL_SAMPLES[0], True
        return found

    def _follow_changes(self, sensors: list[Sensor], hyper: dict[int, Hyperparameters]) -> None:
        store, (samples, blocks, readings) = self._store, self._blocks(_NEWEST_BLOCKS, newest=True)
        for sensor, changed in changed_places(samples, blocks, readings.visits, hyper, sensors).items():
            places_m = as_points(store.sensor_poses(store.mapped)[:, :2])
            visits = np.where(store.numbers[store.mapped] > store.visit_after, 0, EARLIER)
            rows = outdated(
                places_m, visits, samples.places_m[changed], readings.visits[changed], self._model.spacing_m
            )
            self._writer.drop(rows, sensor.channels, REPLACED)

    def _blocks(self, most: int, newest: bool = False) -> tuple[Samples, Indices, Readings]:
        """At most so many blocks, spread along the track or the `newest`; and only the samples that they read."""
        store, channels = self._store, len(self._store.vectors.numbers)
        rows = np.argsort(store.along_m[: store.size], kind="stable")
        track = self._track(rows, store.values[rows, :channels])
        track = replace(track, fixed=max(track.fixed, (len(rows) - most * BLOCK) * newest))
        blocks = choose_blocks(track, self._model.spacing_m, most)
        blocks[:, :OLD][self._are_unplaced(rows[blocks])] = -1
        used, numbers = np.unique(blocks, return_inverse=True)
        blocks, rows = numbers.reshape(blocks.shape) - (-1 in used[:1]), rows[used[used >= 0]]
        readings, values = store.readings(rows), store.room_values(rows)[:, :channels]
        middles, spreads = np.reshape([middle_and_spread(each) for each in values.T], (-1, 2)).T
        scales, shifts_m = np.where(spreads > 0.0, spreads, 1.0), store.shifts_m(rows)
        track = self._track(rows, standardised(values, middles, scales))
        return replace(track, middles=middles, scales=scales, shifts_m=shifts_m), blocks, readings

    def _are_unplaced(self, blocks: Indices) -> NDArray[np.bool_]:
        """Which of each block's old samples may lie anywhere beside it, since no loop has been closed between them."""
        pose, clones = self._bank.leader, self._store.anchors.clones[blocks]
        between_m2 = pose.clone_traces_m2() / 2
        own, old = clones[:, -BLOCK, None], clones[:, :OLD]
        apart_m2 = between_m2[own, own] + between_m2[old, old] - 2 * between_m2[own, old]
        return np.asarray(apart_m2 > (_PLACED_CELLS * self._model.spacing_m) ** 2)

    def _track(self, rows: Indices, values: Floats) -> Samples:
        """`rows` are in the order of the track, which has a saved map's first."""
        store, poses = self._store, self._store.sensor_poses(rows)
        along_m, zeros = store.along_m[rows], np.zeros(len(rows), np.int64)
        breaks = np.diff(along_m, prepend=along_m[:1]) > BREAK_CELLS / 2 * self._model.spacing_m
        pieces = np.cumsum(breaks, dtype=np.int64)
        track = as_points(poses[:, :2]), poses[:, 2], along_m, store.clocks_s[rows], pieces, zeros
        ones, saved = np.ones(values.shape[1]), int(np.sum(~store.conditions[rows].any(axis=1)))
        return Samples(*track, values, FIELD_WEIGHT * self._model.weights, 0 * ones, ones, fixed=saved)

    def _apply(self, fitted: dict[Sensor, Fitted], readings: Readings) -> None:
        store, model, calibration = self._store, self._model, self._calibration
        visit, before, arms_m = calibration.visits[0], calibration.corrected(readings), calibration.arms_m()
        if visit.is_first:
            visit.level_s = self._bank.clock_s
        for sensor, result in fitted.items():
            if iron := apply_terms(calibration, sensor, result):
                self._vectors.correct_iron(sensor.vector or 0, iron)
            self._confirmed |= Effect.GAIN in calibration.terms_of(sensor, 0)
            if sensor.vector is None:
                variances = [result.variances.get(key, 0.0) for key in ((Effect.OFFSET, 0), (Effect.TURNING, None))]
                model.offset_variances[sensor.channels] = np.divide(variances, model.field(sensor.channels).sigma ** 2)
        changes, now_m = np.nan_to_num(calibration.corrected(readings) - before), calibration.arms_m()
        for sensor in fitted if store.fixed is None else ():
            length_m, sigma, _ = model.field(sensor.channels)
            moved_m = abs(now_m.get(sensor.name, 0j) - arms_m.get(sensor.name, 0j))
            change = math.hypot(math.sqrt(np.mean(changes[:, sensor.channels] ** 2)) / sigma, moved_m / length_m)
            for channel in sensor.channels if change > _RELEARNT_SIGMAS else ():
                model.learn_afresh(store, channel)
                self._due = self._samples + _INTERVAL_SAMPLES[0]  # a large step is only a first one


def _sizes(sensors: list[Sensor], values: Floats) -> Floats:
    """A column for each sensor: its value, or a vector's length, which does not depend on the heading."""
    return np.column_stack(
        [np.abs(s.read(values)) if s.vector is not None else values[:, s.channels[0]] for s in sensors]
    )
