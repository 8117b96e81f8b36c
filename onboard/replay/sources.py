"""A run folder, a ROS bag, a vehicle's log or a recording, as the engine's events under the user's config."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from hostlink.formats.bags.detect import is_bag
from hostlink.formats.common.settings import to_tables
from hostlink.formats.gps.fixes import origin_shift_m
from hostlink.formats.mavlink.detect import log_kind
from hostlink.formats.runs.reader import find_config, limit_channels, open_run
from hostlink.formats.tables import Columns
from hostlink.model.errors import InputError
from hostlink.model.events import Event, Fix, Session, Start
from hostlink.recording.reader import Recording, is_recording
from onboard.config import configured_start, load_config
from onboard.field.settings import MAX_CHANNELS
from onboard.localisation.settings import START_KEYS
from onboard.replay.bag_source import BagSource
from onboard.replay.source_base import Choices, Source, opened
from onboard.replay.start_guess import guessed_start

_REMADE_TABLES = ("area", "field", "trend", "vectors")
_NEAR_START_M = 0.2
_BRISK_M_S = 1.0  # allowed for the time between the start and the nearest row of a truth


class _RunFolder(Source):
    def __init__(self, path: Path, configs: Sequence[Path], fixes: bool, choices: Choices) -> None:
        files = [*filter(None, [find_config(path)]), *configs]
        config = choices.on_map(load_config(files))
        self.run, self._fixes = open_run(path, to_tables(config), choices.columns), fixes
        self.run.check_complete()
        if not (self.run.has_commands or fixes):
            raise InputError(f"{path}: no commands.csv, so with --no-fixes the robot's motion is unknown")
        self.name, self.config_name = self.run.name, " + ".join(map(str, files)) or f"{path}: no run.toml or --config"
        guess: dict[str, Any] = {}
        self.has_fixes = fixes and self.run.has_fixes
        if self.has_fixes and "position" in config.start.unknown:
            guess = guessed_start(config, self.run.events(frames=False, prefer_ticks=config.wheels is not None))
        self._start_is_from_fixes = bool(guess)
        if not guess and (first := self.run.first_pose()):  # if nothing else defines the frame, it is the odometry's
            guess = {"x": first.x_m, "y": first.y_m, "heading": first.heading_rad}
        if guess:
            config = choices.on_map(load_config(files, {"start": guess | {"unknown": list(START_KEYS)}}))
        self.config, self.counts = config, self.run.counts
        self._starts_as_configured = "position" not in config.start.unknown or (
            choices.begins_the_map and not self.has_fixes
        )
        self.channels, self.has_frames = self.run.channels, self.run.has_frames
        self._warnings = self.run.warnings
        self._far_start: list[str] = []
        try:
            self.truth = self.run.truth()
        except InputError as error:
            self._warnings.append(f"not scored: {error}")

    def events(self) -> Iterator[Event]:
        events = self.run.events(fixes=self._fixes, prefer_ticks=self.config.wheels is not None)
        events = opened(self.config, events, self._start_is_from_fixes)
        opening = list(islice(events, 2))
        if opening and isinstance(opening[1], Start) and self._starts_as_configured:
            self._far_start = _far_start(self.name, opening[1], self.truth)
        return chain(opening, events)

    def progress(self) -> float:
        return self.run.progress()

    def warnings(self) -> list[str]:
        return self._warnings + self._far_start


class _Recorded(Source):
    lists_channels = False
    is_recording = True

    def __init__(self, path: Path, configs: Sequence[Path], fixes: bool, choices: Choices) -> None:
        self._path, self._configs, self._fixes, self._choices = path, configs, fixes, choices
        self.name, self.config_name = path.resolve().name, " + ".join(map(str, [path, *configs]))
        self.counts = Counter()
        self._maps_taken: set[str | None] = set()
        self._recording = Recording(path, self.counts)
        self._last_config, self._last_origin = self._recording.last_config(), self._recording.origin_degrees()
        first = next(self._sessions_overlaid(Recording(path)), None)
        if not isinstance(first, Session):
            raise InputError(f"{path}: the recording holds no inputs that can be read")
        self.config = load_config((), first.config, self.config_name)
        # The channels then get the robot's numbers. Another order rounds differently, and the tracks part in time.
        self.has_frames = self.config.camera.source != "none"

    def events(self) -> Iterator[Event]:
        events = self._sessions_overlaid(self._recording)
        opening = list(islice(events, 2))
        if not isinstance(opening[-1], Start):  # the robot's own, if the recording holds one, must be the only one
            opening.insert(1, configured_start(self.config, opening[0].time_s))
        return chain(opening, events)

    def progress(self) -> float:
        return self._recording.progress()

    def warnings(self) -> list[str]:
        warnings = list(map(str, self._recording.gaps))
        if len(self._maps_taken) > 1:
            warnings.append("the robot took a saved map part of the way through, so replay the parts one by one")
        elif any(self._maps_taken) and self._choices.saved_map is None:
            warnings.append("the robot began on a saved map, which the recording does not hold; give it with --map")
        return [f"{self.name}: {warning}" for warning in warnings]

    def _sessions_overlaid(self, recording: Recording) -> Iterator[Event]:
        # A session has no origin until its first fix, which then sets one to suit its frame.
        origin, (east_m, north_m) = next(iter(recording.origins()), None), (0.0, 0.0)
        for event in recording.events():
            if isinstance(event, Session):
                own = load_config((), event.config, str(self._path))
                origin = own.map_area.origin or origin
                east_m, north_m = origin_shift_m(origin, self._last_origin) if own.has_gps else (0.0, 0.0)
                config = self._choices.on_map(load_config(self._configs, self._on_last_map(event), str(self._path)))
                if len(self._maps_taken) < 2:
                    self._maps_taken.add(config.state.map_taken)
                yield Session(event.time_s, to_tables(config))
            elif not isinstance(event, Fix | Start):
                yield event
            elif self._fixes or isinstance(event, Start):
                yield replace(event, x_m=event.x_m + east_m, y_m=event.y_m + north_m)

    def _on_last_map(self, session: Session) -> dict[str, Any]:
        """The robot makes its map again after a config edit, so every session has the map's tables as they ended."""
        tables = {name: table for name, table in session.config.items() if name not in _REMADE_TABLES}
        return tables | {name: table for name, table in self._last_config.items() if name in _REMADE_TABLES}


def _far_start(name: str, start: Start, truth: Columns | None) -> list[str]:
    """A warning if the truth does not begin where the robot is said to, since every error then holds the offset."""
    if truth is None or start.time_s > truth["t"][-1]:
        return []
    row = int(np.argmin(np.abs(truth["t"] - start.time_s)))
    x_m, y_m = float(truth["x"][row]), float(truth["y"][row])
    unseen_m = _BRISK_M_S * abs(truth["t"][row] - start.time_s)
    if (gap_m := math.hypot(x_m - start.x_m, y_m - start.y_m)) <= _NEAR_START_M + 4 * start.sigma_m + unseen_m:
        return []
    return [
        f"{name}: truth.csv begins at ({x_m:.6g}, {y_m:.6g}), {gap_m:.3g} m from the [start] at ({start.x_m:g},"
        f" {start.y_m:g}), so the errors are mostly that offset; set [start] x, y and heading"
    ]


def open_source(path: Path, configs: Sequence[Path] = (), fixes: bool = True, choices: Choices | None = None) -> Source:
    return open_sources([path], configs, fixes, choices)[0]


def open_sources(paths: Sequence[Path], configs: Sequence[Path], fixes: bool, choices: Choices | None) -> list[Source]:
    """Runs that go into one map."""
    first = _open(paths[0], configs, fixes, choices or Choices())
    later = replace(choices or Choices(), first_area=first.config.map_area)
    sources = [first, *(_open(path, configs, fixes, later) for path in paths[1:])]
    _limit_channels(sources, later)
    return sources


def _open(path: Path, configs: Sequence[Path], fixes: bool, choices: Choices) -> Source:
    if log_kind(path):
        from onboard.replay.vehicle_source import VehicleSource

        return VehicleSource(path, configs, fixes, choices)
    kind = BagSource if is_bag(path) else _Recorded if is_recording(path) else _RunFolder
    return kind(path, configs, fixes, choices)


def _limit_channels(sources: Sequence[Source], choices: Choices) -> None:
    """Run folders and logs share the room that a saved map, a camera, vectors and other sources leave."""
    config, folders = sources[0].config, [source for source in sources if isinstance(source, _RunFolder)]
    taken = [name for source in sources if source not in folders for name in source.channels]
    taken += [name for pair in config.vector_channels for name in pair]
    taken += choices.saved_map.channels if choices.saved_map else ()
    taken += config.features.channels if any(source.has_frames for source in sources) else ()
    limit_channels([folder.run for folder in folders], MAX_CHANNELS, taken, config.field.channel)
    for folder in folders:
        folder.channels = folder.run.channels
