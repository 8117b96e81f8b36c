"""A run folder or a recording, as the engine's events with the user's config files laid over its own."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from hostlink.formats.runs import find_config, open_run
from hostlink.formats.settings import to_tables
from hostlink.formats.tables import Columns
from hostlink.model.errors import InputError
from hostlink.model.events import Event, Fix, Session, Start
from hostlink.recording.reader import Recording, is_recording
from onboard.config import Config, configured_start, load_config

_NEAR_START_M = 0.2
_BRISK_M_S = 1.0  # allowed for the time before a truth begins


class Source(ABC):
    name: str
    config: Config
    config_name: str  # for errors
    counts: Counter[str]
    channels: tuple[str, ...] = ()  # those known before the events are read
    has_frames = False
    truth: Columns | None = None  # for scoring only

    @abstractmethod
    def events(self) -> Iterator[Event]:
        """A Session and a Start come first."""

    @abstractmethod
    def progress(self) -> float:
        """From 0 to 1."""

    def warnings(self) -> list[str]:
        return []


@dataclass(frozen=True)
class Choices:
    """The pairs of `--column` and `--topic`."""

    columns: Sequence[tuple[str, str]] = ()
    topics: Sequence[tuple[str, str]] = ()


class _RunFolder(Source):
    def __init__(self, path: Path, configs: Sequence[Path], fixes: bool, choices: Choices) -> None:
        files = [*filter(None, [find_config(path)]), *configs]
        config = load_config(files)
        self._run, self._fixes = open_run(path, to_tables(config), choices.columns), fixes
        self._run.check_complete()
        if not (self._run.has_commands or fixes):
            raise InputError(f"{path}: no commands.csv, so with --no-fixes the robot's motion is unknown")
        self.name, self.config_name = self._run.name, " + ".join(map(str, files)) or f"{path}: no run.toml or --config"
        if first := self._run.first_pose():  # the track is then in the odometry's frame, unless [start] says otherwise
            config = load_config(files, {"start": {"x": first.x_m, "y": first.y_m, "heading": first.heading_rad}})
        self.config, self.counts = config, self._run.counts
        self.channels, self.has_frames = self._run.channels, self._run.has_frames
        self._warnings = list(self._run.warnings)
        self._far_start: list[str] = []
        try:
            self.truth = self._run.truth()
        except InputError as error:
            self._warnings.append(f"not scored: {error}")

    def events(self) -> Iterator[Event]:
        events = self._run.events(fixes=self._fixes, prefer_ticks=self.config.wheels is not None)
        if (first := next(events, None)) is None:
            return events
        start = configured_start(self.config, first.time_s)
        self._far_start = _far_start(self.name, start, self.truth)
        return chain((Session(first.time_s, to_tables(self.config)), start, first), events)

    def progress(self) -> float:
        return self._run.progress()

    def warnings(self) -> list[str]:
        return self._warnings + self._far_start


class _Recorded(Source):
    def __init__(self, path: Path, configs: Sequence[Path], fixes: bool) -> None:
        self._path, self._configs, self._fixes = path, configs, fixes
        self.name, self.config_name = path.resolve().name, " + ".join(map(str, [path, *configs]))
        self.counts = Counter()
        self._recording = Recording(path, self.counts)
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
        return [f"{self.name}: {gap}" for gap in self._recording.gaps]

    def _sessions_overlaid(self, recording: Recording) -> Iterator[Event]:
        for event in recording.events():
            if isinstance(event, Session):
                yield Session(event.time_s, to_tables(load_config(self._configs, event.config, str(self._path))))
            elif self._fixes or not isinstance(event, Fix):
                yield event


def _far_start(name: str, start: Start, truth: Columns | None) -> list[str]:
    """A warning if the truth does not begin where the robot is said to, since every error then holds the offset."""
    if truth is None or start.time_s > truth["t"][-1]:
        return []
    x_m, y_m = (float(np.interp(start.time_s, truth["t"], truth[axis])) for axis in "xy")
    unseen_m = _BRISK_M_S * max(truth["t"][0] - start.time_s, 0.0)
    if (gap_m := math.hypot(x_m - start.x_m, y_m - start.y_m)) <= _NEAR_START_M + 4 * start.sigma_m + unseen_m:
        return []
    return [
        f"{name}: truth.csv begins at ({x_m:.6g}, {y_m:.6g}), {gap_m:.3g} m from the [start] at ({start.x_m:g},"
        f" {start.y_m:g}), so the errors are mostly that offset; set [start] x, y and heading"
    ]


def open_source(path: Path, configs: Sequence[Path] = (), fixes: bool = True, choices: Choices | None = None) -> Source:
    if is_recording(path):
        return _Recorded(path, configs, fixes)
    return _RunFolder(path, configs, fixes, choices or Choices())
