"""Putting samples into one lattice, a bounded piece of work at a time."""

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.gmrf.map import FieldMap
from onboard.field.model.lattice import Indices
from onboard.field.model.samples import SampleTable
from onboard.field.rebuild.included import IncludedSamples
from onboard.field.solver.layout import BATCH_ROOM, SMALL_SITES
from onboard.field.tiles.tile import in_core

# Costs are in units of about a microsecond of a desktop core. Only their ratios matter.
PIECE_WORK = 150  # The calls of any piece of work.
UPDATE_WORK = 50  # One sample under one hypothesis.
MOVE_WORK = 1500  # One piece of a window's move, or clearing, saving or loading a lattice.
_ONE_PASS_SAMPLES = 32  # Up to this many samples are a piece of one pass, whose own order suits the windows.


class Feed:
    """It copies what it needs of the table. A tile gives its `corner_m`, and only its core's samples are evidence."""

    def __init__(
        self,
        field: FieldMap,
        included: IncludedSamples,
        table: SampleTable,
        rows: Indices,
        channels: slice,
        corner_m: Floats | None = None,
    ) -> None:
        self.field, self.included, self._taken = field, included, 0
        rows = _in_order(table, rows, field.takes_batches)
        self._numbers, self._samples = table.numbers[rows], table.samples(rows, channels)
        places_m, self._clocks_s, counted = table.places_m[rows], table.clocks_s[rows], None
        places_m[:, :2] = self._samples[:, :2]
        places_m[:, 2:] *= table.shares[rows, None]
        if corner_m is not None:
            places_m[:, :2] -= corner_m
            counted = in_core(places_m[:, :2] / table.spacing_m)
        self._batch = field.batch(places_m, table.values[rows, channels], counted)
        self.clock_s = 0.0  # The field's own time, for one that changes with it.

    @property
    def left(self) -> int:
        return len(self._numbers) - self._taken

    def step(self, work: float) -> float:
        """Do about this much work, or one piece that cannot be split. Return how much was done."""
        each, first = UPDATE_WORK * len(self.field.active), self._taken
        if not self.field.takes_batches:
            self.field.advance(max(self._clocks_s[first] - self.clock_s, 0.0))
            self.clock_s, each = max(float(self._clocks_s[first]), self.clock_s), 4 * each  # Its windows are larger.
        if not (count := self.field.take(self._batch.part(first), max(int(min(work / each, self.left)), 1))):
            return MOVE_WORK * max(self.field.lattice.size / SMALL_SITES, 1.0)
        self._taken += count
        self.included.add(self._numbers[first : self._taken], self._samples[first : self._taken])
        return PIECE_WORK + count * each


def _in_order(table: SampleTable, rows: Indices, by_place: bool) -> Indices:
    """Go patch by patch, so that the windows seldom move. In each patch, the best-placed samples go first."""
    if len(rows) == 1:
        return rows
    if not by_place or len(rows) <= _ONE_PASS_SAMPLES:
        return rows[np.argsort(table.numbers[rows])]
    x_m, y_m, sigmas_m = table.footprints_m(rows).T
    columns, lanes = (np.floor(axis_m / (BATCH_ROOM * table.spacing_m)) for axis_m in (x_m, y_m))
    return rows[np.lexsort((table.numbers[rows], sigmas_m, np.where(lanes % 2, -columns, columns), lanes))]
