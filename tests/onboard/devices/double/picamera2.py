"""A stand-in for picamera2 with an IMX219 sensor, or in the condition "hq" an IMX477 on a Pi with little memory.

A driver's process imports it.
Every call must fit the real package's signature, as recorded in signatures.json by `tests.rigs.rig_picamera2`.
The folder in $PICAMERA2_DOUBLE holds its `condition`, and gets `calls.jsonl`.
"""

import errno
import inspect
import json
import math
import os
import threading
import time
from pathlib import Path

import numpy as np

FOLDER = Path(os.environ["PICAMERA2_DOUBLE"])
SIGNATURES = json.loads(Path(__file__).with_name("signatures.json").read_text())["classes"]
COLOUR = (200, 90, 20)
BYTE_ORDERS = {"BGR888": (0, 1, 2), "RGB888": (2, 1, 0), "XBGR8888": (0, 1, 2, 0)}
WHOLE_SENSOR = (0, 0, 3280, 2464)
MODES = [
    {"size": size, "bit_depth": depth, "crop_limits": crop}
    for depth in (10, 8)
    for size, crop in (
        ((640, 480), (1000, 752, 1280, 960)),
        ((1640, 1232), WHOLE_SENSOR),
        ((1920, 1080), (680, 692, 1920, 1080)),
        ((3280, 2464), WHOLE_SENSOR),
    )
]
HQ_MODES = [
    {"size": (1332, 990), "bit_depth": 10, "crop_limits": (696, 528, 2664, 1980)},
    {"size": (2028, 1080), "bit_depth": 12, "crop_limits": (0, 440, 4056, 2160)},
    {"size": (2028, 1520), "bit_depth": 12, "crop_limits": (0, 0, 4056, 3040)},
    {"size": (4056, 3040), "bit_depth": 12, "crop_limits": (0, 0, 4056, 3040)},
]
BUFFER_BYTES = 32e6


def nearest_mode(modes, output_size, bit_depth):
    """By the score that libcamera documents: too small costs eight times as much as too large."""

    def miss(wanted, actual):
        return (actual - wanted) / 4 if actual > wanted else (wanted - actual) * 2

    def score(mode):
        shape = miss(output_size[0] / output_size[1], mode["size"][0] / mode["size"][1])
        return sum(map(miss, output_size, mode["size"])) + 1500 * shape + 500 * abs(bit_depth - mode["bit_depth"])

    return min(modes, key=score)


def condition():
    return (FOLDER / "condition").read_text()


def note(name, value):
    with (FOLDER / "calls.jsonl").open("a") as file:
        file.write(json.dumps([name, value]) + "\n")


def like_the_real(kind):
    """Refuse a member that the real class lacks, and any call that its signature would refuse."""
    for name, member in list(vars(kind).items()):
        if name.startswith("_") and name != "__init__":
            continue
        parameters = SIGNATURES[kind.__name__][name]
        if isinstance(member, property):
            continue
        signature = inspect.Signature(
            inspect.Parameter(
                p.rstrip("="), inspect.Parameter.POSITIONAL_OR_KEYWORD, **({"default": None} if "=" in p else {})
            )
            for p in parameters
        )

        def checked(*args, _member=member, _signature=signature, **keywords):
            return _member(**_signature.bind(*args, **keywords).arguments)

        setattr(kind, name, staticmethod(checked) if isinstance(member, staticmethod) else checked)
    return kind


@like_the_real
class CompletedRequest:
    def __init__(self, request, picam2):
        self._metadata, self._camera = request, picam2

    def get_metadata(self):
        assert self._camera is not None, "used after release"
        return self._metadata

    def make_array(self, name):
        stream = self._camera._config[name]
        pixel = np.array([COLOUR[index] for index in BYTE_ORDERS[stream["format"]]], dtype=np.uint8)
        return np.tile(pixel, (stream["size"][1], stream["size"][0], 1))

    def release(self):
        self._camera._buffers += 1
        self._camera = None


@like_the_real
class Picamera2:
    def __init__(self):
        if condition() == "busy":
            raise RuntimeError("Camera __init__ sequence did not complete.") from RuntimeError(
                "Device or resource busy"
            )
        if condition() == "no heap":
            raise RuntimeError("Could not open any dmaHeap device")
        if condition() == "denied":
            raise PermissionError(errno.EACCES, "Permission denied", "/dev/dma_heap/linux,cma")
        if condition() == "broken":
            raise RuntimeError("Camera __init__ sequence did not complete.") from RuntimeError("No tuning file")
        self._modes = HQ_MODES if condition() == "hq" else MODES
        self._mode = max(self._modes, key=lambda mode: (mode["size"], mode["bit_depth"]))
        self.sensor_resolution, self._bit_depth = self._mode["size"], self._mode["bit_depth"]
        note("pid", os.getpid())
        self._config, self._started, self._controls, self._frames = None, False, {}, 0

    @staticmethod
    def global_camera_info():
        return [] if condition() == "absent" else [{"Model": "imx219", "Num": 0}]

    @property
    def sensor_modes(self):
        for mode in self._modes:  # as the real one does
            sensor = {"output_size": mode["size"], "bit_depth": mode["bit_depth"]}
            self.configure(self.create_video_configuration({"size": (640, 480)}, sensor=sensor, buffer_count=4))
        return self._modes

    @property
    def camera_controls(self):
        colour = () if condition() == "mono" else ("AwbEnable", "ColourGains")
        lens = {"AfMode": (0, 2, 0), "LensPosition": (0.0, 15.0, 1.0)} if condition() == "motor" else {}
        limits = {
            "ScalerCrop": ((0, 0, 64, 64), *[self._mode["crop_limits"]] * 2),
            "FrameDurationLimits": (16e3, 1e7, 0),
        }
        return dict.fromkeys(("AeEnable", "ExposureTime", "AnalogueGain", *colour)) | lens | limits

    def camera_configuration(self):
        return self._config

    def create_video_configuration(self, main, raw=True, sensor=None, buffer_count=6, queue=True):
        assert main.keys() <= {"size", "format"} and (sensor or {}).keys() <= {"output_size", "bit_depth"}
        streams = {"main": {"format": "XBGR8888", **main}, "raw": raw}
        return streams | {"sensor": sensor, "buffer_count": buffer_count, "queue": queue}

    def configure(self, camera_config):
        assert not self._started
        wanted = {"output_size": camera_config["main"]["size"], "bit_depth": self._bit_depth} | camera_config["sensor"]
        self._mode = mode = nearest_mode(self._modes, **wanted)
        self._config = camera_config | {"sensor": {"output_size": mode["size"], "bit_depth": mode["bit_depth"]}}
        raw_bytes = math.prod(mode["size"]) * mode["bit_depth"] / 8 if camera_config["raw"] else 0
        size = camera_config["buffer_count"] * (3 * math.prod(camera_config["main"]["size"]) + raw_bytes)
        if size > {"hq": BUFFER_BYTES, "full": 0}.get(condition(), math.inf):
            raise OSError(errno.ENOMEM, "Cannot allocate memory")
        note("configure", self._config | {"bytes": size})
        self._buffers, self._controls = camera_config["buffer_count"], {"FrameDurationLimits": (33333, 33333)}

    def set_controls(self, controls):
        for name in controls.keys() - self.camera_controls.keys():
            raise RuntimeError(f"Control {name} is not advertised by libcamera")
        self._controls |= controls
        note("set_controls", {"after frames": self._frames, **controls})

    def start(self):
        assert self._config is not None
        self._started = True

    def capture_request(self, wait=None):
        assert self._started and self._buffers > 0 and isinstance(wait, float)
        if condition() == "crashing":
            os._exit(139)
        if condition() == "frozen":
            threading.Event().wait()
        if condition() == "loose":
            time.sleep(wait)
            raise TimeoutError
        print(end="\r", flush=True)  # a driver may print, and that must not land among the frames
        metadata = {"SensorTimestamp": time.monotonic_ns()}
        time.sleep(1 / 30)
        self._buffers -= 1
        self._frames += 1
        exposure_us = self._controls.get("ExposureTime", 10_000 + 100 * self._frames)
        metadata["ExposureTime"] = min(exposure_us, self._controls["FrameDurationLimits"][1])
        metadata["AnalogueGain"] = self._controls.get("AnalogueGain", 2.5)
        if condition() != "mono":
            metadata["ColourGains"] = self._controls.get("ColourGains", (1.5, 1.75))
        note("frame", metadata)
        return CompletedRequest(metadata, self)

    def cancel_all_and_flush(self):
        note("cancel_all_and_flush", None)

    def stop(self):
        if condition() == "loose":
            threading.Event().wait()
        self._started = False

    def close(self):
        note("close", None)
