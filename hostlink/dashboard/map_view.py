"""One channel of a map as the page takes it: the whole or a window on it, with no more sites than a screen shows."""

import base64
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hostlink.dashboard.feeds import Channel
from hostlink.formats.results.files import grid_extent, grid_spacing
from hostlink.model.estimates import Floats, MapSummary
from hostlink.model.sparse_maps import cut, mapped_part, thinned
from hostlink.next_sample import best_next_sample
from hostlink.report.colours import colour_range

MAX_SHOWN_SITES = 300  # along a side
COVERED_SD_SHARE = 0.5  # of the field's own spread

Window = tuple[float, float, float, float]  # left, right, bottom and top, in metres


def map_view(
    field: MapSummary, channels: Sequence[Channel], wanted: str, window: Window | None = None
) -> dict[str, Any]:
    """A window has the whole map's colour scales, and none of what the page holds from the whole already."""
    spacing_m = grid_spacing(field.x_m, field.y_m)
    plainest = next((index for index, each in enumerate(channels) if not each.meaning), 0)  # a sensor's own, if any
    channel = field.channels.index(wanted) if wanted in field.channels else plainest
    only = slice(channel, channel + 1)
    shown = replace(field, channels=field.channels[only], mean=field.mean[only], sd=field.sd[only])
    if window:
        shown = cut(shown, _sites_around(field.x_m, *window[:2]), _sites_around(field.y_m, *window[2:]))
    step = math.ceil(max(len(shown.x_m), len(shown.y_m)) / MAX_SHOWN_SITES)
    shown = thinned(shown, step, spacing_m)
    view = {
        "x0": shown.x_m[0],
        "y0": shown.y_m[0],
        "nx": len(shown.x_m),
        "ny": len(shown.y_m),
        "spacing": step * spacing_m,
        "step": step,
        "channels": field.channels,
        "described": channels,
    }
    if field.channels:
        view |= {
            "channel": field.channels[channel],
            "mean": _layer(shown.mean[0], field.mean[channel], from_zero=False),
            "sd": _layer(shown.sd[0], field.sd[channel], from_zero=True),
        }
    if not window:
        mapped = mapped_part(shown)
        view["edges"] = dict(zip(("left", "right", "bottom", "top"), grid_extent(mapped.x_m, mapped.y_m), strict=True))
    if field.channels and not window:
        view["next"] = best_next_sample(field, channel)
        view["hypotheses"] = field.hypotheses.get(field.channels[channel], [])
        view["partial"] = bool(np.isnan(field.mean[channel]).any())
        view["covered_m2"] = _covered_sites(field, channel) * spacing_m**2
    return view


def _covered_sites(field: MapSummary, channel: int) -> int:
    """Those where the readings have cut the sd to well under that of ground with no reading."""
    mapped = np.isfinite(field.sd[channel]) & np.isfinite(field.mean[channel])
    if not mapped.any():
        return 0
    mean, sd = field.mean[channel][mapped], field.sd[channel][mapped]
    spread = sum(each.weight * each.sigma for each in field.hypotheses.get(field.channels[channel], []))
    return int(np.count_nonzero(sd < COVERED_SD_SHARE * (spread or max(sd.max(), mean.std()))))


def _sites_around(sites_m: Floats, low_m: float, high_m: float) -> slice:
    """Those between the two, and one more on either side: never none."""
    first, last = np.searchsorted(sites_m, (low_m, high_m))
    return slice(max(first - 1, 0), max(first, last) + 1)


def _layer(values: Floats, whole: Floats, from_zero: bool) -> dict[str, Any]:
    """Each value as its place from `low` to `high`, in float32: that keeps a pressure's small changes."""
    low, high = colour_range(whole, from_zero)
    shares = ((values - low) / (high - low)).astype("<f4")
    clipped = bool(np.any(whole < low) or np.any(whole > high))
    return {"low": low, "high": high, "clipped": clipped, "shares": base64.b64encode(shares.tobytes()).decode()}
