"""One checkpoint's bytes, and replacing a file so that a power cut leaves the old one or the new one.

magic (8 bytes) | version (u32) | header length (u32) | JSON header | zstd stream of the arrays | SHA-256 of all that
"""

import contextlib
import hashlib
import os
import struct
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import msgspec
import numpy as np
import zstandard

MAGIC = b"FSLAPMAP"
VERSION = 1
PREAMBLE = struct.Struct("<8sII")
DIGEST_BYTES = 32
CHUNK_BYTES = 1 << 20
PARTIAL_SUFFIX = ".partial"

Arrays = dict[str, np.ndarray]


class Damaged(Exception):
    """The file is not what was written."""


class TooNew(Exception):
    """The file is whole, but a newer fieldslap wrote it."""


class PoseNote(msgspec.Struct, frozen=True):
    """Where the robot was and how it was moving, which says how far it may have gone since."""

    boot_id: str
    monotonic_s: float
    x_m: float
    y_m: float
    heading_rad: float
    sigma_m: float
    heading_sigma_rad: float
    speed_m_s: float
    turn_rate_rad_s: float
    start: tuple[float, float, float]  # the config's [start], so that an edit to it is noticed
    roamed: bool  # whether the map reaches beyond the start
    lost: bool
    version: int = VERSION


class _Header(msgspec.Struct):
    note: PoseNote
    arrays: list[tuple[str, str, list[int]]]  # name, dtype, shape


def encode(arrays: Mapping[str, np.ndarray], note: PoseNote) -> Iterator[bytes]:
    """The file, piece by piece. Compressing and hashing both release the GIL."""
    digest = hashlib.sha256()
    for piece in _body(arrays, note):
        digest.update(piece)
        yield piece
    yield digest.digest()


def decode(data: bytes) -> tuple[Arrays, PoseNote]:
    body = memoryview(data)[:-DIGEST_BYTES]
    if len(body) < PREAMBLE.size or hashlib.sha256(body).digest() != data[-DIGEST_BYTES:]:
        raise Damaged("its checksum is wrong")
    magic, version, header_bytes = PREAMBLE.unpack_from(body)
    if magic != MAGIC:
        raise Damaged("it is not a checkpoint")
    if version > VERSION:
        raise TooNew(f"version {version} was written by a newer fieldslap; this reads {VERSION}")
    try:
        header = msgspec.json.decode(body[PREAMBLE.size : PREAMBLE.size + header_bytes], type=_Header)
        stream = zstandard.ZstdDecompressor().stream_reader(body[PREAMBLE.size + header_bytes :])
        arrays = {name: np.empty(shape, dtype) for name, dtype, shape in header.arrays}
        for name, array in arrays.items():
            if array.nbytes and stream.readinto(_bytes_of(array)) != array.nbytes:
                raise Damaged(f"{name} is cut short")
    except (msgspec.DecodeError, zstandard.ZstdError, TypeError, ValueError) as error:
        raise Damaged(str(error)) from error
    return arrays, header.note


def write_atomically(path: Path, pieces: Iterable[bytes]) -> int:
    """Write, sync, rename, and sync the folder. Returns the file's size."""
    partial = path.with_name(path.name + PARTIAL_SUFFIX)
    try:
        with partial.open("wb") as file:
            size = sum(file.write(piece) for piece in pieces)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise
    sync(path.parent)
    return size


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _body(arrays: Mapping[str, np.ndarray], note: PoseNote) -> Iterator[bytes]:
    layout = [(name, array.dtype.str, list(array.shape)) for name, array in arrays.items()]
    header = msgspec.json.encode(_Header(note, layout))
    yield PREAMBLE.pack(MAGIC, VERSION, len(header)) + header
    compressor = zstandard.ZstdCompressor(level=1).compressobj()
    for array in arrays.values():
        if array.nbytes:
            raw = _bytes_of(np.ascontiguousarray(array))
            for offset in range(0, len(raw), CHUNK_BYTES):
                yield compressor.compress(raw[offset : offset + CHUNK_BYTES])
    yield compressor.flush()


def _bytes_of(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data
