"""Copying one robot's records into a folder, across outages and restarts of either side."""

import contextlib
import logging
import math
import time
from collections import Counter
from functools import partial
from pathlib import Path

from hostlink.link.host.connection import MALFORMED_MESSAGES, Connection
from hostlink.link.host.live import LiveState
from hostlink.link.host.stream_sync import Requester, StreamSync
from hostlink.link.protocol import messages
from hostlink.model.errors import InputError
from hostlink.model.events import Session
from hostlink.recording import records
from hostlink.recording.folder_lock import FolderLock
from hostlink.recording.reader import MALFORMED_RECORDS, STREAMS
from hostlink.recording.records import Malformed, MapRecord, kind_in
from hostlink.recording.segments import Origin, Record
from hostlink.recording.streams import FOLDER_NAME, Position, Stream

INPUTS_POLL_S = 3.0
FLUSH_INTERVAL_S, FLUSHES_A_SYNC = 1.0, 5
MAP_INTERVAL_S, MAP_BYTES_S = 2.0, 20_000  # how often the live map is kept, for a time slider
HEALTH_INTERVAL_S = 10.0
FIRST_ANSWER_S = 10.0

logger = logging.getLogger(__name__)


class _FinalSync:
    """The last exchange with a robot: learn where its streams end, then fetch up to there, and the exact map."""

    def __init__(self) -> None:
        self.asked = self.marked = self.has_map = self.kept_map = False
        self.map_revision = 0
        self.map_bytes = bytearray()


class Download:
    """`run` is for a thread of its own. Other threads may read the public attributes, and set the two stop flags."""

    def __init__(self, connection: Connection, out_dir: Path, inputs: bool, wait_s: float) -> None:
        self.connection = connection
        self.out_dir = out_dir
        self.state = LiveState()
        self.stop = False  # fetch what is left, then end
        self.stop_now = False
        self.counts: Counter[str] = Counter()
        self.complete = False  # it holds all that the robot had at their last contact
        self.failure: Exception | None = None
        self._wait_s = wait_s
        self._folder = out_dir / FOLDER_NAME
        self._made = [path for path in (self._folder, *self._folder.parents) if not path.exists()]
        try:
            self._lock = FolderLock(self._folder)
        except OSError as error:
            raise InputError(f"{out_dir}: cannot be the output folder: {error.strerror}") from error
        self._streams = {name: Stream(self._folder, name) for name in STREAMS}
        origins = [stream.origin for stream in self._streams.values() if stream.origin]
        self._origin = max(origins, key=lambda origin: origin.order, default=None)
        self._requester = Requester(connection)
        names: tuple[messages.FetchedStream, ...] = ("poses", "inputs") if inputs else ("poses",)
        self._syncs = {
            name: StreamSync(name, connection, partial(self._write, name), partial(self._lost, name)) for name in names
        }
        self._synced_log_id: str | None = None
        self._final: _FinalSync | None = None
        self._progress_s = self._map_due_s = self._health_due_s = -math.inf
        self._kept_revision = 0
        self._kept_faults: list[object] = []

    @property
    def pose_count(self) -> int:
        return self._streams["poses"].end.sequence

    @property
    def catching_up(self) -> list[str]:
        return [name for name, sync in self._syncs.items() if not sync.caught_up]

    @property
    def is_empty(self) -> bool:
        return not any(stream.origin for stream in self._streams.values())

    def run(self) -> None:
        try:
            for stream in self._streams.values():
                stream.repair_last()
            self._follow()
            self._syncs["poses"].give_up_waiting()
            self._keep_summaries(last=True)
        except Exception as error:  # for the main thread, which still finishes the other robots
            self.failure = error
        finally:
            self.connection.close(linger_ms=100)
            for stream in self._streams.values():
                try:
                    stream.close()
                except OSError as error:
                    self.failure = self.failure or error

    def release(self) -> None:
        """Unlock the folder, and leave nothing behind if nothing was recorded."""
        self._lock.close()
        with contextlib.suppress(OSError):
            if self.is_empty and self._made:
                Path(self._lock.name).unlink(missing_ok=True)
                for folder in self._made:
                    folder.rmdir()

    def _follow(self) -> None:
        flushes, flush_due_s, stopped_s = 0, 0.0, None
        while not self.stop_now and not self.connection.refusal:
            for message in self.connection.receive(0.2):
                try:
                    self._handle(message)
                except Malformed:
                    self.connection.counts[MALFORMED_MESSAGES] += 1
            now_s = time.monotonic()
            if self.stop:
                stopped_s = stopped_s or now_s
                self._final = self._final or _FinalSync()
                if self.complete or self.connection.is_shut or now_s > self._give_up_s(stopped_s):
                    return
            self._ask()
            if now_s >= flush_due_s:
                flushes, flush_due_s = flushes + 1, now_s + FLUSH_INTERVAL_S
                self._keep_summaries(last=False)
                for stream in self._streams.values():
                    stream.flush(sync=flushes % FLUSHES_A_SYNC == 0)

    def _give_up_s(self, stopped_s: float) -> float:
        """The rest is awaited for as long as it keeps coming, even as parts of one long message."""
        if self.connection.heard_s is None:
            return stopped_s + min(self._wait_s, FIRST_ANSWER_S)
        return max(stopped_s, self._progress_s, self.connection.partial_received_s) + self._wait_s

    def _handle(self, message: messages.Reply) -> None:
        match message:
            case messages.Hello():
                self._on_hello(message)
            case messages.Poses():
                self._syncs["poses"].on_live(message)
            case messages.Records() if message.stream in self._syncs:
                self._requester.answered(message.more)
                self._syncs[message.stream].on_records(message)
            case messages.Closing():
                self._final = self._final or _FinalSync()
            case messages.Pong() if self._final and not self._final.marked and self._origin:
                self._final.marked, self._progress_s = True, time.monotonic()
                for name, sync in self._syncs.items():
                    sequence = message.next_pose if name == "poses" else message.next_input
                    sync.end = Position(self._origin.session, sequence)
            case messages.MapPart() if self._final:
                self._requester.answered(was_full=True)
                self._add_map_part(self._final, message)
        self.state.apply(message)

    def _on_hello(self, hello: messages.Hello) -> None:
        last = self._origin
        self._requester.reset()
        if last is None or last.session != hello.session or last.log_id != hello.log_id:
            self._keep_summaries(last=True)
            self._final, self.complete = None, False
            for sync in self._syncs.values():
                sync.end = None
        elif self._final:
            self._final.asked = False
        generation = last.generation if last else 0
        if last and last.log_id != hello.log_id:
            if any(stream.holds(hello.log_id) for stream in self._streams.values()):
                raise InputError(f"{self.out_dir}: has held another robot since this one; capture into a new folder")
            self._syncs["poses"].give_up_waiting()
            generation += 1
            logger.warning("%s: its recording began afresh, or it is another robot", self.connection.address)
        elif last and hello.session < last.session:  # its card was restored, and its clock is behind too
            self._syncs["poses"].give_up_waiting()
            generation, self._synced_log_id = generation + 1, None
        self._origin = Origin(hello.log_id, hello.session, generation)
        for sync in self._syncs.values():
            if self._synced_log_id != hello.log_id:
                self._resume(sync, hello, generation)
            sync.on_hello(hello)
        self._synced_log_id = hello.log_id

    def _resume(self, sync: StreamSync, hello: messages.Hello, generation: int) -> None:
        stream, sync.config = self._streams[sync.stream], ""
        if stream.origin is None or stream.origin.log_id != hello.log_id:
            sync.restart(Position(0, 0))
        elif stream.origin.generation != generation:
            sync.restart(Position(hello.session, 0), roughly=True)
        else:
            sync.restart(stream.end)
            sync.config = stream.origin.config

    def _ask(self) -> None:
        final, batch_bytes = self._final, self._requester.batch_bytes
        if final and not final.asked:
            final.asked = self.connection.send(messages.Ping(0.0))
        if self.complete or not self._requester.is_free():
            return
        if poses := self._syncs["poses"].request(batch_bytes, poll_s=None):
            self._requester.ask(poses)
        elif final and not final.has_map:
            self._requester.ask(messages.GetMap(final.map_revision, len(final.map_bytes), batch_bytes))
        elif "inputs" in self._syncs and (inputs := self._syncs["inputs"].request(batch_bytes, INPUTS_POLL_S)):
            self._requester.ask(inputs)
        elif final and all(sync.is_finished for sync in self._syncs.values()):
            self.complete = True
            self.connection.send(messages.Done())

    def _add_map_part(self, final: _FinalSync, part: messages.MapPart) -> None:
        if part.offset == 0:
            final.map_revision, final.map_bytes = part.revision, bytearray()
        final.has_map = True  # a robot that sends nonsense is not asked again
        if part.offset != len(final.map_bytes) or part.total > records.MAX_MAP_BYTES or (part.total and not part.data):
            raise Malformed("the map's parts do not fit together")
        final.map_bytes += part.data
        self._progress_s = time.monotonic()
        if len(final.map_bytes) < part.total:
            final.has_map = False
        elif part.total:
            data, final.map_bytes = bytes(final.map_bytes), bytearray()
            if not isinstance(record := records.decode_map_or_health(data), MapRecord):
                raise Malformed("not a map")
            self._append_summary(record.time_s, data)
            final.kept_map = True

    def _keep_summaries(self, last: bool) -> None:
        state, now_s = self.state, time.monotonic()
        if self._final and self._final.kept_map:  # the exact map stays the last
            self._kept_revision = state.map_revision
        elif state.map and state.map_revision != self._kept_revision and (last or now_s >= self._map_due_s):
            data = records.encode_map(time_s := state.map_time_s or 0.0, state.map, exact=False)
            self._append_summary(time_s, data)
            self._kept_revision = state.map_revision
            self._map_due_s = now_s + max(MAP_INTERVAL_S, len(data) / MAP_BYTES_S) - FLUSH_INTERVAL_S / 2
        faults = [state.health.get(key) for key in ("verdict", "faults", "devices")]
        due = now_s >= self._health_due_s or faults != self._kept_faults
        if state.health and (last or (self.connection.hello and due)):
            time_s = state.pose.time_s if state.pose else state.map_time_s or 0.0
            self._append_summary(time_s, records.encode_health(time_s, state.health))
            self._health_due_s, self._kept_faults = now_s + HEALTH_INTERVAL_S, faults

    def _append_summary(self, time_s: float, data: bytes) -> None:
        if self._origin:
            stream = self._streams["maps"]
            stream.append(self._origin, kind_in(data), Record(stream.end.sequence, time_s, data))

    def _write(self, name: messages.FetchedStream, position: Position, data: bytes) -> None:
        assert self._origin is not None  # a Hello comes before any record
        try:
            if len(data) > records.MAX_RECORD_BYTES:
                raise Malformed("too large")
            record = records.decode_pose(data) if name == "poses" else records.decode_event(data)
        except Malformed:
            self.counts[MALFORMED_RECORDS] += 1
            return
        sync = self._syncs[name]
        if isinstance(record, Session):
            sync.config = records.config_json(record)
        origin = Origin(self._origin.log_id, position.session, self._origin.generation, sync.config)
        self._streams[name].append(origin, kind_in(data), Record(position.sequence, record.time_s, data))
        self._progress_s = time.monotonic()

    def _lost(self, name: str, first: int, last: int) -> None:
        address, count = self.connection.address, last - first + 1
        logger.warning("%s: the robot no longer holds %s %d to %d (%d of them)", address, name, first, last, count)
