"""Device faults as the real `fieldslap run` lives through them."""

import pytest

from onboard.localisation.settings import MotionSettings
from onboard.sim.rig import LiveRig
from onboard.sim.simulation import Scenario, Simulation
from tests.onboard.devices.support import wait_until
from tests.onboard.service.harness import Service, pose_in


def test_the_pose_goes_on_without_the_camera_and_through_a_reset_of_the_board(tmp_path):
    no_slip = {"motion": MotionSettings(), "start_sigma": 0.0}
    simulation = Simulation(Scenario(duration_s=1.5, speed_m_s=0.5, odometry="ticks", frames=True, **no_slip))
    end = pytest.approx(tuple(simulation.truth()[-1, 1:]), abs=0.02)
    with LiveRig(simulation, tmp_path) as rig:
        tables = {**rig.tables(), "link": {"listen": "127.0.0.1:0"}, "state": {"dir": str(tmp_path / "state")}}
        with Service(tmp_path, tables) as service:

            def until_it_says(command, words):
                wait_until(lambda: words in " ".join(service.ask(command).split()), lambda: service.ask(command))

            service.wait_ready()
            rig.switch_on()
            until_it_says("status", "board ok")
            until_it_says("status", "camera ok")
            rig.camera.unplug()
            rig.drive()
            until_it_says("status", f"camera FAULT: cannot reach {rig.camera.url}")
            wait_until(rig.finished.is_set)
            wait_until(lambda: pose_in(service.ask("pose"))[:3] == end, lambda: (service.ask("pose"), end))

            rig.camera.plug()
            rig.reset_board()
            until_it_says("errors", "1 board resets")
            until_it_says("status", "camera ok")
            assert pose_in(service.ask("pose"))[:3] == end
