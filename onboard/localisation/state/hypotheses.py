"""The hypotheses of the odometry's errors that the bank's filters hold, in the order of the filters."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from hostlink.model.estimates import Floats
from onboard.localisation import tuning
from onboard.localisation.settings import MotionSettings
from onboard.localisation.state.current import Current
from onboard.localisation.state.motion import Leg, leg_variances


class Hypothesis(NamedTuple):
    level: int  # the wheels that it is most like
    noise: MotionSettings
    prior: float
    current: Current | None = None


def _variant(level: int, prior: float, current: Current | None = None, **noises: float) -> Hypothesis:
    return Hypothesis(level, msgspec.structs.replace(tuning.WHEEL_HYPOTHESES[level], **noises), prior, current)


LEVELS = len(tuning.WHEEL_HYPOTHESES)
ON_FOOT = LEVELS
# Those after the wheels' are tried only once fixes have come, or a saved map says that its maker walked.
HYPOTHESES = (
    *(_variant(level, prior) for level, prior in enumerate(tuning.WHEEL_PRIORS)),
    _variant(3, 0.02, distance_noise=0.3),  # counted steps: they vary, and need not go the way that the sensor faces
    _variant(2, 0.03, Current(walk=0.003)),  # a river or a tide
    _variant(3, 0.02, Current(walk=0.03)),  # gusts or eddies
)


def prior_weights(motion: MotionSettings, hypotheses: Sequence[Hypothesis]) -> Floats:
    """Several keys describe one error, by time or by distance. A user who states one has said about how large it is.

    So a hypothesis whose learnt keys make that error r times as large is r squared times less likely, if all three
    errors are stated. One alone says little of the others, and counts for a third. None says anything of a current.
    """
    stated = _error_variances(motion.with_learnt(MotionSettings()))
    shares = [stated[stated > 0] / _error_variances(motion.with_learnt(each.noise))[stated > 0] for each in hypotheses]
    priors, of_odometry = np.array([each.prior for each in hypotheses]), [not each.current for each in hypotheses]
    weights = (priors * np.prod(shares, axis=1) ** np.mean(stated > 0))[of_odometry]
    priors[of_odometry] = weights / weights.sum()
    return priors


def _error_variances(motion: MotionSettings) -> Floats:
    """Over a usual second of driving: of the position's noise, the heading's noise, and a steady turn."""
    leg = Leg(1.0, *tuning.USUAL_SPEEDS)
    steady_rad2 = motion.turn_bias_sigma**2 + (motion.veer_sigma * leg.distance_m) ** 2
    return np.array([*leg_variances(motion, leg), steady_rad2])
