"""A log of the board's lines, as a terminal saved it."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from hostlink.formats.board_lines import CUT, BadLine, log_events, parse_line
from hostlink.formats.tables.reader import MAX_STREAMED_LINES
from hostlink.formats.tables.text import TextLines
from hostlink.model.errors import InputError
from hostlink.model.events import Event, Sample

_LOG_HEAD_LINES = 2000
# What a terminal puts before each line: "12:00:01.250 -> " in the Arduino IDE, "[2024-01-31 12:00:01]" in minicom.
_TERMINAL_STAMP = re.compile(r"^(?:\d\d:\d\d:\d\d\.\d+ -?> |\[[\d\-:. T]{8,}\] ?)")


def saved_log_events(
    lines: TextLines, counts: Counter[str], prefer_ticks: bool, tables: Mapping[str, Any]
) -> Iterator[Event]:
    """`tables` is the run's config."""
    return log_events(_log_lines(lines, counts), counts, prefer_ticks)


def log_channels(path: Path, tables: Mapping[str, Any]) -> tuple[str, ...]:
    with closing(TextLines(path, MAX_STREAMED_LINES)) as lines:
        head = list(itertools.islice(_log_lines(lines, Counter()), _LOG_HEAD_LINES))
    events = list(log_events(head, Counter()))
    if not events:
        if any(map(_is_board_line, head)):
            raise InputError(f"{path}: the board's lines have no ms label, so their times are unknown")
        raise InputError(f"{path}: not a run folder, nor a log of lines like ms:12345,v:0.10,omega:-0.50")
    return tuple({name: None for event in events if isinstance(event, Sample) for name in event.values})


def _is_board_line(line: str) -> bool:
    try:
        parse_line(line)
    except BadLine:
        return False
    return True


def is_log(path: Path, tables: Mapping[str, Any]) -> bool:
    try:
        with closing(TextLines(path, MAX_STREAMED_LINES)) as lines:
            return any("ms:" in line.lower() for line in itertools.islice(_log_lines(lines, Counter()), 200))
    except InputError:
        return False


def _log_lines(lines: TextLines, counts: Counter[str]) -> Iterator[str]:
    previous = ""
    for _, stamped in lines:
        line = _TERMINAL_STAMP.sub("", stamped)
        if not line.endswith("\n") and line.strip() and _shape(line) < _shape(previous):
            counts[CUT] += 1
        else:
            yield line
        previous = line if ":" in line else previous


def _shape(line: str) -> tuple[int, int]:
    """A line's number of labels, and of decimals in its last value: a sketch keeps to both, so fewer means a cut."""
    _, point, decimals = line.strip().rpartition(":")[2].partition(".")
    return line.count(":"), len(point + decimals)
