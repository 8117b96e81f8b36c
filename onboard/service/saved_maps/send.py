"""`fieldslap send-map`: give a running robot a saved map in place of its own."""

import argparse
from pathlib import Path

from onboard.service.saved_maps.host_options import Progress, add_robot_arguments, wait_s


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_robot_arguments(parser)
    parser.add_argument("map", type=Path, metavar="PATH", help="a result folder, or its map file")
    parser.epilog = "The robot keeps a copy of its old map, and is lost until it finds itself on the new one."


def main(args: argparse.Namespace) -> int:
    from hostlink.link.host.map_transfer import send_map
    from onboard.saved_map.file import read_map

    path = Path(read_map(args.map).name)  # a damaged file is refused here, before it takes the radio's time
    send_map(args.robot, path.read_bytes(), wait_s(args), Progress())
    print(f"{args.robot} took {path}, and is lost until it finds itself or its pose is set")
    return 0
