"""A file of checkpoints. The first is whole, and each later one holds only the blocks that changed, to spare the card.

checkpoint: magic (8 bytes) | version (u32) | pieces, each led by its length (u32) | 0 (u32) | SHA-256 of all that
pieces:     a JSON header, then a zstd stream that has, for each array, a bit for each block and the marked blocks
"""

import hashlib
import math
import struct
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import msgspec
import numpy as np
import zstandard
from numpy.typing import NDArray

from hostlink.recording.segments import Mark
from onboard.devices.settings import ExposureSettings

MAGIC = b"FSLAPMAP"
VERSION = 2  # version 1's notes have no bookmark
PREAMBLE = struct.Struct("<8sI")
LENGTH = struct.Struct("<I")
DIGEST_BYTES = 32
MAX_AXES = 8
MAX_BYTES = 2 << 30  # of a checkpoint's arrays; a map that large needs over ten times as much memory
FREE_BYTES, MAX_EXPANSION = 128 << 20, 1000  # a file may unpack to this, and this many times its size; zeros are free
BLOCK_BYTES = 256
BATCH_BLOCKS = 1024  # a multiple of 8, so that each batch's bits are whole bytes

_KEYS = np.random.default_rng(0).integers(1 << 64, size=BLOCK_BYTES // 8, dtype=np.uint64) | np.uint64(1)

Arrays = dict[str, np.ndarray]
Blocks = NDArray[np.uint8]


class Damaged(Exception):
    """The file is not what was written."""


class TooNew(Exception):
    """The file is whole, but a newer fieldslap wrote it."""


class Bookmark(msgspec.Struct, frozen=True):
    """Where the recording stood, and what the engine needs to go on from there that its state does not hold."""

    mark: Mark
    time_s: float  # the engine's
    motion: list[bytes]  # the records of the command in force, and of those that the lag still held back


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
    lost: bool
    version: int = VERSION
    bookmark: Bookmark | None = None
    same_map_as: Mark | None = None  # in a note of its own: the checkpoint since which the map has not changed
    map_taken: str | None = None  # as in `[state]`
    earlier_maps: tuple[str, ...] = ()  # files in `kept/` with readings of this map that its config has no use for
    origin: tuple[float, float] | None = None  # as in `[area]`
    exposure: ExposureSettings = ExposureSettings()
    unknown: tuple[str, ...] = ()  # as in a Start. Once there is a map, the engine's own state holds it


class Checkpoint(NamedTuple):
    arrays: Arrays
    note: PoseNote
    ignored_bytes: int  # at the file's end, from a later checkpoint that is cut or damaged


class _Header(msgspec.Struct):
    note: PoseNote
    arrays: list[tuple[str, str, list[int]]]  # name, dtype, shape


class Encoder:
    """Encodes one file's checkpoints in turn. Discard it if one of them could not be written."""

    def __init__(self) -> None:
        self._fingerprints: dict[str, NDArray[np.uint64]] = {}  # a 32nd of the memory that a copy would take

    def encode(self, arrays: Mapping[str, np.ndarray], note: PoseNote) -> Iterator[bytes]:
        """The next checkpoint, piece by piece. Nearly all of the work is done without the GIL."""
        preamble = PREAMBLE.pack(MAGIC, VERSION)
        digest = hashlib.sha256(preamble)
        yield preamble
        for piece in filter(None, self._pieces(arrays, note)):
            for part in (LENGTH.pack(len(piece)), piece):
                digest.update(part)
                yield part
        digest.update(LENGTH.pack(0))
        yield LENGTH.pack(0) + digest.digest()

    def _pieces(self, arrays: Mapping[str, np.ndarray], note: PoseNote) -> Iterator[bytes]:
        layout = [(name, array.dtype.str, list(array.shape)) for name, array in arrays.items()]
        yield msgspec.json.encode(_Header(note, layout))
        compressor = zstandard.ZstdCompressor(level=1).compressobj()
        earlier, self._fingerprints = self._fingerprints, {}
        for name, array in arrays.items():
            raw = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
            fingerprints = self._fingerprints[name] = np.empty(math.ceil(len(raw) / BLOCK_BYTES), np.uint64)
            for first, blocks in _batches(raw):
                fingerprints[first : first + BATCH_BLOCKS] = _fingerprint(blocks)
            before = earlier.get(name, fingerprints[:0])[: len(fingerprints)]
            changed = np.ones(len(fingerprints), bool)
            changed[: len(before)] = fingerprints[: len(before)] != before
            yield compressor.compress(np.packbits(changed).tobytes())
            for first, blocks in _batches(raw):
                yield compressor.compress(blocks[changed[first : first + BATCH_BLOCKS]].tobytes())
        yield compressor.flush()


def decode(data: bytes) -> Checkpoint:
    """The file's last intact checkpoint."""
    pieces, rest = _verify(memoryview(data))
    held: dict[str, Blocks] = {}
    most_bytes = FREE_BYTES + MAX_EXPANSION * len(data)
    while True:
        try:
            header = msgspec.json.decode(pieces[0], type=_Header)
            held = _apply(header, b"".join(pieces[1:]), held, most_bytes)
            arrays = {name: np.ndarray(shape, dtype, held[name]) for name, dtype, shape in header.arrays}
        except (msgspec.DecodeError, zstandard.ZstdError, IndexError, TypeError, ValueError, MemoryError) as error:
            raise Damaged(str(error)) from error
        try:
            pieces, rest = _verify(rest)
        except Damaged:
            return Checkpoint(arrays, header.note, len(rest))


def _verify(data: memoryview) -> tuple[list[memoryview], memoryview]:
    """The first checkpoint's pieces, and what follows it."""
    pieces, end = [], PREAMBLE.size
    try:
        magic, version = PREAMBLE.unpack_from(data)
        if magic != MAGIC:
            raise Damaged("it is not a checkpoint")
        while length := LENGTH.unpack_from(data, end)[0]:
            end += LENGTH.size + length
            pieces.append(data[end - length : end])
    except struct.error:
        raise Damaged("it is cut short") from None
    end += LENGTH.size
    if hashlib.sha256(data[:end]).digest() != data[end : end + DIGEST_BYTES]:
        raise Damaged("its checksum is wrong")
    if version > VERSION:
        raise TooNew(f"version {version} was written by a newer fieldslap; this reads {VERSION}")
    return pieces, data[end + DIGEST_BYTES :]


def _apply(header: _Header, compressed: bytes, earlier: dict[str, Blocks], most_bytes: int) -> dict[str, Blocks]:
    """Zeros are never written to new blocks, which then take no memory."""
    sizes = [_size_of(dtype, shape) for _, dtype, shape in header.arrays]
    if sum(sizes) > MAX_BYTES:
        raise ValueError(f"it claims to hold more than the limit of {MAX_BYTES:,} bytes")
    stream, held = zstandard.ZstdDecompressor().stream_reader(compressed), {}
    for (name, _, _), size in zip(header.arrays, sizes, strict=True):
        count = math.ceil(size / BLOCK_BYTES)
        blocks = before = earlier.get(name, np.zeros((0, BLOCK_BYTES), np.uint8))[:count]
        if len(before) < count:
            blocks = np.zeros((count, BLOCK_BYTES), np.uint8)
            for first in range(0, len(before), BATCH_BLOCKS):
                if (batch := before[first : first + BATCH_BLOCKS]).any():
                    blocks[first : first + len(batch)] = batch
        marks = np.unpackbits(np.frombuffer(stream.read(math.ceil(count / 8)), np.uint8))
        for first in range(0, count, BATCH_BLOCKS):
            rows = first + np.flatnonzero(marks[first : first + BATCH_BLOCKS])
            batch = np.frombuffer(stream.read(len(rows) * BLOCK_BYTES), np.uint8).reshape(len(rows), BLOCK_BYTES)
            if batch.any() or blocks[rows].any():
                if (most_bytes := most_bytes - batch.nbytes) < 0:
                    raise ValueError("it unpacks to far more than a checkpoint of its size can")
                blocks[rows] = batch
        held[name] = blocks
    return held


def _size_of(dtype: str, shape: list[int]) -> int:
    if np.dtype(dtype).hasobject or len(shape) > MAX_AXES or min(shape, default=0) < 0:
        raise ValueError("an array's type or shape is impossible")
    return math.prod(shape) * np.dtype(dtype).itemsize


def _batches(raw: NDArray[np.uint8]) -> Iterator[tuple[int, Blocks]]:
    """Runs of blocks, each with the number of its first. The last block is filled out with zeros."""
    for offset in range(0, len(raw), BATCH_BLOCKS * BLOCK_BYTES):
        batch = raw[offset : offset + BATCH_BLOCKS * BLOCK_BYTES]
        if short := -len(batch) % BLOCK_BYTES:
            batch = np.concatenate([batch, np.zeros(short, np.uint8)])
        yield offset // BLOCK_BYTES, batch.reshape(-1, BLOCK_BYTES)


def _fingerprint(blocks: Blocks) -> NDArray[np.uint64]:
    """64 bits a block. Each step is reversible, so a change to one word always shows, and to several all but always."""
    words = blocks.view(np.uint64)
    for _ in range(2):
        words = words ^ (words >> np.uint64(32))  # or sign bits would cancel in pairs
        words *= _KEYS
    return np.asarray(words.sum(axis=1))
