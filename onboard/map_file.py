"""The portable map: one file with a site's samples, views and fields, for any robot to go on with or localise on.

file: magic (8 bytes) | version (u32) | the arrays, as `named_arrays.pack` writes them
"""

from __future__ import annotations

import json
import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from hostlink.formats.result_files import MAP_NAME
from hostlink.formats.settings import parse, to_tables
from hostlink.model.errors import InputError
from hostlink.model.events import Start
from onboard.config import Config
from onboard.field.settings import MAX_CHANNELS, AreaSettings, FieldSettings
from onboard.named_arrays import pack, prefixed, section, unpack
from onboard.vision.settings import FeatureSettings

if TYPE_CHECKING:
    from onboard.localisation.ground import Ground

__all__ = ["MAP_NAME", "MAX_MAP_BYTES", "SavedMap", "decode_map", "encode_map", "read_map"]

MAGIC = b"FSLAPSIT"
VERSION = 1
MAX_MAP_BYTES = 256 << 20  # of the file, and of its arrays unpacked
TABLES = ("area", "field", "trend", "vectors", "features", "mirror")  # those of the config that a map depends on

_PREAMBLE = struct.Struct("<8sI")
_MOST_LATTICE_BYTES = MAX_MAP_BYTES * 3 // 4  # larger lattices are left out, and made again from the samples


class _About(msgspec.Struct):
    tables: dict[str, Any]
    groups: list[tuple[str, ...]]


@dataclass(frozen=True)
class SavedMap:
    config: Config  # only its TABLES mean anything
    groups: Sequence[tuple[str, ...]]
    ground: Ground
    learnt: Mapping[str, NDArray]  # of the channels and the camera; what is missing is learnt again
    lattices: Mapping[str, NDArray]  # a `MultiChannelSnapshot`'s arrays, or none
    name: str = "the map"

    @property
    def channels(self) -> list[str]:
        return [name for group in self.groups for name in group]

    def applied_to(self, config: Config, localise_only: bool = False) -> Config:
        """The config with the map's tables where it has none of its own. InputError if the two cannot go together.

        A run that maps on may state other bounds or another `[field]`, and the map is then made again to suit them.
        """
        own, stated = self.config, config.map_area
        area = stated if stated.bounded and not localise_only else own.map_area
        spacing_m = stated.spacing if stated.bounded or stated.spacing != AreaSettings().spacing else area.spacing
        keeps_own = localise_only or (config.field == FieldSettings() and config.trend is None)
        applied = msgspec.structs.replace(
            config,
            area=msgspec.structs.replace(area, spacing=spacing_m, origin=stated.origin or own.map_area.origin),
            field=own.field if keeps_own else config.field,
            trend=own.trend if keeps_own else config.trend,
            vectors=config.vectors or own.vectors,
            features=own.features if config.features == FeatureSettings() else config.features,
        )
        if cause := self.mismatch(applied):
            raise InputError(f"{self.name} does not fit: {cause}")
        return applied

    def mismatch(self, config: Config) -> str | None:
        """Why an engine with this config cannot take the map up, if it cannot."""
        own, area = self.config, config.map_area
        if area.spacing != own.map_area.spacing:
            return f"its spacing is {own.map_area.spacing:g}, and area.spacing is {area.spacing:g}"
        if area.origin and own.map_area.origin and area.origin != own.map_area.origin:
            return f"its origin is {list(own.map_area.origin)}, and area.origin is {list(area.origin)}"
        if config.vector_channels != own.vector_channels:
            its, others = (each.vector_channels or "none" for each in (own, config))
            return f"its [vectors] are {its}, and the config's are {others}"
        if tuple(own.features.channels) in self.groups and config.features != own.features:
            return "its camera's channels were made with other [features]"
        return None

    def unknown_start(self, time_s: float) -> Start:
        """For a robot that is somewhere on the map. It is lost until it finds itself."""
        places_m = self.ground.samples.poses[:, :2] if len(self.ground.samples.poses) else np.zeros((1, 2))
        middle_m = (places_m.min(axis=0) + places_m.max(axis=0)) / 2
        sigma_m = math.hypot(*np.ptp(places_m, axis=0)) / 2 + 4 * self.config.map_area.spacing
        return Start(time_s, float(middle_m[0]), float(middle_m[1]), 0.0, sigma_m, math.pi)


def encode_map(saved: SavedMap) -> bytes:
    tables = {name: table for name, table in to_tables(saved.config).items() if name in TABLES}
    about = json.dumps({"tables": tables, "groups": saved.groups}).encode()
    arrays = {"about": np.frombuffer(about, np.uint8)} | prefixed("ground", saved.ground.arrays())
    arrays |= prefixed("learnt", saved.learnt)
    if sum(array.nbytes for array in saved.lattices.values()) <= _MOST_LATTICE_BYTES:
        arrays |= prefixed("lattices", saved.lattices)
    return _PREAMBLE.pack(MAGIC, VERSION) + pack(arrays)


def decode_map(data: bytes, name: str) -> SavedMap:
    """InputError, with the cause, unless this is a whole map."""
    from onboard.localisation.ground import Ground  # loads numba, which `--help` and a bad path need not wait for

    _check_preamble(data[: _PREAMBLE.size], len(data), name)
    try:
        arrays = unpack(data[_PREAMBLE.size :], MAX_MAP_BYTES)
        about = msgspec.json.decode(arrays["about"].tobytes(), type=_About)
        config = parse({key: about.tables[key] for key in TABLES if key in about.tables}, Config, "its config")
        channels = [channel for group in about.groups for channel in group]
        if not all(about.groups) or not len(set(channels)) == len(channels) <= MAX_CHANNELS:
            raise ValueError("its list of channels is wrong")
        ground = Ground.from_arrays(section(arrays, "ground"), len(channels), len(config.vector_channels))
    except KeyError as error:
        raise InputError(f"{name} is damaged: it lacks {error.args[0]}") from error
    except (ValueError, TypeError, InputError) as error:
        raise InputError(f"{name} is damaged: {error}") from error
    return SavedMap(config, about.groups, ground, section(arrays, "learnt"), section(arrays, "lattices"), name)


def read_map(path: Path) -> SavedMap:
    """A map file, or a result folder that has one."""
    if path.is_dir():
        if not (path / MAP_NAME).exists():
            raise InputError(f"{path}: no {MAP_NAME} in this folder; `replay` and `refine` write one")
        path /= MAP_NAME
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a map file")
        with path.open("rb") as file:
            _check_preamble(preamble := file.read(_PREAMBLE.size), path.stat().st_size, str(path))
            return decode_map(preamble + file.read(MAX_MAP_BYTES), str(path))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def _check_preamble(preamble: bytes, size: int, name: str) -> None:
    if len(preamble) < _PREAMBLE.size or not preamble.startswith(MAGIC):
        raise InputError(f"{name} is not a map file; those are called {MAP_NAME}")
    if (version := _PREAMBLE.unpack(preamble)[1]) > VERSION:
        raise InputError(f"{name}: version {version} was written by a newer fieldslap; this reads {VERSION}")
    if size > MAX_MAP_BYTES:
        raise InputError(f"{name} has {size:,} bytes, past a map's limit of {MAX_MAP_BYTES:,}")
