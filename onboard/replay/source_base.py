"""What every kind of run gives the engine, and the choices that the user makes for all of them."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from types import MappingProxyType
from typing import Any

from hostlink.formats.common.settings import to_tables
from hostlink.formats.tables import Columns
from hostlink.model.events import Event, Session
from onboard.config import Config, configured_start
from onboard.field.settings import AreaSettings
from onboard.saved_map.file import SavedMap


class Source(ABC):
    name: str
    config: Config
    config_name: str  # for errors
    counts: Counter[str]
    channels: tuple[str, ...] = ()  # those known before the events are read
    units: Mapping[str, str] = MappingProxyType({})  # of those whose names do not say
    lists_channels = True  # whether those are all
    is_recording = False  # whether a robot has already made estimates from these very events
    has_frames = False
    has_fixes = True  # false only if it is known to have none
    truth: Columns | None = None  # for scoring only

    @abstractmethod
    def events(self) -> Iterator[Event]:
        """A Session and a Start come first."""

    @abstractmethod
    def progress(self) -> float:
        """From 0 to 1."""

    def warnings(self) -> list[str]:
        return []

    def place(self) -> dict[str, Any]:
        """For a result's summary: where on the Earth the map's (0, 0) is, if that is known."""
        origin = self.config.map_area.origin
        return {"origin": {"lon": origin[0], "lat": origin[1]}} if origin else {}


@dataclass(frozen=True)
class Choices:
    """The pairs of `--column` and `--topic`, the map of `--map`, and `--localise-only`."""

    columns: Sequence[tuple[str, str]] = ()
    topics: Sequence[tuple[str, str]] = ()
    saved_map: SavedMap | None = None
    localise_only: bool = False
    first_area: AreaSettings | None = None  # of the run that this one follows; a bag takes its spacing and origin

    @property
    def begins_the_map(self) -> bool:
        return self.saved_map is None and self.first_area is None

    def on_map(self, config: Config) -> Config:
        """With any saved map's tables."""
        return self.saved_map.applied_to(config, self.localise_only) if self.saved_map else config


def opened(config: Config, events: Iterator[Event], from_fixes: bool = False) -> Iterator[Event]:
    """The events, after the Session and the Start that every run begins with."""
    if (first := next(events, None)) is None:
        return events
    start = replace(configured_start(config, first.time_s), from_fixes=from_fixes)
    return chain((Session(first.time_s, to_tables(config)), start, first), events)
