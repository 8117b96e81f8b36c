"""Run folders and saved logs of the board's lines, streamed as events in time order."""

import heapq
import logging
import os
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from hostlink.formats.board.label_guesses import likely_role
from hostlink.formats.board.log import is_log, saved_log_events, survey_log
from hostlink.formats.board.pwm_scale import ADD_MOTORS, peak_pwm
from hostlink.formats.common.channel_choice import channel_names, most_useful
from hostlink.formats.common.odometry import Pose
from hostlink.formats.common.settings import read_toml
from hostlink.formats.common.units import split_unit, unit_of
from hostlink.formats.runs import checks as run_checks
from hostlink.formats.runs.ceased_commands import with_stops
from hostlink.formats.runs.columns import RunColumns, report_aliases
from hostlink.formats.runs.events import (
    fix_events,
    frame_events,
    holds_poses,
    in_order,
    motion_events,
    row_pose,
    sample_events,
    time_backwards,
    turning_events,
)
from hostlink.formats.runs.long_samples import Turning, id_column, long_samples, turning_ids
from hostlink.formats.tables import Columns, TableReader
from hostlink.formats.tables.reader import MAX_LOADED_LINES, MAX_STREAMED_LINES, load
from hostlink.formats.tables.roles import find_named
from hostlink.formats.tables.text import TextLines
from hostlink.model.errors import InputError
from hostlink.model.events import Compass, Drive, Event, Fix, Gyro, Pwm, Sample, Ticks

log = logging.getLogger(__name__)

LEFT_OUT = "readings of channels past the limit"

_RUN_FILES = {"run.toml", "commands.csv", "samples.csv", "frames.csv", "fixes.csv", "truth.csv", "track.csv"}
_CLOCK_GAP_S = 1e8  # files that start this far apart mix epoch times with times from zero
_LOG_SUFFIXES = (".log", ".txt")
_RANKS: dict[type, int] = {**dict.fromkeys((Drive, Pwm, Ticks, Gyro, Compass), 0), Fix: 1}


class Run:
    """One recorded drive. Opening it checks every header; rows are read only as `events` is consumed."""

    def __init__(
        self, path: Path, tables: Mapping[str, Any] | None = None, columns: Iterable[tuple[str, str]] = ()
    ) -> None:
        self.path = path
        self.name = path.resolve().name
        self.counts: Counter[str] = Counter()
        self._folder = path if path.is_dir() else path.parent
        self._files = _listing(path)
        self.config_path = self._files.get("run.toml")
        self.tables: dict[str, Any] = read_toml(self.config_path) if self.config_path and tables is None else {}
        self.tables.update(tables or {})
        self._columns = RunColumns(self.tables, columns)
        if labels := self._columns.labels:  # a log of the board's lines takes --column too
            self.tables["labels"] = labels
        self._log = self._find_log()
        if not path.is_dir():
            self._files = {name: file for name, file in self._files.items() if name == "run.toml"}
        self.has_commands = self._log is not None or "commands.csv" in self._files
        self.has_samples = self._log is not None or "samples.csv" in self._files
        self.has_frames = "frames.csv" in self._files
        self.has_fixes = "fixes.csv" in self._files
        if not (self.has_commands or self.has_samples or self.has_frames):
            raise InputError(f"{path}: not a run folder: it has no commands.csv, samples.csv, frames.csv or board log")
        self._reading: list[TableReader | TextLines] = []
        timed = [name for name in ("commands.csv", "samples.csv", "frames.csv") if name in self._files]
        self.warnings = run_checks.check_run(timed, self._peek, self._columns, self.tables)
        self._unfollowable: list[str] = []  # why the estimator could not follow its motion
        self._long, self._turning_ids = self._find_ids()
        if self._log:
            self.channels, advice = survey_log(self._log, self.tables)
            self.warnings += [f"{self._log}: {each}" for each in advice if not each.fatal]
            self._unfollowable = [f"{self._log}: {each}" for each in advice if each.fatal]
        else:
            self._columns.check_used(self._files, self._peek, self._turning_ids)
            self.channels = self._sample_channels()
        for name in timed:
            with self._peek(name) as table:
                report_aliases(table)
        self._kept: Collection[str] | None = None
        self._check_clocks(timed)

    def check_complete(self) -> None:
        """Refuse a run that the estimator cannot follow. Some calibrations need less."""
        if not (self.has_commands or self.has_fixes):
            raise InputError(f"{self.path}: no commands.csv or fixes.csv, so the robot's motion is unknown")
        if not (self.has_samples or self.has_frames):
            raise InputError(f"{self.path}: no samples.csv or frames.csv, so there is nothing to map")
        if cause := self._missing_motors() or next(iter(self._unfollowable), None):
            raise InputError(cause)

    def keep_channels(self, names: Collection[str]) -> None:
        """Readings of any other channel are then counted and left out."""
        self._kept = frozenset(names)
        self.channels = tuple(name for name in self.channels if name in self._kept)

    def units(self) -> dict[str, str]:
        """The unit of each channel that states one: in its name, or in samples.csv's row of units."""
        below: dict[str, str | None] = {}
        if "samples.csv" in self._files and not self._long:
            with self._peek("samples.csv") as table:
                below = table.other_units()
        return {name: unit for name in self.channels if (unit := below.get(name) or unit_of(name))}

    def first_pose(self) -> Pose | None:
        """Where the odometry begins, if commands.csv holds poses."""
        if "commands.csv" not in self._files:
            return None
        with self._peek("commands.csv") as table:
            return next(map(row_pose, table), None) if holds_poses(table) else None

    def events(self, fixes: bool = True, frames: bool = True, prefer_ticks: bool | None = None) -> Iterator[Event]:
        """Every event in time order; at equal times motion, then fixes, samples and frames.

        Where motion is given both ways, `prefer_ticks` chooses; by default ticks are used if run.toml has [wheels].
        A frame whose file is missing becomes an empty Sample, so that its time still gets a pose.
        """
        prefer_ticks = "wheels" in self.tables if prefer_ticks is None else prefer_ticks
        self.counts.clear()
        self._reading = []
        if fixes and self.has_fixes:
            clock = "commands.csv" if "commands.csv" in self._files else "samples.csv"
            self._check_clocks(name for name in (clock, "fixes.csv") if name in self._files)
        with ExitStack() as stack:

            def table(name: str) -> TableReader:
                self._reading.append(reader := stack.enter_context(self._open(name, self.counts)))
                return reader

            streams: list[Iterator[Event]] = []
            if self._log:
                self._reading.append(lines := stack.enter_context(closing(TextLines(self._log, MAX_STREAMED_LINES))))
                logged = saved_log_events(lines, self.counts, prefer_ticks, self.tables)
                streams.append(event for event in logged if fixes or not isinstance(event, Fix))
            elif self.has_commands:
                streams.append(motion_events(commands := table("commands.csv"), prefer_ticks, self.counts))
                if {"gyro", "compass"} & commands.known.keys():  # read apart, since a pose's Drive waits for the next
                    rows = stack.enter_context(self._peek("commands.csv"))
                    streams.append(event for row in rows for event in turning_events(row, rows))
            if fixes and self.has_fixes:
                streams.append(fix_events(table("fixes.csv")))
            if "samples.csv" in self._files:
                streams.append(self._sample_events(table("samples.csv")))
            if frames and self.has_frames:
                streams.append(frame_events(table("frames.csv"), self._folder))
            events: Iterable[Event] = heapq.merge(*streams, key=merge_order)
            if self.first_pose() is None:  # the motion between two poses is known, however far apart they are
                events = with_stops(events, self.counts)
            yield from events if self._kept is None else _only(events, self._kept, self.counts)

    def samples(self) -> Iterator[Sample]:
        """The samples alone, for a first look in which bad rows are neither counted nor reported."""
        if self._log:
            with closing(TextLines(self._log, MAX_STREAMED_LINES)) as lines:
                logged = saved_log_events(lines, Counter(), "wheels" in self.tables, self.tables)
                yield from (event for event in logged if isinstance(event, Sample))
        if "samples.csv" in self._files:
            with self._columns.open(self._files["samples.csv"], Counter(), quiet=True, long=self._long) as table:
                yield from (event for event in self._sample_events(table) if isinstance(event, Sample))

    def progress(self) -> float:
        """How much of the current `events` has been read, from 0 to 1."""
        sources = [(source.bytes_read(), source.size) for source in self._reading]
        return min((done / size for done, size in sources if size > 1000), default=float(bool(sources)))

    def truth(self) -> Columns | None:
        """truth.csv's t, x, y and, if it has one, heading. For scoring and calibration only."""
        return self._reference("truth.csv")

    def track(self) -> Columns | None:
        """track.csv's t, u, v: a ceiling camera's pixels."""
        return self._reference("track.csv")

    def _reference(self, name: str) -> Columns | None:
        if name not in self._files:
            return None
        with self._columns.open(self._files[name], Counter(), max_lines=MAX_LOADED_LINES) as table:
            columns = load(table)
        times = columns["t"]
        if len(steps_back := np.flatnonzero(np.diff(times) < 0)):
            row = int(steps_back[0]) + 1
            raise columns.error(row, time_backwards(times[row - 1], times[row]))
        return columns

    def _open(self, name: str, counts: Counter[str]) -> TableReader:
        return self._columns.open(self._files[name], counts, long=self._long if name == "samples.csv" else None)

    def _peek(self, name: str) -> TableReader:
        """Open a table for a first look, in which bad rows are neither counted nor reported."""
        return self._columns.open(self._files[name], Counter(), quiet=True)

    def _find_ids(self) -> tuple[str | None, Turning]:
        """If samples.csv has a row for each reading: the title of its ids, and those of a gyro and a compass."""
        if "samples.csv" not in self._files:
            return None, {}

        def rows_under(title: str) -> Iterator[dict[str, Any]]:
            with self._columns.open(self._files["samples.csv"], Counter(), quiet=True, long=title) as long:
                yield from long

        with self._peek("samples.csv") as table:
            if (title := id_column(table, rows_under)) is None:
                return None, {}
        value = find_named(table.titles, table.naming.given.get("value", "value"))
        used = {name.casefold() for name in (title, table.titles[value.index] if value else "")}
        for name in (name for name in table.others if name.casefold() not in used):
            self.warnings.append(f"{table.path}: column {name} is ignored, since {title} names each row's channel")
        names = channel_names(long_samples(rows_under(title), {}))
        return title, turning_ids(names, table.naming.given, lambda: rows_under(title))

    def _sample_events(self, table: TableReader) -> Iterator[Event]:
        return long_samples(in_order(table), self._turning_ids) if self._long else sample_events(table)

    def _missing_motors(self) -> str | None:
        """The config that PWM commands need, if it is not there."""
        if "commands.csv" not in self._files or "motors" in self.tables:
            return None
        with self._peek("commands.csv") as table:
            if "pwm_left" not in table.required or ("wheels" in self.tables and "left" in table.known):
                return None
            peak = peak_pwm(table)
        message = f"{table.path}: it holds PWM commands, up to {peak:g}, and the config has no [motors]. {ADD_MOTORS}"
        gyro = next((name for name in self.channels if likely_role(name) == "gyro"), None)
        return message + (f". If {gyro} is a gyro, name it in [labels] too, with its unit" if gyro else "")

    def _find_log(self) -> Path | None:
        if not self.path.is_dir():
            return self.path
        if "commands.csv" in self._files:
            return None
        texts = [file for name, file in self._files.items() if name.endswith(_LOG_SUFFIXES)]
        logs = [file for file in texts if is_log(file, self.tables)]
        if len(logs) > 1:
            raise InputError(f"{self.path}: holds several logs ({logs[0].name}, {logs[1].name}); name the one to use")
        return logs[0] if logs else None

    def _sample_channels(self) -> tuple[str, ...]:
        """The columns that hold a reading. This reads on only while some column has shown none."""
        if "samples.csv" not in self._files:
            return ()
        if self._long:
            return channel_names(self.samples())
        with self._peek("samples.csv") as table:
            silent = set(table.others)
            for row in table:
                if not (silent := silent - row.keys()):
                    break
        for name in sorted(silent):
            log.warning("%s: column %s has no readings", table.path, name)
        return tuple(name for name in table.others if name not in silent)

    def _check_clocks(self, names: Iterable[str]) -> None:
        first: tuple[Path, float, str] | None = None
        for name in names:
            with self._peek(name) as table:
                row = next(iter(table), None)
            if row is None:
                if name == "commands.csv" or (name != "fixes.csv" and not self._has_other_readings(name)):
                    raise InputError(f"{table.path}: no rows below the header")
                log.warning("%s: no rows below the header", table.path)
                continue
            first = first or (table.path, row["t"], table.clock)
            dated = {first[2], table.clock} - {"seconds"}
            if len(dated) > 1 or not self._share_a_clock(*sorted([(first[1], first[0]), (row["t"], table.path)])):
                raise InputError(
                    f"{table.path}: its times ({table.clock}, from {row['t']:.15g} s) are not on the clock of "
                    f"{first[0].name} ({first[2]}, from {first[1]:.15g} s); write both the same way"
                )

    def _share_a_clock(self, earlier: tuple[float, Path], later: tuple[float, Path]) -> bool:
        """Each is a file's first time, and the file. The clock may have been set before the later one's first row."""
        if later[0] - earlier[0] <= _CLOCK_GAP_S:
            return True
        with self._peek(earlier[1].name.lower()) as table:
            return any(abs(later[0] - row["t"]) <= _CLOCK_GAP_S for row in table)

    def _has_other_readings(self, name: str) -> bool:
        other = "frames.csv" if name == "samples.csv" else "samples.csv"
        if other not in self._files:
            return self._log is not None
        with self._peek(other) as table:
            return next(iter(table), None) is not None


def open_run(path: Path | str, tables: Mapping[str, Any] | None = None, columns: Iterable[tuple[str, str]] = ()) -> Run:
    """Open a run folder, or a saved log of the board's lines. Its config is `tables`, or else its run.toml.

    `columns` are the pairs of `--column`, which lie over the config's `[labels]`.
    """
    path = Path(path)
    if path.is_file() and path.name.lower() in _RUN_FILES:
        raise InputError(f"{path}: this is one file of a run; give its folder instead")
    return Run(path, tables, columns)


def limit_channels(runs: Sequence[Run], room: int, taken: Collection[str] = (), first: Collection[str] = ()) -> None:
    """Leave runs that go into one map with the most useful channels that it has room for, and warn of the others.

    The map has `room` in all, some of it `taken` already. The channels in `first` are kept before any other.
    """
    names = list(dict.fromkeys(name for run in runs for name in run.channels))
    if not names or len({*names, *taken}) <= room:
        return
    count = room - len(set(taken).difference(names))
    wanted = {name for name in names if name in taken or name in first or split_unit(name)[0] in first}
    kept = most_useful((sample for run in runs for sample in run.samples()), names, count, wanted)
    for run in runs:
        run.keep_channels(kept)
    runs[0].warnings.append(
        f"there are {len(names):,} channels and the map has room for {len(kept)}, so the most useful are kept:"
        f" {', '.join(kept)[:2000]}. To keep another, give it a [field.channel.NAME] table"
    )


def find_config(path: Path) -> Path | None:
    """The run.toml in a run's folder, or beside its file."""
    return _listing(path).get("run.toml")


def merge_order(event: Event) -> tuple[float, int]:
    return event.time_s, _RANKS.get(type(event), 2)


def _listing(path: Path) -> dict[str, Path]:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    folder = path if path.is_dir() else path.parent
    try:
        return {name.lower(): folder / name for name in sorted(os.listdir(folder))}
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def _only(events: Iterable[Event], channels: Collection[str], counts: Counter[str]) -> Iterator[Event]:
    for event in events:
        if isinstance(event, Sample):
            kept = {name: value for name, value in event.values.items() if name in channels}
            if left_out := len(event.values) - len(kept):
                counts[LEFT_OUT] += left_out
            event = Sample(event.time_s, kept)
        yield event
