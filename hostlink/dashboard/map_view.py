"""One channel of a map as the page takes it: the whole or a window on it, with no more sites than a screen shows."""

import base64
import math
from dataclasses import replace
from typing import Any

import numpy as np

from hostlink.formats.results.files import grid_spacing
from hostlink.model.estimates import Floats, MapSummary
from hostlink.model.sparse_maps import cut, thinned
from hostlink.next_sample import best_next_sample

MAX_SHOWN_SITES = 300  # along a side

Window = tuple[float, float, float, float]  # left, right, bottom and top, in metres


def map_view(field: MapSummary, wanted: str, window: Window | None = None) -> dict[str, Any]:
    """A window has the whole map's colour scales, and none of what the page holds from the whole already."""
    spacing_m = grid_spacing(field.x_m, field.y_m)
    channel = field.channels.index(wanted) if wanted in field.channels else 0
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
    }
    if field.channels:
        view |= {
            "channel": field.channels[channel],
            "mean": _layer(shown.mean[0], field.mean[channel], from_zero=False),
            "sd": _layer(shown.sd[0], field.sd[channel], from_zero=True),
        }
    if field.channels and not window:
        view["next"] = best_next_sample(field, channel)
        view["hypotheses"] = field.hypotheses.get(field.channels[channel], [])
        view["partial"] = bool(np.isnan(field.mean[channel]).any())
    return view


def _sites_around(sites_m: Floats, low_m: float, high_m: float) -> slice:
    """Those between the two, and one more on either side: never none."""
    first, last = np.searchsorted(sites_m, (low_m, high_m))
    return slice(max(first - 1, 0), max(first, last) + 1)


def _layer(values: Floats, whole: Floats, from_zero: bool) -> dict[str, Any]:
    """Each value as its place from `low` to `high`, in float32: that keeps a pressure's small changes."""
    finite = whole[np.isfinite(whole)]
    low, high = (0.0 if from_zero else finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    if high - low <= 1e-12 * abs(high):
        pad = 0.05 * abs(high) or 1.0
        low, high = 0.0 if from_zero else low - pad, high + pad
    shares = ((values - low) / (high - low)).astype("<f4")
    return {"low": low, "high": high, "shares": base64.b64encode(shares.tobytes()).decode()}
