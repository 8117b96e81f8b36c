"""Weighing the tracks that the field suggests against one another, and against that of odometry and fixes alone."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from calibration.refine.search import find_peaks
from calibration.refine.smoother import Smoother, TrackFit
from hostlink.model.estimates import Floats
from onboard.localisation.state.blocks import Estimates
from onboard.localisation.vecchia.prediction import Hyperparameters

# Any field seems to fit a little better once the track may bend to suit it. It is used if it gains more than this.
HANDICAP_NATS = 4.0

_ONLINE_SHARE, _ONLINE_NATS = 0.5, 10.0  # of the online evidence; a drifting sensor can earn up to the second
_BLEND_NATS = 0.7
_PINNING_NATS = 12.0
_LEARNT_WIDENING = 2.0  # real wheels slip more often than a normal distribution has it
_UNMEASURED_CELLS = 0.35  # nobody measured this robot, so its sensors may sit off its axis, or read late
_WIDENING = 1.3  # of the variances: the curvature at a peak understates the errors, simulated and real alike
_RIVAL_NATS = 2.0  # a rival this much worse counts 1/e as much: costs are not exact enough to dismiss it sooner


@dataclass(frozen=True)
class Solution:
    state: Floats
    covariances: Floats  # (node, 3, 3)
    unaided_covariances: Floats  # the same from odometry and fixes alone
    hyper: dict[int, Hyperparameters]
    gain_nats: float  # of the best track over that of odometry and fixes alone
    field_share: float  # of the tracks that the field shaped, in the blend
    blocks: Estimates


def solve(smoother: Smoother) -> Solution:
    if not smoother.spreads:
        smoother.rescale_noise(TrackFit(smoother.plain(), {}))
    chain, (peaks, plain) = smoother.chain, find_peaks(smoother) if smoother.spreads else ([], smoother.plain())
    unaided = smoother.spread(TrackFit(plain, {}))
    if not peaks:
        return Solution(unaided.state, unaided.covariances, unaided.covariances, {}, 0.0, 0.0, unaided.blocks)
    best, costs = peaks[0].fit, np.array([peak.cost for peak in peaks])
    aided = smoother.spread(best)
    # Laplace's log Bayes factor for the field's corrections, with the field at half weight.
    gain_nats = smoother.cost(smoother.learnt(plain)) - costs[0] + aided.log_volume - unaided.log_volume
    # That is near 0 where the wheels were nearly right, however well the field repeats. The first pass can tell.
    gain_nats = max(gain_nats, _ONLINE_SHARE * smoother.drive.channels.evidence_nats - _ONLINE_NATS)
    share = float(expit((gain_nats - HANDICAP_NATS) / _BLEND_NATS))
    states = [unaided.state, aided.state, *(peak.fit.state + aided.state - best.state for peak in peaks[1:])]
    weights = np.r_[1 - share, share * softmax(-costs / _RIVAL_NATS)]
    state = best.state + weights @ [chain.difference(each, best.state) for each in states]
    offsets = np.array([chain.poses(chain.difference(each, state)) for each in states])
    # With little evidence the likelihood has many peaks, and the search finds only some.
    pinned = share * -math.expm1(-max(gain_nats, 0.0) / _PINNING_NATS)
    covariances = pinned * _WIDENING * aided.covariances + (1 - pinned) * unaided.covariances
    if smoother.drive.learnt:
        unmeasured_m2 = np.minimum(
            unaided.covariances[:, [0, 1], [0, 1]], (_UNMEASURED_CELLS * smoother.spacing_m) ** 2
        )
        covariances *= _LEARNT_WIDENING
        covariances[:, [0, 1], [0, 1]] += unmeasured_m2
    if saved := smoother.drive.saved:  # a track that follows a map has that map's error too
        nearest = saved.nearest_clones(chain.poses(state)[:, :2])
        covariances[:, :2, :2] += share * saved.position_covariances_m2()[nearest]
    covariances += np.einsum("f,fni,fnj->nij", weights, offsets, offsets)
    blocks = (aided if share > 0.5 else unaided).blocks
    return Solution(state, covariances, unaided.covariances, best.hyper, float(gain_nats), share, blocks)
