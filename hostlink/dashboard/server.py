"""The page and its data over HTTP, on loopback only. It reads; nothing that it serves can change a robot."""

import json
import math
import socketserver
import sys
import uuid
from collections.abc import Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import numpy as np

from hostlink.dashboard.accounts import is_another_account
from hostlink.dashboard.feeds import Feed
from hostlink.dashboard.map_view import Window, map_view
from hostlink.formats.common.images import image_format
from hostlink.formats.results.files import plain
from hostlink.model.estimates import STATES

_SCRIPTS = ("watch", "floor", "viewport", "gestures", "panels", "format")
_FILES = {
    "/": ("index.html", "text/html"),
    "/watch.css": ("watch.css", "text/css"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in _SCRIPTS},
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_OWN_NAMES = ("127.0.0.1", "localhost", "::1")


class Dashboard(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # there it would let two servers share a port
    request_queue_size = 32

    def __init__(self, feeds: Sequence[Feed], port: int) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.feeds = feeds
        self.url = f"http://127.0.0.1:{self.server_address[1]}/"
        self.instance = uuid.uuid4().hex  # a page left open reloads when it meets another `watch`

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # else the browser left in mid-answer
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Dashboard
    protocol_version = "HTTP/1.1"
    timeout = 60
    disable_nagle_algorithm = True

    def setup(self) -> None:
        super().setup()
        self._is_another_account = is_another_account(self.connection)

    def do_GET(self) -> None:
        if self._is_another_account:
            self.send_error(HTTPStatus.FORBIDDEN, "Another account runs this `fieldslap watch`")
            return
        try:
            # Another site's page can reach loopback by pointing its own name there, but it cannot forge this header.
            if urlsplit("//" + self.headers.get("Host", "")).hostname not in _OWN_NAMES:
                self.send_error(HTTPStatus.FORBIDDEN, f"Open this page as {self.server.url}")
                return
            url = urlsplit(self.path)
            answer = self._answer(url.path, dict(parse_qsl(url.query)))
        except ValueError:
            self.send_error(HTTPStatus.BAD_REQUEST)
            return
        if answer is None:
            self.send_error(HTTPStatus.NOT_FOUND)
            return
        self.send_response(HTTPStatus.OK)
        for name, value in {"Content-Type": answer[0], "Content-Length": str(len(answer[1])), **_HEADERS}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(answer[1])

    def log_message(self, format: str, *args: Any) -> None:
        """The page asks several times a second."""

    def _answer(self, path: str, query: dict[str, str]) -> tuple[str, bytes] | None:
        if path in _FILES:
            name, kind = _FILES[path]
            return f"{kind}; charset=utf-8", files("hostlink.dashboard").joinpath("static", name).read_bytes()
        if path == "/api/style":
            return _json(_style())
        feeds = self.server.feeds
        if not 0 <= (number := int(query.get("robot", 0))) < len(feeds):
            return None
        feed, revision = feeds[number], int(query.get("revision", 0))
        if path == "/api/status":
            return _json(
                {
                    "instance": self.server.instance,
                    "robots": [{"name": each.name, "link": each.link()} for each in feeds],
                    "trail": feed.trail.since(int(query.get("epoch", -1)), int(query.get("held", 0))),
                    **feed.moment(float(query.get("t", math.inf))),
                }
            )
        if path == "/api/map" and (field := feed.map(revision)) is not None:
            return _json(map_view(field, query.get("channel", ""), _window(query)))
        if path == "/api/picture" and (image := feed.picture(revision)) is not None:
            return f"image/{image_format(image)}", image
        return None


def _json(value: Any) -> tuple[str, bytes]:
    return "application/json", json.dumps(plain(value), separators=(",", ":")).encode()


def _style() -> dict[str, Any]:
    """The report's colours, so that the page and the report agree."""
    from matplotlib import colormaps

    from hostlink.report import plots

    scales = {"mean": plots.MEAN_COLOURS, "sd": plots.SD_COLOURS}
    return {
        "scales": {layer: colormaps[name](np.arange(256), bytes=True)[:, :3] for layer, name in scales.items()},
        "states": [{"name": str(state), "colour": plots.STATE_COLOURS[state]} for state in STATES],
    }


def _window(query: dict[str, str]) -> Window | None:
    if "window" not in query:
        return None
    left, right, bottom, top = map(float, query["window"].split(","))
    return left, right, bottom, top
