"""`fieldslap demo`: a simulated robot through the real loop, link and report."""

import argparse
from pathlib import Path

from hostlink.model.errors import InputError

DEFAULT_SECONDS = 25.0
SECONDS_RANGE = (1.0, 3600.0)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("out/demo"),
        metavar="DIR",
        help="the result folder; an earlier demo's is replaced (default %(default)s)",
    )
    parser.add_argument(
        "--seconds",
        type=float,
        default=DEFAULT_SECONDS,
        metavar="N",
        help="how long the robot drives; Ctrl-C ends the drive early (default %(default)g)",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="another room, and other slips of the wheels")


def main(args: argparse.Namespace) -> int:
    shortest_s, longest_s = SECONDS_RANGE
    if not shortest_s <= args.seconds <= longest_s:
        raise InputError(f"--seconds must be from {shortest_s:g} to {longest_s:g}, not {args.seconds:g}")
    if args.seed < 0:
        raise InputError(f"--seed must be 0 or more, not {args.seed}")

    from onboard.sim.demo_drive import run_demo  # slow to import, which `--help` need not pay for

    run_demo(args.out, args.seconds, args.seed)
    return 0
