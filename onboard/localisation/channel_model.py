"""What is known of each channel for localising: its texture, and how well it repeats on a second visit."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.multichannel import MAX_CHANNELS
from onboard.field.prior import trend_basis
from onboard.field.settings import TrendSettings
from onboard.localisation.hyperparameters import Texture
from onboard.localisation.kernels import LEAST_NOISE
from onboard.localisation.sample_store import Ledger

_TEXTURE_SAMPLES = 6


class Repeatability(NamedTuple):
    """How two passes over one place differ, in units of the channel's sigma."""

    pass_sigma: float  # of an error that each pass has to itself, and that varies slowly along it
    pass_cells: float  # that error's length is this many cells,
    pass_lengths: float  # plus this many of the field's lengths
    heading_gain: float  # the share of the field's pattern that depends on the heading
    heading_level: float  # the sigma of an offset that turns with the robot
    smoothing: float  # the factor on the length: fine detail may not repeat


TIGHT = Repeatability(0.12, 2.0, 0.0, 0.02, 0.1, 1.0)
LOOSE = Repeatability(0.7, 0.0, 0.8, 0.1, 0.2, 2.0)
REPEATABILITIES = (TIGHT, LOOSE)
# Trust is earned: wrongly tight bends the track, while wrongly loose only learns slowly.
_FIRST_TRUST = 1 / (1 + math.exp(4.5))
_FORGETTING = 0.01
_BEST_FADE = 0.95


class Character:
    """Everything here is learnt from the samples; the config's `[field]` guesses play no part."""

    def __init__(self, spacing_m: float, trend: TrendSettings | None) -> None:
        self.spacing_m, self._trend = spacing_m, trend
        self.clear()

    def clear(self) -> None:
        self.textures = [Texture(self.spacing_m) for _ in range(MAX_CHANNELS)]
        self.trust = np.full(MAX_CHANNELS, _FIRST_TRUST)  # each channel's probability of TIGHT
        self.best_trust = self.trust.copy()  # of late; being lost makes every channel seem loose

    def learn(self, ledger: Ledger, trail: list[int]) -> None:
        """Take in the trail's newest sample."""
        recent = trail[-_TEXTURE_SAMPLES:]
        places_m, values = ledger.positions_m(recent), ledger.values[recent]
        distances_m = np.sqrt(((places_m[:, None] - places_m) ** 2).sum(axis=2))
        for channel in np.flatnonzero(np.isfinite(values[-1])).tolist():
            read = np.isfinite(values[:, channel])
            apart_m = distances_m if read.all() else np.ascontiguousarray(distances_m[read][:, read])
            self.textures[channel].learn(apart_m, values[read, channel])

    def forget(self, channel: int) -> None:
        self.textures[channel] = Texture(self.spacing_m)

    def usable(self, read: NDArray[np.bool_]) -> list[int]:
        """Of the channels marked, those that are known well enough to localise by."""
        return [channel for channel in np.flatnonzero(read).tolist() if self.textures[channel].ready]

    def noise(self, channel: int) -> float:
        return math.hypot(self.textures[channel].noise, LEAST_NOISE)

    def set_trust(self, channels: list[int], posterior: Floats) -> None:
        self.trust[channels] = (1 - _FORGETTING) * posterior + _FORGETTING * _FIRST_TRUST
        self.best_trust[channels] = np.maximum(self.trust[channels], _BEST_FADE * self.best_trust[channels])

    def drift_variance(self, place_m: Floats) -> float:
        """What `[trend]` adds to a reading's variance here in a second, in the channels' units squared."""
        if self._trend is None:
            return 0.0
        return self._trend.noise**2 * float((trend_basis(place_m[None], self._trend) ** 2).sum())

    def arrays(self, channels: int) -> dict[str, Floats]:
        textures = self.textures[: max(channels, 1)]
        return {
            "trust": self.trust.copy(),
            "totals": np.array([texture.totals for texture in textures]),
            "moments": np.array([texture.moments for texture in textures]),
        }

    def restore(self, arrays: Mapping[str, Floats]) -> None:
        self.clear()
        self.trust[:] = self.best_trust[:] = arrays["trust"]
        for texture, totals, moments in zip(self.textures, arrays["totals"], arrays["moments"], strict=False):
            texture.totals[:], texture.moments[:] = totals, moments
            texture.refit()
