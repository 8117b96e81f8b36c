"""Longitude and latitude as metres east and north, on the plane that touches the WGS 84 ellipsoid at an origin."""

from dataclasses import dataclass

import numpy as np

from hostlink.model.estimates import Floats

EQUATOR_RADIUS_M = 6378137.0
ECCENTRICITY_SQUARED = 6.69437999014e-3
MAX_DISTANCE_M = 1e6  # from the origin; there, lengths towards it shrink by 1.2%


@dataclass(frozen=True)
class Projection:
    longitude_deg: float
    latitude_deg: float

    @classmethod
    def around(cls, degrees: Floats) -> "Projection":
        """With its origin in the middle of these (longitude, latitude) rows, which may straddle the date line."""
        eastward = (degrees[:, 0] - degrees[0, 0] + 180) % 360 - 180
        longitude = (degrees[0, 0] + (eastward.min() + eastward.max()) / 2 + 180) % 360 - 180
        return cls(round(float(longitude), 7), round(float(degrees[:, 1].min() + degrees[:, 1].max()) / 2, 7))

    def to_metres(self, degrees: Floats) -> Floats:
        return (_earth_centred_m(degrees) - self._origin_m) @ self._east_north_up[:2].T

    def distances_m(self, degrees: Floats) -> Floats:
        return np.linalg.norm(_earth_centred_m(degrees) - self._origin_m, axis=1)

    def to_degrees(self, metres: Floats) -> Floats:
        """Where the line straight down from each point of the plane meets the ellipsoid."""
        stretch = np.array([1, 1, 1 / np.sqrt(1 - ECCENTRICITY_SQUARED)])  # makes the ellipsoid a sphere
        start = (self._origin_m + metres @ self._east_north_up[:2]) * stretch
        up = self._east_north_up[2] * stretch
        a, b, c = up @ up, start @ up, np.sum(start**2, axis=1) - EQUATOR_RADIUS_M**2
        height = (np.sqrt(np.maximum(b**2 - a * c, 0.0)) - b) / a
        x, y, z = ((start + height[:, None] * up) / stretch).T
        return np.degrees([np.arctan2(y, x), np.arctan2(z, (1 - ECCENTRICITY_SQUARED) * np.hypot(x, y))]).T

    @property
    def _origin_m(self) -> Floats:
        return _earth_centred_m(np.array([[self.longitude_deg, self.latitude_deg]]))[0]

    @property
    def _east_north_up(self) -> Floats:
        longitude, latitude = np.radians([self.longitude_deg, self.latitude_deg])
        east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
        up = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
        return np.array([east, np.cross(up, east), up])


def _earth_centred_m(degrees: Floats) -> Floats:
    longitude, latitude = np.radians(degrees).T
    normal_m = EQUATOR_RADIUS_M / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    across_m, along_m = normal_m * np.cos(latitude), normal_m * (1 - ECCENTRICITY_SQUARED) * np.sin(latitude)
    return np.column_stack([across_m * np.cos(longitude), across_m * np.sin(longitude), along_m])
