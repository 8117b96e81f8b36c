"""Finding a sensor's lever arm when it is too long for a linear step.

Opposite passes then read places too far apart to look alike, and the field seems to depend on the heading. So where a
channel's hyperparameters say that, some arms are tried in turn under a field that depends on it less.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from onboard.field.model.lattice import Indices
from onboard.localisation.vecchia.blocks import Samples
from onboard.localisation.vecchia.learning import improved
from onboard.localisation.vecchia.prediction import FIELD_WEIGHT, Hyperparameters, Prediction, chunks
from onboard.maths.se2 import Points

_SUSPECT_SHARE = 0.4  # of a channel's sigma, above which its `heading_sigma` may stand for an arm
_LEFT_SHARE = 0.3  # of `heading_sigma`: an arm that is tried is only near the true one
_ARMS = np.outer([0.2, 0.4], np.exp(1j * np.linspace(0.0, math.tau, 8, endpoint=False))).ravel()  # in field lengths
_LONGEST_M = 1.0
_NEEDED_NATS = 8.0  # the odds against any arm, and against the best of so many tries


def far_arm(
    samples: Samples, blocks: Indices, axes: Points, hyper: Mapping[int, Hyperparameters]
) -> tuple[complex, dict[int, Hyperparameters]]:
    """What to add to the arm of the sensor with these channels, and their hyperparameters with it. Mostly 0."""
    if max(each.heading_sigma / each.sigma for each in hyper.values()) < _SUSPECT_SHARE:
        return 0j, dict(hyper)
    length_m = min(_LONGEST_M / float(np.abs(_ARMS).max()), *(each.length_m for each in hyper.values()))
    parts, steadier = list(chunks(samples, blocks)), {key: _less_by_heading(each) for key, each in hyper.items()}

    def predictions(arm_m: complex, channel: int, own: Hyperparameters) -> Iterator[Prediction]:
        return (Prediction(pairs.shifted(channel, arm_m * axes), channel, own) for pairs in parts)

    def cost(arm_m: complex, under: Mapping[int, Hyperparameters]) -> float:
        return sum(each.cost for channel, own in under.items() for each in predictions(arm_m, channel, own))

    arm_m = min((_ARMS * length_m).tolist(), key=lambda each: cost(each, steadier))
    learnt = {
        channel: improved([each.by_hyperparameters() for each in predictions(arm_m, channel, own)], own, own)
        for channel, own in steadier.items()
    }
    is_better = FIELD_WEIGHT * (cost(0j, hyper) - cost(arm_m, learnt)) > _NEEDED_NATS
    return (arm_m, learnt) if is_better else (0j, dict(hyper))


def _less_by_heading(hyper: Hyperparameters) -> Hyperparameters:
    sigma = math.sqrt(hyper.sigma**2 + (1 - _LEFT_SHARE**2) * hyper.heading_sigma**2)
    return hyper._replace(sigma=sigma, heading_sigma=_LEFT_SHARE * hyper.heading_sigma)
