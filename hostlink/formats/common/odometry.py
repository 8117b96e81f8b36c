"""Odometry poses, and streams of speeds, as steady motions that each hold until the next."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from hostlink.model.events import Drive

JUMPS = "odometry poses that jumped"
MAX_SPEED_M_S = 50.0
COMMAND_TIMEOUT_S = 0.5  # a ROS base stops when it has had no command for this long, by default (cmd_vel_timeout)
_SLOWEST_COMMANDS_S = 2.0  # commands that usually come less often are no steady stream
_MEASURED_TIMEOUT_S = 2.0  # a shorter gap in measured speeds is taken for lost messages
_HELD_INTERVALS = 1.5
_LEAST_RESET_M = 0.5


class Pose(NamedTuple):
    x_m: float
    y_m: float
    heading_rad: float


def yaw_rad(x: float, y: float, z: float, w: float) -> float:
    """Of a quaternion, which need not have a length of 1."""
    return math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)


class PoseSteps:
    """A Drive holds from one pose until the next, so each is known only when the next pose comes."""

    def __init__(self, counts: Counter[str]) -> None:
        self.waiting_s: float | None = None  # the time of the pose whose Drive is yet to come
        self._counts = counts
        self._pose: Pose | None = None

    def to(self, time_s: float, pose: Pose) -> Iterator[Drive]:
        """The circular arc from the last pose to this one."""
        before, since_s = self._pose, self.waiting_s
        if since_s is not None and time_s <= since_s:
            return  # the next pose takes in this one's motion
        self._pose, self.waiting_s = pose, time_s
        if before is None or since_s is None:
            return
        east_m, north_m, duration_s = pose.x_m - before.x_m, pose.y_m - before.y_m, time_s - since_s
        chord_m = math.hypot(east_m, north_m)
        if chord_m > MAX_SPEED_M_S * max(duration_s, 0.05) or (
            not any(pose) and chord_m > _LEAST_RESET_M + 3 * duration_s
        ):
            self._counts[JUMPS] += 1  # the odometry was reset
            yield Drive(since_s, 0.0)
            return
        half_rad = math.remainder(pose.heading_rad - before.heading_rad, math.tau) / 2
        rate = (half_rad / math.sin(half_rad) if half_rad else 1.0) / duration_s
        cos, sin = math.cos(before.heading_rad + half_rad), math.sin(before.heading_rad + half_rad)
        forward_m, left_m = cos * east_m + sin * north_m, cos * north_m - sin * east_m
        yield Drive(since_s, rate * forward_m, 2 * half_rad / duration_s, None, rate * left_m, measured=True)

    def stop(self, until_s: float | None = None) -> Iterator[Drive]:
        """Stand still from the last pose. If more poses come, the motion to the next begins at `until_s`."""
        if self.waiting_s is not None:
            yield Drive(self.waiting_s, 0.0)
            self.waiting_s = until_s


def speeds_hold_s(usual_interval_s: float, commanded: bool) -> float:
    """How long a stream's speeds hold if no more come. A base that is driven by a slow stream must wait for it."""
    if commanded and usual_interval_s > _SLOWEST_COMMANDS_S:
        return COMMAND_TIMEOUT_S
    return max(COMMAND_TIMEOUT_S if commanded else _MEASURED_TIMEOUT_S, _HELD_INTERVALS * usual_interval_s)


class HeldSpeeds:
    """Stops the robot when a stream of speeds ceases, since a Drive would otherwise hold for ever."""

    def __init__(self, hold_s: float) -> None:
        self.timeouts = 0
        self._hold_s, self._stop_s = hold_s, math.inf

    def take(self, drive: Drive) -> Iterator[Drive]:
        yield from self.expire(drive.time_s)
        moves = drive.speed_m_s or drive.turn_rate_rad_s or drive.sideways_m_s
        self._stop_s = drive.time_s + self._hold_s if moves else math.inf
        yield drive

    def expire(self, time_s: float) -> Iterator[Drive]:
        """The stop, if it is due, given that no more speeds come before this time."""
        if self._stop_s < time_s:
            stop, self._stop_s = Drive(self._stop_s, 0.0), math.inf
            self.timeouts += 1
            yield stop
