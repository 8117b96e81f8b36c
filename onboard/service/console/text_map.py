"""A map drawn in characters."""

import numpy as np

from hostlink.formats.results.files import grid_spacing
from hostlink.model.estimates import Estimate, Floats, MapSummary
from hostlink.model.sparse_maps import mapped_part

RAMP = ".:-=+*#%@"
ROBOT = "R"
MAX_COLUMNS = 72
MAX_ROWS = 18
MAX_GAP_SITES = 64  # a robot that is further from the map is left off it
CELL_ASPECT = 2.0  # a character is about twice as tall as it is wide


def draw(summary: MapSummary, channel: int, estimate: Estimate | None, deviation: bool = False) -> list[str]:
    """A channel's mean or standard deviation, with y up the page and unmapped ground blank. It fits 80 x 24."""
    x_m, y_m, values = _ground(summary, channel, estimate, deviation)
    width_m, height_m = float(x_m[-1] - x_m[0]), float(y_m[-1] - y_m[0])
    column_m = max(width_m / (MAX_COLUMNS - 1), height_m / (MAX_ROWS - 1) / CELL_ASPECT, 1e-12)
    columns, rows = (max(2, round(length_m / column_m) + 1) for length_m in (width_m, height_m / CELL_ASPECT))
    site_columns = np.rint(np.linspace(0, len(x_m) - 1, columns)).astype(int)
    site_rows = np.rint(np.linspace(len(y_m) - 1, 0, rows)).astype(int)
    shown = values[np.ix_(site_rows, site_columns)]
    shown = np.where(np.isfinite(shown), shown, _averages(values, rows, columns))  # or a corridor could fall between
    known = np.isfinite(shown)
    low, high = (shown[known].min(), shown[known].max()) if known.any() else (0.0, 0.0)
    levels = np.rint((np.where(known, shown, low) - low) / ((high - low) or 1.0) * (len(RAMP) - 1)).astype(int)
    cells = np.where(known, np.array(list(RAMP))[levels], " ")
    robot = "the robot is outside the map"
    if estimate is not None and x_m[0] <= estimate.x_m <= x_m[-1] and y_m[0] <= estimate.y_m <= y_m[-1]:
        row = round(float(y_m[-1] - estimate.y_m) / (height_m or 1.0) * (rows - 1))
        cells[row, round(float(estimate.x_m - x_m[0]) / (width_m or 1.0) * (columns - 1))] = ROBOT
        robot = f"{ROBOT} is the robot"
    edge = "+" + "-" * columns + "+"
    return [
        f"{summary.channels[channel]} {'sd' if deviation else 'mean'}: {low:.6g} {RAMP} {high:.6g}; {robot}",
        edge,
        *("|" + "".join(row) + "|" for row in cells),
        edge,
        f"x {x_m[0]:g} to {x_m[-1]:g} m rightwards, y {y_m[0]:g} to {y_m[-1]:g} m upwards",
    ]


def _ground(
    summary: MapSummary, channel: int, estimate: Estimate | None, deviation: bool
) -> tuple[Floats, Floats, Floats]:
    """The axes and values of what is mapped. A growing map trails the robot, so it is widened to reach a near one."""
    part, spacing_m = mapped_part(summary), grid_spacing(summary.x_m, summary.y_m)
    values = (part.sd if deviation else part.mean)[channel]
    if estimate is None or not np.isnan(summary.mean).any():
        return part.x_m, part.y_m, values
    gaps_m = [(axis[0] - at_m, at_m - axis[-1]) for axis, at_m in ((part.y_m, estimate.y_m), (part.x_m, estimate.x_m))]
    if not np.max(gaps_m) <= MAX_GAP_SITES * spacing_m:
        return part.x_m, part.y_m, values
    added = np.ceil(np.divide(gaps_m, spacing_m)).clip(0).astype(int)
    y_m, x_m = (
        axis[0] + spacing_m * np.arange(-before, len(axis) + after)
        for axis, (before, after) in zip((part.y_m, part.x_m), added, strict=True)
    )
    return x_m, y_m, np.pad(values, added, constant_values=np.nan)


def _averages(values: Floats, rows: int, columns: int) -> Floats:
    """Of the mapped sites nearest to each character; NaN where there are none."""
    (ny, nx), (y, x) = values.shape, np.nonzero(np.isfinite(values))
    row, column = np.rint((ny - 1 - y) * (rows - 1) / max(ny - 1, 1)), np.rint(x * (columns - 1) / max(nx - 1, 1))
    cells = (row * columns + column).astype(int)
    sums, counts = (np.bincount(cells, weights, rows * columns) for weights in (values[y, x], None))
    return np.reshape(sums / np.where(counts > 0, counts, np.nan), (rows, columns))
