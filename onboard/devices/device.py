"""What the board, the camera and the GPS share: a thread that keeps trying, a status with a named cause, and counts."""

import logging
import math
import threading
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

from hostlink.model.errors import printable
from hostlink.model.events import Event

log = logging.getLogger(__name__)

Emit = Callable[[Event], object]
REPEAT_LOG_S = 30.0
MAX_DETAIL_CHARS = 400
MAX_LOG_TOPICS = 256


class Cause(StrEnum):
    """Why a device is not delivering."""

    STARTING = "starting"
    ABSENT = "absent"
    SEVERAL = "several ports"
    DENIED = "permission denied"
    IN_USE = "in use"
    UNPLUGGED = "unplugged"
    SILENT = "silent"
    WRONG_BAUD = "wrong baud rate"
    WRONG_FORMAT = "wrong format"
    CUT_LINES = "cut lines"
    UNREACHABLE = "unreachable"
    HUNG = "hung"
    NO_FIX = "no fix"
    NO_MEMORY = "out of memory"
    NO_DRIVER = "driver missing"
    FAILED = "failed"


@dataclass(frozen=True, slots=True)
class DeviceStatus:
    """`detail` is one printable line. A fault also has a `cause`, and a `fix` for the user to try."""

    ok: bool
    detail: str
    cause: Cause | None = None
    fix: str = ""


class Fault(Exception):
    """A device has stopped delivering, for a cause that may pass."""

    def __init__(self, cause: Cause, detail: str, fix: str = ""):
        super().__init__(detail)
        self.status = DeviceStatus(False, printable(detail)[:MAX_DETAIL_CHARS], cause, fix)


class Device(ABC):
    """Runs `serve` on its own thread, and again after each fault. `emit` is called there, and must not block."""

    def __init__(self, name: str, emit: Emit, enabled: bool, retry_s: float):
        self._name, self.emit, self._enabled, self._retry_s = name, emit, enabled, retry_s
        self.tally: Counter[str] = Counter()
        self._status = DeviceStatus(False, "starting", Cause.STARTING) if enabled else DeviceStatus(True, "none")
        self.stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep_serving, name=name, daemon=True)
        self._logged_s: dict[object, float] = {}

    def start(self) -> None:
        if self._enabled:
            self._thread.start()

    def close(self) -> None:
        self.stopping.set()
        if self._thread.is_alive():
            self._thread.join(timeout=2.0)

    def status(self) -> DeviceStatus:
        return self._status

    @property
    def counts(self) -> Counter[str]:
        """A copy of the counts of what was skipped and of each fault."""
        return Counter(dict(self.tally))

    @abstractmethod
    def serve(self) -> None:
        """Open the device and emit its events until stopped, or raise Fault."""

    def _keep_serving(self) -> None:
        while not self.stopping.is_set():
            try:
                self.serve()
            except Fault as fault:
                if not self.stopping.is_set():
                    self.report(fault.status)
            except Exception as error:  # a dead thread would look like a silent device for the rest of the day
                if self.may_log(type(error)):
                    log.exception("%s: unexpected error", self._name)
                self.report(Fault(Cause.FAILED, f"{type(error).__name__}: {error}").status)
            if self._status.cause != Cause.HUNG:  # which has waited its time-out already
                self.stopping.wait(self._retry_s)

    def report(self, status: DeviceStatus) -> None:
        before = self._status
        if status.cause != before.cause and status.cause is not None:
            self.tally[f"{self._name} faults: {status.cause}"] += 1
            if self.may_log(status.cause):
                log.warning("%s: %s%s", self._name, status.detail, status.fix and f". {status.fix}")
        elif status.ok and not before.ok and self.may_log(("recovered", before.cause)):
            log.info("%s: %s", self._name, status.detail)
        self._status = status

    def may_log(self, topic: object) -> bool:
        """A loose cable can fault many times a second; each topic is logged only now and then."""
        now_s = time.monotonic()
        if now_s - self._logged_s.get(topic, -math.inf) < REPEAT_LOG_S:
            return False
        self._logged_s.pop(topic, None)
        self._logged_s[topic] = now_s
        if len(self._logged_s) > MAX_LOG_TOPICS:  # a topic may hold a board's text
            del self._logged_s[next(iter(self._logged_s))]
        return True
