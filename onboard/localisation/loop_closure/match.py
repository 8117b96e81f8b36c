"""One match: how well the trail agrees with old samples at each of its alignments, as one filter has them."""

import math
from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.localisation import tuning
from onboard.localisation.loop_closure.alignment_grid import AlignmentGrid, AlignmentUpdate
from onboard.localisation.loop_closure.trail_scores import IMPOSSIBLE_NATS, Scores, TrailScorer
from onboard.localisation.samples.channel_model import ChannelModel
from onboard.localisation.samples.kernels import nearby
from onboard.localisation.samples.store import SampleStore
from onboard.localisation.state.filter import PoseFilter

_MOST_GRIDS = 3  # for one match, each finer than the last
_CLOSER_NATS = 1.0  # below which a match has no peak that is worth a finer grid


class Match(NamedTuple):
    update: AlignmentUpdate
    evidence_nats: float  # the log odds of a match against none
    repeating_nats: float  # the same against a field that only changes smoothly along the track
    predictive_nats: float  # the first untempered, since errors that are overstated make the wheels seem better
    pass_weights: dict[int, Floats]  # of each channel that took part, afterwards
    beside: int = 0  # the number of the nearest old sample, if most of the trail surely lies by old ones
    newest_old: int = 0  # the highest number among the old samples


class Trail(NamedTuple):
    """Samples in a row. The last `block` of them are matched, and those before are conditioned on."""

    rows: list[int]
    block: int

    @classmethod
    def newest(cls, store: SampleStore, block: int) -> "Trail":
        return cls(store.trail[-block - tuning.CONTEXT_SAMPLES :], block)


def match_trail(
    pose: PoseFilter, store: SampleStore, model: ChannelModel, piece: Trail, old: Indices, found: Match | None = None
) -> Match | None:
    """Match a trail with some `old_samples`. None if there is nothing to compare.

    Pass models that another filter's match has `found` unlikely are not tried again.
    """
    trail, block = piece
    if len(trail) < 2 or not len(old):
        return None
    read = np.isfinite(store.values[trail[-block:]]).any(axis=0) & np.isfinite(store.values[old]).any(axis=0)
    usable = model.usable(read)
    vectors: dict[tuple[int, ...], int] = {(x, y): vector for vector, x, y in store.vectors.pairs()}
    parts = {part for pair in vectors for part in pair}
    units: list[tuple[int, ...]] = [(channel,) for channel in usable if channel not in parts]
    units += [pair for pair in vectors if set(pair) <= set(usable)]
    if not units:
        return None
    grid = AlignmentGrid(pose, store, trail, old, model.spacing_m)
    beside = int(store.numbers[old[0]]) * grid.is_beside_old(model.spacing_m)
    scorer = TrailScorer(pose, store, model, grid, np.concatenate([old, trail]), len(trail) - block)
    tried = [_pass_models(model, unit[0], block, found) for unit in units]
    for laid in range(1, _MOST_GRIDS + 1):
        scores = [scorer.scores(grid, unit, vectors.get(unit), own) for unit, own in zip(units, tried, strict=True)]
        match, weights = _weigh(grid, model, units, scores)
        if laid == _MOST_GRIDS or match.evidence_nats < _CLOSER_NATS or not (closer := grid.closer(weights)):
            break
        grid = closer
    match = match._replace(beside=beside, newest_old=int(store.numbers[old].max()))
    if model.evidence_nats >= tuning.TESTED_NATS:
        return match
    weights = model.weights
    placeless_nats = sum(weights[channel] * scorer.placeless_nats(grid, channel) for unit in units for channel in unit)
    return match._replace(repeating_nats=match.evidence_nats - tuning.TEMPERING * max(placeless_nats, 0.0))


def old_samples(pose: PoseFilter, store: SampleStore, model: ChannelModel, piece: Trail) -> Indices:
    """Those of other passes that may lie by a trail, as one filter has them."""
    trail, spacing_m = piece.rows, model.spacing_m
    reach_m = max(tuning.REACH_CELLS * spacing_m, tuning.REACH_LENGTHS * model.length_m)
    anchors, used = store.anchors, store.mapped
    sigmas_m = np.sqrt(pose.variances_from_m2(pose.rows(int(anchors.clones[trail[-1]])).start))
    (first_m, last_m), own_m = store.along_m[[trail[0], trail[-1]]].tolist(), tuning.OWN_PASS_CELLS * spacing_m
    return nearby(
        anchors.clones[used],
        anchors.offsets[pose.number, used],
        store.along_m[used],
        (first_m - own_m, last_m + own_m),
        pose.clone_poses,
        reach_m + tuning.REACH_SIGMAS * sigmas_m,
        anchors.poses(trail, pose)[:, :2].copy(),
        tuning.MOST_OLD_SAMPLES,
        tuning.REACH_CELLS * spacing_m + tuning.REACH_SIGMAS * float(np.median(sigmas_m)),
    )


def _pass_models(model: ChannelModel, channel: int, block: int, found: Match | None) -> Indices:
    """Which to try. The loose one is what a wrong alignment falls back on."""
    if found:
        return np.flatnonzero(found.pass_weights[channel] > tuning.UNLIKELY_PASS_MODEL)
    close = model.pass_weights[channel, :-1].tolist()
    least = tuning.UNLIKELY_PASS_MODEL * max(close) * (block < tuning.BLOCK_SAMPLES)
    return np.array([*(number for number, weight in enumerate(close) if weight > least), len(close)])


def _weigh(
    grid: AlignmentGrid, model: ChannelModel, units: list[tuple[int, ...]], scores: list[Scores]
) -> tuple[Match, Floats]:
    log_ratios = np.full((len(units), len(tuning.PASS_MODELS), len(grid.log_priors)), IMPOSSIBLE_NATS)
    for own, each in zip(log_ratios, scores, strict=True):
        own[each.tried] = each.log_ratios
    joint = log_ratios + np.log(model.pass_weights[[unit[0] for unit in units], :, None])
    shares = np.exp(joint - (peaks := joint.max(axis=1, keepdims=True)))
    shares /= (sums := shares.sum(axis=1, keepdims=True))
    either = (peaks + np.log(sums))[:, 0]
    powers = model.weights[[unit[0] for unit in units], None]
    matched = grid.log_priors + tuning.TEMPERING * (powers * either).sum(axis=0)
    # What repeats only loosely has errors that no covariance describes, and must not convict the wheels.
    telling = powers * (1.0 - (1.0 - tuning.LOOSE_SHARE) * shares[:, -1]) * either
    predictive_nats = float(np.logaddexp.reduce(grid.log_priors + telling.sum(axis=0)))
    top = float(matched.max())
    weights = np.exp(matched - top)
    evidence_nats = top + math.log(weights.sum())
    weights /= weights.sum()
    # At even odds the old samples have nothing to say, which leaves the prior as it is.
    share = 1.0 / (1.0 + math.exp(min(-evidence_nats, 50.0)))
    update = grid.update(weights, *_linear_moments(grid, scores, shares * powers[:, :, None], weights), share)
    pass_weights = {channel: own for unit, own in zip(units, shares @ weights, strict=True) for channel in unit}
    return Match(update, evidence_nats, evidence_nats, predictive_nats, pass_weights), weights


def _linear_moments(
    grid: AlignmentGrid, scores: list[Scores], shares: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The linear part's mean at each node, and its mean covariance about those."""
    nodes, size = len(weights), grid.linear_root.shape[1]
    if not size:
        return np.zeros((nodes, 0)), np.zeros((0, 0))
    precisions, pulls = np.tile(np.eye(size), (nodes, 1, 1)), np.zeros((nodes, size, 1))
    for each, own in zip(scores, tuning.TEMPERING * shares[..., None, None], strict=True):
        if each.precisions is not None:
            precisions += (own[each.tried] * each.precisions).sum(axis=0)
            pulls += (own[each.tried] * each.pulls).sum(axis=0)
    covariances = np.linalg.inv(precisions)
    return (covariances @ pulls)[:, :, 0], np.tensordot(weights, covariances, 1)
