"""Where a map's metres lie on the Earth. This loads pyproj, which the robot does without."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from pyproj import CRS, Proj, Transformer
from pyproj.exceptions import ProjError

from hostlink.formats.gps.plane import MAX_DISTANCE_M, local_degrees, local_metres
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats

__all__ = ["MAX_DISTANCE_M", "WGS_84", "Place", "TangentPlane", "in_wgs_84", "parse_crs", "place_in"]

WGS_84 = 4326

_HORIZON_M = 6.3e6  # Further below a tangent plane is the far side of the Earth.


class Place:
    """A projected coordinate system. Positions are rows of x and y in metres, even where its own unit is the foot."""

    def __init__(self, crs: CRS) -> None:
        self.crs = crs
        self.unit_m: float = crs.axis_info[0].unit_conversion_factor

    def to_metres(self, degrees: Floats) -> Floats:
        """Project rows of longitude and latitude. A point outside the projection becomes infinite."""
        return np.column_stack(self._transformer.transform(*degrees.T)) * self.unit_m

    def to_degrees(self, metres: Floats) -> Floats:
        x, y = metres.T / self.unit_m
        return np.column_stack(self._transformer.transform(x, y, direction="INVERSE"))

    def scale_at(self, point_m: Floats) -> float:
        """How many of the grid's metres a metre on the ground is: 1.5 for Web Mercator at 48 degrees."""
        scale = Proj(self.crs).get_factors(*self.to_degrees(point_m[None])[0]).areal_scale
        return math.sqrt(scale) if 0 < scale < math.inf else 1.0

    def entries(self) -> dict[str, Any]:
        """For summary.json, from which `place_in` reads it back."""
        return {"crs": f"EPSG:{self.crs.to_epsg()}"}

    def __str__(self) -> str:
        return f"metres in {self.crs.name} (EPSG:{self.crs.to_epsg()})"

    @cached_property
    def _transformer(self) -> Transformer:
        return Transformer.from_crs(WGS_84, self.crs, always_xy=True)


class TangentPlane(Place):
    """Metres east and north, on the plane that touches the WGS 84 ellipsoid at an origin."""

    def __init__(self, longitude_deg: float, latitude_deg: float) -> None:
        self.longitude_deg, self.latitude_deg = float(longitude_deg), float(latitude_deg)
        super().__init__(CRS(proj="ortho", lon_0=self.longitude_deg, lat_0=self.latitude_deg, datum="WGS84"))

    @classmethod
    def around(cls, degrees: Floats) -> "TangentPlane":
        """With its origin in the middle of these rows, which may straddle the 180th meridian."""
        eastward = (degrees[:, 0] - degrees[0, 0] + 180) % 360 - 180
        longitude = (degrees[0, 0] + (eastward.min() + eastward.max()) / 2 + 180) % 360 - 180
        return cls(round(float(longitude), 7), round(float(degrees[:, 1].min() + degrees[:, 1].max()) / 2, 7))

    def to_metres(self, degrees: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            east_m, north_m, up_m = local_metres(
                (degrees[:, 0], degrees[:, 1]), (self.longitude_deg, self.latitude_deg)
            )
        metres = np.column_stack([east_m, north_m])
        metres[(up_m < -_HORIZON_M) | (np.abs(degrees[:, 1]) > 90)] = np.inf
        return metres

    def to_degrees(self, metres: Floats) -> Floats:
        return np.column_stack(local_degrees((metres[:, 0], metres[:, 1]), (self.longitude_deg, self.latitude_deg)))

    def scale_at(self, point_m: Floats) -> float:
        return 1.0

    def entries(self) -> dict[str, Any]:
        return {"origin": {"lon": self.longitude_deg, "lat": self.latitude_deg}}

    def __str__(self) -> str:
        return f"metres east and north of longitude {self.longitude_deg}, latitude {self.latitude_deg} (WGS 84)"


def parse_crs(text: str) -> CRS:
    """A geographic or projected system that has an EPSG code, which is how a GeoTIFF names it."""
    try:
        crs = CRS.from_user_input(text).to_2d()
    except ProjError:
        raise InputError(f"--crs {text[:80]}: not a known coordinate system; give a code such as EPSG:32633") from None
    if not (crs.is_geographic or crs.is_projected) or not 0 < (code := crs.to_epsg() or 0) < 32767:
        raise InputError(f"--crs {text[:80]}: give the EPSG code of a projected or a geographic system")
    return CRS.from_epsg(code)


def in_wgs_84(degrees: Floats, crs: CRS) -> Floats:
    return np.column_stack(Transformer.from_crs(crs, WGS_84, always_xy=True).transform(*degrees.T))


def place_in(summary: Mapping[str, Any]) -> Place | None:
    """The place that a result's summary states, if any."""
    try:
        if origin := summary.get("origin"):
            return TangentPlane(origin["lon"], origin["lat"])
        return Place(CRS(str(summary["crs"]))) if summary.get("crs") else None
    except (ProjError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"summary.json: its origin or crs is no place on the Earth: {error}") from None
