"""A log of the board's lines, as a terminal saved it."""

import dataclasses
import itertools
import logging
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, Literal

from hostlink.formats.board_lines import LineDecoder, Reading
from hostlink.formats.label_guesses import guess_labels, toml_lines
from hostlink.formats.line_advice import SKIP_FIXES, Advice, skip_advice, value_advice
from hostlink.formats.line_roles import PAIRS
from hostlink.formats.line_settings import LineSettings
from hostlink.formats.line_shapes import CUT, TEXT, BadLine
from hostlink.formats.tables.reader import MAX_STREAMED_LINES
from hostlink.formats.tables.text import TextLines
from hostlink.model.errors import InputError
from hostlink.model.events import Event, Sample

log = logging.getLogger(__name__)

LOOK_AHEAD_LINES = 2000  # so that a log loses no reading while its labels are confirmed
NO_TIME = "board lines before the first ms"

_DAY_S = 86_400
_MOST_AT_ONE_TIME = 256
_ADVISE_AFTER_SKIPS = 10  # fewer are a banner, or the odd damaged line
# What a terminal puts before each line: "12:00:01.250 -> " in the Arduino IDE, "[2024-01-31 12:00:01]" in minicom.
_TERMINAL_STAMP = re.compile(r"\d\d:\d\d:\d\d\.\d+ -?> |\[[\d\-:. T]{8,}\] ?")
_TIME_OF_DAY = re.compile(r"(\d\d):(\d\d):(\d\d(?:\.\d+)?)")
_DIGITS = re.compile(r"[-+]?\d+(\.\d*)?")

Clock = Literal["board", "terminal", "gps"]


class LogReader:
    """Reads a log once. Its times are the board's; with no `ms`, a terminal's stamps, or else the NMEA's."""

    def __init__(self, lines: Iterable[bytes | str], counts: Counter[str], settings: LineSettings) -> None:
        self._counts, self._settings = counts, settings
        self._examples: dict[str, bytes | str] = {}
        self.decoder = LineDecoder(Counter(), settings)
        self.clock: Clock | None = None
        self._time_s: float | None = None
        rest = map(_unstamped, lines)
        head = list(itertools.islice(rest, LOOK_AHEAD_LINES))
        self.is_long = len(head) == LOOK_AHEAD_LINES
        self.origin = settings.origin()
        self._lines = itertools.chain(head, rest)
        self._look_ahead(head)

    def events(self) -> Iterator[Event]:
        for time_s, group in self._by_time():
            # Values that came a line each give the events that one line would have.
            for reading in [_merged(group)] if self.decoder.motion.split and len(group) > 1 else group:
                sentence, gps = reading.line.sentence, self._settings.gps
                if sentence and sentence.position and gps:
                    yield from filter(None, [self.origin.place(sentence.position, time_s, gps, self._counts)])
                yield from reading.events(time_s)

    def advice(self) -> list[Advice]:
        """On the lines that have been read."""
        least = min(_ADVISE_AFTER_SKIPS, self.decoder.used_lines + 1)
        often = [cause for cause in self._examples if self._counts[cause] >= least and cause in SKIP_FIXES]
        return [*value_advice(self.decoder, ended=True), *(skip_advice(each, self._examples[each]) for each in often)]

    def _look_ahead(self, head: list[tuple[float | None, bytes | str]]) -> None:
        ahead = self.decoder
        readings = [(number, each) for number, (_, raw) in enumerate(head) for each in ahead.feed(raw)]
        timed = [(number, each.board_s) for number, each in readings if each.board_s is not None]
        if timed:
            self.clock = "board"
        elif any(head[number][0] is not None for number, _ in readings):
            self.clock = "terminal"
        elif any(each.line.sentence and each.line.sentence.utc_s is not None for _, each in readings):
            self.clock = "gps"
        # Motion that lacks its table is given out if there is no other, so that the error can name the table.
        kinds = self._settings.motion_kinds
        kinds += () if ahead.motion.kind else tuple(kind for kind in PAIRS if kind not in kinds)
        self.decoder = LineDecoder(self._counts, self._settings, kinds)
        self.decoder.channels = ahead.channels
        self.decoder.roles.heard_exactly |= ahead.roles.heard_exactly
        if len(timed) > 2 and timed[0][0] == 0 and _DIGITS.match(str(head[0][1])):
            first_s, second_s, third_s = (time_s for _, time_s in timed[:3])
            if second_s - first_s > 4 * (third_s - second_s) + 0.5:  # the log began inside a row's time
                next(self._lines)
                self._counts[CUT] += 1

    def _by_time(self) -> Iterator[tuple[float, list[Reading]]]:
        group: list[Reading] = []
        for reading, time_s in self._timed():
            if group and (time_s != self._time_s or len(group) == _MOST_AT_ONE_TIME):
                yield self._time_s or 0.0, group
                group = []
            if time_s is None:
                self._counts[NO_TIME] += 1
            else:
                group.append(reading)
            self._time_s = time_s
        if group:
            yield self._time_s or 0.0, group

    def _timed(self) -> Iterator[tuple[Reading, float | None]]:
        """A line with no time takes that of the one before."""
        time_s, day = None, _DayClock()
        for stamp_s, reading in self._readings():
            if self.clock == "gps":
                stamp_s = reading.line.sentence.utc_s if reading.line.sentence else None
            if self.clock in ("board", None):
                time_s = time_s if reading.board_s is None else reading.board_s
            elif stamp_s is not None:
                time_s = day.seconds(stamp_s)
            yield reading, time_s

    def _readings(self) -> Iterator[tuple[float | None, Reading]]:
        """In the order of their lines, so those with no time wait behind one that is held for confirmation."""
        decoder = self.decoder
        behind: list[tuple[float | None, Reading]] = []
        for stamp_s, raw in self._lines:
            if not raw.strip():
                continue
            arrival_s = (stamp_s if self.clock == "terminal" else None) or self._time_s or 0.0
            try:
                readings = decoder.accept(decoder.parse(raw, arrival_s), arrival_s)
            except BadLine as cause:
                self._counts[str(cause)] += 1
                self._examples.setdefault(str(cause), raw)
                continue
            for reading in readings:
                if decoder.holding and reading.board_s is None and len(behind) < _MOST_AT_ONE_TIME:
                    behind.append((stamp_s, reading))
                    continue
                if len(readings) == 1 and not decoder.holding:  # the held one was refused
                    yield from behind
                    behind = []
                yield stamp_s, reading
                yield from behind
                behind = []
        decoder.give_up_waiting()
        yield from behind


class _DayClock:
    """Times of day as seconds that run on past midnight, and never backwards."""

    def __init__(self) -> None:
        self._latest_s: float | None = None

    def seconds(self, of_day_s: float) -> float:
        latest_s = of_day_s if self._latest_s is None else self._latest_s
        self._latest_s = max(latest_s, of_day_s + _DAY_S * round((latest_s - of_day_s) / _DAY_S))
        return self._latest_s


def _unstamped(raw: bytes | str) -> tuple[float | None, bytes | str]:
    if not isinstance(raw, str) or not (stamp := _TERMINAL_STAMP.match(raw)):
        return None, raw
    clock = _TIME_OF_DAY.search(stamp[0])
    return (3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3]) if clock else None), raw[stamp.end() :]


def _merged(group: list[Reading]) -> Reading:
    """Later values replace earlier ones."""
    merged = dataclasses.replace(group[0], line=dataclasses.replace(group[0].line, values={}, halves=None))
    for reading in group:
        merged.line.values |= reading.line.values
        merged.ticks_restarted |= reading.ticks_restarted
        for name in (*PAIRS, "heading_rad", "gyro_rad_s", "compass_rad"):
            if (value := getattr(reading.line, name)) is not None:
                setattr(merged.line, name, value)
        if reading.line.sentence and reading.line.sentence.position:
            merged.line.sentence = reading.line.sentence
    return merged


def saved_log_events(
    lines: TextLines, counts: Counter[str], prefer_ticks: bool, tables: Mapping[str, Any]
) -> Iterator[Event]:
    """`tables` is the run's config. Advice that the start of the log did not give is logged at its end."""
    tables = {**tables, "wheels": {} if prefer_ticks else None}
    reader = LogReader(whole_lines(lines, counts), counts, _settings(lines.path, tables))
    yield from reader.events()
    if reader.origin.degrees != reader.decoder.settings.area.origin:
        log.info("%s: the first good fix set [area] origin = %s", lines.path, list(reader.origin.degrees or ()))
    if reader.is_long and (advice := reader.advice()):
        early = {each.problem for each in _read_start(lines.path, tables)[0].advice()}
        _warn(lines.path, (each for each in advice if each.problem not in early))


def log_channels(path: Path, tables: Mapping[str, Any]) -> tuple[str, ...]:
    """Those at the start of the log. What looks wrong there is logged."""
    reader, events = _read_start(path, tables)
    if not events:
        raise InputError(f"{path}: {_why_no_events(reader)}")
    _warn(path, reader.advice())
    return tuple({name: None for event in events if isinstance(event, Sample) for name in event.values})


def is_log(path: Path, tables: Mapping[str, Any]) -> bool:
    """Whether a text file in a run folder is a log of the board, rather than notes."""
    settings = _settings(path, tables)
    try:
        with closing(TextLines(path, MAX_STREAMED_LINES)) as lines:
            head = [line for _, line in itertools.islice(lines, 200)]
    except InputError:
        return False
    reader = LogReader(head, Counter(), settings)
    deque(reader.events(), maxlen=0)
    decoder = reader.decoder
    return "ms" in decoder.roles.heard_exactly or bool(reader.clock and (decoder.motion.kind or decoder.channels))


def whole_lines(lines: TextLines, counts: Counter[str]) -> Iterator[str]:
    """The file's lines, but for a last one that was cut inside a number."""
    recent: deque[str] = deque(maxlen=64)
    for _, line in lines:
        if not line.endswith("\n") and _is_cut(line, recent):
            counts[CUT] += 1
        else:
            yield line
        recent.append(line)


def _is_cut(last: str, recent: Iterable[str]) -> bool:
    start, size = _shape(last)
    alike = [other for begins, other in map(_shape, recent) if begins == start]
    return bool(alike and last.strip()) and last[-1] in "0123456789." and size < alike[-1]


def _shape(line: str) -> tuple[str, tuple[int, int]]:
    """A line's first label; how many numbers it has, and decimals in the last. A sketch keeps to both."""
    start, *rest = _DIGITS.split(str(_unstamped(line)[1]))
    return start, (len(rest), len(rest[-2] or "") if rest else 0)


def _settings(path: Path, tables: Mapping[str, Any]) -> LineSettings:
    return LineSettings.from_tables(tables, f"the config of {path}")


def _read_start(path: Path, tables: Mapping[str, Any]) -> tuple[LogReader, list[Event]]:
    settings = _settings(path, tables)
    with closing(TextLines(path, MAX_STREAMED_LINES)) as lines:
        reader = LogReader(itertools.islice(whole_lines(lines, Counter()), LOOK_AHEAD_LINES), Counter(), settings)
        return reader, list(reader.events())


def _why_no_events(reader: LogReader) -> str:
    if reader.decoder.used_lines and reader.clock is None:
        guesses = guess_labels(reader.decoder.heard.labels())
        named = next(iter(toml_lines({role: guesses[role] for role in guesses.keys() & {"ms", "t"}})), None)
        fix = f"try [labels] {named}" if named else "name their time in [labels], or save them with time stamps"
        return f"the board's lines have no ms label, so their times are unknown; {fix}"
    advice = [each for each in reader.advice() if each.fix not in (SKIP_FIXES[TEXT], SKIP_FIXES[CUT])]
    return "; ".join(["not a run folder, nor a log of lines like ms:12345,v:0.10,omega:-0.50", *map(str, advice[:1])])


def _warn(path: Path, advice: Iterable[Advice]) -> None:
    for each in advice:
        log.warning("warning: %s: %s", path, each)
