"""Samples on their way into one lattice, a bounded piece of work at a time."""

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field import tuning
from onboard.field.gmrf.map import FieldMap
from onboard.field.model.lattice import Indices
from onboard.field.model.samples import Holdings, SampleTable
from onboard.field.solver.layout import BATCH_ROOM, SMALL_SITES
from onboard.field.tiles.tile import in_core
from onboard.maths.quadrature import HERMITE_WEIGHTS, hermite_points

_IN_TURN_SAMPLES = 32  # up to this many are a piece of one pass, whose own order suits the windows


class Feed:
    """It copies what it needs of the table. A tile gives its `corner_m`, and only its core's samples are evidence."""

    def __init__(
        self,
        field: FieldMap,
        holdings: Holdings,
        table: SampleTable,
        rows: Indices,
        channels: slice,
        corner_m: Floats | None = None,
    ) -> None:
        self.field, self.holdings, self._taken = field, holdings, 0
        rows = _in_order(table, rows, field.takes_batches)
        self._numbers, self._samples = table.numbers[rows], table.samples(rows, channels)
        self._places_m, self._clocks_s, counted = table.places_m[rows], table.clocks_s[rows], None
        self._places_m[:, 2:] *= table.shares[rows, None]
        if corner_m is not None:
            self._places_m[:, :2] -= corner_m
            counted = in_core(self._places_m[:, :2] / table.spacing_m)
        self._values = table.values[rows, channels]
        self._batch = field.batch(self._places_m, self._values, counted) if field.takes_batches else None
        self.clock_s = 0.0  # the field's own time, for one that changes with it

    @property
    def left(self) -> int:
        return len(self._numbers) - self._taken

    def step(self, work: float) -> float:
        """Do about this much, or one piece that cannot be split. Returns how much was done."""
        each, first = tuning.UPDATE_WORK * len(self.field.awake), self._taken
        if self._batch is None:
            count, each = self._take_one(), each + tuning.MOVE_WORK // 4 * len(self.field.awake)
        elif not (count := self.field.take(self._batch.part(first), max(int(min(work / each, self.left)), 1))):
            return tuning.MOVE_WORK * max(self.field.lattice.size / SMALL_SITES, 1.0)
        self._taken += count
        self.holdings.add(self._numbers[first : self._taken], self._samples[first : self._taken])
        return tuning.PIECE_WORK + count * each

    def _take_one(self) -> int:
        place_m, clock_s = self._places_m[self._taken], float(self._clocks_s[self._taken])
        self.field.advance(max(clock_s - self.clock_s, 0.0))
        self.clock_s = max(clock_s, self.clock_s)
        variances_m2, axes = np.linalg.eigh(place_m[[2, 3, 3, 4]].reshape(2, 2))
        points_m = hermite_points(place_m[:2], np.sqrt(np.maximum(variances_m2, 0.0)), axes)
        self.field.update(points_m, HERMITE_WEIGHTS, self._values[self._taken])
        return 1


def is_due(pending: list[int], since_s: float, now_s: float, samples: int, wait_s: float) -> bool:
    """Whether enough samples wait, or have waited long enough. An infinite time is the end of the input."""
    return len(pending) >= samples or (bool(pending) and not 0.0 <= now_s - since_s < wait_s)


def _in_order(table: SampleTable, rows: Indices, by_place: bool) -> Indices:
    """Patch by patch, so that the windows seldom move however often the robot came back; in each, the surest first."""
    if len(rows) == 1:
        return rows
    if not by_place or len(rows) <= _IN_TURN_SAMPLES:
        return rows[np.argsort(table.numbers[rows])]
    x_m, y_m, sigmas_m = table.footprints_m(rows).T
    columns, lanes = (np.floor(axis_m / (BATCH_ROOM * table.spacing_m)) for axis_m in (x_m, y_m))
    return rows[np.lexsort((table.numbers[rows], sigmas_m, np.where(lanes % 2, -columns, columns), lanes))]
