"""Several tracks may each be the best in their neighbourhood. This finds some, and weighs them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from calibration.progress import progress
from calibration.refine.likelihood import Habits
from calibration.refine.smoother import Fit, Smoother
from hostlink.estimates import Floats

# Any field seems to fit a little better once the track may bend to suit it. It must do better than this to be heard.
HANDICAP_NATS = 5.5

_MOST_STEPS = 12
_BLEND_NATS = 0.7


@dataclass(frozen=True)
class Solution:
    state: Floats
    covariances: Floats  # (node, 3, 3)
    unaided_covariances: Floats  # the same from odometry and fixes alone
    habits: dict[int, Habits]
    gain_nats: float  # of the best track over that of odometry and fixes alone
    field_share: float  # of the tracks that the field shaped, in the blend


def solve(smoother: Smoother) -> Solution:
    chain, plain = smoother.chain, smoother.without_field()
    unaided = smoother.covariances(Fit(plain, {}))
    if not smoother.spreads:
        return Solution(plain, unaided, unaided, {}, 0.0, 0.0)
    fits = [smoother.learnt(plain), _climb(smoother, smoother.learnt(smoother.without_field(like_online=True)))]
    costs = np.array([smoother.cost(fit) for fit in fits])
    gain_nats, best = costs[0] - costs[1:].min(), fits[1 + int(costs[1:].argmin())]
    costs[0] -= HANDICAP_NATS
    weights = softmax(-costs / _BLEND_NATS)
    state = best.state + weights @ [chain.difference(fit.state, best.state) for fit in fits]
    misses = np.array([chain.poses(chain.difference(fit.state, state)) for fit in fits])
    covariances = weights[0] * unaided + (1 - weights[0]) * smoother.covariances(best)
    covariances += np.einsum("f,fni,fnj->nij", weights, misses, misses)
    return Solution(state, covariances, unaided, best.habits, float(gain_nats), float(1 - weights[0]))


def _climb(smoother: Smoother, fit: Fit) -> Fit:
    for _ in progress(range(_MOST_STEPS), "refining the track"):
        fit, settled = smoother.step(fit)
        fit = smoother.learnt(*fit, steps=1)
        if settled:
            break
    return fit
