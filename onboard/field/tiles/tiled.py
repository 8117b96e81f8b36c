"""The map of some channels with no bounds: tiles that take turns in a pool of lattices, which is allocated once."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats, WeightedHypothesis
from onboard.field import tuning
from onboard.field.gmrf import mixture
from onboard.field.gmrf.map import FORMAT_VERSION, FieldMap, check_awake
from onboard.field.gmrf.snapshot import Units, weighted_hypotheses
from onboard.field.model.lattice import Lattice
from onboard.field.model.samples import Holdings, SampleTable
from onboard.field.rebuild.contest import Contest
from onboard.field.rebuild.feed import Feed, is_due
from onboard.field.tiles import mosaic
from onboard.field.tiles.mosaic import TiledSnapshot
from onboard.field.tiles.shelf import TileShelf
from onboard.field.tiles.tile import CORE, SIDE, Key, TileState, first_site, home_key, keys_over, unpacked
from onboard.runtime.named_arrays import section

NO_TILE = "samples past the limit on tiles, not mapped"
UNREADABLE = "tiles that could not be read back, and were rebuilt"


@dataclass(eq=False)
class _Tile:
    key: Key
    terms: Floats  # (3, H, C): its core's part of the channel's evidence; see `mixture.as_terms`
    survey: NDArray[np.float32]  # (2, C, n, n) over its core: see `FieldMap.survey`; NaN where nothing is known
    holdings: Holdings
    awake: list[int] = field(default_factory=list)  # none until it is first built
    pending: list[int] = field(default_factory=list)
    state: TileState | None = None  # None if it is new, or has changed in its slot
    slot: FieldMap | None = None
    stale: bool = False
    review_due: bool = False
    pending_s: float = 0.0  # since when


@dataclass(frozen=True)
class _Job:
    tile: _Tile
    feed: Feed
    terms: Floats  # of its slot's evidence at the start
    is_rebuild: bool  # then the tile's state stands in for it until the end


class TiledField:
    """One tile is worked on at a time: the robot's own first, then whichever has waited longest."""

    def __init__(
        self, pool: list[FieldMap], table: SampleTable, channels: slice, prunes: bool, shelf: TileShelf
    ) -> None:
        self._pool, self._model, self._table, self.channels, self._shelf = pool, pool[0], table, channels, shelf
        self._contest = Contest(pool[0], prunes)
        self._counts: Counter[str] = Counter()
        self.changes, self._now_s = 0, 0.0
        self.reset()

    @property
    def counts(self) -> Counter[str]:
        return sum((slot.counts for slot in self._pool), self._counts)

    @property
    def readings(self) -> int:
        return int(self._terms[2, 0].max())

    @property
    def backlog(self) -> int:
        """Of the tiles round the newest sample."""
        return max([0, *(len(tile.pending) - tuning.RIPE_SAMPLES * (tile.key != self._home) for tile in self._near)])

    @property
    def is_young(self) -> bool:
        return self._contest.is_young

    @property
    def rebuilding(self) -> bool:
        return bool(self._job and self._job.is_rebuild) or any(tile.stale for tile in self._waiting.values())

    @property
    def is_full(self) -> bool:
        return len(self._tiles) >= tuning.MAX_TILES

    def reset(self) -> None:
        """Forget all. The samples that are in the table then enter again."""
        self._contest.reset()
        self._tiles: dict[Key, _Tile] = {}
        self._waiting: dict[Key, _Tile] = {}  # those with work to do, longest first
        self._loaded: list[_Tile] = []  # least lately used first
        self._terms = np.zeros((3, len(self._model.hypotheses), self._model.channels))
        self._offsets: Floats | None = self._model.known_means
        self._job: _Job | None = None
        self._home: Key | None = None  # of the newest sample,
        self._near: list[_Tile] = []  # and all the tiles that hold it
        self.changes += 1
        self._notice_all()

    def add(self, row: int) -> None:
        cells = self._table.places_m[row : row + 1, :2] / self._table.spacing_m
        self._contest.count()
        self._home = home_key(*cells[0].tolist())
        self._near = list(filter(None, map(self._wake, keys_over(cells))))
        for tile in self._near:
            tile.pending_s = tile.pending_s if tile.pending else self._now_s
            tile.pending.append(row)
        self._counts[NO_TILE] += self._home not in self._tiles

    def notice(self, moved_m: Floats) -> None:
        """Samples have moved from or to these positions."""
        for tile in filter(None, map(self._wake, keys_over(moved_m / self._table.spacing_m))):
            tile.review_due = True

    def outdate(self) -> None:
        """The samples' values have changed, or there is another hypothesis to try on them."""
        for tile in self._tiles.values():
            self._waiting[tile.key], tile.stale = tile, True

    def finalise(self) -> None:
        """No more samples will come, so even small moves are worth a rebuild."""
        self._now_s = math.inf
        self._notice_all()
        for tile in self._tiles.values():
            self._waiting[tile.key], tile.review_due = tile, True
        if self._contest.audition(self._table, self.channels, final=True):
            self.outdate()

    def work(self, work: float) -> float:
        """One piece of work, of about this size at most. Returns its size, or 0 if there is nothing to do."""
        if self._job:
            return self._go_on(self._job, work)
        if tile := self._next_tile():
            return self._review(tile) if tile.review_due else self._begin(tile)
        if self._contest.due:
            if self._contest.audition(self._table, self.channels):
                self.outdate()
            return tuning.MOVE_WORK
        return 0.0

    def set_clock(self, clock_s: float) -> None:
        self._now_s = clock_s

    def weighted_hypotheses(self, channel: int) -> list[WeightedHypothesis]:
        return weighted_hypotheses(self._model.hypotheses, self._contest.awake, self._units(), channel)

    def survey(self, grid: Lattice) -> Floats:
        """(2, C, ny, nx): see `FieldMap.survey`."""
        for tile in self._loaded:
            self._survey(tile)
        surveys = {key: tile.survey for key, tile in self._tiles.items()}
        return mosaic.join_surveys(grid, self._table.spacing_m, surveys, self._model.channels)

    def snapshot(self) -> TiledSnapshot:
        states = {key: state for key, tile in self._tiles.items() if (state := self._state(tile))}
        rebuilt = self._job.tile if self._job and self._job.is_rebuild else None
        stale = [key for key, tile in self._tiles.items() if tile.stale or tile is rebuilt]
        notes = {"version": np.array(FORMAT_VERSION), "model": self._model.model(), "offsets": self._units().offsets}
        notes |= self._contest.arrays() | {
            "terms": self._terms.copy(),
            "stale": np.array(stale, np.int64).reshape(-1, 2),
        }
        model = self._model.hypotheses, self._contest.awake, self._units()
        return TiledSnapshot(self._table.spacing_m, states, *model, notes)

    def restorer(self, arrays: Mapping[str, NDArray]) -> Callable[[], None]:
        """ValueError or KeyError if a snapshot's arrays do not fit. Otherwise, what takes them up."""
        self._model.check_model(arrays)
        self._contest.check(arrays)
        offsets, stale = arrays["offsets"].reshape(self._model.channels).copy(), arrays["stale"].reshape(-1, 2).tolist()
        packed, terms = section(arrays, "tiles"), arrays["terms"].reshape(self._terms.shape)
        if len(packed) > tuning.MAX_TILES or not (np.isfinite(offsets).all() and np.isfinite(terms).all()):
            raise ValueError("the saved map's tiles are damaged")
        tiles = [self._saved_tile(name, data.tobytes()) for name, data in packed.items()]

        def restore() -> None:
            self.reset()
            self._contest.restore(arrays)
            self._tiles = {tile.key: tile for tile in tiles}
            self._waiting, self._offsets = self._tiles.copy(), offsets if tiles else self._offsets
            for tile in tiles:
                tile.stale, tile.review_due = list(tile.key) in stale, True
            self._terms[:] = terms

        return restore

    def _saved_tile(self, name: str, data: bytes) -> _Tile:
        column, row = map(int, name.split(","))
        arrays, tile = unpacked(data), self._new_tile((column, row))
        tile.awake = check_awake(arrays["awake"], len(self._model.hypotheses))
        entries, corner = ((len(tile.awake), *array.shape[1:]) for array in self._model.information())
        for part, shape in {"entries": entries, "corner": corner, "terms": tile.terms.shape}.items():
            if (arrays[part].shape, arrays[part].dtype) != (shape, np.float64) or not np.isfinite(arrays[part]).all():
                raise ValueError(f"the saved map's tile {name} is damaged")
        tile.terms[:], tile.survey[:] = arrays["terms"], arrays["survey"]
        tile.holdings = Holdings(self._model.channels, arrays)
        tile.state = TileState(self._shelf, data, tile.awake, tile.holdings.samples)
        return tile

    def _notice_all(self) -> None:
        self.notice(self._table.places_m[self._table.rows(self.channels), :2])

    def _new_tile(self, key: Key) -> _Tile:
        shape = 2, self._model.channels, tuning.TILE_CELLS, tuning.TILE_CELLS
        return _Tile(
            key, np.zeros_like(self._terms), np.full(shape, np.nan, np.float32), Holdings(self._model.channels)
        )

    def _wake(self, key: Key) -> _Tile | None:
        if key not in self._tiles:
            if self.is_full:
                return None
            self._tiles[key] = self._new_tile(key)
        return self._waiting.setdefault(key, self._tiles[key])

    def _next_tile(self) -> _Tile | None:
        home = self._waiting.get(self._home) if self._home else None
        samples = 1 if self.is_young else tuning.FEED_SAMPLES
        for tile in chain(filter(None, [home]), self._waiting.values()):
            at_hand = tile.slot or tile is home
            patience = (samples, tuning.FEED_S) if at_hand else (tuning.RIPE_SAMPLES, tuning.RIPE_S)
            if tile.review_due or self._is_stale(tile) or is_due(tile.pending, tile.pending_s, self._now_s, *patience):
                return tile
        return None

    def _is_stale(self, tile: _Tile) -> bool:
        """New samples would contradict those that have moved, and make the map swing."""
        return tile.stale or tile.holdings.is_stale(self._now_s, tuning.HASTE if tile.pending else 1.0)

    def _rows(self, tile: _Tile) -> NDArray[np.int64]:
        corner_m = self._corner_m(tile)
        return self._table.rows(self.channels, corner_m, corner_m + (SIDE - 1) * self._table.spacing_m)

    def _corner_m(self, tile: _Tile) -> Floats:
        return np.asarray(first_site(tile.key) * self._table.spacing_m)

    def _review(self, tile: _Tile) -> float:
        tile.pending, tile.review_due = tile.holdings.compare(self._table, self._rows(tile)), False
        if not (tile.pending or tile.holdings.has_moved or self._is_stale(tile)):
            del self._waiting[tile.key]
            if not tile.awake:
                self._remove(tile)
        return tuning.PIECE_WORK

    def _begin(self, tile: _Tile) -> float:
        awake = self._contest.awake
        is_rebuild = self._is_stale(tile) or not set(awake) <= set(tile.awake)
        rows = self._rows(tile) if is_rebuild else self._table.usable(np.unique(tile.pending), self.channels)
        if not len(rows):
            tile.pending, tile.review_due = [], True
            if is_rebuild:  # its samples have all moved away
                del self._waiting[tile.key]
                self._remove(tile)
            return tuning.PIECE_WORK
        if tile.slot is None and len(self._loaded) == len(self._pool):
            self._unload(min(self._loaded, key=lambda each: each.key == self._home))
            return tuning.MOVE_WORK
        if self._offsets is None:
            self._offsets = self._table.values[rows[self._table.numbers[rows].argmin()], self.channels].copy()
        slot = tile.slot or next(each for each in self._pool if all(each is not other.slot for other in self._loaded))
        work = tuning.PIECE_WORK if tile.slot and not is_rebuild else tuning.MOVE_WORK
        if is_rebuild:
            if state := self._state(tile):
                state.shelve()
            slot.restart(awake, self._offsets)
        elif not (tile.slot or self._load(tile, slot, self._offsets)):
            return work
        if slot.awake != awake:
            slot.keep(awake)
        self._loaded = [*(each for each in self._loaded if each is not tile), tile]
        tile.slot, tile.pending, tile.stale = slot, [], False
        if is_rebuild or not tile.holdings.has_moved:
            del self._waiting[tile.key]
        slot.evidence = mixture.from_terms((self._terms - is_rebuild * tile.terms)[:, awake], slot.learn_scale)
        holdings = Holdings(slot.channels, begun_s=self._now_s) if is_rebuild else tile.holdings
        feed = Feed(slot, holdings, self._table, rows, self.channels, self._corner_m(tile))
        self._job = _Job(tile, feed, mixture.as_terms(slot.evidence, slot.learn_scale), is_rebuild)
        return work

    def _go_on(self, job: _Job, work: float) -> float:
        tile, slot, before = job.tile, job.feed.field, job.feed.left
        done = job.feed.step(work)
        if job.feed.left and (job.is_rebuild or job.feed.left == before):
            return done
        tile.state, tile.awake = None, slot.awake
        self.changes += 1
        if not job.feed.left:
            self._end(job)
        return done

    def _end(self, job: _Job) -> None:
        tile, slot, self._job = job.tile, job.feed.field, None
        if job.is_rebuild:
            self._terms -= tile.terms
            tile.terms[:], tile.survey[:], tile.holdings = 0.0, np.nan, job.feed.holdings
        # Those that are asleep are taken to have done as well as the best, so that every tile has terms for all.
        gained = mixture.as_terms(slot.evidence, slot.learn_scale) - job.terms
        best = slot.evidence.log_weights.argmax(axis=0)
        terms = np.repeat(gained[:, best, np.arange(len(best))][:, None], tile.terms.shape[1], axis=1)
        terms[:, slot.awake] = gained
        tile.terms += terms
        self._terms += terms
        if slot.awake == self._contest.awake and not any(each.stale for each in self._waiting.values()):
            self._contest.prune(slot.evidence.log_weights)

    def _load(self, tile: _Tile, slot: FieldMap, offsets: Floats) -> bool:
        assert tile.state
        try:
            arrays = tile.state.arrays()
        except (OSError, ValueError):
            self._counts[UNREADABLE] += 1
            tile.state, tile.awake = None, []
            return False
        slot.resume(tile.awake, offsets, arrays["entries"], arrays["corner"])
        return True

    def _unload(self, tile: _Tile) -> None:
        if state := self._state(tile):
            state.shelve()
        self._loaded.remove(tile)
        tile.slot = None

    def _remove(self, tile: _Tile) -> None:
        self._loaded = [each for each in self._loaded if each is not tile]
        self._terms -= tile.terms
        del self._tiles[tile.key]
        self.changes += 1

    def _state(self, tile: _Tile) -> TileState | None:
        if tile.state is None and tile.slot and tile.awake and not self._is_draft(tile):
            self._survey(tile)
            entries, corner = tile.slot.information()
            own: dict[str, NDArray] = {"entries": entries, "corner": corner, "terms": tile.terms, "survey": tile.survey}
            arrays = {name: array.copy() for name, array in own.items()} | {
                "awake": np.array(tile.slot.awake, np.int64)
            }
            arrays |= tile.holdings.arrays()
            tile.state = TileState(self._shelf, arrays, tile.slot.awake, tile.holdings.samples)
        return tile.state

    def _survey(self, tile: _Tile) -> None:
        if tile.state is None and tile.slot and not self._is_draft(tile) and (found := tile.slot.survey()):
            layers, visited = np.reshape(found[:2], (2, -1, SIDE, SIDE)), found[2].reshape(SIDE, SIDE)
            np.copyto(tile.survey, layers[:, :, CORE, CORE], "same_kind", where=visited[CORE, CORE])

    def _is_draft(self, tile: _Tile) -> bool:
        return self._job is not None and self._job.tile is tile and self._job.is_rebuild

    def _units(self) -> Units:
        evidence = mixture.from_terms(self._terms[:, self._contest.awake], self._model.learn_scale)
        offsets = np.zeros(self._model.channels) if self._offsets is None else self._offsets
        return Units(np.exp(evidence.log_weights), evidence.scales2(self._model.learn_scale), offsets, self._model.unit)
