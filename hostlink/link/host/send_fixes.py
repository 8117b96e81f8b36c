"""`fieldslap send-fixes`: pass position fixes from standard input to a robot, each as its line arrives."""

import argparse
import codecs
import contextlib
import io
import logging
import math
import re
import sys
import time
from collections import Counter
from collections.abc import Iterator
from typing import BinaryIO

from hostlink.formats.tables.cells import AmbiguousCell, BadCell, parse_number, parse_time
from hostlink.link.host.fixes import TAKEN, FixSender
from hostlink.link.protocol.messages import MAX_FIX_AGE_S, MAX_FIX_LEAD_S
from hostlink.model.errors import InputError, RunError

MAX_LINE_CHARS = 1000
COLUMNS_BY_COUNT = {2: ("x", "y"), 3: ("x", "y", "sigma"), 4: ("t", "x", "y", "sigma")}
_WARNINGS = 3

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Each line is `x y sigma` or `t x y sigma`, in metres and Unix seconds, split by commas or spaces. "
        "A header line, such as t,x,y, names the columns instead."
    )
    parser.add_argument("robot", metavar="HOST:PORT", help="where the robot listens")
    parser.add_argument("--sigma", type=float, metavar="M", help="the standard deviation for lines without one")
    parser.add_argument(
        "--latency", type=float, default=0.0, metavar="S", help="how old a line without a time is when it arrives"
    )


def main(args: argparse.Namespace) -> int:
    if args.sigma is not None and not 0 < args.sigma < math.inf:
        raise InputError(f"--sigma must be a positive number of metres, not {args.sigma}")
    if not 0 <= args.latency < MAX_FIX_AGE_S:
        raise InputError(f"--latency must be from 0 to under {MAX_FIX_AGE_S:g} s, not {args.latency}")
    parser, faults, problem = FixLines(args.sigma, args.latency), Counter[str](), ""
    first_fault = None
    with FixSender(args.robot) as sender, contextlib.suppress(KeyboardInterrupt):
        logger.info("connected; the clocks agree to %.1f ms", 1000 * (sender.clock_error_s or 0))
        for number, line in enumerate(_lines(sys.stdin.buffer), start=1):
            try:
                if fix := parser.parse(line):
                    sender.send(*fix)
            except (BadCell, AmbiguousCell, InputError) as error:
                faults["bad lines"] += 1
                first_fault = first_fault or f"standard input: line {number}: {error}"
                if faults["bad lines"] <= _WARNINGS:
                    logger.warning("standard input: line %d: %s; skipped", number, error)
            if sender.problem != problem:
                problem = sender.problem
                logger.warning("%s: %s", args.robot, problem or "connected again")
    counts = sender.counts + faults
    tally = "; ".join(f"{count} {fate}" for fate, count in counts.items())
    if not counts[TAKEN]:
        raise RunError(f"no fix was taken: {tally}") if sender.counts else InputError(first_fault or "no fixes given")
    if lost := sender.counts.total() - counts[TAKEN]:
        raise RunError(f"{lost} of {sender.counts.total()} fixes are not known to have reached the robot: {tally}")
    print(tally)
    return 0


class FixLines:
    """Reads one line at a time, since a table's reader would wait for more of them to judge the format by."""

    def __init__(self, sigma_m: float | None, latency_s: float) -> None:
        self._sigma_m = sigma_m
        self._latency_s = latency_s
        self._header: tuple[str, ...] | None = None

    def parse(self, line: str) -> tuple[float, float, float, float] | None:
        """x, y, sigma and the Unix time; None for a header, a comment or an empty line."""
        if len(line) > MAX_LINE_CHARS:
            raise BadCell(f"longer than the limit of {MAX_LINE_CHARS} characters")
        line = line.partition("#")[0].strip(" \r\n\x1a")
        separator = next((mark for mark in ";\t," if mark in line), None)
        cells = [cell.strip().strip("\"'") for cell in line.split(separator)]
        while cells and not cells[-1]:
            cells.pop()
        names = tuple(
            re.sub(r"^time(stamp)?$", "t", re.sub(r"[ _]*[(\[]?(?<![a-z])[ms][)\]]?$", "", cell.lower()))
            for cell in cells
        )
        if not cells or {"x", "y"} <= set(names):
            self._header = names or self._header
            return None
        columns = self._header or COLUMNS_BY_COUNT.get(len(cells))
        if columns is None or len(cells) > len(columns):
            raise BadCell(f"{len(cells)} cells, where {' '.join(columns or COLUMNS_BY_COUNT[3])} should be")
        row = {name: cell for name, cell in zip(columns, cells, strict=False) if cell}
        sigma_m = _number(row, "sigma") if "sigma" in row else self._sigma_m
        if sigma_m is None:
            raise BadCell("no sigma; add that column, or give --sigma")
        return _number(row, "x"), _number(row, "y"), sigma_m, self._time_s(row)

    def _time_s(self, row: dict[str, str]) -> float:
        if "t" not in row:
            return time.time() - self._latency_s
        try:
            time_s = _number(row, "t")
        except BadCell:
            if (moment := parse_time(row["t"])) is None:
                raise
            time_s = moment[0]
        if not -MAX_FIX_LEAD_S <= (age_s := time.time() - time_s) <= MAX_FIX_AGE_S:
            raise BadCell(f"t is {age_s:.3g} s ago; it must be this host's Unix time, at most {MAX_FIX_AGE_S:g} s ago")
        return time_s


def _number(row: dict[str, str], name: str) -> float:
    if name not in row:
        raise BadCell(f"{name} is missing")
    return parse_number(row[name], ".", ",")


def _lines(source: BinaryIO) -> Iterator[str]:
    """An endless line is cut, so that it cannot fill the memory."""
    buffered = source if isinstance(source, io.BufferedReader) else io.BufferedReader(source)  # type: ignore[type-var]
    utf16 = buffered.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)  # what PowerShell saves
    text = io.TextIOWrapper(buffered, "utf-16" if utf16 else "utf-8-sig", errors="replace")
    while line := text.readline(MAX_LINE_CHARS + 1):
        yield line
        while line and not line.endswith("\n"):
            line = text.readline(MAX_LINE_CHARS)
