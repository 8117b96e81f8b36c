"""Running the service's loop on a ROS robot's topics, and writing the result when it is stopped."""

from __future__ import annotations

import argparse
import contextlib
import logging
import threading
import time
from collections import Counter
from pathlib import Path
from typing import Any

from hostlink.cleanup import on_stop_signals
from hostlink.formats.bags.bag import Bag
from hostlink.formats.bags.live import LiveReader
from hostlink.formats.bags.messages import Located
from hostlink.formats.bags.topics import check_roles
from hostlink.formats.gps.fixes import GpsSettings, Position
from hostlink.link.protocol.settings import LinkSettings
from hostlink.link.robot.link import RobotLink
from hostlink.model.errors import InputError, RunError, printable
from hostlink.model.estimates import Estimate
from hostlink.model.events import Fix
from hostlink.report.results import ResultWriter
from onboard.config import Config, load_config
from onboard.localisation.settings import START_KEYS
from onboard.replay.bag_source import check_frames, sensor_tables
from onboard.ros.node import RosNode, RosTimeInbox
from onboard.ros.run_folder import mark_spent, new_run_folder
from onboard.runtime import heap
from onboard.saved_map.file import MAP_NAME, encode_map
from onboard.service import kernel_cache, startup
from onboard.service.checkpoints.store import CheckpointStore
from onboard.service.journal import Journal
from onboard.service.loop import LiveLoop
from onboard.service.origin import KeptOrigin
from onboard.service.robot_config import link_settings, with_state
from onboard.service.saved_maps.files import MapFile, configured_map
from onboard.service.saved_maps.hosts import HostMaps
from onboard.service.saved_maps.taking import begin_on

log = logging.getLogger(__name__)

_NAME = Path("ROS")
_AS_STATED = GpsSettings("board")  # for placing a fix with its own accuracy and time
_REMIND_S = 5.0


class _ReportedLink(RobotLink):
    """It also gives each pose to the result, which the ring may be too small to hold."""

    def __init__(self, settings: LinkSettings, state_dir: Path, writer: ResultWriter | None) -> None:
        super().__init__(settings, state_dir)
        self._writer = writer

    def publish_pose(self, estimate: Estimate, step_s: float | None = None) -> None:
        super().publish_pose(estimate, step_s)
        if self._writer:
            self._writer.add(estimate, step_s)


def serve(args: argparse.Namespace) -> None:
    """Until SIGINT or SIGTERM. A second signal leaves out the messages that still wait."""
    heap.fix_thresholds()
    check_roles(args.topic)
    stated = _config(args, {})  # so that a fault in the user's files is found before any wait
    saved_map = Path(stated.state.map) if stated.state.map else None
    with contextlib.ExitStack() as stack:
        writer = args.out and stack.enter_context(ResultWriter(args.out, "ROS", [*args.config, saved_map], [MAP_NAME]))
        state_dir = stated.state.folder(args.config[0] if args.config else Path("/ros"))
        startup.lock_state_dir(state_dir, stated.state.dir is None, stack)
        journal = stack.enter_context(Journal().installed())
        node = stack.enter_context(
            contextlib.closing(RosNode(args.ros_args, args.topic, args.map_frame, not args.no_tf))
        )
        stopper = _Stopper(node)
        stack.enter_context(on_stop_signals(stopper.on_signal))
        stack.enter_context(kernel_cache.prepared())
        map_file = kernel_cache.with_rebuild(lambda: configured_map(stated))[1]
        _wait_for_topics(node)
        folder = new_run_folder(state_dir)
        loop, bag = _start(args, node, folder, map_file, writer, journal, stack)
        startup.open_consoles(loop, journal, state_dir, stack)
        stack.enter_context(contextlib.closing(HostMaps(loop)))
        node.serve(loop)
        stopper.watch(loop)
        log.info("ready")
        loop.run()
        if writer:
            _write_result(writer, loop, bag, map_file)
            print(printable(f"report: {args.out / 'report.html'}"))
        if is_spent := bool(writer) or loop.config.state.localise_only:
            mark_spent(folder)
        else:
            startup.leave_map_file(loop)
        log.info("the recording is in %s%s", folder, " until the next start" * is_spent)
        if node.failure:
            raise node.failure


def _config(args: argparse.Namespace, tables: dict[str, Any]) -> Config:
    flags = {"map": args.map and str(args.map), "localise_only": args.localise_only}
    config = with_state(load_config(args.config, tables), **{key: value for key, value in flags.items() if value})
    if config.state.localise_only and not config.state.map:
        raise InputError("--localise-only needs a map to localise on: give one with --map")
    return config


def _wait_for_topics(node: RosNode) -> None:
    remind_s = 0.0
    while node.is_listening() and not node.listener.has_settled():
        if time.monotonic() >= remind_s and (lacking := node.listener.lacking()):
            log.info("waiting for messages on %s", " and ".join(lacking))
            remind_s = time.monotonic() + (12 if remind_s else 1) * _REMIND_S
        time.sleep(0.05)
    if node.failure:
        raise node.failure
    if lacking := node.listener.lacking():
        raise RunError(f"nothing came on {' or '.join(lacking)}; check ROS_DOMAIN_ID and `ros2 topic list`")


def _start(
    args: argparse.Namespace,
    node: RosNode,
    folder: Path,
    map_file: MapFile | None,
    writer: ResultWriter | None,
    journal: Journal,
    stack: contextlib.ExitStack,
) -> tuple[LiveLoop, Bag]:
    """Messages wait in the inbox while the kernels load, so a robot that is already driving loses no motion."""
    listener, inbox = node.listener, RosTimeInbox(node.now_s)
    stack.callback(inbox.close)
    with listener.lock:
        bag = Bag(_NAME, args.topic, heard=listener.heard)
        config = _config(args, _tables_of(bag, map_file))
        config = map_file.saved.applied_to(config, config.state.localise_only) if map_file else config
        has_frames, origin = check_frames(bag, config), KeptOrigin(config, folder)

        def place(fix: Located) -> Fix | None:
            return origin.place(Position(*fix[1:]), fix.time_s, _AS_STATED, listener.tally)

        reader = LiveReader(bag, place, listener.tally)
        listener.begin(reader, inbox.put)
    log.info("%s", ", ".join(f"{role} {topic}" for topic, role in dict(bag.topics.roles).items()))
    for name, sensor in (config.sensors or {}).items():
        if sensor.position:
            log.info("%s is %.3g m forward and %.3g m left", name, *sensor.position)
    for warning in bag.warnings():
        listener.warn(warning)
    engine = kernel_cache.with_rebuild(lambda: startup.make_engine(config, folder, bag.channels, has_frames))
    link = _ReportedLink(link_settings(config), folder, writer)
    startup.open_link(link, engine, stack)
    startup.warm_up(engine)
    loop = LiveLoop(config, engine, link, CheckpointStore(folder), inbox, also_counting=[journal], origin=origin)
    loop.add_device("ros", listener)
    loop.standing_warnings, loop.units = listener.warnings, bag.units
    loop.begin(reader.first_s)
    if map_file:
        begin_on(loop, map_file)
    return loop, bag


def _tables_of(bag: Bag, map_file: MapFile | None) -> dict[str, Any]:
    """As for a bag on disk: if nothing else defines the map's frame, it is the odometry's."""
    tables = sensor_tables(bag)
    if first := bag.first_pose():
        tables["start"] = {"x": first.x_m, "y": first.y_m, "heading": first.heading_rad, "unknown": list(START_KEYS)}
    if map_file and (origin := map_file.saved.config.map_area.origin):
        tables["area"] = {"origin": origin}
    return tables


def _write_result(writer: ResultWriter, loop: LiveLoop, bag: Bag, map_file: MapFile | None) -> None:
    engine = loop.engine
    engine.flush()
    snapshot = engine.snapshot()
    saved = map_file.saved if map_file and loop.config.state.localise_only else snapshot.saved_map()
    writer.add_file(MAP_NAME, encode_map(saved))
    extra = {"estimator": "slap", "units": bag.units} | engine.learnt() | engine.verdict().tables()
    if degrees := loop.origin.degrees:
        extra["origin"] = {"lon": degrees[0], "lat": degrees[1]}
    writer.finish(snapshot.summary(), Counter(loop.health.counts), loop.health.warnings, extra)


class _Stopper:
    """The node stops listening first, and the loop once it has taken all that was heard."""

    def __init__(self, node: RosNode) -> None:
        self._node, self._hurry, self._is_watching = node, False, False

    def on_signal(self, *_: object) -> None:
        self._hurry, self._node.stopping = self._node.stopping, True
        if self._hurry and not self._is_watching:  # a first compile may take minutes
            raise KeyboardInterrupt

    def watch(self, loop: LiveLoop) -> None:
        def stop_when_drained() -> None:
            while not self._hurry and (self._node.is_listening() or len(loop.inbox)):
                time.sleep(0.05)
            loop.stop()

        self._is_watching = True
        threading.Thread(target=stop_when_drained, name="stop", daemon=True).start()
