"""All the channels' maps as they stood at one moment, and the slow solve that makes a summary of them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from hostlink.model.estimates import Floats, MapSummary
from onboard.field.model.lattice import Lattice
from onboard.field.rebuild.whole import WholeSnapshot
from onboard.field.settings import AreaSettings
from onboard.field.tiles.mosaic import TiledSnapshot, grid_round
from onboard.field.variogram import shortfall, variogram_sums
from onboard.runtime.named_arrays import ArraySource, OnDemand, prefixed

Group = tuple[str, ...]

_SMOOTHING_CELLS = 2.0  # how far round a sample its position's covariance widens the map's


@dataclass(frozen=True)
class MultiChannelSnapshot:
    area: AreaSettings | Lattice
    groups: tuple[Group, ...]
    maps: tuple[WholeSnapshot | TiledSnapshot, ...]
    places_m: Floats  # (N, 5): the samples' positions and covariances
    track: Floats  # (K, 2 + C): the positions and values of `SampleTable.runs`; NaN where the scale is not learnt
    spacing_m: float
    saved_variograms: Floats | None  # of a saved map that has not changed since
    saved_moments: Floats | None  # likewise, from a version that kept only `_position_moments`

    def summary(self, quick: bool = False) -> MapSummary:
        """The channels that have had a reading. For a live view it can be `quick`: see `TiledSnapshot`."""
        read = [(group, one) for group, one in zip(self.groups, self.maps, strict=True) if one.is_read]
        hypotheses = {name: one.weighted_hypotheses(number) for group, one in read for number, name in enumerate(group)}
        area = self.area
        grid = area if isinstance(area, Lattice) else grid_round(self.places_m[:, :2], area.spacing, len(hypotheses))
        mean, sd = np.empty((2, len(hypotheses), grid.ny, grid.nx))
        first = 0
        for group, one in read:
            mean[first : first + len(group)], sd[first : first + len(group)] = one.mean_and_sd(grid, quick)
            first += len(group)
        if isinstance(area, AreaSettings):
            (left_m, right_m), (bottom_m, top_m) = area.ranges_m
            outside = ((grid.x_m < left_m) | (grid.x_m > right_m)) | ((grid.y_m < bottom_m) | (grid.y_m > top_m))[
                :, None
            ]
            mean[:, outside] = sd[:, outside] = np.nan
        sums = dict(zip((name for group in self.groups for name in group), self._variograms(), strict=False))
        moments = self._position_moments(grid) if self.saved_moments is None else self.saved_moments
        covariances_m2 = _smoothed(moments) if moments[0].any() else None
        for channel, name in enumerate(hypotheses):
            sd[channel] *= np.sqrt(shortfall(sums[name], hypotheses[name]))
            if covariances_m2 is not None:
                sd[channel] = _widened(mean[channel], sd[channel], covariances_m2, grid.spacing_m)
        return MapSummary(grid.x_m, grid.y_m, tuple(hypotheses), mean, sd, hypotheses)

    def arrays(self) -> dict[str, NDArray]:
        return dict(OnDemand(self.sources()))

    def sources(self) -> dict[str, ArraySource]:
        """Of `arrays`. Tiles are not read yet, since they may be far more than the memory."""
        arrays: dict[str, ArraySource] = {"places_m": self.places_m, "variograms": self._variograms()}
        for number, one in enumerate(self.maps):
            arrays |= prefixed(str(number), one.sources())
        return arrays if self.saved_moments is None else arrays | {"doubt": self.saved_moments}

    def _variograms(self) -> Floats:
        if self.saved_variograms is not None:
            return self.saved_variograms
        return variogram_sums(self.track[:, :2] / self.spacing_m, self.track[:, 2:], self.spacing_m)

    def _position_moments(self, grid: Lattice) -> Floats:
        """For each site, the samples' weights and their weighted position covariances: xx, xy and yy."""
        sites, (xx, xy, yy) = grid.nearest(self.places_m[:, :2]), self.places_m[:, 2:].T
        weights = 1 / (1 + (xx + yy) / grid.spacing_m**2)
        layers = [np.bincount(sites, weights * each, grid.size) for each in (1.0, xx, xy, yy)]
        return np.reshape(layers, (4, grid.ny, grid.nx))


def _smoothed(moments: Floats) -> Floats:
    weight, *sums = (ndimage.gaussian_filter(layer, _SMOOTHING_CELLS, truncate=6.0) for layer in moments)
    return np.asarray(np.divide(sums, weight + 1e-12))


def _widened(mean: Floats, sd: Floats, covariances_m2: Floats, spacing_m: float) -> Floats:
    """The update takes samples' position errors as independent, so they average out. On one track they are shared
    and shift the map as a whole, which adds the slope times that shift to its error."""
    if (unmapped := np.isnan(mean)).all():
        return sd
    along_y, along_x = np.nan_to_num(np.gradient(mean, spacing_m))
    xx, xy, yy = covariances_m2
    shifted = xx * along_x**2 + 2 * xy * along_x * along_y + yy * along_y**2
    # A shift can at worst show the value of another place altogether.
    most = 2 * mean[~unmapped].var() + 1e-300
    return np.asarray(np.sqrt(sd**2 - most * np.expm1(-np.maximum(shifted, 0.0) / most)))
