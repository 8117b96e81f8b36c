"""The one figure to hand over: the map with its contours, its error bars, and notes. Lengths on it are in pixels."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.gp.pooling import evenly
from calibration.survey.map.contours import STRETCH, Contours
from calibration.survey.map.readings_table import SPIKE, Readings
from calibration.survey.map.surface import Surface
from hostlink.formats.gps.earth import Place
from hostlink.formats.results.files import grid_extent
from hostlink.model.errors import shortened
from hostlink.model.estimates import Floats
from hostlink.report.chart import round_ticks
from hostlink.report.colours import GREY, INK, NO_DATA, SKY, WHITE, coloured
from hostlink.report.drawing import FONT_PX, Box, Drawing, Mark, Raster, Stroke, Text

_LARGEST, _SMALL = (600, 560), (250, 230)  # the boxes that the map and its error bars fit in
_LEFT, _TOP, _LINE, _BAR = 86, 48, 17, 12
_NOTES_WIDTH, _NOTE_LETTERS = 350, 50
_DIGIT = 0.64 * FONT_PX
_DRAWN_READINGS = 4000
_MOST_LABELS, _LABEL_GAP = 16, 70
_BREAK = np.full((1, 2), np.nan)


@dataclass(frozen=True)
class _Panel:
    """A box on the sheet, and the ground that it shows."""

    box: Box
    extent_m: tuple[float, float, float, float]

    @classmethod
    def fitted(cls, left: float, room: tuple[int, int], extent_m: tuple[float, float, float, float]) -> "_Panel":
        size_m = np.diff(extent_m)[::2]
        width, height = size_m * min(np.divide(room, size_m))
        return cls(Box(left, _TOP, left + width, _TOP + height), extent_m)

    @property
    def pixels_a_metre(self) -> float:
        return (self.box.right - self.box.left) / (self.extent_m[1] - self.extent_m[0])

    def at(self, points_m: Floats) -> Floats:
        west, _, _, north = self.extent_m
        return (self.box.left, self.box.top) + (points_m - (west, north)) * self.pixels_a_metre * (1, -1)

    def lines(self, lines_m: Sequence[Floats], colour: str, width: float) -> Stroke:
        joined_m = np.concatenate([_BREAK, *(part for line in lines_m for part in (line, _BREAK))])
        return Stroke(self.at(joined_m), colour, width)

    def dots(self, points_m: Floats, colour: str, width: float) -> Stroke:
        (west, east, south, north), points_m = self.extent_m, points_m[evenly(len(points_m), _DRAWN_READINGS)]
        shown = self.at(points_m[np.all((points_m >= (west, south)) & (points_m <= (east, north)), axis=1)])
        return Stroke(np.stack([shown, np.nan * shown], axis=1).reshape(-1, 2), colour, width)


@dataclass(frozen=True)
class _Stretch:
    """The values at the ends of a colour bar. A few extreme ones must not leave the rest one flat colour."""

    low: float
    high: float
    logarithmic: bool = False

    @classmethod
    def of(cls, values: Floats, logarithmic: bool) -> "_Stretch":
        low, high = np.quantile(values, STRETCH).tolist()
        pad = 0.0 if high - low > 1e-6 * abs(high) else 0.01 * abs(high) or 1.0
        return cls(low - pad, high + pad, logarithmic and 0 < 10 * low < high)

    def shares(self, values: Floats | float) -> Floats:
        places, (low, high) = np.maximum(values, self.low), (self.low, self.high)
        return np.log(places / low) / math.log(high / low) if self.logarithmic else (places - low) / (high - low)

    def ticks(self, length: float) -> list[tuple[float, str]]:
        if not self.logarithmic:
            return round_ticks(self.low, self.high, length)
        powers = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)))
        values = [factor * 10.0**power for power in powers for factor in ((1, 3) if len(powers) < 5 else (1,))]
        return [(value, f"{value:g}") for value in values if self.low <= value <= self.high]


@dataclass(frozen=True)
class Picture:
    surface: Surface
    contours: Contours
    readings: Readings
    rings_m: Sequence[Floats]  # of the boundary
    notes: Sequence[str]

    def drawing(self) -> Drawing:
        surface, survey = self.surface, self.readings.survey
        main = _Panel.fitted(_LEFT, _LARGEST, grid_extent(surface.grid.x_m, surface.grid.y_m))
        colours = _Stretch.of(surface.values, survey.scale.log)
        marks = _layer(main, surface.layer(surface.values), colours, "mean")
        marks += [*_contours(main, self.contours, colours), main.lines(self.rings_m, INK, 1.3)]
        marks += [*_edges(main, survey.place), *_scale_bar(main), *_north(main, survey.place)]
        marks.append(Text(_LEFT, 24, shortened(survey.title, 40), "start", bold=True))

        left = max(main.box.right, _LEFT + 280) + 100
        small = _Panel.fitted(left, _SMALL, main.extent_m)
        spread = _Stretch(0.0, float(np.quantile(surface.value_sd, STRETCH[1])) or 1.0)
        spikes_m = survey.left_out.positions_m[survey.left_out.reasons == SPIKE]
        doubted_m = np.concatenate([spikes_m, survey.positions_m[self.readings.contradicted]])
        marks += _layer(small, surface.layer(surface.value_sd), spread, "sd")
        marks.append(
            small.dots(survey.positions_m, WHITE, float(np.clip(30 / len(survey.positions_m) ** 0.5, 0.8, 2.5)))
        )
        marks += [small.dots(doubted_m, SKY, 4.5), Text(left, 24, "Standard deviation", "start", bold=True)]

        key = "White dots are readings." + " Blue are spikes, or contradicted." * bool(len(doubted_m))
        wrapped = (textwrap.wrap(note, _NOTE_LETTERS, subsequent_indent="   ") for note in (key, "", *self.notes))
        bottom = max(small.box.bottom, _TOP + 80) + 4
        for line in (line for lines in wrapped for line in lines or [""]):
            bottom += _LINE if line else _LINE / 2
            marks.append(Text(left, bottom, line, "start"))
        width, height = math.ceil(left + _NOTES_WIDTH), math.ceil(max(main.box.bottom + 62, bottom + 20))
        return Drawing(width, height, Box(0, 0, 0, 0), around=marks)


def _layer(panel: _Panel, layer: Floats, stretch: _Stretch, palette: str) -> list[Mark]:
    """The raster in its frame, and its colour bar."""
    left, top, right, bottom = panel.box
    pixels = coloured(stretch.shares(layer), palette, 0, 1)[::-1]
    pixels[pixels[..., 3] == 0] = *bytes.fromhex(NO_DATA[1:]), 255
    bar = Box(right + 10, top, right + 10 + _BAR, max(bottom, top + 80))
    ticks = stretch.ticks(bar.bottom - top)
    heights = [bar.bottom - float(stretch.shares(value)) * (bar.bottom - top) for value, _ in ticks]
    lines = [(left, top), (right, top), (right, bottom), (left, bottom), (left, top)]
    lines += [point for y in heights for point in ((math.nan, math.nan), (bar.right, y), (bar.right + 3, y))]
    ramp = Raster(coloured(np.linspace(1, 0, 256)[:, None], palette, 0, 1), bar)
    labels = [Text(bar.right + 6, y, label, "start") for y, (_, label) in zip(heights, ticks, strict=True)]
    return [Raster(pixels, panel.box), ramp, Stroke(np.array(lines), GREY, 0.8), *labels]


def _contours(panel: _Panel, contours: Contours, colours: _Stretch) -> list[Mark]:
    """Light on dark ground and dark on light. The longest are labelled, where a label is clear of the others."""
    lines = [(level, line) for level, each in contours.lines_m.items() for line in each]
    dark = {level for level in contours.lines_m if colours.shares(level) < 0.5}
    marks: list[Mark] = [
        panel.lines([line for level, line in lines if level in dark], NO_DATA, 0.6),
        panel.lines([line for level, line in lines if level not in dark], INK, 0.6),
    ]
    labels, taken, grounds = list[Mark](), np.empty((0, 2)), [_BREAK]
    for level, line in sorted(lines, key=lambda pair: -len(pair[1]))[: 2 * _MOST_LABELS]:
        text, trials = f"{level:.10g}", panel.at(line[(len(line) * np.array([0.5, 0.3, 0.7, 0.15, 0.85])).astype(int)])
        half = np.array([(len(text) - 1) * _DIGIT / 2, 0])
        clear = np.all(np.linalg.norm(trials[:, None] - taken, axis=2) > _LABEL_GAP, axis=1)
        clear &= np.all((trials - half - FONT_PX > panel.box[:2]) & (trials + half + FONT_PX < panel.box[2:]), axis=1)
        if clear.any() and len(labels) < _MOST_LABELS:
            x, y = place = trials[clear][0]
            taken = np.vstack([taken, place])
            grounds += [np.array([place - half - (3, 0), place + half + (3, 0)]), _BREAK]
            labels.append(Text(x, y, text))
    return [*marks, Stroke(np.concatenate(grounds), WHITE, FONT_PX + 1, 0.8), *labels]


def _edges(panel: _Panel, place: Place | None) -> list[Mark]:
    """Longitudes along the bottom and latitudes up the side, or metres if the place is unknown."""
    (west, east, south, north), marks, dashes = panel.extent_m, list[Mark](), [_BREAK]
    for axis, (end_m, sides, room) in enumerate([((east, south), "EW", 0.45), ((west, north), "NS", 0.6)]):
        edge_m = np.linspace((west, south), end_m, 50)
        along, edge = edge_m[:, axis], panel.at(edge_m)
        degrees = place.to_degrees(edge_m)[:, axis] if place else np.nan * along
        # At a pole the degrees do not rise along an edge.
        in_degrees = np.isfinite(degrees).all() and np.all(np.diff(np.unwrap(degrees, period=360)) > 0)
        along, length = np.unwrap(degrees, period=360) if in_degrees else along, float(np.ptp(edge[:, axis]))
        ticks = [value for value, _ in round_ticks(along[0], along[-1], room * length)]
        decimals = max(-math.floor(math.log10(np.diff(ticks).min(initial=np.ptp(along))) + 1e-6), 0)
        for value in ticks if length > 120 * (1 - 0.6 * axis) else ticks[:1]:
            x, y = (float(np.interp(value, along, each)) for each in edge.T)
            wrapped = (value + 180) % 360 - 180
            text = f"{abs(wrapped):.{decimals}f}°{sides[int(wrapped < 0)]}" if in_degrees else f"{value:.{decimals}f} m"
            marks.append(Text(x - 7, y, text, "end") if axis else Text(x, y + 14, text))
            dashes += [np.array([(x, y), (x - 4, y) if axis else (x, y + 4)]), _BREAK]
    return [*marks, Stroke(np.concatenate(dashes), GREY, 0.8)]


def _scale_bar(panel: _Panel) -> list[Mark]:
    most_m = 150 / panel.pixels_a_metre
    unit_m = 10.0 ** math.floor(math.log10(most_m))
    length_m = unit_m * max(factor for factor in (1, 2, 5) if factor * unit_m <= most_m * (1 + 1e-9))
    left, right, y = panel.box.left, panel.box.left + length_m * panel.pixels_a_metre, panel.box.bottom + 44
    bar = Stroke(np.array([(left, y - 5), (left, y), (right, y), (right, y - 5)]), INK, 1.5)
    return [bar, Text(right + 8, y - 2, f"{length_m / 1000:g} km" if length_m >= 1000 else f"{length_m:g} m", "start")]


def _north(panel: _Panel, place: Place | None) -> list[Mark]:
    """True north at the map's middle. If the place is unknown, the arrow is the y axis."""
    way = np.array([0.0, -1.0])
    if place:
        middle = place.to_degrees(np.reshape(panel.extent_m, (2, 2)).mean(axis=1)[None])
        way = np.diff(panel.at(place.to_metres(middle - np.array([[0, 1e-5], [0, 0]]))), axis=0)[0]
    way = way / np.hypot(*way)
    across, centre = way[::-1] * (1, -1), np.array([max(panel.box.right - 20, _LEFT + 240), panel.box.bottom + 42])
    arrow = centre + np.array([-11 * way, 11 * way, 3 * way + 4 * across, 3 * way - 4 * across, 11 * way])
    return [Stroke(arrow, INK, 1.5), Text(centre[0] + 12, centre[1], "N" if place else "y", "start", bold=True)]
