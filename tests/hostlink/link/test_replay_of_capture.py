"""The real `fieldslap run` on a simulated board and camera, captured and then replayed."""

import signal

import numpy as np
import pytest

from fieldslap.cli import main
from hostlink.link.host.client import RobotClient
from hostlink.link.host.fixes import TAKEN, FixSender
from hostlink.model.events import Fix, Frame
from hostlink.recording.reader import Recording
from onboard.replay.sources import open_source
from onboard.sim.rig import LiveRig
from onboard.sim.simulation import Scenario, Simulation
from tests.hostlink.link.support import read_csv, wait_for
from tests.onboard.service.harness import Service

EXACT = ["t", "x", "y", "heading"]
SINGLE_PRECISION = ["var_x", "cov_xy", "var_y"]


def table(path, columns):
    return np.array([[float(row[name]) for name in columns] for row in read_csv(path)])


@pytest.mark.timeout(600)  # it may be the first to compile the kernels
def test_a_replay_of_a_capture_gives_the_robots_own_estimates(tmp_path):
    simulation = Simulation(Scenario(duration_s=600, frames=True, spacing_m=0.25, speed_m_s=0.5))
    captured, replayed = tmp_path / "captured", tmp_path / "replayed"
    with LiveRig(simulation, tmp_path) as rig:
        tables = rig.tables() | {"link": {"listen": "127.0.0.1:0"}, "state": {"dir": str(tmp_path / "state")}}
        with Service(tmp_path, tables) as service:
            service.wait_ready()
            rig.switch_on()
            with RobotClient(service.endpoint) as client, FixSender(service.endpoint, timeout_s=60) as sender:
                start = wait_for(lambda: client.state.pose)
                rig.drive()
                wait_for(lambda: np.hypot(client.state.pose.x_m - start.x_m, client.state.pose.y_m - start.y_m) > 1.2)
                wait_for(
                    lambda: sender.send(client.state.pose.x_m, client.state.pose.y_m, 0.1) and sender.counts[TAKEN],
                    60,
                    0.3,
                )
            assert main(["capture", service.endpoint, "--out", str(captured), "--seconds", "1", "--wait", "120"]) == 0
            assert service.stop(signal.SIGTERM) == 0
    assert {Fix, Frame} <= {type(event) for event in Recording(captured).events()}
    assert main(["replay", str(captured), "--out", str(replayed)]) == 0
    for columns, tolerance in ((EXACT, 0), (SINGLE_PRECISION, 1e-5)):
        robots, ours = (table(folder / "poses.csv", columns) for folder in (captured, replayed))
        assert len(robots) > 20 and robots.shape == ours.shape and np.allclose(ours, robots, tolerance, 0)
    # A second Start or another order of channels only rounds differently at first, but parts the tracks in a long run.
    assert list(open_source(captured).events())[1:] == list(Recording(captured).events())[1:]
    # Replay also maps the samples that were still waiting on the robot, which may be all those of a late camera.
    robots, ours = (list(read_csv(folder / "field.csv")[0]) for folder in (captured, replayed))
    assert len(robots) > 2 and robots == [name for name in ours if name in robots]
