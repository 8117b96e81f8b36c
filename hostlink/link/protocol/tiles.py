"""The live map: tiles of 16 x 16 sites, one byte a value, sent when they change.

A mean is kept to an eighth of its standard deviation, and a standard deviation to 4%. When the budget cannot carry
every change, both steps grow, up to eight times, and shrink again once it can.
"""

import math
import zlib
from typing import Annotated

import msgspec
import numpy as np
from numpy.typing import NDArray

from hostlink.link.protocol.messages import Layout, Tiles, inflate
from hostlink.model.estimates import Floats, MapSummary
from hostlink.recording.records import MAX_MAP_CELLS, Malformed, decode

SIDE = 16
STEPS_PER_SD = 8
SD_STEPS_PER_OCTAVE = 16
COARSENESS = (1, 2, 4, 8)
ROUND_S = 2.5  # detail gives way once the waiting tiles would take longer than this
FIRST_TILE_BYTES = 130  # about what a tile deflates to, until some have been measured
MAX_TILES_A_MESSAGE = 32
_HUGE = 1e30


class _Tile(msgspec.Struct, array_like=True):
    index: Annotated[int, msgspec.Meta(ge=0)]
    exponent: Annotated[int, msgspec.Meta(ge=-200, le=200)]
    base: Annotated[int, msgspec.Meta(ge=-(1 << 53), le=1 << 53)]
    sd_step: Annotated[int, msgspec.Meta(ge=1, le=64)]
    sd_base: Annotated[int, msgspec.Meta(ge=-2000, le=2000)]
    data: Annotated[bytes, msgspec.Meta(min_length=2 * SIDE * SIDE, max_length=2 * SIDE * SIDE)]


_TILES = msgspec.msgpack.Decoder(list[_Tile])


class TiledMap:
    """A map cut into (tile, 16, 16) arrays, once for all hosts."""

    def __init__(self, time_s: float, summary: MapSummary) -> None:
        self.time_s = time_s
        x_range_m, y_range_m = ((float(axis[0]), float(axis[-1])) for axis in (summary.x_m, summary.y_m))
        self.layout = Layout(x_range_m, y_range_m, len(summary.x_m), len(summary.y_m), list(summary.channels))
        self.mean = _cut(np.clip(np.nan_to_num(summary.mean), -_HUGE, _HUGE))
        self.sd = _cut(np.clip(np.nan_to_num(summary.sd, nan=_HUGE), 1 / _HUGE, _HUGE))
        self.sd_steps = (np.log2(self.sd) * SD_STEPS_PER_OCTAVE).astype(np.float32)

    def tile(self, index: int, coarseness: int) -> _Tile:
        mean, sd_steps = self.mean[index], self.sd_steps[index]
        wanted = math.floor(math.log2(self.sd[index].min() * coarseness / STEPS_PER_SD))
        finest = max(float(np.ptp(mean)) / 254, float(np.abs(mean).max()) / 2**50, 1 / _HUGE)
        exponent = max(wanted, math.ceil(math.log2(finest)))
        sd_step = max(coarseness, math.ceil(np.ptp(sd_steps) / 254))
        base, mean_bytes = _to_bytes(mean / 2.0**exponent)
        sd_base, sd_bytes = _to_bytes(sd_steps / sd_step)
        return _Tile(index, exponent, base, sd_step, sd_base, mean_bytes + sd_bytes)


class TileSender:
    """What one host has of maps with one layout, and which tiles it needs next."""

    def __init__(self, tiled: TiledMap) -> None:
        count = len(tiled.mean)
        self.tiled = tiled
        self._sent_mean = np.zeros_like(tiled.mean)
        self._sent_sd_steps = np.zeros_like(tiled.sd_steps)
        self._sent_coarseness = np.full(count, np.inf)
        self._error = np.full(count, np.inf)  # of the host's tile, in the finest steps
        self._good_at_s = np.full(count, -np.inf)  # the newest map that the host's tile was true to
        self._told_as_of_s: float | None = None
        self._tile_bytes = dict.fromkeys(COARSENESS, float(FIRST_TILE_BYTES))

    def update(self, tiled: TiledMap) -> None:
        self.tiled = tiled
        moved = np.abs(tiled.mean - self._sent_mean) / tiled.sd * STEPS_PER_SD
        change = np.maximum(moved, np.abs(tiled.sd_steps - self._sent_sd_steps)).max(axis=(1, 2))
        self._error = np.maximum(change, self._sent_coarseness)

    def next_message(self, spare_bytes_s: float, max_bytes: float) -> Tiles | None:
        """The tiles that have waited longest, or only the news that the host's map still holds."""
        coarseness = next((each for each in COARSENESS if self._fits(each, spare_bytes_s)), COARSENESS[-1])
        self._good_at_s[self._error <= coarseness] = self.tiled.time_s
        due = np.flatnonzero(self._error > coarseness)
        if not len(due):  # nothing is urgent, so the budget's spare bytes refine what was sent coarsely
            due, coarseness = np.flatnonzero(self._error > 1), 1
        count = min(max(int(max_bytes // self._tile_bytes[coarseness]), 2), MAX_TILES_A_MESSAGE)
        chosen = due[np.argsort(self._good_at_s[due], kind="stable")[:count]]
        self._sent_mean[chosen] = self.tiled.mean[chosen]
        self._sent_sd_steps[chosen] = self.tiled.sd_steps[chosen]
        self._sent_coarseness[chosen] = self._error[chosen] = coarseness
        self._good_at_s[chosen] = self.tiled.time_s
        oldest_s = float(self._good_at_s.min(initial=self.tiled.time_s))
        as_of_s = oldest_s if math.isfinite(oldest_s) else None
        if not len(chosen) and as_of_s == self._told_as_of_s:
            return None
        self._told_as_of_s = as_of_s
        tiles = [self.tiled.tile(int(index), coarseness) for index in chosen]
        deflated = zlib.compress(msgspec.msgpack.encode(tiles))
        if tiles:
            self._tile_bytes[coarseness] = (self._tile_bytes[coarseness] + len(deflated) / len(tiles)) / 2
        return Tiles(as_of_s, deflated)

    def _fits(self, coarseness: int, spare_bytes_s: float) -> bool:
        count = int(np.sum(self._error > coarseness))
        return count <= 1 or count * self._tile_bytes[coarseness] <= spare_bytes_s * ROUND_S


class TileReceiver:
    """A host's copy of the map."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._shape = (len(layout.channels), math.ceil(layout.ny / SIDE), math.ceil(layout.nx / SIDE))
        if len(layout.channels) * layout.nx * layout.ny > MAX_MAP_CELLS or math.prod(self._shape) > MAX_MAP_CELLS // 64:
            raise Malformed("the map is too large")
        self._mean, self._sd = (np.zeros((math.prod(self._shape), SIDE, SIDE)) for _ in range(2))
        self._missing = np.ones(len(self._mean), bool)

    @property
    def complete(self) -> bool:
        return not self._missing.any()

    def add(self, message: Tiles) -> int:
        """Returns how many tiles it held."""
        tiles = decode(_TILES, inflate(message.deflated))
        if len(tiles) > MAX_TILES_A_MESSAGE or any(tile.index >= len(self._mean) for tile in tiles):
            raise Malformed("a tile is outside the map")
        for tile in tiles:
            differences = np.frombuffer(tile.data, np.uint8).reshape(2, SIDE, SIDE)
            mean, sd = differences.cumsum(axis=1, dtype=np.uint8).cumsum(axis=2, dtype=np.uint8).astype(np.float64)
            self._mean[tile.index] = (mean + tile.base) * 2.0**tile.exponent
            octaves = (sd + tile.sd_base) * tile.sd_step / SD_STEPS_PER_OCTAVE
            self._sd[tile.index] = np.exp2(np.clip(octaves, -200, 200))
            self._missing[tile.index] = False
        return len(tiles)

    def summary(self) -> MapSummary:
        layout = self._layout
        x_m, y_m = np.linspace(*layout.x_range_m, layout.nx), np.linspace(*layout.y_range_m, layout.ny)
        return MapSummary(x_m, y_m, tuple(layout.channels), self._join(self._mean), self._join(self._sd))

    def _join(self, tiles: Floats) -> Floats:
        channels, rows, columns = self._shape
        grid = tiles.reshape(channels, rows, columns, SIDE, SIDE).transpose(0, 1, 3, 2, 4)
        return grid.reshape(channels, rows * SIDE, columns * SIDE)[:, : self._layout.ny, : self._layout.nx].copy()


def _cut(grid: Floats) -> Floats:
    channels, ny, nx = grid.shape
    rows, columns = math.ceil(ny / SIDE), math.ceil(nx / SIDE)
    # Repeating the edge costs nothing, since it makes the differences zero.
    padded = grid[:, np.minimum(np.arange(rows * SIDE), ny - 1)][:, :, np.minimum(np.arange(columns * SIDE), nx - 1)]
    return padded.reshape(channels, rows, SIDE, columns, SIDE).transpose(0, 1, 3, 2, 4).reshape(-1, SIDE, SIDE)


def _to_bytes(steps: NDArray[np.floating]) -> tuple[int, bytes]:
    """Whole steps above a base, differenced along both axes modulo 256, which leaves a smooth field near zero."""
    whole = np.rint(steps).astype(np.int64)
    base = int(whole.min())
    differences = np.diff(np.diff(whole - base, axis=0, prepend=0), axis=1, prepend=0)
    return base, (differences % 256).astype(np.uint8).tobytes()
