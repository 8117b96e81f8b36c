"""The plane that touches the WGS 84 ellipsoid at an origin: the orthographic projection, for robot and host alike."""

from typing import Any

import numpy as np

EQUATOR_RADIUS_M = 6378137.0
ECCENTRICITY_SQUARED = 6.69437999014e-3
MAX_DISTANCE_M = 1e6  # from the origin; there, lengths towards it shrink by 1.2%

Pair = tuple[Any, Any]  # two numbers, or two arrays


def local_metres(degrees: Pair, origin: Pair) -> tuple[Any, Any, Any]:
    """East, north and up in metres, from the longitude and latitude of a point on the ellipsoid."""
    (radius_m, height_m), (origin_radius_m, origin_height_m) = _meridian_m(degrees[1]), _meridian_m(origin[1])
    eastward, (sin, cos) = np.radians(degrees[0] - origin[0]), _sin_cos(origin[1])
    outward_m, upward_m = radius_m * np.cos(eastward) - origin_radius_m, height_m - origin_height_m
    return radius_m * np.sin(eastward), upward_m * cos - outward_m * sin, upward_m * sin + outward_m * cos


def local_degrees(metres: Pair, origin: Pair) -> Pair:
    """The longitude and latitude of the point on the ellipsoid below this one. NaN past the Earth's edge."""
    (east_m, north_m), (sin, cos) = metres, _sin_cos(origin[1])
    radius_m, height_m = _meridian_m(origin[1])
    outward_m, height_m = radius_m - north_m * sin, height_m + north_m * cos
    # Moving by `up` along the origin's vertical meets the ellipsoid where a up^2 + 2 b up + c = 0.
    stretch = 1 / (1 - ECCENTRICITY_SQUARED)
    a, b = cos**2 + stretch * sin**2, outward_m * cos + stretch * height_m * sin
    c = east_m**2 + outward_m**2 + stretch * height_m**2 - EQUATOR_RADIUS_M**2
    with np.errstate(invalid="ignore"):
        up_m = -c / (b + np.sqrt(b**2 - a * c))
    outward_m, height_m = outward_m + up_m * cos, height_m + up_m * sin
    longitude_deg = origin[0] + np.degrees(np.arctan2(east_m, outward_m))
    latitude_deg = np.degrees(np.arctan2(stretch * height_m, np.hypot(east_m, outward_m)))
    return longitude_deg - 360 * np.round(longitude_deg / 360), latitude_deg


def _meridian_m(latitude_deg: Any) -> Pair:
    """The distances from the Earth's axis and from the equator's plane."""
    sin, cos = _sin_cos(latitude_deg)
    normal_m = EQUATOR_RADIUS_M / np.sqrt(1 - ECCENTRICITY_SQUARED * sin**2)
    return normal_m * cos, normal_m * (1 - ECCENTRICITY_SQUARED) * sin


def _sin_cos(angle_deg: Any) -> Pair:
    angle_rad = np.radians(angle_deg)
    return np.sin(angle_rad), np.cos(angle_rad)
