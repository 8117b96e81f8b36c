"""Longitude and latitude for the page, which interpolates them between nine points round the robot."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from hostlink.formats.gps.earth import Place

STEP_M = 1000.0  # the page's quadratic is then good to a few centimetres 10 km away


@functools.lru_cache(64)
def tangent_plane(origin: tuple[float, float]) -> "Place":
    from hostlink.formats.gps.earth import TangentPlane  # slow to import, and large for a robot

    return TangentPlane(*origin)


def degrees_near(place: "Place", x_m: float, y_m: float) -> dict[str, Any] | None:
    """Three rows of three, x fastest, with longitudes that do not wrap. None if that is off the Earth."""
    return _grid(place, STEP_M * round(x_m / STEP_M), STEP_M * round(y_m / STEP_M))


@functools.lru_cache(64)
def _grid(place: "Place", x_m: float, y_m: float) -> dict[str, Any] | None:
    offsets_m = STEP_M * np.array([(across, up) for up in (-1, 0, 1) for across in (-1, 0, 1)])
    degrees = place.to_degrees(offsets_m + np.array([x_m, y_m]))
    if not np.isfinite(degrees).all():
        return None
    longitudes = degrees[4, 0] + (degrees[:, 0] - degrees[4, 0] + 180) % 360 - 180
    return {"x": x_m, "y": y_m, "step": STEP_M, "lon": longitudes.tolist(), "lat": degrees[:, 1].tolist()}
