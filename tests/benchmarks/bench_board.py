"""What a small board needs of the real service: a first start, peak memory, and the first pose after a kill.

The robot is simulated in real time, on a pseudo-terminal and an MJPEG server. `--checkout` measures another version.
"""

import argparse
import contextlib
import os
import re
import signal
import sys
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import msgpack
import zmq

from onboard.sim.rig import LiveRig
from onboard.sim.room import FieldSpec
from onboard.sim.simulation import Scenario, Simulation
from tests.onboard.service.harness import Service, wait_for

PARTS = "start", "channels", "camera", "kill"
MOTION_KEYS = "position_noise", "heading_noise", "speed_scale_sigma", "turn_bias_sigma"  # Every release knows these.
# The recording then holds the whole drive as a tail, as it may for 15 minutes with a large map.
NO_LATER_CHECKPOINTS = """
import sys, fieldslap.cli
try:
    from onboard.service.checkpoints import pacing
except ImportError:
    from onboard.service import pacing
pacing.SHORTEST_S = pacing.LONGEST_S = 1e9
sys.exit(fieldslap.cli.main())
"""


def family(pid):
    with contextlib.suppress(OSError):
        yield pid
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            yield from family(int(child))


def megabytes(pid, key):
    with contextlib.suppress(OSError, TypeError):  # It has just ended.
        return int(re.search(rf"{key}:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())[1]) * 1024 / 1e6
    return 0.0


def processor_s(pid):
    """Its own, and that of its children that have ended."""
    return sum(map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15])) / os.sysconf(
        "SC_CLK_TCK"
    )


@contextlib.contextmanager
def robot(seconds, channels, frames):
    """Yield a rig that weaves over 30 x 30 m at 1.5 m/s, and a function that starts its service, with no bounds."""
    fields = [FieldSpec(f"c{number}", 20.0, 2.0, 0.8 + 0.7 * number, 0.1) for number in range(channels)]
    scenario = Scenario(1, None, seconds, (30.0, 30.0), speed_m_s=1.5, fields=fields, frames=frames, fix_sigma_m=None)
    with tempfile.TemporaryDirectory() as name, LiveRig(Simulation(scenario), folder := Path(name)) as rig:
        own = {"area": {"spacing": 0.25}, "link": {"listen": "127.0.0.1:0"}, "state": {"dir": str(folder / "state")}}
        own["start"] = {key: rig.tables()["start"][key] for key in ("x", "y", "heading")}
        own["motion"] = {key: value for key, value in rig.tables()["motion"].items() if value and key in MOTION_KEYS}
        rig.switch_on()
        yield rig, lambda **options: Service(folder, rig.tables() | own, **options)


def first_start():
    with robot(1.0, 1, False) as (_, start), tempfile.TemporaryDirectory() as cache:
        for name in ("first", "second"):
            with start(NUMBA_CACHE_DIR=cache) as service:
                pid, peak_mb = service.process.pid, 0.0
                while "READY=1" not in service.notices:
                    assert service.process.poll() is None, service.log
                    peak_mb = max(peak_mb, sum(megabytes(each, "VmRSS") for each in family(pid)))
                    time.sleep(0.05)
                print(f"{name} start: {processor_s(pid):.1f} s of CPU, {peak_mb:.0f} MB with its children")


def memory(seconds, channels, frames):
    with robot(seconds, channels, frames) as (rig, start), start() as service:
        service.wait_ready(1200)
        rig.drive()
        rig.finished.wait()
        time.sleep(10)  # A map that has stood still gets its thorough summary.
        service.ask("save")
        pid, stated = service.process.pid, re.search(r"map: .*", service.log)[0]
        print(
            f"{channels} channels{' and a camera' * frames}, for {seconds:g} s: peak {megabytes(pid, 'VmHWM'):.0f} MB,"
            f" {megabytes(pid, 'VmRSS'):.0f} MB at the end, {processor_s(pid):.1f} s of CPU\n  {stated}"
        )


def first_pose_s(service):
    """Return the processor time that the service has used when a host gets its first pose."""
    wait_for(lambda: "listening on" in service.log, "the link")
    with zmq.Context() as context, context.socket(zmq.DEALER) as host:
        host.linger, host.rcvtimeo = 0, 1_200_000
        host.connect(f"tcp://{service.endpoint}")
        host.send(msgpack.packb(["subscribe", 1]))
        while msgpack.unpackb(host.recv())[0] != "poses":
            pass
    return processor_s(service.process.pid)


def kill(seconds):
    program = ("-c", NO_LATER_CHECKPOINTS)
    with robot(seconds + 60, 4, True) as (rig, start):
        with start(program=program) as service:
            warm_s = first_pose_s(service)
            rig.drive()
            time.sleep(seconds)
            service.stop(signal.SIGKILL)
        with start(program=program) as service:
            first_s = first_pose_s(service)
            ready_s = processor_s(service.wait_ready(1200).process.pid)
            tail = re.search(r"replayed the (\S+) s", service.log)[1]
    print(
        f"the first pose, in CPU time: {warm_s:.1f} s at a warm start, and {first_s:.1f} s after a kill whose {tail} s"
        f" of tail were replayed by {ready_s:.1f} s"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    parser.add_argument("--seconds", type=float, default=120.0, help="of each drive")
    parser.add_argument("--checkout", type=Path, help="run the service from this folder")
    args = parser.parse_args()
    if args.checkout:
        os.chdir(args.checkout)
        os.environ["PYTHONPATH"] = str(Path.cwd())
    parts = {
        "start": first_start,
        "channels": lambda: memory(args.seconds, 8, False),
        "camera": lambda: memory(args.seconds, 4, True),
        "kill": lambda: kill(args.seconds),
    }
    for part in args.only:
        parts[part]()


if __name__ == "__main__":
    sys.exit(main())
