"""The real `fieldslap run`, with a simulated board and camera, captured across 30% packet loss and a 60 s outage.

Run as a program, this is the robot's side: it drives until its standard input closes.
"""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from hostlink.model.events import Frame
from hostlink.recording.reader import Recording
from onboard.service.inbox import FRAMES_SHED
from onboard.sim.rig import LiveRig
from onboard.sim.simulation import Scenario, Simulation
from tests.hostlink.link.network import Network, can_make_namespaces
from tests.hostlink.link.support import held_poses, pair, read_csv, wait_for
from tests.hostlink.link.test_bad_network import ADDRESS, LOSS_PERCENT, OUTAGE_S, PATIENCE_S
from tests.onboard.service.harness import Service
from tests.support import FIELDSLAP, ROOT, require

# Light work for the estimator, so that only the link could make the robot shed a frame.
SCENARIO = Scenario(duration_s=900, frames=True, fields=(), spacing_m=0.3, speed_m_s=0.15)


def drive(folder):
    with LiveRig(Simulation(SCENARIO), folder) as rig:
        tables = rig.tables() | {"link": {"listen": ADDRESS}, "state": {"dir": str(folder / "state")}}
        with Service(folder, tables) as service:
            service.wait_ready()
            rig.switch_on()
            rig.drive()
            print("driving", flush=True)
            sys.stdin.read()


@pytest.mark.timeout(1200)
def test_the_host_gets_every_pose_once_and_the_robot_sheds_no_frame(tmp_path, monkeypatch):
    require(can_make_namespaces(), "needs root, unshare, nsenter, ip and nft")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "keys"))
    state, out = tmp_path / "state", tmp_path / "out"
    pair(state, ADDRESS)
    with Network() as network:
        network.lose(LOSS_PERCENT)
        command = [sys.executable, "-m", "tests.rigs.rig_outage", tmp_path]
        robot = network.start(network.robot, command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=ROOT)
        network.callback(robot.communicate)
        assert robot.stdout.readline() == b"driving\n"
        capture = network.start(network.host, [*FIELDSLAP, "capture", ADDRESS, "--out", out])
        wait_for(lambda: held_poses(out) > 100, PATIENCE_S, every_s=1.0)
        network.lose(100)
        time.sleep(OUTAGE_S)
        network.lose(LOSS_PERCENT)
        returned_s, made = time.monotonic(), held_poses(state)
        wait_for(lambda: held_poses(out) >= made, PATIENCE_S, every_s=1.0)
        catching_up_s = time.monotonic() - returned_s
        network.lose(0)  # `capture` waits for every frame, and at this loss they are minutes behind
        capture.send_signal(signal.SIGINT)
        assert capture.wait(PATIENCE_S) == 0
    times_s = [float(row["t"]) for row in read_csv(out / "poses.csv")]
    assert len(times_s) >= made and times_s == [pose.time_s for pose in Recording(state).estimates()][: len(times_s)]
    summary = json.loads((out / "summary.json").read_text())
    assert not summary["link"]["gaps"] and FRAMES_SHED not in summary["dropped"]
    frames_s = [event.time_s for event in Recording(state).events() if isinstance(event, Frame)]
    print(
        f"\n{len(times_s):,} poses, each once, caught up {catching_up_s:.0f} s after the outage; {len(frames_s):,} "
        f"frames, at most {np.diff(frames_s).max():.2f} s apart; exact map: {summary['link']['exact_map']}; "
        f"dropped: {summary['dropped']}"
    )


if __name__ == "__main__":
    drive(Path(sys.argv[1]))
