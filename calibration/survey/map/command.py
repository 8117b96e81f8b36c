"""`fieldslap map`."""

import argparse
from pathlib import Path

from calibration.survey.options import add_table_options, number
from onboard.runtime import heap


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help="one or more surveys of a site")
    add_table_options(parser)
    parser.add_argument(
        "--spacing", type=number(1e-6), metavar="METRES", help="the side of a cell (default: from the readings)"
    )
    parser.add_argument(
        "--reach",
        type=number(0.0),
        metavar="METRES",
        help="ground farther than this from every reading is no-data (default: from the readings)",
    )
    parser.add_argument("--boundary", type=Path, metavar="FILE", help="a polygon that the map fills and stops at")
    parser.add_argument("--shore", type=number(), metavar="VALUE", help="the field's known value on that boundary")
    parser.add_argument("--level", type=Path, metavar="FILE", help="a gauge's table of time and level, to subtract")
    parser.add_argument("--range", type=number(), nargs=2, metavar=("LOW", "HIGH"), help="keep only such values")
    parser.add_argument(
        "--no-corrections", action="store_true", help="map the readings as they are, with any spikes, lag and offsets"
    )
    parser.add_argument(
        "--contours", type=number(1e-15), metavar="STEP", help="the contours' interval (default: from the map)"
    )


def main(args: argparse.Namespace) -> int:
    with heap.importing():
        from calibration.survey.map.job import run

    run(args)
    return 0
