"""Opening what `[mavlink] source` names, for reading.

pymavlink's own opener is not used, since it runs a source that names a program, and does not lock a port.
"""

import contextlib
import errno
import select
import socket
import time
from collections.abc import Callable, Iterator

from hostlink.formats.mavlink.packets import dialect
from hostlink.formats.mavlink.settings import Address, MavlinkSettings
from onboard.devices import ports
from onboard.devices.device import Cause, Fault

Read = Callable[[], bytes]  # what arrives within a short wait, which may be nothing

READ_WAIT_S = 0.1
_READ_BYTES = 1 << 16
_CONNECT_S = 1.5
_HEARTBEAT_EVERY_S = 1.0
_OWN_SYSTEM = 253  # not a ground station's 255, whose heartbeats hold off the vehicle's failsafe


@contextlib.contextmanager
def opened(settings: MavlinkSettings) -> Iterator[Read]:
    """Raises a Fault if the source cannot be opened, or fails while it is read."""
    with contextlib.ExitStack() as stack:
        try:
            address = settings.address
            yield _socket_reader(address, stack) if address else _port_reader(settings, stack)
        except OSError as error:
            raise _fault(settings, error) from error


def _fault(settings: MavlinkSettings, error: OSError) -> Fault:
    if settings.port:
        return Fault(Cause.UNPLUGGED, f"{settings.port} was unplugged", "Check the cable and the autopilot's power")
    if error.errno == errno.EADDRINUSE:
        fix = "A ground station probably has it. Forward the messages to another port, and give that as the source"
        return Fault(Cause.IN_USE, f"{settings.source} is in use by another program", fix)
    return Fault(Cause.UNREACHABLE, f"{settings.source}: {error.strerror or error}", "Check [mavlink] source")


def _is_ready(source: object) -> bool:
    return bool(select.select([source], [], [], READ_WAIT_S)[0])  # type: ignore[type-var]


def _port_reader(settings: MavlinkSettings, stack: contextlib.ExitStack) -> Read:
    path = ports.choose_port(str(settings.port))
    port = stack.enter_context(ports.open_port(path, settings.port_baud, key="[mavlink] source"))
    return lambda: port.read(_READ_BYTES) if _is_ready(port) else b""


def _socket_reader(address: Address, stack: contextlib.ExitStack) -> Read:
    place = address.host, address.port
    if address.scheme == "tcp":
        link = stack.enter_context(socket.create_connection(place, _CONNECT_S))
        return lambda: _from_stream(link)
    if address.scheme == "tcpin":
        return _Listener(stack.enter_context(socket.create_server(place)), stack).read
    link = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    if address.scheme == "udpout":
        link.connect(place)
        return _Caller(link).read
    link.bind(place)
    return lambda: link.recv(_READ_BYTES) if _is_ready(link) else b""


def _from_stream(link: socket.socket) -> bytes:
    if not _is_ready(link):
        return b""
    if data := link.recv(_READ_BYTES):
        return data
    raise ConnectionError("the other end closed the connection")


class _Listener:
    """It takes one connection. When that ends, the source is opened again."""

    def __init__(self, server: socket.socket, stack: contextlib.ExitStack) -> None:
        self._server, self._stack = server, stack
        self._link: socket.socket | None = None

    def read(self) -> bytes:
        if self._link is None and _is_ready(self._server):
            self._link = self._stack.enter_context(self._server.accept()[0])
        return _from_stream(self._link) if self._link else b""


class _Caller:
    """A UDP server answers only those that it has heard from. This heartbeat is all that fieldslap ever sends."""

    def __init__(self, link: socket.socket) -> None:
        self._link, self._due_s = link, 0.0
        self._sender = dialect().MAVLink(self, _OWN_SYSTEM, dialect().MAV_COMP_ID_ONBOARD_COMPUTER)

    def write(self, data: bytes) -> None:
        self._link.send(data)

    def read(self) -> bytes:
        if (now_s := time.monotonic()) >= self._due_s:
            self._due_s, names = now_s + _HEARTBEAT_EVERY_S, dialect()
            kind, autopilot = names.MAV_TYPE_ONBOARD_CONTROLLER, names.MAV_AUTOPILOT_INVALID
            self._sender.heartbeat_send(kind, autopilot, 0, 0, names.MAV_STATE_ACTIVE)
        return self._link.recv(_READ_BYTES) if _is_ready(self._link) else b""
