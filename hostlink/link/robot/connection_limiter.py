"""Bounds on the robot's TCP connections that ZeroMQ lacks: it takes any number, and gathers a message without end."""

import socket
import struct
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass

import zmq
from zmq.utils.monitor import recv_monitor_message

from hostlink.link.protocol.tcp import borrowed, received_bytes

MAX_CONNECTIONS = 64
MAX_UNREAD_BYTES = 256 << 10  # well past what the kernel and ZeroMQ queue for a peer that is merely fast
NOT_PAIRED = "connections refused: not paired"


@dataclass(slots=True)
class _TcpConnection:
    ends: tuple[object, object]
    received_bytes: int | None = 0  # when it last gave a whole message; None if that was just now


class ConnectionLimiter:
    """Knows each connection by ZeroMQ's descriptor for it."""

    def __init__(self, router: zmq.Socket[bytes], counts: Counter[str]) -> None:
        events = zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
        self.monitor = router.get_monitor_socket(events)
        self._router = router
        self._counts = counts
        self._connections: dict[int, _TcpConnection] = {}  # oldest first

    def __len__(self) -> int:
        return len(self._connections)

    def heard(self, descriptor: int) -> None:
        if tracked := self._connections.get(descriptor):
            tracked.received_bytes = None

    def enforce(self, subscribed: Container[int]) -> None:
        self._read_events()
        unsubscribed = [descriptor for descriptor in self._connections if descriptor not in subscribed]
        surplus = unsubscribed[: max(len(self._connections) - MAX_CONNECTIONS, 0)]
        for descriptor, tracked in list(self._connections.items()):
            with borrowed(descriptor) as connection:
                if connection is None or _ends(connection) != tracked.ends:  # closed, and its number used again
                    del self._connections[descriptor]
                elif descriptor in surplus:
                    self._cut(descriptor, connection, "too many connections")
                elif tracked.received_bytes is None:
                    tracked.received_bytes = received_bytes(connection)
                elif received_bytes(connection) - tracked.received_bytes > MAX_UNREAD_BYTES:
                    self._cut(descriptor, connection, "a message without end")

    def close(self) -> None:
        self._read_events()  # ZeroMQ's own thread waits while the monitor's queue is full
        self._router.disable_monitor()

    def _cut(self, descriptor: int, connection: socket.socket, cause: str) -> None:
        del self._connections[descriptor]
        self._counts[f"connections cut: {cause}"] += 1
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))  # reset, keeping nothing
        connection.shutdown(socket.SHUT_RDWR)

    def _read_events(self) -> None:
        for _ in range(16 * MAX_CONNECTIONS):
            if not self.monitor.poll(0):
                return
            report = recv_monitor_message(self.monitor)
            descriptor = int(report["value"])
            if report["event"] == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
                self._counts[NOT_PAIRED] += 1
                continue
            self._connections.pop(descriptor, None)
            if report["event"] == zmq.EVENT_ACCEPTED:
                with borrowed(descriptor) as connection:
                    if connection and (ends := _ends(connection)) and _is_ours(ends[0], report["endpoint"]):
                        self._connections[descriptor] = _TcpConnection(ends)


def _ends(connection: socket.socket) -> tuple[object, object] | None:
    try:
        return connection.getsockname(), connection.getpeername()
    except OSError:
        return None


def _is_ours(local: object, endpoint: bytes) -> bool:
    return isinstance(local, tuple) and endpoint.endswith(b":%d" % local[1])
