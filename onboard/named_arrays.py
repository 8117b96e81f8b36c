"""Saved state is a flat mapping of arrays, whose names are paths such as `estimator/pose/mean`."""

import re
from collections.abc import Mapping

import msgspec
import numpy as np
import zstandard
from numpy.typing import NDArray

_ROWS = msgspec.msgpack.Decoder(list[tuple[str, str, list[int], bytes]])
_NUMBER_TYPE = re.compile(r"[<|][biuf][1248]")


def prefixed(prefix: str, arrays: Mapping[str, NDArray]) -> dict[str, NDArray]:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def section(arrays: Mapping[str, NDArray], prefix: str) -> dict[str, NDArray]:
    """The arrays whose names begin `prefix/`, without that."""
    return {key.removeprefix(f"{prefix}/"): array for key, array in arrays.items() if key.startswith(f"{prefix}/")}


def pack(arrays: Mapping[str, NDArray]) -> bytes:
    """A zstd frame, with its size and checksum, of a msgpack list of each array's name, type, shape and bytes."""
    rows = [
        (name, array.dtype.str, array.shape, np.ascontiguousarray(array).tobytes()) for name, array in arrays.items()
    ]
    packed = zstandard.ZstdCompressor(level=1, write_checksum=True).compress(msgspec.msgpack.encode(rows))
    return bytes(memoryview(packed))  # zstandard's own keeps all the room that the worst case would have needed


def unpack(data: bytes, most_bytes: int) -> dict[str, NDArray]:
    """The inverse of `pack`, as arrays that cannot be written to. ValueError if it is damaged or too large."""
    try:
        if not 0 <= (size := zstandard.frame_content_size(data)) <= most_bytes:
            raise ValueError(f"it unpacks to {size:,} bytes, and the limit is {most_bytes:,}")
        rows = _ROWS.decode(zstandard.ZstdDecompressor().decompress(data))
        if odd := [name for name, dtype, _, _ in rows if not _NUMBER_TYPE.fullmatch(dtype)]:
            raise ValueError(f"{odd[0]} does not hold numbers")
        return {name: np.frombuffer(raw, dtype).reshape(shape) for name, dtype, shape, raw in rows}
    except (zstandard.ZstdError, msgspec.DecodeError, TypeError) as error:
        raise ValueError(str(error)) from error
