"""How likely a trail's values are given old samples, at each of its alignments and under each pass model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.localisation import tuning
from onboard.localisation.loop_closure.alignment_grid import AlignmentGrid
from onboard.localisation.samples.channel_model import ChannelModel, PassCovariance
from onboard.localisation.samples.kernels import FREEDOM, LEVEL_VARIANCE, whitened_trail
from onboard.localisation.samples.store import SampleStore
from onboard.localisation.state.filter import PoseFilter
from onboard.localisation.state.motion import HEADING
from onboard.maths.se2 import Points, as_points

_IMPOSSIBLE_NATS = -100.0  # as good as minus infinity, but safe to add and subtract


class Scores(NamedTuple):
    """One channel or vector under one pass model, at each node."""

    log_ratios: Floats  # of the trail's likelihood with the old samples and without
    precisions: Floats | None = None  # a vector's Gaussian factor on the grid's linear part
    pulls: Floats | None = None


class TrailScorer:
    """`rows` are the old samples and then the trail, whose first `given` are conditioned on."""

    def __init__(
        self, pose: PoseFilter, store: SampleStore, model: ChannelModel, grid: AlignmentGrid, rows: Indices, given: int
    ) -> None:
        self._model, self._grid, self._given, self._old = model, grid, given, grid.distances_m.shape[1]
        poses, self._shifts_m = grid.poses, store.shifts_m(rows, pose)
        in_visit = store.numbers[rows] > store.visit_after
        self._in_visit = None if in_visit.all() else np.outer(in_visit, in_visit)
        self._values = store.room_values(rows, pose)
        self._rotors = store.mean_turns[rows] * np.exp(1j * poses[:, HEADING, None])
        self._pairs = pairs = np.empty((4, len(rows), len(rows)))
        pairs[0] = np.hypot(_gaps(poses[:, 0]), _gaps(poses[:, 1]))
        pairs[1] = _gaps(store.along_m[rows])
        pairs[2] = np.cos(_gaps(poses[:, HEADING]))
        drift_variance = model.drift_variance(poses[-1, :2])
        self._drifts = _gaps(store.clocks_s[rows]) * drift_variance if drift_variance else None
        self._blur_m2 = np.sqrt(np.outer(grid.blur_m2, grid.blur_m2))

    def scores(self, channels: tuple[int, ...], vector: int | None, wanted: Sequence[bool]) -> list[Scores]:
        """For each pass model; one that is not `wanted` is impossible. A vector's parts share one."""
        series, missing = self._series(channels, vector)
        count = len(channels) * int(np.sum(~missing[self._old + self._given :]))
        pairs, distances_m, found = self._pairs_of(channels), self._grid.distances_m, []
        if (shifts_m := self._shifts_m.get(channels[0])) is not None:
            pairs[0] = _gaps(as_points(self._grid.poses[:, :2]) + shifts_m)
            distances_m = self._grid.distances_for_m(shifts_m)
        for covariance, is_wanted in zip(self._model.covariances(channels), wanted, strict=True):
            if not is_wanted:
                found.append(Scores(np.full(len(self._grid.log_priors), _IMPOSSIBLE_NATS)))
                continue
            white, log_scales = self._whitened(pairs, distances_m, covariance, series, missing)
            if vector is None:
                found.append(Scores(_log_ratios((white[0] ** 2).sum(axis=0), log_scales, count)))
            else:
                found.append(self._vector_scores(white[::2].T + 1j * white[1::2].T, log_scales, count, vector))
        return found

    def placeless_nats(self, channel: int) -> float:
        """What the old samples would tell if the channel depended on the distance driven, and not on the place."""
        (series, missing), old = self._series((channel,), None), self._old
        pairs, count = self._pairs_of((channel,))[[1, 1, 2, 3]], int(np.sum(~missing[old + self._given :]))
        log_ratios, loose = [], self._model.pass_weights[channel, -1]
        for covariance in self._model.covariances((channel,))[::2]:
            white, log_scales = self._whitened(pairs, pairs[0, old:, :old, None].copy(), covariance, series, missing)
            log_ratios.append(float(_log_ratios((white[0] ** 2).sum(axis=0), log_scales, count)[0]))
        return float(np.logaddexp.reduce(np.log([1.0 - loose, loose]) + log_ratios))

    def _pairs_of(self, channels: tuple[int, ...]) -> Floats:
        """As `pass_covariance` takes them. A vector's offset is its hard iron, which is in the grid's linear part."""
        pairs = self._pairs.copy()
        pairs[3] = LEVEL_VARIANCE
        if self._drifts is not None:
            pairs[3] = _drifting_level(self._drifts / self._model.field(channels).sigma ** 2)
        if self._in_visit is not None and len(channels) == 1:
            constant, turning = self._model.offset_variances[channels[0]]
            pairs[3] += (constant + turning * pairs[2]) * self._in_visit
        return pairs

    def _series(self, channels: tuple[int, ...], vector: int | None) -> tuple[Floats, NDArray[np.bool_]]:
        """The centred values, then what a turn of the trail and the hard iron multiply; and which are missing."""
        values = self._values[:, channels].T
        series = values - [[self._model.hyperparameters[channel].mean] for channel in channels]
        if vector is not None:
            turned, mean_turns = values * (np.arange(values.shape[1]) >= self._old), self._rotors[:, vector]
            series = np.vstack([series, turned, mean_turns.real, mean_turns.imag])
        missing = np.isnan(values[0])
        return np.ascontiguousarray(np.where(missing, 0.0, series)), missing

    def _whitened(
        self, pairs: Floats, distances_m: Floats, model: PassCovariance, series: Floats, missing: NDArray[np.bool_]
    ) -> tuple[Floats, Floats]:
        """`whitened_trail`, in units of the field's sigma here."""
        length_m, sigma = model.length_m, math.hypot(model.sigma, model.heading_sigma)
        own = (model.heading_sigma / sigma) ** 2, model.turning_sigma / sigma, model.pass_sigma / sigma
        terms = length_m, *own, model.pass_length_m, model.noise / sigma
        white, log_scales, old = whitened_trail(
            pairs, distances_m, self._blur_m2, series / sigma, missing, terms, self._given
        )
        return white / self._roughness(old[:2, ~missing[: self._old]]), log_scales

    def _roughness(self, innovations: Floats) -> float:
        """The field's sigma here over the whole site's, from the old samples' innovations (part, sample).

        Without it, passes over calm ground would seem closer together than they are. Another visit's sensor may differ
        from the map's however calm the ground is.
        """
        prior = FREEDOM * len(innovations)
        roughness = math.sqrt((prior + np.vdot(innovations, innovations)) / (prior + innovations.size))
        return roughness if self._in_visit is None else max(roughness, 1.0)

    def _vector_scores(self, white: Points, log_scales: Floats, count: int, vector: int) -> Scores:
        """`white` is (node, sample, 3): the vector, and what a turn and the hard iron multiply."""
        grid, own = self._grid, [0, 1 + 2 * vector, 2 + 2 * vector]
        slopes = white[:, :, [1, 2, 2]] * (1j, -1, -1j)
        means = np.vstack([grid.linear_means[:, own], np.zeros(3)])
        residuals = white[:, :, 0] + (slopes @ means[:, :, None])[:, :, 0]
        slopes = slopes @ grid.linear_root[own]
        adjoint = slopes.conj().swapaxes(1, 2)
        precisions, pulls = (adjoint @ slopes).real, -(adjoint @ residuals[:, :, None]).real
        posterior = precisions + np.eye(precisions.shape[1])
        squares = (np.abs(residuals) ** 2).sum(axis=1) - (pulls * np.linalg.solve(posterior, pulls)).sum(axis=(1, 2))
        log_ratios = _log_ratios(squares, 2 * log_scales - np.linalg.slogdet(posterior)[1] / 2, count)
        robust = ((FREEDOM + count) / (FREEDOM + squares))[:, None, None]
        robust = np.minimum(robust, tuning.MOST_ROBUST_WEIGHT)
        return Scores(log_ratios, np.nan_to_num(robust * precisions)[:-1], np.nan_to_num(robust * pulls)[:-1])


def _log_ratios(squares: Floats, log_scales: Floats, count: int) -> Floats:
    """Each node's Student-t log density over the last's."""
    scores = log_scales - (FREEDOM + count) / 2 * np.log1p(np.maximum(squares, 0.0) / FREEDOM)
    return np.where(np.isfinite(scores[:-1]), scores[:-1] - scores[-1], _IMPOSSIBLE_NATS)


def _gaps(values: Floats | Points) -> Floats:
    return np.asarray(np.abs(values[:, None] - values))


def _drifting_level(drifts: Floats) -> Floats:
    """The covariance of a level that wanders by these variances between samples, as a slowly reverting process."""
    variance = LEVEL_VARIANCE + float(drifts.max())
    return np.asarray(variance * np.exp(-drifts / (2 * variance)))
