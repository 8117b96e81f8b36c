"""The board's lines, such as `ms:12345,v:0.10,omega:-0.50,temp:21.4`, from a serial port or a saved log.

`parse_line` checks one line alone. `LineDecoder` checks it against its neighbours: without a checksum, a damaged
line can be well formed.
"""

import binascii
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from hostlink.model.events import Drive, Event, Sample, Ticks

MAX_LINE_BYTES = 1024
MAX_LABELS = 64
LARGEST_VALUE = 1e12
MILLIS_WRAP = 1 << 32
CONFIRM_LINES = 3  # without a checksum, a label is a channel once it has been on this many lines...
CONFIRM_WITHIN_LINES = 5000  # ...each within this many lines of the one before
LOOK_AHEAD_LINES = 1000  # of a saved log, so that it loses no reading while its labels are confirmed
CHECKSUM_LABELS = ("crc", "checksum")
RESERVED_LABELS = ("ms", "v", "omega", "left", "right", "heading", *CHECKSUM_LABELS)

# Why a line was skipped. These are also its key in the counts.
JUNK = "board junk lines"
TEXT = "board text lines"
CUT = "board cut lines"
TOO_LONG = "board overlong lines"
BAD_CHECKSUM = "board checksum failures"
BAD_MOTION = "board lines with incomplete motion"
STRAY = "board lines with a stray time or count"
# Counted too, though no line is skipped.
RESETS = "board resets"
UNCONFIRMED = "board readings under a new label"
NOT_FINITE = "board readings that are not finite"

_PAIR = re.compile(
    r"([^\W\d][\w.%°/()\[\]-]{0,31}) ?: *([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|[-+]?(?:nan|inf|ovf))"
    r"(?:[,\s]+|$)",
    re.IGNORECASE,
)
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f-\x9f]")


class BadLine(ValueError):
    """A line to skip. Its message is one of the causes above."""


@dataclass(slots=True)
class BoardLine:
    """One well-formed line. A reading that is not finite is NaN in `values`."""

    ms: int | None = None
    command: tuple[float, float] | None = None  # speed and turn rate
    ticks: tuple[float, float] | None = None
    heading_rad: float | None = None
    values: dict[str, float] = field(default_factory=dict)
    checked: bool = False


def format_line(labels: Mapping[str, float], checksum: bool = False) -> bytes:
    """A line as a board prints it. The checksum is the CRC-16/XMODEM of every byte before its label."""
    body = ",".join(f"{label}:{value:.10g}" for label, value in labels.items()).encode()
    if checksum:
        body += b",crc:%d" % binascii.crc_hqx(body + b",", 0)
    return body + b"\r\n"


def parse_line(raw: bytes | str) -> BoardLine:
    """Parse `label:value` pairs split by commas, tabs or spaces, or raise BadLine."""
    if len(raw) > MAX_LINE_BYTES:
        raise BadLine(TOO_LONG)
    try:
        text = (raw if isinstance(raw, str) else raw.decode()).strip("\r\n")
    except UnicodeDecodeError:
        raise BadLine(JUNK) from None
    if _CONTROL.search(text):
        raise BadLine(JUNK)
    numbers: dict[str, float] = {}
    checked = False
    place = len(text) - len(text.lstrip())
    while place < len(text) or not numbers:
        pair = _PAIR.match(text, place)
        if pair is None:
            raise BadLine(CUT if _PAIR.search(text) else TEXT)
        label = pair[1].lower() if pair[1].lower() in RESERVED_LABELS else pair[1]
        if label in numbers or checked:  # two lines run together
            raise BadLine(CUT)
        value = math.nan if pair[2].lower().endswith("ovf") else float(pair[2])
        if label in CHECKSUM_LABELS:
            if value != binascii.crc_hqx(text[:place].encode(), 0):
                raise BadLine(BAD_CHECKSUM)
            checked = True
        else:
            numbers[label] = value if abs(value) <= LARGEST_VALUE else math.nan
        place = pair.end()
    return _interpret(numbers, checked)


def _interpret(numbers: dict[str, float], checked: bool) -> BoardLine:
    line = BoardLine(checked=checked)
    reserved = {label: numbers.pop(label) for label in RESERVED_LABELS if label in numbers}
    line.values = numbers
    if "ms" in reserved:
        if math.isnan(reserved["ms"]):
            raise BadLine(CUT)
        line.ms = int(reserved["ms"]) % MILLIS_WRAP  # a sketch may print it as a signed long
    finite = {label: value for label, value in reserved.items() if not math.isnan(value)}
    line.heading_rad = finite.get("heading")
    if "v" in finite and ("omega" in finite or "heading" in finite):
        line.command = (finite["v"], finite.get("omega", 0.0))
    if "left" in finite and "right" in finite:
        line.ticks = (finite["left"], finite["right"])
    if line.command is None and line.ticks is None and reserved.keys() & {"v", "omega", "left", "right"}:
        raise BadLine(BAD_MOTION)
    return line


@dataclass(frozen=True, slots=True)
class Reading:
    """An accepted line. `board_s` is its `ms` on a clock that never wraps or runs backwards."""

    line: BoardLine
    board_s: float | None
    arrival_s: float
    clock_restarted: bool
    ticks_restarted: bool

    def events(self, time_s: float) -> list[Event]:
        """Its motion, then a sample. The sample may be empty, so that every line gets a pose."""
        line, events = self.line, list[Event]()
        if line.ticks is not None:
            events.append(Ticks(time_s, *line.ticks, line.heading_rad, self.ticks_restarted))
        elif line.command is not None:
            events.append(Drive(time_s, *line.command, line.heading_rad))
        return [*events, Sample(time_s, line.values)]


class LineDecoder:
    """Turns one board's lines into readings, through wraps, resets and damage.

    A line whose time or counts leap waits for the next line, which shows whether the leap was real.
    Where a line has both commands and ticks, `prefer_ticks` chooses.
    """

    def __init__(self, counts: Counter[str], prefer_ticks: bool = False):
        self.counts = counts
        self.channels: list[str] = []
        self._prefer_ticks = prefer_ticks
        self._candidates: dict[str, tuple[int, int]] = {}  # label: sightings, and the line of the last
        self._lines = 0
        self._ms: int | None = None
        self._board_ms = 0
        self._interval_ms = 0
        self._ticks: tuple[float, float] | None = None
        self._ticks_total = (0.0, 0.0)
        self._ticks_step = 0.0
        self._ticks_restarted = True
        self._checked_run = 0
        self._held: tuple[BoardLine, float] | None = None

    def feed(self, raw: bytes | str, arrival_s: float = 0.0) -> list[Reading]:
        """The readings that this line settles: none, one or two."""
        if not raw.strip():
            return []
        try:
            return self.accept(self.parse(raw), arrival_s)
        except BadLine as cause:
            self.counts[str(cause)] += 1
            return []

    def parse(self, raw: bytes | str) -> BoardLine:
        """As `parse_line`, but also refusing a well-formed half of a line."""
        line = parse_line(raw)
        self._refuse_fragment(line)
        return line

    def accept(self, line: BoardLine, arrival_s: float) -> list[Reading]:
        """As `feed`, for a line that is already parsed."""
        if line.command is not None and not self._prefer_ticks:
            line.ticks = None
        readings = []
        if self._held is not None and _comparable(self._held[0], line):
            (held, held_arrival_s), self._held = self._held, None
            if self._leaps(line) and _follows(held, line):
                readings.append(self._commit(held, held_arrival_s))
            else:
                self.counts[STRAY] += 1
        if self._leaps(line) and not line.checked:
            if self._held is not None:
                self.counts[STRAY] += 1
            self._held = (line, arrival_s)
            return readings
        return [*readings, self._commit(line, arrival_s)]

    def reopened(self) -> None:
        """The port was opened again. That resets most boards, so their counts cannot be trusted to carry on."""
        self._ms, self._ticks, self._held = None, None, None
        self._ticks_restarted = True
        self._checked_run = 0

    def _refuse_fragment(self, line: BoardLine) -> None:
        """Catch well-formed halves of a line: a head that lost its checksum, or a tail that starts inside a label."""
        expected_checksum = self._checked_run >= CONFIRM_LINES
        self._checked_run = self._checked_run + 1 if line.checked else 0
        if expected_checksum and not line.checked and line.ms is not None:
            raise BadLine(CUT)
        first = next(iter(line.values), None)
        if self._ms is not None and line.ms is None and first is not None and first not in self.channels:
            lone_letter = len(first) == len(line.values) == 1  # likelier a sensor called t than the end of "left"
            if not lone_letter and any(label.endswith(first) for label in (*RESERVED_LABELS, *self.channels)):
                raise BadLine(CUT)

    def _leaps(self, line: BoardLine) -> bool:
        timed = line.ms is not None and self._ms is not None
        if timed and not 0 <= _ms_step(self._ms, line.ms) <= max(1000, 4 * self._interval_ms):
            return True
        return self._ticks_leap(line)

    def _ticks_leap(self, line: BoardLine) -> bool:
        if line.ticks is None or self._ticks is None:
            return False
        return max(map(abs, map(_tick_step, self._ticks, line.ticks))) > 200 + 5 * self._ticks_step

    def _commit(self, line: BoardLine, arrival_s: float) -> Reading:
        self._lines += 1
        clock_restarted = line.ms is not None and self._advance_clock(line.ms)
        ticks_restarted = line.ticks is not None and self._advance_ticks(line)
        line.values = self._confirmed(line.values, 1 if line.checked else CONFIRM_LINES)
        board_s = None if line.ms is None else self._board_ms / 1000
        return Reading(line, board_s, arrival_s, clock_restarted, ticks_restarted)

    def _advance_clock(self, ms: int) -> bool:
        before, self._ms = self._ms, ms
        if before is None:
            self._board_ms = self._board_ms or ms
            return True
        if (step_ms := _ms_step(before, ms)) < 0 or (ms < before and step_ms > 60_000 + 4 * self._interval_ms):
            self.counts[RESETS] += 1
            self._board_ms += self._interval_ms  # a log cannot say how long the board was away
            self._ticks_restarted = True
            return True
        self._board_ms += step_ms
        self._interval_ms = step_ms or self._interval_ms
        return False

    def _advance_ticks(self, line: BoardLine) -> bool:
        """Replace the line's counts by ones that never wrap, and say whether they began again."""
        assert line.ticks is not None
        restarted, self._ticks_restarted = self._ticks_restarted, False
        if self._ticks is not None and not restarted:
            left, right = map(_tick_step, self._ticks, line.ticks)
            largest = max(abs(left), abs(right))
            if self._ticks_leap(line) and max(map(abs, line.ticks)) < largest / 4:  # zeroed, with no clock to say so
                self.counts[RESETS] += 1
                restarted = True
            else:
                self._ticks_step = largest
                self._ticks_total = (self._ticks_total[0] + left, self._ticks_total[1] + right)
        if restarted:
            self._ticks_total = line.ticks
        self._ticks, line.ticks = line.ticks, self._ticks_total
        return restarted

    def _confirmed(self, values: dict[str, float], needed_lines: int) -> dict[str, float]:
        kept = {}
        for label, value in values.items():
            if label not in self.channels and not self._confirm(label, needed_lines):
                self.counts[UNCONFIRMED] += 1
            elif math.isnan(value):
                self.counts[NOT_FINITE] += 1
            else:
                kept[label] = value
        return kept

    def _confirm(self, label: str, needed_lines: int) -> bool:
        sightings, last_line = self._candidates.pop(label, (0, self._lines))
        sightings = sightings + 1 if self._lines - last_line <= CONFIRM_WITHIN_LINES else 1
        if sightings >= needed_lines and len(self.channels) < MAX_LABELS:
            self.channels.append(label)
            return True
        self._candidates[label] = (sightings, self._lines)
        if len(self._candidates) > 4 * MAX_LABELS:
            del self._candidates[next(iter(self._candidates))]
        return False


def log_events(lines: Iterable[bytes | str], counts: Counter[str], prefer_ticks: bool = False) -> Iterator[Event]:
    """The events of a saved log, on the board's own clock. A line without `ms` takes the time of the one before."""
    lines = iter(lines)
    head = list(itertools.islice(lines, LOOK_AHEAD_LINES))
    look_ahead, decoder = LineDecoder(Counter()), LineDecoder(counts, prefer_ticks)
    for raw in head:
        look_ahead.feed(raw)
    decoder.channels = look_ahead.channels
    time_s = None
    for raw in itertools.chain(head, lines):
        for reading in decoder.feed(raw):
            time_s = time_s if reading.board_s is None else reading.board_s
            if time_s is None:
                counts["board lines before the first ms"] += 1
            else:
                yield from reading.events(time_s)


def _ms_step(before: int | None, after: int | None) -> int:
    """The shorter way round the 32-bit counter."""
    if before is None or after is None:
        return 0
    return (after - before + MILLIS_WRAP // 2) % MILLIS_WRAP - MILLIS_WRAP // 2


def _tick_step(before: float, after: float) -> float:
    """The change of a counter, which may have overflowed an Arduino's int or long, or an unsigned long."""
    for span, low in ((1 << 16, -(1 << 15)), (1 << 32, -(1 << 31)), (1 << 32, 0)):
        inside = low <= before < low + span and low <= after < low + span
        if inside and abs(after - before) > span - (1 << 13):
            return after - before - math.copysign(span, after - before)
    return after - before


def _comparable(held: BoardLine, line: BoardLine) -> bool:
    """Whether `line` carries what is needed to judge `held`."""
    return (held.ms is None or line.ms is not None) and (held.ticks is None or line.ticks is not None)


def _follows(held: BoardLine, line: BoardLine) -> bool:
    return _ms_step(held.ms, line.ms) >= 0
