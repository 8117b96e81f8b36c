"""A bag's messages in the order that they were written, for one whose index was never written or is cut off.

Each reader gives what it can, and then raises `Cut` if the file does not end as it should.
"""

import bz2
import io
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import lz4.frame
import zstandard

from hostlink.formats.bags.detect import MCAP_MAGIC, ROS_1_MAGIC, first_bytes

MAX_RECORD_BYTES = 256 << 20

_MESSAGE_1, _CHUNK_1, _CONNECTION_1 = b"\x02", b"\x05", b"\x07"
_FOOTER_2, _SCHEMA_2, _CHANNEL_2, _MESSAGE_2, _CHUNK_2 = 2, 3, 4, 5, 6
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_DAMAGE = (struct.error, KeyError, ValueError, EOFError, OSError, RuntimeError, zstandard.ZstdError, sqlite3.Error)


class Cut(Exception):
    """The file ends early or is damaged from here on."""


class Message(NamedTuple):
    topic: str
    kind: str  # the type's name, such as nav_msgs/msg/Odometry
    logged_ns: int
    data: bytes


def read_unindexed(path: Path) -> Iterator[Message]:
    start = first_bytes(path)
    try:
        with path.open("rb") as file:
            if start.startswith(ROS_1_MAGIC):
                file.readline(32)
                yield from _ros_1(file, {})
            elif start.startswith(MCAP_MAGIC):
                file.seek(len(MCAP_MAGIC))
                yield from _mcap(file, {}, {})
            else:
                yield from _sqlite(path)
    except _DAMAGE as error:
        raise Cut(str(error)) from error


def uncompressed(data: bytes) -> bytes:
    """A ROS 2 message, which its recorder may have compressed on its own."""
    return _unpack(data, "zstd").read() if data.startswith(_ZSTD_MAGIC) else data


def _exactly(file: BinaryIO, size: int) -> bytes:
    if size > MAX_RECORD_BYTES or len(data := file.read(size)) < size:
        raise EOFError("a record is cut short")
    return data


def _unpack(data: bytes, compression: str) -> BinaryIO:
    """As much of a chunk as can be had, since the last may be cut."""
    unpacked = io.BytesIO()
    source = io.BytesIO(data)
    readers = {"bz2": bz2.open, "lz4": lz4.frame.open, "zstd": zstandard.ZstdDecompressor().stream_reader}
    with readers[compression](source) as stream, suppress(*_DAMAGE):  # type: ignore[operator]
        while unpacked.tell() < MAX_RECORD_BYTES and (block := stream.read(4096)):
            unpacked.write(block)
    unpacked.seek(0)
    return unpacked


def _fields(header: bytes) -> dict[bytes, bytes]:
    fields, stream = {}, io.BytesIO(header)
    while size := stream.read(4):
        name, _, value = _exactly(stream, int.from_bytes(size, "little")).partition(b"=")
        fields[name] = value
    return fields


def _ros_1(file: BinaryIO, connections: dict[bytes, tuple[str, str]]) -> Iterator[Message]:
    """wiki.ros.org/Bags/Format/2.0. A chunk that was being written still has a size of 0."""
    while start := file.read(4):
        fields = _fields(_exactly(file, int.from_bytes(start, "little")))
        (size,) = struct.unpack("<I", file.read(4))
        if fields[b"op"] == _CHUNK_1:
            if (compression := fields[b"compression"].decode()) != "none":  # else its records simply follow
                packed = file.read(min(size or MAX_RECORD_BYTES, MAX_RECORD_BYTES))
                yield from _ros_1(_unpack(packed, compression), connections)
            continue
        data = _exactly(file, size)
        if fields[b"op"] == _CONNECTION_1:
            kind = _fields(data)[b"type"].decode().replace("/", "/msg/")
            connections[fields[b"conn"]] = fields[b"topic"].decode(errors="replace"), kind
        elif fields[b"op"] == _MESSAGE_1:
            seconds, nanoseconds = struct.unpack("<II", fields[b"time"])
            yield Message(*connections[fields[b"conn"]], seconds * 10**9 + nanoseconds, data)


def _text(file: BinaryIO) -> str:
    return _exactly(file, struct.unpack("<I", file.read(4))[0]).decode(errors="replace")


def _mcap(file: BinaryIO, schemas: dict[int, str], channels: dict[int, tuple[str, str]]) -> Iterator[Message]:
    """mcap.dev/spec. The mcap library would drop a cut chunk whole, and a short bag has only one."""
    while start := file.read(9):
        opcode, size = struct.unpack("<BQ", start)
        if opcode == _FOOTER_2:
            return
        if opcode == _CHUNK_2:
            _exactly(file, 28)
            compression, (size,) = _text(file), struct.unpack("<Q", file.read(8))
            if compression:  # else its records simply follow
                yield from _mcap(_unpack(file.read(min(size, MAX_RECORD_BYTES)), compression), schemas, channels)
            continue
        record = io.BytesIO(_exactly(file, size))
        if opcode == _SCHEMA_2:
            (number,), name = struct.unpack("<H", record.read(2)), _text(record)
            schemas[number] = name if "/msg/" in name else name.replace("/", "/msg/")
        elif opcode == _CHANNEL_2:
            number, schema = struct.unpack("<HH", record.read(4))
            channels[number] = _text(record), schemas.get(schema, "")
        elif opcode == _MESSAGE_2:
            number, _, logged_ns, _ = struct.unpack("<HIQQ", record.read(22))
            yield Message(*channels[number], logged_ns, record.read())


def _sqlite(path: Path) -> Iterator[Message]:
    # A killed recorder leaves its newest messages in a write-ahead log, which an immutable database would not read.
    mode = "mode=ro" if path.with_name(f"{path.name}-wal").exists() else "immutable=1"
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as database:
        database.execute("PRAGMA writable_schema = ON")  # SQLite then opens a file that is shorter than it says
        topics = {row[0]: (str(row[1]), str(row[2])) for row in database.execute("SELECT id, name, type FROM topics")}
        for number, logged_ns, data in database.execute("SELECT topic_id, timestamp, data FROM messages ORDER BY id"):
            if not (isinstance(logged_ns, int) and isinstance(data, bytes)):
                raise ValueError("a row is damaged")
            yield Message(*topics[number], logged_ns, data)
