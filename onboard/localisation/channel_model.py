"""What is known of each channel for localising: its hyperparameters, and how well it repeats on a second visit."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.multichannel import MAX_CHANNELS
from onboard.field.prior import trend_basis
from onboard.field.settings import TrendSettings
from onboard.localisation import tuning
from onboard.localisation.hyperparameters import Hyperparameters
from onboard.localisation.kernels import LEAST_NOISE
from onboard.localisation.sample_store import SampleStore


class ChannelModel:
    """Everything here is learnt from the samples; the config's `[field]` guesses play no part."""

    def __init__(self, spacing_m: float, trend: TrendSettings | None) -> None:
        self.spacing_m, self._trend = spacing_m, trend
        self.clear()

    def clear(self) -> None:
        self.hyperparameters = [Hyperparameters(self.spacing_m) for _ in range(MAX_CHANNELS)]
        self.repeatability = np.full(MAX_CHANNELS, tuning.FIRST_REPEATABILITY)  # it rises as revisits agree
        self.peak_repeatability = self.repeatability.copy()  # of late; being lost makes every channel seem loose

    def learn(self, store: SampleStore) -> None:
        """Take in the store's newest sample."""
        recent = store.trail[-tuning.NEIGHBOUR_SAMPLES :]
        places_m, values = store.positions_m(recent), store.values[recent]
        distances_m = np.sqrt(((places_m[:, None] - places_m) ** 2).sum(axis=2))
        for channel in np.flatnonzero(np.isfinite(values[-1])).tolist():
            read = np.isfinite(values[:, channel])
            apart_m = distances_m if read.all() else np.ascontiguousarray(distances_m[read][:, read])
            self.hyperparameters[channel].learn(apart_m, values[read, channel])

    def forget(self, channel: int) -> None:
        self.hyperparameters[channel] = Hyperparameters(self.spacing_m)

    def usable(self, read: NDArray[np.bool_]) -> list[int]:
        """Of the channels marked, those that are known well enough to localise by."""
        return [channel for channel in np.flatnonzero(read).tolist() if self.hyperparameters[channel].ready]

    def noise(self, channel: int) -> float:
        return math.hypot(self.hyperparameters[channel].noise, LEAST_NOISE)

    def set_repeatability(self, channels: list[int], posterior: Floats) -> None:
        forgetting = tuning.REPEATABILITY_FORGETTING
        self.repeatability[channels] = (1 - forgetting) * posterior + forgetting * tuning.FIRST_REPEATABILITY
        faded = tuning.PEAK_REPEATABILITY_FADE * self.peak_repeatability[channels]
        self.peak_repeatability[channels] = np.maximum(self.repeatability[channels], faded)

    def drift_variance(self, place_m: Floats) -> float:
        """What `[trend]` adds to a reading's variance here in a second, in the channels' units squared."""
        if self._trend is None:
            return 0.0
        return self._trend.noise**2 * float((trend_basis(place_m[None], self._trend) ** 2).sum())

    def arrays(self, channels: int) -> dict[str, Floats]:
        hyperparameters = self.hyperparameters[: max(channels, 1)]
        return {
            "trust": self.repeatability.copy(),
            "totals": np.array([fitted.totals for fitted in hyperparameters]),
            "moments": np.array([fitted.moments for fitted in hyperparameters]),
        }

    def restore(self, arrays: Mapping[str, Floats]) -> None:
        self.clear()
        self.repeatability[:] = self.peak_repeatability[:] = arrays["trust"]
        for fitted, totals, moments in zip(self.hyperparameters, arrays["totals"], arrays["moments"], strict=False):
            fitted.totals[:], fitted.moments[:] = totals, moments
            fitted.refit()
