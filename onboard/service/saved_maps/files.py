"""The map files on the robot's disk: the one that `[state] map` names, and the one that the robot writes."""

from __future__ import annotations

import hashlib
import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import msgspec

from hostlink.formats.common.atomic import write_atomically
from hostlink.model.errors import RunError
from onboard.config import Config
from onboard.saved_map.file import MAP_NAME, SavedMap, encode_map, read_map, sha256_of
from onboard.service.checkpoints.store import CheckpointStore

if TYPE_CHECKING:
    from onboard.engine.state import Snapshot

log = logging.getLogger(__name__)

BEGUN_NAME = "begun-on.json"
VERSION = 1


class MapFile(NamedTuple):
    saved: SavedMap
    sha256: str


class _Begun(msgspec.Struct):
    version: int
    sha256: str


def configured_map(config: Config) -> tuple[Config, MapFile | None]:
    """The map of `[state] map`, and the config with that map's tables. InputError if it is damaged or does not fit."""
    if (path := _configured_path(config)) is None:
        return config, None
    saved = read_map(path)
    return saved.applied_to(config, config.state.localise_only), MapFile(saved, sha256_of(path))


def was_begun_on(state_dir: Path, sha256: str) -> bool:
    """Whether the checkpoints already hold the work that began on this file."""
    try:
        return msgspec.json.decode((state_dir / BEGUN_NAME).read_bytes(), type=_Begun).sha256 == sha256
    except (OSError, msgspec.DecodeError):
        return False


def note_begun_on(state_dir: Path, sha256: str) -> None:
    try:
        write_atomically(state_dir / BEGUN_NAME, [msgspec.json.encode(_Begun(VERSION, sha256))])
    except OSError as error:
        log.warning("cannot write %s: %s; the next start begins on the map again", BEGUN_NAME, error.strerror)


def encoded_map(snapshot: Snapshot) -> bytes:
    """RunError if nothing is mapped."""
    saved = snapshot.saved_map()
    if is_empty(saved):
        raise RunError("nothing has been mapped yet")
    return encode_map(saved)


def is_empty(saved: SavedMap) -> bool:
    return not (len(saved.ground.samples.poses) or len(saved.lattices.get("places_m", ())))


def write_own_map(snapshot: Snapshot, store: CheckpointStore) -> Path:
    """RunError if there is nothing to write, and OSError if the disk fails."""
    data, path = encoded_map(snapshot), store.state_dir / MAP_NAME
    configured = _configured_path(snapshot.config)
    is_configured = configured is not None and configured.resolve() == path.resolve()
    if is_configured and snapshot.config.state.localise_only:
        raise RunError(f"the robot is only localising on {path}, and leaves it as it is")
    store.save_beside(path, data, lambda: snapshot.saved_map().supersedes(path))
    if is_configured:
        note_begun_on(store.state_dir, hashlib.sha256(data).hexdigest())  # the robot's own change is no new map
    return path


def _configured_path(config: Config) -> Path | None:
    if config.state.map is None:
        return None
    path = Path(os.path.expanduser(config.state.map))
    return path / MAP_NAME if path.is_dir() else path
