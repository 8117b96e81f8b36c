"""A quick, rough score of how well one sample fits a place, by the nearest remembered sample alone."""

import math

import numpy as np

from hostlink.estimates import Floats
from onboard.field.lattice import Indices
from onboard.pose.character import REPEATABILITIES, Character
from onboard.pose.ledger import Ledger

_FREEDOM = 5.0
_MOST_TRUST = 0.9


def resemblance(
    ledger: Ledger, character: Character, values: Floats, clock_s: float, nearest: Indices, gaps_m2: Floats
) -> Floats:
    """The log ratio of the likelihood of `values` at each of some places to that at a place unknown.

    A place is given by its `nearest` sample and its mean squared distance from it. Far from any, the ratio is 0.
    """
    total = np.zeros(len(nearest))
    drift_variance = character.drift_variance(ledger.positions_m(nearest[:1])[0])
    for channel in character.usable(np.isfinite(values)):
        texture, trust = character.textures[channel], min(character.trust[channel], _MOST_TRUST)
        new = (values[channel] - texture.mean) / texture.spread
        old = (ledger.values[nearest, channel] - texture.mean) / texture.spread
        radius = np.sqrt(3.0 * gaps_m2) / texture.length_m
        # Half the variance of the two values' difference, in units of sigma squared.
        apart = 1.0 - (1.0 + radius) * np.exp(-radius) + character.noise(channel) ** 2
        apart += drift_variance * (clock_s - ledger.clocks_s[nearest]) / (2 * texture.sigma**2)
        likelihood = np.zeros(len(nearest))
        for model, weight in zip(REPEATABILITIES, (trust, 1.0 - trust), strict=True):
            unlike = (apart + model.pass_sigma**2 + model.heading_level**2) * max(
                texture.sigma / texture.spread, 1.0
            ) ** 2
            correlation = np.where(np.isnan(old), 0.0, np.maximum(1.0 - unlike, 0.0))
            likelihood += weight * _student(new - correlation * np.nan_to_num(old), 1.0 - correlation**2)
        total += np.log(likelihood + 1e-300) - math.log(_student(np.array(new), np.array(1.0)) + 1e-300)
    return total


def _student(miss: Floats, variance: Floats) -> Floats:
    base = 1.0 + miss * miss / (_FREEDOM * variance)
    return np.asarray(1.0 / (base * base * base * np.sqrt(variance)))  # the power is (_FREEDOM + 1) / 2
