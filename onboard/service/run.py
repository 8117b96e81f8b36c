"""`fieldslap run`: the robot's service."""

import argparse
from pathlib import Path

from onboard.service.settings import SYSTEM_CONFIG


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        type=Path,
        action="append",
        metavar="FILE",
        help=f"the robot's TOML config; repeat it to lay a calibration over it (default: {SYSTEM_CONFIG})",
    )


def main(args: argparse.Namespace) -> int:
    from onboard.service.startup import serve

    serve(args.config or [SYSTEM_CONFIG])
    return 0
