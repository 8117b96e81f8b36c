"""`fieldslap regress`: the GP paper's regression, from a table of readings to a table of points."""

import argparse
from pathlib import Path

from calibration.survey.options import add_table_options, number
from calibration.survey.regress.methods import DEFAULT_DRAWS, MAX_DRAWS, METHODS
from onboard.runtime import heap


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "methods:\n" + "\n".join(f"  {name:<16}{meaning}" for name, meaning in METHODS.items())
    parser.add_argument(
        "table", type=Path, metavar="TABLE", help="sample,x,y,sigma,value; rows that share a sample are at one place"
    )
    parser.add_argument(
        "--at", type=Path, metavar="POINTS", help="a table of x,y or lon,lat (default: a grid over the readings)"
    )
    add_table_options(parser)
    parser.add_argument("--method", choices=METHODS, default="auto", metavar="NAME", help="see below (default: auto)")
    draws = ", ".join(f"{count} for {name}" for name, count in DEFAULT_DRAWS.items())
    parser.add_argument("--draws", type=number(2, MAX_DRAWS, int), metavar="N", help=f"to sample (default: {draws})")
    parser.add_argument("--seed", type=number(0, kind=int), default=0, metavar="N", help="of the draws (default: 0)")
    group = parser.add_argument_group("hyperparameters, fitted unless given")
    positive = number(1e-12)
    group.add_argument("--length", type=positive, nargs="+", metavar="METRES", help="the kernel's: one, or x and y")
    group.add_argument("--sigma", type=positive, metavar="SD", help="the field's standard deviation")
    group.add_argument("--noise", type=positive, metavar="SD", help="a reading's standard deviation")
    group.add_argument("--mean", type=number(), metavar="VALUE", help="the field's mean")


def main(args: argparse.Namespace) -> int:
    with heap.importing():
        from calibration.survey.regress.job import run

    run(args)
    return 0
