"""Bytes on the wire and the map's age, for the real `fieldslap run` on a simulated robot that keeps moving.

5 Hz poses, a 31 x 31 map of one channel, CURVE on. Relays count every TCP payload byte, the handshake's too.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from hostlink.link.host.client import RobotClient
from onboard.sim.rig import LiveRig
from onboard.sim.room import FIELDS
from onboard.sim.simulation import Scenario, Simulation
from tests.hostlink.link.support import Relay, pair, wait_for
from tests.onboard.service.harness import Service
from tests.support import FIELDSLAP

SECONDS = 40
TARGET_BYTES_S, TARGET_STALE_S = 1200, 5.0
SCENARIO = Scenario(spacing_m=0.1, fields=FIELDS[:1], command_period_s=0.2, sample_period_s=0.2, duration_s=300)


def measure(folder, service, rig):
    with Relay(service.endpoint) as live, Relay(service.endpoint) as whole:
        pair(folder / "state", live.address, "live")
        pair(folder / "state", whole.address, "whole")
        rig.switch_on()
        rig.drive()
        words = ["capture", whole.address, "--out", folder / "out", "--seconds", str(SECONDS)]
        with subprocess.Popen([*FIELDSLAP, *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as capture:
            wait_for(lambda: whole.to_host)
            began_s, ages_s = time.monotonic(), []
            with RobotClient(live.address) as client:
                while (now_s := time.monotonic()) < began_s + SECONDS - 1:
                    ages_s.append(now_s - (client.state.map_time_s or began_s))  # both ends share this machine's clock
                    time.sleep(0.05)
                rates = [(relay.to_host + relay.to_robot) / (now_s - began_s) for relay in (live, whole)]
                pose_hz, shape = len(client.take_poses()) / (now_s - began_s), client.state.map.mean.shape
        assert capture.returncode == 0 and shape == (1, 31, 31)
    return rates, pose_hz, ages_s


def main():
    with tempfile.TemporaryDirectory() as name, LiveRig(Simulation(SCENARIO), folder := Path(name)) as rig:
        os.environ["XDG_CONFIG_HOME"] = str(folder / "config")
        more = {"link": {"listen": "127.0.0.1:0", "pairing": "always"}, "state": {"dir": str(folder / "state")}}
        with Service(folder, rig.tables() | more) as service:
            (live_bytes_s, whole_bytes_s), pose_hz, ages_s = measure(folder, service.wait_ready(), rig)
    print(f"summaries, with {pose_hz:.1f} poses a second: {live_bytes_s:.0f} B/s   (target: {TARGET_BYTES_S})")
    print(f"summaries and raw inputs, as `capture` takes them: {whole_bytes_s:.0f} B/s")
    mean_s = sum(ages_s) / len(ages_s)
    print(
        f"the host's map is {mean_s:.1f} s old on average, {max(ages_s):.1f} s at most   (target: {TARGET_STALE_S:g})"
    )
    return live_bytes_s > TARGET_BYTES_S or max(ages_s) > TARGET_STALE_S


if __name__ == "__main__":
    sys.exit(main())
