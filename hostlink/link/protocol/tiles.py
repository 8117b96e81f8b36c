"""The live map: tiles of 16 x 16 sites, one byte a value, sent when they change.

A mean is kept to an eighth of its standard deviation, and a standard deviation to 4%. When the budget cannot carry
every change, both steps grow, up to eight times, and shrink again once it can.

A host is sent no tile that was never mapped, and keeps its tiles when the map grows.
"""

import math
import zlib
from typing import Annotated, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from hostlink.link.protocol.messages import MAX_TILE_SHIFT, Extent, Layout, Tiles, inflate
from hostlink.model.estimates import Floats, MapSummary
from hostlink.model.sparse_maps import mapped_sites
from hostlink.recording.records import MAX_MAP_CELLS, Malformed, decode

SIDE = 16
STEPS_PER_SD = 8
SD_STEPS_PER_OCTAVE = 16
COARSENESS = (1, 2, 4, 8)
ROUND_S = 2.5  # detail gives way once the waiting tiles would take longer than this
FIRST_TILE_BYTES = 130  # about what a tile deflates to, until some have been measured
MAX_TILES_A_MESSAGE = 32
_HUGE = 1e30
_MASK_BYTES = SIDE * SIDE // 8

Indices = NDArray[np.intp]


class _Tile(msgspec.Struct, array_like=True):
    index: Annotated[int, msgspec.Meta(ge=0)]
    exponent: Annotated[int, msgspec.Meta(ge=-200, le=200)]
    base: Annotated[int, msgspec.Meta(ge=-(1 << 53), le=1 << 53)]
    sd_step: Annotated[int, msgspec.Meta(ge=1, le=64)]
    sd_base: Annotated[int, msgspec.Meta(ge=-2000, le=2000)]
    data: Annotated[bytes, msgspec.Meta(min_length=2 * SIDE * SIDE, max_length=2 * SIDE * SIDE)]


class _MaskedTile(_Tile):
    mapped: Annotated[bytes, msgspec.Meta(min_length=_MASK_BYTES, max_length=_MASK_BYTES)] | None = None


_TILES = msgspec.msgpack.Decoder(list[_MaskedTile])


class TiledMap:
    """A map's mapped tiles as (tile, 16, 16) arrays, cut once for all hosts.

    Unmapped sites and those past the edge are NaN. The arrays end with a blank tile, which stands for all the others.
    """

    def __init__(self, time_s: float, summary: MapSummary) -> None:
        self.time_s = time_s
        x_range_m, y_range_m = ((float(axis[0]), float(axis[-1])) for axis in (summary.x_m, summary.y_m))
        self.layout = Layout(x_range_m, y_range_m, len(summary.x_m), len(summary.y_m), list(summary.channels))
        in_use = mapped = mapped_sites(summary)
        for axis in (1, 2):
            in_use = np.logical_or.reduceat(in_use, np.arange(0, mapped.shape[axis], SIDE), axis=axis)
        self.indices = np.flatnonzero(in_use)
        sites, inside = _sites_of(self.layout, self.indices)
        self.cell_count = int(np.count_nonzero(inside))  # a tile that is partly mapped costs nearly as much as any
        self.mean, self.sd = (np.full((len(self.indices) + 1, SIDE, SIDE), np.nan) for _ in range(2))
        known = mapped[sites] & inside
        np.clip(summary.mean[sites], -_HUGE, _HUGE, out=self.mean[:-1], where=known)
        np.clip(summary.sd[sites], 1 / _HUGE, _HUGE, out=self.sd[:-1], where=known)
        self.sd_steps = (np.log2(self.sd) * SD_STEPS_PER_OCTAVE).astype(np.float32)

    def slots(self, indices: Indices) -> Indices:
        """Where these tiles are in the arrays."""
        return np.where(np.isin(indices, self.indices), np.searchsorted(self.indices, indices), -1)

    def tile(self, index: int, slot: int, coarseness: int) -> _Tile:
        known = ~np.isnan(self.mean[slot])
        if not known.any():
            return _MaskedTile(index, 0, 0, 1, 0, bytes(2 * SIDE * SIDE), bytes(_MASK_BYTES))
        mean, sd_steps = self.mean[slot][known], self.sd_steps[slot][known]
        wanted = math.floor(math.log2(self.sd[slot][known].min() * coarseness / STEPS_PER_SD))
        finest = max(float(np.ptp(mean)) / 254, float(np.abs(mean).max()) / 2**50, 1 / _HUGE)
        exponent = max(wanted, math.ceil(math.log2(finest)))
        sd_step = max(coarseness, math.ceil(np.ptp(sd_steps) / 254))
        base, mean_bytes = _to_bytes(mean / 2.0**exponent, known)
        sd_base, sd_bytes = _to_bytes(sd_steps / sd_step, known)
        fields = index, exponent, base, sd_step, sd_base, mean_bytes + sd_bytes
        whole = (known == _sites_of(self.layout, np.array([index]))[1]).all()
        return _Tile(*fields) if whole else _MaskedTile(*fields, np.packbits(known).tobytes())

    def extent_from(self, earlier: Layout) -> Extent | None:
        """The message that turns an earlier layout into this one, if its tiles are still tiles."""
        layout = self.layout
        if earlier.channels != layout.channels:
            return None
        column = _tiles_before(earlier.x_range_m, earlier.nx, layout.x_range_m, layout.nx)
        row = _tiles_before(earlier.y_range_m, earlier.ny, layout.y_range_m, layout.ny)
        if column is None or row is None:
            return None
        return Extent(layout.x_range_m, layout.y_range_m, layout.nx, layout.ny, column, row)


class TileSender:
    """What one host has of the tiles that it or the robot has mapped, and which it needs next."""

    def __init__(self, tiled: TiledMap) -> None:
        count = len(tiled.indices)
        self.tiled = tiled
        self._indices, self._slots = tiled.indices, np.arange(count)
        self._sent_mean = np.full_like(tiled.mean[:-1], np.nan)
        self._sent_sd_steps = np.full_like(tiled.sd_steps[:-1], np.nan)
        self._sent_coarseness = np.full(count, np.inf)
        self._error = np.full(count, np.inf)  # of the host's tile, in the finest steps
        self._good_at_s = np.full(count, -np.inf)  # the newest map that the host's tile was true to
        self._told_as_of_s: float | None = None
        self._tile_bytes = dict.fromkeys(COARSENESS, float(FIRST_TILE_BYTES))

    @property
    def complete(self) -> bool:
        """Whether the host has had a whole map."""
        return bool(np.isfinite(self._good_at_s).all())

    def update(self, tiled: TiledMap, extent: Extent | None = None) -> None:
        """If the layout has changed, `extent` is what the host was told."""
        if extent or not np.array_equal(self._indices, tiled.indices):
            self._renumber(tiled, extent)
        self.tiled, self._slots = tiled, tiled.slots(self._indices)
        mean = tiled.mean[self._slots]
        moved = np.abs(mean - self._sent_mean) / tiled.sd[self._slots] * STEPS_PER_SD
        change = np.maximum(moved, np.abs(tiled.sd_steps[self._slots] - self._sent_sd_steps))
        change[np.isnan(mean) != np.isnan(self._sent_mean)] = np.inf
        self._error = np.fmax(np.fmax.reduce(change, axis=(1, 2)), self._sent_coarseness)

    def next_message(self, spare_bytes_s: float, max_bytes: float) -> Tiles | None:
        """The tiles that have waited longest, or only the news that the host's map still holds."""
        coarseness = next((each for each in COARSENESS if self._fits(each, spare_bytes_s)), COARSENESS[-1])
        self._good_at_s[self._error <= coarseness] = self.tiled.time_s
        due = np.flatnonzero(self._error > coarseness)
        if not len(due):  # nothing is urgent, so the budget's spare bytes refine what was sent coarsely
            due, coarseness = np.flatnonzero(self._error > 1), 1
        count = min(max(int(max_bytes // self._tile_bytes[coarseness]), 2), MAX_TILES_A_MESSAGE)
        chosen = due[np.argsort(self._good_at_s[due], kind="stable")[:count]]
        self._sent_mean[chosen] = self.tiled.mean[self._slots[chosen]]
        self._sent_sd_steps[chosen] = self.tiled.sd_steps[self._slots[chosen]]
        self._sent_coarseness[chosen] = self._error[chosen] = coarseness
        self._good_at_s[chosen] = self.tiled.time_s
        oldest_s = float(self._good_at_s.min(initial=self.tiled.time_s))
        as_of_s = oldest_s if math.isfinite(oldest_s) else None
        if not len(chosen) and as_of_s == self._told_as_of_s:
            return None
        self._told_as_of_s = as_of_s
        tiles = [self.tiled.tile(int(self._indices[each]), self._slots[each], coarseness) for each in chosen]
        deflated = zlib.compress(msgspec.msgpack.encode(tiles))
        if tiles:
            self._tile_bytes[coarseness] = (self._tile_bytes[coarseness] + len(deflated) / len(tiles)) / 2
        return Tiles(as_of_s, deflated)

    def _fits(self, coarseness: int, spare_bytes_s: float) -> bool:
        count = int(np.sum(self._error > coarseness))
        return count <= 1 or count * self._tile_bytes[coarseness] <= spare_bytes_s * ROUND_S

    def _renumber(self, tiled: TiledMap, extent: Extent | None) -> None:
        """Take in the tiles that are newly mapped, and forget those that are blank at both ends or off the map."""
        channel, row, column = np.unravel_index(self._indices, _shape_in_tiles(self.tiled.layout))
        if extent:
            row, column, self._told_as_of_s = row + extent.row, column + extent.column, None
        _, rows, columns = _shape_in_tiles(tiled.layout)
        indices = (channel * rows + row) * columns + column
        kept = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
        kept &= np.isin(indices, tiled.indices) | ~np.isnan(self._sent_mean).all(axis=(1, 2))
        self._indices = np.union1d(indices[kept], tiled.indices)
        places = np.searchsorted(self._indices, indices[kept])

        def carried(held: NDArray[Any], new: float) -> NDArray[Any]:
            values = np.full((len(self._indices), *held.shape[1:]), new, held.dtype)
            values[places] = held[kept]
            return values

        self._sent_mean, self._sent_sd_steps = carried(self._sent_mean, np.nan), carried(self._sent_sd_steps, np.nan)
        self._sent_mean[~_sites_of(tiled.layout, self._indices)[1]] = np.nan  # the host drops what is past the edge
        self._sent_coarseness = carried(self._sent_coarseness, np.inf)
        self._good_at_s = carried(self._good_at_s, self.tiled.time_s)  # a new tile was blank in the last map


class TileReceiver:
    """A host's copy of the map. What no tile has covered is unmapped."""

    def __init__(self, layout: Layout) -> None:
        self.complete = False
        self._layout, self._shape = layout, _shape_in_tiles(layout)
        if len(layout.channels) * layout.nx * layout.ny > MAX_MAP_CELLS or math.prod(self._shape) > MAX_MAP_CELLS // 64:
            raise Malformed("the map is too large")
        self._layers = np.full((2, len(layout.channels), layout.ny, layout.nx), np.nan)  # the mean, and the sd

    def add(self, message: Tiles) -> int:
        """Returns how many tiles it held."""
        tiles = decode(_TILES, inflate(message.deflated))
        if len(tiles) > MAX_TILES_A_MESSAGE or any(tile.index >= math.prod(self._shape) for tile in tiles):
            raise Malformed("a tile is outside the map")
        for tile in tiles:
            differences = np.frombuffer(tile.data, np.uint8).reshape(2, SIDE, SIDE)
            mean, sd = differences.cumsum(axis=1, dtype=np.uint8).cumsum(axis=2, dtype=np.uint8).astype(np.float64)
            octaves = (sd + tile.sd_base) * tile.sd_step / SD_STEPS_PER_OCTAVE
            layers = np.array([(mean + tile.base) * 2.0**tile.exponent, np.exp2(np.clip(octaves, -200, 200))])
            if tile.mapped:
                layers[:, np.unpackbits(np.frombuffer(tile.mapped, np.uint8)).reshape(SIDE, SIDE) == 0] = np.nan
            channel, row, column = map(int, np.unravel_index(tile.index, self._shape))
            _paste(layers, self._layers[:, channel], SIDE * row, SIDE * column)
        self.complete = message.as_of_s is not None
        return len(tiles)

    def on_extent(self, extent: Extent) -> "TileReceiver":
        moved = TileReceiver(Layout(extent.x_range_m, extent.y_range_m, extent.nx, extent.ny, self._layout.channels))
        _paste(self._layers, moved._layers, SIDE * extent.row, SIDE * extent.column)
        return moved

    def summary(self) -> MapSummary:
        layout = self._layout
        x_m, y_m = np.linspace(*layout.x_range_m, layout.nx), np.linspace(*layout.y_range_m, layout.ny)
        return MapSummary(x_m, y_m, tuple(layout.channels), self._layers[0].copy(), self._layers[1].copy())


def _shape_in_tiles(layout: Layout) -> tuple[int, int, int]:
    return len(layout.channels), math.ceil(layout.ny / SIDE), math.ceil(layout.nx / SIDE)


def _sites_of(layout: Layout, indices: Indices) -> tuple[tuple[Indices, Indices, Indices], NDArray[np.bool_]]:
    """What picks these tiles out of a (channel, y, x) grid, and which of their sites are within its edges."""
    channel, row, column = (each[:, None, None] for each in np.unravel_index(indices, _shape_in_tiles(layout)))
    y, x = SIDE * row + np.arange(SIDE)[:, None], SIDE * column + np.arange(SIDE)
    return (channel, np.minimum(y, layout.ny - 1), np.minimum(x, layout.nx - 1)), (y < layout.ny) & (x < layout.nx)


def _tiles_before(earlier_m: tuple[float, float], count: int, now_m: tuple[float, float], count_now: int) -> int | None:
    """Along one axis, how many whole tiles now come before the earlier first site. None if the sites have moved."""
    if not (spacing_m := (now_m[1] - now_m[0]) / max(count_now - 1, 1)) > 0:
        return None
    first, last = ((end_m - now_m[0]) / spacing_m for end_m in earlier_m)
    tiles = round(first / SIDE)
    same_sites = abs(first - SIDE * tiles) < 1e-3 and abs(last - first - (count - 1)) < 1e-3
    return tiles if same_sites and abs(tiles) <= MAX_TILE_SHIFT else None


def _paste(part: Floats, grid: Floats, row: int, column: int) -> None:
    """Put the first site of `part` at this row and column of `grid`, and leave out what falls off it."""
    part, grid = part[..., max(-row, 0) :, max(-column, 0) :], grid[..., max(row, 0) :, max(column, 0) :]
    ny, nx = map(min, part.shape[-2:], grid.shape[-2:])
    grid[..., :ny, :nx] = part[..., :ny, :nx]


def _to_bytes(steps: NDArray[np.floating], known: NDArray[np.bool_]) -> tuple[int, bytes]:
    """Whole steps above a base, differenced along both axes modulo 256, which leaves a smooth field near zero."""
    rounded = np.rint(steps).astype(np.int64)
    base, whole = int(rounded.min()), np.zeros((SIDE + 1, SIDE + 1), np.int64)
    whole[1:, 1:][known] = rounded - base
    # The other sites get whatever makes their own difference zero, so they cost nothing.
    for row in np.flatnonzero(~known.all(axis=1)):
        last_known = np.maximum.accumulate(known[row] * np.arange(1, SIDE + 1))
        whole[row + 1, 1:] = whole[row, 1:] + (whole[row + 1] - whole[row])[last_known]
    return base, (np.diff(np.diff(whole, axis=0), axis=1) % 256).astype(np.uint8).tobytes()
