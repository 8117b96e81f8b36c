"""When the map and pose are saved: rarely while the recording holds the rest, and otherwise at every interval."""

from __future__ import annotations

import contextlib
import errno
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from hostlink.recording.recorder import FLUSH_INTERVAL_S
from hostlink.recording.segments import Mark
from hostlink.recording.streams import FOLDER_NAME
from onboard.config import Config
from onboard.service.checkpoints.file import PoseNote
from onboard.service.checkpoints.interim import InterimPoses
from onboard.service.checkpoints.pacing import Pacer
from onboard.service.checkpoints.pose_notes import PoseTracker, differs
from onboard.service.checkpoints.restoring import Slow
from onboard.service.checkpoints.resume import Resumption
from onboard.service.checkpoints.store import CheckpointStore
from onboard.service.exposure import KeptExposure
from onboard.service.worker import Worker

if TYPE_CHECKING:
    from hostlink.link.robot.link import InputTally, RobotLink
    from onboard.engine.state import Snapshot
    from onboard.engine.step import Engine

log = logging.getLogger(__name__)

BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
RETRY_S = 1.0
BOOKMARK_EVERY_S = 60.0  # while nothing changes, so that a start need not replay hours of standing still
FINAL_WAIT_S = 10.0


def boot_id() -> str:
    """Empty where the system has none, which makes every start count as a reboot."""
    try:
        return BOOT_ID.read_text().strip()
    except OSError:
        return ""


class Checkpointer:
    """Called on the loop's thread, which only ever takes a snapshot; a worker does the writing."""

    def __init__(
        self, engine: Engine, config: Config, store: CheckpointStore, link: RobotLink, exposure: KeptExposure
    ) -> None:
        self.store, self._exposure = store, exposure
        self.worker = Worker("checkpoint")
        self.tracker = PoseTracker(engine, boot_id())
        self.interim = InterimPoses(config, store.state_dir / FOLDER_NAME, self.tracker.boot_id, link.publish_pose)
        self.saved_s: float | None = None
        self.resumed_map = False
        self.resumed_file = False  # whether that came from the map file, for lack of a checkpoint
        self._engine, self._link = engine, link
        self._interval_s = config.state.checkpoint_interval
        self._pacer = Pacer()
        self._saved_revision: int | None = engine.maps.revision
        self._saved_note: PoseNote | None = None
        self._checkpoint: Mark | None = None
        self._tail_from: InputTally | None = None  # None unless a start would replay this run's inputs
        self._due_s = self._bookmark_due_s = 0.0
        self._urgent = False
        self._times_found = 0
        self._disk_fault: str | None = None

    @property
    def bytes_written(self) -> int:
        """All that counts against the budget."""
        return self.store.bytes_written + self._engine.maps.shelf.bytes_written

    @property
    def has_map(self) -> bool:
        """Whether there is more than a few samples, here or set aside by a config edit."""
        return self._engine.localiser.has_map or bool(self.tracker.earlier_maps)

    def resume(
        self, time_s: float, alive: Callable[[], None] = lambda: None, slow: Slow = contextlib.nullcontext
    ) -> Resumption:
        """Bring the engine to where it was. The result's `placing` must follow the new Session."""

        def replaying(note: PoseNote) -> None:
            alive()
            self.interim.replaying(note)

        resumed = Resumption(self._engine, self.store, self._link.tail, replaying, slow)
        self.resumed_map, self.resumed_file = resumed.found, resumed.restorer.map_file is not None
        self.tracker.earlier_maps = resumed.restorer.earlier_maps
        self.store.reserve_room_for_pose()
        self._link.begin_run(resumed.follows, self.tracker.boot_id)
        self._saved_revision, self._checkpoint = resumed.revision, resumed.checkpoint
        if resumed.follows:
            self._tail_from = self._link.tally()._replace(size_bytes=-resumed.tail_bytes)
        elif resumed.checkpoint or resumed.restorer.remade:
            self._saved_revision = None  # so that the next start does not meet the same fault
        self._pacer.saved(time_s - resumed.tail_s)
        self._bookmark_due_s = time_s - resumed.tail_s + BOOKMARK_EVERY_S
        return resumed

    def forget_tail(self) -> None:
        """While the worker is idle: the engine has another map, so what is recorded next is not for the old one."""
        self._link.begin_run(None, self.tracker.boot_id)
        self._saved_revision = self._checkpoint = self._tail_from = None
        self.tracker.earlier_maps = ()

    def save_if_due(self, now_s: float) -> None:
        if not self.worker.idle:
            return
        affordable = self._pacer.is_due(now_s, self.bytes_written)
        if self._disk_fault:
            self._due_s = min(self._due_s, now_s + RETRY_S)
        if now_s < self._due_s:
            return
        changed, recorded = self._engine.maps.revision != self._saved_revision, self._is_recorded()
        # A checkpoint does not hold the search of a robot that is lost, so a replay might not find it again.
        self._urgent |= changed and self.tracker.times_found > self._times_found
        self._urgent |= self._has_new_exposure()
        can_wait = recorded and self._interval_s > FLUSH_INTERVAL_S and not (self._urgent or self._disk_fault)
        if can_wait and (self.tracker.between_ticks or (changed and not affordable)):
            return
        stale = self._checkpoint is not None and (now_s >= self._bookmark_due_s or not recorded)
        if self._begin_save(stale):
            if changed:
                self._pacer.saved(now_s)
                self._times_found = self.tracker.times_found
            self._bookmark_due_s = now_s + BOOKMARK_EVERY_S
            # The interval bounds what a crash can lose, so the time that a write takes comes out of it.
            self._due_s = now_s + max(self._interval_s / 4, self._interval_s - self.worker.last_duration_s)
        self._urgent = False

    def save_soon(self) -> None:
        self._due_s, self._urgent = 0.0, True

    def save_now(self) -> bool:
        """Begin a checkpoint whether or not the map has changed, unless one is being written."""
        if not self.worker.idle:
            return False
        self._saved_revision = None
        self._pacer.saved(time.monotonic())
        return self._begin_save()

    def finish(self) -> None:
        """Leave no tail, so that the next start has exactly this map."""
        if self.worker.wait(FINAL_WAIT_S) and self._begin_save(stale_bookmark=self._checkpoint is not None):
            self.worker.wait(FINAL_WAIT_S)
        self.worker.close()

    def warnings(self) -> list[str]:
        return [text for text in (self._disk_fault, self.worker.failure) if text]

    def _has_new_exposure(self) -> bool:
        return self._exposure.follow(self.has_map)

    def _is_recorded(self) -> bool:
        """Whether a start could get from what is saved to the present."""
        return self._tail_from is not None and self._link.holds_inputs_since(self._tail_from)

    def _begin_save(self, stale_bookmark: bool = False) -> bool:
        revision, changed = self._engine.maps.revision, self._engine.maps.revision != self._saved_revision
        if not (self._has_new_exposure() or changed or stale_bookmark):
            self._saved_note = self._saved_note or self.tracker.note()
            if not differs(self.tracker.note(), self._saved_note):
                return False
        note, tally = self.tracker.note(self._link.mark()), self._link.tally()
        snapshot = self._engine.snapshot() if changed else None
        self.worker.begin(lambda: self._write(snapshot, revision, note, tally))
        return True

    def _write(self, snapshot: Snapshot | None, revision: int, note: PoseNote, tally: InputTally) -> None:
        assert note.bookmark
        try:
            if snapshot is None:
                self.store.save_pose(msgspec.structs.replace(note, same_map_as=self._checkpoint))
            else:
                self.store.save(snapshot.arrays_on_demand(), note)
                self._checkpoint = note.bookmark.mark
            self._exposure.save()
        except OSError as error:
            self._note_fault(error)
            with contextlib.suppress(OSError):
                self.store.save_pose_in_place(msgspec.structs.replace(note, bookmark=None))
            return
        if self._disk_fault:
            log.info("saving works again")
        self._disk_fault, self._tail_from = None, tally if self._checkpoint else None
        self._saved_revision, self._saved_note, self.saved_s = revision, note, note.monotonic_s

    def _note_fault(self, error: OSError) -> None:
        self.store.counts["checkpoints failed"] += 1
        fault = f"cannot save to {self.store.folder}: {error.strerror}; the map is only in memory"
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            fault = f"the disk is full: {fault}"
        if fault != self._disk_fault:
            log.warning("%s", fault)
        self._disk_fault = fault
