"""The planar poses and map pictures that the node publishes, with no ROS in them."""

import cmath
import math
import re

import numpy as np
from numpy.typing import NDArray

from hostlink.formats.common.odometry import Pose
from hostlink.model.estimates import Floats, MapSummary

UNKNOWN = -1

_SHADES = 1, 98  # RViz's costmap colours run from blue to red over these, and give the others special meanings
_STRETCH_PERCENTILES = 1, 99


def composed(first: Pose, second: Pose) -> Pose:
    """`second`, which is given in the frame of `first`, in the frame that `first` is given in."""
    place = complex(first.x_m, first.y_m) + complex(second.x_m, second.y_m) * cmath.rect(1.0, first.heading_rad)
    return Pose(place.real, place.imag, math.remainder(first.heading_rad + second.heading_rad, math.tau))


def inverse(pose: Pose) -> Pose:
    place = -complex(pose.x_m, pose.y_m) * cmath.rect(1.0, -pose.heading_rad)
    return Pose(place.real, place.imag, -pose.heading_rad)


def shades(mean: Floats) -> NDArray[np.int8]:
    """An occupancy grid's cells, from the lowest values to the highest."""
    if not (known := np.isfinite(mean)).any():
        return np.full(mean.shape, UNKNOWN, np.int8)
    low, high = np.percentile(mean[known], _STRETCH_PERCENTILES)
    return np.where(known, np.interp(np.nan_to_num(mean), (low, high), _SHADES).round(), UNKNOWN).astype(np.int8)


def cloud_points(summary: MapSummary, channel: int) -> NDArray[np.float32]:
    """A row of x, y, z, mean and sd for each site that is mapped."""
    rows, columns = np.nonzero(np.isfinite(summary.mean[channel]))
    values = summary.mean[channel, rows, columns], summary.sd[channel, rows, columns]
    return np.column_stack([summary.x_m[columns], summary.y_m[rows], np.zeros(len(rows)), *values]).astype("<f4")


def topic_names(channels: tuple[str, ...]) -> list[str]:
    """A name for each channel that ROS accepts, and that no earlier channel has."""
    names: list[str] = []
    for channel in channels:
        name = re.sub(r"[^A-Za-z0-9]+", "_", channel).strip("_")[:100]
        name = name if name[:1].isalpha() else f"channel_{name}".rstrip("_")
        while name in names:
            name += "_2"
        names.append(name)
    return names
