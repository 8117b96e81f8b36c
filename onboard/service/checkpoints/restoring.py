"""Giving the engine the best map that the state folder has, whatever config that was made with."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from hostlink.model.errors import InputError
from onboard.saved_map.file import MAP_NAME, SavedMap, read_map, sha256_of, taken_label
from onboard.service.checkpoints.file import Arrays, Damaged, PoseNote, TooNew, decode
from onboard.service.checkpoints.store import RESTORE_NAME, CheckpointStore, ConfigMismatch

if TYPE_CHECKING:
    from onboard.engine.step import Engine

log = logging.getLogger(__name__)

MAX_EARLIER_MAPS = 4

Slow = Callable[[str], contextlib.AbstractContextManager[object]]  # brackets a long step, given its name


class Restorer:
    """Its imports of the engine's modules wait until they are used, since numba loads with them."""

    def __init__(self, engine: Engine, store: CheckpointStore, slow: Slow) -> None:
        self.remade = False  # the engine then has the map, but not the pose
        self.earlier_maps: tuple[str, ...] = ()  # as in a PoseNote
        self.map_file: SavedMap | None = None  # if it began on that, for lack of a checkpoint
        self.map_file_label: str | None = None
        self.warnings: list[str] = []
        self._engine, self._store, self._slow = engine, store, slow
        self._config = engine.config

    def load(self) -> tuple[Path, PoseNote] | None:
        """The checkpoint that was taken, if any."""
        found = self._store.load(self._restore, self._remake, self._begin_on_file)
        if found and not self.remade:
            self.earlier_maps = found[1].earlier_maps
        if not (found or self.map_file) and self._store.refused:
            self._warn(f"no checkpoint or map file could be read, so the map is new; see {self._store.kept_folder}")
        return found

    def move_origin(self, by_m: tuple[float, float], note: PoseNote) -> None:
        """The engine's map was made with another `[area] origin`, and the fixes will now be this far from it."""
        from onboard.service.checkpoints.conversion import shifted

        snapshot = self._engine.snapshot()
        if not self.remade:
            with contextlib.suppress(OSError):  # moving it back gives the same samples
                self._store.keep(snapshot.arrays(), note, "converted")
        with self._slow("moving the map to the new [area] origin"):
            self._engine.load_map(shifted(snapshot.saved_map(), by_m))
        log.info("[area] origin has changed, so the map and the pose are moved by %.2f m, %.2f m", *by_m)
        self.remade, self.earlier_maps = True, ()

    def _restore(self, arrays: Arrays) -> None:
        from onboard.engine.state import StateMismatch

        try:
            self._engine.restore(arrays)
        except StateMismatch as error:
            raise ConfigMismatch(str(error)) from error

    def _remake(self, path: Path, arrays: Arrays, note: PoseNote, cause: ConfigMismatch) -> None:
        from onboard.engine.state import StateMismatch
        from onboard.service.checkpoints import conversion

        try:
            with self._slow("making the map again for this config"):
                saved, earlier = conversion.map_of_checkpoint(arrays), self._read_earlier(note)
                result = conversion.converted(saved, self._config, list(earlier.values()))
                self._engine.load_map(result)
        except StateMismatch as error:
            raise ConfigMismatch(str(error)) from error
        copy = self._store.keep_converted(path, arrays, note)
        sources = ({copy.name: saved} if copy else {}) | earlier
        lacked = [name for name, source in sources.items() if not conversion.is_lossless(source, result)]
        self.remade, self.earlier_maps = True, tuple(lacked[:MAX_EARLIER_MAPS])
        log.info("the map is made again from its %d samples, since %s", len(result.ground.samples.poses), cause)
        if others := [other for other in self._store.put_aside() if other != path]:
            self._warn(f"{others[0]} holds a map of an earlier config; to resume it, copy it to ../{RESTORE_NAME}")
        if lost := conversion.lost_channels(saved, self._config):
            self._warn(
                f"{', '.join(lost)}: mapped with another [mirror] or [features], so set aside until that is undone"
            )

    def _read_earlier(self, note: PoseNote) -> dict[str, SavedMap]:
        """The user may have deleted them."""
        from onboard.engine.state import StateMismatch
        from onboard.service.checkpoints.conversion import map_of_checkpoint

        earlier = {}
        for name in note.earlier_maps[:MAX_EARLIER_MAPS]:
            with contextlib.suppress(OSError, Damaged, TooNew, StateMismatch):
                earlier[name] = map_of_checkpoint(decode((self._store.kept_folder / name).read_bytes()).arrays)
        return earlier

    def _begin_on_file(self) -> bool:
        from onboard.engine.state import StateMismatch
        from onboard.service.checkpoints.conversion import converted

        path, config = self._store.state_dir / MAP_NAME, self._config
        if not path.is_file():
            return False
        try:
            with self._slow(f"taking {path}"):
                saved, sha256 = read_map(path), sha256_of(path)
                fits = saved.config.mirror == config.mirror and not saved.mismatch(config)
                self._engine.load_map(saved if fits else converted(saved, config))
        except (InputError, StateMismatch) as error:
            log.warning("cannot begin on %s: %s", MAP_NAME, error)
            return False
        self.remade, self.map_file, self.map_file_label = True, saved, taken_label(sha256)
        cause = "every checkpoint is damaged or unreadable" if self._store.refused else "there is no checkpoint"
        self._warn(f"{cause}, so the robot began on {path}, which lacks anything mapped after it was written")
        return True

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            log.warning("%s", text)
