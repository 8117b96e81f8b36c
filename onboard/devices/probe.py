"""One-shot checks of the board, the GPS and the camera, for `fieldslap doctor`."""

import dataclasses
import math
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from hostlink.formats.board.label_report import LabelReport
from hostlink.formats.board.line_advice import PATIENCE_S
from hostlink.formats.board.line_settings import LineSettings
from hostlink.formats.gps.fixes import GpsSettings, MapOrigin
from hostlink.model.events import Event, Frame
from onboard.devices.board.reader import CHECK_INTERVAL_S, Board
from onboard.devices.cameras.camera import Camera
from onboard.devices.device import Cause, Device, DeviceStatus
from onboard.devices.gps.receiver import Gps
from onboard.devices.settings import CameraSettings, SerialSettings

ENOUGH_BOARD_EVENTS = 12  # six lines, by when its channels are known
LISTEN_S = PATIENCE_S + 2 * CHECK_INTERVAL_S  # by when it has been judged
_MAY_PASS = (None, Cause.STARTING, Cause.WRONG_BAUD, Cause.SILENT, Cause.WRONG_FORMAT, Cause.CUT_LINES)


@dataclass(frozen=True)
class Probe:
    """How the device stood when the check ended, and its last few events."""

    status: DeviceStatus
    events: tuple[Event, ...]
    labels: LabelReport = dataclasses.field(default_factory=LabelReport)

    @property
    def image(self) -> bytes | None:
        return next((event.image for event in reversed(self.events) if isinstance(event, Frame)), None)


def probe_board(
    settings: SerialSettings, seconds: float = 10.0, lines: LineSettings | None = None, avoid: Sequence[str | None] = ()
) -> Probe:
    """Listen to the board briefly, and send it no pose. A port that the service holds is left alone, as IN_USE."""
    events: deque[Event] = deque(maxlen=ENOUGH_BOARD_EVENTS)
    board = Board(msgspec.structs.replace(settings, pose_rate=0.0), events.append, lines, avoid)
    probe = _probe(board, events, seconds, _MAY_PASS, LISTEN_S)
    return dataclasses.replace(probe, labels=board.report_of_labels)


def probe_gps(settings: GpsSettings, origin: MapOrigin, seconds: float = 10.0) -> Probe:
    """Wait for one fix, from a port or gpsd."""
    events: deque[Event] = deque(maxlen=1)
    return _probe(Gps(settings, events.append, origin), events, seconds, (None, Cause.STARTING, Cause.WRONG_BAUD))


def probe_camera(settings: CameraSettings, seconds: float = 15.0) -> Probe:
    """Take one frame."""
    events: deque[Event] = deque(maxlen=1)
    return _probe(Camera(settings, events.append), events, seconds, (None, Cause.STARTING))


def _probe(
    device: Device, events: deque[Event], seconds: float, wait_on: tuple[Cause | None, ...], listen_s: float = 0.0
) -> Probe:
    if device.status().ok:  # "none"
        return Probe(device.status(), ())
    deadline_s, enough_s = time.monotonic() + seconds, math.inf
    device.start()
    try:
        while time.monotonic() < deadline_s and (status := device.status()).cause in wait_on:
            if status.ok:
                enough_s = min(enough_s, time.monotonic() + listen_s)
            if status.ok and len(events) == events.maxlen and time.monotonic() >= enough_s:
                break
            time.sleep(0.05)
        status, seen = device.status(), tuple(events.copy())
    finally:
        device.close()
    if status.cause == Cause.STARTING:
        status = DeviceStatus(False, f"nothing came in {seconds:g} s", Cause.SILENT, "Check its cable and power")
    return Probe(status, seen)
