"""One look for matplotlib's figures. It is slow to load, so commands import this only when they draw."""

import io
import math
import warnings
from collections.abc import Iterable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike
from PIL import Image

from hostlink.formats.results.files import grid_extent
from hostlink.model import estimates
from hostlink.model.errors import shortened
from hostlink.model.estimates import Floats, ellipse_outlines
from hostlink.report.chart import floor_origin
from hostlink.report.colours import BLUE, GREEN, GREY, INK, NO_DATA, ORANGE, PURPLE, RED, SKY

MEAN_COLOURS, SD_COLOURS = "viridis", "magma"
SIGMAS_95 = estimates.SIGMAS_95
DPI = 130

matplotlib.rcParams.update(
    {
        "font.size": 9,
        "text.color": INK,
        "text.hinting": "no_hinting",
        "axes.edgecolor": GREY,
        "axes.labelcolor": INK,
        "axes.linewidth": 0.6,
        "axes.titlesize": 10,
        "axes.titleweight": "bold",
        "axes.titlelocation": "left",
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.formatter.useoffset": False,
        "axes.formatter.limits": (-4, 7),
        "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, RED, PURPLE, SKY]),
        "xtick.color": GREY,
        "ytick.color": GREY,
        "xtick.labelcolor": INK,
        "ytick.labelcolor": INK,
        "grid.color": "#e6e9ed",
        "grid.linewidth": 0.6,
        "legend.frameon": False,
        "legend.fontsize": 8,
        "lines.linewidth": 1.3,
        "image.cmap": MEAN_COLOURS,
    }
)


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None, **options: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as `subplots` gives them. `size` is in inches; one panel of 5 reads well on a phone."""
    figure = Figure(figsize=size or (5.0 * columns, 3.8 * rows), dpi=DPI, layout="constrained")
    FigureCanvasAgg(figure)
    return figure, figure.subplots(rows, columns, **options)


def png(figure: Figure, dpi: float | None = None) -> bytes:
    figure.set_dpi(dpi or figure.dpi)
    canvas = figure.canvas if isinstance(figure.canvas, FigureCanvasAgg) else FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        canvas.draw()
    buffer = io.BytesIO()
    Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").save(buffer, "PNG", compress_level=3)
    return buffer.getvalue()


def label(name: str, most: int = 32) -> str:
    """Foreign text, short enough for a title, and never taken for a formula."""
    return shortened(name, most).replace("$", r"\$")


def floor_axes(axes: Axes) -> None:
    """Equal scales in metres. Call it after drawing: UTM-sized coordinates are then shown from a round origin."""
    axes.set_aspect("equal")
    for name, axis, (low, high) in (("x", axes.xaxis, axes.get_xlim()), ("y", axes.yaxis, axes.get_ylim())):
        origin, text = floor_origin(name, low, high)
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
        if origin:
            axis.set_major_formatter(FuncFormatter(lambda value, _, origin=origin: f"{round(value - origin, 6):g}"))
        axis.set_label_text(text)


def draw_field(
    axes: Axes, x_m: Floats, y_m: Floats, values: Floats, units: str = "", colours: str = MEAN_COLOURS, **options: Any
) -> AxesImage:
    """A (y, x) grid over the floor, with a colour bar labelled `units`. Where it is NaN, the floor shows grey."""
    extent = grid_extent(x_m, y_m)
    image = axes.imshow(values, origin="lower", extent=extent, cmap=colours, interpolation="nearest", **options)
    assert axes.figure is not None
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=units).outline.set_visible(False)
    axes.set(xlim=extent[:2], ylim=extent[2:], facecolor=NO_DATA)
    floor_axes(axes)
    return image


def draw_scale(axes: Axes) -> None:
    """A bar of a round length, above the top right corner. Call it after drawing."""
    width_m = float(np.ptp(axes.get_xlim()))
    unit_m = 10.0 ** math.floor(math.log10(width_m / 4))
    length_m = unit_m * max(factor for factor in (1, 2, 5) if factor * unit_m <= width_m / 3.99)
    above = axes.transAxes + ScaledTranslation(0, 0.11, axes.figure.dpi_scale_trans)
    left = 1 - length_m / width_m
    axes.plot([left, 1], [1, 1], color=INK, linewidth=3, solid_capstyle="butt", transform=above, clip_on=False)
    text = f"{length_m / 1000:g} km " if length_m >= 1000 else f"{length_m:g} m "
    axes.text(left, 1, text, transform=above, ha="right", va="center")


def draw_ellipses(
    axes: Axes, centres_m: ArrayLike, covariances_m2: ArrayLike, colours: str | Iterable[str] = BLUE, **options: Any
) -> LineCollection:
    """The 95% ellipses of (N, 2) centres with (N, 2, 2) covariances."""
    points = ellipse_outlines(centres_m, covariances_m2)
    colours = colours if isinstance(colours, str) else list(colours)
    ellipses = LineCollection(list(points), colors=colours, **{"linewidths": 0.7, "alpha": 0.6, **options})
    axes.add_collection(ellipses)
    axes.autoscale_view()
    return ellipses
