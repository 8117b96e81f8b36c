"""The map of some channels within bounds: one exact lattice, which is rebuilt when its samples have moved."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats, WeightedHypothesis
from onboard.field.gmrf.map import FieldMap
from onboard.field.gmrf.snapshot import MapSnapshot
from onboard.field.model.lattice import Indices, Lattice
from onboard.field.model.samples import SampleTable
from onboard.field.rebuild.feed import MOVE_WORK, PIECE_WORK, Feed
from onboard.field.rebuild.included import IncludedSamples
from onboard.field.rebuild.scheduler import Scheduler, Tile
from onboard.field.tiles.tile import Key
from onboard.runtime.named_arrays import ArraySource

_KEY = 0, 0


@dataclass(frozen=True)
class WholeSnapshot:
    field: MapSnapshot
    notes: dict[str, NDArray]

    @property
    def is_read(self) -> bool:
        return bool(self.field.state["progress"][0])

    def sources(self) -> Mapping[str, ArraySource]:
        return self.field.arrays() | self.notes

    def weighted_hypotheses(self, channel: int) -> list[WeightedHypothesis]:
        return self.field.weighted_hypotheses(channel)

    def mean_and_sd(self, _lattice: Lattice, _quick: bool) -> tuple[Floats, Floats]:
        return self.field.mean_and_sd()


class WholeLattice(Scheduler[Tile]):
    """Its one tile stays loaded. While that is being rebuilt, the map as it was stands in for it."""

    def __init__(self, field: FieldMap, table: SampleTable, prunes: bool, placed: bool) -> None:
        super().__init__(field, table, prunes)
        self._placed = placed
        self._feed: Feed | None
        self._former: tuple[WholeSnapshot, Floats] | None
        self._forget()

    @property
    def counts(self) -> Counter[str]:
        return self.field.counts

    @property
    def readings(self) -> int:
        return int(self._former[0].field.state["progress"][0]) if self._former else self.field.readings

    @property
    def rebuilding(self) -> bool:
        return self.tiles[_KEY].stale or self._former is not None

    def reset(self) -> None:
        self.field.reset(self._placed)
        self._forget()

    def finalise(self) -> None:
        super().finalise()
        if self._former:
            self._feed = None
            self.outdate()

    def weighted_hypotheses(self, channel: int) -> list[WeightedHypothesis]:
        return (self._former[0] if self._former else self.field).weighted_hypotheses(channel)

    def survey(self, _lattice: Lattice) -> Floats:
        """(2, C, ny, nx): see `FieldMap.survey`."""
        if self._former:
            return self._former[1]
        lattice, found = self.field.lattice, self.field.survey()
        shape = 2, self.field.channels, lattice.ny, lattice.nx
        return np.reshape(found[:2], shape) if found else np.full(shape, np.nan)

    def snapshot(self) -> WholeSnapshot:
        if self._former:
            field, notes = self._former[0].field, self._former[0].notes
        else:
            field, notes = self.field.snapshot(), self.tiles[_KEY].included.arrays()
            notes |= {"clock_s": np.array(self._field_s), "listed": np.array(self._is_listed)}
        return WholeSnapshot(field, notes | self.selection.arrays() | {"stale": np.array(self.rebuilding)})

    def restorer(self, arrays: Mapping[str, NDArray]) -> Callable[[], None]:
        """Return a function that takes up a snapshot's arrays. Raise ValueError or KeyError if they do not fit."""
        self.field.check(arrays)
        self.selection.check(arrays)
        included = IncludedSamples(self.field.channels, arrays)
        listed, stale, field_s = bool(arrays["listed"]), bool(arrays["stale"]), float(arrays["clock_s"])

        def restore() -> None:
            self._forget()
            self.field.restore(arrays)
            self.selection.restore(arrays)
            tile, self._is_listed, self._field_s = self.tiles[_KEY], listed, field_s
            tile.included, tile.stale = included, stale or self.selection.active != self.field.active

        return restore

    def _forget(self) -> None:
        super().reset()
        self._feed = self._former = None
        self._is_listed = True  # False for a saved map with no list of its samples, which holds them all.
        self._field_s = 0.0

    def keys_at(self, _position_m: Floats) -> tuple[Key, list[Key]]:
        return _KEY, [_KEY]

    def keys_over(self, _positions_m: Floats) -> list[Key]:
        return [_KEY]

    def new_tile(self, key: Key) -> Tile:
        return Tile(key, IncludedSamples(self.field.channels))

    def rows_of(self, _tile: Tile) -> Indices:
        return self.table.rows(self.channels)

    def review(self, tile: Tile) -> float:
        if not self._is_listed:
            held, self._is_listed = np.setdiff1d(self.rows_of(tile), tile.pending), True
            tile.included.add(self.table.numbers[held], self.table.samples(held, self.channels))
        return super().review(tile)

    def begin(self, tile: Tile, rows: Indices, is_rebuild: bool) -> float:
        if is_rebuild:
            self._former, self._field_s = self._former or (self.snapshot(), self.survey(self.field.lattice)), 0.0
            self.field.restart(self.selection.active)
        tile.included = self.note_begun(tile, is_rebuild)
        self._feed = Feed(self.field, tile.included, self.table, rows, self.channels)
        self._feed.clock_s = self._field_s
        return MOVE_WORK if is_rebuild else PIECE_WORK

    def go_on(self, work: float) -> float:
        if not (feed := self._feed):
            return 0.0
        before, done = feed.left, feed.step(work) if feed.left else PIECE_WORK
        self._field_s = feed.clock_s
        if not feed.left:
            self._feed = self._former = None
            self.prune_hypotheses()
            if self.selection.active != self.field.active and not self.rebuilding:
                self.field.keep(self.selection.active)
        self.changes += self._former is None and (feed.left < before or not before)
        return done
