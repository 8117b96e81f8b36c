"""What the slider moves through: a track, and the moments of a recording, each in bounded memory."""

import bisect
import math
import tempfile
import threading
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from hostlink.model.estimates import STATES, Estimate
from hostlink.report.track import restarts

MAX_TRAIL_POSES = 8000
MAX_MOMENTS = 600  # maps, frames or health reports that the slider can stop at
MAX_TIMELINE_BYTES = 256 << 20

T = TypeVar("T")


class PoseRow(NamedTuple):
    """A pose in the order in which the page reads it. No line is drawn from one `piece` to the next."""

    time_s: float
    x_m: float
    y_m: float
    heading_rad: float
    var_x_m2: float
    cov_xy_m2: float
    var_y_m2: float
    state: int
    mapping: int
    piece: int

    @classmethod
    def of(cls, pose: Estimate, piece: int) -> "PoseRow":
        place = (pose.time_s, pose.x_m, pose.y_m, pose.heading_rad)
        covariance = (pose.var_x_m2, pose.cov_xy_m2, pose.var_y_m2)
        return cls(*place, *covariance, STATES.index(pose.state), int(pose.mapping), piece)


class Trail:
    """The whole track, thinned by half whenever it fills. `epoch` then changes, and the page fetches it afresh."""

    def __init__(self) -> None:
        self.last: PoseRow | None = None
        self._previous: Estimate | None = None
        self._rows: list[PoseRow] = []
        self._epoch = self._count = self._piece = self._run = 0
        self._lock = threading.Lock()

    def add(self, pose: Estimate, run: int = 1) -> None:
        if not all(map(math.isfinite, (pose.time_s, pose.x_m, pose.y_m))):
            return
        self._piece += self._previous is not None and (run != self._run or restarts(self._previous, pose))
        self._previous, self._run, self.last = pose, run, PoseRow.of(pose, self._piece)
        with self._lock:
            if self._count % (1 << self._epoch) == 0:
                self._rows.append(self.last)
            self._count += 1
            if len(self._rows) > MAX_TRAIL_POSES:
                self._rows, self._epoch = self._rows[::2], self._epoch + 1

    def end(self) -> None:
        """No more poses will come, so the last is kept whatever the thinning."""
        if self.last is not None and self._rows[-1] is not self.last:
            self._rows.append(self.last)

    def row(self, index: int | None) -> PoseRow | None:
        """After `end`: that row, or the last if there is no such row."""
        return self._rows[index] if index is not None and 0 <= index < len(self._rows) else self.last

    def row_at(self, time_s: float) -> PoseRow | None:
        """After `end`, and if time never runs backwards: the first row from then on."""
        return self.row(bisect.bisect_left(self._rows, time_s, key=lambda row: row.time_s))

    def since(self, epoch: int, held: int) -> dict[str, Any]:
        with self._lock:
            first = held if epoch == self._epoch and 0 <= held <= len(self._rows) else 0
            return {"epoch": self._epoch, "first": first, "rows": self._rows[first:]}


class Timeline(Generic[T]):
    """Evenly spaced moments of a stream that lasts `span_s`, and its last, in a nameless scratch file."""

    def __init__(self, encode: Callable[[T], bytes], span_s: float) -> None:
        self.times_s: list[float] = []
        self.spacing_s = span_s / MAX_MOMENTS  # at least
        self._encode, self._span_s = encode, span_s
        self._ends = [0]
        self._due_s = -math.inf
        self._skipped: tuple[float, T] | None = None
        self._lock = threading.Lock()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `close`)

    def __len__(self) -> int:
        return len(self.times_s)

    def add(self, time_s: float, item: T) -> None:
        if time_s < self._due_s or len(self) > MAX_MOMENTS or self._ends[-1] > MAX_TIMELINE_BYTES:
            self._skipped = (time_s, item)
        else:
            share = max(1 / MAX_MOMENTS, self._keep(time_s, item) / MAX_TIMELINE_BYTES)
            self._due_s, self._skipped = time_s + share * self._span_s, None

    def end(self) -> None:
        if self._skipped is not None:
            self._keep(*self._skipped)

    def index_at(self, time_s: float) -> int | None:
        index = bisect.bisect_right(self.times_s, time_s) - 1
        return None if index < 0 else index

    def read(self, index: int | None) -> bytes | None:
        if index is None or not 0 <= index < len(self):
            return None
        with self._lock:
            self._file.seek(self._ends[index])
            return self._file.read(self._ends[index + 1] - self._ends[index])

    def close(self) -> None:
        self._file.close()

    def _keep(self, time_s: float, item: T) -> int:
        data = self._encode(item)
        self.times_s.append(max([time_s, *self.times_s[-1:]]))
        self._ends.append(self._ends[-1] + self._file.write(data))
        return len(data)
