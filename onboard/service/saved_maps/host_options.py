"""What `send-map` and `fetch-map` share."""

import argparse
import logging
import math
import time

from hostlink.model.errors import InputError

log = logging.getLogger(__name__)

REPORT_EVERY_S = 5.0


def add_robot_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("robot", metavar="HOST:PORT", help="where the robot listens")
    parser.add_argument(
        "--wait", type=float, default=60.0, metavar="S", help="give up after this long with no progress (default: 60)"
    )


def wait_s(args: argparse.Namespace) -> float:
    if not 0 < args.wait < math.inf:
        raise InputError(f"--wait must be a positive number of seconds, not {args.wait}")
    return float(args.wait)


class Progress:
    """Silent over a short transfer."""

    def __init__(self) -> None:
        self._reported_s = time.monotonic()

    def __call__(self, done_bytes: int, total_bytes: int) -> None:
        if (now_s := time.monotonic()) - self._reported_s >= REPORT_EVERY_S:
            self._reported_s = now_s
            log.info("%.1f of %.1f MB", done_bytes / 1e6, total_bytes / 1e6)
