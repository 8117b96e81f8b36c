"""Whatever is on disk (a recording, a result folder or a run) behind one interface, for `export` and `watch`."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from hostlink.formats.common.credentials import without_credentials
from hostlink.formats.common.units import split_unit
from hostlink.formats.results.files import channel_units, read_field_csv, read_poses, read_summary
from hostlink.formats.runs.reader import open_run
from hostlink.model.errors import InputError
from hostlink.model.estimates import Estimate, MapSummary, WeightedHypothesis
from hostlink.model.events import Event, Session
from hostlink.model.health import HealthReport, fitting_fields
from hostlink.recording.reader import Recording, is_recording
from hostlink.recording.records import HealthRecord, MapRecord

if TYPE_CHECKING:
    from hostlink.formats.gps.earth import Place


class _Summary(msgspec.Struct):
    """Each command's summary.json has some of these. `fuse` and `regress` describe their models in other terms."""

    hypotheses: dict[str, list[WeightedHypothesis]] = {}
    dropped: dict[str, int] = {}
    incidents: dict[str, int] = {}
    counts: dict[str, int] = {}
    units: dict[str, str] = {}
    value: str = ""  # the title of a survey's column
    readings: int | None = None


class Saved:
    """Each method streams afresh. This base holds nothing; each kind overrides what it has."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = path.resolve().name
        self.counts: Counter[str] = Counter()

    def poses(self) -> Iterator[tuple[int, Estimate]]:
        """Each estimate, after the number of its run."""
        return iter(())

    def maps(self) -> Iterator[tuple[float, MapSummary]]:
        """The map as it grew, by time. A map of no particular time is at minus infinity."""
        if (final := self.final_map()) is not None:
            yield -math.inf, final

    def final_map(self) -> MapSummary | None:
        return None

    def health(self) -> Iterator[tuple[float, dict[str, Any]]]:
        return iter(())

    def events(self) -> Iterator[Event]:
        """The raw inputs, led by a Session."""
        return iter(())

    def units(self, channels: Iterable[str]) -> dict[str, str]:
        name, unit = split_unit(self._stated.value)
        return channel_units(channels, self._last_health.units | ({name: unit} if unit else {}) | self._stated.units)

    @property
    def reading_count(self) -> int | None:
        """Of a survey."""
        return self._stated.readings

    def place(self) -> "Place | None":
        """Where its metres lie on the Earth: from a result's summary, or else the origin that a robot last had."""
        stated = {key: self._summary[key] for key in ("origin", "crs") if self._summary.get(key)}
        if not stated and (degrees := self._origin_degrees()):
            stated = {"origin": {"lon": degrees[0], "lat": degrees[1]}}
        if not stated:
            return None
        from hostlink.formats.gps.earth import place_in  # slow to import

        return place_in(stated)

    def _origin_degrees(self) -> tuple[float, float] | None:
        return None

    @cached_property
    def _last_health(self) -> HealthReport:
        return HealthReport()

    @cached_property
    def _summary(self) -> dict[str, Any]:
        path = self.path / "summary.json"
        return read_summary(path) if path.is_file() else {}

    @cached_property
    def _stated(self) -> _Summary:
        return fitting_fields(self._summary, _Summary)


class _SavedRecording(Saved):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._has_inputs = Recording(path).has_inputs

    def poses(self) -> Iterator[tuple[int, Estimate]]:
        return ((1, estimate) for estimate in self._counted(Recording.estimates))

    def maps(self) -> Iterator[tuple[float, MapSummary]]:
        return self._counted(Recording.maps)

    def final_map(self) -> MapSummary | None:
        record = Recording(self.path).newest(MapRecord)
        return None if record is None else record.summary()

    def health(self) -> Iterator[tuple[float, dict[str, Any]]]:
        return Recording(self.path).health()

    def events(self) -> Iterator[Event]:
        return self._counted(Recording.events) if self._has_inputs else iter(())

    def _origin_degrees(self) -> tuple[float, float] | None:
        return Recording(self.path).origin_degrees() or self._last_health.origin

    @cached_property
    def _last_health(self) -> HealthReport:
        newest = Recording(self.path).newest(HealthRecord)
        return fitting_fields(newest.health if newest else {}, HealthReport)

    def _counted(self, read: Callable[[Recording], Iterator[Any]]) -> Iterator[Any]:
        yield from read(recording := Recording(self.path))
        self.counts |= recording.counts  # the larger of each, so that reading twice does not count twice


class _SavedResult(Saved):
    def poses(self) -> Iterator[tuple[int, Estimate]]:
        if (self.path / "poses.csv").exists():
            counts: Counter[str] = Counter()
            yield from read_poses(self.path / "poses.csv", counts)
            self.counts |= counts

    def final_map(self) -> MapSummary | None:
        path = self.path / "field.csv"
        return read_field_csv(path, self._stated.hypotheses) if path.exists() else None

    def health(self) -> Iterator[tuple[float, dict[str, Any]]]:
        told = {key: value for key, value in self._summary.items() if key in ("verdict", "reasons", "warnings")}
        yield -math.inf, {"counts": self._stated.counts | self._stated.dropped | self._stated.incidents, **told}


class _SavedRun(Saved):
    def __init__(self, path: Path, columns: Iterable[tuple[str, str]]) -> None:
        super().__init__(path)
        self._run = open_run(path, columns=columns)

    def events(self) -> Iterator[Event]:
        for number, event in enumerate(self._run.events()):
            if number == 0:
                yield Session(event.time_s, without_credentials(self._run.tables))
            yield event
        self.counts |= self._run.counts


def open_saved(path: Path, columns: Iterable[tuple[str, str]] = ()) -> list[Saved]:
    """What is at `path`: one thing, or one for each robot of a capture."""
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    if is_recording(path):
        return [_SavedRecording(path)]
    if path.is_dir() and ((path / "poses.csv").exists() or (path / "field.csv").exists()):
        return [_SavedResult(path)]
    if path.is_dir() and (robots := [folder for folder in sorted(path.iterdir()) if _is_robot(folder)]):
        return [_SavedRecording(folder) for folder in robots]
    if path.is_file() and path.name in ("poses.csv", "field.csv"):
        raise InputError(f"{path}: this is one file of a result; give its folder instead")
    return [_SavedRun(path, columns)]


def _is_robot(folder: Path) -> bool:
    return folder.is_dir() and is_recording(folder)


def is_address(source: str) -> bool:
    """Whether a command's argument means a live robot, as HOST:PORT, rather than something on disk."""
    return re.fullmatch(r"[^/\\]+:\d+", source) is not None and not Path(source).exists()
