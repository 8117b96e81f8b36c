"""A stream: numbered records in a row of segments.

With a capacity it is a ring. To make room, that takes the frames out of its oldest segments before it deletes any.
"""

import contextlib
import re
import threading
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from hostlink.formats.common.atomic import replacing, sync_folder
from hostlink.recording.openings import Recent, opening
from hostlink.recording.records import Malformed, decode_event, encode_no_frame, kind_in
from hostlink.recording.segments import (
    Header,
    Origin,
    Record,
    Segment,
    SegmentWriter,
    StreamName,
    is_finished,
    open_segment,
)

FOLDER_NAME = "recording"
UNREADABLE_FILES = "unreadable recording files"
MAX_SEGMENT_BYTES = 8 << 20
MAX_SEGMENT_FLUSHES = 3600  # bounds the writer's index, and the search for a record
MAX_RING_SEGMENTS = 1000  # a service that restarts in a loop makes many small ones
SMALL_SEGMENT_BYTES = 8 << 10
SEGMENTS_IN_A_RING = 16
FRAMES_SHARE = 0.5  # of a ring stays open to frames, or weeks of readings would leave a new drive none
_BOOKMARKS = 64


class Position(NamedTuple):
    """A place in a stream. Numbers run on over restarts, but a crash can hand out its unsaved ones a second time."""

    session: int
    sequence: int


class Batch(NamedTuple):
    """Records with consecutive numbers from `first`. Any between the place asked for and `first` are gone."""

    first: Position
    records: list[bytes]
    more: bool
    config: str = ""


def segment_paths(folder: Path, name: StreamName) -> list[Path]:
    paths = [path for path in folder.glob(f"{name}-*.mcap") if re.fullmatch(rf"{name}-[0-9]+", path.stem)]
    return sorted(paths, key=_number)


def open_segments(paths: list[Path], counts: Counter[str]) -> list[Segment]:
    segments = []
    for path in paths:
        try:
            segments.append(open_segment(path))
        except (Malformed, OSError):
            counts[UNREADABLE_FILES] += 1
    return segments


class Stream:
    """One thread appends, flushes and closes. One other may `read`."""

    def __init__(self, folder: Path, name: StreamName, capacity_bytes: int | None = None) -> None:
        self.name = name
        self._folder = folder
        self.capacity_bytes = capacity_bytes
        share_bytes = capacity_bytes // SEGMENTS_IN_A_RING if capacity_bytes else MAX_SEGMENT_BYTES
        self._segment_bytes = min(share_bytes, MAX_SEGMENT_BYTES)
        paths = segment_paths(folder, name)
        self._sizes = {path: path.stat().st_size for path in paths}  # of closed files, oldest first
        self._next_number = _number(paths[-1]) + 1 if paths else 1
        self._lock = threading.Lock()  # for the next two
        self._segments = open_segments(paths, Counter())
        self._settled, self.last_on_disk = self._end_on_disk()  # each record before it is in a file, or lost for good
        self._replacing = threading.Lock()  # a file is not replaced while it is being read
        in_ring = self._segments if capacity_bytes and name == "inputs" else ()
        self._with_frames = {segment.path for segment in in_ring if _may_hold_frames(segment)}
        self._writer: SegmentWriter | None = None
        self._flushes = 0
        self._unflushed = self._unsynced = False
        self._bookmarks: dict[Position, tuple[Segment, int]] = {}
        self.end = self._settled
        self.origin = self._segments[-1].header.origin if self._segments else None

    def holds(self, log_id: str) -> bool:
        return any(segment.header.origin.log_id == log_id for segment in self._segments)

    def begin_session(self, origin: Origin) -> None:
        """From now on, `read` tells a host that has all of the earlier sessions where this one starts."""
        self.end = self._settled = Position(origin.session, self.end.sequence)

    def append(self, origin: Origin, kind: str, record: Record, recent: Recent = ()) -> None:
        """After an OSError the stream is still usable, and goes on in a new segment. `recent` is for its opening."""
        try:
            if self._writer and (origin != self.origin or self._is_full(self._writer)):
                self.close()
            self.origin = origin
            writer = self._writer or self._begin(
                Header(self.name, record.sequence, origin, opening(recent, record.time_s))
            )
            if kind == "frame":
                self._with_frames.add(writer.segment.path)
            writer.add(kind, record)
            self._unflushed = self._unsynced = True
        except OSError:
            self._abandon()
            raise
        finally:
            self.skip(origin, record.sequence)

    def skip(self, origin: Origin, sequence: int) -> None:
        """Pass over a record that could not be written, so that `read` reports it as lost."""
        self.end = Position(origin.session, sequence + 1)

    def flush(self, sync: bool = True) -> None:
        try:
            if self._writer and (self._unflushed or (sync and self._unsynced)):
                self._writer.flush(sync)
                self._flushes += 1
                self._unflushed, self._unsynced = False, not sync
        except OSError:
            self._abandon()
            raise
        finally:
            with self._lock:
                self._settled = self.end

    def close(self) -> None:
        if writer := self._writer:
            try:
                writer.finish()
            finally:
                self._abandon()
        with self._lock:
            self._settled = self.end

    def repair_last(self) -> None:
        """Give the segment that a kill left open its index and footer, which other MCAP readers need."""
        if self._segments and not is_finished((segment := self._segments[-1]).path):
            self._rewrite(segment, segment.records(Counter()))

    def read(self, wanted: Position, max_bytes: int) -> Batch:
        """The first records at or after `wanted`: at least one if there are any, then up to `max_bytes`.

        Where records are gone, the opening of the segment after them comes first.
        """
        with self._replacing:
            return self._read(wanted, max_bytes)

    def _read(self, wanted: Position, max_bytes: int) -> Batch:
        with self._lock:
            segments, settled = list(self._segments), self._settled
        start = max((index for index, each in enumerate(segments) if _start(each) <= wanted), default=0)
        for segment in segments[start:] if wanted < settled else ():
            with contextlib.suppress(OSError):  # overwritten just now, or a bad sector: either is reported as a gap
                stand_ins = segment.opening_after(wanted.sequence) if wanted < _start(segment) else []
                if records := stand_ins or self._read_segment(segment, wanted, max_bytes):
                    origin = segment.header.origin
                    first = Position(origin.session, records[0].sequence)
                    more = Position(origin.session, records[-1].sequence + 1) < settled
                    config = origin.config if first != wanted or first == _start(segment) else ""
                    return Batch(first, [record.data for record in records], more, config)
        return Batch(max(wanted, settled), [], more=False)

    def _read_segment(self, segment: Segment, wanted: Position, max_bytes: int) -> list[Record]:
        session = segment.header.origin.session
        marked, offset = self._bookmarks.get(wanted, (None, 0))
        found: list[Record] = []
        size, bookmark = 0, 0
        records = (
            (chunk.offset, record)
            for chunk in segment.chunks(Counter(), offset if marked is segment else 0)
            for record in chunk.records
            if (session, record.sequence) >= wanted
        )
        for chunk_offset, record in records:
            size += len(record.data)
            if found and (size > max_bytes or record.sequence != found[-1].sequence + 1):
                break
            found.append(record)
            bookmark = chunk_offset
        if found:
            self._bookmarks[Position(session, found[-1].sequence + 1)] = (segment, bookmark)
            if len(self._bookmarks) > _BOOKMARKS:
                del self._bookmarks[next(iter(self._bookmarks))]
        return found

    def _is_full(self, writer: SegmentWriter) -> bool:
        return writer.size >= self._segment_bytes or self._flushes >= MAX_SEGMENT_FLUSHES

    def _begin(self, header: Header) -> SegmentWriter:
        self._make_room()
        path = self._folder / f"{self.name}-{self._next_number:06d}.mcap"
        self._next_number += 1
        self._writer = writer = SegmentWriter(path, header)
        self._flushes = 0
        writer.flush(sync=False)
        sync_folder(self._folder)
        with self._lock:
            self._segments.append(writer.segment)
        return writer

    def _make_room(self) -> None:
        if self.capacity_bytes is None:
            return
        room_bytes = self.capacity_bytes - 2 * self._segment_bytes  # a segment ends a little past its size
        while self._sizes and sum(self._sizes.values()) > room_bytes:
            oldest = next(iter(self._sizes))
            framed = [path for path in self._sizes if path in self._with_frames]
            frames_go = oldest in framed or sum(map(self._sizes.__getitem__, framed)) > FRAMES_SHARE * room_bytes
            if not (frames_go and self._take_frames_out(framed[0])):
                self._delete(oldest)
        while len(self._sizes) >= MAX_RING_SEGMENTS:  # the files of starts that came to nothing go before a drive's
            small_bytes = min(SMALL_SEGMENT_BYTES, self._segment_bytes // 4)
            older = list(self._sizes)[: MAX_RING_SEGMENTS * 9 // 10]  # the newest may hold a checkpoint's tail
            self._delete(min(older, key=lambda path: self._sizes[path] > small_bytes))

    def _delete(self, path: Path) -> None:
        with self._lock:
            self._segments = [segment for segment in self._segments if segment.path != path]
        del self._sizes[path]
        self._with_frames.discard(path)
        path.unlink(missing_ok=True)

    def _take_frames_out(self, path: Path) -> bool:
        """False if the disk does not allow it, as when it is full. Only deleting can then make room."""
        try:
            for segment in [each for each in self._segments if each.path == path]:
                self._rewrite(segment, map(_without_frame, segment.records(Counter())))
        except OSError:
            return False
        self._with_frames.remove(path)
        return True

    def _rewrite(self, segment: Segment, records: Iterable[Record]) -> None:
        partial = segment.path.with_suffix(".part")
        partial.unlink(missing_ok=True)
        with contextlib.ExitStack() as stack:
            with replacing(segment.path, partial):
                writer = SegmentWriter(partial, segment.header)
                stack.callback(writer.abandon)
                for record in records:
                    writer.add(kind_in(record.data), record)
                writer.finish()
                self._sizes[segment.path] = partial.stat().st_size
                stack.enter_context(self._replacing)
            rewritten = Segment(segment.path, segment.header, writer.segment.body_offset)
            with self._lock:
                self._segments = [rewritten if each is segment else each for each in self._segments]

    def _abandon(self) -> None:
        writer, self._writer = self._writer, None
        if writer is None:
            return
        writer.abandon()
        path = writer.segment.path
        with contextlib.suppress(OSError):
            if (size := path.stat().st_size) > writer.segment.body_offset:
                self._sizes[path] = size
            else:  # or a full disk's empty files would push good ones out of the ring
                with self._lock:
                    self._segments = [segment for segment in self._segments if segment.path != path]
                path.unlink()

    def _end_on_disk(self) -> tuple[Position, bytes | None]:
        """And the last record, if the last segment has one."""
        if not self._segments:
            return Position(0, 0), None
        end, data = _start(last := self._segments[-1]), None
        for record in last.records(Counter()):
            end, data = Position(end.session, record.sequence + 1), record.data
        return end, data


def _may_hold_frames(segment: Segment) -> bool:
    try:
        return segment.may_hold("frame")
    except OSError:
        return False


def _without_frame(record: Record) -> Record:
    if kind_in(record.data) != "frame":
        return record
    try:
        return record._replace(data=encode_no_frame(decode_event(record.data).time_s))
    except Malformed:
        return record._replace(data=encode_no_frame(record.time_s))


def _start(segment: Segment) -> Position:
    return Position(segment.header.origin.session, segment.header.first_sequence)


def _number(path: Path) -> int:
    return int(path.stem.rpartition("-")[2])
