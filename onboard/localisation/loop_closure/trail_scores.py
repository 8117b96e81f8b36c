"""How likely a trail's values are given old samples, at each of its alignments and under each pass model."""

from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.localisation import tuning
from onboard.localisation.loop_closure.alignment_grid import AlignmentGrid
from onboard.localisation.samples.channel_model import ChannelModel
from onboard.localisation.samples.kernels import FREEDOM, LEVEL_VARIANCE, pass_covariances, whiten_old, whiten_trail
from onboard.localisation.samples.store import SampleStore
from onboard.localisation.state.filter import PoseFilter
from onboard.localisation.state.motion import HEADING
from onboard.maths.se2 import Points, as_points

IMPOSSIBLE_NATS = -100.0  # as good as minus infinity, but safe to add and subtract
_X_SIGNS, _Y_SIGNS = np.array([[1, -1, -1, 1], [1, 1, -1, -1]])[:, :, None, None]


class Scores(NamedTuple):
    """One channel or vector, for each pass model that was tried, at each node."""

    tried: Indices
    log_ratios: Floats  # of the trail's likelihood with the old samples and without
    precisions: Floats | None = None  # a vector's Gaussian factor on the grid's linear part
    pulls: Floats | None = None


class TrailScorer:
    """`rows` are the old samples and then the trail, whose first `given` are conditioned on."""

    def __init__(
        self, pose: PoseFilter, store: SampleStore, model: ChannelModel, grid: AlignmentGrid, rows: Indices, given: int
    ) -> None:
        self._model, self._given, self._old = model, given, grid.distances_m.shape[1]
        poses, self._shifts_m = grid.poses, store.shifts_m(rows, pose)
        in_visit = store.numbers[rows] > store.visit_after
        self._in_visit = None if in_visit.all() else np.outer(in_visit, in_visit)
        self._values = store.room_values(rows, pose)
        facing = np.exp(1j * poses[:, HEADING, None])
        self._rotors = store.mean_turns[rows] * facing
        self._pairs = pairs = np.empty((5, len(rows), len(rows)))  # as `pass_covariances` takes them
        pairs[0], pairs[1] = _gaps(as_points(poses[:, :2])), _gaps(store.along_m[rows])
        pairs[2] = (facing * facing.T.conj()).real
        pairs[3], pairs[4] = np.exp(pairs[2] - 1.0), LEVEL_VARIANCE
        drift_variance = model.drift_variance(poses[-1, :2])
        self._drifts = _gaps(store.clocks_s[rows]) * drift_variance if drift_variance else None

    def scores(self, grid: AlignmentGrid, channels: tuple[int, ...], vector: int | None, tried: Indices) -> Scores:
        """Under some of the pass models. A vector's parts share one."""
        pairs, distances_m = self._pairs_of(channels), grid.distances_m
        if (shifts_m := self._shifts_m.get(channels[0])) is not None:
            pairs = np.concatenate([_gaps(as_points(grid.poses[:, :2]) + shifts_m)[None], pairs[1:]])
            distances_m = grid.distances_for_m(shifts_m)
        white, log_scales = self._whitened(channels, vector, pairs, distances_m, grid.blur_m2, tried)
        if vector is None:
            return Scores(tried, _scalar_log_ratios(white, log_scales))
        return Scores(tried, *_vector_scores(grid, white, log_scales, vector))

    def placeless_nats(self, grid: AlignmentGrid, channel: int) -> float:
        """What the old samples would tell if the channel depended on the distance driven, and not on the place."""
        pairs, loose = self._pairs_of((channel,))[[1, 1, 2, 3, 4]], self._model.pass_weights[channel, -1]
        distances_m = pairs[0, self._old :, : self._old, None].copy()
        white = self._whitened((channel,), None, pairs, distances_m, grid.blur_m2, np.array([0, -1]))
        log_ratios = _scalar_log_ratios(*white)
        return float(np.logaddexp.reduce(np.log([1.0 - loose, loose]) + log_ratios[:, 0]))

    def _pairs_of(self, channels: tuple[int, ...]) -> Floats:
        """With the channel's own level. A vector's offset is its hard iron, which is in the grid's linear part."""
        pairs = self._pairs if self._drifts is None and self._in_visit is None else self._pairs.copy()
        if self._drifts is not None:
            pairs[4] = _drifting_level(self._drifts / self._model.field(channels).sigma ** 2)
        if self._in_visit is not None and len(channels) == 1:
            constant, turning = self._model.offset_variances[channels[0]]
            pairs[4] += (constant + turning * pairs[2]) * self._in_visit
        return pairs

    def _series(self, channels: tuple[int, ...], vector: int | None, rows: Indices) -> Floats:
        """The centred values, and then what a turn of the trail and the hard iron multiply."""
        values = np.array([self._values[rows, channel] for channel in channels])
        series = values - [[self._model.hyperparameters[channel].mean] for channel in channels]
        if vector is None:
            return np.asarray(series)
        mean_turns = self._rotors[rows, vector]
        return np.vstack([series, values * (rows >= self._old), mean_turns.real, mean_turns.imag])

    def _whitened(
        self,
        channels: tuple[int, ...],
        vector: int | None,
        pairs: Floats,
        distances_m: Floats,
        blur_m2: Floats,
        tried: Indices,
    ) -> tuple[Floats, Floats]:
        """The block's innovations (pass model, series, sample, node), in units of the field's sigma here; and the sum
        of the logs of their scales. Samples that lack the channel are left out.
        """
        rows = np.isfinite(self._values[:, channels[0]]).nonzero()[0]
        old, known = rows.searchsorted((self._old, self._old + self._given)).tolist()
        field = self._model.field(channels)
        models, series = self._model.pass_terms(field)[tried], self._series(channels, vector, rows) / field.sigma
        parts = pass_covariances(pairs, blur_m2, rows, models)
        white_old = whiten_old(parts, series, old)
        white, scales = whiten_trail(distances_m, rows, parts, white_old, series, models)
        roughness = self._roughness(white_old[:, : len(channels)])[:, None, None, None]
        return white[:, :, known - old :] / roughness, np.log(scales[:, known - old :].prod(axis=1))

    def _roughness(self, innovations: Floats) -> Floats:
        """The field's sigma here over the whole site's, from the old samples' innovations (pass model, part, sample).

        Without it, passes over calm ground would seem closer together than they are. Another visit's sensor may differ
        from the map's however calm the ground is.
        """
        prior = FREEDOM * innovations.shape[1]
        roughness = np.sqrt((prior + (innovations * innovations).sum(axis=(1, 2))) / (prior + innovations[0].size))
        return np.asarray(roughness if self._in_visit is None else np.maximum(roughness, 1.0))


def _vector_scores(
    grid: AlignmentGrid, white: Floats, log_scales: Floats, vector: int
) -> tuple[Floats, Floats, Floats]:
    """The log ratios, precisions and pulls, from a vector's `_series`."""
    own, count = [0, 1 + 2 * vector, 2 + 2 * vector], 2 * white.shape[2]
    # By pass model, node and innovation: its value, and its slopes in the turn and in the hard iron's x and y.
    x, y = white[:, [0, 3, 4, 5]] * _X_SIGNS, white[:, [1, 2, 5, 4]] * _Y_SIGNS
    terms = np.ascontiguousarray(np.concatenate([x, y], axis=2).transpose(0, 3, 2, 1))
    # The same at each node's linear means, and in the standard normal that is left.
    change = np.zeros((white.shape[3], 4, 1 + grid.linear_root.shape[1]))
    change[:, 0, 0], change[:-1, 1:, 0], change[:, 1:, 1:] = 1.0, grid.linear_means[:, own], grid.linear_root[own]
    terms = terms @ change
    products = terms.swapaxes(2, 3) @ terms
    posterior, pulls = products[..., 1:, 1:] + np.eye(products.shape[-1] - 1), products[..., 1:, :1]
    squares = products[..., 0, 0] - (pulls * np.linalg.solve(posterior, pulls)).sum(axis=(2, 3))
    log_ratios = _log_ratios(squares, 2 * log_scales - np.linalg.slogdet(posterior)[1] / 2, count)
    robust = np.minimum((FREEDOM + count) / (FREEDOM + squares), tuning.MOST_ROBUST_WEIGHT)[..., None, None]
    products = np.nan_to_num(robust * products)[:, :-1]
    return log_ratios, products[..., 1:, 1:], -products[..., 1:, :1]


def _scalar_log_ratios(white: Floats, log_scales: Floats) -> Floats:
    return _log_ratios((white[:, 0] * white[:, 0]).sum(axis=1), log_scales, white.shape[2])


def _log_ratios(squares: Floats, log_scales: Floats, count: int) -> Floats:
    """Each node's Student-t log density over the last's."""
    scores = log_scales - (FREEDOM + count) / 2 * np.log1p(np.maximum(squares, 0.0) / FREEDOM)
    return np.fmax(scores[:, :-1] - scores[:, -1:], IMPOSSIBLE_NATS)


def _gaps(values: Floats | Points) -> Floats:
    return np.asarray(np.abs(values[:, None] - values))


def _drifting_level(drifts: Floats) -> Floats:
    """The covariance of a level that wanders by these variances between samples, as a slowly reverting process."""
    variance = LEVEL_VARIANCE + float(drifts.max())
    return np.asarray(variance * np.exp(-drifts / (2 * variance)))
