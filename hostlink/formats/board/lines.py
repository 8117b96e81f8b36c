"""The board's lines, such as `ms:12345,v:0.10,omega:-0.50,temp:21.4`, from a serial port or a saved log.

`LineDecoder` reads a line's shape, gives its labels their roles, and checks it against its neighbours: without a
checksum, a damaged line can be well formed.
"""

import binascii
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hostlink.formats.board.heard_labels import HeardLabels
from hostlink.formats.board.line_angles import AngleScreen
from hostlink.formats.board.line_motion import MotionSelector
from hostlink.formats.board.line_roles import BAD_MOTION, COUNTER_WRAP, OWN_NAME_ROLES, BoardLine, Plan, Roles
from hostlink.formats.board.line_settings import LineSettings
from hostlink.formats.board.line_shapes import (
    BAD_CHECKSUM,
    CHECKSUM_LABELS,
    CUT,
    HEADER,
    JUNK,
    MISFIT,
    TEXT,
    TOO_LONG,
    UNNAMED,
    BadLine,
    Layout,
    ShapeReader,
    line_text,
)
from hostlink.formats.common.tick_counts import TickTotals
from hostlink.formats.gps.nmea_sentences import BAD_SENTENCE, NmeaReader, is_sentence
from hostlink.model.events import Compass, Drive, Event, Gyro, Pwm, Sample, Ticks

MAX_LABELS = 1024  # far more than a map holds, so that the most useful can be chosen afterwards
CONFIRM_LINES = 3  # without a checksum, a label is a channel once it has been on this many lines...
CONFIRM_WITHIN_LINES = 5000  # ...each within this many lines of the one before

BOOT_JUNK = "board boot junk lines"
STRAY = "board lines with a stray time or count"
NO_GPS = "board NMEA lines with no [gps]"
# A line that is not used is counted under exactly one of these.
SKIPPED: tuple[str, ...] = (
    JUNK,
    BOOT_JUNK,
    TEXT,
    HEADER,
    CUT,
    TOO_LONG,
    BAD_CHECKSUM,
    UNNAMED,
    MISFIT,
    BAD_MOTION,
    STRAY,
)
SKIPPED += (NO_GPS, BAD_SENTENCE)
# Counted too, though no line is skipped.
RESETS = "board resets"
UNCONFIRMED = "board readings under a new label"
NOT_FINITE = "board readings that are not finite"
NOT_NUMBERS = "board values that are not numbers"

_USUAL_ROLES = ("ms", "v", "omega", "left", "right", "heading")  # a line may begin inside one before it is heard


def format_line(labels: Mapping[str, float], checksum: bool = False) -> bytes:
    """A line as a board prints it. The checksum is the CRC-16/XMODEM of every byte before its label."""
    body = ",".join(f"{label}:{value:.10g}" for label, value in labels.items()).encode()
    if checksum:
        body += b",crc:%d" % binascii.crc_hqx(body + b",", 0)
    return body + b"\r\n"


def parse_line(raw: bytes | str) -> BoardLine:
    """One line alone, with no config. Raises BadLine."""
    return LineDecoder(Counter()).parse(raw)


@dataclass(slots=True)
class Reading:
    """An accepted line. `board_s` is its `ms` on a clock that never wraps or runs backwards."""

    line: BoardLine
    board_s: float | None
    arrival_s: float
    clock_restarted: bool
    ticks_restarted: bool

    def events(self, time_s: float) -> list[Event]:
        """Its motion, then a sample. The sample may be empty, so that every whole line gets a pose."""
        line = self.line
        events: list[Event] = []
        if line.ticks is not None:
            events.append(Ticks(time_s, *line.ticks, line.heading_rad, self.ticks_restarted))
        elif line.pwm is not None:
            events.append(Pwm(time_s, *line.pwm, line.heading_rad))
        elif line.command is not None:
            events.append(Drive(time_s, line.command[0], line.command[1], line.heading_rad))
        if line.gyro_rad_s is not None:
            events.append(Gyro(time_s, line.gyro_rad_s, unit_assumed=not line.gyro_unit_known))
        if line.compass_rad is not None:
            events.append(Compass(time_s, line.compass_rad))
        if line.values or not (line.sentence or (line.halves and not events)):
            events.append(Sample(time_s, line.values))
        return events


class LineDecoder:
    """Turns one board's lines into readings, through wraps, resets and damage.

    A line whose time or counts leap waits for the next line, which shows whether the leap was real. Only the `kinds`
    of motion are given out, by default those that the settings have the tables for.
    """

    def __init__(self, counts: Counter[str], settings: LineSettings | None = None, kinds: Sequence[str] = ()) -> None:
        self.counts = counts
        self.settings = settings = settings or LineSettings()
        self.channels: dict[str, None] = {}  # in the order of their confirmation
        self.used_lines = 0
        self.roles = Roles(settings.labels)
        self.motion = MotionSelector(counts, self.roles, kinds or settings.motion_kinds)
        self.angles = AngleScreen(counts, settings, self.roles)
        self._shapes = ShapeReader(settings.serial.columns, self.roles.has_role)
        self.nmea = NmeaReader(counts) if settings.has_nmea else None
        self._candidates: dict[str, tuple[int, int]] = {}  # label: sightings, and the line of the last
        self._wrap_ms: float = COUNTER_WRAP
        self._board_ms: float = 0
        self._interval_ms: float = 0
        self._ticks = TickTotals()
        self._held: tuple[BoardLine, float] | None = None
        self.reopened()

    @property
    def holding(self) -> bool:
        """Whether a line waits for the next."""
        return self._held is not None

    def reopened(self) -> None:
        """The port was opened again. The board may have been reset, or been given another sketch."""
        self.give_up_waiting()
        self._ms: float | None = None
        self._ticks.forget_last()
        self._ticks_restarted = self._first_line = True
        self._checked_run = 0
        self.heard = HeardLabels()
        self.roles.forget_heard()
        self.motion.reset()
        self.angles.forget_doubts()
        self._line_s: float | None = None  # of the last line that had a time

    def give_up_waiting(self) -> None:
        """No line will come to confirm the one that waits."""
        if self._held is not None:
            self.counts[STRAY] += 1
            self._held = None

    def feed(self, raw: bytes | str, arrival_s: float = 0.0, stamp_cell: int | None = None) -> list[Reading]:
        """The readings that this line settles: none, one or two."""
        if not raw.strip():
            return []
        try:
            return self.accept(self.parse(raw, arrival_s, stamp_cell), arrival_s)
        except BadLine as cause:
            self.counts[str(cause)] += 1
            return []

    def parse(self, raw: bytes | str, arrival_s: float = 0.0, stamp_cell: int | None = None) -> BoardLine:
        """Raises BadLine, for a well-formed half of a line too. `stamp_cell` is as for `ShapeReader.read`."""
        first_line, self._first_line = self._first_line, False
        text = line_text(raw)
        if ("!" in text or "$" in text) and is_sentence(text):
            if self.nmea is None:
                raise BadLine(NO_GPS)
            sentence = self.nmea.read(text, arrival_s)
            return BoardLine(values=sentence.values or {}, checked=True, sentence=sentence)
        layout, numbers = self._shapes.read(text, stamp_cell)
        return self.interpret(layout, numbers, arrival_s, first_line)

    def interpret(self, layout: Layout, numbers: list[float], arrival_s: float, first_line: bool = False) -> BoardLine:
        """As `parse`, for numbers that are already read."""
        plan = self.roles.plan(layout)
        line = plan.line(numbers)
        expected_checksum = self._checked_run >= CONFIRM_LINES
        self._checked_run = self._checked_run + 1 if line.checked else 0
        if line.ms is not None:
            if expected_checksum and not line.checked:  # a head that lost its checksum
                raise BadLine(CUT)
            self._wrap_ms = plan.wrap_ms
        elif plan.first_channel and (first_line or self._ms is not None) and self._is_tail(plan, line):
            raise BadLine(CUT)
        if layout.unread:
            self.counts[NOT_NUMBERS] += len(layout.unread)
        if line.missing:
            self.counts[NOT_FINITE] += line.missing
        self.heard.note(plan, numbers, arrival_s)
        return line

    def accept(self, line: BoardLine, arrival_s: float) -> list[Reading]:
        """As `feed`, for a line that is already parsed."""
        if line.ms is not None:
            self._line_s = line.ms / 1000
        if line.heading_rad is not None or line.compass_rad is not None:
            self.angles.screen(line, arrival_s if self._line_s is None else self._line_s)
        self.motion.settle(line, arrival_s)
        readings = []
        if self._held is not None and _comparable(held := self._held[0], line):
            if self._leaps(line) and self._ms_step(held.ms, line.ms) >= 0:
                readings.append(self._commit(*self._held))
                self._held = None
            self.give_up_waiting()
        if (line.ticks or line.ms is not None) and not line.checked and self._leaps(line):
            self.give_up_waiting()
            self._held = (line, arrival_s)
        else:
            readings.append(self._commit(line, arrival_s))
        return readings

    def _is_tail(self, plan: Plan, line: BoardLine) -> bool:
        """Whether the line starts inside a label. With one value a line, `temp` may well follow `airtemp`."""
        if (name := plan.first_channel) in self.channels or plan.layout.whole or self.motion.split:
            return False
        if len(name) == 1 and (len(line.values) == 1 or self._ms is None):
            return False  # likelier a sensor called t than the end of "left"
        roles = (role for role in OWN_NAME_ROLES if role in self.roles.heard or role in _USUAL_ROLES)
        labels = (*roles, *CHECKSUM_LABELS, *self.channels, *(each for each, _ in self.roles.named.values()))
        return any(label.endswith(name) and not label.endswith(f" {name}") for label in labels)

    def _ms_step(self, before: float | None, after: float | None) -> float:
        """The shorter way round the counter."""
        if before is None or after is None:
            return 0
        step_ms = after - before
        return step_ms if abs(step_ms) < self._wrap_ms / 2 else math.remainder(step_ms, self._wrap_ms)

    def _leaps(self, line: BoardLine) -> bool:
        step_ms = self._ms_step(self._ms, line.ms)
        if step_ms < 0 or (step_ms > 1000 and step_ms > 4 * self._interval_ms):
            return True
        return line.ticks is not None and self._ticks.leaps(line.ticks)

    def _commit(self, line: BoardLine, arrival_s: float) -> Reading:
        self.used_lines += 1
        clock_restarted = line.ms is not None and self._advance_clock(line.ms)
        ticks_restarted = line.ticks is not None and self._advance_ticks(line)
        if not self.roles.heard.isdisjoint(("heading", "compass")):
            self.angles.follow(line, arrival_s if self._line_s is None else self._line_s, ticks_restarted)
        if line.values:
            line.values = self._confirmed(line.values, 1 if line.checked else CONFIRM_LINES)
        board_s = None if line.ms is None else self._board_ms / 1000
        return Reading(line, board_s, arrival_s, clock_restarted, ticks_restarted)

    def _advance_clock(self, ms: float) -> bool:
        before, self._ms = self._ms, ms
        if before is None:
            self._board_ms = self._board_ms or ms
            return True
        if (step_ms := self._ms_step(before, ms)) < 0 or (ms < before and step_ms > 60_000 + 4 * self._interval_ms):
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
        if self.roles.ticks_per_row:
            line.ticks = self._ticks.add(line.ticks)
            return restarted
        if not restarted and self._ticks.were_zeroed(line.ticks):  # with no clock to say so
            self.counts[RESETS] += 1
            restarted = True
        line.ticks = self._ticks.take(line.ticks, restarted)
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
        sightings, last_line = self._candidates.pop(label, (0, self.used_lines))
        sightings = sightings + 1 if self.used_lines - last_line <= CONFIRM_WITHIN_LINES else 1
        if sightings >= needed_lines and len(self.channels) < MAX_LABELS:
            self.channels[label] = None
            return True
        self._candidates[label] = (sightings, self.used_lines)
        if len(self._candidates) > 4 * MAX_LABELS:
            del self._candidates[next(iter(self._candidates))]
        return False


def _comparable(held: BoardLine, line: BoardLine) -> bool:
    """Whether `line` carries what is needed to judge `held`."""
    return (held.ms is None or line.ms is not None) and (held.ticks is None or line.ticks is not None)
