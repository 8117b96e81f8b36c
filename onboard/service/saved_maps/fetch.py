"""`fieldslap fetch-map`: get a running robot's map as a map file."""

import argparse
from pathlib import Path

from hostlink.formats.results.output_kinds import map_output
from onboard.service.saved_maps.host_options import Progress, add_robot_arguments, wait_s


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_robot_arguments(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="PATH", help="the file, or a folder to put it in")


def main(args: argparse.Namespace) -> int:
    from hostlink.link.host.map_transfer import fetch_map
    from onboard.saved_map.file import MAP_NAME, write_map

    path = args.out / MAP_NAME if args.out.is_dir() else args.out
    map_output(path).check([path.name])  # the transfer may take minutes
    write_map(path, data := fetch_map(args.robot, wait_s(args), Progress()))
    print(f"wrote {path} ({len(data) / 1e6:.1f} MB)")
    return 0
