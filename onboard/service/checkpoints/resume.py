"""How the map and pose come back after a crash or a reboot: a checkpoint, then the inputs recorded after it."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import json
import logging
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import msgspec
import numpy as np

from hostlink.formats.common.settings import parse, to_tables
from hostlink.formats.gps.fixes import origin_shift_m
from hostlink.model.estimates import PoseState
from hostlink.model.events import Carried, Event, Sample, Session, Start
from hostlink.recording.openings import unknown_start
from hostlink.recording.records import decode_event
from hostlink.recording.segments import Mark
from hostlink.recording.tail import Tail
from onboard.config import Config, configured_start
from onboard.localisation.settings import START_KEYS
from onboard.saved_map.file import TABLES
from onboard.service.checkpoints.file import PoseNote
from onboard.service.checkpoints.pose_notes import PoseTracker, differs, is_moving, moved_since
from onboard.service.checkpoints.replay_guard import ReplayGuard
from onboard.service.checkpoints.restoring import Restorer, Slow
from onboard.service.checkpoints.store import RESTORE_NAME, CheckpointStore

if TYPE_CHECKING:
    from onboard.engine.step import Engine

log = logging.getLogger(__name__)

GUARD_NAME = "replay.guard"
TAILS_CUT = "recording tails cut short"
SKIPPED = "recorded inputs skipped: the estimator failed on them"


class Resumption:
    """Making one restores the engine. It records and publishes nothing, and calls `alive` for each input."""

    def __init__(
        self,
        engine: Engine,
        store: CheckpointStore,
        tail_after: Callable[[Mark], Tail],
        alive: Callable[[PoseNote], None],
        slow: Slow = contextlib.nullcontext,
    ) -> None:
        self.follows: Mark | None = None  # the end of the tail, if another start could get this far in the same way
        self.tail_bytes, self.tail_s = 0, 0.0
        self.restorer = restorer = Restorer(engine, store, slow)
        self._engine, self._store, self._alive, self._config = engine, store, alive, engine.config
        self._cut = self._start_edited = False
        self._is_recorded = False  # whether the recording reaches back to the checkpoint
        found = restorer.load()
        self.found, self.revision = bool(found or restorer.map_file), engine.maps.revision
        self._saved, self._later = found[1] if found else None, store.load_pose()
        if found:
            log.info("resumed the map from %s", found[0].name)
        self.checkpoint = found[1].bookmark.mark if found and found[1].bookmark else None
        self.map_taken = found[1].map_taken if found else restorer.map_file_label
        self.was_chosen = bool(found and found[0].name == RESTORE_NAME)
        self._was_put_aside = bool(found and found[0].parent == store.kept_folder)
        if self._was_put_aside and self._later and self._later.same_map_as not in (None, self.checkpoint):
            self._later = None  # a pose on another map
        self._drop_stale_note()
        if self._saved and self.checkpoint:
            self._catch_up(self._saved, tail_after)
            self._drop_stale_note()
        made_with = restorer.map_file.config if restorer.map_file else Config()
        # These two are the map's, as it was saved.
        self.origin = self._saved.origin if self._saved else made_with.map_area.origin
        self.exposure = self._saved.exposure if self._saved else made_with.camera.exposure_settings
        if self._saved and self._config.has_gps:
            self._follow_origin(self._saved)
        if restorer.remade:
            self.follows = None

    def placing(self, config: Config, boot_id: str, time_s: float) -> list[Event]:
        """The events that set the pose at the start of the new session."""
        start, configured = config.start, configured_start(config, time_s)
        later, note, map_file = self._later, self._later or self._saved, self.restorer.map_file
        if note is None:
            return [dataclasses.replace(configured, unknown=tuple(START_KEYS)) if map_file else configured]
        if self._start_edited or note.start != (start.x, start.y, start.heading):
            log.info("[start] has changed, so the robot begins there")
            return [configured]
        needs_pose = later is not None or self.restorer.remade
        if not boot_id or note.boot_id != boot_id:
            if config.state.after_reboot == "start" or not self.found:  # relocalisation needs a map
                log.info("the computer has rebooted, and the robot begins at [start]")
                return [configured]
            log.info("the computer has rebooted, so the pose is widened: the robot may have been carried")
            return self._lost_near(moved_since(note, note.monotonic_s, time_s), needs_pose)
        log.info("resumed the pose at x %.2f m, y %.2f m", note.x_m, note.y_m)
        drove_on = self._cut and (later is None or later.same_map_as is not None)  # past the last that is known
        is_old = self._was_put_aside or self.was_chosen or map_file is not None  # it may have driven on another map
        pose, needs_pose = moved_since(note, time_s, time_s), needs_pose or is_moving(note)
        knows_it_is_lost = self._engine.localiser.state == PoseState.LOST and not needs_pose
        if drove_on or is_old or (note.lost and not knows_it_is_lost):
            return self._lost_near(pose, needs_pose)
        return [pose] if needs_pose else []

    def unrecorded_pose(self, time_s: float) -> Start | None:
        """Where the engine has the robot, if no input of the recording accounts for that."""
        return (
            None if self._is_recorded or not self._saved else moved_since(self._saved, self._saved.monotonic_s, time_s)
        )

    def _lost_near(self, pose: Start, needs_pose: bool) -> list[Event]:
        if self.restorer.remade and not self._engine.localiser.has_map:
            return [unknown_start(pose.time_s, pose)]  # with nothing to search, Carried would put it at [start]
        return [*[pose] * needs_pose, Carried(pose.time_s)]

    def _follow_origin(self, saved: PoseNote) -> None:
        """A robot with a GPS is where its fixes say, so its map keeps its place on the Earth."""
        east_m, north_m = origin_shift_m(saved.origin, self._config.map_area.origin)
        if not (east_m or north_m):
            return
        self.restorer.move_origin((east_m, north_m), saved)
        self._saved, self._later = (
            msgspec.structs.replace(note, x_m=note.x_m + east_m, y_m=note.y_m + north_m)
            if note and note.origin == saved.origin
            else note
            for note in (saved, self._later)
        )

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
        while not self._replay(tail := tail_after(note.bookmark.mark), note, moved or self.restorer.remade, guard):
            self.restorer.load()  # the failed step may have left the engine half changed
            self.revision = self._engine.maps.revision
        self._engine.estimate = None  # it is on the last run's clock
        self._cut, self._is_recorded = tail.cut or guard.limit is not None, not tail.absent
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
        """Return False if the engine raised an exception, after telling the guard on which input."""
        tracker, self.tail_s, stepped = PoseTracker(self._engine, note.boot_id, note), 0.0, False
        tracker.earlier_maps = self.restorer.earlier_maps
        with guard.watching():
            for index, (event, config, boot_id) in enumerate(itertools.islice(tail, guard.limit)):
                if index in guard.skipped:
                    continue
                guard.take(index)
                self._alive(note)
                try:
                    for each in (event,) if stepped else (*self._lead_in(note, moved, config), event):
                        self.tail_s += 0.0 if isinstance(each, Session) else max(each.time_s - tracker.time_s, 0.0)
                        tracker.observe(each, self._engine.step(self._on_own_map(each)))
                except Exception:  # whatever ended the last run must not end this one too
                    log.exception("the estimator failed on a recorded %s", type(event).__name__)
                    guard.skip(index)
                    return False
                tracker.boot_id, stepped = boot_id, True
            if stepped:
                self._engine.step(Sample(tracker.time_s, {}))
                self._saved = msgspec.structs.replace(tracker.note(), monotonic_s=tracker.time_s)
                self.restorer.earlier_maps = tracker.earlier_maps
                self._later = None if self._later is note else self._later
        return True

    def _lead_in(self, note: PoseNote, moved: bool, config: str) -> Iterator[Event]:
        """Yield what a restored engine lacks: the settings of the recorded inputs, the pose and the motion."""
        bookmark = note.bookmark
        assert bookmark
        yield Session(bookmark.time_s, json.loads(config) if config else to_tables(self._engine.config))
        if moved:
            yield moved_since(note, note.monotonic_s, bookmark.time_s)
            if note.lost:
                yield Carried(bookmark.time_s)
        yield from map(decode_event, bookmark.motion)

    def _on_own_map(self, event: Event) -> Event:
        """A recorded Session gets this start's tables for the map, which are those that the engine was made with."""
        if not isinstance(event, Session):
            return event
        own, recorded = self._config, parse(event.config, Config, "the recording")
        area = msgspec.structs.replace(own.map_area, origin=recorded.map_area.origin)
        config = msgspec.structs.replace(recorded, **{name: getattr(own, name) for name in TABLES} | {"area": area})
        was_m, is_m = ((each.start.x, each.start.y) for each in (recorded, own))
        if was_m != is_m and not self._engine.maps.covers(np.array(was_m)):  # the engine would refuse it
            config, self._start_edited = msgspec.structs.replace(config, start=own.start), True
        return Session(event.time_s, to_tables(config))
