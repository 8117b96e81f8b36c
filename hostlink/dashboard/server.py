"""The page over HTTP. It only reads, so nothing that it serves can change a robot."""

import contextlib
import hmac
import socket
import socketserver
import sys
import threading
import uuid
from collections.abc import Callable, Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from hostlink.dashboard.accounts import is_another_account
from hostlink.dashboard.answers import answer
from hostlink.dashboard.feeds import Feed
from hostlink.link.protocol.settings import Address

MAX_CONNECTIONS = 48  # a browser keeps up to six
IDLE_S = 20.0
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_NOTHING = b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
_OWN_NAMES = ("127.0.0.1", "localhost", "::1")


class Dashboard(socketserver.ThreadingTCPServer):
    """With a `secret`, it serves whoever puts that first in the path. With none, only this account on loopback."""

    daemon_threads = True
    block_on_close = False
    allow_reuse_address = sys.platform != "win32"  # there it would let two servers share a port
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, feeds: Sequence[Feed], listen: Address, secret: Callable[[], str] | None = None) -> None:
        assert secret or listen.is_loopback
        self.address_family = socket.AF_INET6 if ":" in listen.host else socket.AF_INET
        super().__init__(listen, _Handler)
        self.feeds, self.secret = feeds, secret
        self.address = Address(*self.socket.getsockname()[:2])
        self.instance = uuid.uuid4().hex  # a page left open reloads when it meets another `watch`
        self.refused_connections = 0
        self._connections: dict[socket.socket, bool] = {}  # the oldest first, and whether each has been let in
        self._counting = threading.Lock()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """At the limit, the oldest connection that has not been let in makes way, so those cannot shut a phone out."""
        with self._counting:
            if len(self._connections) >= MAX_CONNECTIONS:
                self.refused_connections += 1
                if (oldest := next((each for each, known in self._connections.items() if not known), None)) is None:
                    return False
                del self._connections[oldest]
                with contextlib.suppress(OSError):
                    oldest.shutdown(socket.SHUT_RDWR)
            self._connections[request] = False
        return True

    def let_in(self, connection: socket.socket) -> None:
        with self._counting:
            if connection in self._connections:
                self._connections[connection] = True

    def shutdown_request(self, request: Any) -> None:
        with self._counting:
            self._connections.pop(request, None)
        super().shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # else the browser left in mid-answer
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Dashboard
    raw_requestline: bytes
    protocol_version = "HTTP/1.1"
    timeout = IDLE_S
    disable_nagle_algorithm = True

    def setup(self) -> None:
        super().setup()
        self._is_another_account = not self.server.secret and is_another_account(self.connection)
        self._root = ""

    def parse_request(self) -> bool:
        """The secret is checked first, so no header is read for a request that lacks it."""
        if self.server.secret:
            self._root = f"/{self.server.secret()}"
            start = f"GET {self._root}".encode()
            if not hmac.compare_digest(self.raw_requestline[: len(start)], start):
                self.close_connection = True
                self.wfile.write(_NOTHING)
                return False
        return super().parse_request()

    def do_GET(self) -> None:
        try:
            if refusal := self._refusal():
                self.send_error(HTTPStatus.FORBIDDEN, refusal)
                return
            self.server.let_in(self.connection)
            url = urlsplit(self.path)
            if self._root and url.path == self._root:  # the page's own links are relative to a folder
                self._send(HTTPStatus.FOUND, {"Location": f"{self._root}/"})
                return
            server, path = self.server, url.path.removeprefix(self._root)
            found = answer(server.feeds, server.instance, path, dict(parse_qsl(url.query)), server.refused_connections)
        except ValueError:
            self.send_error(HTTPStatus.BAD_REQUEST)
            return
        if found is None:
            self.send_error(HTTPStatus.NOT_FOUND)
        else:
            self._send(HTTPStatus.OK, {"Content-Type": found[0]}, found[1])

    def log_message(self, format: str, *args: Any) -> None:
        """The page asks several times a second, and a path may hold the secret."""

    def _refusal(self) -> str | None:
        if self._is_another_account:
            return "Another account runs this fieldslap watch"
        # Another site's page can reach loopback by pointing its own name there, but it cannot forge this header.
        if not self.server.secret and urlsplit("//" + self.headers.get("Host", "")).hostname not in _OWN_NAMES:
            return f"Open this page as http://{self.server.address}/"
        return None

    def _send(self, status: HTTPStatus, headers: dict[str, str], body: bytes = b"") -> None:
        self.send_response(status)
        for name, value in {**headers, "Content-Length": str(len(body)), **_HEADERS}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)
