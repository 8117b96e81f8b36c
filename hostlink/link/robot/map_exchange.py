"""Map files on their way in and out, between the server's thread and the service, which checks and makes them."""

import threading
import time
from collections import Counter

from hostlink.link.protocol.map_messages import (
    MAX_CAUSE_CHARS,
    MAX_FILE_BYTES,
    GetMapFile,
    MapFilePart,
    PutMap,
    PutMapPart,
    PutMapState,
    digest_of,
)
from hostlink.link.protocol.messages import MAX_BATCH_BYTES

YIELD_AFTER_S = 15.0  # of silence, after which another host's file may take an unfinished one's place
KEEP_S = 600.0  # of silence, for which a transfer can be resumed
KEPT_FILES = 2
REFUSED = "maps from hosts refused"


class IncomingMap:
    """One file at a time, held in memory so that a broken transfer costs the card nothing."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._lock = threading.Lock()
        self._put: PutMap | None = None
        self._data = bytearray()
        self._outcome: PutMapState | None = None  # once it is all here
        self._heard_s = 0.0

    def answer(self, put: PutMap) -> PutMapState:
        with self._lock:
            if put != self._put:
                if cause := self._objection(put):
                    self._counts[REFUSED] += 1
                    return PutMapState("refused", 0, cause)
                if not self._resumes(put):
                    self._data = bytearray()
                self._put, self._outcome = put, None
            self._heard_s = time.monotonic()
            return self._outcome or PutMapState("receiving", len(self._data))

    def add(self, part: PutMapPart) -> None:
        with self._lock:
            put, end = self._put, part.offset + len(part.data)
            if (
                not put
                or self._outcome
                or (part.ticket, part.offset) != (put.ticket, len(self._data))
                or end > put.total
            ):
                self._counts["map parts out of turn"] += 1
                return
            self._data += part.data
            self._heard_s = time.monotonic()
            if end == put.total:
                self._outcome = PutMapState("checking", end)

    @property
    def waiting(self) -> bool:
        """Whether `take` has a file to give."""
        return self._outcome is not None and bool(self._data)

    def take(self) -> bytes | None:
        """The whole file, which must be answered with `conclude`; None if it is not what the host meant to send."""
        with self._lock:
            put, data, self._data = self._put, self._data, bytearray()
        if put and digest_of(data) == put.digest:
            return bytes(data)
        self.conclude("it was damaged on its way: its checksum is not the one that the host gave")
        return None

    def conclude(self, refusal: str | None) -> None:
        with self._lock:
            total = self._put.total if self._put else 0
            if refusal is None:
                self._outcome = PutMapState("taken", total)
            else:
                self._counts[REFUSED] += 1
                self._outcome = PutMapState("refused", total, refusal[:MAX_CAUSE_CHARS])

    def expire(self, now_s: float) -> None:
        with self._lock:
            if self._put and self._outcome is None and now_s - self._heard_s > KEEP_S:
                self._put, self._data = None, bytearray()
                self._counts["maps from hosts left unfinished"] += 1

    def _resumes(self, put: PutMap) -> bool:
        held = self._put
        return held is not None and self._outcome is None and (held.digest, held.total) == (put.digest, put.total)

    def _objection(self, put: PutMap) -> str:
        if not 0 < put.total <= MAX_FILE_BYTES:
            return f"it has {put.total} bytes, and the link takes from 1 to {MAX_FILE_BYTES}"
        if self._outcome:
            return "the robot is still checking another map" if self._outcome.state == "checking" else ""
        if self._put and not self._resumes(put) and time.monotonic() - self._heard_s < YIELD_AFTER_S:
            return f"another map is being sent to the robot; if that has stopped, try again in {YIELD_AFTER_S:g} s"
        return ""


class OutgoingMap:
    """A file is made when a host asks for one, and kept for a while, so that a download outlasts an outage."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._files: dict[int, MapFilePart] = {}  # by revision, each with the whole of its data
        self._wanted = self._begun = self._made = 0  # revisions
        self._heard_s = 0.0

    def answer(self, request: GetMapFile) -> MapFilePart:
        with self._lock:
            self._heard_s = time.monotonic()
            if (file := self._files.get(request.revision)) is not None:
                data = file.data[request.offset : request.offset + min(request.max_bytes, MAX_BATCH_BYTES)]
                return MapFilePart(file.revision, request.offset, file.total, file.digest, data, file.cause)
            if self._made < request.revision <= self._wanted:
                return MapFilePart(request.revision)
            self._wanted = self._begun + 1
            return MapFilePart(self._wanted)

    def begin(self) -> bool:
        """Whether a host waits for a new file. If so, `offer` or `fail` must follow."""
        with self._lock:
            begun, self._begun = self._begun, self._wanted
            return begun < self._wanted

    def offer(self, data: bytes) -> None:
        if len(data) > MAX_FILE_BYTES:
            self.fail(f"the map has {len(data)} bytes, and the link takes up to {MAX_FILE_BYTES}")
        else:
            self._keep(MapFilePart(self._begun, 0, len(data), digest_of(data), data))

    def fail(self, cause: str) -> None:
        self._keep(MapFilePart(self._begun, cause=cause[:MAX_CAUSE_CHARS]))

    def expire(self, now_s: float) -> None:
        with self._lock:
            if now_s - self._heard_s > KEEP_S:
                self._files.clear()

    def _keep(self, file: MapFilePart) -> None:
        with self._lock:
            self._files[file.revision], self._made = file, file.revision
            if len(self._files) > KEPT_FILES:
                del self._files[min(self._files)]


class MapExchange:
    def __init__(self, counts: Counter[str]) -> None:
        self.incoming, self.outgoing = IncomingMap(counts), OutgoingMap()

    def expire(self, now_s: float) -> None:
        self.incoming.expire(now_s)
        self.outgoing.expire(now_s)
