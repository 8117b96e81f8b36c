"""A Raspberry Pi camera module through picamera2."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import msgspec
from PIL import Image

from hostlink.formats.common.images import encode_jpeg
from onboard.devices.cameras.frames import Exposure
from onboard.devices.device import Cause, Fault, log
from onboard.devices.settings import CameraSettings

PROBE_STREAM = {"size": (128, 96), "format": "BGR888"}
WHOLE_VIEW = 0.995  # of the sensor's area; a binned mode may leave out a row or two
USUAL_FRAME_US = 33_333
READOUT_US = 2000  # a frame lasts this much longer than its exposure, at most
MANUAL_FOCUS = 0  # libcamera's AfModeEnum.Manual
RIBBON_FIX = "Reseat the ribbon cable with the power off, and check `rpicam-hello --list-cameras`"


def load() -> Any:
    try:
        import picamera2
    except (ImportError, ValueError) as error:  # ValueError: its compiled parts were built for another numpy
        clash = "numpy" in str(error)
        fix = (
            'Run `pip install "numpy<2"` in the virtual environment, to match the system\'s picamera2'
            if clash
            else "Run `sudo apt install python3-picamera2`, and use a virtual environment with --system-site-packages"
        )
        raise Fault(Cause.NO_DRIVER, f"cannot import picamera2: {error}", fix) from error
    return picamera2


def exposures(
    picamera2: Any, settings: CameraSettings, cleanup: contextlib.ExitStack, on_lock: Callable[[CameraSettings], None]
) -> Iterator[Exposure]:
    """Every frame of the sensor's whole view. `on_lock` is told the exposure that it settled on."""
    if not picamera2.Picamera2.global_camera_info():
        raise Fault(Cause.ABSENT, "picamera2 finds no camera", RIBBON_FIX)
    try:
        camera = picamera2.Picamera2()
        cleanup.callback(camera.close)
        cleanup.callback(camera.stop)
        cleanup.callback(camera.cancel_all_and_flush)  # a capture that timed out stays queued, and would block stop()
        _configure(camera, settings)
        _warn_of_limits(camera, settings)
        camera.set_controls(_fixed_controls(camera, settings))
        camera.start()
    except (RuntimeError, OSError) as error:
        raise _opening_fault(error) from error
    yield time.monotonic(), None  # it has opened, so the shorter timeout for a frame applies from here

    locked = None not in (settings.exposure, settings.gain, settings.colour_gains)
    settled_s = time.monotonic() + settings.settle
    while True:
        try:
            request = camera.capture_request(wait=settings.frame_timeout_s)
        except TimeoutError as error:
            raise Fault(
                Cause.HUNG, f"picamera2 gave no frame for {settings.frame_timeout_s:g} s", RIBBON_FIX
            ) from error
        try:
            metadata = request.get_metadata()
            # The stamp is of the first row's readout, when its exposure ended.
            time_s = min(metadata["SensorTimestamp"] / 1e9 - metadata.get("ExposureTime", 0) / 2e6, time.monotonic())
            yield time_s, functools.partial(_encode, request, settings.quality) if locked else None
        finally:
            request.release()
        if not locked and time.monotonic() >= settled_s:
            settings, locked = _settled(settings, metadata), True
            camera.set_controls(_fixed_controls(camera, settings))
            on_lock(settings)


def _opening_fault(error: BaseException) -> Fault:
    """picamera2 wraps the real cause in a RuntimeError or two."""
    while error.__cause__ is not None:
        error = error.__cause__
    detail, text = f"cannot open the camera: {error}", str(error).lower()
    if "busy" in text or "in use" in text:
        return Fault(
            Cause.IN_USE, detail, "Close the other program that uses it, or stop the running fieldslap service"
        )
    if "permission denied" in text or "not permitted" in text:
        fix = "Run `sudo usermod -aG video $USER` and log in again, and `sudo fieldslap install` for its udev rule"
        return Fault(Cause.DENIED, detail, fix)
    if "dmaheap" in text:
        fix = "/dev/dma_heap is missing: use Raspberry Pi OS's kernel, and in a container pass that folder in"
        return Fault(Cause.NO_DRIVER, detail, fix)
    if "allocate" in text:
        fix = "Lower [camera] size, or add cma-128 to dtoverlay=vc4-kms-v3d in /boot/firmware/config.txt"
        return Fault(Cause.NO_MEMORY, detail, fix)
    return Fault(Cause.FAILED, detail, "See the lines before this, and check `rpicam-hello --list-cameras`")


def _configure(camera: Any, settings: CameraSettings) -> None:
    """Left alone, libcamera crops the sensor for a small frame or one of another shape, and the mirror with it."""
    main = {"size": settings.size, "format": "BGR888"}  # libcamera names bytes backwards: these are R, G, B
    sensor = {}
    if has_modes := "ScalerCrop" in camera.camera_controls:  # a USB camera has none
        width, height = camera.sensor_resolution
        scale = min(settings.size[0] / width, settings.size[1] / height, 1.0)
        columns, rows = 2 * round(width * scale / 2), 2 * round(height * scale / 2)
        main["size"], sensor = (columns, rows), _whole_view_mode(camera, columns)
    camera.configure(camera.create_video_configuration(main=main, sensor=sensor, buffer_count=4, queue=False))
    if has_modes:
        camera.set_controls({"ScalerCrop": camera.camera_controls["ScalerCrop"][1]})


def _whole_view_mode(camera: Any, columns: int) -> dict[str, Any]:
    """The most binned mode that sees the whole sensor and has these columns.

    `sensor_modes` would say, but it allocates full-size buffers for every mode, which a Zero 2 W has no room for.
    Here libcamera picks its nearest mode to each binning, with one tiny buffer and no raw stream.
    """
    width, height = camera.sensor_resolution
    for binning in (4, 2):
        if width // binning >= columns:
            wanted = {"output_size": (width // binning, height // binning)}
            camera.configure(camera.create_video_configuration(PROBE_STREAM, raw=None, sensor=wanted, buffer_count=1))
            mode, crop = camera.camera_configuration()["sensor"], camera.camera_controls["ScalerCrop"][1]
            if crop[2] * crop[3] >= WHOLE_VIEW * width * height and mode["output_size"][0] >= columns:
                return dict(mode)
    return {"output_size": (width, height)}


def _warn_of_limits(camera: Any, settings: CameraSettings) -> None:
    controls = camera.camera_controls
    shortest_s = max(controls.get("FrameDurationLimits", [0])[0] / 1e6, settings.exposure or 0.0)
    if shortest_s * settings.rate > 1.05:
        log.warning("camera: this sensor and exposure give %.0f frames a second, less than its rate", 1 / shortest_s)
    if "LensPosition" not in controls:
        if settings.focus:
            log.warning("camera: its lens has no motor, so [camera] focus does nothing; turn the lens by hand")
    elif settings.focus is None:
        log.warning("camera: its lens is focused far away; set [camera] focus to the metres from it to the mirror")
    elif 1 / settings.focus > (nearest := controls["LensPosition"][1]):
        log.warning("camera: its lens focuses no nearer than %.3f m", 1 / nearest)


def _settled(settings: CameraSettings, metadata: dict[str, Any]) -> CameraSettings:
    exposure_us, colour_gains = metadata.get("ExposureTime"), metadata.get("ColourGains")  # none on a mono sensor
    exposure_s = exposure_us / 1e6 if exposure_us else settings.exposure
    if settings.exposure and exposure_s and abs(exposure_s / settings.exposure - 1) < 0.05:
        exposure_s = settings.exposure  # else the sensor cannot give it, and the log must say what it gives
    return msgspec.structs.replace(
        settings,
        exposure=exposure_s and min(exposure_s, 1.0),
        gain=settings.gain or metadata.get("AnalogueGain") or None,
        colour_gains=settings.colour_gains or (tuple(colour_gains) if colour_gains and all(colour_gains) else None),
    )


def _fixed_controls(camera: Any, settings: CameraSettings) -> dict[str, Any]:
    # An exposure is cut to fit the frame, and picamera2 fixes that at a thirtieth of a second.
    frame_us = min(USUAL_FRAME_US, round(1e6 / settings.rate))
    longest_us = max(frame_us, round((settings.exposure or 0.0) * 1e6) + READOUT_US)
    nearest = camera.camera_controls.get("LensPosition", (0, 0))[1]
    controls = {
        "FrameDurationLimits": (frame_us, longest_us),
        "AfMode": MANUAL_FOCUS if settings.focus else None,
        "LensPosition": settings.focus and min(1 / settings.focus, nearest),  # in dioptres
        "AeEnable": False if settings.exposure and settings.gain else None,
        "ExposureTime": settings.exposure and round(settings.exposure * 1e6),
        "AnalogueGain": settings.gain,
        "AwbEnable": False if settings.colour_gains else None,
        "ColourGains": settings.colour_gains,
    }
    return {name: value for name, value in controls.items() if value is not None and name in camera.camera_controls}


def _encode(request: Any, quality: int) -> bytes:
    return encode_jpeg(Image.fromarray(request.make_array("main")), quality)
