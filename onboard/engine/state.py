"""The engine's state as named arrays, which is what a checkpoint stores."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hostlink.formats.common.settings import to_tables
from hostlink.model.errors import InputError
from hostlink.model.estimates import MapSummary
from onboard.config import Config
from onboard.engine import state_version_1, state_version_2, state_version_4
from onboard.field.multichannel import Group, MultiChannelSnapshot
from onboard.frontend.vectors import VectorChannels
from onboard.localisation.samples.site_map import SiteMap
from onboard.runtime.named_arrays import OnDemand, prefixed, section
from onboard.saved_map.file import SavedMap

STATE_VERSION = 5
_SCREENS = "estimator/running/screen/"  # one for each channel


class StateMismatch(ValueError):
    """A saved state that this engine cannot take up."""


@dataclass(frozen=True)
class Snapshot:
    """The engine's state at one moment. It is quick to take, and its methods may run on any thread."""

    maps: MultiChannelSnapshot
    state: dict[str, NDArray]
    config: Config

    def summary(self, quick: bool = False) -> MapSummary:
        return self.maps.summary(quick)

    def arrays(self) -> dict[str, NDArray]:
        return dict(self.arrays_on_demand())

    def arrays_on_demand(self) -> Mapping[str, NDArray]:
        """For writing a checkpoint, which then holds only one tile at a time."""
        return OnDemand(self.state | prefixed("atlas", self.maps.sources()))

    def saved_map(self) -> SavedMap:
        """The portable map. InputError for the paper's filter, which keeps no samples."""
        if "estimator/ledger/knots" not in self.state:
            raise InputError("the paper's filter keeps no samples, so it has no map to save")
        ground = saved_site_map(self.state, self.maps.groups, self.config)
        return SavedMap(self.config, self.maps.groups, ground, learnt_arrays(self.state), self.maps.arrays())


def saved_site_map(state: Mapping[str, NDArray], groups: Sequence[Group], config: Config) -> SiteMap:
    """A state that was only localising has its map's as it was given."""
    numbers = {name: number for number, name in enumerate(name for group in groups for name in group)}
    if fixed := section(state, "fixed"):
        ground = SiteMap.from_arrays(fixed, fixed["samples/values"].shape[1], len(config.vector_channels))
        return ground.with_channels(len(numbers))
    vectors = VectorChannels(SimpleNamespace(numbers=numbers), config.vector_channels)
    return SiteMap.of_state(section(state, "estimator"), vectors)


def learnt_arrays(state: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """Of the channels, the robot, and the camera's mount and mask."""
    parts = {"channels": "estimator/character", "mount": "estimator/mount", "vision": "vision"}
    robot = {"robot": state["estimator/robot"]} if "estimator/robot" in state else {}
    return robot | {key: one for part, own in parts.items() for key, one in prefixed(part, section(state, own)).items()}


def describe(config: Config, estimator: str, groups: list[Group]) -> NDArray[np.uint8]:
    """What a state was made with, as JSON."""
    tables = to_tables(config)
    tables["area"] = to_tables(config.map_area.without_origin())
    if config.mirror and not config.mirror.unwrapped:
        del tables["mirror"]["unwrapped"]  # as version 1 has it
    described = {f"[{name}]": tables.get(name) for name in ("area", "features", "mirror", "vectors")}
    about: dict[str, Any] = {"version": STATE_VERSION, "estimator": estimator, **described, "groups": groups}
    return np.frombuffer(json.dumps(about).encode(), np.uint8)


def up_to_date(saved: Mapping[str, NDArray]) -> Mapping[str, NDArray]:
    version = json.loads(saved["about"].tobytes())["version"]
    for last, migration in ((1, state_version_1), (2, state_version_2), (4, state_version_4)):
        saved = migration.upgraded(saved) if version <= last else saved
    return saved


def saved_groups(saved: Mapping[str, NDArray], own: Mapping[str, NDArray]) -> list[Group]:
    """The channels of a saved state. ValueError or KeyError if an engine whose state is `own` cannot take it up."""
    about, own_about = (json.loads(state["about"].tobytes()) for state in (saved, own))
    if about["version"] > STATE_VERSION:
        raise ValueError(f"it was saved by a newer fieldslap, as version {about['version']}")
    groups = [tuple(group) for group in about["groups"]]
    saw_frames = tuple(about["[features]"]["channels"]) in groups
    for key in ("estimator", "[area]", "[vectors]", *(("[features]", "[mirror]") if saw_frames else ())):
        if (about.get(key) or None) != (own_about[key] or None):
            raise ValueError(f"it was saved with another {key}")
    screens = {f"{_SCREENS}{channel}" for channel in range(sum(map(len, groups)) * ("estimator/screen" in own))}
    needed = {name for name in own if not name.startswith(("fixed/", _SCREENS))} | screens
    absent = ("running", "estimator/running/") * (not section(saved, "estimator/running"))  # as after a migration
    if missing := sorted(name for name in needed - saved.keys() if not name.startswith(absent)):
        raise KeyError(missing[0])
    return groups
