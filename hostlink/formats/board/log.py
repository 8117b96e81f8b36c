"""A log of the board's lines, as a terminal saved it."""

import dataclasses
import itertools
import logging
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Literal

import msgspec

from hostlink.formats.board.label_guesses import guess_labels, toml_lines
from hostlink.formats.board.line_advice import SKIP_FIXES, Advice, skip_advice, value_advice
from hostlink.formats.board.line_roles import PAIRS
from hostlink.formats.board.line_settings import LineSettings
from hostlink.formats.board.line_shapes import CUT, TEXT, BadLine
from hostlink.formats.board.lines import LineDecoder, Reading
from hostlink.formats.board.log_stamps import Stamped, split_stamp
from hostlink.formats.common.channel_choice import channel_names
from hostlink.formats.common.units import split_unit
from hostlink.formats.tables.reader import MAX_STREAMED_LINES
from hostlink.formats.tables.text import TextLines
from hostlink.model.errors import InputError
from hostlink.model.events import Event

log = logging.getLogger(__name__)

LOOK_AHEAD_LINES = 2000  # so that a log loses no reading while its labels are confirmed
NO_TIME = "board lines before the first ms"

_DAY_S = 86_400
_MOST_AT_ONE_TIME = 256
_ADVISE_AFTER_SKIPS = 10  # fewer are a banner, or the odd damaged line
_SET_BACK_S = 2.0  # smaller steps back are a terminal's rounding
_SAVE_WITH_STAMPS = "Print ms, name their time in [labels], or begin each with a stamp like 2024-01-31T14:05:09.25"
_DIGITS = re.compile(r"[-+]?\d+(\.\d*)?")

Clock = Literal["board", "terminal", "gps"]


class ClockSetBack(InputError):
    """The log's stamps jump backwards. The message names the line, but not the file."""


class LogReader:
    """Reads a log once. Its times are the board's; with no `ms`, the lines' stamps, or else the NMEA's."""

    def __init__(self, lines: Iterable[bytes | str], counts: Counter[str], settings: LineSettings) -> None:
        self._counts, self._settings = counts, settings
        self._examples: dict[str, bytes | str] = {}
        self.clock: Clock | None = None
        self._time_s: float | None = None
        rest = enumerate(map(split_stamp, lines), 1)
        head = list(itertools.islice(rest, LOOK_AHEAD_LINES))
        self.origin = settings.origin()
        self._lines = itertools.chain(head, rest)
        self.decoder = self._look_ahead([each for _, each in head])

    def events(self) -> Iterator[Event]:
        for time_s, group in self._by_time():
            # Values that came a line each give the events that one line would have.
            for reading in [_merged(group)] if self.decoder.motion.split and len(group) > 1 else group:
                sentence, gps = reading.line.sentence, self._settings.gps
                if sentence and sentence.position and gps:
                    yield from filter(None, [self.origin.place(sentence.position, time_s, gps, self._counts)])
                yield from reading.events(time_s)

    def advice(self) -> list[Advice]:
        """The advice on the lines that have been read so far."""
        least = min(_ADVISE_AFTER_SKIPS, self.decoder.used_lines + 1)
        often = [cause for cause in self._examples if self._counts[cause] >= least and cause in SKIP_FIXES]
        return [*value_advice(self.decoder, ended=True), *(skip_advice(each, self._examples[each]) for each in often)]

    def why_untimed(self) -> Advice | None:
        """Why lines that were read cannot be replayed, if nothing gives their times."""
        if self.clock or not self.decoder.used_lines:
            return None
        labels = _clock_guess(self.decoder)
        fix = f"Try [labels] {next(iter(toml_lines(labels)))}" if labels else _SAVE_WITH_STAMPS
        return Advice("the lines have no ms label or time stamp, so their times are unknown", fix, labels)

    def _look_ahead(self, head: list[Stamped]) -> LineDecoder:
        """Find the log's clock, and make a decoder that knows from its first line what the head has shown."""
        ahead, readings = _decoded(head, self._settings)
        has_time = any(each.board_s is not None or head[number].time_s is not None for number, each in readings)
        if not has_time and (label := _clock_in_seconds(ahead)):
            labels = msgspec.structs.replace(self._settings.labels, t=label)
            self._settings = msgspec.structs.replace(self._settings, labels=labels)
            ahead, readings = _decoded(head, self._settings)
        timed = [(number, each.board_s) for number, each in readings if each.board_s is not None]
        if timed:
            self.clock = "board"
        elif any(head[number].time_s is not None for number, _ in readings):
            self.clock = "terminal"
        elif any(each.line.sentence and each.line.sentence.utc_s is not None for _, each in readings):
            self.clock = "gps"
        # Motion that lacks its table is given out if there is no other, so that the error can name the table.
        kinds = self._settings.motion_kinds
        kinds += () if ahead.motion.kind else tuple(kind for kind in PAIRS if kind not in kinds)
        decoder = LineDecoder(self._counts, self._settings, kinds)
        decoder.channels = ahead.channels
        if decoder.nmea and ahead.nmea:
            decoder.nmea.sounder.keep_to(ahead.nmea.sounder)
        decoder.roles.heard_exactly |= ahead.roles.heard_exactly
        decoder.roles.heard |= ahead.roles.heard
        if self.clock:  # with no times, every turn has looked too fast
            decoder.angles.begin_as(ahead.angles)
        if len(timed) > 2 and timed[0][0] == 0 and _DIGITS.match(str(head[0].line)):
            first_s, second_s, third_s = (time_s for _, time_s in timed[:3])
            if second_s - first_s > 4 * (third_s - second_s) + 0.5:  # the log began inside a row's time
                next(self._lines)
                self._counts[CUT] += 1
        return decoder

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
        time_s, gps_clock = None, _StampClock()
        for stamp_s, reading in self._readings():
            if self.clock == "gps":
                utc_s = reading.line.sentence.utc_s if reading.line.sentence else None
                stamp_s = None if utc_s is None else gps_clock.seconds(utc_s)
            elif self.clock != "terminal":
                stamp_s = reading.board_s
            time_s = time_s if stamp_s is None else stamp_s
            yield reading, time_s

    def _readings(self) -> Iterator[tuple[float | None, Reading]]:
        """In the order of their lines, so those with no time wait behind one that is held for confirmation."""
        decoder, clock = self.decoder, _StampClock()
        behind: list[tuple[float | None, Reading]] = []
        for number, (raw, stamp_s, dated, cell) in self._lines:
            if not raw.strip():
                continue
            if self.clock == "terminal" and stamp_s is not None:
                stamp_s = clock.seconds(stamp_s, dated)
                if clock.behind_s > _SET_BACK_S:
                    raise ClockSetBack(
                        f"line {number}: time runs backwards, by {clock.behind_s:.6g} s: the clock was set back, or the"
                        " lines are out of order; split the log there"
                    )
            arrival_s = (stamp_s if self.clock == "terminal" else None) or self._time_s or 0.0
            try:
                readings = decoder.accept(decoder.parse(raw, arrival_s, cell), arrival_s)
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


class _StampClock:
    """Stamps as seconds that never run backwards. Times of day run on past midnight."""

    def __init__(self) -> None:
        self.behind_s = 0.0  # how far the last stamp was before the latest
        self._latest_s: float | None = None

    def seconds(self, stamp_s: float, dated: bool = False) -> float:
        latest_s = stamp_s if self._latest_s is None else self._latest_s
        if not dated:
            stamp_s += _DAY_S * round((latest_s - stamp_s) / _DAY_S)
        self._latest_s, self.behind_s = max(latest_s, stamp_s), latest_s - stamp_s
        return self._latest_s


def _decoded(head: list[Stamped], settings: LineSettings) -> tuple[LineDecoder, list[tuple[int, Reading]]]:
    """A decoder that has read these lines, and each reading with the index of the line that settled it."""
    decoder, clock, time_s = LineDecoder(Counter(), settings), _StampClock(), 0.0
    readings: list[tuple[int, Reading]] = []
    for number, each in enumerate(head):
        time_s = time_s if each.time_s is None else clock.seconds(each.time_s, each.dated)
        for reading in decoder.feed(each.line, time_s, each.cell):
            readings.append((number, reading))
            if each.time_s is None and reading.line.sentence and reading.line.sentence.utc_s is not None:
                time_s = clock.seconds(reading.line.sentence.utc_s)
    return decoder, readings


def _clock_guess(decoder: LineDecoder) -> dict[str, str]:
    guesses = guess_labels(decoder.heard.labels())
    return {role: guesses[role] for role in guesses.keys() & {"ms", "t"}}


def _clock_in_seconds(decoder: LineDecoder) -> str | None:
    """A label such as `t` or `time` that rises by fractions. Whole numbers may be of any unit."""
    if (entry := _clock_guess(decoder).get("t")) is None or decoder.roles.named.keys() & {"ms", "t"}:
        return None
    heard = next(each for each in decoder.heard.labels() if split_unit(each.meaning.label)[0] == split_unit(entry)[0])
    return entry if heard.first % 1 or heard.last % 1 or heard.travel < heard.changes else None


def _merged(group: list[Reading]) -> Reading:
    """Merge the readings of one time. Later values replace earlier ones."""
    merged = dataclasses.replace(group[0], line=dataclasses.replace(group[0].line, values={}, halves=None))
    for reading in group:
        merged.line.values |= reading.line.values
        merged.ticks_restarted |= reading.ticks_restarted
        merged.line.gyro_unit_known |= reading.line.gyro_unit_known
        for name in (*PAIRS, "heading_rad", "gyro_rad_s", "compass_rad"):
            if (value := getattr(reading.line, name)) is not None:
                setattr(merged.line, name, value)
        if reading.line.sentence and reading.line.sentence.position:
            merged.line.sentence = reading.line.sentence
    return merged


def saved_log_events(
    lines: TextLines, counts: Counter[str], prefer_ticks: bool, tables: Mapping[str, Any]
) -> Iterator[Event]:
    """`tables` is the run's config."""
    tables = {**tables, "wheels": (tables.get("wheels") or {}) if prefer_ticks else None}
    return LogReader(whole_lines(lines, counts), counts, _settings(lines.path, tables)).events()


def survey_log(path: Path, tables: Mapping[str, Any]) -> tuple[tuple[str, ...], list[Advice]]:
    """A whole log's channels, and the advice on it. InputError if it would give no track, or a wrong one."""
    counts: Counter[str] = Counter()
    with closing(TextLines(path, MAX_STREAMED_LINES)) as lines:
        reader = LogReader(whole_lines(lines, counts), counts, _settings(path, tables))
        try:
            channels = channel_names(reader.events())
        except ClockSetBack as error:
            raise InputError(f"{path}: {error}") from None
    advice = reader.advice()
    if refusal := reader.why_untimed() or next((each for each in advice if each.misleads), None):
        raise InputError(f"{path}: {refusal}")
    if not reader.decoder.used_lines:
        causes = [each for each in advice if each.fix not in (SKIP_FIXES[TEXT], SKIP_FIXES[CUT])]
        expected = "not a run folder, nor a log of lines like ms:12345,v:0.10,omega:-0.50"
        raise InputError(f"{path}: {'; '.join([expected, *map(str, causes[:1])])}")
    if reader.origin.degrees != reader.decoder.settings.area.origin:
        log.info("%s: the first good fix set [area] origin = %s", path, list(reader.origin.degrees or ()))
    return channels, advice


def is_log(path: Path, tables: Mapping[str, Any]) -> bool:
    """Whether a text file in a run folder is a log of the board, rather than notes."""
    settings = _settings(path, tables)
    try:
        with closing(TextLines(path, MAX_STREAMED_LINES)) as lines:
            head = [line for _, line in itertools.islice(lines, 200)]
    except InputError:
        return False
    reader = LogReader(head, Counter(), settings)
    with suppress(ClockSetBack):  # reading it names that
        deque(reader.events(), maxlen=0)
    decoder = reader.decoder
    return "ms" in decoder.roles.heard or bool(reader.clock and (decoder.motion.kind or decoder.channels))


def whole_lines(lines: TextLines, counts: Counter[str]) -> Iterator[str]:
    """The file's lines, but for a last one that was cut inside a number."""
    recent: deque[str] = deque(maxlen=64)
    for _, line in lines:
        line = line if line.isascii() else _as_printed(line)
        if not line.endswith("\n") and _is_cut(line, recent):
            counts[CUT] += 1
        else:
            yield line
        recent.append(line)


def _as_printed(line: str) -> str:
    """A board's noise as it boots makes the whole of a UTF-8 log look like Windows-1252, so undo that."""
    try:
        return line.encode("cp1252").decode()
    except UnicodeError:
        return line


def _is_cut(last: str, recent: Iterable[str]) -> bool:
    start, size = _shape(last)
    alike = [other for begins, other in map(_shape, recent) if begins == start]
    return bool(alike and last.strip()) and last[-1] in "0123456789." and size < alike[-1]


def _shape(line: str) -> tuple[str, tuple[int, int]]:
    """A line's first label; how many numbers it has, and decimals in the last. A sketch keeps to both."""
    start, *rest = _DIGITS.split(str(split_stamp(line).line))
    return start, (len(rest), len(rest[-2] or "") if rest else 0)


def _settings(path: Path, tables: Mapping[str, Any]) -> LineSettings:
    return LineSettings.from_tables(tables, f"the config of {path}")
