"""The live loop: events in from the inbox, through the engine, and out to the link."""

from __future__ import annotations

import contextlib
import dataclasses
import gc
import queue
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, TypeVar

from hostlink.formats.board.pose_line import format_pose
from hostlink.formats.common.settings import to_tables
from hostlink.model.estimates import MapSummary, summary_channel
from hostlink.model.events import Event, Fix, Frame, Sample, Session, Start
from hostlink.next_sample import best_next_sample
from onboard.config import Config
from onboard.devices.device import DeviceStatus
from onboard.service.checkpoints.checkpointer import Checkpointer
from onboard.service.checkpoints.store import CheckpointStore
from onboard.service.exposure import KeptExposure
from onboard.service.health import ChannelWatch, Counting, Device, Health
from onboard.service.inbox import Inbox
from onboard.service.notify import Notifier
from onboard.service.origin import KeptOrigin
from onboard.service.robot_config import with_state
from onboard.service.still_frames import StillFrames
from onboard.service.timing import Durations
from onboard.service.worker import Worker

if TYPE_CHECKING:
    from hostlink.link.robot.link import RobotLink
    from onboard.devices.board.reader import Board
    from onboard.engine.step import Engine
    from onboard.field.summary import MultiChannelSnapshot

POLL_S = 0.05
POSE_EVERY_S = 0.2  # with no sample or frame to prompt one
IDLE_POSE_LAG_S = 0.5  # an unprompted pose stays behind the clock, so that it overtakes no event on its way here
HEALTH_EVERY_S = 1.0
PANORAMA_EVERY_S = 1.0
READINGS_EVERY_S = 0.2
SUMMARY_EVERY_S = 1.0
SUMMARY_DUTY = 0.2  # the share of a core that whole-map solves may take
STILL_MAP_S = 8.0
DRAIN_S = 2.0
FINAL_WORK = 5e5  # half a second of a desktop core; the next start takes up the repairs that are left
FINAL_SUMMARY_S = 10.0
SWITCH_INTERVAL_S = 0.0002
MAX_CALLS = 8

Result = TypeVar("Result")


class LiveLoop:
    """Steps the engine on the thread that calls `run`. Other threads reach it through `inbox.put` and `call`."""

    def __init__(
        self,
        config: Config,
        engine: Engine,
        link: RobotLink,
        store: CheckpointStore,
        inbox: Inbox,
        notifier: Notifier | None = None,
        also_counting: Sequence[Counting] = (),
        origin: KeptOrigin | None = None,
        exposure: KeptExposure | None = None,
    ) -> None:
        self.config = config
        self.engine = engine
        self.link = link
        self.inbox = inbox
        self.origin = origin or KeptOrigin(config, None)
        self.exposure = exposure or KeptExposure(config.camera, store.state_dir, "")
        self.board: Board | None = None
        self.devices: dict[str, Device] = {}
        self.checkpointer = Checkpointer(engine, config, store, link, self.exposure)
        self.health = Health()
        self.summary: MapSummary | None = None
        self.steps = Durations()
        self.units: Mapping[str, str] = {}  # of the channels whose names give none
        self.standing_warnings: list[str] = []
        self.counts: Counter[str] = Counter()
        self.notifier = notifier or Notifier()
        self._still_frames = StillFrames(config)
        self._channels = ChannelWatch()
        self._counting: list[Counting] = [self, engine, engine.maps.shelf, inbox, link, store, self._still_frames]
        self._counting += also_counting
        self._summariser = Worker("map summary")
        self._calls: queue.Queue[tuple[Callable[[], Any], Future[Any]]] = queue.Queue(MAX_CALLS)
        self._stopping = False
        self._began_s = time.monotonic()
        self._event_time_s = self._origin_moved_s = float("-inf")
        self._next_sample_m: tuple[float, float] | None = None
        self._summary_revision: int | None = None
        self._summary_is_quick, self._changed_s = False, 0.0
        self._pose_due_s = self._summary_due_s = self._panorama_due_s = self._readings_due_s = 0.0

    def add_device(self, name: str, device: Device) -> None:
        """Report a device's status and counts with the loop's own."""
        self.devices[name] = device
        self._counting.append(device)

    def add_board(self, board: Board) -> None:
        """As `add_device`, with its warnings too. It is told where to find the pose."""
        self.add_device("board", board)
        self.board, board.pose_line = board, self._pose_line

    def begin(self, time_s: float) -> None:
        """Resume from a checkpoint if there is one, and open the session, no later than the first event."""
        self.checkpointer.interim.begin(time_s, self.inbox.peek)
        resumed = self.checkpointer.resume(time_s, self.notifier.extend_start, self.notifier.slow_start)
        placing = resumed.placing(self.config, self.checkpointer.tracker.boot_id, time_s)
        self.standing_warnings += resumed.restorer.warnings
        if resumed.origin and self.config.has_gps and not self.origin.degrees:
            self.origin.adopt(resumed.origin)
        if self.checkpointer.has_map and (resumed.was_chosen or not self.exposure.is_saved):
            self.exposure.adopt(resumed.exposure)
        self.config = with_state(self._current_config(), map_taken=resumed.map_taken)
        self.handle(Session(time_s, to_tables(self.config)))
        if not (placing and isinstance(placing[0], Start)) and (pose := resumed.unrecorded_pose(time_s)):
            self.link.record(pose)  # the engine has it already, and a replay would otherwise begin at [start]
        for event in placing:
            self.handle(event)
        self._report_health(time.monotonic())

    def begin_on_new_map(self, label: str, placing: Callable[[float], Sequence[Event]]) -> None:
        """The engine has just taken a saved map, which no input accounts for. So a new session names it."""
        config, events = self._current_config(), placing(self._event_time_s)
        if config.map_area.origin != self.config.map_area.origin:
            self._origin_moved_s = time.monotonic()
        self.checkpointer.forget_tail()
        self._open_session(with_state(config, map_taken=label), events)
        self.handle(Sample(self._event_time_s, {}))
        self.checkpointer.save_now()

    def run(self) -> None:
        """Until `stop`. If the engine raises, its state may be corrupt, so the last checkpoint is left as it is."""
        try:
            with _tuned_for_latency():
                while not self._stopping:
                    self.turn()
            self._finish()
        finally:
            self.inbox.close()
            self._summariser.close()
            self.checkpointer.worker.close()

    def stop(self) -> None:
        """Safe in a signal handler: it takes no lock."""
        self._stopping = True

    def turn(self) -> None:
        """Wait briefly for one event, then do whatever else is due."""
        event = self.inbox.take(POLL_S)
        if isinstance(event, Fix) and event.time_s < self._origin_moved_s:
            self.counts["fixes from before a map's origin was taken"] += 1
        elif event is not None:
            if isinstance(event, Fix | Frame):
                self._record_config()
            self.handle(event)
        now_s = time.monotonic()
        for fix in self.link.take_fixes():
            self.inbox.put(fix, wait=False)
        if now_s >= self._pose_due_s:
            self._ask_for_pose(now_s)
        self._answer_calls()
        self.checkpointer.save_if_due(now_s)
        if now_s >= self._summary_due_s and self._begin_summary():
            self._summary_due_s = now_s + max(SUMMARY_EVERY_S, self._summariser.last_duration_s / SUMMARY_DUTY)
        if now_s >= self.health.time_s + HEALTH_EVERY_S:
            self._report_health(now_s)
        self.notifier.feed_watchdog(now_s)

    def handle(self, event: Event) -> None:
        if isinstance(event, Frame) and not self._still_frames.keeps(event):
            return
        began_s = time.perf_counter()
        self._still_frames.observe(event)
        self.link.record(event)
        estimate = self.engine.step(event)
        self._event_time_s = max(self._event_time_s, event.time_s)
        self.checkpointer.tracker.observe(event, estimate)
        if estimate is None:
            return
        step_s = time.perf_counter() - began_s
        if not self.checkpointer.interim.stands_in_for(estimate):
            self.link.publish_pose(estimate, step_s)
        now_s = time.monotonic()
        if isinstance(event, Sample) and not event.values:
            self._pose_due_s = now_s + POSE_EVERY_S
            return
        self.steps.add(step_s)
        self._pose_due_s = now_s + IDLE_POSE_LAG_S
        if isinstance(event, Sample):
            self._channels.observe(event)
            if now_s >= self._readings_due_s:
                self._readings_due_s = now_s + READINGS_EVERY_S
                self.link.publish_readings(estimate, self._channels.latest)
        elif now_s >= self._panorama_due_s and self.engine.panorama is not None:
            self._panorama_due_s = now_s + PANORAMA_EVERY_S
            self.link.publish_panorama(self.engine.panorama)

    def call(self, function: Callable[[], Result], timeout_s: float = 5.0) -> Result:
        """From another thread: run a quick function between two steps. Raises TimeoutError if the loop is stuck."""
        future: Future[Result] = Future()
        try:
            self._calls.put((function, future), timeout=timeout_s)
        except queue.Full:
            raise TimeoutError from None
        self.inbox.wake()
        try:
            return future.result(timeout_s)
        finally:
            future.cancel()

    def command(self, make_event: Callable[[float], Event]) -> None:
        """From another thread: apply an operator's event at the engine's own time, and publish the pose after it."""

        def apply() -> None:
            self._record_config()
            self.handle(make_event(self._event_time_s))
            self.handle(Sample(self._event_time_s, {}))
            self.checkpointer.save_soon()

        self.call(apply)

    def _current_config(self) -> Config:
        return self.exposure.applied_to(self.origin.applied_to(self.config))

    def _record_config(self) -> None:
        """When a fix has set the origin, or the camera has locked its exposure, a new session records that."""
        if (config := self._current_config()) is not self.config:
            self._open_session(config)

    def _open_session(self, config: Config, placing: Sequence[Event] = ()) -> None:
        """A session forgets the motion, so that is repeated."""
        self.config, motion = config, self.checkpointer.tracker.latest_motion
        for event in (Session(self._event_time_s, to_tables(config)), *placing):
            self.handle(event)
        if motion is not None:
            self.handle(dataclasses.replace(motion, time_s=self._event_time_s, heading_rad=None))

    def _pose_line(self) -> bytes:
        """On the board's thread, so the age keeps growing if the loop is stuck."""
        interim = self.checkpointer.interim
        pose = interim.estimate if interim.is_active else self.engine.estimate
        return b"" if pose is None else format_pose(pose, time.monotonic() - pose.time_s, self._next_sample_m)

    def _answer_calls(self) -> None:
        for _ in range(self._calls.qsize()):
            function, future = self._calls.get_nowait()
            if future.set_running_or_notify_cancel():
                future.set_result(function())

    def _ask_for_pose(self, now_s: float) -> None:
        lag_s = IDLE_POSE_LAG_S + self.inbox.lateness_s(now_s)
        time_s = max(self._event_time_s, min(now_s - lag_s, self.inbox.earliest_s()))
        if self.engine.estimate is None or time_s > self.engine.estimate.time_s:
            self.handle(Sample(time_s, {}))

    def _begin_summary(self, final: bool = False) -> bool:
        """A map with no bounds gets quick summaries while it changes, and a thorough one once it has stood still."""
        maps, now_s = self.engine.maps, time.monotonic()
        if changed := maps.revision != self._summary_revision:
            self._changed_s = now_s
        quick = maps.lattice is None and not final and now_s - self._changed_s < STILL_MAP_S
        if not (changed or (self._summary_is_quick and not quick)) or not self._summariser.idle:
            return False
        self._summary_revision, self._summary_is_quick = maps.revision, quick
        snapshot, time_s = maps.snapshot(), self._event_time_s
        self._summariser.begin(lambda: self._summarise(snapshot, time_s, quick))
        return True

    def _summarise(self, snapshot: MultiChannelSnapshot, time_s: float, quick: bool) -> None:
        self.summary = snapshot.summary(quick)
        self.link.publish_map(self.summary, time_s)
        if self.config.serial.pose_rate:
            channel = self._next_sample_channel(self.summary)
            self._next_sample_m = None if channel is None else best_next_sample(self.summary, channel)

    def _next_sample_channel(self, summary: MapSummary) -> int | None:
        if (name := self.config.serial.next_sample_channel) is None:
            return 0 if summary.channels else None
        return summary_channel(summary, name)

    def _input_warnings(self) -> list[str]:
        warnings = list(self.standing_warnings)
        if (summary := self.summary) and summary.channels and self._next_sample_channel(summary) is None:
            warnings.append(f"[serial] next_sample_channel is none of the channels: {', '.join(summary.channels)}")
        return warnings

    def _channel_faults(self, devices: Mapping[str, DeviceStatus]) -> list[str]:
        silent = self._channels.silent(self._event_time_s)
        if silent and self.engine.estimate:
            self.link.publish_readings(self.engine.estimate, self._channels.latest)
        if not self._channels.latest and not all(status.ok for status in devices.values()):
            return []  # the device's own fault says why
        # A label that has never had a finite value is in no event, so only the board knows of it.
        rows = self.board.report_of_labels.rows if self.board else ()
        only_nan = [name for name, _, values, _ in rows if values == "nan"]
        return [
            *(f"{name} sends only nan: check its sensor" for name in only_nan),
            *(f"{name} has stopped giving readings: check its sensor" for name in silent if name not in only_nan),
        ]

    def _setup(self) -> dict[str, Any]:
        """What a host needs to know of the config to make sense of the map and the pose."""
        config = self.config
        origin = self.origin.degrees or config.map_area.origin
        setup = {"origin": origin, "vectors": config.vector_channels, "localise_only": config.state.localise_only}
        return {key: value for key, value in {**setup, "units": dict(self.units)}.items() if value}

    def _report_health(self, now_s: float) -> None:
        counts: Counter[str] = Counter()
        for part in self._counting:
            counts.update(dict(part.counts))  # copied in one go, since another thread may be adding a key
        checkpointer = self.checkpointer
        devices = {name: device.status() for name, device in self.devices.items()}
        estimator_warnings = self.engine.warnings()
        faults = [
            *self._channel_faults(devices),
            *(self.board.warnings() if self.board else ()),
            *(warning for warning in estimator_warnings if "not mapped" in warning),
            *self.origin.warnings(),
            *checkpointer.warnings(),
            *self.engine.maps.shelf.warnings(),
            *self.link.faults(),
            *filter(None, [self._summariser.failure]),
        ]
        notes = [*self._input_warnings(), *estimator_warnings, *self.link.warnings()]
        notes += checkpointer.store.kept_usage.warnings()
        self.health = Health(
            time_s=now_s,
            uptime_s=now_s - self._began_s,
            counts=dict(counts),
            verdict=self.engine.verdict(),
            warnings=list(dict.fromkeys(faults + notes)),
            faults=faults,
            timing={
                "step": self.steps.report(),
                "summary": self._summariser.durations.report(),
                "checkpoint": checkpointer.worker.durations.report(),
            },
            devices=devices,
            checkpoints={
                "age_s": None if checkpointer.saved_s is None else now_s - checkpointer.saved_s,
                "bytes_written": checkpointer.bytes_written,
            },
        )
        self.link.publish_health(self.health.message() | self._setup())
        self.notifier.status(self.health.status_line(self.engine.estimate))

    def _finish(self) -> None:
        self.notifier.stopping()
        self.inbox.close()
        give_up_s = time.monotonic() + DRAIN_S
        for _ in range(len(self.inbox)):
            if time.monotonic() > give_up_s or (event := self.inbox.take(0.0)) is None:
                break
            self.handle(event)
        self._ask_for_pose(time.monotonic())
        self.engine.flush(FINAL_WORK)
        self.checkpointer.finish()
        if self._summariser.wait(FINAL_SUMMARY_S) and self._begin_summary(final=True):
            self._summariser.wait(FINAL_SUMMARY_S)
        self._report_health(time.monotonic())


@contextlib.contextmanager
def _tuned_for_latency() -> Iterator[None]:
    """Keep numba's many objects out of later collections, and make other threads hand the GIL back promptly."""
    interval_s = sys.getswitchinterval()
    gc.freeze()
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    try:
        yield
    finally:
        sys.setswitchinterval(interval_s)
        gc.unfreeze()
