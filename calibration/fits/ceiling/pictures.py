"""A ceiling camera's pictures, from a video, a folder of frames, a stream or a video device."""

import itertools
import logging
import math
import queue
import re
import threading
import time
from collections import Counter
from collections.abc import Generator, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hostlink.formats.common.settings import parse
from hostlink.formats.runs.reader import open_run
from hostlink.model.errors import InputError, RunError
from hostlink.model.events import Event, Frame
from onboard.devices.cameras.camera import Camera
from onboard.devices.settings import CameraSettings
from onboard.vision.decode import MAX_IMAGE_PIXELS, BadFrame, decode_rgb, open_image, read_image, shrink_for

log = logging.getLogger(__name__)

Pixels = NDArray[np.uint8]

ENOUGH_WIDTH_PX = 800  # wider pictures are halved towards this
LIVE_RATE_HZ = 15.0
FIRST_PICTURE_S = 15.0
IMAGE_SUFFIXES = (".jpg", ".jpeg", ".png", ".bmp", ".ppm")
BAD_FRAMES = "bad frames"
_MESSAGES = 3


class Picture(NamedTuple):
    time_s: float
    pixels: Pixels  # (rows, columns, 3)
    shrink: int  # the camera's pixels along a side of one of these


def is_live(source: str) -> bool:
    if source.lower().startswith(("http://", "https://")):
        return True
    return Path(source).is_char_device() or Path(source).is_fifo()


def saved_pictures(path: Path, rate_hz: float | None, counts: Counter[str]) -> Iterator[Picture]:
    """`rate_hz` gives the times of images that have none, and overrides a video's own."""
    if not path.exists():
        raise InputError(f"{path}: no such file or folder; a stream's address begins with http://")
    if path.is_file() and path.name.lower() != "frames.csv":
        return _video(path, rate_hz, counts)
    return _decoded(_listed(path if path.is_dir() else path.parent, rate_hz, counts), counts)


def live_pictures(source: str, stop: threading.Event, counts: Counter[str]) -> Generator[Picture, None, None]:
    """Always the newest, on the `time.monotonic()` clock, until `stop`. A camera that drops out is waited for."""
    yield from _decoded(_newest(source, stop, counts), counts)


def _newest(source: str, stop: threading.Event, counts: Counter[str]) -> Iterator[Frame]:
    address = source if "://" in source else str(Path(source).absolute())
    settings = parse({"source": address, "rate": LIVE_RATE_HZ}, CameraSettings, "the camera")
    waiting: queue.SimpleQueue[Frame] = queue.SimpleQueue()

    def keep(frame: Event) -> None:
        assert isinstance(frame, Frame)
        try:
            waiting.get_nowait()
            counts["frames passed over to keep up"] += 1
        except queue.Empty:
            pass
        waiting.put(frame)

    camera = Camera(settings, keep)
    camera.start()
    deadline_s = time.monotonic() + FIRST_PICTURE_S
    try:
        while not stop.is_set() and time.monotonic() < deadline_s:
            try:
                yield waiting.get(timeout=0.1)
            except queue.Empty:
                continue
            deadline_s = math.inf
        if deadline_s < math.inf:
            raise RunError(f"no picture came from the camera: {camera.status().detail}")
    finally:
        camera.close()


def _listed(folder: Path, rate_hz: float | None, counts: Counter[str]) -> Iterator[Frame]:
    files = sorted(folder.iterdir(), key=_by_number)
    if any(file.name.lower() == "frames.csv" for file in files):
        run = open_run(folder)
        yield from (event for event in run.events(fixes=False) if isinstance(event, Frame))
        counts.update(run.counts)
        return
    images = [file for file in files if file.suffix.lower() in IMAGE_SUFFIXES and not file.name.startswith(".")]
    if not images:
        raise InputError(f"{folder}: holds no frames.csv and no images")
    if rate_hz is None:
        raise InputError(f"{folder}: the images have no times; give --rate, or a frames.csv of t,image")
    for number, file in enumerate(images):
        try:
            yield Frame(number / rate_hz, read_image(file), str(file))
        except BadFrame as cause:
            _skip(str(file), cause, counts)


def _by_number(file: Path) -> list[Any]:
    """So that frame9 comes before frame10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", file.name.lower()))]


def _decoded(frames: Iterator[Frame], counts: Counter[str]) -> Iterator[Picture]:
    size = None
    for frame in frames:
        try:
            image = open_image(frame.image)
            if size and image.size != size:
                raise BadFrame("{} x {} pixels, where the first frame has {} x {}".format(*image.size, *size))
            own_size, shrink = image.size, shrink_for(image.width, ENOUGH_WIDTH_PX)
            pixels = decode_rgb(image, shrink)
        except BadFrame as cause:
            _skip(frame.origin, cause, counts)
        else:
            size = own_size
            yield Picture(frame.time_s, pixels, shrink)


def _skip(origin: str, cause: object, counts: Counter[str]) -> None:
    counts[BAD_FRAMES] += 1
    if counts[BAD_FRAMES] <= _MESSAGES:
        log.warning("%s: %s; skipped", origin, cause)


def _open_video(av: Any, path: Path) -> Any:
    # A playlist can pose as a video, and must not make us fetch what it names.
    opened = partial(av.open, f"file:{path}", options={"protocol_whitelist": "file"})
    try:
        return opened()
    except UnicodeDecodeError:  # Older PyAV refuses tags that are not UTF-8, and newer PyAV lacks this option.
        return opened(metadata_errors="ignore")


def _video(path: Path, rate_hz: float | None, counts: Counter[str]) -> Iterator[Picture]:
    try:
        import av
    except ImportError as error:
        raise RunError("reading a video needs PyAV: run `pip install av`") from error
    try:
        container = _open_video(av, path)
    except av.error.FFmpegError as error:
        raise InputError(f"{path}: not a video that can be read: {error.strerror}") from error
    with container:
        if not container.streams.video:
            raise InputError(f"{path}: holds no video")
        stream = container.streams.video[0]
        if stream.codec_context.width * stream.codec_context.height > MAX_IMAGE_PIXELS:
            raise InputError(f"{path}: more than the limit of {MAX_IMAGE_PIXELS // 10**6} million pixels a frame")
        frames = _video_frames(av, container.demux(stream), str(path), counts)
        if (first := next(frames, None)) is None:
            return
        shrink = shrink_for(first.width, ENOUGH_WIDTH_PX)
        width, height = first.width // shrink, first.height // shrink
        for number, frame in enumerate(itertools.chain([first], frames)):
            if rate_hz is None and frame.time is None:
                raise InputError(f"{path}: the video's frames have no times; give --rate")
            pixels = frame.reformat(width, height, "rgb24", interpolation="AREA").to_ndarray()
            yield Picture(number / rate_hz if rate_hz else frame.time - first.time, pixels, shrink)


def _video_frames(av: Any, packets: Iterator[Any], name: str, counts: Counter[str]) -> Iterator[Any]:
    try:
        for packet in packets:
            try:
                yield from packet.decode()
            except av.error.InvalidDataError:
                _skip(name, "a frame is damaged", counts)
    except av.error.FFmpegError as error:
        _skip(name, f"the rest cannot be read ({error.strerror})", counts)
