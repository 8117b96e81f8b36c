"""`fieldslap map`."""

import argparse
from pathlib import Path

from calibration.survey.options import add_table_options, number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="delimited text, a workbook, an NMEA log or a GPX file")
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


def main(args: argparse.Namespace) -> int:
    from calibration.survey.map.job import run

    run(args)
    return 0
