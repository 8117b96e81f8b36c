"""What Linux lets us tell and ask a TCP connection. Elsewhere, the defaults serve."""

import contextlib
import socket
import struct
import sys
from collections.abc import Iterator

_LINUX_THIN_LINEAR_TIMEOUTS = 16
_LINUX_RTO_MAX_MS = 44  # since Linux 6.15
_LINUX_BYTES_RECEIVED = struct.Struct("128xQ")  # in struct tcp_info


def retry_promptly(connection: socket.socket) -> None:
    """TCP takes loss for congestion and doubles its wait each time, so a radio's bad patch costs many seconds."""
    if sys.platform == "linux":
        for option, value in ((_LINUX_THIN_LINEAR_TIMEOUTS, 1), (_LINUX_RTO_MAX_MS, 1000)):
            with contextlib.suppress(OSError):
                connection.setsockopt(socket.IPPROTO_TCP, option, value)


def received_bytes(connection: socket.socket) -> int:
    size = _LINUX_BYTES_RECEIVED.size
    info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, size) if sys.platform == "linux" else b""
    return int(_LINUX_BYTES_RECEIVED.unpack(info.ljust(size, b"\0"))[0])


@contextlib.contextmanager
def borrowed(descriptor: int) -> Iterator[socket.socket | None]:
    """A copy of one of ZeroMQ's connections, so that its closing in the meantime does no harm."""
    with contextlib.ExitStack() as stack, contextlib.suppress(OSError):
        connection = None
        with contextlib.suppress(OSError):
            copy = socket.dup(descriptor)
            stack.callback(socket.close, copy)  # the number may be a file's by now, and `fromfd` would leak that copy
            connection = socket.socket(socket.AF_INET6, socket.SOCK_STREAM, fileno=copy)
            stack.callback(connection.detach)
        yield connection
