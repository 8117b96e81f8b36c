"""A thread that does one slow job at a time, so that the loop does not have to."""

import logging
import threading
import time
from collections.abc import Callable

from onboard.service.heap import release_free_pages
from onboard.service.timing import Durations

log = logging.getLogger(__name__)


class Worker:
    """There is no queue: a job is only handed over while the worker is idle."""

    def __init__(self, name: str) -> None:
        self.durations = Durations()
        self.last_duration_s = 0.0
        self.failure: str | None = None  # why the latest job failed
        self._job: Callable[[], None] | None = None
        self._changed = threading.Condition()
        self._closed = False
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)
        self._thread.start()

    @property
    def idle(self) -> bool:
        return self._job is None

    def begin(self, job: Callable[[], None]) -> None:
        with self._changed:
            assert self.idle
            self._job = job
            self._changed.notify_all()

    def wait(self, timeout_s: float) -> bool:
        """Whether the worker became idle in time."""
        with self._changed:
            return self._changed.wait_for(lambda: self.idle, timeout_s)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _serve(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._job is not None or self._closed)
            if self._job is None:
                return
            began_s = time.perf_counter()
            try:
                self._job()
                self.failure = None
            except Exception as error:  # the robot can drive on without this job, and says so
                if self.failure is None:
                    log.exception("the %s job failed", self._thread.name)
                self.failure = f"the {self._thread.name} job failed: {error!r}"
            self.last_duration_s = time.perf_counter() - began_s
            self.durations.add(self.last_duration_s)
            with self._changed:
                self._job = None
                self._changed.notify_all()
            release_free_pages()
