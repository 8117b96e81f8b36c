"""Learning each channel's hyperparameters from its samples, along a given track."""

from collections.abc import Sequence

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.localisation.samples.channel_model import PassCovariance
from onboard.localisation.vecchia.blocks import BLOCK, Samples
from onboard.localisation.vecchia.prediction import Hyperparameters, Pairs, Prediction, chunks

_MOST_BLOCKS = 96  # spread evenly over the drive; more would hardly change the answer
_PRIOR_WIDTHS = np.array([1.0, 0.7, 1.5, 1.0, 0.7, 1.0, 1.5, 1.5, 0.5, 0.5])  # of `Hyperparameters.vector`
_MOST_WIDTHS = 3.5  # so that a sensor without noise still gives a covariance that can be factored
_SLOW_SIGMA = 0.05
_LONGEST_STEP = 1.0
_SETTLED_NATS = 0.2


def prior_mean(online: PassCovariance, spread: float) -> Hyperparameters:
    """The online estimator's model of a channel whose values have this spread."""
    deviations = {key: getattr(online, key) / spread for key in online._fields if not key.endswith("_m")}
    return Hyperparameters(**online._asdict() | deviations, slow_sigma=_SLOW_SIGMA)


def learn(
    samples: Samples, blocks: Indices, channel: int, start: Hyperparameters, expected: Hyperparameters, steps: int
) -> Hyperparameters:
    """Some steps of Fisher scoring towards the most probable hyperparameters."""
    blocks = blocks[((blocks[:, -BLOCK:] >= 0) & np.isfinite(samples.values[blocks[:, -BLOCK:], channel])).any(axis=1)]
    blocks = blocks[np.unique(np.linspace(0, len(blocks) - 1, _MOST_BLOCKS).round().astype(int))]
    parts, prior = list(chunks(samples, blocks)), expected.vector()
    vector = best = start.vector()
    least_cost = np.inf
    for _ in range(steps):
        cost, gradient, information = _score(parts, channel, vector, prior)
        if not cost < least_cost:
            vector = (vector + best) / 2
            continue
        best, least_cost = vector, cost
        vector, gain_nats = _stepped(vector, gradient, information, prior)
        if gain_nats < _SETTLED_NATS:
            break
    return Hyperparameters.from_vector(vector)


def improved(
    slopes: Sequence[tuple[Floats, Floats]], hyper: Hyperparameters, expected: Hyperparameters
) -> Hyperparameters:
    """One such step, from `by_hyperparameters` of some predictions that were made with `hyper`."""
    gradient, information = (np.sum(each, axis=0) for each in zip(*slopes, strict=True))
    prior, vector = expected.vector(), hyper.vector()
    gradient, information = gradient + (vector - prior) / _PRIOR_WIDTHS**2, information + np.diag(_PRIOR_WIDTHS**-2)
    return Hyperparameters.from_vector(_stepped(vector, gradient, information, prior)[0])


def _stepped(vector: Floats, gradient: Floats, information: Floats, prior: Floats) -> tuple[Floats, float]:
    step = -np.linalg.solve(information, gradient)
    vector = vector + step * _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
    reach = _MOST_WIDTHS * _PRIOR_WIDTHS
    return np.clip(vector, prior - reach, prior + reach), float(-gradient @ step / 2)


def _score(parts: list[Pairs], channel: int, vector: Floats, prior: Floats) -> tuple[float, Floats, Floats]:
    information = np.diag(_PRIOR_WIDTHS**-2)
    gradient = information @ (vector - prior)
    cost = float(gradient @ (vector - prior)) / 2
    for pairs in parts:
        prediction = Prediction(pairs, channel, Hyperparameters.from_vector(vector))
        one_gradient, one_information = prediction.by_hyperparameters()
        cost, gradient, information = cost + prediction.cost, gradient + one_gradient, information + one_information
    return cost, gradient, information
