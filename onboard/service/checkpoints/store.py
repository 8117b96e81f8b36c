"""The checkpoint folder: the last few files of checkpoints, the pose note, and the files that are kept aside."""

import contextlib
import logging
import re
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from hostlink.formats.common.atomic import PARTIAL_SUFFIX, sync, write_and_close, write_atomically
from onboard.service.checkpoints.file import VERSION, Arrays, Damaged, Encoder, PoseNote, TooNew, decode
from onboard.service.checkpoints.kept import KeptUsage, kept_folder_in

log = logging.getLogger(__name__)

GENERATIONS = 3
LEAST_APPENDED_BYTES = 16 << 20  # before a new file begins with a whole checkpoint again
CURRENT_NAME = re.compile(r"map-(\d{10})\.ckpt")
RESTORE_NAME = "restore.ckpt"
SPARE_BYTES = 2048


class ConfigMismatch(Exception):
    """A whole checkpoint that does not match the config."""


@dataclass
class _OpenFile:
    path: Path
    encoder: Encoder
    size: int
    full_size: int

    def has_room(self) -> bool:
        """False too if someone has deleted or changed it."""
        return self.size < self.full_size and self.path.exists() and self.path.stat().st_size == self.size


class CheckpointStore:
    """Only `map-NUMBER.ckpt` files are ever deleted. Whatever cannot be resumed moves to `kept/` first."""

    def __init__(self, state_dir: Path) -> None:
        self.state_dir = state_dir
        self.folder = state_dir / "checkpoints"
        self.kept_folder = kept_folder_in(state_dir)
        self.kept_usage = KeptUsage.of(self.kept_folder)
        self.refused = False  # whether `load` met a checkpoint that it could not use
        self.counts: Counter[str] = Counter()
        self.bytes_written = 0
        self._pose_path = self.folder / "pose.json"
        self._spare_path = self.folder / "pose.spare"
        self._to_keep: dict[Path, str] = {}  # files that a read-only disk has not yet let us move, and why
        self._converted: list[Path] = []  # likewise, but these are in use until a new checkpoint is whole
        self._open: _OpenFile | None = None
        self._lock = threading.Lock()  # the saving thread and a console may both write

    def load(
        self,
        restore: Callable[[Arrays], None],
        remake: Callable[[Path, Arrays, PoseNote, ConfigMismatch], None],
        instead: Callable[[], bool],
    ) -> tuple[Path, PoseNote] | None:
        """Hand the newest checkpoint to `restore`, and if that raises `ConfigMismatch`, to `remake`, which may too.

        If none is taken, `instead` may find a map elsewhere. Those that an earlier start put aside are tried last.
        """
        for partial in self._list(self.folder, f"*{PARTIAL_SUFFIX}"):
            with contextlib.suppress(OSError):
                partial.unlink()
        chosen = self._list(self.folder, RESTORE_NAME)
        current = self.current()
        put_aside = self.put_aside()
        found = None
        for path in [*chosen, *current, None, *put_aside]:
            if path is None:
                if instead():
                    break
                continue
            try:
                arrays, note, ignored_bytes = decode(path.read_bytes())
                try:
                    restore(arrays)
                except ConfigMismatch as cause:
                    remake(path, arrays, note, cause)
            except (Damaged, OSError, TooNew, ConfigMismatch) as error:
                if path not in put_aside:
                    self._refuse(path, error)
                continue
            if ignored_bytes:
                self.counts["checkpoints damaged"] += 1
                log.warning("a checkpoint in %s is cut short or damaged, so the one before it is used", path.name)
            with contextlib.suppress(OSError):  # a kill may have come between its write and its sync
                sync(path)
            # Whoever chose a checkpoint wants its map as it was, without what was recorded since. Its pose is old.
            found = path, msgspec.structs.replace(note, bookmark=None, lost=True) if path in chosen else note
            break
        if found and found[0] in chosen:
            self._to_keep.update(dict.fromkeys(current[:1], "replaced"))
            with contextlib.suppress(OSError):
                self._begin_file(arrays, found[1])
                found[0].unlink()
        with contextlib.suppress(OSError):
            self._move_aside()
            if found and found[0] not in current and found[0].exists():
                found[0].rename(self._next_path())
        self._measure_kept()
        return found

    def load_pose(self) -> PoseNote | None:
        try:
            note = msgspec.json.decode(self._pose_path.read_bytes(), type=PoseNote)
        except (OSError, msgspec.DecodeError):
            return None
        return note if note.version <= VERSION else None

    def save(self, arrays: Mapping[str, np.ndarray], note: PoseNote) -> Path:
        with self._lock:
            file, self._open = self._open, None  # a file that a write failed on is never added to
            if file is not None and file.has_room():
                # Not atomic: a power cut may leave part of it, which its checksum shows.
                written = write_and_close(file.path.open("ab"), file.encoder.encode(arrays, note))
                file.size += written
            else:
                file = self._begin_file(arrays, note)
                written = file.size
            self._open = file
            self.bytes_written += written
            with contextlib.suppress(FileNotFoundError):
                self._pose_path.replace(self._spare_path)
            self._measure_kept()
            return file.path

    def save_pose(self, note: PoseNote) -> None:
        """For a robot that moves while its map does not change, such as outside the area."""
        with self._lock:
            self.folder.mkdir(parents=True, exist_ok=True)
            self.bytes_written += write_atomically(self._pose_path, [msgspec.json.encode(note)])
            self._measure_kept()

    def reserve_room_for_pose(self) -> None:
        with self._lock, contextlib.suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True)
            if not self._spare_path.exists():
                write_atomically(self._spare_path, [b" " * SPARE_BYTES])

    def save_pose_in_place(self, note: PoseNote) -> None:
        """For a full disk, which still lets a file's own block be written over."""
        with self._lock:
            path = self._pose_path if self._pose_path.exists() else self._spare_path
            text = msgspec.json.encode(note).ljust(path.stat().st_size)
            self.bytes_written += write_and_close(path.open("r+b"), [text])
            path.replace(self._pose_path)

    def save_beside(self, path: Path, data: bytes, may_replace: Callable[[], bool]) -> None:
        """Another file whose bytes count against the checkpoints' budget. One that is up to date is left alone.

        An earlier file goes to `kept/` first, unless the caller says that it `may_replace` it.
        """
        with self._lock:
            with contextlib.suppress(OSError):
                if path.stat().st_size == len(data) and path.read_bytes() == data:
                    return
            if path.exists() and not may_replace():
                copy = self._kept_path("replaced").with_suffix(path.suffix)
                self.bytes_written += write_atomically(copy, [path.read_bytes()])
                log.warning("the earlier %s holds what the new one lacks, so it is kept as %s", path.name, copy)
                self._measure_kept()
            self.bytes_written += write_atomically(path, [data])

    def keep(self, arrays: Mapping[str, np.ndarray], note: PoseNote, reason: str) -> Path:
        """Write a copy that is never deleted or resumed by itself."""
        with self._lock:
            path = self._kept_path(reason)
            self.bytes_written += write_atomically(path, Encoder().encode(arrays, note))
            self._measure_kept()
            return path

    def keep_converted(self, path: Path, arrays: Mapping[str, np.ndarray], note: PoseNote) -> Path | None:
        """As `keep`, for the checkpoint in `path`. If the disk fails, that file is moved there once it can be."""
        try:
            return self.keep(arrays, note, "converted")
        except OSError:
            self._converted.append(path)
            return None

    def put_aside(self) -> list[Path]:
        """Checkpoints that a start could neither take nor convert, newest first."""
        return sorted(self._list(self.kept_folder, "*-unmatched-*.ckpt"), reverse=True)

    def current(self) -> list[Path]:
        """Newest first, by number: a Pi's wall clock can run backwards over a reboot."""
        return sorted((p for p in self._list(self.folder, "*.ckpt") if CURRENT_NAME.fullmatch(p.name)), reverse=True)

    def _begin_file(self, arrays: Mapping[str, np.ndarray], note: PoseNote) -> _OpenFile:
        self.folder.mkdir(parents=True, exist_ok=True)
        self._move_aside()
        path, encoder = self._next_path(), Encoder()
        # Dropping the oldest first lets a disk that other files have filled still take the new one.
        for old in self.current()[GENERATIONS - 1 :]:
            if old not in self._converted:
                old.unlink()
        size = write_atomically(path, encoder.encode(arrays, note))
        self._to_keep.update(dict.fromkeys(self._converted, "converted"))
        self._converted.clear()
        return _OpenFile(path, encoder, size, size + max(size, LEAST_APPENDED_BYTES))

    def _refuse(self, path: Path, error: Exception) -> None:
        if isinstance(error, ConfigMismatch):
            reason, fault = "unmatched", "does not match this config"
        elif isinstance(error, TooNew):
            reason, fault = "unmatched", "is too new"
        else:
            reason, fault = "damaged", "is damaged"
        self._to_keep[path], self.refused = reason, True
        self.counts[f"checkpoints {reason}"] += 1
        log.warning("checkpoint %s %s (%s); it is kept in %s", path.name, fault, error, self.kept_folder)

    def _move_aside(self) -> None:
        for path in sorted(self._to_keep):  # oldest first, so that the kept files' numbers keep their order
            with contextlib.suppress(FileNotFoundError):
                path.rename(self._kept_path(self._to_keep[path]))
            del self._to_keep[path]

    def _measure_kept(self) -> None:
        self.kept_usage = KeptUsage.of(self.kept_folder)

    def _next_path(self) -> Path:
        newest = [int(path.stem.removeprefix("map-")) for path in self.current()[:1]]
        return self.folder / f"map-{sum(newest) + 1:010d}.ckpt"

    def _kept_path(self, reason: str) -> Path:
        self.kept_folder.mkdir(parents=True, exist_ok=True)
        prefixes = (path.name.partition("-")[0] for path in self._list(self.kept_folder, "*"))
        number = max((int(prefix) for prefix in prefixes if prefix.isdecimal()), default=0) + 1
        return self.kept_folder / f"{number:04d}-{reason}-{time.strftime('%Y%m%dT%H%M%S')}.ckpt"

    @staticmethod
    def _list(folder: Path, pattern: str) -> list[Path]:
        try:
            return list(folder.glob(pattern))
        except OSError:
            return []
