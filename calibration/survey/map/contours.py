"""A map's contours, and their GeoJSON file."""

import math
from dataclasses import dataclass
from pathlib import Path

import contourpy
import msgspec
import numpy as np

from calibration.survey.map.grid import round_up
from hostlink.formats.gps.earth import Place
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Lattice

MAX_LEVELS = 500
_USUAL_LEVELS, _MOST_USUAL_LEVELS = 12, 60  # over most of the map, and over its whole range
STRETCH = (0.02, 0.98)  # the quantiles that most of the map lies between


@dataclass(frozen=True)
class Contours:
    step: float
    lines_m: dict[float, list[Floats]]  # by level

    @classmethod
    def of(cls, grid: Lattice, layer: Floats, step: float | None) -> "Contours":
        low, usual_low, usual_high, high = np.nanquantile(layer, [0, *STRETCH, 1]).tolist()
        if step is None:
            least = max((usual_high - usual_low) / _USUAL_LEVELS, (high - low) / _MOST_USUAL_LEVELS)
            step = round_up(max(least, 1e-6 * abs(high)) or 1.0, (1, 2, 5, 10))
        check_levels(high - low, step)
        generator = contourpy.contour_generator(grid.x_m, grid.y_m, np.ma.masked_invalid(layer), line_type="Separate")
        levels = [
            float(f"{number * step:.12g}") for number in range(math.floor(low / step) + 1, math.ceil(high / step))
        ]
        return cls(step, {level: lines for level in levels if (lines := generator.lines(level))})  # type: ignore[misc]

    def write(self, path: Path, place: Place | None, name: str, unit: str | None) -> None:
        """In longitude and latitude, or in the map's own metres if its place is unknown."""
        features = []
        for level, lines_m in self.lines_m.items():
            points = np.concatenate(lines_m)
            if place:
                points = place.to_degrees(points)
                points[:, 0] = np.unwrap(points[:, 0], period=360)  # so that no line runs round the Earth
            lines = np.split(points.round(8 if place else 6), np.cumsum([len(line) for line in lines_m])[:-1])
            about = {"level": level, "channel": name} | ({"unit": unit} if unit else {})
            shapes = [{"type": "LineString", "coordinates": line.tolist()} for line in lines]
            features += [{"type": "Feature", "properties": about, "geometry": shape} for shape in shapes]
        path.write_bytes(msgspec.json.encode({"type": "FeatureCollection", "features": features}) + b"\n")


def check_levels(span: float, step: float) -> None:
    if span > MAX_LEVELS * step:
        raise InputError(f"--contours {step:g} gives {span / step:,.0f} levels, past the limit of {MAX_LEVELS}")
