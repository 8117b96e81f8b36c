"""Choosing the most useful channels when there are more than a map holds, as with Wi-Fi access points."""

import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from hostlink.model.events import Event, Sample

MAX_CANDIDATES = 20_000  # names past this many are never chosen

_STRETCHES = 64  # a drive is cut into between half this many parts and this many
_LEAST_SIGNAL = 0.01  # so that, of channels that show only noise, those heard most are still preferred


class _Candidate:
    """Running sums of one channel's readings, and the stretches of the drive in which it was read."""

    __slots__ = ("count", "last", "mean", "squared_deviations", "squared_steps", "stretches")

    def __init__(self, value: float) -> None:
        self.count, self.last, self.mean = 0, value, value
        self.squared_deviations = self.squared_steps = 0.0
        self.stretches = np.zeros(_STRETCHES, bool)

    def add(self, value: float, stretch: int) -> None:
        self.count += 1
        deviation = value - self.mean
        self.mean += deviation / self.count
        self.squared_deviations += deviation * (value - self.mean)
        self.squared_steps += (value - self.last) ** 2
        self.last, self.stretches[stretch] = value, True

    @property
    def signal_share(self) -> float:
        """The share of its variance that lasts from one reading to the next (von Neumann's ratio), less two sd."""
        if not self.squared_deviations:
            return 0.0
        share = 1 - self.squared_steps / (2 * self.squared_deviations)
        return max(share - 2 * (1 - share) / math.sqrt(self.count), _LEAST_SIGNAL)


def channel_names(events: Iterable[Event]) -> tuple[str, ...]:
    """The channels that hold a reading, in the order of their first."""
    names: dict[str, None] = {}
    for event in events:
        if isinstance(event, Sample) and len(names) < MAX_CANDIDATES:
            names |= dict.fromkeys(event.values)
    return tuple(names)


def most_useful(samples: Iterable[Sample], names: Sequence[str], count: int, first: Collection[str] = ()) -> list[str]:
    """`count` of the names, in their order. Those in `first` are chosen before any other.

    A channel gives information where it is read, by the share of its variation that is not noise. Each choice is the
    one that most lowers the variance that is left, summed along the drive, so that all of it is covered.
    """
    candidates = _survey(samples, set(names))
    worth = np.zeros((len(names), _STRETCHES))
    for row, name in enumerate(names):
        if candidate := candidates.get(name):
            worth[row] = candidate.stretches * candidate.signal_share
    chosen = [row for row, name in enumerate(names) if name in first][: max(count, 0)]
    while len(chosen) < min(count, len(names)):
        variances = (1 / (1 + worth[chosen].sum(axis=0) + worth)).sum(axis=1)
        variances[chosen] = np.inf
        chosen.append(int(np.argmin(variances.round(9))))  # rounded, so that every processor breaks a tie alike
    return [names[row] for row in sorted(chosen)]


def _survey(samples: Iterable[Sample], names: Collection[str]) -> dict[str, _Candidate]:
    candidates: dict[str, _Candidate] = {}
    samples_a_stretch = 1
    for number, sample in enumerate(samples):
        if number == samples_a_stretch * _STRETCHES:
            samples_a_stretch *= 2
            for each in candidates.values():
                each.stretches[: _STRETCHES // 2] = each.stretches[::2] | each.stretches[1::2]
                each.stretches[_STRETCHES // 2 :] = False
        for name, value in sample.values.items():
            if name in names:
                if name not in candidates:
                    candidates[name] = _Candidate(value)
                candidates[name].add(value, number // samples_a_stretch)
    return candidates
