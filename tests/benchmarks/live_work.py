"""The jobs that run in real time, which take the same arguments as those of file_work.

The robot is simulated on a pseudo-terminal and an MJPEG server, and all addresses are on loopback.
"""

import contextlib
import re
import signal
import subprocess
import time

import msgpack
import zmq

from onboard.sim.rig import LiveRig
from onboard.sim.room import FieldSpec
from onboard.sim.simulation import Scenario, Simulation
from tests.benchmarks.cost import Cost, Work, command, cost_so_far, family, megabytes, variables
from tests.benchmarks.file_work import OUT, replayed
from tests.benchmarks.inputs import portable
from tests.hostlink.dashboard.browser import Browser
from tests.onboard.service.harness import Service, wait_for
from tests.support import FIELDSLAP

PATIENCE_S = 1200
STILL_S = 10  # A map that has stood still this long gets its thorough summary, which takes the most memory.
# The recording then holds the whole drive as a tail, as it may for 15 minutes with a large map.
NO_LATER_CHECKPOINTS = """
import sys, fieldslap.cli
from onboard.service.checkpoints import pacing
pacing.SHORTEST_S = pacing.LONGEST_S = 1e9
sys.exit(fieldslap.cli.main())
"""
# The colour bar is first painted with the map.
HAS_PICTURE = """[...document.querySelectorAll('#mean canvas.bar')].some(
    (bar) => bar.width && bar.height
        && bar.getContext('2d').getImageData(0, 0, bar.width, bar.height).data.some(Boolean))
"""


@contextlib.contextmanager
def robot(code, folder, seed, seconds, channels, frames=False):
    """Yield a rig that weaves over 30 x 30 m at 1.5 m/s, and a function that starts its service, with no bounds."""
    fields = [FieldSpec(f"c{number}", 20.0, 2.0, 0.8 + 0.7 * number, 0.1) for number in range(channels)]
    scenario = Scenario(seed, None, seconds, (30.0, 30.0), speed_m_s=1.5, fields=fields, frames=frames)
    with LiveRig(Simulation(scenario), folder) as rig:
        own = {"area": {"spacing": 0.25}, "link": {"listen": "127.0.0.1:0"}, "state": {"dir": str(folder / "state")}}
        rig.switch_on()
        yield rig, lambda **options: Service(folder, portable(rig.tables()) | own, **variables(code) | options)


def first_start(_folder, _amount, seed):
    """With no compiled kernels. The memory is the most that the service and its compiler held together."""

    def measure(code, out):
        with robot(code, out, seed, 1.0, 1) as (_, start), start(NUMBA_CACHE_DIR=str(out / "kernels")) as service:
            pid, peak_mb = service.process.pid, 0.0
            while "READY=1" not in service.notices:
                assert service.process.poll() is None, service.log
                peak_mb = max(peak_mb, sum(megabytes(each, "VmRSS") for each in family(pid)))
                time.sleep(0.05)
            return Cost(cost_so_far(pid).seconds, peak_mb)

    return Work(measure)


def service(channels, frames=False):
    def prepare(_, seconds, seed):
        def measure(code, out):
            with robot(code, out, seed, seconds, channels, frames) as (rig, start), start() as running:
                running.wait_ready(PATIENCE_S)
                rig.drive()
                rig.finished.wait()
                time.sleep(STILL_S)
                running.ask("save")
                return cost_so_far(running.process.pid)

        return Work(measure)

    return prepare


def first_pose(running):
    """What the service has cost when a host gets its first pose."""
    wait_for(lambda: "listening on" in running.log, lambda: running.log, PATIENCE_S)
    with zmq.Context() as context, context.socket(zmq.DEALER) as host:
        host.linger, host.rcvtimeo = 0, 1000 * PATIENCE_S
        host.connect(f"tcp://{running.endpoint}")
        host.send(msgpack.packb(["subscribe", 1]))
        while msgpack.unpackb(host.recv())[0] != "poses":
            pass
    return cost_so_far(running.process.pid)


def kill(_, seconds, seed):
    def measure(code, out):
        program = "-c", NO_LATER_CHECKPOINTS
        with robot(code, out, seed, seconds + 60, 4, True) as (rig, start):
            with start(program=program) as running:
                first_pose(running)
                rig.drive()
                time.sleep(seconds)
                running.stop(signal.SIGKILL)
            with start(program=program) as running:
                return first_pose(running)

    def warm_start(code, out):
        (folder := out / "warm").mkdir()
        with robot(code, folder, seed, 1.0, 4, True) as (_, start), start() as running:
            return first_pose(running)

    return Work(measure, {"a warm start": warm_start})


def beside_robot(*lines, driving=False, **options):
    """The last of these commands, run beside a service of the same version, after its drive or during it.

    The lines may name the robot's `{address}` and `{config}`, and the drive's `{seconds}`.
    """

    def prepare(_, seconds, seed):
        def measure(code, out):
            with robot(code, out, seed, seconds, 4) as (rig, start), start() as running:
                wait_for(lambda: "listening on" in running.wait_ready(PATIENCE_S).log, "the link")
                rig.drive()
                if not driving:
                    rig.finished.wait()
                names = {"address": running.endpoint, "config": running.config, "seconds": seconds}
                for line in lines:
                    cost = command(*(word.format(**names) for word in line.split()), **options)(code, out)
                return cost

        return Work(measure)

    return prepare


def demo(_, seconds, seed):
    return Work(command("demo", "--seconds", seconds, "--seed", seed, *OUT))


def page(folder, seconds, seed):
    """The time is that of `watch` and of the page's main thread in Chromium. The memory is that of `watch`."""
    words = [*FIELDSLAP, "watch", replayed(folder, seconds, seed), "--port", "0"]

    def measure(code, _):
        with Browser() as browser, subprocess.Popen(words, env=variables(code), stdout=subprocess.PIPE) as server:
            try:
                browser.execute_cdp_cmd("Performance.enable", {"timeDomain": "threadTicks"})
                browser.get(re.search(r"http://\S+", server.stdout.readline().decode())[0])
                browser.until(lambda: browser.js(HAS_PICTURE))
                metrics = browser.execute_cdp_cmd("Performance.getMetrics", {})["metrics"]
                server_s, peak_mb = cost_so_far(server.pid)
            finally:
                server.kill()
        return Cost(server_s + next(each["value"] for each in metrics if each["name"] == "TaskDuration"), peak_mb)

    return Work(measure)
