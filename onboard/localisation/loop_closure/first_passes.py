"""Which of a visit's first blocks are due to be matched against the passes that came after them.

A match moves the newest block among the old samples, and takes those as they lie. So nothing else ever places the first
pass within the field that later ones have measured. At the start that matters, since it sets the map's orientation.
"""

import numpy as np
from numpy.typing import NDArray

from onboard.field.model.lattice import Indices
from onboard.localisation import tuning
from onboard.localisation.loop_closure.match import Trail
from onboard.localisation.samples.store import UNBROKEN_CELLS, SampleStore
from onboard.maths.se2 import as_points
from onboard.runtime.saved_attributes import SavedAttributes

_PASSES = 2  # later passes, after each of which a block is matched; more add little
_LEAST_BESIDE = 3  # of a block's samples that a trail must pass, which a mere crossing seldom does
_BLOCKS_AT_ONCE = 2  # which bounds a step's time
_FIRST_SAMPLES = 4 * tuning.BLOCK_SAMPLES  # of a visit. Later ones hardly turn the map, and would only count twice


class FirstPasses:
    """Blocks are known by the number of their last sample."""

    SAVED = SavedAttributes(_passes=dict[int, int], _passing=list[int], _due=list[int])

    def __init__(self, store: SampleStore, spacing_m: float) -> None:
        self._store, self._spacing_m = store, spacing_m
        self._passes: dict[int, int] = {}  # how often each has been matched
        self._passing: list[int] = []  # those that the last block lay beside
        self._due: list[int] = []

    def take_block(self) -> None:
        """Call for each whole block. Those that it has left behind become due."""
        store = self._store
        # Between visits the sensors' own errors differ, and a second match would count those twice.
        self._passes = {last: count for last, count in self._passes.items() if store.visit_after < last < store.added}
        is_first = store.added - store.visit_after <= _FIRST_SAMPLES
        if not (is_first or self._passes):
            self._passing, self._due = [], []
            return
        old, is_beside = self._beside(store.trail[-tuning.BLOCK_SAMPLES :])
        lasts = np.array(list(self._passes), np.int64)
        behind = lasts[:, None] - store.numbers[old[is_beside.any(axis=1)]]
        passing = lasts[((behind >= 0) & (behind < tuning.BLOCK_SAMPLES)).sum(axis=1) >= _LEAST_BESIDE].tolist()
        passed = [last for last in self._passing if last not in passing]
        self._due = [last for last in dict.fromkeys(self._due + passed) if last in self._passes]
        self._passing = passing
        if is_first and is_beside.any(axis=0).mean() < 0.5:
            self._passes[store.added] = 0

    def take_due(self) -> list[Trail]:
        """A few of the blocks that are due, which the caller must match."""
        taken, self._due = self._due[:_BLOCKS_AT_ONCE], self._due[_BLOCKS_AT_ONCE:]
        for last in taken:
            self._passes[last] += 1
            if self._passes[last] == _PASSES:
                del self._passes[last]
        return [trail for last in taken if (trail := self._trail(last))]

    def _beside(self, own: list[int]) -> tuple[Indices, NDArray[np.bool_]]:
        """The samples of earlier passes that are near these, and which pairs (old, own) are side by side."""
        store, beside_m = self._store, tuning.BESIDE_CELLS * self._spacing_m
        places_m, own_m = (as_points(store.positions_m(rows)) for rows in (store.mapped, own))
        is_earlier = store.along_m[store.mapped] < store.along_m[own[0]] - tuning.OWN_PASS_CELLS * self._spacing_m
        old = np.flatnonzero(is_earlier & (np.abs(places_m - own_m[0]) < np.abs(own_m - own_m[0]).max() + beside_m))
        return old, np.abs(places_m[old, None] - own_m) < beside_m

    def _trail(self, last: int) -> Trail | None:
        """None if some of its samples have gone from the store."""
        store = self._store
        behind = last - store.numbers[: store.size]
        rows = np.flatnonzero((behind >= 0) & (behind < tuning.BLOCK_SAMPLES + tuning.CONTEXT_SAMPLES))
        rows = rows[np.argsort(-behind[rows])]
        along_m = store.along_m[rows]
        rows = rows[along_m > along_m.max(initial=0.0) - UNBROKEN_CELLS * self._spacing_m]
        return Trail(rows.tolist(), tuning.BLOCK_SAMPLES) if len(rows) >= tuning.BLOCK_SAMPLES else None
