"""Position fixes from a host, such as a ceiling camera's or a motion capture system's, put on the robot's clock."""

import contextlib
import math
import socket
import threading
import time
from collections import Counter, deque
from typing import NamedTuple

from hostlink.cleanup import Closable
from hostlink.formats.common.settings import LARGEST
from hostlink.link.host.connection import Connection
from hostlink.link.protocol.messages import MAX_FIX_AGE_S, MAX_FIX_LEAD_S, Hello, Ping, Pong, Reply, SendFix
from hostlink.model.errors import InputError, RunError

TAKEN = "taken by the robot"
MAX_QUEUED_FIXES = 256
PING_INTERVAL_S, FIRST_PINGS = 1.0, 5
CLOSING_WAIT_S = 3.0
_KEPT_EXCHANGES = 30  # two crystals drift by about 3 ms in that many seconds


class _Exchange(NamedTuple):
    error_s: float
    offset_s: float


class ClockOffset:
    """The robot's clock minus ours. A reply was stamped within its round trip, so the shortest trip bounds it best."""

    def __init__(self) -> None:
        self.best: _Exchange | None = None
        self._exchanges: deque[_Exchange] = deque(maxlen=_KEPT_EXCHANGES)

    def add(self, sent_s: float, robot_s: float, received_s: float) -> None:
        new = _Exchange((received_s - sent_s) / 2, robot_s - (sent_s + received_s) / 2)
        if self.best and abs(new.offset_s - self.best.offset_s) > new.error_s + self.best.error_s + 0.01:
            self._exchanges.clear()  # both cannot be true: a clock has jumped, as ours does when the laptop sleeps
        self._exchanges.append(new)
        self.best = min(self._exchanges)


class FixSender(Closable):
    """Sends fixes to the robot at `address` ("HOST:PORT"), and reconnects by itself. Any thread may call `send`.

    Waits up to `timeout_s` for the robot and raises RunError if it does not answer, or InputError if this host is
    not paired with it. With `timeout_s=0` it does not wait.
    """

    def __init__(self, address: str, timeout_s: float = 10.0) -> None:
        self._connection = Connection(address, live=False)
        self._counts: Counter[str] = Counter()
        self._lock = threading.Lock()  # for the counts
        self._queue: deque[tuple[float, float, float, float]] = deque()
        self._clock = ClockOffset()
        self._pings, self._ping_due_s = 0, 0.0
        self._sent = self._taken = self._refused = 0  # on this connection
        self._ready = threading.Event()
        self._close_by_s = math.inf
        self._wake, self._waker = socket.socketpair()
        self._wake.setblocking(False)
        self._waker.setblocking(False)
        self._thread = threading.Thread(target=self._run, name="fixes", daemon=True)
        self._thread.start()
        if timeout_s and (not self._ready.wait(timeout_s) or self._connection.refusal):
            refusal, problem = self._connection.refusal, self._connection.problem or "it answers too slowly"
            self.close()
            raise (InputError if refusal else RunError)(f"{self._connection.address}: {problem}")

    def send(self, x_m: float, y_m: float, sigma_m: float, time_s: float | None = None) -> bool:
        """Never waits. `time_s` is when the position was measured, as `time.time()` gives it; by default, now.

        Returns false, and counts why, if the link is down or the fix is over 2 s old. Raises InputError for a
        number that is not finite or a sigma that is not positive.
        """
        age_s = 0.0 if time_s is None else time.time() - time_s
        if not (abs(x_m) <= LARGEST and abs(y_m) <= LARGEST and 0 < sigma_m <= LARGEST and math.isfinite(age_s)):
            raise InputError(f"a fix needs finite numbers and a positive sigma, not {(x_m, y_m, sigma_m, time_s)}")
        if not -MAX_FIX_LEAD_S <= age_s <= MAX_FIX_AGE_S:
            return self._count("not sent: too old, or from the future")
        if not self.connected:
            return self._count("not sent: the link was down")
        if len(self._queue) >= MAX_QUEUED_FIXES:
            return self._count("not sent: too many at once")
        self._queue.append((time.monotonic() - age_s, float(x_m), float(y_m), float(sigma_m)))
        self._wake_thread()
        return True

    def close(self) -> None:
        """Waits a moment for the robot to acknowledge the last fixes, so that `counts` is final."""
        self._close_by_s, self._ping_due_s = time.monotonic() + CLOSING_WAIT_S, 0.0
        self._wake_thread()
        self._thread.join()
        self._wake.close()
        self._waker.close()

    @property
    def connected(self) -> bool:
        return self._connection.hello is not None and self._clock.best is not None

    @property
    def problem(self) -> str:
        """Why the link is down, in words for the user. Empty while it is up."""
        return self._connection.problem

    @property
    def clock_offset_s(self) -> float | None:
        """The robot's clock, which its recordings use, minus this host's `time.monotonic()`."""
        best = self._clock.best
        return best.offset_s if best else None

    @property
    def clock_error_s(self) -> float | None:
        """The most by which a fix's time can be off on the robot's clock."""
        best = self._clock.best
        return best.error_s if best else None

    @property
    def counts(self) -> Counter[str]:
        """Fixes by what became of them."""
        with self._lock:
            return +self._counts

    def _count(self, cause: str, count: int = 1) -> bool:
        with self._lock:
            self._counts[cause] += count
        return False

    def _wake_thread(self) -> None:
        with contextlib.suppress(OSError):  # full, so it is awake already
            self._waker.send(b"!")

    def _run(self) -> None:
        while not self._may_close():
            for message in self._connection.receive(0.1, self._wake):
                self._handle(message)
            with contextlib.suppress(BlockingIOError):
                self._wake.recv(4096)
            if self._connection.refusal:
                self._ready.set()
            while self._queue:
                measured_s, *position = self._queue.popleft()
                if (best := self._clock.best) and self._connection.send(SendFix(measured_s + best.offset_s, *position)):
                    self._sent += 1
                else:
                    self._count("not sent: the link was down, or full")
            if (now_s := time.monotonic()) >= self._ping_due_s and self._connection.send(Ping(now_s)):
                self._ping_due_s = now_s + (PING_INTERVAL_S if self._close_by_s == math.inf else 0.1)
        self._forget_connection()
        self._connection.close(linger_ms=100)

    def _may_close(self) -> bool:
        settled = not self.connected or (not self._queue and self._sent == self._taken + self._refused)
        return time.monotonic() > self._close_by_s or (self._close_by_s < math.inf and settled)

    def _handle(self, message: Reply) -> None:
        now_s = time.monotonic()
        if isinstance(message, Hello):  # the robot may have rebooted, and its clock with it
            self._forget_connection()
            self._clock, self._pings, self._ping_due_s = ClockOffset(), 0, 0.0
        elif isinstance(message, Pong) and 0 <= now_s - message.echo < 60:
            self._clock.add(message.echo, message.time_s, now_s)
            self._count(TAKEN, message.fixes_taken - self._taken)
            self._count("refused by the robot: too old, or too many", message.fixes_refused - self._refused)
            self._taken, self._refused = message.fixes_taken, message.fixes_refused
            self._pings += 1
            if self._pings < FIRST_PINGS:
                self._ping_due_s = 0.0
            else:
                self._ready.set()

    def _forget_connection(self) -> None:
        self._count("sent, but not confirmed", self._sent - self._taken - self._refused)
        self._sent = self._taken = self._refused = 0
