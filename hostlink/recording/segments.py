"""One MCAP file of a recording: a header, then numbered records of one stream and one session.

The mcap library writes them. Reading is done here, because its readers give up at the first cut or damaged chunk,
trust the sizes that a file states, and cannot follow a file that is still growing.
"""

import os
import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, BinaryIO, Literal, NamedTuple

import msgspec
import zstandard
from mcap.opcode import Opcode

from hostlink.model.errors import InputError
from hostlink.recording.records import MAX_MAP_BYTES, MAX_RECORD_BYTES, Malformed, public_config, public_record

FORMAT_VERSION = 1
PROFILE = "fieldslap"
CHUNK_BYTES = 256 << 10
CUT_FILES = "recording files cut short"
DAMAGED_CHUNKS = "damaged recording chunks"

_MAGIC = b"\x89MCAP0\r\n"
_RECORD = struct.Struct("<BQ")  # opcode, length
_CHUNK = struct.Struct("<QQQII")  # first time, last time, unpacked size, CRC, length of the compression's name
_MESSAGE = struct.Struct("<HIQQ")  # channel, sequence, log time, publish time
_LENGTH = struct.Struct("<I")
_FOOTER = struct.Struct("<BQQQI8s")  # opcode, length, the summary's offset, that of its index, CRC, magic
_CHANNEL_LIST_BYTES = 4096
_MAX_CHUNK_RECORDS = 2 * CHUNK_BYTES // _MESSAGE.size

StreamName = Literal["poses", "inputs", "maps"]
Count = Annotated[int, msgspec.Meta(ge=0, lt=1 << 53)]


class Mark(msgspec.Struct, frozen=True):
    """The place just before one of a robot's inputs."""

    run: str  # drawn at each start, since a power cut can hand out a session's number a second time
    sequence: Count


class Lineage(msgspec.Struct, frozen=True):
    """Which state a run's inputs went into, so that a robot knows what may be replayed onto a checkpoint."""

    first: Mark
    follows: Mark | None  # the end of the earlier inputs that the state held; None if it came from elsewhere
    boot_id: str


class Origin(msgspec.Struct, frozen=True):
    """The start of the robot's service that some records came from."""

    log_id: str  # drawn when the robot's ring is first made
    session: Count  # counts the starts
    generation: Count = 0  # counts the log ids that a capture has met
    config: str = ""  # the session's settings as JSON, so that inputs replay when their beginning is overwritten
    lineage: Lineage | None = None  # only on the robot; readers that do not know it pass over it

    @property
    def order(self) -> tuple[int, int]:
        return self.generation, self.session


class Header(msgspec.Struct, frozen=True):
    stream: StreamName
    first_sequence: Count
    origin: Origin
    opening: tuple[bytes, ...] = ()  # only on the robot: see `openings`


class Record(NamedTuple):
    sequence: int
    time_s: float
    data: bytes


class Chunk(NamedTuple):
    offset: int
    records: list[Record]


@dataclass(frozen=True, slots=True)
class Segment:
    """A file whose header has been read."""

    path: Path
    header: Header
    body_offset: int

    def chunks(self, counts: Counter[str], offset: int = 0) -> Iterator[Chunk]:
        """Every whole chunk from `offset` on. One that is damaged is counted and skipped."""
        with self.path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            offset = offset or self.body_offset
            while offset + _RECORD.size <= size:
                file.seek(offset)
                opcode, length = _RECORD.unpack(file.read(_RECORD.size))
                if opcode == Opcode.DATA_END and length == 4:
                    return
                # A power cut can leave zeros where the last writes should be.
                if opcode == 0 or offset + _RECORD.size + length > size:
                    break
                if opcode == Opcode.CHUNK:
                    try:
                        yield Chunk(offset, self._records(_unpack_chunk(file, length, self.header.stream)))
                    except (Malformed, struct.error, zstandard.ZstdError):
                        counts[DAMAGED_CHUNKS] += 1
                elif opcode != Opcode.CHANNEL:
                    counts[DAMAGED_CHUNKS] += 1
                offset += _RECORD.size + length
            counts[CUT_FILES] += 1

    def records(self, counts: Counter[str]) -> Iterator[Record]:
        for chunk in self.chunks(counts):
            yield from chunk.records

    def opening_after(self, sequence: int) -> list[Record]:
        """For a reader that lacks the records from `sequence` up to this file: stand-ins for the last few of them."""
        opening, end = self.header.opening, self.header.first_sequence
        first = end - len(opening)
        return [Record(first + index, 0.0, data) for index, data in enumerate(opening)] if first >= sequence else []

    def may_hold(self, kind: str) -> bool:
        """False if the summary of a finished file, which lists its topics first, lacks this one."""
        with self.path.open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _FOOTER.size, 0))
            _, _, offset, _, _, magic = _FOOTER.unpack(file.read().rjust(_FOOTER.size))
            if magic != _MAGIC or not 0 < offset < file.tell():
                return True
            file.seek(offset)
            return _LENGTH.pack(len(kind) + 1) + f"/{kind}".encode() in file.read(_CHANNEL_LIST_BYTES)

    def _records(self, data: bytes) -> list[Record]:
        records = []
        first, offset, count = self.header.first_sequence, 0, 0
        while offset < len(data):
            opcode, length = _RECORD.unpack_from(data, offset)
            start, offset = offset + _RECORD.size, offset + _RECORD.size + length
            if offset > len(data) or (count := count + 1) > _MAX_CHUNK_RECORDS:
                raise Malformed("a record runs past its chunk, or there are too many")
            if opcode == Opcode.MESSAGE:
                _, low_bits, time_ns, _ = _MESSAGE.unpack_from(data, start)
                sequence = first + (low_bits - first) % (1 << 32)  # MCAP keeps only 32 bits
                records.append(Record(sequence, time_ns / 1e9, public_record(data[start + _MESSAGE.size : offset])))
        return records


def open_segment(path: Path) -> Segment:
    """Raises Malformed if it has no header of ours, and InputError if a newer fieldslap wrote it."""
    with path.open("rb") as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise Malformed("not an MCAP file")
        try:
            if _strings(_read_record(file, Opcode.HEADER), 0)[0] != PROFILE:
                raise Malformed("an MCAP file, but not a fieldslap recording")
            metadata = _read_record(file, Opcode.METADATA)
            words = _strings(metadata, 2 * _LENGTH.size + len(PROFILE))
            values = dict(zip(words[::2], words[1::2], strict=True))
            version = int(values["version"])
            if version <= FORMAT_VERSION:
                return Segment(path, _public(msgspec.json.decode(values["header"], type=Header)), file.tell())
        except Malformed:
            raise
        except (ValueError, LookupError, struct.error, msgspec.MsgspecError, RecursionError) as error:
            raise Malformed("its header is damaged") from error
    raise InputError(f"{path}: version {version} was written by a newer fieldslap; this reads {FORMAT_VERSION}")


class SegmentWriter:
    def __init__(self, path: Path, header: Header) -> None:
        from mcap.writer import IndexType, Writer  # slow to import, and most commands only read

        self._file = path.open("xb")
        self._channels: dict[str, int] = {}
        self._unflushed_bytes = 0
        # An index entry for each message would add half again to what the SD card takes.
        self._mcap = Writer(self._file, chunk_size=CHUNK_BYTES, index_types=IndexType.CHUNK | IndexType.METADATA)
        self._mcap.start(profile=PROFILE)
        header = _public(header)
        metadata = {"version": str(FORMAT_VERSION), "header": msgspec.json.encode(header).decode()}
        self._mcap.add_metadata(PROFILE, metadata)
        self.segment = Segment(path, header, self._file.tell())

    @property
    def size(self) -> int:
        """At most what the file will hold after the next flush."""
        return self._file.tell() + self._unflushed_bytes

    def add(self, kind: str, record: Record) -> None:
        if kind not in self._channels:
            self._channels[kind] = self._mcap.register_channel(f"/{kind}", "msgpack", schema_id=0)
        self._unflushed_bytes = min(self._unflushed_bytes + len(record.data) + _MESSAGE.size, CHUNK_BYTES)
        time_ns = int(min(record.time_s, 1e10) * 1e9) if record.time_s > 0 else 0
        self._mcap.add_message(
            self._channels[kind], time_ns, public_record(record.data), time_ns, record.sequence % (1 << 32)
        )

    def flush(self, sync: bool) -> None:
        """Hand what was added to the kernel, which outlives this process; `sync` outlives the power too."""
        self._mcap.flush()
        self._unflushed_bytes = 0
        if sync:
            os.fsync(self._file.fileno())

    def finish(self) -> None:
        with self._file:
            self._mcap.finish()
            self._file.flush()
            os.fsync(self._file.fileno())

    def abandon(self) -> None:
        """Close after a failed write. The file still reads up to its last whole chunk."""
        try:
            self._file.close()
        except OSError:
            return


def is_finished(path: Path) -> bool:
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - len(_MAGIC), 1))
        return file.read() == _MAGIC


def _public(header: Header) -> Header:
    origin = msgspec.structs.replace(header.origin, config=public_config(header.origin.config))
    return msgspec.structs.replace(header, origin=origin)


def _read_record(file: BinaryIO, expected: Opcode) -> bytes:
    opcode, length = _RECORD.unpack(file.read(_RECORD.size))
    if opcode != expected or length > MAX_RECORD_BYTES or len(data := file.read(length)) < length:
        raise Malformed("its header is damaged")
    return data


def _strings(data: bytes, offset: int) -> list[str]:
    strings = []
    while offset < len(data):
        (length,) = _LENGTH.unpack_from(data, offset)
        offset += _LENGTH.size + length
        strings.append(data[offset - length : offset].decode())
    return strings


def _unpack_chunk(file: BinaryIO, length: int, stream: StreamName) -> bytes:
    most_bytes = (MAX_MAP_BYTES if stream == "maps" else MAX_RECORD_BYTES) + 2 * CHUNK_BYTES
    if length > most_bytes:
        raise Malformed("the chunk is too large")
    body = file.read(length)
    _, _, size, crc, name_length = _CHUNK.unpack_from(body)
    if size > most_bytes or body[_CHUNK.size : _CHUNK.size + name_length] != b"zstd":
        raise Malformed("the chunk is too large, or not zstd")
    packed = memoryview(body)[_CHUNK.size + name_length + 8 :]
    if zstandard.frame_content_size(packed) != size:
        raise Malformed("the chunk's sizes disagree")
    data = zstandard.decompress(packed)
    if zlib.crc32(data) != crc:
        raise Malformed("the chunk's CRC is wrong")
    return data
