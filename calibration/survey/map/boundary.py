"""The polygon that a map fills: GeoJSON, a table of its corners, or with pyogrio whatever GDAL reads."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError
from shapely.errors import ShapelyError
from shapely.geometry import shape

from calibration.survey.table import Survey, read_points
from hostlink.formats.gps.earth import WGS_84
from hostlink.formats.tables.geojson import is_json
from hostlink.formats.tables.input_file import InputFile
from hostlink.formats.tables.text import decoded
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats

MAX_BYTES = 100 << 20
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".ods", ".gpx")
_MOST_SHORE_POINTS = 800


@dataclass(frozen=True)
class Boundary:
    """In the map's metres."""

    area: shapely.Polygon | shapely.MultiPolygon

    @classmethod
    def read(cls, path: Path, survey: Survey) -> "Boundary":
        if text := _json_text(path):
            geometries, crs = _geojson(path, text)
        elif path.suffix.casefold() in _TABLE_SUFFIXES:
            corners_m = read_points(path, survey)[1]
            if len(corners_m) < 3:
                raise InputError(f"{path}: a boundary needs at least three corners")
            return cls._around(path, _valid(path, [shapely.Polygon(corners_m)]), survey)
        else:
            geometries, crs = _by_gdal(path)
        return cls._around(path, _in_metres(path, _valid(path, geometries), crs, survey), survey)

    @classmethod
    def _around(cls, path: Path, area: Any, survey: Survey) -> "Boundary":
        shapely.prepare(area)
        if not cls(area).contains(survey.positions_m).any():
            gap_m = area.distance(shapely.Point(np.median(survey.positions_m, axis=0)))
            raise InputError(
                f"{path}: no reading lies inside it; the survey's middle is {gap_m:,.0f} m away. Is the longitude, or"
                " the easting, first?"
            )
        return cls(area)

    @property
    def corners_m(self) -> Floats:
        """Of the rectangle around it."""
        return np.reshape(self.area.bounds, (2, 2))

    def contains(self, points_m: Floats) -> NDArray[np.bool_]:
        return shapely.intersects_xy(self.area, *points_m.T)

    def rings_m(self) -> list[Floats]:
        return [shapely.get_coordinates(ring) for ring in self._rings()]

    def points_along(self, step_m: float) -> Floats:
        """Evenly along every ring, and no closer than this."""
        step_m = max(step_m, self.area.length / _MOST_SHORE_POINTS)
        shares = [(ring, np.linspace(0, 1, int(ring.length / step_m) + 1, False)) for ring in self._rings()]
        points = [shapely.line_interpolate_point(ring, along, normalized=True) for ring, along in shares]
        return shapely.get_coordinates(np.concatenate(points))

    def _rings(self) -> Any:
        return shapely.get_rings(shapely.get_parts(self.area))


def _json_text(path: Path) -> str:
    """Empty for any other kind of file. GDAL itself opens folders and archives, such as a zipped shapefile."""
    if path.is_dir() or (path.is_file() and path.suffix.casefold() in (".zip", ".kmz")):
        return ""
    with InputFile(path) as file:
        if file.size > MAX_BYTES:
            raise InputError(f"{path}: larger than the limit of {MAX_BYTES >> 20} MB for a boundary; simplify it")
        return "".join(decoded(file)) if is_json(file.start.decode(file.encoding, "replace").lstrip("\ufeff")) else ""


def _geojson(path: Path, text: str) -> tuple[list[Any], CRS | None]:
    def geometries(item: Any) -> Iterator[Any]:
        if item["type"] == "FeatureCollection":
            yield from (geometry for feature in item["features"] for geometry in geometries(feature))
        elif item["type"] != "Feature":
            yield shape(item)
        elif item["geometry"]:
            yield shape(item["geometry"])

    try:
        document = json.loads(text)
        name = (document.get("crs") or {}).get("properties", {}).get("name")
        return list(geometries(document)), CRS(name) if name else None
    except KeyError as error:
        raise InputError(f"{path}: not valid GeoJSON: an object has no member {error}") from None
    except (ValueError, TypeError, AttributeError, IndexError, RecursionError, ShapelyError, ProjError) as error:
        raise InputError(f"{path}: not valid GeoJSON: {error}") from None


def _by_gdal(path: Path) -> tuple[list[Any], CRS | None]:
    try:
        from pyogrio import errors, list_layers, raw
    except ImportError:
        raise InputError(f"{path}: not GeoJSON; for other formats, pip install 'fieldslap[gis]'") from None
    try:
        layers = [name for name, kind in list_layers(path) if kind and "Point" not in kind]
        areas = [name for name, kind in list_layers(path) if kind and "Polygon" in kind]
        if len(areas) > 1:
            raise InputError(f"{path}: the layers {', '.join(areas)} each hold polygons; save the boundary by itself")
        about, _, shapes, _ = raw.read(path, layer=next(iter(areas + layers), None), columns=[])
        geometries = [] if shapes is None else [each for each in shapely.from_wkb(shapes) if each is not None]
    except (errors.DataSourceError, errors.DataLayerError, ShapelyError) as error:
        raise InputError(f"{path}: neither GeoJSON nor a vector file that GDAL reads: {error}") from None
    return geometries, CRS(about["crs"]) if about["crs"] else None


def _valid(path: Path, geometries: list[Any]) -> Any:
    """The union of the polygons. If there are none, closed lines are rings, and a ring within another is a hole."""
    parts = shapely.force_2d(shapely.get_parts(shapely.get_parts(np.array(geometries, object))))
    parts = parts[~shapely.is_empty(parts)]
    polygons = [part for part in parts if part.geom_type == "Polygon"]
    rings = [shapely.Polygon(part.coords) for part in parts if part.is_closed and len(part.coords) > 3]
    if not (polygons or rings):
        kinds = {"Point": "points", "LineString": "lines that do not close"}
        held = " and ".join(sorted({kinds.get(part.geom_type, part.geom_type) for part in parts})) or "nothing"
        raise InputError(f"{path}: a boundary needs a polygon, and this holds {held}")
    for polygon in polygons or rings:
        if not polygon.is_valid:
            cause, _, place = shapely.is_valid_reason(polygon).partition("[")
            raise InputError(f"{path}: not a valid polygon: {cause.lower()} at {place.rstrip(']')}")
    area = shapely.union_all(polygons)
    for ring in () if polygons else rings:
        area = area.symmetric_difference(ring)
    return area


def _in_metres(path: Path, area: Any, crs: CRS | None, survey: Survey) -> Any:
    """With no stated system, numbers that could be degrees are degrees, unless the map is not on the Earth."""
    place, (west, south, east, north) = survey.place, area.bounds
    if place is None:
        if crs and crs.is_geographic and not area.intersects(shapely.multipoints(survey.positions_m[:1000])):
            raise InputError(
                f"{path}: is in degrees but the readings are in metres; relate them with --crs or --origin"
            )
        return area
    if crs is None and (max(-west, east) > 360 or max(-south, north) > 90):
        if survey.in_degrees and not survey.options.crs:
            raise InputError(
                f"{path}: its coordinates are not longitude and then latitude, and it names no other system"
            )
        return shapely.transform(area, lambda points: points * place.unit_m)
    transformer = Transformer.from_crs(crs or WGS_84, place.crs, always_xy=True)
    in_metres = shapely.transform(area, lambda points: np.column_stack(transformer.transform(*points.T)) * place.unit_m)
    if not np.isfinite(shapely.get_coordinates(in_metres)).all():
        raise InputError(f"{path}: lies on another part of the Earth from the readings. Is the longitude first?")
    return in_metres
