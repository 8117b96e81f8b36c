"""The map of some channels with no bounds: tiles that take turns in one lattice, which is allocated once."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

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
    active: list[int]  # none until it is first built
    state: TileState | None = None  # None if it is new, or has changed since it was loaded


@dataclass(frozen=True)
class _Job:
    tile: _Tile
    feed: Feed
    terms: Floats  # of the lattice's evidence at the start
    is_rebuild: bool  # then the tile's state stands in for it until the end


class TiledField(Scheduler[_Tile]):
    """A tile is loaded into the lattice to take samples, and is otherwise packed on the shelf."""

    URGENCY = 30.0  # New samples would contradict those that have moved, and make the map swing.

    def __init__(self, field: FieldMap, table: SampleTable, prunes: bool, shelf: TileShelf) -> None:
        super().__init__(field, table, prunes)
        self._shelf = shelf
        self._counts: Counter[str] = Counter()
        self.reset()

    @property
    def counts(self) -> Counter[str]:
        return self.field.counts + self._counts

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
        self._loaded: _Tile | None = None
        self._terms = np.zeros((3, len(self.field.hypotheses), self.field.channels))
        self._offsets: Floats | None = self.field.known_means
        self._job: _Job | None = None
        super().reset()

    def add(self, row: int) -> None:
        super().add(row)
        self._counts[NO_TILE] += self.home not in self.tiles

    def weighted_hypotheses(self, channel: int) -> list[WeightedHypothesis]:
        return weighted_hypotheses(self.field.hypotheses, self.selection.active, self._units(), channel)

    def survey(self, grid: Lattice) -> Floats:
        """(2, C, ny, nx): see `FieldMap.survey`."""
        if self._loaded:
            self._survey(self._loaded)
        surveys = {key: tile.survey for key, tile in self.tiles.items()}
        return mosaic.join_surveys(grid, self.table.spacing_m, surveys, self.field.channels)

    def snapshot(self) -> TiledSnapshot:
        states = {key: state for key, tile in self.tiles.items() if (state := self._state(tile))}
        rebuilt = self._job.tile if self._job and self._job.is_rebuild else None
        stale = [key for key, tile in self.tiles.items() if tile.stale or tile is rebuilt]
        notes = {"version": np.array(FORMAT_VERSION), "model": self.field.model(), "offsets": self._units().offsets}
        notes |= self.selection.arrays() | {
            "terms": self._terms.copy(),
            "stale": np.array(stale, np.int64).reshape(-1, 2),
        }
        model = self.field.hypotheses, self.selection.active, self._units()
        return TiledSnapshot(self.table.spacing_m, states, *model, notes)

    def restorer(self, arrays: Mapping[str, NDArray]) -> Callable[[], None]:
        """Return a function that takes up a snapshot's arrays. Raise ValueError or KeyError if they do not fit."""
        self.field.check_model(arrays)
        self.selection.check(arrays)
        offsets, stale = arrays["offsets"].reshape(self.field.channels).copy(), arrays["stale"].reshape(-1, 2).tolist()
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
        tile.active = check_active(arrays["awake"], len(self.field.hypotheses))
        entries, corner = ((len(tile.active), *array.shape[1:]) for array in self.field.information())
        for part, shape in {"entries": entries, "corner": corner, "terms": tile.terms.shape}.items():
            if (arrays[part].shape, arrays[part].dtype) != (shape, np.float64) or not np.isfinite(arrays[part]).all():
                raise ValueError(f"the saved map's tile {name} is damaged")
        tile.terms[:], tile.survey[:] = arrays["terms"], arrays["survey"]
        tile.included = IncludedSamples(self.field.channels, arrays)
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
        survey = np.full((2, self.field.channels, TILE_CELLS, TILE_CELLS), np.nan, np.float32)
        return _Tile(
            key, IncludedSamples(self.field.channels), terms=np.zeros_like(self._terms), survey=survey, active=[]
        )

    def is_loaded(self, tile: _Tile) -> bool:
        return tile is self._loaded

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
        if self._loaded and self._loaded is not tile:
            self._shelve(self._loaded)
            self._loaded = None
            return MOVE_WORK
        if self._offsets is None:
            self._offsets = self.table.values[rows[self.table.numbers[rows].argmin()], self.channels].copy()
        field, work = self.field, PIECE_WORK if self._loaded and not is_rebuild else MOVE_WORK
        if is_rebuild:
            self._shelve(tile)
            field.restart(active, self._offsets)
        elif not (self._loaded or self._load(tile, self._offsets)):
            return work
        if field.active != active:
            field.keep(active)
        self._loaded = tile
        field.evidence = mixture.from_terms((self._terms - is_rebuild * tile.terms)[:, active], field.learn_scale)
        feed = Feed(field, self.note_begun(tile, is_rebuild), self.table, rows, self.channels, self._corner_m(tile))
        self._job = _Job(tile, feed, mixture.as_terms(field.evidence, field.learn_scale), is_rebuild)
        return work

    def go_on(self, work: float) -> float:
        if not (job := self._job):
            return 0.0
        tile, before = job.tile, job.feed.left
        done = job.feed.step(work)
        if job.feed.left and (job.is_rebuild or job.feed.left == before):
            return done
        tile.state, tile.active = None, self.field.active
        self.changes += 1
        if not job.feed.left:
            self._end(job)
        return done

    def _end(self, job: _Job) -> None:
        tile, field, self._job = job.tile, self.field, None
        if job.is_rebuild:
            self._terms -= tile.terms
            tile.terms[:], tile.survey[:], tile.included = 0.0, np.nan, job.feed.included
        # Inactive hypotheses are taken to have done as well as the best, so that every tile has terms for all.
        gained = mixture.as_terms(field.evidence, field.learn_scale) - job.terms
        best = field.evidence.log_weights.argmax(axis=0)
        terms = np.repeat(gained[:, best, np.arange(len(best))][:, None], tile.terms.shape[1], axis=1)
        terms[:, field.active] = gained
        tile.terms += terms
        self._terms += terms
        self.prune_hypotheses()

    def _load(self, tile: _Tile, offsets: Floats) -> bool:
        assert tile.state
        try:
            arrays = tile.state.arrays()
        except (OSError, ValueError):
            self._counts[UNREADABLE] += 1
            tile.state, tile.active = None, []
            return False
        kept = [tile.active.index(number) for number in self.selection.active]
        self.field.resume(self.selection.active, offsets, arrays["entries"][kept], arrays["corner"][kept])
        return True

    def _shelve(self, tile: _Tile) -> None:
        if state := self._state(tile):
            state.shelve()

    def _remove(self, tile: _Tile) -> None:
        self._loaded, tile.pending = None if self._loaded is tile else self._loaded, []
        self._terms -= tile.terms
        del self.tiles[tile.key]
        self.changes += 1

    def _state(self, tile: _Tile) -> TileState | None:
        if tile.state is None and tile is self._loaded and tile.active and not self._is_draft(tile):
            self._survey(tile)
            entries, corner = self.field.information()
            own: dict[str, NDArray] = {
                "terms": tile.terms.copy(),
                "survey": tile.survey.copy(),
                "awake": np.array(self.field.active, np.int64),
            }
            arrays: dict[str, NDArray | Frozen] = {
                "entries": entries,
                "corner": corner,
                **own,
                **tile.included.arrays(),
            }
            tile.state = TileState(self._shelf, arrays, self.field.active, tile.included.samples)
        return tile.state

    def _survey(self, tile: _Tile) -> None:
        if tile.state is None and tile is self._loaded and not self._is_draft(tile) and (found := self.field.survey()):
            layers, visited = np.reshape(found[:2], (2, -1, SIDE, SIDE)), found[2].reshape(SIDE, SIDE)
            np.copyto(tile.survey, layers[:, :, CORE, CORE], "same_kind", where=visited[CORE, CORE])

    def _is_draft(self, tile: _Tile) -> bool:
        return self._job is not None and self._job.tile is tile and self._job.is_rebuild

    def _units(self) -> Units:
        evidence = mixture.from_terms(self._terms[:, self.selection.active], self.field.learn_scale)
        offsets = np.zeros(self.field.channels) if self._offsets is None else self._offsets
        return Units(np.exp(evidence.log_weights), evidence.scales2(self.field.learn_scale), offsets, self.field.unit)
