"""Maps as GeoTIFF 1.1 (OGC 19-008): band 1 is the mean, band 2 the standard deviation, and NaN is no data."""

from collections.abc import Mapping
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import tifffile

from hostlink.formats.gps.earth import WGS_84, Place, TangentPlane
from hostlink.formats.results.files import RESULT_VERSION, channel_units, grid_spacing, raster_names
from hostlink.model.errors import printable
from hostlink.model.estimates import MapSummary

_PIXEL_SCALE, _TIE_POINT, _KEYS, _KEY_DOUBLES, _KEY_TEXTS = 33550, 33922, 34735, 34736, 34737
_GDAL_METADATA, _GDAL_NO_DATA = 42112, 42113
_MODEL_TYPE, _RASTER_TYPE, _CITATION, _GEODETIC_CRS, _PROJECTED_CRS = 1024, 1025, 1026, 2048, 3072
_PROJECTION, _METHOD, _LINEAR_UNIT, _CENTRE_LONGITUDE, _CENTRE_LATITUDE = 3074, 3075, 3076, 3088, 3089
_FALSE_EASTING, _FALSE_NORTHING = 3082, 3083
_PROJECTED, _PIXEL_IS_AREA, _ORTHOGRAPHIC, _METRE, _USER_DEFINED = 1, 1, 21, 9001, 32767


def write_rasters(
    folder: Path, field: MapSummary, place: Place | None, units: Mapping[str, str] | None = None
) -> list[str]:
    """A file for each channel. Returns the names. No place means local metres.

    `units` are by channel, for those whose names do not give one.
    """
    names, units = raster_names(field.channels), channel_units(field.channels, units)
    spacing_m, unit_m = grid_spacing(field.x_m, field.y_m), place.unit_m if place else 1.0
    corner = (field.x_m[0] - spacing_m / 2) / unit_m, (field.y_m[-1] + spacing_m / 2) / unit_m
    tags = [
        (_PIXEL_SCALE, "d", 3, (spacing_m / unit_m, spacing_m / unit_m, 0.0)),
        (_TIE_POINT, "d", 6, (0.0, 0.0, 0.0, *corner, 0.0)),
        (_GDAL_NO_DATA, "s", 0, "nan"),
        *_key_tags(_keys(place)),
    ]
    for name, channel, mean, sd in zip(names, field.channels, field.mean, field.sd, strict=True):
        tifffile.imwrite(
            folder / name,
            np.stack([mean, sd])[:, ::-1],
            photometric="minisblack",
            planarconfig="separate",
            compression="zlib",
            software="fieldslap",
            metadata=None,
            extratags=[
                (*tag, True) for tag in (*tags, (_GDAL_METADATA, "s", 0, _metadata(channel, units.get(channel))))
            ],
        )
    return names


def _keys(place: Place | None) -> dict[int, int | float | str]:
    keys: dict[int, int | float | str] = {_RASTER_TYPE: _PIXEL_IS_AREA}
    if place is None:
        return keys | {_CITATION: "local metres", _LINEAR_UNIT: _METRE}
    if not isinstance(place, TangentPlane):
        return keys | {_MODEL_TYPE: _PROJECTED, _PROJECTED_CRS: place.crs.to_epsg() or _USER_DEFINED}
    return keys | {
        _MODEL_TYPE: _PROJECTED,
        _CITATION: "WGS 84 / local tangent plane",
        _GEODETIC_CRS: WGS_84,
        **dict.fromkeys((_PROJECTED_CRS, _PROJECTION), _USER_DEFINED),
        _METHOD: _ORTHOGRAPHIC,
        _LINEAR_UNIT: _METRE,
        **dict.fromkeys((_FALSE_EASTING, _FALSE_NORTHING), 0.0),
        _CENTRE_LONGITUDE: place.longitude_deg,
        _CENTRE_LATITUDE: place.latitude_deg,
    }


def _key_tags(keys: dict[int, int | float | str]) -> list[tuple[int, str, int, object]]:
    """The directory holds whole numbers itself, and points into two other tags for floats and texts."""
    directory, doubles, texts = [1, 1, 0, len(keys)], list[float](), ""
    for key, value in sorted(keys.items()):
        if isinstance(value, str):
            directory += [key, _KEY_TEXTS, len(value) + 1, len(texts)]
            texts += f"{value}|"
        elif isinstance(value, float):
            directory += [key, _KEY_DOUBLES, 1, len(doubles)]
            doubles.append(value)
        else:
            directory += [key, 0, 1, value]
    tags = [
        (_KEYS, "H", len(directory), directory),
        (_KEY_DOUBLES, "d", len(doubles), doubles),
        (_KEY_TEXTS, "s", 0, texts),
    ]
    return [tag for tag in tags if tag[3]]


def _metadata(channel: str, unit: str | None) -> bytes:
    items = [("description", 0, channel), ("description", 1, f"{channel}_sd")]
    items += [("unittype", band, unit) for band in (0, 1) if unit]
    # GDAL escapes a value, and then the document.
    bands = [
        f'<Item name="{role.upper()}" sample="{band}" role="{role}">{escape(escape(printable(text)))}</Item>'
        for role, band, text in items
    ]
    return (
        f'<GDALMetadata><Item name="FIELDSLAP_VERSION">{RESULT_VERSION}</Item>{"".join(bands)}</GDALMetadata>'.encode()
    )
