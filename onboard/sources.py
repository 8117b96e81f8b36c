"""A run folder or a recording, as the engine's events with the user's config files laid over its own."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

from hostlink.formats.runs import open_run
from hostlink.formats.settings import to_tables
from hostlink.formats.tables import Columns
from hostlink.model.errors import InputError
from hostlink.model.events import Event, Fix, Session, Start
from hostlink.recording.reader import Recording, is_recording
from onboard.config import Config, configured_start, load_config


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


class _RunFolder(Source):
    def __init__(self, path: Path, configs: Sequence[Path], fixes: bool) -> None:
        self._run, self._fixes = open_run(path), fixes
        self._run.check_complete()
        files = [*filter(None, [self._run.config_path]), *configs]
        if not files:
            raise InputError(f"{path}: no run.toml, and no --config; it needs at least an [area] table")
        self.name, self.config_name = self._run.name, " + ".join(map(str, files))
        self.config, self.counts = load_config(files), self._run.counts
        self.channels, self.has_frames = self._run.channels, self._run.has_frames
        try:
            self.truth = self._run.truth()
            self._warnings = []
        except InputError as error:
            self._warnings = [f"not scored: {error}"]

    def events(self) -> Iterator[Event]:
        events = self._run.events(fixes=self._fixes, prefer_ticks=self.config.wheels is not None)
        if (first := next(events, None)) is None:
            return events
        opening = Session(first.time_s, to_tables(self.config)), configured_start(self.config, first.time_s), first
        return chain(opening, events)

    def progress(self) -> float:
        return self._run.progress()

    def warnings(self) -> list[str]:
        return self._warnings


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


def open_source(path: Path, configs: Sequence[Path] = (), fixes: bool = True) -> Source:
    return (_Recorded if is_recording(path) else _RunFolder)(path, configs, fixes)
