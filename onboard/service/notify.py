"""Telling systemd how the service is doing (sd_notify). Outside systemd, nothing is sent."""

import contextlib
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator

from hostlink.model.errors import printable

START_EXTENSION_S = 60.0
LONGEST_START_S = 1200.0


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) if address else None
        watchdog_us = os.environ.get("WATCHDOG_USEC", "")
        watched = watchdog_us.isdecimal() and os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._feed_every_s = min(1.0, int(watchdog_us) / 4e6) if watched else None
        self._fed_s = self._extended_s = float("-inf")
        self._status = ""

    def ready(self) -> None:
        self._send("READY=1")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def status(self, text: str) -> None:
        if text != self._status:
            self._status = text
            self._send(f"STATUS={printable(text)}")

    def feed_watchdog(self, now_s: float) -> None:
        """The loop calls this between steps, so a loop that is stuck gets restarted."""
        if self._feed_every_s is not None and now_s - self._fed_s >= self._feed_every_s:
            self._fed_s = now_s
            self._send("WATCHDOG=1")

    def extend_start(self) -> None:
        """The watchdog's part before `ready`: a start that stops calling this times out, and is restarted."""
        if (now_s := time.monotonic()) - self._extended_s >= 1.0:
            self._extended_s = now_s
            self._send(f"EXTEND_TIMEOUT_USEC={int(START_EXTENSION_S * 1e6)}")

    def slow_start(self, status: str) -> contextlib.AbstractContextManager[None]:
        """Keep asking for more time, up to a limit: a first compile on a Pi may outlast the start timeout."""
        self.status(status)
        return _repeating(self.extend_start, START_EXTENSION_S / 6, LONGEST_START_S)

    def long_step(self, status: str, longest_s: float) -> contextlib.AbstractContextManager[None]:
        """Feed the watchdog, up to a limit, while the loop does one slow thing that cannot be cut up."""
        self.status(status)
        return _repeating(lambda: self.feed_watchdog(time.monotonic()), (self._feed_every_s or 1.0) / 2, longest_s)

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()

    def _send(self, message: str) -> None:
        if self._socket is not None:
            with contextlib.suppress(OSError):  # a full socket must not stall the loop, and the next message follows
                self._socket.sendto(message.encode(), self._address)


@contextlib.contextmanager
def _repeating(action: Callable[[], None], every_s: float, longest_s: float) -> Iterator[None]:
    done, give_up_s = threading.Event(), time.monotonic() + longest_s

    def repeat() -> None:
        while time.monotonic() < give_up_s:
            action()
            if done.wait(every_s):
                return

    thread = threading.Thread(target=repeat, name="notify", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
