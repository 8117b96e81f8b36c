"""How far a track disagrees with itself where it crosses its own path."""

import math
from dataclasses import dataclass

import numpy as np

from calibration.survey.map.track import Track
from calibration.survey.results import MEDIAN_NORMAL
from hostlink.model.estimates import Floats

ENOUGH_CROSSINGS = 6
_CLEARLY = 3.0  # about 2.5 deviations of a median's relative error, times the root of the count
_MOST_SEGMENTS = 20_000
_LEAST_SINE = 0.3  # of the angle between two passes; at less, the positions' errors decide where they cross
_LEAST_LOOP = 6  # segments between the two passes


@dataclass(frozen=True)
class Crossings:
    """Where the track crosses itself, as two rows of fractional indices into it."""

    track: Track
    passes: Floats

    @classmethod
    def of(cls, track: Track, positions_m: Floats) -> "Crossings":
        import shapely  # only a track needs it

        step = max(track.stride, len(track.rows) // _MOST_SEGMENTS)
        ends_m, stretches = positions_m[track.rows[::step]], track.stretches[::step]
        moving = np.hypot(*track.headings[::step].T) > 0
        starts = np.flatnonzero((np.diff(stretches) == 0) & moving[:-1] & moving[1:])
        segments = shapely.linestrings(np.stack([ends_m[starts], ends_m[starts + 1]], axis=1))
        first, second = starts[shapely.STRtree(segments).query(segments)]
        first, second = (each[second > first + _LEAST_LOOP] for each in (first, second))
        ends = ends_m @ (1, 1j)
        one, other, apart = ends[first + 1] - ends[first], ends[second + 1] - ends[second], ends[second] - ends[first]
        sines = (one.conj() * other).imag
        sines[np.abs(sines) <= _LEAST_SINE * np.abs(one * other)] = np.nan
        shares = np.array([(apart.conj() * other).imag, (apart.conj() * one).imag]) / sines
        # A crossing at a segment's very end belongs to the next one.
        met = np.all((shares >= -1e-6) & (shares < 1 - 1e-6), axis=0)
        return cls(track, step * (np.array([first, second]) + shares)[:, met])

    def __len__(self) -> int:
        return self.passes.shape[1]

    def rms(self, values: Floats) -> float:
        """Of the differences between the two passes."""
        return math.sqrt(np.mean(self._differences(values) ** 2)) if len(self) else math.nan

    def pass_sd(self, values: Floats, noise: float) -> float:
        """The usual error that a pass's readings share, if the passes disagree by clearly more than their noise."""
        if len(self) < ENOUGH_CROSSINGS:
            return 0.0
        sd = float(np.median(np.abs(self._differences(values)))) / (MEDIAN_NORMAL * math.sqrt(2))
        # The fitted noise may hold some of this error. The bends along the track do not.
        noise = min(noise, float(np.mean(np.abs(np.diff(values[self.track.rows], 2)))) * math.sqrt(math.pi / 12))
        return math.sqrt(sd**2 - noise**2) if sd > noise * (1 + _CLEARLY / math.sqrt(len(self))) else 0.0

    def _differences(self, values: Floats) -> Floats:
        first, second = np.interp(self.passes, np.arange(len(values)), values[self.track.rows])
        return first - second
