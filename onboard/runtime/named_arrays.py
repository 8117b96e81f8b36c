"""Saved state is a flat mapping of arrays, whose names are paths such as `estimator/pose/mean`."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

import msgpack
import numpy as np
import zstandard
from numpy.typing import NDArray

MAX_ARRAYS = 1 << 17  # a map has one for each tile of each channel
_MAX_NAME_BYTES, _MAX_AXES = 256, 8
_PACKED_PIECE_BYTES = 512  # zstd expands at most 32,768 times, so a piece gives at most 16 MiB
_PIECE_BYTES = 1 << 16
_MAX_WINDOW_BYTES = 32 << 20
_LONG_BIN = b"\xc6"
_LENGTH_BYTES = {b"\xc4": 1, b"\xc5": 2, _LONG_BIN: 4}  # by the first byte of a msgpack bin
_NUMBER_TYPE = re.compile(r"[<|][biuf][1248]")

T = TypeVar("T")
ArraySource = NDArray | Callable[[], NDArray]


class OnDemand(Mapping[str, NDArray]):
    """Some arrays are made afresh at each look-up, so a reader that takes them in turn never holds them all."""

    def __init__(self, sources: Mapping[str, ArraySource]) -> None:
        self._sources = sources

    def __getitem__(self, name: str) -> NDArray:
        source = self._sources[name]
        return source() if callable(source) else source

    def __iter__(self) -> Iterator[str]:
        return iter(self._sources)

    def __len__(self) -> int:
        return len(self._sources)


def prefixed(prefix: str, arrays: Mapping[str, T]) -> dict[str, T]:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def section(arrays: Mapping[str, NDArray], prefix: str) -> dict[str, NDArray]:
    """The arrays whose names begin `prefix/`, without that."""
    return {key.removeprefix(f"{prefix}/"): array for key, array in arrays.items() if key.startswith(f"{prefix}/")}


def pack(arrays: Mapping[str, NDArray]) -> bytes:
    """A zstd frame, with its size and checksum, of a msgpack list of each array's name, type, shape and bytes."""
    # The arrays go to the compressor as they are, since one message of them all would double their memory.
    packer = msgpack.Packer()
    pieces: list[bytes | memoryview] = [packer.pack_array_header(len(arrays))]
    for name, array in arrays.items():
        about = packer.pack_array_header(4) + b"".join(map(packer.pack, (name, array.dtype.str, array.shape)))
        pieces += [about + _LONG_BIN + array.nbytes.to_bytes(4), array.ravel().view(np.uint8).data]
    compressor = zstandard.ZstdCompressor(level=1, write_checksum=True).compressobj(size=sum(map(len, pieces)))
    return b"".join([*map(compressor.compress, pieces), compressor.flush()])


def unpack(
    data: bytes | memoryview, most_bytes: int, wanted: Callable[[str], bool] = lambda _: True
) -> dict[str, NDArray]:
    """The inverse of `pack`, as arrays that cannot be written to. ValueError if it is damaged or too large.

    It never holds more than the arrays, whatever the data claims. One that is not `wanted` has its shape and type, but
    reads as zeros and takes no memory.
    """
    try:
        if not 0 <= (size := zstandard.frame_content_size(data)) <= most_bytes:
            raise ValueError(f"it unpacks to {size:,} bytes, and the limit is {most_bytes:,}")
        frame = _Frame(data)
        limits = {"max_str_len": _MAX_NAME_BYTES, "max_array_len": 0, "max_map_len": 0}
        rows = msgpack.Unpacker(frame, read_size=_PIECE_BYTES, max_buffer_size=4 * _PIECE_BYTES, **limits)
        if (count := rows.read_array_header()) > MAX_ARRAYS:
            raise ValueError(f"it has {count:,} arrays, and the limit is {MAX_ARRAYS:,}")
        arrays = dict(_read_array(rows, size, wanted) for _ in range(count))
        if rows.read_bytes(1):
            raise ValueError("it does not end after its last array")
        if not frame.ended:
            raise msgpack.OutOfData
    except msgpack.OutOfData:
        raise ValueError("it is cut short") from None
    except (zstandard.ZstdError, msgpack.UnpackException, TypeError) as error:
        raise ValueError(str(error)) from error
    return arrays


def _read_array(rows: msgpack.Unpacker, size: int, wanted: Callable[[str], bool]) -> tuple[str, NDArray]:
    if rows.read_array_header() != 4:
        raise ValueError("an array needs a name, a type, a shape and bytes")
    name, dtype = _read_plain(rows, str), _read_plain(rows, str)
    if not _NUMBER_TYPE.fullmatch(dtype):
        raise ValueError(f"{name} does not hold numbers")
    if (axes := rows.read_array_header()) > _MAX_AXES:
        raise ValueError(f"{name} has {axes:,} axes, and the limit is {_MAX_AXES}")
    shape = [_read_plain(rows, int) for _ in range(axes)]
    length = int.from_bytes(rows.read_bytes(_LENGTH_BYTES.get(bytes(rows.read_bytes(1)), 0)))
    if length != math.prod(shape) * np.dtype(dtype).itemsize or length > size:
        raise ValueError(f"the bytes of {name} do not fit its shape")
    hollow = not wanted(name)
    raw = np.empty(0 if hollow else length, np.uint8)
    for first in range(0, length, _PIECE_BYTES):
        if len(piece := rows.read_bytes(count := min(_PIECE_BYTES, length - first))) < count:
            raise msgpack.OutOfData
        if not hollow:
            raw[first : first + count] = np.frombuffer(piece, np.uint8)
    raw.flags.writeable = False
    return name, np.broadcast_to(np.zeros((), dtype), shape) if hollow else raw.view(dtype).reshape(shape)


def _read_plain(rows: msgpack.Unpacker, kind: type[T]) -> T:
    if type(value := rows.unpack()) is not kind:
        raise ValueError("an array's name, type or shape is of the wrong kind")
    return value


class _Frame:
    """A zstd frame as a file. zstandard's own reader cannot tell whether the frame's checksum was cut off."""

    def __init__(self, data: bytes | memoryview) -> None:
        self._packed, self._ready = memoryview(data), memoryview(b"")
        self._decompressor = zstandard.ZstdDecompressor(max_window_size=_MAX_WINDOW_BYTES).decompressobj()

    @property
    def ended(self) -> bool:
        return bool(self._decompressor.eof)

    def read(self, size: int) -> bytes:
        pieces = []
        while size and (self._ready or (self._packed and not self.ended)):
            if not self._ready:
                packed, self._packed = self._packed[:_PACKED_PIECE_BYTES], self._packed[_PACKED_PIECE_BYTES:]
                self._ready = memoryview(self._decompressor.decompress(packed))
            pieces.append(self._ready[:size])
            self._ready, size = self._ready[size:], size - len(pieces[-1])
        return b"".join(pieces)
