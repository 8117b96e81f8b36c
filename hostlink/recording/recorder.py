"""The robot's ring: three streams, written by a thread of their own so that a slow SD card never holds up the loop."""

import logging
import math
import secrets
import shutil
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

import msgspec

from hostlink.model.estimates import MapSummary
from hostlink.model.sparse_maps import mapped_sites
from hostlink.recording.folder_lock import FolderLock
from hostlink.recording.openings import Recent, RecentRecords
from hostlink.recording.records import encode_map, kind_in
from hostlink.recording.segments import Origin, Record, StreamName
from hostlink.recording.streams import Stream

FLUSH_INTERVAL_S = 0.9  # under a second, with room for the writing itself
MAX_QUEUED_BYTES = 16 << 20  # a stream
MAP_INTERVAL_S = 60.0
MAP_BYTES_S = 300  # a large map is recorded less often, to spare the card
RING_SHARES: dict[StreamName, float] = {"poses": 0.1, "inputs": 0.85, "maps": 0.05}
_RECORD_OVERHEAD_BYTES = 150

logger = logging.getLogger(__name__)


class _Queue:
    """Each field has one writer: the loop adds, and the recorder's thread takes."""

    def __init__(self) -> None:
        self.items: deque[tuple[Origin, Record, Recent]] = deque()
        self.added_bytes = self.taken_bytes = 0


class Recorder:
    def __init__(self, folder: Path, capacity_bytes: int, sync_interval_s: float, counts: Counter[str]) -> None:
        self.fault: str | None = None
        self._sync_interval_s = sync_interval_s
        self._counts = counts
        self._lock_file: FolderLock | None = None
        try:
            self._lock_file = FolderLock(folder)
            held_bytes = sum(path.stat().st_size for path in folder.iterdir())
            # Checkpoints share the disk, so the ring leaves half of what is free.
            capacity_bytes = min(capacity_bytes, max(held_bytes, (held_bytes + shutil.disk_usage(folder).free) // 2))
        except OSError as error:
            self._note_fault(error)
        self.streams = {
            name: Stream(folder, name, max(int(share * capacity_bytes), 4096)) for name, share in RING_SHARES.items()
        }
        earlier = [stream.origin for stream in self.streams.values() if stream.origin]
        last = max(earlier, key=lambda origin: origin.session, default=Origin(secrets.token_hex(8), 0))
        # Counting from the wall clock keeps a start that could write nothing from having its number used again.
        self.origin = Origin(last.log_id, max(last.session + 1, int(time.time())))
        for stream in self.streams.values():
            stream.begin_session(self.origin)
        self.next_sequence = {name: stream.end.sequence for name, stream in self.streams.items()}
        self._inputs_origin = self.origin
        self._recent = RecentRecords(self.streams["poses"].last_on_disk)
        self._queues = {name: _Queue() for name in self.streams}
        self._max_map_bytes = RING_SHARES["maps"] * capacity_bytes / 2
        self._map: tuple[float, MapSummary] | None = None
        self._written_map: tuple[float, MapSummary] | None = None
        self._health: tuple[float, bytes] | None = None
        self._maps_due_s = -math.inf
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    def set_config(self, config_json: str) -> None:
        self._inputs_origin = msgspec.structs.replace(self.origin, config=config_json)

    def add(self, name: StreamName, time_s: float, data: bytes) -> int:
        """Returns the record's number. One that is dropped keeps its number, so that hosts see the gap."""
        queue, sequence = self._queues[name], self.next_sequence[name]
        self.next_sequence[name] += 1
        if queue.added_bytes - queue.taken_bytes > MAX_QUEUED_BYTES:
            self._counts[f"{name} not recorded: the disk is too slow"] += 1
        else:
            queue.added_bytes += len(data) + _RECORD_OVERHEAD_BYTES
            origin, recent = (self._inputs_origin, self._recent.records) if name == "inputs" else (self.origin, ())
            queue.items.append((origin, Record(sequence, time_s, data), recent))
        if name != "maps":
            self._recent.note(data)
        return sequence

    def offer_map(self, time_s: float, summary: MapSummary) -> None:
        self._map = (time_s, summary)

    def offer_health(self, time_s: float, record: bytes) -> None:
        self._health = (time_s, record)

    def close(self, timeout_s: float = 30.0) -> None:
        self._stopping.set()
        self._thread.join(timeout_s)

    def _run(self) -> None:
        flush_at_s = synced_s = time.monotonic()
        stopping = False
        while not stopping:
            flush_at_s = max(flush_at_s + FLUSH_INTERVAL_S, time.monotonic())
            stopping = self._stopping.wait(flush_at_s - time.monotonic())
            self._queue_maps(stopping)
            for name, stream in self.streams.items():
                self._write(stream, self._queues[name])
            if time.monotonic() + FLUSH_INTERVAL_S - synced_s >= self._sync_interval_s:
                synced_s = time.monotonic()
                for stream in self.streams.values():
                    self._attempt(partial(stream.flush, sync=True))
        for stream in self.streams.values():
            self._attempt(stream.close)
        if self._lock_file:
            self._lock_file.close()

    def _queue_maps(self, stopping: bool) -> None:
        if not stopping and time.monotonic() < self._maps_due_s:
            return
        size = 0
        if (newest := self._map) and newest is not self._written_map:
            self._written_map = newest
            if (size := 16 * int(mapped_sites(newest[1]).sum())) <= self._max_map_bytes:
                self.add("maps", newest[0], encode_map(*newest, exact=True))
        if health := self._health:
            self.add("maps", *health)
        if size or health:
            self._maps_due_s = time.monotonic() + max(MAP_INTERVAL_S, size / MAP_BYTES_S)

    def _write(self, stream: Stream, queue: _Queue) -> None:
        count, failed = len(queue.items), False
        for _ in range(count):
            origin, record, recent = queue.items.popleft()
            queue.taken_bytes += len(record.data) + _RECORD_OVERHEAD_BYTES
            if failed:  # try the disk once a flush, not once a record
                stream.skip(origin, record.sequence)
            else:
                failed = not self._attempt(partial(stream.append, origin, kind_in(record.data), record, recent))
        if not self._attempt(partial(stream.flush, sync=False)) or failed:
            self._counts[f"{stream.name} not recorded: the disk failed"] += count
        elif count:
            self.fault = None

    def _attempt(self, action: Callable[[], None]) -> bool:
        try:
            action()
        except OSError as error:
            self._note_fault(error)
            return False
        return True

    def _note_fault(self, error: OSError) -> None:
        fault = f"not recording ({error.strerror}), so a host gets only the poses that it is connected for"
        if not self._counts["recording writes that failed"]:
            logger.warning(fault)
        self._counts["recording writes that failed"] += 1
        self.fault = fault
