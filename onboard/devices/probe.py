"""One-shot checks of the board and the camera, for `fieldslap doctor`."""

import time
from collections import deque
from dataclasses import dataclass

from hostlink.model.events import Event, Frame
from onboard.devices.board import Board
from onboard.devices.camera import Camera
from onboard.devices.device import Cause, Device, DeviceStatus
from onboard.devices.settings import CameraSettings, SerialSettings

ENOUGH_BOARD_EVENTS = 12  # six lines, by when its channels are known
_MAY_PASS = (None, Cause.STARTING, Cause.WRONG_BAUD, Cause.SILENT, Cause.WRONG_FORMAT, Cause.CUT_LINES)


@dataclass(frozen=True)
class Probe:
    """How the device stood when the check ended, and its last few events."""

    status: DeviceStatus
    events: tuple[Event, ...]

    @property
    def image(self) -> bytes | None:
        return next((event.image for event in reversed(self.events) if isinstance(event, Frame)), None)


def probe_board(settings: SerialSettings, seconds: float = 6.0, avoid: str | None = None) -> Probe:
    """Listen to the board briefly. A port that the running service holds is left alone, with the cause IN_USE."""
    events: deque[Event] = deque(maxlen=ENOUGH_BOARD_EVENTS)
    return _probe(Board(settings, events.append, avoid=avoid), events, seconds, _MAY_PASS)


def probe_camera(settings: CameraSettings, seconds: float = 15.0) -> Probe:
    """Take one frame."""
    events: deque[Event] = deque(maxlen=1)
    return _probe(Camera(settings, events.append), events, seconds, (None, Cause.STARTING))


def _probe(device: Device, events: deque[Event], seconds: float, wait_on: tuple[Cause | None, ...]) -> Probe:
    if device.status().ok:  # "none"
        return Probe(device.status(), ())
    deadline_s = time.monotonic() + seconds
    device.start()
    try:
        while time.monotonic() < deadline_s and (status := device.status()).cause in wait_on:
            if status.ok and len(events) == events.maxlen:
                break
            time.sleep(0.05)
        status, seen = device.status(), tuple(events.copy())
    finally:
        device.close()
    if status.cause == Cause.STARTING:
        status = DeviceStatus(False, f"nothing came in {seconds:g} s", Cause.SILENT, "Check its cable and power")
    return Probe(status, seen)
