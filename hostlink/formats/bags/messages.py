"""What single ROS messages say. A ValueError names why one gives nothing."""

import math
from typing import Any, NamedTuple

from hostlink.formats.bags.topics import RANGE, SCALARS
from hostlink.formats.common.odometry import Pose, yaw_rad
from hostlink.formats.gps.fixes import UNDILUTED_SIGMAS_M

_STATUS_UNKNOWN = -2  # the default in newer ROS 2, which a driver that never sets the status sends


class Located(NamedTuple):
    time_s: float
    longitude_deg: float
    latitude_deg: float
    sigma_m: float


def finite(value: float) -> float:
    if not math.isfinite(value):
        raise ValueError("readings that are not finite")
    return float(value)


def scalar_of(message: Any, kind: str) -> float:
    value = finite(getattr(message, SCALARS[kind]))
    # A driver that sets no limits leaves them at 0.
    if kind == RANGE and (value < message.min_range or 0 < message.max_range < value):
        raise ValueError("ranges outside the sensor's limits")
    return value


def pose_of(odometry: Any) -> Pose | None:
    place, turn = odometry.pose.pose.position, odometry.pose.pose.orientation
    pose = Pose(place.x, place.y, yaw_rad(turn.x, turn.y, turn.z, turn.w))
    return pose if all(map(math.isfinite, pose)) else None


def speeds_of(message: Any) -> tuple[float, float, float]:
    """Forward, turning and sideways."""
    while hasattr(message, "twist"):
        message = message.twist
    return message.linear.x, message.angular.z, message.linear.y


def located(time_s: float, fix: Any) -> Located | None:
    """None for a NavSatFix with no fix. A variance of 0 or less is an unknown one."""
    on_earth = abs(fix.longitude) <= 360 and abs(fix.latitude) <= 90 and (fix.longitude or fix.latitude)
    if not on_earth or not (fix.status.status >= 0 or fix.status.status == _STATUS_UNKNOWN):
        return None
    variances_m2 = [float(each) for each in fix.position_covariance[[0, 4]] if each > 0]
    variance_m2 = sum(variances_m2) / len(variances_m2) if variances_m2 else UNDILUTED_SIGMAS_M["plain"] ** 2
    # An infinite variance, or a huge one, is a driver's way to say that it does not know where it is.
    return Located(time_s, fix.longitude, fix.latitude, math.sqrt(variance_m2)) if variance_m2 < 1e12 else None
