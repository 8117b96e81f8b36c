import contextlib
import threading
import time

import pytest

from hostlink.formats.common.settings import parse
from hostlink.link.robot.link import RobotLink
from hostlink.model.events import Drive, Sample
from onboard.config import Config
from onboard.engine.step import Engine
from onboard.service import loop as loop_module
from onboard.service.checkpoints.store import CheckpointStore
from onboard.service.inbox import Inbox
from onboard.service.loop import LiveLoop
from onboard.service.origin import KeptOrigin
from onboard.service.robot_config import link_settings
from onboard.service.saved_maps.files import configured_map
from onboard.service.saved_maps.hosts import HostMaps
from onboard.service.saved_maps.taking import begin_on
from tests.onboard.service.harness import RADIUS_M, TABLES, on_circle, temperature, wait_for


class Robot:
    """The real loop, engine, link and checkpoints on a thread, fed by the test in place of devices."""

    def __init__(self, state_dir, time_s=None, **tables):
        config = parse({**TABLES, "state": {"checkpoint_interval": 0.1}, **tables}, Config, "test")
        config, map_file = configured_map(config)
        origin = KeptOrigin(config, state_dir)
        config = origin.applied_to(config)
        self.engine = Engine(config, localise_only=config.state.localise_only)
        self.engine.warm_up()
        self.link = RobotLink(link_settings(config), state_dir)
        self.link.start()
        self.store = CheckpointStore(state_dir)
        self.loop = LiveLoop(config, self.engine, self.link, self.store, Inbox(), origin=origin)
        # Far ahead of the clock, so that a drive takes no real time and no unprompted pose moves it on.
        self.time_s = time.monotonic() + 1e4 if time_s is None else time_s
        self.loop.begin(self.time_s)
        if map_file:
            begin_on(self.loop, map_file)
        self._host_maps = HostMaps(self.loop)
        self.heading_rad = 0.0
        self._thread = threading.Thread(target=self.loop.run)
        self._thread.start()
        self.send(Sample(self.time_s, {}))

    def send(self, *events):
        for event in events:
            self.loop.inbox.put(event)
        self.settle()

    def settle(self):
        wait_for(lambda: self.loop.call(lambda: not self.loop.inbox, 60), "the inbox to empty")

    def drive(self, metres, readings=True, then_park=True):
        self.send(*self.drive_events(metres, readings))
        if then_park:
            self.park(readings)

    def drive_events(self, metres, readings=True):
        """Round the harness's circle at 0.5 m/s."""
        events = [Drive(self.time_s, 0.5, 0.5 / RADIUS_M)]
        for _ in range(round(metres / 0.05)):
            self.time_s += 0.1
            self.heading_rad += 0.05 / RADIUS_M
            events.append(Sample(self.time_s, {"temp": temperature(*on_circle(self.heading_rad))} if readings else {}))
        return events

    def park(self, readings=True):
        self.send(Drive(self.time_s, 0.0))
        self.wait(6, readings)  # by when the last samples have entered the map

    def wait(self, seconds, readings=True):
        values = {"temp": temperature(*on_circle(self.heading_rad))} if readings else {}
        self.send(*(Sample(self.time_s + step / 10, values) for step in range(1, 10 * seconds + 1)))
        self.time_s += seconds

    def summary(self):
        return self.loop.call(self.engine.snapshot, 60).summary()

    def stop(self):
        self._host_maps.close()
        self.loop.stop()
        self._thread.join()
        self.link.close()

    def crash(self):
        """End with everything recorded, and nothing more saved."""
        self.loop._finish = lambda: self.loop.checkpointer.worker.wait(60)
        self.stop()


@pytest.fixture
def start_robot(tmp_path, monkeypatch):
    monkeypatch.setattr(loop_module, "HEALTH_EVERY_S", 0.05)
    monkeypatch.setattr(loop_module, "SUMMARY_EVERY_S", 0.05)
    with contextlib.ExitStack() as stack:

        def start(state_dir=tmp_path, **tables):
            robot = Robot(state_dir, **tables)
            stack.callback(robot.stop)
            return robot

        yield start
