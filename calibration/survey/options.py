"""The command-line options that `map`, `fuse` and `regress` share."""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from hostlink.formats.common.settings import suggestion
from hostlink.formats.tables.roles import add_column_argument, pair
from hostlink.model.errors import InputError

ROLES = ("lon", "lat", "x", "y", "sigma", "sigma_x", "sigma_y", "value", "t", "sample", "step", "weight")


@dataclass(frozen=True)
class TableOptions:
    """What the user says about a survey's table."""

    columns: dict[str, str] = field(default_factory=dict)
    where: list[tuple[str, str]] = field(default_factory=list)
    no_data: list[float] = field(default_factory=list)
    position_sigma_m: float | None = None
    origin: tuple[float, float] | None = None
    crs: str | None = None
    sheet: str | None = None
    log: bool = False

    @classmethod
    def of(cls, args: argparse.Namespace) -> "TableOptions":
        columns = {"t" if role == "time" else role: name for role, name in args.column}
        for role in columns.keys() - ROLES:
            raise InputError(f"--column: {role} is no role in a survey; {suggestion(role, ROLES)}")
        if args.origin is not None and abs(args.origin[1]) > 90:
            raise InputError(f"--origin: {args.origin[1]:g} is no latitude; give the longitude first")
        columns |= {} if args.value is None else {"value": args.value}
        origin = args.origin and tuple(args.origin)
        return cls(columns, args.where, args.nodata, args.position_sigma, origin, args.crs, args.sheet, args.log)


def add_table_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the result folder")
    parser.add_argument("--value", metavar="NAME", help="the column to map, with or without its unit")
    parser.add_argument("--log", action="store_true", help="fit the logarithm of skewed, positive values")
    parser.add_argument(
        "--probe", type=Path, metavar="TABLE", help="held-out readings at known positions, to score the map against"
    )
    add_column_argument(parser, ", ".join(ROLES))
    parser.add_argument(
        "--where",
        type=pair("COLUMN=TEXT"),
        action="append",
        default=[],
        metavar="COLUMN=TEXT",
        help="keep only the rows with this text, in which * stands for anything; repeatable",
    )
    parser.add_argument(
        "--nodata", type=number(), action="append", default=[], metavar="N", help="a code for no reading; repeatable"
    )
    parser.add_argument("--sheet", metavar="NAME", help="which sheet of a workbook")
    parser.add_argument(
        "--position-sigma",
        type=number(0.0),
        metavar="METRES",
        help="the standard deviation of every position along each axis; 0 is exact",
    )
    place = parser.add_mutually_exclusive_group()
    place.add_argument("--crs", metavar="EPSG:N", help="the coordinate system of x and y, and of the map")
    place.add_argument(
        "--origin",
        type=number(-360.0, 360.0),
        nargs=2,
        metavar=("LON", "LAT"),
        help="the place on Earth where x = y = 0 (default: the middle of a table of longitudes and latitudes)",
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
