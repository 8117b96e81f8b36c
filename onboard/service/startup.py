"""Putting the devices, the engine, the link and the consoles together, in order, and taking them apart again."""

from __future__ import annotations

import contextlib
import fcntl
import logging
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hostlink.cleanup import on_stop_signals
from hostlink.formats.board.line_settings import LineSettings
from hostlink.formats.common.settings import to_tables
from hostlink.formats.common.user_folders import user_state_dir
from hostlink.link.robot.link import RobotLink
from hostlink.model.errors import InputError, RunError
from onboard.config import Config
from onboard.devices.board.reader import Board
from onboard.devices.cameras.camera import Camera
from onboard.devices.gps.receiver import Gps
from onboard.field.tiles.shelf import TileShelf
from onboard.runtime import heap
from onboard.service import kernel_cache
from onboard.service.checkpoints.checkpointer import boot_id
from onboard.service.checkpoints.store import CheckpointStore
from onboard.service.console.commands import Console
from onboard.service.console.ports import SerialConsole, SocketConsole
from onboard.service.console.unix_socket import SOCKET_NAME
from onboard.service.exposure import KeptExposure
from onboard.service.inbox import Inbox
from onboard.service.journal import Journal
from onboard.service.loop import LiveLoop
from onboard.service.notify import Notifier
from onboard.service.origin import KeptOrigin
from onboard.service.robot_config import link_settings, load_robot_config, other_ports, vehicle_of, with_state
from onboard.service.saved_maps.files import configured_map, write_own_map
from onboard.service.saved_maps.hosts import HostMaps
from onboard.service.saved_maps.taking import begin_on

if TYPE_CHECKING:
    from onboard.engine.step import Engine

log = logging.getLogger(__name__)

SHELF_NAME = "tiles"


def serve(config_paths: Sequence[Path], state_keys: Mapping[str, Any]) -> None:
    """Run until SIGTERM or SIGINT. `state_keys` lie over the config's `[state]`."""
    heap.fix_thresholds()
    with contextlib.ExitStack() as stack:
        stop_handler = _StopHandler()
        stack.enter_context(on_stop_signals(stop_handler.on_signal))
        notifier = stack.enter_context(contextlib.closing(Notifier()))
        journal = stack.enter_context(Journal().installed())
        try:
            loop = _start(config_paths, state_keys, stack, notifier, journal)
        except (InputError, RunError) as error:
            notifier.status(str(error))
            raise
        open_consoles(loop, journal, loop.checkpointer.store.state_dir, stack)
        stack.enter_context(contextlib.closing(HostMaps(loop)))
        stop_handler.watch(loop)
        notifier.ready()
        log.info("ready")
        loop.run()
        leave_map_file(loop)
        log.info("stopped")


def _start(
    paths: Sequence[Path],
    state_keys: Mapping[str, Any],
    stack: contextlib.ExitStack,
    notifier: Notifier,
    journal: Journal,
) -> LiveLoop:
    with notifier.slow_start("loading the kernels; a first start has to compile them"):
        config = with_state(load_robot_config(paths), **state_keys)
        state_dir = config.state.folder(paths[0])
        lock_state_dir(state_dir, state_dir == user_state_dir(paths[0]), stack)
        stack.enter_context(kernel_cache.prepared())
        config, map_file = kernel_cache.with_rebuild(lambda: configured_map(config))
        loop, began_s = _assemble(config, paths, state_dir, stack, notifier, journal)
    notifier.status("resuming the map")
    loop.begin(began_s)
    if map_file:
        with notifier.slow_start(f"taking {map_file.saved.name}"):
            begin_on(loop, map_file)
    return loop


def leave_map_file(loop: LiveLoop) -> None:
    try:
        log.info("the map is in %s", write_own_map(loop.engine.snapshot(), loop.checkpointer.store))
    except RunError as error:
        log.info("no map file is written: %s", error)
    except OSError as error:
        log.warning("cannot write the map file: %s", error.strerror)


def _assemble(
    config: Config,
    paths: Sequence[Path],
    state_dir: Path,
    stack: contextlib.ExitStack,
    notifier: Notifier,
    journal: Journal,
) -> tuple[LiveLoop, float]:
    """The loop, and the time from which its devices have been read."""
    origin = KeptOrigin(config, state_dir)
    exposure = KeptExposure(config.camera, state_dir, boot_id())
    config = exposure.applied_to(origin.applied_to(config))
    inbox = Inbox()
    try:
        vehicle = vehicle_of(config, inbox.put, origin)
        engine = kernel_cache.with_rebuild(lambda: make_engine(config, state_dir))
        gps = Gps(config.gps, inbox.put, origin) if config.gps else None
        lines = LineSettings.from_tables(to_tables(config))
        board = Board(config.serial, inbox.put, lines, other_ports(config), on_sentence=gps.take if gps else None)
        camera = exposure.camera = Camera(config.camera, inbox.put)
        link = RobotLink(link_settings(config), state_dir)
        open_link(link, engine, stack)
    except InputError as error:
        raise InputError(f"{' + '.join(map(str, paths))}: {error}") from error
    log.info("the map and the recording are kept in %s", state_dir)

    # The devices start before the kernels load, so that a robot which is already driving loses no motion.
    began_s = time.monotonic()
    for device in filter(None, (vehicle, gps, board, camera)):
        device.start()
        stack.callback(device.close)
    stack.callback(inbox.close)
    warm_up(engine)

    loop = LiveLoop(config, engine, link, CheckpointStore(state_dir), inbox, notifier, [journal], origin, exposure)
    loop.add_board(board)
    loop.add_device("camera", camera)
    if gps:
        loop.add_device("gps", gps)
    if vehicle:
        loop.add_device("mavlink", vehicle)
        vehicle.warn_in(loop.standing_warnings)
        loop.units = vehicle.units
    return loop, began_s


def make_engine(config: Config, state_dir: Path, channels: Iterable[str] = (), frames: bool | None = None) -> Engine:
    from onboard.engine.step import Engine  # only now, since importing it may already read the kernel cache

    shelf = TileShelf(state_dir / SHELF_NAME)
    return Engine(config, channels=channels, frames=frames, shelf=shelf, localise_only=config.state.localise_only)


def warm_up(engine: Engine) -> None:
    kernel_cache.with_rebuild(engine.warm_up)
    kernel_cache.record_checksums()


def open_link(link: RobotLink, engine: Engine, stack: contextlib.ExitStack) -> None:
    link.start()
    stack.callback(link.close)
    log.info("%s", engine.describe_memory())
    log.info("listening on %s", link.endpoint)


def open_consoles(loop: LiveLoop, journal: Journal, state_dir: Path, stack: contextlib.ExitStack) -> None:
    settings = loop.config.console
    socket_dir = Path(os.environ.get("RUNTIME_DIRECTORY") or state_dir)
    if settings.port:
        uart = SerialConsole(settings.port, settings.baud, lambda: Console(loop, journal))
        stack.enter_context(contextlib.closing(uart))
        loop.add_device("console", uart)
    try:
        stack.enter_context(contextlib.closing(SocketConsole(socket_dir / SOCKET_NAME, lambda: Console(loop, journal))))
    except OSError as error:
        log.warning("`fieldslap console` will not work: %s: %s", socket_dir / SOCKET_NAME, error.strerror)


def lock_state_dir(state_dir: Path, private: bool, stack: contextlib.ExitStack) -> None:
    """Lock the folder itself, which works on a read-only disk too: two services would overwrite each other's map."""
    try:
        with contextlib.suppress(FileExistsError):
            state_dir.mkdir(0o700 if private else 0o777, parents=True)
        descriptor = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
        stack.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise RunError(f"{state_dir}: another `fieldslap run` is using this [state] dir; give each its own") from None
    except OSError as error:
        log.warning("cannot use %s: %s; nothing is saved until that is fixed", state_dir, error.strerror)


class _StopHandler:
    """A signal ends a slow start at once, and asks a running loop to save and stop."""

    def __init__(self) -> None:
        self._loop: LiveLoop | None = None
        self._asked = False

    def watch(self, loop: LiveLoop) -> None:
        self._loop = loop
        if self._asked:  # the compiler can swallow an exception raised inside one of its callbacks
            loop.stop()

    def on_signal(self, *_: object) -> None:
        self._asked = True
        if self._loop is None:
            raise SystemExit(0)
        self._loop.stop()
