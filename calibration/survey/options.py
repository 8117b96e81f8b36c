"""The command-line options that `fuse` and `regress` share."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path


def add_table_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the result folder")
    parser.add_argument(
        "--position-sigma",
        type=number(0.0),
        metavar="METRES",
        help="the standard deviation of every position, for a table with no sigma column",
    )
    parser.add_argument(
        "--origin",
        type=number(-360.0, 360.0),
        nargs=2,
        metavar=("LON", "LAT"),
        help="the place on Earth where x = y = 0 (default: the middle of a table of longitudes and latitudes)",
    )
    parser.add_argument(
        "--probe", type=Path, metavar="TABLE", help="held-out readings at known positions, to score the map against"
    )


def number(low: float = -1e15, high: float = 1e15, kind: type = float) -> Callable[[str], float]:
    """An argparse type for a number within bounds."""

    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            bounds = f" from {low:,} to {high:,}" if high < 1e15 else f" of at least {low:g}" if low > -1e15 else ""
            raise argparse.ArgumentTypeError(
                f"expected a {'whole ' if kind is int else ''}number{bounds}, not {text!r}"
            )
        return value

    return parse
