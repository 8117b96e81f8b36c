"""`fieldslap fuse`: one map from a table of many sensors' samples, or from several robots' captures."""

import argparse
from pathlib import Path

from calibration.survey.fuse.limits import DEFAULT_COMBINATIONS, MAX_COMBINATIONS
from calibration.survey.options import add_table_options, number
from onboard.config import add_config_argument
from onboard.runtime import heap

EVERY_STEP = 10**9


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        type=Path,
        nargs="+",
        metavar="TABLE|CAPTURE",
        help="one table, step,sample,x,y,sigma,value or step,sample,x,y,weight,value; or robots' capture folders",
    )
    add_config_argument(
        parser, "[area], [field] and [trend]; may be repeated. What it leaves out is worked out from the samples"
    )
    add_table_options(parser)
    parser.add_argument(
        "--method",
        choices=("auto", "paper"),
        default="auto",
        help=(
            "paper is the Sensors paper's algorithm as written; auto keeps a dense survey's error bars honest (default)"
        ),
    )
    parser.add_argument(
        "--order",
        type=lambda text: EVERY_STEP if text in ("t", "all") else number(1, kind=int)(text),
        default=1,
        metavar="M",
        help="how many steps' positions are summed over jointly; t is all of them, which is exact (default: 1)",
    )
    parser.add_argument(
        "--max-combinations",
        type=number(1, MAX_COMBINATIONS, int),
        default=DEFAULT_COMBINATIONS,
        metavar="N",
        help=f"past this many combinations of positions, approximate (default: {DEFAULT_COMBINATIONS:,})",
    )
    parser.add_argument("--last-step", action="store_true", help="write only the last step's map to field.csv")
    parser.add_argument("--no-align", action="store_true", help="keep each robot's positions as it recorded them")


def main(args: argparse.Namespace) -> int:
    with heap.importing():
        if len(args.inputs) > 1 or args.inputs[0].is_dir() or args.inputs[0].suffix.lower() == ".mcap":
            from calibration.survey.fuse.capture_job import run
        else:
            from calibration.survey.fuse.table_job import run

    run(args)
    return 0
