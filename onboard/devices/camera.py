"""The mirror camera, whichever kind it is, as a stream of the newest frames."""

import contextlib
import io
import math

from PIL import Image

from hostlink.errors import printable
from hostlink.events import Frame
from onboard.devices import driver_process, mjpeg
from onboard.devices.device import Device, DeviceStatus, Emit
from onboard.devices.settings import CameraSettings


class Camera(Device):
    """Emits Frames on the `time.monotonic()` clock, at most `settings.rate` a second. Source "none" emits nothing."""

    def __init__(self, settings: CameraSettings, emit: Emit):
        # Starting a driver's process costs seconds of CPU on a Pi, so it is retried less often than a socket.
        super().__init__("camera", emit, enabled=settings.source != "none", retry_s=0.5 if settings.is_url else 1.5)
        self._settings = settings
        self._time_s = -math.inf

    def _serve(self) -> None:
        settings = self._settings
        if settings.is_url:
            name, frames = mjpeg.public_name(settings.source), mjpeg.frames(settings, self._stopping, self._counts)
        else:
            name, frames = settings.source, driver_process.frames(settings, self._stopping)
        with contextlib.closing(frames):
            for time_s, image in frames:
                self._time_s = max(self._time_s, time_s - settings.delay)
                self._emit(Frame(self._time_s, image))
                if not self._status.ok:
                    self._report(DeviceStatus(True, printable(f"reading {name}{_size(image)}")))


def _size(image: bytes) -> str:
    try:
        with Image.open(io.BytesIO(image), formats=["JPEG"]) as opened:
            return f" at {opened.width} x {opened.height}"
    except (OSError, ValueError, Image.DecompressionBombError):
        return ""
