"""`fieldslap refine`: the best track and map from all the data at once."""

import argparse

from onboard.replay.command import add_run_arguments, announce, choices_of
from onboard.runtime import heap

add_arguments = add_run_arguments


def main(args: argparse.Namespace) -> int:
    with heap.importing():
        from calibration.refine.job import refine  # loads numba, which `--help` need not wait for

    announce(refine(args.runs, args.out, args.config, not args.no_fixes, choices_of(args)), args.out)
    return 0
