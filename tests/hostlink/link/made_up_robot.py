"""Robots without an estimator, as a process that can be killed: the real link, fed with numbered poses.

python -m tests.hostlink.link.made_up_robot STATE_DIR LISTEN [--robots N] [--frame-bytes N] [--first N]
"""

import argparse
import contextlib
import json
import os
import signal
import time
from pathlib import Path

from hostlink.model.events import Frame
from tests.hostlink.link.support import Robot, smooth_map

RATE_HZ = 5


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("state_dir", type=Path)
    parser.add_argument("listen")
    parser.add_argument("--robots", type=int, default=1)
    parser.add_argument("--frame-bytes", type=int, default=0)
    parser.add_argument("--first", type=int, default=0)
    args = parser.parse_args()
    stops = []
    signal.signal(signal.SIGTERM, lambda *_: stops.append(True))
    signal.signal(signal.SIGUSR1, lambda *_: stops.append(False))
    maps = [smooth_map(seed) for seed in range(8)]  # every tile changes every second: the worst case
    with contextlib.ExitStack() as stack:
        folders = [args.state_dir / str(index) for index in range(args.robots)] if args.robots > 1 else [args.state_dir]
        # Its clock always starts at 100 s, so each start is a reboot.
        robots = [
            stack.enter_context(Robot(folder, number=args.first, listen=args.listen, pairing="always", keep=False))
            for folder in folders
        ]
        print(json.dumps([robot.address for robot in robots]), flush=True)
        last_pose = os.open(args.state_dir / "last-pose", os.O_WRONLY | os.O_CREAT)
        due_s = time.monotonic()
        while not stops:
            for robot in robots:
                if args.frame_bytes:
                    robot.record(Frame(robot.time_s, os.urandom(args.frame_bytes)))
                robot.drive(1, 1 / RATE_HZ)
                if robot.number % RATE_HZ == 1:
                    robot.link.publish_map(maps[robot.number // RATE_HZ % len(maps)])
                    robot.link.publish_health({"counts": dict(robot.link.counts), "uptime_s": robot.time_s})
            os.pwrite(last_pose, b"%9d" % (robots[0].number - 1), 0)
            due_s += 1 / RATE_HZ
            time.sleep(max(due_s - time.monotonic(), 0))
        counts = dict(sum((robot.link.counts for robot in robots[1:]), robots[0].link.counts))
        print(json.dumps({"next": robots[0].number, "counts": counts}), flush=True)
        while not any(stops):  # SIGUSR1 parks the robots, and SIGTERM switches them off
            time.sleep(0.1)


if __name__ == "__main__":
    main()
