"""How the map and pose come back after a crash or a reboot: a checkpoint, then the inputs recorded after it."""

from __future__ import annotations

import itertools
import json
import logging
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import msgspec

from hostlink.formats.settings import to_tables
from hostlink.model.events import Carried, Event, Sample, Session
from hostlink.recording.records import decode_event
from hostlink.recording.segments import Mark
from hostlink.recording.tail import Tail
from onboard.config import Config, configured_start
from onboard.service.checkpoints.file import Arrays, PoseNote
from onboard.service.checkpoints.pose_notes import PoseTracker, differs, is_moving, moved_since
from onboard.service.checkpoints.replay_guard import ReplayGuard
from onboard.service.checkpoints.store import CheckpointStore, ConfigMismatch

if TYPE_CHECKING:
    from onboard.engine import Engine

log = logging.getLogger(__name__)

GUARD_NAME = "replay.guard"
TAILS_CUT = "recording tails cut short"
SKIPPED = "recorded inputs skipped: the estimator failed on them"


class Resumption:
    """Making one brings the engine to where it last was. Nothing is recorded or published on the way."""

    def __init__(
        self, engine: Engine, store: CheckpointStore, tail_after: Callable[[Mark], Tail], alive: Callable[[], None]
    ) -> None:
        self.follows: Mark | None = None  # the end of the tail, if another start could get this far in the same way
        self.tail_bytes, self.tail_s = 0, 0.0
        self._engine, self._store, self._alive = engine, store, alive
        self._cut = False
        found = store.load(self._restore)
        self.found, self.revision = found is not None, engine.maps.revision
        self._saved, self._later = found[1] if found else None, store.load_pose()
        if found:
            log.info("resumed the map from %s", found[0].name)
        self.checkpoint = found[1].bookmark.mark if found and found[1].bookmark else None
        self.map_taken = found[1].map_taken if found else None
        other_map = not found or found[0].parent == store.kept_folder
        if other_map and self._later and self._later.same_map_as not in (None, self.checkpoint):
            self._later = None  # a pose on the map that has just been put aside
        self._drop_stale_note()
        if self._saved and self.checkpoint:
            self._catch_up(self._saved, tail_after)
            self._drop_stale_note()

    def placing(self, config: Config, boot_id: str, time_s: float) -> list[Event]:
        """The events that set the pose at the start of the new session."""
        start, configured = config.start, configured_start(config, time_s)
        later, note = self._later, self._later or self._saved
        if note is None:
            return [configured]
        if note.start != (start.x, start.y, start.heading):
            log.info("[start] has changed, so the robot begins there")
            return [configured]
        if not boot_id or note.boot_id != boot_id:
            if config.state.after_reboot == "start" or not self.found:  # relocalisation needs a map
                log.info("the computer has rebooted, and the robot begins at [start]")
                return [configured]
            log.info("the computer has rebooted, so the pose is widened: the robot may have been carried")
            return [*([moved_since(later, later.monotonic_s, time_s)] if later else []), Carried(time_s)]
        log.info("resumed the pose at x %.2f m, y %.2f m", note.x_m, note.y_m)
        drove_on = self._cut and (later is None or later.same_map_as is not None)  # past the last that is known
        if not later and not is_moving(note):
            return [Carried(time_s)] if drove_on else []
        return [moved_since(note, time_s, time_s), *([Carried(time_s)] if note.lost or drove_on else [])]

    def _drop_stale_note(self) -> None:
        later, saved = self._later, self._saved
        if later and saved and later.boot_id == saved.boot_id and later.monotonic_s < saved.monotonic_s:
            self._later = None

    def _catch_up(self, note: PoseNote, tail_after: Callable[[Mark], Tail]) -> None:
        moved = False
        if (later := self._later) and later.bookmark and later.same_map_as == self.checkpoint:
            note, moved = later, differs(later, note)  # the inputs between the two left the map as it was
            if not moved:
                self._saved, self._later = later, None
        assert note.bookmark
        guard = ReplayGuard(self._store.folder / GUARD_NAME, note.bookmark.mark)
        while not self._replay(tail := tail_after(note.bookmark.mark), note, moved, guard):
            self._store.load(self._restore)  # the failed step may have left the engine half changed
            self.revision = self._engine.maps.revision
        self._engine.estimate = None  # it is on the last run's clock
        self._cut = tail.cut or guard.limit is not None
        if guard.skipped:
            self._store.counts[SKIPPED] += len(guard.skipped)
            log.warning("%d recorded inputs are skipped, since the estimator failed on them", len(guard.skipped))
        if self._cut:
            self._store.counts[TAILS_CUT] += 1
            log.warning("the recording can only be replayed for %.1f s after the checkpoint", self.tail_s)
        elif tail.absent:
            log.info("the recording has nothing from the run that wrote the checkpoint")
        elif self.tail_s:
            log.info("replayed the %.1f s that were recorded after it", self.tail_s)
        if not (self._cut or guard.skipped or (self._later and self._later is not note)):
            self.follows, self.tail_bytes = tail.end, tail.size_bytes

    def _replay(self, tail: Tail, note: PoseNote, moved: bool, guard: ReplayGuard) -> bool:
        """False if the engine raised. The guard then knows on which input."""
        tracker, self.tail_s, stepped = PoseTracker(self._engine, note.boot_id, note), 0.0, False
        with guard.watching():
            for index, (event, config, boot_id) in enumerate(itertools.islice(tail, guard.limit)):
                if index in guard.skipped:
                    continue
                guard.take(index)
                self._alive()
                try:
                    for each in (event,) if stepped else (*self._lead_in(note, moved, config), event):
                        self.tail_s += 0.0 if isinstance(each, Session) else max(each.time_s - tracker.time_s, 0.0)
                        tracker.observe(each, self._engine.step(each))
                except Exception:  # whatever ended the last run must not end this one too
                    log.exception("the estimator failed on a recorded %s", type(event).__name__)
                    guard.skip(index)
                    return False
                tracker.boot_id, stepped = boot_id, True
            if stepped:
                self._engine.step(Sample(tracker.time_s, {}))
                self._saved = msgspec.structs.replace(tracker.note(), monotonic_s=tracker.time_s)
                self._later = None if self._later is note else self._later
        return True

    def _lead_in(self, note: PoseNote, moved: bool, config: str) -> Iterator[Event]:
        """What a restored engine lacks: the settings that the inputs were recorded under, the pose and the motion."""
        bookmark = note.bookmark
        assert bookmark
        yield Session(bookmark.time_s, json.loads(config) if config else to_tables(self._engine.config))
        if moved:
            yield moved_since(note, note.monotonic_s, bookmark.time_s)
            if note.lost:
                yield Carried(bookmark.time_s)
        yield from map(decode_event, bookmark.motion)

    def _restore(self, arrays: Arrays) -> None:
        from onboard.engine_state import StateMismatch  # numba loads with the engine, and `--help` must not pay for it

        try:
            self._engine.restore(arrays)
        except StateMismatch as error:
            raise ConfigMismatch(str(error)) from error
