"""Poses for the time that a start spends replaying the recording's tail, and then the inputs that waited meanwhile.

A second, small engine follows the motion and the fixes from the last recorded pose. It maps nothing.
"""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import math
import time
from collections import Counter, deque
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from hostlink.model.errors import InputError
from hostlink.model.estimates import Estimate, PoseState
from hostlink.model.events import Event, Frame, Sample, Start
from hostlink.recording.records import Malformed, decode_pose
from hostlink.recording.segments import open_segment
from hostlink.recording.streams import segment_paths
from onboard.config import Config, configured_start
from onboard.field.settings import AreaSettings
from onboard.service.checkpoints.file import PoseNote
from onboard.service.checkpoints.pose_notes import moved_since, note_after

if TYPE_CHECKING:
    from onboard.engine.step import Engine

log = logging.getLogger(__name__)

BEGIN_AFTER_S = 0.5  # A replay that is over sooner needs no interim poses.
POSE_EVERY_S = 0.1
LAG_S = 0.2  # A pose stays this far behind the clock, so that it overtakes few events on their way here.
CAUGHT_UP_S = 2.0  # The real engine takes over once it is no further behind than this.
_RECENT_POSES = 256
_NEWEST_FILES = 8

Peek = Callable[[int], tuple[list[Event], int]]  # See `Inbox.peek`.


class InterimPoses:
    """It is used on the loop's thread. `estimate` is the newest pose that it has published."""

    def __init__(self, config: Config, recording: Path, boot_id: str, publish: Callable[[Estimate], None]) -> None:
        self.estimate: Estimate | None = None
        self.is_active = False
        self._config, self._recording, self._boot_id, self._publish = config, recording, boot_id, publish
        self._engine: Engine | None = None
        self._peek: Peek = lambda number: ([], number)
        self._note: PoseNote | None = None
        self._peeked, self._began_s, self._due_s, self._lost = 0, 0.0, math.inf, False

    def begin(self, began_s: float, peek: Peek) -> None:
        """Note that the devices have been read since this time, and that a tail may now be replayed."""
        self._began_s, self._peek, self.is_active = began_s, peek, True

    def replaying(self, note: PoseNote) -> None:
        """Call this for each input of the tail, with the checkpoint's note."""
        if self._note is None and self.is_active:
            self._note, self._due_s = note, max(time.monotonic(), self._began_s) + BEGIN_AFTER_S
        self._publish_if_due()

    def stands_in_for(self, estimate: Estimate) -> bool:
        """Return whether the real engine's estimate is older than a published pose, and so must not be published."""
        if self.estimate is None or estimate.time_s > self.estimate.time_s:
            self.is_active, self.estimate, self._engine, self._due_s = False, None, None, math.inf
        elif time.monotonic() - estimate.time_s > CAUGHT_UP_S:
            self._publish_if_due()
        return self.is_active

    def _publish_if_due(self) -> None:
        if (now_s := time.monotonic()) < self._due_s:
            return
        self._due_s = now_s + POSE_EVERY_S
        try:
            estimate = self._follow(now_s - LAG_S)
        except Exception:  # The real engine is still on its way, and will report a fault of the inputs.
            log.exception("there are no poses until the recording has been replayed")
            self._due_s = math.inf
            return
        if self.estimate is None or estimate.time_s > self.estimate.time_s:
            state = PoseState.LOST if self._lost else estimate.state
            self.estimate = dataclasses.replace(estimate, state=state, mapping=False)
            self._publish(self.estimate)

    def _follow(self, time_s: float) -> Estimate:
        engine = self._engine = self._engine or self._new_engine()
        events, self._peeked = self._peek(self._peeked)
        for event in events:
            if not isinstance(event, Sample | Frame):
                engine.step(event)
        estimate = engine.step(Sample(time_s, {}))
        assert estimate
        return estimate

    def _new_engine(self) -> Engine:
        from onboard.engine.step import Engine  # The service loads numba only once its cache has been checked.

        area = AreaSettings((-1.0, 1.0), (-1.0, 1.0), 1.0, origin=self._config.map_area.origin)
        config = msgspec.structs.replace(self._config, area=area, start=Config().start, trend=None)
        engine = Engine(config, "odometry", frames=False)
        engine.step(self._start())
        log.info("the recording is still being replayed, so poses come from the motion and any fixes for now")
        return engine

    def _start(self) -> Start:
        """Return where the robot was when its devices were first read, by the rules of `Resumption.placing`."""
        assert self._note
        config, note = self._config, note_after(self._note, _last_poses(self._recording))
        rebooted = not self._boot_id or note.boot_id != self._boot_id
        start_edited = note.start != (config.start.x, config.start.y, config.start.heading)
        if start_edited or (rebooted and config.state.after_reboot == "start"):
            return configured_start(config, self._began_s)
        self._lost = note.lost or rebooted or note.origin not in (None, config.map_area.origin)
        return moved_since(note, note.monotonic_s if rebooted else self._began_s, self._began_s)


def _last_poses(recording: Path) -> list[Estimate]:
    for path in segment_paths(recording, "poses")[: -_NEWEST_FILES - 1 : -1]:
        with contextlib.suppress(Malformed, OSError, InputError):
            if records := deque(open_segment(path).records(Counter()), _RECENT_POSES):
                return [decode_pose(record.data).estimate() for record in records]
    return []
