"""Where one more sample would help most."""

import math

import numpy as np
import scipy  # `ndimage` loads on first use, so the service stays small while its kernels compile
from numpy.typing import NDArray

from hostlink.formats.results.files import grid_spacing
from hostlink.model.estimates import Floats, MapSummary

# The prior's squared correlation falls to a half at 0.52 lengths, as a Gaussian of this width does.
_WIDTH_IN_LENGTHS = 0.45
_LENGTH_IF_UNKNOWN_CELLS = 4.0
_REACH_IN_WIDTHS = 4.0
# A site counts as visited if its sd is in the lowest quarter of the map's range, or among the lowest tenth.
_VISITED_SHARE_OF_RANGE, _VISITED_PERCENTILE = 0.25, 10


def best_next_sample(field: MapSummary, channel: int) -> tuple[float, float] | None:
    """The mapped site whose reading would take most from the map's total variance, or None if there is none left.

    A reading at s lowers the variance at j by cov(s, j)² / (var(s) + noise²). A host has no covariances, so they
    are taken as the two deviations times the prior's correlation. The largest deviation alone would nearly always
    point at a corner, where a sample teaches least about its surroundings.

    A map with no bounds reaches past the track, perhaps through a wall or onto land, so there only the ground
    among the visited sites counts.
    """
    variance = np.nan_to_num(field.sd[channel] ** 2, nan=0.0, posinf=0.0)
    if np.isnan(field.sd[channel]).any() and variance.any():
        variance *= _among_visited(field.sd[channel])
    spacing_m = grid_spacing(field.x_m, field.y_m)
    length_m, noise = _LENGTH_IF_UNKNOWN_CELLS * spacing_m, 0.0
    hypotheses = field.hypotheses.get(field.channels[channel], [])
    if (total := sum(each.weight for each in hypotheses)) > 0:
        length_m = sum(each.weight * each.length_m for each in hypotheses) / total
        noise = sum(each.weight * each.noise for each in hypotheses) / total
    width_m = max(_WIDTH_IN_LENGTHS * length_m, spacing_m / 2)
    nearby = variance
    for axis, count in enumerate(variance.shape):
        reach = math.ceil(min(count - 1, _REACH_IN_WIDTHS * width_m / spacing_m))
        weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) * spacing_m / width_m) ** 2)
        nearby = scipy.ndimage.correlate1d(nearby, weights, axis, mode="constant")
    learnt = np.divide(variance, variance + noise**2, out=np.zeros_like(variance), where=variance > 0)
    gain = learnt * nearby
    if not gain.max() > 0:
        return None
    row, column = np.unravel_index(gain.argmax(), gain.shape)
    return float(field.x_m[column]), float(field.y_m[row])


def _among_visited(sd: Floats) -> NDArray[np.bool_]:
    """The mapped sites that were visited, or lie between two such along x or along y."""
    mapped = np.isfinite(sd)
    least, most = sd[mapped].min(), sd[mapped].max()
    limit = max(least + _VISITED_SHARE_OF_RANGE * (most - least), np.percentile(sd[mapped], _VISITED_PERCENTILE))
    visited = sd <= limit
    between = np.zeros_like(visited)
    for axis in (0, 1):
        follows = np.logical_or.accumulate(visited, axis)
        between |= follows & np.flip(np.logical_or.accumulate(np.flip(visited, axis), axis), axis)
    return mapped & between
