"""When the map and pose are saved, and how they come back after a crash or a reboot."""

from __future__ import annotations

import logging
import math
import time
from pathlib import Path
from typing import TYPE_CHECKING

from hostlink.model.estimates import Estimate, PoseState, widest_sd_m
from hostlink.model.events import Carried, Event, Start
from onboard.config import Config, configured_start
from onboard.service.checkpoints.file import Arrays, PoseNote
from onboard.service.checkpoints.store import CheckpointStore, ConfigMismatch
from onboard.service.worker import Worker

if TYPE_CHECKING:
    from onboard.engine import Engine
    from onboard.engine_state import Snapshot

log = logging.getLogger(__name__)

BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
MOVED_M = 0.01
TURNED_RAD = 0.02
SPEED_WINDOW_S = 1.0
LONGEST_UNTRACKED_S = 600.0
RETRY_S = 1.0
FINAL_WAIT_S = 10.0


def boot_id() -> str:
    """Empty where the system has none, which makes every start count as a reboot."""
    try:
        return BOOT_ID.read_text().strip()
    except OSError:
        return ""


class Checkpointer:
    """Called on the loop's thread, which only ever takes a snapshot; a worker does the writing."""

    def __init__(self, engine: Engine, config: Config, store: CheckpointStore) -> None:
        self.store = store
        self.worker = Worker("checkpoint")
        self.saved_s: float | None = None
        self._engine = engine
        self._config = config
        self._interval_s = config.state.checkpoint_interval
        self._boot_id = boot_id()
        self._saved_revision: int | None = engine.maps.revision
        self._saved_note: PoseNote | None = None
        self._due_s = 0.0
        self._disk_fault: str | None = None
        self._earlier: Estimate | None = None
        self._speed_m_s = 0.0
        self._turn_rate_rad_s = 0.0

    def resume(self, time_s: float) -> list[Event]:
        """Restore the engine if there is a checkpoint. Returns the events that set its pose, to be recorded too."""
        start = self._config.start
        configured = configured_start(self._config, time_s)
        found = self.store.load(self._restore)
        self._saved_revision = self._engine.maps.revision
        saved = found[1] if found else None
        if found:
            log.info("resumed the map from %s", found[0].name)
        later = self.store.load_pose()
        if later and saved and later.boot_id == saved.boot_id and later.monotonic_s < saved.monotonic_s:
            later = None
        note = later or saved
        if note is None:
            return [configured]
        if note.start != (start.x, start.y, start.heading):
            log.info("[start] has changed, so the robot begins there")
            return [configured]
        if not self._boot_id or note.boot_id != self._boot_id:
            if self._config.state.after_reboot == "start" or not found:  # relocalisation needs a map
                log.info("the computer has rebooted, and the robot begins at [start]")
                return [configured]
            log.info("the computer has rebooted, so the pose is widened: the robot may have been carried")
            return [*([_moved_since(later, later.monotonic_s, time_s)] if later else []), Carried(time_s)]
        log.info("resumed the pose at x %.2f m, y %.2f m", note.x_m, note.y_m)
        if not later and not _is_moving(note):
            return []
        return [_moved_since(note, time_s, time_s), *([Carried(time_s)] if note.lost else [])]

    def observe(self, estimate: Estimate) -> None:
        """Follow the dead-reckoned speed, which pose corrections do not disturb."""
        earlier = self._earlier
        if earlier is not None:
            span_s = estimate.time_s - earlier.time_s
            if span_s < SPEED_WINDOW_S:
                return
            moved_m = math.hypot(
                estimate.reckoned_x_m - earlier.reckoned_x_m, estimate.reckoned_y_m - earlier.reckoned_y_m
            )
            self._speed_m_s = moved_m / span_s
            self._turn_rate_rad_s = _angle_between(estimate.heading_rad, earlier.heading_rad) / span_s
        self._earlier = estimate

    def restart_speed_estimate(self) -> None:
        """The robot was put somewhere, so the jump in its pose is not speed."""
        self._earlier = None

    def save_if_due(self, now_s: float) -> None:
        if now_s >= self._due_s and self.worker.idle and self._begin_save():
            # The interval bounds what a crash can lose, so the time that a write takes comes out of it.
            self._due_s = now_s + max(self._interval_s / 4, self._interval_s - self.worker.last_duration_s)
        elif self._disk_fault:
            self._due_s = min(self._due_s, now_s + RETRY_S)

    def save_soon(self) -> None:
        self._due_s = 0.0

    def save_now(self) -> bool:
        """Begin a checkpoint whether or not the map has changed, unless one is being written."""
        if not self.worker.idle:
            return False
        self._saved_revision = None
        return self._begin_save()

    def finish(self) -> None:
        if self.worker.wait(FINAL_WAIT_S) and self._begin_save():
            self.worker.wait(FINAL_WAIT_S)
        self.worker.close()

    def warnings(self) -> list[str]:
        return [text for text in (self._disk_fault, self.worker.failure) if text]

    def note(self) -> PoseNote:
        start = self._config.start
        pose = (start.x, start.y, start.heading, start.sigma, start.heading_sigma)
        if (estimate := self._engine.estimate) is not None:
            sigmas = widest_sd_m(estimate), math.sqrt(max(estimate.var_heading_rad2, 0.0))
            pose = (estimate.x_m, estimate.y_m, estimate.heading_rad, *sigmas)
        x_m, y_m, heading_rad, sigma_m, heading_sigma_rad = map(float, pose)
        motion = float(self._speed_m_s), float(self._turn_rate_rad_s)
        history = (start.x, start.y, start.heading), bool(estimate and estimate.state == PoseState.LOST)
        return PoseNote(
            self._boot_id, time.monotonic(), x_m, y_m, heading_rad, sigma_m, heading_sigma_rad, *motion, *history
        )

    def _begin_save(self) -> bool:
        revision, note = self._engine.maps.revision, self.note()
        if revision != self._saved_revision:
            snapshot = self._engine.snapshot()
            self.worker.begin(lambda: self._write(snapshot, revision, note))
        elif self._saved_note is None:
            self._saved_note = note
            return False
        elif _differs(note, self._saved_note):
            self.worker.begin(lambda: self._write(None, revision, note))
        else:
            return False
        return True

    def _write(self, snapshot: Snapshot | None, revision: int, note: PoseNote) -> None:
        try:
            if snapshot is None:
                self.store.save_pose(note)
            else:
                self.store.save(snapshot.arrays(), note)
        except OSError as error:
            self.store.counts["checkpoints failed"] += 1
            fault = f"cannot save to {self.store.folder}: {error.strerror}; the map is only in memory"
            if fault != self._disk_fault:
                log.warning("%s", fault)
            self._disk_fault = fault
            return
        if self._disk_fault:
            log.info("saving works again")
        self._disk_fault = None
        self._saved_revision, self._saved_note, self.saved_s = revision, note, note.monotonic_s

    def _restore(self, arrays: Arrays) -> None:
        from onboard.engine_state import StateMismatch  # numba loads with the engine, and `--help` must not pay for it

        try:
            self._engine.restore(arrays)
        except StateMismatch as error:
            raise ConfigMismatch(str(error)) from error


def _is_moving(note: PoseNote) -> bool:
    return note.speed_m_s * SPEED_WINDOW_S > MOVED_M or note.turn_rate_rad_s * SPEED_WINDOW_S > TURNED_RAD


def _moved_since(note: PoseNote, until_s: float, time_s: float) -> Start:
    """The saved pose, its uncertainty widened by how far the robot could have driven since."""
    untracked_s = min(max(until_s - note.monotonic_s, 0.0), LONGEST_UNTRACKED_S) if _is_moving(note) else 0.0
    sigma_m = math.hypot(note.sigma_m, note.speed_m_s * untracked_s)
    heading_sigma_rad = min(math.pi, math.hypot(note.heading_sigma_rad, note.turn_rate_rad_s * untracked_s))
    return Start(time_s, note.x_m, note.y_m, note.heading_rad, sigma_m, heading_sigma_rad)


def _differs(note: PoseNote, saved: PoseNote) -> bool:
    return (
        math.hypot(note.x_m - saved.x_m, note.y_m - saved.y_m) > MOVED_M
        or _angle_between(note.heading_rad, saved.heading_rad) > TURNED_RAD
        or (_is_moving(note), note.lost) != (_is_moving(saved), saved.lost)
    )


def _angle_between(one_rad: float, other_rad: float) -> float:
    return abs(math.remainder(one_rad - other_rad, math.tau))
