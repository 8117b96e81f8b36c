"""A Wi-Fi camera's MJPEG stream over HTTP."""

import base64
import contextlib
import http.client
import re
import select
import socket
import string
import time
from collections import Counter
from collections.abc import Callable
from urllib.parse import quote, unquote_to_bytes, urlsplit

from hostlink.formats.common.credentials import public_url
from onboard.devices.cameras.frames import MAX_FRAME_BYTES, FrameSource, Pacer, TimedImage
from onboard.devices.clock import ClockMap
from onboard.devices.device import Cause, Fault
from onboard.devices.settings import CameraSettings

READ_BYTES = 1 << 18
BACKLOG_S = 0.05  # the longest that a frame is held back while newer bytes are still waiting
STALE_S = 1.0
HEADER_BYTES = 512
CUT_FRAMES = "camera cut frames"
STALE_FRAMES = "camera stale frames"
URL_FIX = "Check [camera] source: it must be the stream's own URL, such as http://HOST:81/stream on an ESP32-CAM"


_START = b"\xff\xd8\xff"
_START_OR_END = re.compile(rb"\xff[\xd8\xd9]")
_START_OF_SCAN = 0xDA
_TIMESTAMP = re.compile(rb"x-timestamp: *(\d{1,12}\.\d{6})\s", re.IGNORECASE)


class JpegSplitter:
    """Cuts a stream into JPEGs by their own markers, since cameras get boundaries and lengths wrong."""

    def __init__(self, counts: Counter[str]):
        self._counts = counts
        self._buffer = bytearray()
        self._searched = 0

    def feed(self, data: bytes) -> list[tuple[bytes, bytes]]:
        """Each frame that is now whole, after the part's headers that came before it."""
        self._buffer += data
        parts: list[tuple[bytes, bytes]] = []
        while (start := self._buffer.find(_START)) >= 0:
            end = self._end(start)
            if end is None and len(self._buffer) - start <= MAX_FRAME_BYTES:
                return parts
            if end is None or end < 0:
                self._counts[CUT_FRAMES] += 1
                end = len(self._buffer) if end is None else -end
            else:
                parts.append(
                    (bytes(self._buffer[max(0, start - HEADER_BYTES) : start]), bytes(self._buffer[start:end]))
                )
            del self._buffer[:end]
            self._searched = 0
        del self._buffer[:-HEADER_BYTES]
        return parts

    def _end(self, start: int) -> int | None:
        """Where the frame ends; or minus where to look for the next, if it is cut; or None if more is needed."""
        buffer, place = self._buffer, start + 2
        while True:  # step over the header's segments, which may hold a thumbnail with markers of its own
            if place + 4 > len(buffer):
                return None
            if buffer[place] != 0xFF:
                return -(start + 2)
            if buffer[place + 1] == _START_OF_SCAN:
                break
            place += 1 if buffer[place + 1] == 0xFF else 2 + int.from_bytes(buffer[place + 2 : place + 4])
        marker = _START_OR_END.search(buffer, max(place, self._searched))
        if marker is None:
            self._searched = len(buffer) - 1
            return None
        return marker.end() if buffer[marker.end() - 1] == 0xD9 else -marker.start()


def frames(settings: CameraSettings, counts: Counter[str], on_connect: Callable[[socket.socket], None]) -> FrameSource:
    """The stream's newest frames, until a Fault. Shutting down the socket given to `on_connect` ends it at once."""
    name, url = public_url(settings.source), urlsplit(settings.source)
    kind = http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
    connection = kind(url.hostname or "", url.port or kind.default_port, timeout=settings.timeout)
    with contextlib.closing(connection):
        try:
            connection.connect()
        except OSError as error:
            fix = "Check the camera's power, its Wi-Fi and [camera] source"
            raise Fault(Cause.UNREACHABLE, f"cannot reach {name}: {error.strerror or error}", fix) from error
        try:
            link = connection.sock
            on_connect(link)
            with _request(connection, settings.source) as response:
                yield from _newest(response, link, settings, counts)
        except TimeoutError as error:
            fix = "Close any browser that shows the stream, since many cameras serve one viewer, or restart the camera"
            raise Fault(Cause.HUNG, f"{name} sent no frame for {settings.timeout:g} s", fix) from error
        except (OSError, EOFError, http.client.IncompleteRead) as error:
            raise Fault(Cause.UNPLUGGED, f"{name} ended its stream", "Check the camera's power and Wi-Fi") from error
        except (http.client.HTTPException, ValueError) as error:
            raise Fault(Cause.WRONG_FORMAT, f"{name} does not speak HTTP", URL_FIX) from error


def _request(connection: http.client.HTTPConnection, source: str) -> http.client.HTTPResponse:
    name, url = public_url(source), urlsplit(source)
    headers = {}
    if url.username is not None:
        secret = unquote_to_bytes(url.username) + b":" + unquote_to_bytes(url.password or "")
        headers["Authorization"] = f"Basic {base64.b64encode(secret).decode()}"
    target = quote((url.path or "/") + (url.query and f"?{url.query}"), safe=string.punctuation)
    connection.request("GET", target, headers=headers)
    response = connection.getresponse()
    content = response.headers.get_content_type()
    if response.status == 200 and content not in ("text/html", "image/jpeg"):
        return response
    response.close()
    if response.status in (401, 403):
        raise Fault(
            Cause.DENIED, f"{name} refused the login", "Write [camera] source as http://USER:PASSWORD@HOST/PATH"
        )
    answer = content if response.status == 200 else f"{response.status} {response.reason}"
    raise Fault(Cause.WRONG_FORMAT, f"{name} answered {answer}, not an MJPEG stream", URL_FIX)


def _newest(
    response: http.client.HTTPResponse,
    link: socket.socket,
    settings: CameraSettings,
    counts: Counter[str],
) -> FrameSource:
    splitter, pacer, clock = JpegSplitter(counts), Pacer(settings.rate), ClockMap()
    waiting: TimedImage | None = None
    framed_s = waiting_since_s = time.monotonic()
    stamp_s = 0.0
    while True:
        data = response.read1(READ_BYTES)
        if not data:
            raise EOFError
        now_s = time.monotonic()
        for headers, image in splitter.feed(data):
            framed_s = time_s = now_s
            if stamp := _TIMESTAMP.search(headers):  # the camera's own clock, which a Wi-Fi stall does not affect
                if float(stamp[1]) <= stamp_s:
                    clock.reset()
                stamp_s = float(stamp[1])
                time_s = clock.to_host(stamp_s, now_s)
            if now_s - time_s > STALE_S:
                counts[STALE_FRAMES] += 1
            else:
                waiting_since_s = now_s if waiting is None else waiting_since_s
                waiting = (time_s, image)
        if now_s - framed_s > settings.timeout:
            raise TimeoutError
        if waiting is not None and (now_s - waiting_since_s > BACKLOG_S or not _has_backlog(link)):
            if pacer.take(waiting[0]):
                yield waiting
            waiting = None


def _has_backlog(link: socket.socket) -> bool:
    """A few unread bytes are only this frame's trailer; more are a backlog, with a newer frame in it."""
    if link.fileno() < 0 or not select.select([link], [], [], 0)[0]:
        return False
    # A TLS socket refuses to peek, so the plain socket under it is asked.
    return len(socket.socket.recv(link, HEADER_BYTES + 1, socket.MSG_PEEK)) > HEADER_BYTES
