"""Where the robot was when the inputs before a gap are gone, so that a replay of the rest begins there.

Each file of a robot's inputs has an *opening* in its header: a Start at the newest pose, and the motion commands since.
"""

import dataclasses
import math
from collections.abc import Iterator

from hostlink.model.estimates import Estimate, widest_sd_m
from hostlink.model.events import Start
from hostlink.recording.records import Malformed, decode_event, decode_pose, encode_event, kind_in

MAX_COMMANDS = 32
FRESH_S = 2.0  # a pose that is further from an input than this says little about where the robot was then
UNKNOWN_SIGMA_M = 100.0

_MOTION_KINDS = ("drive", "pwm", "ticks")

Recent = tuple[bytes, ...]  # the record of a pose or a Start, and those of the motion commands in force since


class RecentRecords:
    """Is shown every pose and input in order. It decodes nothing, since it runs on the robot's loop."""

    def __init__(self, last_pose: bytes | None) -> None:
        self.records: Recent = (last_pose,) if last_pose else ()
        self._command: Recent = ()

    def note(self, data: bytes) -> None:
        kind = kind_in(data)
        if kind in ("pose", "start"):
            self.records = (data, *self._command)
        elif kind in _MOTION_KINDS:
            self._command = (data,)
            self.records = (*self.records, data) if 0 < len(self.records) <= MAX_COMMANDS else ()
        elif kind == "session":
            self.records, self._command = self.records[:1], ()
        elif kind == "carried":
            self.records = ()


def opening(recent: Recent, time_s: float) -> tuple[bytes, ...]:
    """The records that stand in for all that came before an input of this time."""
    if not recent:
        return ()
    try:
        first, *commands = recent
        start = start_at(decode_pose(first).estimate()) if kind_in(first) == "pose" else decode_event(first)
        if not 0 <= time_s - start.time_s <= FRESH_S:  # the pose is from before a restart
            start, commands = dataclasses.replace(start, time_s=time_s), []
        motion = [decode_event(data) for data in commands]
    except Malformed:
        return ()
    in_order = (dataclasses.replace(event, time_s=max(event.time_s, start.time_s)) for event in motion)
    return tuple(map(encode_event, (start, *in_order)))


def start_at(pose: Estimate) -> Start:
    numbers = pose.x_m, pose.y_m, pose.heading_rad, widest_sd_m(pose), math.sqrt(max(pose.var_heading_rad2, 0.0))
    return Start(pose.time_s, *numbers) if all(map(math.isfinite, numbers)) else unknown_start(pose.time_s)


def unknown_start(time_s: float, near: Start | None = None) -> Start:
    x_m, y_m, heading_rad = (near.x_m, near.y_m, near.heading_rad) if near else (0.0, 0.0, 0.0)
    return Start(time_s, x_m, y_m, heading_rad, UNKNOWN_SIGMA_M, math.pi)


class RecordedPoses:
    """For a gap that has no opening, as in a recording of an earlier release. Times must be asked for in order."""

    def __init__(self, poses: Iterator[Estimate]) -> None:
        self._starts = map(start_at, poses)
        self._before: Start | None = None
        self._after: Start | None = None

    def start(self, time_s: float) -> Start:
        """Between the two nearest poses, and as unsure as that makes it. With no pose near, the place is unknown."""
        while self._after is None or self._after.time_s <= time_s:
            self._before, self._after = self._after or self._before, next(self._starts, None)
            if self._after is None:
                break
        before, after = self._before, self._after
        if before and before.time_s == time_s:
            return before
        if after and before is None and after.time_s - time_s <= FRESH_S:  # the next pose tells how fast it moved
            before, after = self._before, self._after = after, next(self._starts, None)
        if not (before and after and 0 < after.time_s - before.time_s <= FRESH_S):
            return unknown_start(time_s, before or after)
        share = (time_s - before.time_s) / (after.time_s - before.time_s)
        east_m, north_m = after.x_m - before.x_m, after.y_m - before.y_m
        turn_rad = math.remainder(after.heading_rad - before.heading_rad, math.tau)
        guessed = min(abs(share), abs(1 - share))
        return Start(
            time_s,
            before.x_m + share * east_m,
            before.y_m + share * north_m,
            before.heading_rad + share * turn_rad,
            math.hypot(max(before.sigma_m, after.sigma_m), guessed * math.hypot(east_m, north_m)),
            min(math.hypot(max(before.heading_sigma_rad, after.heading_sigma_rad), guessed * turn_rad), math.pi),
        )
