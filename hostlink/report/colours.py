"""The colours of every figure and page. Importing this does not load matplotlib."""

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats, PoseState

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
CYCLE = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY)
INK, GREY, NO_DATA, WHITE = "#1c2530", "#8b95a1", "#e6e9ed", "#ffffff"
STATE_COLOURS = {
    PoseState.DEAD_RECKONING: ORANGE,
    PoseState.FIXES: BLUE,
    PoseState.FIELD_AIDED: GREEN,
    PoseState.LOST: "#c2185b",
}

# Every fifteenth colour of Smith and van der Walt's viridis and magma (CC0), which are perceptually uniform.
_STOPS = {
    "mean": "440154 471669 472a79 433c84 3c4d8a 355d8c 2e6c8e 287a8e 23898d"
    " 1e978a 20a585 2eb27c 45bf6f 64cb5d 88d547 afdc2e d7e219 fde724",
    "sd": "000003 09071f 1a1041 301065 4a1079 61187f 792281 912a80 a9327c"
    " c23a75 d9466a ec585f f7715b fc8e63 feaa74 fec689 fde1a3 fbfcbf",
}
_BULK_PERCENTILES = (2, 98)
_BEYOND_BULK = 0.5  # how far the scale may reach past those, as a share of their range


def _scale(stops: str) -> NDArray[np.uint8]:
    parts = np.frombuffer(bytes.fromhex(stops), np.uint8).reshape(-1, 3).T
    places = np.linspace(0, 255, parts.shape[1])
    return np.rint([np.interp(np.arange(256), places, part) for part in parts]).T.astype(np.uint8)


SCALES = {layer: _scale(stops) for layer, stops in _STOPS.items()}  # 256 rows of red, green and blue


def colour_range(values: Floats, from_zero: bool = False) -> tuple[float, float]:
    """The values at the ends of a colour bar. A few extreme ones are left beyond it, or the rest would look flat."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return 0.0, 1.0
    low, high = float(finite.min()), float(finite.max())
    bulk_low, bulk_high = np.percentile(finite, _BULK_PERCENTILES).tolist()
    if reach := _BEYOND_BULK * (bulk_high - (0.0 if from_zero else bulk_low)):
        low, high = max(low, bulk_low - reach), min(high, bulk_high + reach)
    low = 0.0 if from_zero else low
    pad = 0.0 if high - low > 1e-12 * abs(high) else 0.05 * abs(high) or 1.0
    return low if from_zero else low - pad, high + pad


def coloured(values: Floats, layer: str, low: float, high: float) -> NDArray[np.uint8]:
    """Red, green, blue and opacity along a new last axis. NaN is clear."""
    steps = np.rint(255 * np.nan_to_num((values - low) / (high - low)).clip(0, 1)).astype(np.intp)
    return np.dstack([SCALES[layer][steps], np.where(np.isnan(values), 0, 255).astype(np.uint8)])
