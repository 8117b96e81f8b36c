"""A GeoJSON file's points as the rows of a table, with a column for each property. A row's line is its number."""

import re
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from hostlink.formats.tables.input_file import InputFile
from hostlink.formats.tables.rows import Cell, ConvertedRows, Row
from hostlink.formats.tables.text import decoded
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats

MAX_BYTES = 200 << 20  # The whole file is held in memory.


class _Geometry(msgspec.Struct, gc=False):
    type: str
    coordinates: msgspec.Raw = msgspec.Raw(b"[]")


class _Feature(msgspec.Struct, gc=False):
    geometry: _Geometry | None = None
    properties: dict[str, Any] | None = None


class _Collection(msgspec.Struct):
    type: str
    features: list[_Feature] | None = None
    crs: _Feature | None = None  # The 2008 specification's, which GDAL still writes. It has a name in `properties`.


_POINT = msgspec.json.Decoder(list[float], strict=False)
_POINTS = msgspec.json.Decoder(list[list[float]], strict=False)
_NOT_FINITE = re.compile(r":\s*-?(?:NaN|Infinity)(?=\s*[,}])")  # Python writes these, though JSON has none.


def is_json(start: str) -> bool:
    return re.match(r'\s*(\[\s*)?\{\s*"', start) is not None


class GeoJsonRows(ConvertedRows):
    def __init__(self, file: InputFile, max_rows: int) -> None:
        super().__init__(file, max_rows)
        if file.size > MAX_BYTES:
            raise InputError(f"{file.path}: larger than the limit of {MAX_BYTES >> 20} MB for GeoJSON; save it as CSV")

    def convert(self) -> Iterator[Row]:
        try:
            collection = msgspec.json.decode(_NOT_FINITE.sub(":null", "".join(decoded(self.file))), type=_Collection)
            features = collection.features or []
            self.check_count(len(features))
            points = [(number, each, point) for number, each in enumerate(features, 1) for point in _of(each)]
        except (msgspec.MsgspecError, RecursionError) as error:
            raise InputError(f"{self.file.path}: JSON, but not valid GeoJSON: {error}") from None
        if not any(point for _, _, point in points):
            raise InputError(f"{self.file.path}: XML or JSON, but with no GeoJSON points; a polygon is for --boundary")
        names = dict.fromkeys(name for each in features for name in each.properties or ())
        own = ["lon", "lat", *["z"] * (any(len(point) > 2 for _, _, point in points) and "z" not in names)]
        titles = [name for name in names if name.casefold() not in ("lon", "lat")]
        places = np.array([[*point, np.nan, np.nan, np.nan][:3] for _, _, point in points])
        places[:, :2] = self._in_wgs_84(places[:, :2], collection.crs)
        yield 0, [*own, *titles]
        for (number, feature, _), place in zip(points, places[:, : len(own)].tolist(), strict=True):
            yield number, [_cell(value) for value in (*place, *map((feature.properties or {}).get, titles))]

    def _in_wgs_84(self, positions: Floats, crs: _Feature | None) -> Floats:
        name = str((crs.properties or {}).get("name")) if crs else "CRS84"
        if name.endswith(("CRS84", ":4326")):
            return positions
        from hostlink.formats.gps.earth import in_wgs_84, parse_crs  # The robot does without pyproj.

        try:
            return in_wgs_84(positions, parse_crs(name))
        except InputError:
            raise InputError(f"{self.file.path}: its crs, {name[:80]}, is not a known coordinate system") from None


def _of(feature: _Feature) -> list[list[float]]:
    """A feature's points. One with another geometry, or none, is a row with no position."""
    geometry = feature.geometry
    if geometry and geometry.type == "Point":
        return [_POINT.decode(geometry.coordinates)]
    return _POINTS.decode(geometry.coordinates) if geometry and geometry.type == "MultiPoint" else [[]]


def _cell(value: object) -> Cell:
    if isinstance(value, float):
        return value if value == value else ""
    return str(value).strip() if isinstance(value, str | int) else ""
