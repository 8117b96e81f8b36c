"""A vehicle's .tlog, .bin or .log as the engine's events, with the config that it leaves to be worked out."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hostlink.formats.gps.fixes import Degrees, MapOrigin
from hostlink.formats.mavlink.events import AS_STATED, VehicleEvents
from hostlink.formats.mavlink.logs import VehicleLog
from hostlink.formats.mavlink.reports import DEPTH, UNITS
from hostlink.formats.mavlink.settings import MavlinkSettings
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from hostlink.model.events import Drive, Event, Fix, Sample
from onboard.config import Config, load_config
from onboard.field.settings import MAX_CHANNELS
from onboard.localisation.settings import START_KEYS
from onboard.replay.pose_gaps import with_poses
from onboard.replay.source_base import Choices, Source, opened
from onboard.replay.spacing import Thinned, spacing_for
from onboard.replay.start_guess import guessed_start


class VehicleSource(Source):
    def __init__(self, path: Path, configs: Sequence[Path], fixes: bool, choices: Choices) -> None:
        self.name, self.config_name = path.resolve().name, " + ".join(map(str, [path, *configs]))
        stated, first = choices.on_map(load_config(configs)), choices.first_area
        self._settings, self._fixes = stated.mavlink or MavlinkSettings(), fixes
        self._log = VehicleLog(path, self._settings.system)
        self.counts = self._log.counts
        known = stated.map_area.origin or (first.origin if first else None)
        origin = MapOrigin(known, (stated.start.x, stated.start.y))
        places, has_motion = self._look_through(self._events(stated, origin))
        self.has_fixes = bool(len(places))
        if not (self.has_fixes or has_motion):
            causes = "".join(f"; {count:,} {cause}" for cause, count in (+self.counts).most_common(3))
            raise InputError(f"{path}: no fixes, velocity or wheel distances, so its motion is unknown{causes}")
        if len(self.channels) > MAX_CHANNELS:
            names = ", ".join(self.channels)[:2000]
            raise InputError(f"{path}: past the limit of {MAX_CHANNELS} channels; set [mavlink] channels: {names}")
        self.units = {name: UNITS[name] for name in self.channels if name in UNITS}
        self._origin: Degrees | None = origin.degrees
        area: dict[str, Any] = {"origin": self._origin} if self._origin and (known or not choices.saved_map) else {}
        if not choices.saved_map and (first or self.has_fixes):
            area["spacing"] = first.spacing if first else spacing_for(places)
        tables: dict[str, Any] = {"area": area}
        self._is_placed = (
            self.has_fixes and "position" in stated.start.unknown and bool(known or choices.begins_the_map)
        )
        if self._is_placed:
            start = guessed_start(stated, self._events(stated, origin))
            tables["start"] = start | {"unknown": list(START_KEYS)}
        self.config = choices.on_map(load_config(configs, tables, str(path)))

    def events(self) -> Iterator[Event]:
        events = self._events(self.config, MapOrigin(self._origin))
        return opened(self.config, events if self.channels else with_poses(events), self._is_placed)

    def progress(self) -> float:
        return self._log.progress()

    def warnings(self) -> list[str]:
        nothing = f"{self.name}: no depth, magnetic field or named value to map, so there is only a track"
        return self._log.warnings() + [nothing] * (not self.channels)

    def _events(self, config: Config, origin: MapOrigin) -> Iterator[Event]:
        events = VehicleEvents(
            lambda position, time_s: origin.place(position, time_s, AS_STATED, self.counts) if self._fixes else None,
            self.counts,
            self._settings.channels,
            config.vector_parts,
            config.wheels.track if config.wheels else None,
        )
        return itertools.chain.from_iterable(map(events.take, self._log.reports()))

    def _look_through(self, events: Iterator[Event]) -> tuple[Floats, bool]:
        """It finds the channels, and returns some of the fixes and whether there is any motion."""
        places, names, has_motion = Thinned(), dict[str, float](), False
        for event in events:
            if isinstance(event, Fix):
                places.add((event.x_m, event.y_m))
            elif isinstance(event, Sample):
                names |= event.values
            has_motion |= isinstance(event, Drive)
        self.channels = tuple(sorted(names, key=lambda name: name != DEPTH))
        return np.array(places.rows).reshape(-1, 2), has_motion
