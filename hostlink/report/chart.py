"""A plot with two axes, a legend and a colour bar. It takes a few milliseconds, where matplotlib takes a second."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hostlink.model.estimates import Floats
from hostlink.report.colours import GREY, NO_DATA, coloured
from hostlink.report.drawing import FONT_PX, Box, Drawing, Mark, Raster, Stroke, Text, filled

WIDTH_PX = 480
_CHARACTER_PX = 0.6 * FONT_PX  # of a usual sans-serif's digits
_LINE_PX = 17
_BAR_PX = 12
_TICK_GAP_PX = 56

Extent = tuple[float, float, float, float]  # left, right, bottom and top


@dataclass
class Axis:
    """Limits that are left out are those of the lines. `ticks` are values with their labels."""

    label: str
    limits: tuple[float, float] | None = None
    ticks: Sequence[tuple[float, str]] | None = None
    log: bool = False

    def shares(self, values: ArrayLike) -> Floats:
        """How far along it the values are, from 0 to 1."""
        assert self.limits is not None
        with np.errstate(divide="ignore", invalid="ignore"):
            places, (low, high) = (np.log(each) if self.log else np.asarray(each) for each in (values, self.limits))
        return np.asarray((places - low) / (high - low))

    def settled(self, values: Floats, length_px: float) -> "Axis":
        """With limits that hold these values, and ticks that fit this length."""
        values = values[np.isfinite(values) & ((values > 0) | (not self.log))]
        low, high = self.limits or ((values.min(), values.max()) if len(values) else (1.0, 1.0))
        if self.log:
            powers = range(math.floor(math.log10(low) - 0.01), math.ceil(math.log10(high) + 0.01) + 1)
            ticks = [(10.0**power, f"{10.0**power:g}") for power in powers]
            return replace(self, limits=(ticks[0][0], ticks[-1][0]), ticks=ticks[:: 1 + len(ticks) // 8])
        pad = (0.0 if self.limits else 0.02 * (high - low)) if high > low else 0.05 * abs(high) or 1.0
        limits = low - pad, high + pad
        return replace(self, limits=limits, ticks=self.ticks or round_ticks(*limits, length_px))


def round_ticks(low: float, high: float, length_px: float, origin: float = 0.0) -> list[tuple[float, str]]:
    """Multiples of 1, 2 or 5 times a power of ten, labelled by their distance from `origin`."""
    rough = (high - low) / max(length_px / _TICK_GAP_PX, 2.5)
    unit = 10.0 ** math.floor(math.log10(rough))
    step = unit * next(multiple for multiple in (1, 2, 5, 10) if multiple * unit >= 0.8 * rough)
    counts = range(math.ceil((low - origin) / step - 1e-9), math.floor((high - origin) / step + 1e-9) + 1)
    decimals = max(0, -math.floor(math.log10(step) + 1e-9))
    style = f".{decimals}f" if decimals < 6 and step < 1e6 else ".12g"
    return [(origin + count * step, format(count * step, style)) for count in counts]


def floor_origin(name: str, low_m: float, high_m: float) -> tuple[float, str]:
    """A round origin from which to show UTM-sized coordinates, or 0, and the axis's label."""
    unit = 10.0 ** math.ceil(math.log10(abs(high_m - low_m)))
    origin = math.floor(low_m / unit) * unit if abs(low_m) > 100 * unit or abs(low_m) > 1e5 > unit else 0.0
    return origin, f"{name} {'-' if origin > 0 else '+'} {abs(origin):.12g} (m)" if origin else f"{name} (m)"


class Series(NamedTuple):
    x: Floats
    y: Floats
    colour: str
    width: float
    label: str
    opacity: float


class ColourBar(NamedTuple):
    layer: str
    low: float
    high: float
    label: str


class Chart:
    """Drawn in the order of the calls, rasters first. `height_px` is that of the plot, without what is around it."""

    def __init__(self, x: Axis, y: Axis, height_px: int = 300, title: str = "") -> None:
        self.x, self.y, self.series = x, y, list[Series]()
        self._height_px, self._title = height_px, title
        self._rasters: list[tuple[NDArray[np.uint8], Extent]] = []
        self._keys: dict[str, tuple[str, float]] = {}
        self._bar: ColourBar | None = None
        self._is_floor = False

    @classmethod
    def of_floor(cls, extent_m: Extent | None = None, height_px: int = 300, title: str = "") -> "Chart":
        """With equal scales in metres. It shows at least `extent_m`, or else all of its lines."""
        chart = cls(Axis("x", extent_m and extent_m[:2]), Axis("y", extent_m and extent_m[2:]), height_px, title)
        chart._is_floor = True
        return chart

    def line(
        self, x: ArrayLike, y: ArrayLike, colour: str, width: float = 1.5, label: str = "", opacity: float = 1.0
    ) -> None:
        """It breaks at NaN."""
        self.series.append(Series(np.asarray(x, float), np.asarray(y, float), colour, width, label, opacity))
        self.key(label, colour, min(width, 8) if width > 3 else 2.5)

    def dots(self, x: ArrayLike, y: ArrayLike, colour: str, width: float, label: str = "") -> None:
        apart = (np.column_stack([values, np.full(np.shape(values), np.nan)]).ravel() for values in (x, y))
        self.line(next(apart), next(apart), colour, width, label)

    def key(self, label: str, colour: str, width: float) -> None:
        """An entry of the legend: a dot if it is wide, and else a line."""
        if label:
            self._keys.setdefault(label, (colour, width))

    def raster(self, pixels: NDArray[np.uint8], extent: Extent) -> None:
        """(y, x, RGBA), with its first row at the bottom."""
        self._rasters.append((pixels[::-1], extent))

    def field(self, values: Floats, extent: Extent, bar: ColourBar) -> None:
        """A (y, x) grid, which is grey where it is NaN. A floor is then cut down to it."""
        self._bar = bar
        self.raster(coloured(values, bar.layer, bar.low, bar.high), extent)

    def drawing(self) -> Drawing:
        (x, y, frame), bar = self.placed(), self._bar
        drawing = Drawing(WIDTH_PX, math.ceil(frame.bottom + 42), frame, around=self._legend()[0])

        def across(values: ArrayLike) -> Floats:
            return frame.left + x.shares(values) * (frame.right - frame.left)

        def down(values: ArrayLike) -> Floats:
            return frame.bottom - y.shares(values) * (frame.bottom - frame.top)

        if bar:
            drawing.inside.append(filled(frame, NO_DATA))
            drawing.around += _bar_marks(bar, self._bar_ticks(), frame)
        for pixels, extent in self._rasters:
            (left, right), (bottom, top) = across(extent[:2]).tolist(), down(extent[2:]).tolist()
            drawing.inside.append(Raster(pixels, Box(left, top, right, bottom)))
        for value, label in y.ticks or ():
            at = float(down(value))
            drawing.around += [_segment(frame.left - 4, at, frame.left, at), Text(frame.left - 7, at, label, "end")]
            if not self._is_floor:
                drawing.inside.append(_segment(frame.left, at, frame.right, at, NO_DATA))
        for value, label in x.ticks or ():
            at = float(across(value))
            drawing.around += [_segment(at, frame.bottom, at, frame.bottom + 4), Text(at, frame.bottom + 13, label)]
        for each in self.series:
            points = np.column_stack([across(each.x), down(each.y)])
            drawing.inside.append(Stroke(points, each.colour, each.width, each.opacity))
        drawing.around += [
            _segment(frame.left, frame.top, frame.left, frame.bottom),
            _segment(frame.left, frame.bottom, frame.right, frame.bottom),
            Text((frame.left + frame.right) / 2, frame.bottom + 30, x.label),
            Text(frame.left - _widest_px(y.ticks) - 17, (frame.top + frame.bottom) / 2, y.label, upright=True),
            Text(8, 10, self._title, "start", bold=True),
        ]
        return drawing

    def placed(self) -> tuple[Axis, Axis, Box]:
        """The axes with their limits and ticks, and the plot's place on the sheet."""
        xs, ys = (np.concatenate([[], *(each[part] for each in self.series)]) for part in (0, 1))
        x, y = self.x.settled(xs, WIDTH_PX - 100), self.y.settled(ys, self._height_px)
        top, right_margin = 10 + _LINE_PX * (bool(self._title) + self._legend()[1]), 14.0
        if self._bar:
            right_margin = max(_widest_px(self._bar_ticks()), 4 * _CHARACTER_PX) + _BAR_PX + 36
        left = 28 + (5 * _CHARACTER_PX if self._is_floor else _widest_px(y.ticks))
        size_px = np.array([WIDTH_PX - left - right_margin, self._height_px])
        if self._is_floor:
            limits_m = np.array([x.limits, y.limits])
            metres_a_px = max(np.diff(limits_m).ravel() / size_px)
            if self._bar:
                size_px = np.maximum(np.diff(limits_m).ravel() / metres_a_px, 90)
            x, y = (
                _floor_axis(axis.label, middle_m, metres_a_px * length_px, length_px)
                for axis, middle_m, length_px in zip((x, y), limits_m.mean(axis=1), size_px, strict=True)
            )
        return x, y, Box(left, top, left + size_px[0], top + size_px[1])

    def _bar_ticks(self) -> list[tuple[float, str]]:
        return round_ticks(self._bar.low, self._bar.high, self._height_px) if self._bar else []

    def _legend(self) -> tuple[list[Mark], int]:
        """Its marks, and how many rows they take."""
        marks: list[Mark] = []
        left, row = 8.0, 0
        for label, (colour, width) in self._keys.items():
            length_px = 30 + 0.92 * _CHARACTER_PX * len(label)
            if left + length_px > WIDTH_PX:
                left, row = 8.0, row + 1
            at = 8 + _LINE_PX * (bool(self._title) + row)
            points = [(left + 7, at)] if width > 3 else [(left, at), (left + 14, at)]
            marks += [Stroke(np.array(points), colour, width), Text(left + 19, at, label, "start")]
            left += length_px
        return marks, row + bool(self._keys)


def _floor_axis(name: str, middle_m: float, span_m: float, length_px: float) -> Axis:
    limits = middle_m - span_m / 2, middle_m + span_m / 2
    origin, label = floor_origin(name, *limits)
    return Axis(label, limits, round_ticks(*limits, length_px, origin))


def _widest_px(ticks: Sequence[tuple[float, str]] | None) -> float:
    return _CHARACTER_PX * max((len(label) for _, label in ticks or ()), default=0)


def _segment(x0: float, y0: float, x1: float, y1: float, colour: str = GREY) -> Stroke:
    return Stroke(np.array([(x0, y0), (x1, y1)]), colour, 0.8)


def _bar_marks(bar: ColourBar, ticks: Sequence[tuple[float, str]], frame: Box) -> list[Mark]:
    box = Box(frame.right + 8, frame.top, frame.right + 8 + _BAR_PX, frame.bottom)
    marks: list[Mark] = [Raster(coloured(np.linspace(1, 0, 256)[:, None], bar.layer, 0, 1), box)]
    for value, label in ticks:
        at = box.bottom - (value - bar.low) / (bar.high - bar.low) * (box.bottom - box.top)
        marks += [_segment(box.right, at, box.right + 3, at), Text(box.right + 6, at, label, "start")]
    return [*marks, Text(box.right + _widest_px(ticks) + 17, (box.top + box.bottom) / 2, bar.label, upright=True)]
