"""`fieldslap ros`: a live ROS 2 node."""

import argparse
import importlib
import sys
from pathlib import Path

from hostlink.formats.bags.topics import add_topic_argument
from hostlink.model.errors import RunError
from onboard.config import add_config_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help="the result folder, written when the node is stopped")
    add_config_argument(parser, "settings over those that the topics give; repeatable")
    add_topic_argument(parser)
    parser.add_argument(
        "--map", type=Path, metavar="PATH", help="begin on a saved map: a result folder, or its map file"
    )
    parser.add_argument("--localise-only", action="store_true", help="use the map of --map, and leave it as it is")
    parser.add_argument("--map-frame", default="map", metavar="NAME", help="the map's frame (default: %(default)s)")
    parser.add_argument("--no-tf", action="store_true", help="leave /tf to another localiser")
    parser.add_argument(
        "--ros-args",
        nargs=argparse.REMAINDER,
        default=[],
        help="ROS's own arguments, such as remappings; put them last",
    )


def main(args: argparse.Namespace) -> int:
    try:
        importlib.import_module("rclpy")
    except ImportError as error:
        raise RunError(
            f"rclpy does not load in {sys.executable}: {error}. Install ROS 2, run `source /opt/ros/DISTRO/setup.bash`,"
            " and install fieldslap in a venv made by ROS's Python: `python3 -m venv --system-site-packages`."
            " `fieldslap replay` reads bags with no ROS"
        ) from None
    from onboard.ros.service import serve

    serve(args)
    return 0
