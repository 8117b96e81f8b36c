"""`fieldslap run`: the robot's service."""

import argparse
from pathlib import Path

from onboard.config import add_config_argument
from onboard.service.robot_config import CONFIG_HELP, config_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser, CONFIG_HELP)
    parser.add_argument(
        "--map",
        type=Path,
        metavar="PATH",
        help="begin on a saved map: a result folder, or its map file. A restart goes on from the work done since,"
        " unless the file has changed. With no [start], the robot searches the map",
    )
    parser.add_argument("--localise-only", action="store_true", help="use the map, and leave it as it is")


def main(args: argparse.Namespace) -> int:
    from onboard.service.startup import serve  # slow to import, which `--help` need not pay for

    flags = {"map": args.map and str(args.map), "localise_only": args.localise_only}
    serve(config_files(args.config), {key: value for key, value in flags.items() if value})
    return 0
