"""Putting a saved map in the place of the robot's own, which is kept."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
from collections.abc import Callable, Sequence
from typing import Any

import msgspec

from hostlink.model.errors import InputError, RunError
from hostlink.model.events import Carried, Event
from onboard.config import configured_start
from onboard.devices.settings import ExposureSettings
from onboard.saved_map.file import SavedMap, taken_label
from onboard.service.checkpoints.pose_notes import moved_since
from onboard.service.loop import LiveLoop
from onboard.service.saved_maps.files import MapFile, is_empty, note_begun_on, was_begun_on

log = logging.getLogger(__name__)

DISK_WAIT_S = 60.0
LONGEST_LOAD_S = 600.0

OnLoop = Callable[[Callable[[], Any]], Any]  # runs a function on the loop's thread
Placing = Callable[[float], Sequence[Event]]  # from the engine's time, the events that put the robot on the new map


def begin_on(loop: LiveLoop, file: MapFile) -> None:
    """Before the loop runs: take the configured map, unless what was resumed began on it. InputError if refused."""
    state_dir = loop.checkpointer.store.state_dir
    goes_on = loop.checkpointer.resumed_map and was_begun_on(state_dir, file.sha256)
    if goes_on and loop.checkpointer.resumed_file:  # which may be from before this map was taken
        goes_on = loop.engine.snapshot().saved_map().shares_samples(file.saved)
    if goes_on:
        log.info("%s is unchanged, so the work that began on it goes on", file.saved.name)
        return

    def placing(time_s: float) -> list[Event]:
        return [configured_start(loop.config, time_s)]

    try:
        is_saved = _take(loop, file, placing, lambda function: function(), any_channels=True)
    except RunError as error:  # a restart would not mend the disk, and the robot has a map to go on with
        loop.standing_warnings.append(f"{file.saved.name} was not taken: {error}")
        log.warning("%s", loop.standing_warnings[-1])
        return
    if is_saved:
        note_begun_on(state_dir, file.sha256)


def take_from_host(loop: LiveLoop, file: MapFile) -> None:
    """From another thread. InputError or RunError with the cause if it is refused, and then nothing has changed."""

    def placing(time_s: float) -> list[Event]:
        # The search begins where the robot was, which is right if the map was refined from its own.
        note = loop.checkpointer.tracker.note()
        return [moved_since(note, note.monotonic_s, time_s), Carried(time_s)]

    _take(loop, file, placing, lambda function: loop.call(function, LONGEST_LOAD_S), any_channels=False)


def _take(loop: LiveLoop, file: MapFile, placing: Placing, on_loop: OnLoop, any_channels: bool) -> bool:
    """Returns whether a checkpoint of the new map has been written."""
    checkpointer, origin = loop.checkpointer, file.saved.config.map_area.origin
    saved = file.saved if loop.origin.is_configured else _without_origin(file.saved)
    snapshot, note = on_loop(lambda: (loop.engine.snapshot(), checkpointer.tracker.note()))
    channels = [name for group in snapshot.maps.groups for name in group]
    if cause := saved.mismatch(snapshot.config) or _unusable(saved, [] if any_channels else channels):
        raise InputError(f"{saved.name} does not fit: {cause}")
    copy = None
    if checkpointer.resumed_map or not is_empty(snapshot.saved_map()):
        try:
            copy = checkpointer.store.keep(snapshot.arrays(), note, "replaced")
        except OSError as error:
            raise RunError(f"cannot keep the old map in {checkpointer.store.kept_folder}: {error.strerror}") from error
    del snapshot
    label = taken_label(file.sha256)
    try:
        while (refusal := on_loop(lambda: _replace(loop, saved, origin, label, placing))) is None:
            if not checkpointer.worker.wait(DISK_WAIT_S):
                raise RunError("the robot's disk is not answering")
        if refusal:
            raise InputError(f"{saved.name} does not fit: {refusal}")
    except (InputError, RunError):
        with contextlib.suppress(OSError):
            if copy:
                copy.unlink()
        raise
    log.info("took %s as %s%s", saved.name, label, f"; the old map is {copy}" if copy else "")
    return checkpointer.worker.wait(DISK_WAIT_S) and not checkpointer.warnings()


def _replace(
    loop: LiveLoop, saved: SavedMap, origin: tuple[float, float] | None, label: str, placing: Placing
) -> str | None:
    """On the loop's thread. Returns why the map was refused, "" if it was taken, or None if it has to wait."""
    from onboard.engine.state import StateMismatch  # numba loads with the engine, and `--help` must not pay for it

    if not loop.checkpointer.worker.idle:  # or the old map's checkpoint would pass for the new one's
        return None
    try:
        with loop.notifier.long_step(f"taking {saved.name}", LONGEST_LOAD_S):
            loop.engine.load_map(saved)
    except StateMismatch as error:
        return str(error)
    if origin:
        loop.origin.adopt(origin)
    if (exposure := saved.config.camera.exposure_settings) != ExposureSettings():
        loop.exposure.adopt(exposure)
    loop.begin_on_new_map(label, placing)
    return ""


def _unusable(saved: SavedMap, channels: list[str]) -> str | None:
    if is_empty(saved):
        return "nothing is mapped in it"
    if channels and not set(channels) & set(saved.channels):
        return f"its channels are {', '.join(saved.channels)}, and the robot's are {', '.join(channels)}"
    return None


def _without_origin(saved: SavedMap) -> SavedMap:
    """An origin that a first fix happened to set gives way to the map's, so it is no mismatch."""
    config = msgspec.structs.replace(saved.config, area=saved.config.map_area.without_origin())
    return dataclasses.replace(saved, config=config)
