"""TCP's retry timers, set for a radio link, which loses packets without being congested."""

import contextlib
import socket
import sys

_LINUX_THIN_LINEAR_TIMEOUTS = 16
_LINUX_RTO_MAX_MS = 44  # since Linux 6.15


def retry_promptly(connection: socket.socket) -> None:
    """TCP doubles its wait after each loss, so a bad patch of a few packets costs many seconds. Ask it not to."""
    if sys.platform == "linux":
        for option, value in ((_LINUX_THIN_LINEAR_TIMEOUTS, 1), (_LINUX_RTO_MAX_MS, 1000)):
            with contextlib.suppress(OSError):
                connection.setsockopt(socket.IPPROTO_TCP, option, value)
