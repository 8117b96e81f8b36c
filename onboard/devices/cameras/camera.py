"""The mirror camera, whichever kind it is, as a stream of the newest frames."""

import contextlib
import io
import json
import math
import socket
import threading
from functools import partial

from PIL import Image

from hostlink.formats.common.credentials import public_url
from hostlink.model.errors import printable
from hostlink.model.events import Frame
from onboard.devices.cameras import driver_process, mjpeg
from onboard.devices.device import Device, DeviceStatus, Emit, log
from onboard.devices.settings import CameraSettings

STREAM_RETRY_S = 0.5
DRIVER_RETRY_S = 1.5  # each try starts a process and imports the driver, which a Pi feels


class Camera(Device):
    """Emits Frames on the `time.monotonic()` clock, at most `settings.rate` a second. Source "none" emits nothing."""

    def __init__(self, settings: CameraSettings, emit: Emit):
        retry_s = STREAM_RETRY_S if settings.is_url else DRIVER_RETRY_S
        super().__init__("camera", emit, enabled=settings.source != "none", retry_s=retry_s)
        self.settings = settings  # with the exposure, once that is locked
        self._changes = 0
        self._changing = threading.Lock()
        self._time_s = -math.inf
        self._link: socket.socket | None = None

    def close(self) -> None:
        self.stopping.set()
        self._hang_up()
        super().close()

    def change(self, settings: CameraSettings) -> None:
        """From any thread: open the camera again with these settings. No later frame has the old ones."""
        with self._changing:
            if settings != self.settings:
                self.settings, self._changes = settings, self._changes + 1

    def serve(self) -> None:
        with self._changing:
            settings, changes = self.settings, self._changes
        if settings.is_url:
            name, frames = public_url(settings.source), mjpeg.frames(settings, self.tally, self._keep_link)
        else:
            on_lock = partial(self._keep_exposure, changes)
            name, frames = settings.source, driver_process.frames(settings, self.stopping, on_lock)
        with contextlib.closing(frames):
            for time_s, image in frames:
                if changes != self._changes:
                    return
                self._time_s = max(self._time_s, time_s - settings.delay)
                self.emit(Frame(self._time_s, image))
                if not self.status().ok:
                    self.report(DeviceStatus(True, printable(f"reading {name}{_size(image)}")))

    def _keep_link(self, link: socket.socket) -> None:
        self._link = link
        if self.stopping.is_set():
            self._hang_up()

    def _hang_up(self) -> None:
        if self._link is not None:
            with contextlib.suppress(OSError):
                self._link.shutdown(socket.SHUT_RDWR)

    def _keep_exposure(self, changes: int, locked: CameraSettings) -> None:
        """Reuse it after a fault, so that the room looks as it did when it was mapped."""
        with self._changing:
            if changes != self._changes:
                return
            self.settings = locked
        keys = {"exposure": locked.exposure, "gain": locked.gain, "colour_gains": locked.colour_gains}
        log.info(
            "camera: locked at %s", ", ".join(f"{key} = {json.dumps(value)}" for key, value in keys.items() if value)
        )


def _size(image: bytes) -> str:
    try:
        with Image.open(io.BytesIO(image), formats=["JPEG"]) as opened:
            return f" at {opened.width} x {opened.height}"
    except (OSError, ValueError, Image.DecompressionBombError):
        return ""
