"""From what the config says of some channels to the hypotheses that their map holds."""

from collections.abc import Sequence
from statistics import geometric_mean
from typing import NamedTuple

from hostlink.model.estimates import WeightedHypothesis
from onboard.field.model.prior import Hypothesis
from onboard.field.settings import ChannelSettings

_LENGTH_CELLS = 8.0  # with no guess
_NOISE_SIGMAS = 0.1
_LENGTH_FACTORS, _NOISE_FACTORS = (1 / 3, 1.0, 3.0), (1 / 4, 1.0, 4.0)
_NOISELESS_SIGMAS = 0.03  # less noise than this would change nothing
_EDGE_WEIGHT = 0.95
_LENGTH_ENDS = "changes faster with distance", "is smoother"
_NOISE_ENDS = "is less noisy", "is noisier"


class ChannelPrior(NamedTuple):
    hypotheses: list[Hypothesis]
    means: list[float] | None
    learn_scale: bool


def prior_for(guesses: Sequence[ChannelSettings], spacing_m: float) -> ChannelPrior:
    """For channels that share one map. Unless hypotheses are listed, each channel's scale is learnt."""
    means = [guess.mean for guess in guesses if guess.mean is not None]
    known = means if len(means) == len(guesses) else None
    first = guesses[0]
    if first.hypotheses:
        listed = [
            Hypothesis(length_m, sigma, noise)
            for length_m, sigma in first.hypotheses
            for noise in (
                [first.noise] if first.noise else [factor * _NOISE_SIGMAS * sigma for factor in _NOISE_FACTORS]
            )
        ]
        return ChannelPrior(listed, known, False)
    length_m = geometric_mean([guess.length for guess in guesses if guess.length] or [_LENGTH_CELLS * spacing_m])
    ratio = geometric_mean(
        [guess.noise / guess.sigma for guess in guesses if guess.noise and guess.sigma] or [_NOISE_SIGMAS]
    )
    sigma = first.sigma or 1.0
    return ChannelPrior(
        [
            Hypothesis(one * length_m, sigma, other * ratio * sigma)
            for one in _LENGTH_FACTORS
            for other in _NOISE_FACTORS
        ],
        known,
        True,
    )


def edges(hypotheses: Sequence[WeightedHypothesis]) -> list[str]:
    """Say in words how the readings lie beyond the hypotheses, for each end of their range with nearly all weight."""
    axes = {
        _LENGTH_ENDS: [hypothesis.length_m for hypothesis in hypotheses],
        _NOISE_ENDS: [hypothesis.noise / hypothesis.sigma for hypothesis in hypotheses],
    }
    found = []
    for names, values in axes.items():
        if max(values) < 1.01 * min(values):
            continue
        for name, end in zip(names, (min(values), max(values)), strict=True):
            there = [
                hypothesis for hypothesis, value in zip(hypotheses, values, strict=True) if abs(value / end - 1) < 1e-3
            ]
            harmless = name == _NOISE_ENDS[0] and end < _NOISELESS_SIGMAS
            if not harmless and sum(hypothesis.weight for hypothesis in there) > _EDGE_WEIGHT:
                found.append(name)
    return found
