"""`fieldslap run`: the robot's service."""

import argparse

from onboard.config import add_config_argument
from onboard.service.robot_config import CONFIG_HELP, config_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser, CONFIG_HELP)


def main(args: argparse.Namespace) -> int:
    from onboard.service.startup import serve  # slow to import, which `--help` need not pay for

    serve(config_files(args.config))
    return 0
