"""A Raspberry Pi camera module through picamera2."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import msgspec
from PIL import Image

from hostlink.formats.images import encode_jpeg
from onboard.devices.device import Cause, Fault
from onboard.devices.frames import Exposure
from onboard.devices.settings import CameraSettings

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
    except RuntimeError as error:
        fix = "Close the other program that uses it, or stop the running fieldslap service"
        raise Fault(Cause.IN_USE, f"cannot open the camera: {error.__cause__ or error}", fix) from error
    cleanup.callback(camera.close)
    cleanup.callback(camera.stop)
    cleanup.callback(camera.cancel_all_and_flush)  # a capture that timed out stays queued, and would block stop()
    _configure(camera, settings)
    camera.set_controls(_fixed_controls(camera, settings))
    camera.start()
    yield time.monotonic(), None  # it has opened, so the shorter timeout for a frame applies from here

    locked = None not in (settings.exposure, settings.gain, settings.colour_gains)
    settled_s = time.monotonic() + settings.settle
    while True:
        try:
            request = camera.capture_request(wait=settings.timeout)
        except TimeoutError as error:
            raise Fault(Cause.HUNG, f"picamera2 gave no frame for {settings.timeout:g} s", RIBBON_FIX) from error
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


def _configure(camera: Any, settings: CameraSettings) -> None:
    """Left alone, libcamera crops the sensor for a small frame or one of another shape, and the mirror with it."""
    main = {"size": settings.size, "format": "BGR888"}  # libcamera names bytes backwards: these are R, G, B
    sensor = {}
    if modes := [mode for mode in camera.sensor_modes if "crop_limits" in mode]:  # a USB camera has none
        widest = max(mode["crop_limits"][2] * mode["crop_limits"][3] for mode in modes)
        whole = [mode for mode in modes if mode["crop_limits"][2] * mode["crop_limits"][3] == widest]
        width, height = whole[0]["crop_limits"][2:]
        scale = min(settings.size[0] / width, settings.size[1] / height, 1.0)
        columns, rows = 2 * round(width * scale / 2), 2 * round(height * scale / 2)
        mode = min(whole, key=lambda mode: (max(0, columns - mode["size"][0]), mode["size"][0], -mode["bit_depth"]))
        main["size"], sensor = (columns, rows), {"output_size": mode["size"], "bit_depth": mode["bit_depth"]}
    camera.configure(camera.create_video_configuration(main=main, sensor=sensor, buffer_count=4, queue=False))
    if modes:
        camera.set_controls({"ScalerCrop": mode["crop_limits"]})


def _settled(settings: CameraSettings, metadata: dict[str, Any]) -> CameraSettings:
    exposure_us, colour_gains = metadata.get("ExposureTime"), metadata.get("ColourGains")  # none on a mono sensor
    return msgspec.structs.replace(
        settings,
        exposure=settings.exposure or (exposure_us / 1e6 if exposure_us else None),
        gain=settings.gain or metadata.get("AnalogueGain") or None,
        colour_gains=settings.colour_gains or (tuple(colour_gains) if colour_gains and all(colour_gains) else None),
    )


def _fixed_controls(camera: Any, settings: CameraSettings) -> dict[str, Any]:
    controls = {
        "AeEnable": False if settings.exposure and settings.gain else None,
        "ExposureTime": settings.exposure and round(settings.exposure * 1e6),
        "AnalogueGain": settings.gain,
        "AwbEnable": False if settings.colour_gains else None,
        "ColourGains": settings.colour_gains,
    }
    return {name: value for name, value in controls.items() if value is not None and name in camera.camera_controls}


def _encode(request: Any, quality: int) -> bytes:
    return encode_jpeg(Image.fromarray(request.make_array("main")), quality)
