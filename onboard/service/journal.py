"""The service's log: written off the loop, with journal priorities, and recent warnings kept for the console."""

import contextlib
import logging
import os
import queue
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator

from hostlink.model.errors import printable

MAX_WAITING = 256
MAX_LINE = 1000
RECENT = 20
BURST = 20  # lines that one place in the code may log in a window
WINDOW_S = 60.0
STDERR = 2
SYSLOG_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


class Journal(logging.Handler):
    """A log handler that never blocks its caller, however slowly standard error is read."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()
        self.recent: deque[tuple[float, str]] = deque(maxlen=RECENT)  # warnings and errors, by monotonic time
        self._lines: queue.Queue[str | None] = queue.Queue(MAX_WAITING)
        self._window_start_s = time.monotonic()
        self._logged_from: Counter[tuple[str, int]] = Counter()
        self._to_journal = _stderr_is_journal()

    @contextlib.contextmanager
    def installed(self) -> Iterator["Journal"]:
        root = logging.getLogger()
        earlier, root.handlers = root.handlers, [self]
        writer = threading.Thread(target=self._write, name="journal", daemon=True)
        writer.start()
        try:
            yield self
        finally:
            root.handlers = earlier
            with contextlib.suppress(queue.Full):
                self._lines.put(None, timeout=1.0)
            writer.join(1.0)

    def emit(self, record: logging.LogRecord) -> None:
        now_s = time.monotonic()
        if now_s - self._window_start_s > WINDOW_S:
            self._window_start_s = now_s
            self._logged_from.clear()
        self._logged_from[record.pathname, record.lineno] += 1
        if self._logged_from[record.pathname, record.lineno] > BURST:
            self.counts["log lines dropped as repeats"] += 1
            return
        message = printable(record.getMessage()[:MAX_LINE])
        if record.levelno >= logging.WARNING:
            self.recent.append((now_s, message))
        lines = [message]
        if record.exc_info:
            lines += map(printable, logging.Formatter().formatException(record.exc_info).splitlines())
        prefix = f"<{SYSLOG_PRIORITIES.get(record.levelno, 2)}>" if self._to_journal else ""
        try:
            self._lines.put_nowait("".join(f"{prefix}{line}\n" for line in lines))
        except queue.Full:
            self.counts["log lines dropped unread"] += 1

    def _write(self) -> None:
        while (text := self._lines.get()) is not None:
            # Not sys.stderr: a thread stuck there holds a lock that the interpreter needs to exit.
            with contextlib.suppress(OSError):
                os.write(STDERR, text.encode(errors="replace"))


def _stderr_is_journal() -> bool:
    try:
        stream = os.fstat(STDERR)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
