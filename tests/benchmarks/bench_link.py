"""Bytes on the wire and the map's age, for the real `fieldslap run` on a simulated robot that keeps moving.

5 Hz poses, a 31 x 31 map of one channel, CURVE on. Relays count every TCP payload byte, the handshake's too.

Then a building with no bounds: the real engine's summaries go through the link's scheduler and the host's decoder on a
made-up clock, since two laps take 8 minutes. That counts the robot's messages and their framing.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from hostlink.link.host.client import RobotClient
from hostlink.link.protocol.messages import Tiles
from hostlink.recording.records import encode_map
from onboard.config import configured_start, load_config
from onboard.engine.step import Engine
from onboard.localisation.settings import MotionSettings
from onboard.sim.rig import LiveRig
from onboard.sim.room import FIELDS, FieldSpec
from onboard.sim.simulation import Scenario, Simulation
from tests.hostlink.link.support import Relay, pair, wait_for
from tests.hostlink.link.test_summaries import Drive
from tests.onboard.service.harness import Service
from tests.support import FIELDSLAP

SECONDS = 40
TARGET_BYTES_S, TARGET_STALE_S = 1200, 5.0
SCENARIO = Scenario(spacing_m=0.1, fields=FIELDS[:1], command_period_s=0.2, sample_period_s=0.2, duration_s=300)
BUILDING = Scenario(
    duration_s=480,
    size_m=(60.0, 30.0),
    spacing_m=0.4,
    route=[(58, 28), (2, 28), (2, 2), (58, 2)],  # west and south first, which renumbers the tiles
    speed_m_s=0.7,
    motion=MotionSettings(position_noise=0.005, heading_noise=0.002, speed_scale_sigma=0.01, turn_bias_sigma=0.0002),
    fields=[FieldSpec(each.name, each.mean, each.sigma, 2.0, each.noise) for each in FIELDS],
    command_period_s=0.2,
    sample_period_s=0.2,
)
SETTLING_S = 10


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


def building_maps():
    """One a second. Two laps on drifting wheels, so the second closes a loop and the map is repaired."""
    simulation = Simulation(BUILDING)
    config = load_config([], simulation.tables() | {"area": {"spacing": BUILDING.spacing_m}})
    engine, maps = Engine(config), []
    for event in [configured_start(config, 0.0), *simulation.events()]:
        engine.step(event)
        if event.time_s >= len(maps):
            maps.append(engine.snapshot().summary())
    return maps


def building():
    maps, missed = building_maps(), False
    last = maps[-1]
    print(
        f"the building: {np.isfinite(last.mean).sum():,} of {last.mean.size:,} values mapped,"
        f" and an exact map of {len(encode_map(0.0, last, exact=True)) / 1e3:.0f} kB"
    )
    for budget in (None, TARGET_BYTES_S):
        drive = Drive(maps.__getitem__, BUILDING.duration_s, budget=budget)
        ages_s = drive.stale_s[SETTLING_S * len(drive.stale_s) // BUILDING.duration_s :]
        print(
            f"  budget {budget or 'by default'}: {drive.bytes_s:.0f} B/s, of which tiles"
            f" {drive.bytes[Tiles] / BUILDING.duration_s:.0f}; the map is {np.mean(ages_s):.1f} s old on average,"
            f" {max(ages_s):.1f} s at most"
        )
        missed |= drive.bytes_s > (budget or np.inf) or (not budget and max(ages_s) > TARGET_STALE_S)
    return missed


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
    return building() or live_bytes_s > TARGET_BYTES_S or max(ages_s) > TARGET_STALE_S


if __name__ == "__main__":
    sys.exit(main())
