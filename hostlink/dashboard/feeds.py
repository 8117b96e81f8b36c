"""What the page is shown of one robot, live or saved, in bounded memory. Any thread may ask."""

import bisect
import json
import math
import tempfile
import threading
import time
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from hostlink.cleanup import Closable
from hostlink.formats.results.files import grid_spacing, plain
from hostlink.link.host.client import RobotClient
from hostlink.model.errors import InputError
from hostlink.model.estimates import STATES, Estimate, MapSummary
from hostlink.model.events import Frame
from hostlink.model.sparse_maps import thinned
from hostlink.recording.records import MAX_MAP_CELLS, MapRecord, decode_map_or_health, encode_map
from hostlink.recording.saved import Saved
from hostlink.report.track import restarts

MAX_TRAIL_POSES = 8000
MAX_MOMENTS = 600  # maps, frames or health reports that the slider can stop at
MAX_TIMELINE_BYTES = 256 << 20
HISTORY_POSES = 20_000  # asked of a robot that was driving before `watch` began

T = TypeVar("T")


def pose_cells(pose: Estimate, piece: int) -> list[float]:
    """A pose in the order in which the page reads it."""
    place = (pose.time_s, pose.x_m, pose.y_m, pose.heading_rad)
    covariance = (pose.var_x_m2, pose.cov_xy_m2, pose.var_y_m2)
    return [*place, *covariance, STATES.index(pose.state), int(pose.mapping), piece]


def _map_record(field: MapSummary) -> bytes:
    """A result folder's map may be larger than a record can hold."""
    step = math.ceil(math.sqrt(2 * field.mean.size / MAX_MAP_CELLS)) if field.mean.size > MAX_MAP_CELLS else 1
    return encode_map(0.0, thinned(field, step, grid_spacing(field.x_m, field.y_m)), exact=False)


def _with_counts(health: dict[str, Any], origin: str, ours: Mapping[str, int]) -> dict[str, Any]:
    """A robot's health, with what was lost on this side among its counts."""
    counts = health.get("counts")
    added = {f"{origin}: {cause}": count for cause, count in ours.items()}
    return health | {"counts": (counts if isinstance(counts, dict) else {}) | added}


class Trail:
    """The whole track, thinned by half whenever it fills. `epoch` then changes, and the page fetches it afresh."""

    def __init__(self) -> None:
        self.last: list[float] | None = None
        self._previous: Estimate | None = None
        self._rows: list[list[float]] = []
        self._epoch = self._count = self._piece = self._run = 0
        self._lock = threading.Lock()

    def add(self, pose: Estimate, run: int = 1) -> None:
        if not all(map(math.isfinite, (pose.time_s, pose.x_m, pose.y_m))):
            return
        self._piece += self._previous is not None and (run != self._run or restarts(self._previous, pose))
        self._previous, self._run, self.last = pose, run, pose_cells(pose, self._piece)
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

    def since(self, epoch: int, held: int) -> dict[str, Any]:
        with self._lock:
            first = held if epoch == self._epoch and 0 <= held <= len(self._rows) else 0
            return {"epoch": self._epoch, "first": first, "rows": self._rows[first:]}


class Feed(Closable):
    """Maps and pictures go by revision, so that the page fetches one only when it has changed."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.trail = Trail()

    @abstractmethod
    def link(self) -> dict[str, Any] | None:
        """How fresh a live robot's data is; None for what is saved."""

    @abstractmethod
    def moment(self, time_s: float) -> dict[str, Any]:
        """The "health", and the revisions of the "map" and the "picture", at a time. A live robot has only now."""

    @abstractmethod
    def map(self, revision: int) -> MapSummary | None: ...

    @abstractmethod
    def picture(self, revision: int) -> bytes | None: ...


class LiveFeed(Feed):
    def __init__(self, address: str) -> None:
        self._client = RobotClient(address, history=HISTORY_POSES, panorama=True)
        super().__init__(self._client.address)
        self._pose_heard_s: float | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._follow, name=f"trail {self.name}", daemon=True)
        self._client.start()
        self._thread.start()

    def link(self) -> dict[str, Any]:
        client = self._client
        pose, map_time_s = client.state.pose, client.state.map_time_s
        return {
            "connected": client.connected,
            "problem": client.problem,
            "age_s": client.age_s,
            "pose_age_s": None if self._pose_heard_s is None else time.monotonic() - self._pose_heard_s,
            "map_lag_s": None if pose is None or map_time_s is None else max(pose.time_s - map_time_s, 0.0),
        }

    def moment(self, time_s: float) -> dict[str, Any]:
        client = self._client
        return {
            "pose": pose_cells(client.state.pose, -1) if client.state.pose else self.trail.last,
            "health": _with_counts(client.state.health, "host", client.counts),
            "map": None if client.state.map is None else client.state.map_revision,
            "picture": None if client.panorama is None else client.panorama_revision,
        }

    def map(self, revision: int) -> MapSummary | None:
        return self._client.state.map

    def picture(self, revision: int) -> bytes | None:
        return self._client.panorama

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._client.close()

    def _follow(self) -> None:
        newest = None
        while not self._closing.is_set():
            for pose in self._client.take_poses(0.2):
                self.trail.add(pose)
            if self._client.state.pose is not newest:  # a backlog of old poses does not make the data fresh
                newest, self._pose_heard_s = self._client.state.pose, time.monotonic()


class _Timeline:
    """Evenly spaced moments of a stream, and its last, in a nameless scratch file."""

    def __init__(self, items: Iterable[tuple[float, T]], encode: Callable[[T], bytes], span_s: float) -> None:
        self._times_s: list[float] = []
        self._ends = [0]
        self._lock = threading.Lock()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `close`)
        due_s, skipped = -math.inf, None
        for time_s, item in items:
            if time_s < due_s or len(self._times_s) > MAX_MOMENTS or self._ends[-1] > MAX_TIMELINE_BYTES:
                skipped = (time_s, item)
            else:
                share = max(1 / MAX_MOMENTS, self._keep(time_s, encode(item)) / MAX_TIMELINE_BYTES)
                due_s, skipped = time_s + share * span_s, None
        if skipped is not None:
            self._keep(skipped[0], encode(skipped[1]))

    def __len__(self) -> int:
        return len(self._times_s)

    def index_at(self, time_s: float) -> int | None:
        index = bisect.bisect_right(self._times_s, time_s) - 1
        return None if index < 0 else index

    def read(self, index: int | None) -> bytes | None:
        if index is None or not 0 <= index < len(self):
            return None
        with self._lock:
            self._file.seek(self._ends[index])
            return self._file.read(self._ends[index + 1] - self._ends[index])

    def close(self) -> None:
        self._file.close()

    def _keep(self, time_s: float, data: bytes) -> int:
        self._times_s.append(max([time_s, *self._times_s[-1:]]))
        self._ends.append(self._ends[-1] + self._file.write(data))
        return len(data)


class SavedFeed(Feed):
    def __init__(self, saved: Saved) -> None:
        super().__init__(saved.name)
        earliest_s, latest_s = math.inf, -math.inf
        for run, pose in saved.poses():
            self.trail.add(pose, run)
            earliest_s, latest_s = min(earliest_s, pose.time_s), max(latest_s, pose.time_s)
        self.trail.end()
        span_s = max(latest_s - earliest_s, 0.0)
        self._maps = _Timeline(saved.maps(), _map_record, span_s)
        if self.trail.last is None and not self._maps:
            self._maps.close()
            raise InputError(f"{saved.path}: it holds no poses or map; for a run, `fieldslap replay` makes them")
        frames = ((event.time_s, event.image) for event in saved.events() if isinstance(event, Frame))
        self._frames = _Timeline(frames, bytes, span_s)
        self._health = _Timeline(saved.health(), lambda health: json.dumps(plain(health)).encode(), span_s)
        self._damage = saved.counts

    def link(self) -> None:
        return None

    def moment(self, time_s: float) -> dict[str, Any]:
        health = json.loads(self._health.read(self._health.index_at(time_s)) or "{}")
        return {
            "pose": None,  # the page picks it from the trail
            "health": _with_counts(health, "file", self._damage),
            "map": self._maps.index_at(time_s),
            "picture": self._frames.index_at(time_s),
            "only_final_map": len(self._maps) == 1,
        }

    def map(self, revision: int) -> MapSummary | None:
        data = self._maps.read(revision)
        record = None if data is None else decode_map_or_health(data)
        return record.summary() if isinstance(record, MapRecord) else None

    def picture(self, revision: int) -> bytes | None:
        return self._frames.read(revision)

    def close(self) -> None:
        for timeline in (self._maps, self._frames, self._health):
            timeline.close()
