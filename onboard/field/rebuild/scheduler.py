"""Deciding what work a map needs next: a review, a rebuild, new samples or a rescoring of its hypotheses.

A map is a set of tiles, and one with bounds has a single tile. Work is counted in units of about a microsecond of a
desktop core. No clock is read, so a recording replays to the same map.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from itertools import chain
from typing import Generic, TypeVar

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.gmrf.map import FieldMap
from onboard.field.model.lattice import Indices
from onboard.field.model.samples import SampleTable
from onboard.field.rebuild.feed import MOVE_WORK, PIECE_WORK
from onboard.field.rebuild.included import IncludedSamples
from onboard.field.rebuild.selection import HypothesisSelection
from onboard.field.tiles.tile import Key

FIRST_SAMPLES = 8  # Up to this count each sample enters at once, so that the user soon sees a map.
FEED_SAMPLES, FEED_S = 4, 3.0  # A lattice takes this many samples together, unless the first has waited this long.
LOAD_SAMPLES, LOAD_S = 16, 15.0  # The same, for a tile that must first be loaded.


@dataclasses.dataclass(eq=False)
class Tile:
    """How far one lattice is behind the table of samples."""

    key: Key
    included: IncludedSamples
    pending: list[int] = dataclasses.field(default_factory=list)  # The rows that it lacks.
    pending_s: float = 0.0  # When the first of those came.
    stale: bool = False  # It must be rebuilt, whether or not its samples have changed.
    review_due: bool = False  # Its samples may have changed.


T = TypeVar("T", bound=Tile)


class Scheduler(ABC, Generic[T]):
    """One tile is worked on at a time: the robot's own first, then whichever has waited longest."""

    URGENCY = 1.0  # How many times sooner a tile is rebuilt while new samples wait for it.

    def __init__(self, field: FieldMap, table: SampleTable, prunes: bool) -> None:
        self.field, self.table = field, table
        self.selection = HypothesisSelection(field, prunes)
        self.channels = slice(0)  # Its columns in the table, which the owner sets.
        self.changes, self._now_s = 0, 0.0
        self.tiles: dict[Key, T] = {}
        self.waiting: dict[Key, T] = {}  # The tiles with work to do, longest waiting first.
        self.home: Key | None = None  # The tile of the newest sample.
        self._near: list[T] = []  # All the tiles that hold that sample.

    @property
    def backlog(self) -> int:
        """How many samples are overdue in the tiles round the robot."""
        return max([0, *(len(tile.pending) - LOAD_SAMPLES * (tile.key != self.home) for tile in self._near)])

    @property
    def is_new(self) -> bool:
        return self.selection.samples <= FIRST_SAMPLES

    def reset(self) -> None:
        """Forget everything. The samples that are in the table then enter again."""
        self.selection.reset()
        self.tiles, self.waiting, self.home, self._near = {}, {}, None, []
        self.changes += 1
        self._notice_all()

    def add(self, row: int) -> None:
        self.selection.samples += 1
        self.home, keys = self.keys_at(self.table.places_m[row, :2])
        self._near = list(filter(None, map(self._enlist, keys)))
        for tile in self._near:
            tile.pending_s = tile.pending_s if tile.pending else self._now_s
            tile.pending.append(row)

    def notice(self, changed_m: Floats) -> None:
        """Note that samples at these positions have come, gone, moved or changed their values."""
        for tile in filter(None, map(self._enlist, self.keys_over(changed_m))):
            tile.review_due = True
        # The table may hold samples that never came through `add`. A map that is not numbered yet has none.
        if self.selection.is_choosing and self.channels.stop:
            self.selection.samples = max(self.selection.samples, len(self.table.rows(self.channels)))

    def outdate(self) -> None:
        """Have every tile rebuilt, without waiting."""
        for tile in self.tiles.values():
            self.waiting[tile.key], tile.stale = tile, True

    def finalise(self) -> None:
        """Note that no more samples will come, so that even small changes are worth a rebuild."""
        self._now_s = math.inf
        self._notice_all()
        for tile in self.tiles.values():
            self.waiting[tile.key], tile.review_due = tile, True
        if self.selection.rescore(self.table, self.channels, final=True):
            self.outdate()

    def set_clock(self, clock_s: float) -> None:
        self._now_s = clock_s

    def work(self, work: float) -> float:
        """Do one piece of work, of about this size at most. Return its size, or 0 if there is nothing to do."""
        if done := self.go_on(work):
            return done
        selection = self.selection
        if not (selection.is_choosing and selection.due) and (tile := self._next_tile()):
            return self.review(tile) if tile.review_due else self._start(tile)
        if selection.due:
            if selection.rescore(self.table, self.channels):
                self.outdate()
            return MOVE_WORK
        return 0.0

    @abstractmethod
    def keys_at(self, position_m: Floats) -> tuple[Key, list[Key]]:
        """Return the tile that answers for a position, and all the tiles that hold it."""

    @abstractmethod
    def keys_over(self, positions_m: Floats) -> list[Key]:
        """Return the tiles that hold any of these positions."""

    @abstractmethod
    def new_tile(self, key: Key) -> T | None:
        """Return an empty tile, or None if there is no room for another."""

    @abstractmethod
    def rows_of(self, tile: T) -> Indices:
        """Return the table's rows that belong in a tile."""

    @abstractmethod
    def begin(self, tile: T, rows: Indices, is_rebuild: bool) -> float:
        """Begin to feed a tile these rows and call `note_begun`, or only prepare to. Return the work done."""

    @abstractmethod
    def go_on(self, work: float) -> float:
        """Do a piece of the feed that has begun. Return its size, or 0 if there is none."""

    def is_loaded(self, _tile: T) -> bool:
        return True

    def lacks_a_hypothesis(self, _tile: T) -> bool:
        return False

    def note_begun(self, tile: T, is_rebuild: bool) -> IncludedSamples:
        """Return the list that the feed adds its samples to."""
        tile.pending, tile.stale = [], False
        if is_rebuild or not tile.included.has_changed:
            del self.waiting[tile.key]
        return IncludedSamples(self.field.channels, begun_s=self._now_s) if is_rebuild else tile.included

    def prune_hypotheses(self) -> None:
        """After a feed. The evidence only compares the hypotheses once every tile has been built with them all."""
        if self.field.active == self.selection.active and not any(tile.stale for tile in self.waiting.values()):
            self.selection.prune(self.field.evidence.log_weights)

    def _notice_all(self) -> None:
        self.notice(self.table.places_m[self.table.rows(self.channels), :2])

    def _enlist(self, key: Key) -> T | None:
        if not (tile := self.tiles.get(key) or self.new_tile(key)):
            return None
        self.tiles[key] = tile
        return self.waiting.setdefault(key, tile)

    def _next_tile(self) -> T | None:
        home = self.waiting.get(self.home) if self.home else None
        for tile in chain(filter(None, [home]), self.waiting.values()):
            if tile.review_due or self._is_stale(tile):
                return tile
            samples, wait_s = (FEED_SAMPLES, FEED_S) if tile is home or self.is_loaded(tile) else (LOAD_SAMPLES, LOAD_S)
            if tile.pending and (
                len(tile.pending) >= samples
                or (self.is_new and samples == FEED_SAMPLES)
                or not 0.0 <= self._now_s - tile.pending_s < wait_s
            ):
                return tile
        return None

    def _is_stale(self, tile: T) -> bool:
        return tile.stale or tile.included.is_stale(self._now_s, self.URGENCY if tile.pending else 1.0)

    def review(self, tile: T) -> float:
        tile.pending, tile.review_due = tile.included.compare(self.table, self.rows_of(tile), self.channels), False
        if not (tile.pending or tile.included.has_changed or self._is_stale(tile)):
            del self.waiting[tile.key]
        return PIECE_WORK

    def _start(self, tile: T) -> float:
        is_rebuild = self._is_stale(tile) or self.lacks_a_hypothesis(tile)
        rows = self.rows_of(tile) if is_rebuild else self.table.usable(np.unique(tile.pending), self.channels)
        if is_rebuild or len(rows):
            return self.begin(tile, rows, is_rebuild)
        tile.pending, tile.review_due = [], True
        return PIECE_WORK
