"""The two ways to the console: a UART, and a Unix socket for `fieldslap console`. Neither runs on the loop's thread."""

from __future__ import annotations

import contextlib
import logging
import os
import select
import socket
import termios
import threading
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import serial

from onboard.devices.device import DeviceStatus
from onboard.service.console.commands import Console
from onboard.service.console.terminal import MAX_LINE, LineEditor
from onboard.service.console.unix_socket import short_address

log = logging.getLogger(__name__)

POLL_S = 0.2
RETRY_S = 1.0
WRITE_TIMEOUT_S = 1.0
READ_BYTES = 256
READ_PAUSE_S = 0.02  # with READ_BYTES, this caps the CPU that a noisy line can take
LINE_PAUSE_S = 0.01
MAX_SHELLS = 4
DRIVER_BUFFER_BITS = 40960


class SerialConsole:
    """Serves a terminal on a UART, and opens the port again whenever it comes back."""

    def __init__(self, port: str, baud: int, make_console: Callable[[], Console]) -> None:
        self.counts: Counter[str] = Counter()
        self._port, self._baud, self._make_console = port, baud, make_console
        self._status = DeviceStatus(True, f"opening {port}")
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="serial console", daemon=True)
        self._thread.start()

    def status(self) -> DeviceStatus:
        return self._status

    def close(self) -> None:
        self._closed.set()
        self._thread.join(2 * WRITE_TIMEOUT_S)

    def _serve(self) -> None:
        while not self._closed.is_set():
            try:
                with serial.Serial(self._port, self._baud, exclusive=True) as port:
                    self._status = DeviceStatus(True, f"{self._port} at {self._baud} baud")
                    try:
                        self._serve_client(port.fileno())
                    finally:
                        port.reset_output_buffer()  # closing waits for unsent bytes
            except (OSError, termios.error, ValueError) as error:
                cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
                if self._status.ok:
                    log.warning("console: %s: %s; retrying", self._port, cause)
                self._status = DeviceStatus(False, f"{self._port}: {cause}")
                self._closed.wait(RETRY_S)

    def _serve_client(self, descriptor: int) -> None:
        editor, console = LineEditor(), self._make_console()
        self._send(descriptor, f"\r\nType help for the commands.\r\n{console.prompt}".encode())
        while not self._closed.wait(READ_PAUSE_S):
            if not select.select([descriptor], [], [], POLL_S)[0]:
                continue
            if not (data := os.read(descriptor, READ_BYTES)):
                raise OSError("it was unplugged, or another program is reading it")
            for echo, line in editor.feed(data):
                sent = self._send(descriptor, echo)
                if sent and line is not None:
                    sent = self._send(descriptor, "\r\n".join([*console.answer(line), console.prompt]).encode())
                    time.sleep(LINE_PAUSE_S)
                if not sent:
                    # Nobody is reading. What was typed meanwhile is dropped, so it cannot run minutes later.
                    termios.tcflush(descriptor, termios.TCIOFLUSH)
                    editor, console = LineEditor(), self._make_console()
                    break

    def _send(self, descriptor: int, data: bytes) -> bool:
        while data:
            if not select.select([], [descriptor], [], WRITE_TIMEOUT_S + DRIVER_BUFFER_BITS / self._baud)[1]:
                self.counts["console replies dropped unread"] += 1
                return False
            with contextlib.suppress(BlockingIOError):
                data = data[os.write(descriptor, data) :]
        return True


class SocketConsole:
    """Lines in; each answer ends with the next prompt, after a NUL, on a line of its own."""

    def __init__(self, path: Path, make_console: Callable[[], Console]) -> None:
        self._path, self._make_console = path, make_console
        self._places = threading.BoundedSemaphore(MAX_SHELLS)
        self._closed = False
        self._listener = socket.socket(socket.AF_UNIX)
        try:
            path.unlink(missing_ok=True)
            with short_address(path) as address:
                self._listener.bind(address)
            path.chmod(0o660)
            self._listener.listen(MAX_SHELLS)
        except OSError:
            self._listener.close()
            raise
        self._listener.settimeout(POLL_S)
        threading.Thread(target=self._accept, name="console socket", daemon=True).start()

    def close(self) -> None:
        self._closed = True
        with contextlib.suppress(OSError):
            self._path.unlink()

    def _accept(self) -> None:
        with self._listener:
            while not self._closed:
                try:
                    connection, _ = self._listener.accept()
                except OSError:
                    time.sleep(LINE_PAUSE_S)
                    continue
                if self._places.acquire(timeout=POLL_S):
                    threading.Thread(target=self._serve_client, args=(connection,), name="shell", daemon=True).start()
                else:
                    with connection, contextlib.suppress(OSError):
                        connection.send(f"error: {MAX_SHELLS} consoles are open already\n".encode())

    def _serve_client(self, connection: socket.socket) -> None:
        console = self._make_console()
        try:
            with contextlib.suppress(OSError), connection, connection.makefile("rb") as lines:
                connection.sendall(f"\0{console.prompt}\n".encode())
                while (line := lines.readline(MAX_LINE + 2)).endswith(b"\n") and not self._closed:
                    answer = "".join(f"{text}\n" for text in console.answer(line.decode(errors="replace")))
                    connection.sendall(f"{answer}\0{console.prompt}\n".encode())
                    time.sleep(LINE_PAUSE_S)
        finally:
            self._places.release()
