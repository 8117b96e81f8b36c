import base64
import contextlib
import io
import threading
import time
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from hostlink.formats.common.settings import parse
from hostlink.model.errors import InputError
from onboard.devices.cameras import mjpeg
from onboard.devices.cameras.frames import Pacer
from onboard.devices.cameras.mjpeg import JpegSplitter
from onboard.devices.device import Cause
from onboard.devices.probe import probe_camera
from onboard.devices.settings import CameraSettings
from tests.onboard.devices.faults import camera_on, jpeg, streaming
from tests.onboard.devices.support import wait_for_cause, wait_until

MULTIPART = {"Content-Type": "multipart/x-mixed-replace; boundary=cut"}


def part(image, headers=""):
    return b"--cut\r\nContent-Type: image/jpeg\r\n" + headers.encode() + b"\r\n" + image + b"\r\n"


def noisy_jpeg(seed):
    encoded = io.BytesIO()
    Image.fromarray(np.random.default_rng(seed).integers(0, 255, (48, 64, 3), dtype=np.uint8)).save(encoded, "JPEG")
    return encoded.getvalue()


@contextlib.contextmanager
def serving(body=(), headers=MULTIPART, status=200):
    """A server that sends the pieces of `body` to each viewer and then holds the connection open."""
    done, requests = threading.Event(), []

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            requests.append(self)
            self.close_connection = True
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            with contextlib.suppress(OSError):
                for piece in body:
                    self.wfile.write(piece)
            done.wait()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_port}", requests
        finally:
            done.set()
            server.shutdown()


@given(st.integers(1, 3000))
def test_frames_are_found_however_the_stream_is_split(size):
    with_thumbnail = jpeg(exif=b"Exif\0\0" + jpeg((0, 0, 255), (8, 8)))
    images = [noisy_jpeg(0), with_thumbnail, noisy_jpeg(1)]
    stream = part(images[0]) + part(noisy_jpeg(2)[:-400]) + part(images[1], "Content-Length: 7\r\n") + part(images[2])
    counts = Counter()
    splitter = JpegSplitter(counts)
    found = [image for at in range(0, len(stream), size) for _, image in splitter.feed(stream[at : at + size])]
    assert found == images and counts == {mjpeg.CUT_FRAMES: 1}


def test_a_frame_that_never_ends_is_dropped_at_the_limit(monkeypatch):
    monkeypatch.setattr(mjpeg, "MAX_FRAME_BYTES", 10_000)
    counts = Counter()
    splitter = JpegSplitter(counts)
    assert splitter.feed(jpeg()[:-2] + bytes(20_000)) == [] and counts == {mjpeg.CUT_FRAMES: 1}
    assert [image for _, image in splitter.feed(part(jpeg()))] == [jpeg()]


@pytest.mark.parametrize("chunked", [False, True])
def test_a_backlog_gives_its_newest_frame(chunked, monkeypatch):
    monkeypatch.setattr(mjpeg, "BACKLOG_S", 30.0)
    images = [noisy_jpeg(seed) for seed in range(8)]
    backlog = b"".join(map(part, images))
    if chunked:  # an ESP32-CAM's framing, sent in one write so that all of it is waiting
        backlog = b"".join(b"%x\r\n%s\r\n" % (len(part(image)), part(image)) for image in images)
    headers = MULTIPART | ({"Transfer-Encoding": "chunked"} if chunked else {})
    with serving([backlog], headers) as (host, _), camera_on(f"http://{host}/", timeout=30.0, rate=0.1) as (_, frames):
        wait_until(lambda: frames)
    assert frames[0].image == images[-1]


def test_a_frame_is_timed_by_the_cameras_stamp_and_a_stale_one_is_dropped():
    def body():
        yield part(jpeg((0, 0, 0)), "X-Timestamp: 100.000000\r\n")
        connected.wait()
        wait_until(lambda: frames)
        time.sleep(1.3)
        yield part(jpeg((9, 9, 9)), "X-Timestamp: 100.100000\r\n")
        wait_until(lambda: camera.counts[mjpeg.STALE_FRAMES])
        late.append(time.monotonic() - frames[0].time_s - 0.5 - 0.25)
        yield part(jpeg(), f"X-Timestamp: {100 + late[0]:.6f}\r\n")

    late, connected = [], threading.Event()
    with serving(body()) as (host, _), camera_on(f"http://{host}/", timeout=30.0, delay=0.5) as (camera, frames):
        connected.set()
        wait_until(lambda: len(frames) == 2)
    assert frames[1].image == jpeg() and frames[1].time_s - frames[0].time_s == pytest.approx(late[0], rel=0.02)


def test_a_password_is_sent_but_never_shown():
    with serving(status=401) as (host, requests), camera_on(f"http://me:p%40ss@{host}/é?key=secret") as (camera, _):
        detail = wait_for_cause(camera, Cause.DENIED).detail
    assert base64.b64decode(requests[0].headers["Authorization"].split()[1]) == b"me:p@ss"
    assert requests[0].path == "/%C3%A9?key=secret"
    assert detail == f"http://{host}/é refused the login"


@pytest.mark.parametrize(
    ("status", "content", "words"),
    [(404, "text/plain", "404 Not Found"), (200, "text/html", "text/html"), (200, "image/jpeg", "image/jpeg")],
)
def test_a_url_that_is_not_the_stream_says_what_it_is(status, content, words):
    with serving(headers={"Content-Type": content}, status=status) as (host, _):
        status = probe_camera(CameraSettings(f"http://{host}/", timeout=30.0)).status
    assert status.cause == Cause.WRONG_FORMAT and words in status.detail


def test_a_probe_returns_a_frame():
    with streaming() as server:
        probe = probe_camera(CameraSettings(server.url))
    assert probe.image == jpeg() and probe.status.detail.endswith("64 x 48")


@pytest.mark.parametrize(("source_rate", "expected"), [(30, 500), (7, 500), (5, 500), (2, 200)])
def test_the_rate_is_a_limit_that_jitter_does_not_halve(source_rate, expected):
    times_s = np.arange(100 * source_rate) / source_rate + np.random.default_rng(0).uniform(0, 0.02, 100 * source_rate)
    assert 0.9 * expected < sum(map(Pacer(5.0).take, times_s)) <= expected + 1


@pytest.mark.parametrize(
    "source", ["picamera", "0", "rtsp://127.0.0.1/a", "http://", "http://127.0.0.1:port/", "/a\nb"]
)
def test_an_unusable_source_is_refused(source):
    with pytest.raises(InputError, match="source must be"):
        parse({"source": source}, CameraSettings, "robot.toml")
