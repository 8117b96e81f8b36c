"""Weighing the tracks that the field suggests against one another, and against that of odometry and fixes alone."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from calibration.smoothing.refine.likelihood import Hyperparameters
from calibration.smoothing.refine.search import find_peaks
from calibration.smoothing.refine.smoother import Fit, Smoother
from hostlink.model.estimates import Floats

# Any field seems to fit a little better once the track may bend to suit it. It is used if it gains more than this.
HANDICAP_NATS = 4.0

_BLEND_NATS = 0.7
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


def solve(smoother: Smoother) -> Solution:
    chain, plain = smoother.chain, smoother.plain()
    unaided = smoother.spread(Fit(plain, {}))
    if not smoother.spreads:
        return Solution(plain, unaided.covariances, unaided.covariances, {}, 0.0, 0.0)
    peaks = find_peaks(smoother, plain)
    best, costs = peaks[0].fit, np.array([peak.cost for peak in peaks])
    aided = smoother.spread(best)
    # The log Bayes factor for the field's corrections. The volumes are its Occam factor.
    gain_nats = smoother.cost(smoother.learnt(plain)) - costs[0] + aided.log_volume - unaided.log_volume
    share = float(expit((gain_nats - HANDICAP_NATS) / _BLEND_NATS))
    states = [plain, *(peak.fit.state for peak in peaks)]
    weights = np.r_[1 - share, share * softmax(-costs / _RIVAL_NATS)]
    state = best.state + weights @ [chain.difference(each, best.state) for each in states]
    offsets = np.array([chain.poses(chain.difference(each, state)) for each in states])
    covariances = share * _WIDENING * aided.covariances + (1 - share) * unaided.covariances
    covariances += np.einsum("f,fni,fnj->nij", weights, offsets, offsets)
    return Solution(state, covariances, unaided.covariances, best.hyper, float(gain_nats), share)
