"""Noting where the robot is and how it moves, and what such a note says of it later."""

from __future__ import annotations

import dataclasses
import math
import time
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING

import msgspec

from hostlink.model.estimates import Estimate, PoseState, widest_sd_m
from hostlink.model.events import Drive, Event, Pwm, ResetMap, Session, Start, Ticks
from hostlink.recording.records import encode_event
from hostlink.recording.segments import Mark
from onboard.maths.se2 import wrap
from onboard.service.checkpoints.file import Bookmark, PoseNote

if TYPE_CHECKING:
    from onboard.engine.step import Engine

MOVED_M = 0.01
TURNED_RAD = 0.02
SPEED_WINDOW_S = 1.0
LONGEST_UNTRACKED_S = 600.0
LONGEST_TICK_GAP_S = 2.0
NOTED_COMMANDS = 256


class PoseTracker:
    """Is shown every event that the engine has stepped."""

    def __init__(self, engine: Engine, boot_id: str, earlier: PoseNote | None = None) -> None:
        self.boot_id = boot_id
        self.time_s = 0.0  # the engine's
        self.between_ticks = False  # the pose then holds a guess at the motion, which a restored engine counts again
        self.times_found = 0  # after being lost
        self.earlier_maps = earlier.earlier_maps if earlier else ()
        self._lost = False
        self._engine = engine
        self._motion: deque[Drive | Pwm | Ticks] = deque(maxlen=NOTED_COMMANDS)
        self._earlier: Estimate | None = None
        self._speed_m_s = earlier.speed_m_s if earlier else 0.0
        self._turn_rate_rad_s = earlier.turn_rate_rad_s if earlier else 0.0

    @property
    def latest_motion(self) -> Drive | Pwm | Ticks | None:
        return self._motion[-1] if self._motion else None

    def observe(self, event: Event, estimate: Estimate | None) -> None:
        self.time_s = event.time_s if isinstance(event, Session) else max(self.time_s, event.time_s)
        if isinstance(event, Session | Start):  # the jump in the clock or the pose is not speed
            self._earlier = None
        if isinstance(event, Session):
            self._motion.clear()
        elif isinstance(event, ResetMap):
            self.earlier_maps = ()
        elif isinstance(event, Drive | Pwm | Ticks):
            self._motion.append(event)
        motion = self.latest_motion
        self.between_ticks = (
            isinstance(motion, Ticks) and motion is not event and self.time_s - motion.time_s < LONGEST_TICK_GAP_S
        )
        if estimate is not None:
            was_lost, self._lost = self._lost, estimate.state == PoseState.LOST
            self.times_found += was_lost and not self._lost
            self._follow_speed(estimate)

    def note(self, mark: Mark | None = None) -> PoseNote:
        """With a mark, the inputs from there on may be replayed onto the state that the note goes with."""
        start, localiser = self._engine.config.start, self._engine.localiser
        pose = (start.x, start.y, start.heading, start.sigma, start.heading_sigma)
        if (estimate := self._engine.estimate) is not None:
            sigmas = widest_sd_m(estimate), math.sqrt(max(estimate.var_heading_rad2, 0.0))
            pose = (estimate.x_m, estimate.y_m, estimate.heading_rad, *sigmas)
        x_m, y_m, heading_rad, sigma_m, heading_sigma_rad = map(float, pose)
        return PoseNote(
            self.boot_id,
            time.monotonic(),
            x_m,
            y_m,
            heading_rad,
            sigma_m,
            heading_sigma_rad,
            float(self._speed_m_s),
            float(self._turn_rate_rad_s),
            (start.x, start.y, start.heading),
            bool(estimate and estimate.state == PoseState.LOST),
            bookmark=Bookmark(mark, float(self.time_s), self._motion_in_force()) if mark else None,
            map_taken=self._engine.config.state.map_taken,
            earlier_maps=self.earlier_maps,
            origin=self._engine.config.map_area.origin,
            exposure=self._engine.config.camera.exposure_settings,
            unknown=() if localiser.has_map else localiser.frame.unknown,
        )

    def _motion_in_force(self) -> list[bytes]:
        obeyed_until_s = self.time_s - self._engine.config.motion.lag
        obeyed = [dataclasses.replace(each, heading_rad=None) for each in self._motion if each.time_s <= obeyed_until_s]
        waiting = [each for each in self._motion if each.time_s > obeyed_until_s]
        return [encode_event(each) for each in obeyed[-1:] + waiting]

    def _follow_speed(self, estimate: Estimate) -> None:
        if (earlier := self._earlier) is not None:
            if estimate.time_s - earlier.time_s < SPEED_WINDOW_S:
                return
            self._speed_m_s, self._turn_rate_rad_s = _speeds(earlier, estimate)
        self._earlier = estimate


def note_after(note: PoseNote, poses: Sequence[Estimate]) -> PoseNote:
    """Return the note with the last of these poses, which were published after it, and the speed at that time."""
    if not poses:
        return note
    last, speeds = poses[-1], (note.speed_m_s, note.turn_rate_rad_s)
    if earlier := [pose for pose in poses if last.time_s - pose.time_s >= SPEED_WINDOW_S]:
        speeds = _speeds(earlier[-1], last)
    return msgspec.structs.replace(
        note,
        monotonic_s=last.time_s,
        x_m=last.x_m,
        y_m=last.y_m,
        heading_rad=last.heading_rad,
        sigma_m=widest_sd_m(last),
        heading_sigma_rad=math.sqrt(max(last.var_heading_rad2, 0.0)),
        speed_m_s=speeds[0],
        turn_rate_rad_s=speeds[1],
        lost=last.state == PoseState.LOST,
    )


def _speeds(earlier: Estimate, later: Estimate) -> tuple[float, float]:
    """Return the speed and the turn rate. The speed is by dead reckoning, which pose corrections do not disturb."""
    span_s = later.time_s - earlier.time_s
    moved_m = math.hypot(later.reckoned_x_m - earlier.reckoned_x_m, later.reckoned_y_m - earlier.reckoned_y_m)
    return moved_m / span_s, abs(wrap(later.heading_rad - earlier.heading_rad)) / span_s


def is_moving(note: PoseNote) -> bool:
    return note.speed_m_s * SPEED_WINDOW_S > MOVED_M or note.turn_rate_rad_s * SPEED_WINDOW_S > TURNED_RAD


def moved_since(note: PoseNote, until_s: float, time_s: float) -> Start:
    """The saved pose, its uncertainty widened by how far the robot could have driven since."""
    untracked_s = min(max(until_s - note.monotonic_s, 0.0), LONGEST_UNTRACKED_S) if is_moving(note) else 0.0
    sigma_m = math.hypot(note.sigma_m, note.speed_m_s * untracked_s)
    heading_sigma_rad = min(math.pi, math.hypot(note.heading_sigma_rad, note.turn_rate_rad_s * untracked_s))
    return Start(time_s, note.x_m, note.y_m, note.heading_rad, sigma_m, heading_sigma_rad, note.unknown)


def differs(note: PoseNote, saved: PoseNote) -> bool:
    return (
        math.hypot(note.x_m - saved.x_m, note.y_m - saved.y_m) > MOVED_M
        or abs(wrap(note.heading_rad - saved.heading_rad)) > TURNED_RAD
        or (is_moving(note), note.lost) != (is_moving(saved), saved.lost)
    )
