"""The portable map: one file with a site's samples, views and fields, for any robot to go on with or localise on.

file: magic (8 bytes) | version (u32) | the arrays, as `named_arrays.pack` writes them
"""

from __future__ import annotations

import functools
import hashlib
import json
import struct
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from hostlink.formats.common.settings import parse, to_tables
from hostlink.formats.results.files import MAP_MAGIC, MAP_NAME
from hostlink.formats.results.output_kinds import map_output
from hostlink.model.errors import InputError
from onboard.config import Config
from onboard.devices.settings import ExposureSettings
from onboard.field.settings import MAX_CHANNELS, AreaSettings, FieldSettings
from onboard.runtime.named_arrays import pack, prefixed, section, unpack
from onboard.vision.settings import FeatureSettings

if TYPE_CHECKING:
    from onboard.localisation.samples.site_map import SiteMap, SiteSamples

__all__ = ["MAP_NAME", "MAX_MAP_BYTES", "SavedMap", "decode_map", "encode_map", "read_map", "write_map"]

VERSION = 1
MAX_MAP_BYTES = 256 << 20  # of the file, and of its arrays unpacked
TABLES = ("area", "field", "trend", "vectors", "features", "mirror")  # those of the config that a map depends on

_PREAMBLE = struct.Struct("<8sI")
_FULL_STORE_SHARE = 0.9
_MOST_ABOUT_BYTES = 1 << 20
_MOST_GROUND_BYTES = MAX_MAP_BYTES // 2  # of all but the lattices; checking it takes as much again
_MOST_LATTICE_BYTES = MAX_MAP_BYTES * 3 // 4  # larger lattices are left out, and made again from the samples


class _About(msgspec.Struct):
    tables: dict[str, Any]
    groups: list[tuple[str, ...]]
    exposure: ExposureSettings = ExposureSettings()


@dataclass(frozen=True)
class SavedMap:
    config: Config  # only its TABLES, and its camera's exposure, mean anything
    groups: Sequence[tuple[str, ...]]
    ground: SiteMap
    learnt: Mapping[str, NDArray]  # of the channels and the camera; what is missing is learnt again
    lattices: Mapping[str, NDArray]  # a `MultiChannelSnapshot`'s arrays, or none
    name: str = "the map"

    @property
    def channels(self) -> list[str]:
        return [name for group in self.groups for name in group]

    def reading_counts(self) -> dict[str, int]:
        return dict(zip(self.channels, np.isfinite(self.ground.samples.values).sum(axis=0).tolist(), strict=True))

    def sample_keys(self) -> NDArray[np.complex128]:
        return self.keys_of(self.ground.samples)

    @staticmethod
    def keys_of(samples: SiteSamples) -> NDArray[np.complex128]:
        """When and how far along its track each was taken. That names it in every map that goes on from this one."""
        return np.asarray(samples.clocks_s + 1j * samples.along_m)

    def shares_samples(self, other: SavedMap) -> bool:
        """Whether one went on from the other. Two drives may begin alike, so half of the smaller must be shared."""
        own, others = self.sample_keys(), other.sample_keys()
        return 2 * len(np.intersect1d(own, others)) >= min(len(own), len(others))

    def supersedes(self, path: Path) -> bool:
        """Whether it went on from the map in this file, and has at least as much of each of that one's channels."""
        try:
            earlier = read_map(path)
        except InputError:
            return False
        counts = self.reading_counts()
        if (self.config.mirror, self.config.features) != (earlier.config.mirror, earlier.config.features):
            counts |= dict.fromkeys(earlier.config.features.channels, 0)
        # A store that is full drops an old sample for each new one, so a channel's count wanders.
        own, others = self.ground.samples.numbers, earlier.ground.samples.numbers
        share = _FULL_STORE_SHARE if len(own) == len(others) and own.max(initial=0) > others.max(initial=0) else 1.0
        enough = all(counts.get(name, 0) >= share * count for name, count in earlier.reading_counts().items())
        return enough and self.shares_samples(earlier)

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


def encode_map(saved: SavedMap) -> bytes:
    tables = {name: table for name, table in to_tables(saved.config).items() if name in TABLES}
    described: dict[str, Any] = {"tables": tables, "groups": saved.groups}
    if exposure := to_tables(saved.config.camera.exposure_settings):
        described["exposure"] = exposure
    about = json.dumps(described).encode()
    arrays = {"about": np.frombuffer(about, np.uint8)} | prefixed("ground", saved.ground.arrays())
    arrays |= prefixed("learnt", saved.learnt)
    if sum(array.nbytes for array in saved.lattices.values()) <= _MOST_LATTICE_BYTES:
        arrays |= prefixed("lattices", saved.lattices)
    return _PREAMBLE.pack(MAP_MAGIC, VERSION) + pack(arrays)


def decode_map(data: bytes, name: str) -> SavedMap:
    """InputError, with the cause, unless this is a whole map."""
    _check_preamble(data[: _PREAMBLE.size], len(data), name)
    try:
        packed = memoryview(data)[_PREAMBLE.size :]
        _check_sizes(unpack(packed, MAX_MAP_BYTES, wanted=lambda _: False))
        arrays = unpack(packed, MAX_MAP_BYTES, lambda array: not array.startswith("lattices/"))
        about = msgspec.json.decode(arrays["about"].tobytes(), type=_About)
        config = parse({key: about.tables[key] for key in TABLES if key in about.tables}, Config, "its config")
        config = msgspec.structs.replace(config, camera=config.camera.with_exposure(about.exposure))
        channels = [channel for group in about.groups for channel in group]
        if not all(about.groups) or not len(set(channels)) == len(channels) <= MAX_CHANNELS:
            raise ValueError("its list of channels is wrong")
        from onboard.localisation.samples.site_map import (
            SiteMap,  # loads numba, which `--help` and a bad file need not wait for
        )

        ground = SiteMap.from_arrays(section(arrays, "ground"), len(channels), len(config.vector_channels))
        lattices = section(unpack(packed, MAX_MAP_BYTES, lambda array: array.startswith("lattices/")), "lattices")
    except KeyError as error:
        raise InputError(f"{name} is damaged: it lacks {error.args[0]}") from error
    except (ValueError, TypeError, InputError, RecursionError) as error:
        raise InputError(f"{name} is damaged: {error}") from error
    return SavedMap(config, about.groups, ground, section(arrays, "learnt"), lattices, name)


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


def write_map(path: Path, data: bytes, began_on_it: bool = False) -> None:
    """It replaces only what was last written here, or a map that it went on from. InputError for anything else."""
    is_superseded = functools.cache(lambda: decode_map(data, "the new map").supersedes(path))
    with map_output(path, is_superseded, began_on_it).staged() as stage:
        (stage / path.name).write_bytes(data)


def sha256_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def taken_label(sha256: str) -> str:
    """For `[state] map_taken`, of a file that is taken now."""
    return f"{sha256[:16]}@{int(time.time())}"


def _check_preamble(preamble: bytes, size: int, name: str) -> None:
    if len(preamble) < _PREAMBLE.size or not preamble.startswith(MAP_MAGIC):
        raise InputError(f"{name} is not a map file; those are called {MAP_NAME}")
    if (version := _PREAMBLE.unpack(preamble)[1]) > VERSION:
        raise InputError(f"{name}: version {version} was written by a newer fieldslap; this reads {VERSION}")
    if size > MAX_MAP_BYTES:
        raise InputError(f"{name} has {size:,} bytes, past a map's limit of {MAX_MAP_BYTES:,}")


def _check_sizes(hollow: Mapping[str, NDArray]) -> None:
    """Before any array takes memory. The lattices, which may be large, are only unpacked once the rest is sound."""
    if hollow["about"].nbytes > _MOST_ABOUT_BYTES:
        raise ValueError("its description is too long")
    size = sum(array.nbytes for name, array in hollow.items() if not name.startswith("lattices/"))
    if size > _MOST_GROUND_BYTES:
        raise ValueError(f"its samples and views have {size:,} bytes, and the limit is {_MOST_GROUND_BYTES:,}")
