"""The map of some channels with no bounds: tiles that take turns in a pool of lattices, which is allocated once."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats, WeightedHypothesis
from onboard.field.gmrf import mixture
from onboard.field.gmrf.map import FORMAT_VERSION, FieldMap, check_active
from onboard.field.gmrf.snapshot import Units, weighted_hypotheses
from onboard.field.model.lattice import Indices, Lattice
from onboard.field.model.samples import SampleTable
from onboard.field.rebuild.feed import MOVE_WORK, PIECE_WORK, Feed
from onboard.field.rebuild.included import IncludedSamples
from onboard.field.rebuild.scheduler import Scheduler, Tile
from onboard.field.solver.frozen import Frozen
from onboard.field.tiles import mosaic
from onboard.field.tiles.mosaic import TiledSnapshot
from onboard.field.tiles.shelf import TileShelf
from onboard.field.tiles.tile import (
    CORE,
    SIDE,
    TILE_CELLS,
    Key,
    TileState,
    first_site,
    home_key,
    keys_at,
    keys_over,
    unpacked,
)
from onboard.runtime.named_arrays import section

MAX_TILES = 2048  # For each map. It bounds the memory that the tiles on the shelf still take.
NO_TILE = "samples past the limit on tiles, not mapped"
UNREADABLE = "tiles that could not be read back, and were rebuilt"


@dataclass(eq=False, kw_only=True)
class _Tile(Tile):
    terms: Floats  # (3, H, C): its core's part of the channel's evidence; see `mixture.as_terms`
    survey: NDArray[np.float32]  # (2, C, n, n) over its core: see `FieldMap.survey`; NaN where nothing is known
    active: list[int] = field(default_factory=list)  # none until it is first built
    state: TileState | None = None  # None if it is new, or has changed in its slot
    slot: FieldMap | None = None


@dataclass(frozen=True)
class _Job:
    tile: _Tile
    feed: Feed
    terms: Floats  # of its slot's evidence at the start
    is_rebuild: bool  # then the tile's state stands in for it until the end


class TiledField(Scheduler[_Tile]):
    """A tile is loaded into one of the pool's lattices to take samples, and is otherwise packed on the shelf."""

    URGENCY = 30.0  # New samples would contradict those that have moved, and make the map swing.

    def __init__(self, pool: list[FieldMap], table: SampleTable, prunes: bool, shelf: TileShelf) -> None:
        super().__init__(pool[0], table, prunes)
        self._pool, self._shelf = pool, shelf
        self._counts: Counter[str] = Counter()
        self.reset()

    @property
    def counts(self) -> Counter[str]:
        return sum((slot.counts for slot in self._pool), self._counts)

    @property
    def readings(self) -> int:
        return int(self._terms[2, 0].max())

    @property
    def rebuilding(self) -> bool:
        return bool(self._job and self._job.is_rebuild) or any(tile.stale for tile in self.waiting.values())

    @property
    def is_full(self) -> bool:
        return len(self.tiles) >= MAX_TILES

    def reset(self) -> None:
        self._loaded: list[_Tile] = []  # least lately used first
        self._terms = np.zeros((3, len(self.model.hypotheses), self.model.channels))
        self._offsets: Floats | None = self.model.known_means
        self._job: _Job | None = None
        super().reset()

    def add(self, row: int) -> None:
        super().add(row)
        self._counts[NO_TILE] += self.home not in self.tiles

    def weighted_hypotheses(self, channel: int) -> list[WeightedHypothesis]:
        return weighted_hypotheses(self.model.hypotheses, self.selection.active, self._units(), channel)

    def survey(self, grid: Lattice) -> Floats:
        """(2, C, ny, nx): see `FieldMap.survey`."""
        for tile in self._loaded:
            self._survey(tile)
        surveys = {key: tile.survey for key, tile in self.tiles.items()}
        return mosaic.join_surveys(grid, self.table.spacing_m, surveys, self.model.channels)

    def snapshot(self) -> TiledSnapshot:
        states = {key: state for key, tile in self.tiles.items() if (state := self._state(tile))}
        rebuilt = self._job.tile if self._job and self._job.is_rebuild else None
        stale = [key for key, tile in self.tiles.items() if tile.stale or tile is rebuilt]
        notes = {"version": np.array(FORMAT_VERSION), "model": self.model.model(), "offsets": self._units().offsets}
        notes |= self.selection.arrays() | {
            "terms": self._terms.copy(),
            "stale": np.array(stale, np.int64).reshape(-1, 2),
        }
        model = self.model.hypotheses, self.selection.active, self._units()
        return TiledSnapshot(self.table.spacing_m, states, *model, notes)

    def restorer(self, arrays: Mapping[str, NDArray]) -> Callable[[], None]:
        """Return a function that takes up a snapshot's arrays. Raise ValueError or KeyError if they do not fit."""
        self.model.check_model(arrays)
        self.selection.check(arrays)
        offsets, stale = arrays["offsets"].reshape(self.model.channels).copy(), arrays["stale"].reshape(-1, 2).tolist()
        packed, terms = section(arrays, "tiles"), arrays["terms"].reshape(self._terms.shape)
        if len(packed) > MAX_TILES or not (np.isfinite(offsets).all() and np.isfinite(terms).all()):
            raise ValueError("the saved map's tiles are damaged")
        tiles = [self._saved_tile(name, data.tobytes()) for name, data in packed.items()]

        def restore() -> None:
            self.reset()
            self.selection.restore(arrays)
            self.tiles = {tile.key: tile for tile in tiles}
            self.waiting, self._offsets = self.tiles.copy(), offsets if tiles else self._offsets
            for tile in tiles:
                tile.stale, tile.review_due = list(tile.key) in stale, True
            self._terms[:] = terms

        return restore

    def _saved_tile(self, name: str, data: bytes) -> _Tile:
        column, row = map(int, name.split(","))
        arrays, tile = unpacked(data), self._empty_tile((column, row))
        tile.active = check_active(arrays["awake"], len(self.model.hypotheses))
        entries, corner = ((len(tile.active), *array.shape[1:]) for array in self.model.information())
        for part, shape in {"entries": entries, "corner": corner, "terms": tile.terms.shape}.items():
            if (arrays[part].shape, arrays[part].dtype) != (shape, np.float64) or not np.isfinite(arrays[part]).all():
                raise ValueError(f"the saved map's tile {name} is damaged")
        tile.terms[:], tile.survey[:] = arrays["terms"], arrays["survey"]
        tile.included = IncludedSamples(self.model.channels, arrays)
        tile.state = TileState(self._shelf, data, tile.active, tile.included.samples)
        return tile

    def keys_at(self, position_m: Floats) -> tuple[Key, list[Key]]:
        cells = (position_m / self.table.spacing_m).tolist()
        return home_key(*cells), keys_at(*cells)

    def keys_over(self, positions_m: Floats) -> list[Key]:
        return keys_over(positions_m / self.table.spacing_m)

    def new_tile(self, key: Key) -> _Tile | None:
        return None if self.is_full else self._empty_tile(key)

    def _empty_tile(self, key: Key) -> _Tile:
        survey = np.full((2, self.model.channels, TILE_CELLS, TILE_CELLS), np.nan, np.float32)
        return _Tile(key, IncludedSamples(self.model.channels), terms=np.zeros_like(self._terms), survey=survey)

    def is_loaded(self, tile: _Tile) -> bool:
        return tile.slot is not None

    def lacks_a_hypothesis(self, tile: _Tile) -> bool:
        return not set(self.selection.active) <= set(tile.active)

    def rows_of(self, tile: _Tile) -> Indices:
        corner_m = self._corner_m(tile)
        return self.table.rows(self.channels, corner_m, corner_m + (SIDE - 1) * self.table.spacing_m)

    def _corner_m(self, tile: _Tile) -> Floats:
        return np.asarray(first_site(tile.key) * self.table.spacing_m)

    def review(self, tile: _Tile) -> float:
        work = super().review(tile)
        if not (tile.active or tile.key in self.waiting):
            self._remove(tile)
        return work

    def begin(self, tile: _Tile, rows: Indices, is_rebuild: bool) -> float:
        active = self.selection.active
        if not len(rows):  # Its samples have all moved away.
            del self.waiting[tile.key]
            self._remove(tile)
            return PIECE_WORK
        if tile.slot is None and len(self._loaded) == len(self._pool):
            self._unload(min(self._loaded, key=lambda each: each.key == self.home))
            return MOVE_WORK
        if self._offsets is None:
            self._offsets = self.table.values[rows[self.table.numbers[rows].argmin()], self.channels].copy()
        slot = tile.slot or next(each for each in self._pool if all(each is not other.slot for other in self._loaded))
        work = PIECE_WORK if tile.slot and not is_rebuild else MOVE_WORK
        if is_rebuild:
            if state := self._state(tile):
                state.shelve()
            slot.restart(active, self._offsets)
        elif not (tile.slot or self._load(tile, slot, self._offsets)):
            return work
        if slot.active != active:
            slot.keep(active)
        self._loaded = [*(each for each in self._loaded if each is not tile), tile]
        tile.slot = slot
        slot.evidence = mixture.from_terms((self._terms - is_rebuild * tile.terms)[:, active], slot.learn_scale)
        feed = Feed(slot, self.note_begun(tile, is_rebuild), self.table, rows, self.channels, self._corner_m(tile))
        self._job = _Job(tile, feed, mixture.as_terms(slot.evidence, slot.learn_scale), is_rebuild)
        return work

    def go_on(self, work: float) -> float:
        if not (job := self._job):
            return 0.0
        tile, slot, before = job.tile, job.feed.field, job.feed.left
        done = job.feed.step(work)
        if job.feed.left and (job.is_rebuild or job.feed.left == before):
            return done
        tile.state, tile.active = None, slot.active
        self.changes += 1
        if not job.feed.left:
            self._end(job)
        return done

    def _end(self, job: _Job) -> None:
        tile, slot, self._job = job.tile, job.feed.field, None
        if job.is_rebuild:
            self._terms -= tile.terms
            tile.terms[:], tile.survey[:], tile.included = 0.0, np.nan, job.feed.included
        # Inactive hypotheses are taken to have done as well as the best, so that every tile has terms for all.
        gained = mixture.as_terms(slot.evidence, slot.learn_scale) - job.terms
        best = slot.evidence.log_weights.argmax(axis=0)
        terms = np.repeat(gained[:, best, np.arange(len(best))][:, None], tile.terms.shape[1], axis=1)
        terms[:, slot.active] = gained
        tile.terms += terms
        self._terms += terms
        self.prune_hypotheses(slot)

    def _load(self, tile: _Tile, slot: FieldMap, offsets: Floats) -> bool:
        assert tile.state
        try:
            arrays = tile.state.arrays()
        except (OSError, ValueError):
            self._counts[UNREADABLE] += 1
            tile.state, tile.active = None, []
            return False
        kept = [tile.active.index(number) for number in self.selection.active]
        slot.resume(self.selection.active, offsets, arrays["entries"][kept], arrays["corner"][kept])
        return True

    def _unload(self, tile: _Tile) -> None:
        if state := self._state(tile):
            state.shelve()
        self._loaded.remove(tile)
        tile.slot = None

    def _remove(self, tile: _Tile) -> None:
        self._loaded, tile.pending = [each for each in self._loaded if each is not tile], []
        self._terms -= tile.terms
        del self.tiles[tile.key]
        self.changes += 1

    def _state(self, tile: _Tile) -> TileState | None:
        if tile.state is None and tile.slot and tile.active and not self._is_draft(tile):
            self._survey(tile)
            entries, corner = tile.slot.information()
            own = {
                "terms": tile.terms.copy(),
                "survey": tile.survey.copy(),
                "awake": np.array(tile.slot.active, np.int64),
            }
            arrays: dict[str, NDArray | Frozen] = {
                "entries": entries,
                "corner": corner,
                **own,
                **tile.included.arrays(),
            }
            tile.state = TileState(self._shelf, arrays, tile.slot.active, tile.included.samples)
        return tile.state

    def _survey(self, tile: _Tile) -> None:
        if tile.state is None and tile.slot and not self._is_draft(tile) and (found := tile.slot.survey()):
            layers, visited = np.reshape(found[:2], (2, -1, SIDE, SIDE)), found[2].reshape(SIDE, SIDE)
            np.copyto(tile.survey, layers[:, :, CORE, CORE], "same_kind", where=visited[CORE, CORE])

    def _is_draft(self, tile: _Tile) -> bool:
        return self._job is not None and self._job.tile is tile and self._job.is_rebuild

    def _units(self) -> Units:
        evidence = mixture.from_terms(self._terms[:, self.selection.active], self.model.learn_scale)
        offsets = np.zeros(self.model.channels) if self._offsets is None else self._offsets
        return Units(np.exp(evidence.log_weights), evidence.scales2(self.model.learn_scale), offsets, self.model.unit)
