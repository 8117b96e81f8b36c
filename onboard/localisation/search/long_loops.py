"""Closing a long loop, after which the robot may be metres from where it believes.

The alignment grid of an ordinary match is then too coarse to find the earlier pass. So a longer trail is tried at
every cell of old ground that the robot could be on. A clear winner corrects the whole loop, and matches take over.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices, Lattice
from onboard.localisation import tuning
from onboard.localisation.samples.channel_model import ChannelModel
from onboard.localisation.samples.store import SampleStore
from onboard.localisation.search.map_likelihood import MapLikelihood
from onboard.localisation.sensors.vector_compass import hard_irons
from onboard.localisation.state.bank import FilterBank, student_score
from onboard.localisation.state.clones import ClonePool
from onboard.localisation.state.filter import FIRST_CLONE, PoseFilter
from onboard.localisation.state.motion import HEADING
from onboard.localisation.verdict import Evidence
from onboard.maths import matern
from onboard.maths.quadrature import HERMITE_NODES_1D, HERMITE_WEIGHTS_1D, moments
from onboard.maths.se2 import as_pairs, as_points
from onboard.runtime.saved_attributes import SavedAttributes

CLOSED, UNDONE = "long loops closed", "long loops undone, since later samples contradicted them"

_LINEAR_RAD = 1.0  # of deviation in the heading, beyond which a closure cannot tell how the loop was bent
_TURN_LOGS = np.log(HERMITE_WEIGHTS_1D)


class _Places(NamedTuple):
    """Where the robot may be, as the leader has the old ground."""

    positions_m: Floats
    turns_rad: Floats  # that its heading would then be out by
    log_priors: Floats
    beside: Indices  # the nearest old sample


class LongLoops:
    """The search is repeated every few samples, so a look-alike has many chances. A close win must hold twice."""

    SAVED = SavedAttributes(_proposed_m=complex | None)

    def __init__(
        self, bank: FilterBank, pool: ClonePool, store: SampleStore, model: ChannelModel, counts: Counter[str]
    ) -> None:
        self._bank, self._pool, self._store, self._model, self._counts = bank, pool, store, model, counts
        self._proposed_m: complex | None = None  # the correction that the last search found, and did not apply
        self._closed_at = 0  # the number of the sample at which the last loop was closed

    def age(self) -> None:
        """Call for each sample while nothing speaks against the pose. A closure then stands for good in the end."""
        if self._store.added - self._closed_at > tuning.PROVISIONAL_SAMPLES:
            self._bank.reserve = None

    def undo(self) -> bool:
        """The pose has been found wrong. True if a recent closure may be why, and has been taken out.

        The samples since are tied to the track, so they go back with it.
        """
        if self._bank.reserve is None:
            return False
        self._bank.fall_back()
        self._counts[UNDONE] += 1
        return True

    def close(self, evidence: Evidence) -> bool:
        """Call after a new sample is stored, with no match open. True if the pose was corrected."""
        store, spacing_m = self._store, self._model.spacing_m
        proposed_m, self._proposed_m = self._proposed_m, None
        if len(store.trail) < tuning.BLOCK_SAMPLES:
            return False
        if not (channels := self._model.usable(np.isfinite(store.values[store.trail[-1]]))):
            return False
        along_m = store.along_m[: store.size]
        trail = np.flatnonzero(along_m > store.track_m - self._trail_m)
        earlier = along_m[store.mapped] < along_m[trail].min() - tuning.OWN_PASS_CELLS * spacing_m
        if not len(old := self._old_samples(earlier)):
            return False
        lattice, nearest, gaps_m = _raster(store.positions_m(old), spacing_m)
        if not len((places := self._places(lattice, old[nearest], gaps_m)).log_priors):
            return False
        survey = self._survey(channels, store.room_values(old), nearest, gaps_m)
        likelihood = MapLikelihood(
            lattice, survey, channels, self._model, len(places.log_priors), tuning.SUSPECTING_REPEATABILITY
        )
        trail = trail[np.argsort(-along_m[trail])][:: math.ceil(len(trail) / tuning.LONG_TRAIL_SAMPLES)][::-1]
        logs = places.log_priors + tuning.TEMPERING * self._scores(likelihood, places, trail)
        return self._conclude(places, logs, proposed_m, evidence)

    @property
    def _trail_m(self) -> float:
        cells = tuning.LONG_TRAIL_LENGTHS * self._model.length_m / self._model.spacing_m
        return float(np.clip(cells, *tuning.LONG_TRAIL_CELLS)) * self._model.spacing_m

    def _old_samples(self, earlier: np.ndarray) -> Indices:
        """Those that the robot could be near, if it is too unsure of them for a match. The nearest are kept."""
        store, bank, spacing_m = self._store, self._bank, self._model.spacing_m
        likely = [
            pose for pose, weight in zip(bank.filters, bank.weights, strict=True) if weight > tuning.LIKELY_FILTER
        ]
        sigmas_m = np.sqrt(np.max([pose.variances_from_m2(0) for pose in likely], axis=0))
        wide_m = max(tuning.LONG_LOOP_CELLS * spacing_m, tuning.LONG_LOOP_LENGTHS * self._model.length_m)
        if sigmas_m.max() < wide_m or not len(rows := np.flatnonzero(earlier)):
            return np.zeros(0, np.int64)
        gaps_m, sigmas_m = (
            np.hypot(*(store.positions_m(rows) - bank.leader.position_m).T),
            sigmas_m[store.anchors.clones[rows]],
        )
        if (sigmas_m[gaps_m < tuning.REACH_CELLS * spacing_m] < wide_m).any():
            return np.zeros(0, np.int64)  # it is on a pass that matches can follow
        reach_m = np.minimum(tuning.GRID_SIGMAS * math.sqrt(2) * sigmas_m, tuning.LONGEST_REACH_CELLS * spacing_m)
        if not ((gaps_m < reach_m) & (sigmas_m >= wide_m)).any():
            return np.zeros(0, np.int64)
        return np.asarray(rows[(gaps_m < reach_m + self._trail_m) & (sigmas_m >= wide_m)])

    def _places(self, lattice: Lattice, nearest: Indices, gaps_m: Floats) -> _Places:
        bank, anchors = self._bank, self._store.anchors
        sites = np.flatnonzero(gaps_m.ravel() <= tuning.BESIDE_CELLS * lattice.spacing_m)
        beside, positions_m = nearest.ravel()[sites], lattice.points()[sites]
        from_old_m = positions_m - anchors.poses(beside)[:, :2]
        logs, turns_rad, sigmas_rad = np.empty((3, len(bank.filters), len(sites)))
        for pose, weight in zip(bank.filters, bank.weights.tolist(), strict=True):
            covariances = _relative_covariances(pose)[anchors.clones[beside]]
            innovations_m = from_old_m + anchors.poses(beside, pose)[:, :2] - pose.position_m
            covariances_m2 = covariances[:, :2, :2] + lattice.spacing_m**2 * np.eye(2)
            right = np.stack([innovations_m, covariances[:, :2, HEADING]], axis=2)
            (squares, turns_rad[pose.number]), (_, told) = np.moveaxis(
                right.swapaxes(1, 2) @ np.linalg.solve(covariances_m2, right), 0, -1
            )
            area = lattice.spacing_m**2 / (math.tau * np.sqrt(np.linalg.det(covariances_m2)))
            # A long loop's errors bend, so they have heavier tails than the filter's ellipse.
            logs[pose.number] = np.log(weight * area + 1e-300) - (tuning.FREEDOM / 2 + 1) * np.log1p(
                squares / tuning.FREEDOM
            )
            sigmas_rad[pose.number] = np.sqrt(np.maximum(covariances[:, HEADING, HEADING] - told, 0.0))
            turns_rad[pose.number] += pose.heading_rad - bank.leader.heading_rad
        priors, likeliest = np.logaddexp.reduce(logs), (logs.argmax(axis=0), np.arange(len(sites)))
        kept = np.argsort(-priors, kind="stable")[: tuning.MOST_PLACES]
        kept = kept[priors[kept] > -tuning.UNLIKELY_PLACE_NATS]
        spread_rad = np.minimum(sigmas_rad[likeliest], tuning.PLACE_TURN_RAD)[kept, None] * HERMITE_NODES_1D
        return _Places(
            positions_m[kept].repeat(3, axis=0),
            (turns_rad[likeliest][kept, None] + spread_rad).ravel(),
            (priors[kept, None] + _TURN_LOGS).ravel(),
            beside[kept].repeat(3),
        )

    def _survey(self, channels: list[int], values: Floats, nearest: Indices, gaps_m: Floats) -> Floats:
        """As `MultiChannelMap.survey`, from the nearest old sample alone: the map has the trail in it too."""
        fitted = [self._model.hyperparameters[channel] for channel in channels]
        means, lengths_m, noises = np.array([(one.mean, one.length_m, one.noise) for one in fitted]).T[:, :, None, None]
        likeness = matern.matern32(matern.ROOT_3 * gaps_m / lengths_m)
        gains, read = likeness / (1 + noises**2), values[:, channels].T[:, nearest]
        return np.stack([means + gains * (read - means), np.where(np.isnan(read), 1.0, 1 - gains * likeness)])

    def _scores(self, likelihood: MapLikelihood, places: _Places, trail: Indices) -> Floats:
        store, pose = self._store, self._bank.leader
        poses, irons = store.anchors.poses(trail), hard_irons(pose, len(store.vectors))
        behind_m, turns = as_points(poses[:, :2] - pose.position_m), np.exp(1j * places.turns_rad)
        steps_m, turns_rad = (
            np.abs(np.diff(behind_m, prepend=behind_m[0])),
            np.diff(poses[:, HEADING], prepend=poses[0, HEADING]),
        )
        scores, believed, read = np.zeros(len(turns)), store.room_values(trail), store.corrected_values(trail)
        for number, row in enumerate(trail.tolist()):
            values = own = believed[number, None]
            if store.vectors:
                values = np.broadcast_to(read[number], (len(turns), own.size))
                values = store.vectors.to_room(
                    values, store.mean_turns[row, None], poses[number, HEADING] + places.turns_rad, irons
                )
            there_m = places.positions_m + as_pairs(turns * behind_m[number])
            scores += likelihood.scores(there_m, values, own, float(steps_m[number]), float(turns_rad[number]))
        return scores

    def _conclude(self, places: _Places, logs: Floats, proposed_m: complex | None, evidence: Evidence) -> bool:
        """The rival of all the places is new ground, whose log likelihood is 0."""
        spacing_m, best = self._model.spacing_m, int(logs.argmax())
        near_m = 3 * tuning.FOUND_CELLS * spacing_m
        near = np.hypot(*(places.positions_m - places.positions_m[best]).T) < near_m
        found_nats = float(np.logaddexp.reduce(logs[near]))
        if found_nats < tuning.FOUND_NATS or found_nats - np.logaddexp.reduce(logs) < math.log(tuning.FOUND_SHARE):
            return False
        position_m, spread_m2 = moments(places.positions_m[near], np.exp(logs[near] - found_nats))
        shift_m = complex(*(position_m - self._bank.leader.position_m))
        if found_nats < 2 * tuning.FOUND_NATS and (proposed_m is None or abs(shift_m - proposed_m) > near_m):
            self._proposed_m = shift_m
            return False
        beside = [int(places.beside[best])]
        relative = _relative_covariances(self._bank.leader)[self._store.anchors.clones[beside[0]]]
        evidence.bent_loops += bool(relative[HEADING, HEADING] > _LINEAR_RAD**2)
        self._bank.keep_reserve()
        self._closed_at = self._store.added
        self._correct(beside, position_m - self._store.positions_m(beside)[0], 2 * spread_m2 + spacing_m**2 * np.eye(2))
        self._counts[CLOSED] += 1
        return True

    def _correct(self, beside: list[int], from_old_m: Floats, noise_m2: Floats) -> None:
        """In stages, each of which turns the track by no more than its linearisation allows."""
        anchors, scores = self._store.anchors, np.full(len(self._bank.filters), -np.inf)
        for pose in (pose for pose in self._bank.filters if pose is not self._bank.reserve):
            rows = pose.rows(int(anchors.clones[beside[0]]), 2)
            for stage in range(tuning.LONG_LOOP_STAGES):
                innovation_m = from_old_m + anchors.poses(beside, pose)[0, :2] - pose.position_m
                cross = pose.covariance[:, :2] - pose.covariance[:, rows]
                precision = np.asarray(np.linalg.inv(cross[:2] - cross[rows] + noise_m2), np.float64)
                if not stage:
                    squares = float(innovation_m @ precision @ innovation_m)
                    scores[pose.number] = student_score(squares, -np.linalg.slogdet(precision)[1], 2)
                turn_rad = np.abs(cross[pose.axis(HEADING)] @ precision @ innovation_m).max()
                stages = min(math.ceil(turn_rad / tuning.STAGE_RAD), tuning.LONG_LOOP_STAGES - stage) or 1
                precision /= stages
                self._pool.turn_offsets(pose, pose.correct_along_arcs(cross, precision @ innovation_m, precision))
                if stages == 1:
                    break
        self._bank.weigh(scores, tuning.GIVEN_UP_NATS)


def _raster(positions_m: Floats, spacing_m: float) -> tuple[Lattice, Indices, Floats]:
    """A lattice round some samples; and for each site (ny, nx), which is nearest and how far away."""
    margin_m = 2 * tuning.REACH_CELLS * spacing_m
    origin_m = positions_m.min(axis=0) - margin_m
    nx, ny = np.ceil((np.ptp(positions_m, axis=0) + 2 * margin_m) / spacing_m).astype(int).tolist()
    lattice = Lattice((float(origin_m[0]), float(origin_m[1])), spacing_m, nx + 1, ny + 1)
    owners = np.full((lattice.ny, lattice.nx), -1)
    owners.flat[lattice.nearest(positions_m)] = np.arange(len(positions_m))
    nearest = owners[tuple(ndimage.distance_transform_edt(owners < 0, return_distances=False, return_indices=True))]
    gaps_m = np.hypot(lattice.x_m - positions_m[nearest, 0], lattice.y_m[:, None] - positions_m[nearest, 1])
    return lattice, nearest, gaps_m


def _relative_covariances(pose: PoseFilter) -> Floats:
    """(clones, 3, 3): of the robot's pose less each clone's."""
    rows = FIRST_CLONE + np.arange(3 * pose.clones).reshape(-1, 3)
    shared = pose.covariance[rows, :3]
    own = pose.covariance[rows[:, :, None], rows[:, None]]
    return np.asarray(pose.covariance[:3, :3] + own - shared - shared.swapaxes(1, 2))
