"""Telling systemd how the service is doing (sd_notify). Outside systemd, nothing is sent."""

import contextlib
import os
import socket
import threading
import time
from collections.abc import Iterator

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
        """Only the loop calls this, between steps, so a loop that is stuck gets restarted."""
        if self._feed_every_s is not None and now_s - self._fed_s >= self._feed_every_s:
            self._fed_s = now_s
            self._send("WATCHDOG=1")

    def extend_start(self) -> None:
        """The watchdog's part before `ready`: a start that stops calling this times out, and is restarted."""
        if (now_s := time.monotonic()) - self._extended_s >= 1.0:
            self._extended_s = now_s
            self._send(f"EXTEND_TIMEOUT_USEC={int(START_EXTENSION_S * 1e6)}")

    @contextlib.contextmanager
    def slow_start(self, status: str) -> Iterator[None]:
        """Keep asking for more time, up to a limit: a first compile on a Pi may outlast the start timeout."""
        done = threading.Event()
        give_up_s = time.monotonic() + LONGEST_START_S

        def extend() -> None:
            while time.monotonic() < give_up_s:
                self.extend_start()
                if done.wait(START_EXTENSION_S / 6):
                    return

        self.status(status)
        thread = threading.Thread(target=extend, name="slow-start", daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()

    def _send(self, message: str) -> None:
        if self._socket is not None:
            with contextlib.suppress(OSError):  # a full socket must not stall the loop, and the next message follows
                self._socket.sendto(message.encode(), self._address)
