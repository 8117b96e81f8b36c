"""A USB (V4L2) camera through PyAV, or a named pipe that another program fills with video."""

import contextlib
import errno
import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from hostlink.formats.common.images import encode_jpeg
from onboard.devices.cameras.frames import Exposure
from onboard.devices.device import Cause, Fault
from onboard.devices.settings import CameraSettings

STAMP_AGE_S = 10.0  # a stamp further from now than this is on some other clock


def load() -> Any:
    try:
        import av
    except ImportError as error:
        fix = "Run `sudo apt install python3-av`, or `pip install av`"
        raise Fault(Cause.NO_DRIVER, f"a video device needs PyAV: {error}", fix) from error
    return av


def exposures(
    av: Any, settings: CameraSettings, cleanup: contextlib.ExitStack, on_lock: Callable[[CameraSettings], None]
) -> Iterator[Exposure]:
    """Every frame, wanted or not, so that none grows stale in the kernel's queue. Exposure is left to the device."""
    container = cleanup.enter_context(_open(av, settings))
    if not container.streams.video:
        raise Fault(Cause.WRONG_FORMAT, f"{settings.source} carries no video", "Correct [camera] source")
    stream = container.streams.video[0]
    settled_s = time.monotonic() + settings.settle
    try:
        for packet in container.demux(stream):
            now_s = time.monotonic()
            stamp_s = now_s if packet.pts is None else float(packet.pts * stream.time_base)
            time_s = stamp_s if 0 <= now_s - stamp_s < STAMP_AGE_S else now_s
            if stream.codec_context.name == "mjpeg":
                encoders = [functools.partial(bytes, packet)] if packet.size else []
            else:
                encoders = [functools.partial(_encode, picture, settings.quality) for picture in _decode(av, packet)]
            for encoder in encoders:
                yield time_s, encoder if now_s >= settled_s else None
    except av.error.FFmpegError as error:
        raise _unplugged(settings) from error
    raise _unplugged(settings)


def _open(av: Any, settings: CameraSettings) -> Any:
    path = Path(settings.source)
    if not path.exists():
        raise Fault(Cause.ABSENT, f"{path} is not there", "Plug the camera in, and look for it in /dev/v4l/by-id")
    if not path.is_char_device() and not path.is_fifo():
        raise Fault(Cause.WRONG_FORMAT, f"{path} is not a video device", "Correct [camera] source")
    try:
        if path.is_fifo():
            return av.open(str(path), options={"probesize": "32768", "analyzeduration": "1"})
        return av.open(str(path), format="v4l2", options={"video_size": "{}x{}".format(*settings.size)})
    except av.error.FFmpegError as error:
        if error.errno in (errno.EACCES, errno.EPERM):
            fix = "Run `sudo usermod -aG video $USER` and log in again"
            raise Fault(Cause.DENIED, f"no permission to open {path}", fix) from error
        if error.errno == errno.EBUSY:
            fix = "Close the other program that uses it, or stop the running fieldslap service"
            raise Fault(Cause.IN_USE, f"{path} is in use", fix) from error
        fix = "A webcam makes two devices: use the one in /dev/v4l/by-id that ends in index0"
        raise Fault(Cause.WRONG_FORMAT, f"{path} gives no video: {error.strerror}", fix) from error


def _unplugged(settings: CameraSettings) -> Fault:
    return Fault(Cause.UNPLUGGED, f"{settings.source} was unplugged", "Check the camera's cable and power")


def _decode(av: Any, packet: Any) -> list[Any]:
    try:
        return list(packet.decode())
    except (av.error.InvalidDataError, ValueError):  # USB drops parts of a frame when the bus is busy
        return []


def _encode(picture: Any, quality: int) -> bytes:
    return encode_jpeg(picture.to_image(), quality)
