"""A thread that does one slow job at a time, so that the loop does not have to."""

import logging
import queue
import threading
import time
from collections.abc import Callable

from onboard.runtime.heap import release_free_pages
from onboard.service.timing import Durations

log = logging.getLogger(__name__)


class Worker:
    """Jobs never pile up: one is only handed over while the worker is idle."""

    def __init__(self, name: str) -> None:
        self.durations = Durations()
        self.last_duration_s = 0.0
        self.failure: str | None = None  # why the latest job failed
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()  # None ends the thread
        self._idle = threading.Event()
        self._idle.set()
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)
        self._thread.start()

    @property
    def idle(self) -> bool:
        return self._idle.is_set()

    def begin(self, job: Callable[[], None]) -> None:
        assert self.idle
        self._idle.clear()
        self._jobs.put(job)

    def wait(self, timeout_s: float) -> bool:
        """Whether the worker became idle in time."""
        return self._idle.wait(timeout_s)

    def close(self) -> None:
        self._jobs.put(None)

    def _serve(self) -> None:
        while (job := self._jobs.get()) is not None:
            began_s = time.perf_counter()
            try:
                job()
                self.failure = None
            except Exception as error:  # the robot can drive on without this job, and says so
                if self.failure is None:
                    log.exception("the %s job failed", self._thread.name)
                self.failure = f"the {self._thread.name} job failed: {error!r}"
            self.last_duration_s = time.perf_counter() - began_s
            self.durations.add(self.last_duration_s)
            del job  # it holds a snapshot, which costs memory for as long as it lives
            self._idle.set()
            release_free_pages()
