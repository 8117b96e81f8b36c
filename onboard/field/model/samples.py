"""The samples that a map is made from, with the positions and values that they are now believed to have."""

from collections.abc import Mapping

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices, snapped_m
from onboard.maths.se2 import Points, as_pairs

ABSENT = -1
NOTICED_CELLS = 0.1  # A sample must change by this much for the lattices that hold it to be reviewed.
_RUN_SAMPLES, _MOST_RUNS = 32, 64
_LARGEST_CHANGE_CELLS = 1e3


class SampleTable:
    """Each sample has a row, and a number that no other has had. A row whose number is ABSENT is not to be mapped.

    Part of a position's error is shared with the other samples nearby, and only shifts the map. `shares` is the
    rest, which blurs it.
    """

    def __init__(self, spacing_m: float, capacity: int) -> None:
        self.spacing_m, self.size, self._capacity = spacing_m, 0, capacity
        self.numbers = np.full(capacity, ABSENT, np.int64)
        self.places_m = np.full((capacity, 5), 0.0)  # x, y and the covariance's xx, xy and yy
        self.shares = np.full(capacity, 1.0)
        self.clocks_s = np.full(capacity, 0.0)
        self.values = np.full((capacity, 0), np.nan)
        self.shifts_m = np.zeros((capacity, 0), np.complex64)  # To each channel's own place, if its sensor sits apart.
        self._noticed_m = np.full((capacity, 3), np.nan)  # Each row's `footprints_m`, when it last counted as changed.
        self._unnoticed_cells = np.full(capacity, 0.0)  # How much its values have changed since then.
        self._order: Indices | None = None  # The rows, by number.

    @property
    def is_full(self) -> bool:
        return 0 < self._capacity <= self.size

    def widen(self, channels: int) -> None:
        self.values = np.hstack([self.values, np.full((len(self.values), channels - self.values.shape[1]), np.nan)])
        self.shifts_m = np.pad(self.shifts_m, ((0, 0), (0, channels - self.shifts_m.shape[1])))

    def clear(self) -> None:
        self.size, self.numbers[:], self._noticed_m[:], self._order = 0, ABSENT, np.nan, None

    def put(self, row: int, number: int, clock_s: float, place_m: Floats, share: float, values: Floats) -> None:
        """Only a table that was given no capacity grows."""
        if row >= len(self.numbers):
            for name in (
                "numbers",
                "places_m",
                "shares",
                "clocks_s",
                "values",
                "shifts_m",
                "_noticed_m",
                "_unnoticed_cells",
            ):
                array = getattr(self, name)
                setattr(self, name, np.concatenate([array, np.full((row + 64, *array.shape[1:]), ABSENT, array.dtype)]))
        self.numbers[row], self.clocks_s[row], self.places_m[row], self.shares[row] = number, clock_s, place_m, share
        self.places_m[row, :2] = snapped_m(place_m[:2], self.spacing_m)
        self.values[row], self._noticed_m[row] = values[: self.values.shape[1]], self.footprints_m([row])
        self.shifts_m[row] = 0.0
        self.size, self._order, self._unnoticed_cells[row] = max(self.size, row + 1), None, 0.0

    def shift(self, rows: Indices | slice, shifts_m: Mapping[int, Points]) -> None:
        """Set how far some channels were read from these rows' places. The next `revise` notices any change."""
        before_m = self.shifts_m[rows].copy()
        self.shifts_m[rows] = 0.0
        for channel, each_m in shifts_m.items():
            self.shifts_m[rows, channel] = each_m
        self._unnoticed_cells[rows] += np.abs(self.shifts_m[rows] - before_m).max(axis=1, initial=0.0) / self.spacing_m

    def revise(self, numbers: Indices, clocks_s: Floats, places_m: Floats, shares: Floats, values: Floats) -> Floats:
        """Replace all the rows. Return the positions (K, 2) at which samples have come, gone or changed their values.

        A sample is withdrawn from a channel by a value of NaN, or from all by leaving its number out.
        """
        used, values = slice(max(self.size, len(numbers))), values[:, : self.values.shape[1]]
        numbers_before, differences = self.numbers[used].copy(), values - self.values[: len(values)]
        flipped = (np.isnan(values) != np.isnan(self.values[: len(values)])).any(axis=1)
        self.size, self._order, kept = len(numbers), None, slice(len(numbers))
        self.numbers[kept], self.numbers[self.size :] = numbers, ABSENT
        self.clocks_s[kept], self.places_m[kept], self.shares[kept], self.values[kept] = (
            clocks_s,
            places_m,
            shares,
            values,
        )
        self.places_m[kept, :2] = snapped_m(places_m[:, :2], self.spacing_m)

        changed = numbers_before != self.numbers[used]
        differences[np.isnan(differences) | changed[kept, None]] = 0.0
        self._unnoticed_cells[kept] += self.value_change_cells(differences, slice(None))
        now_m, before_m = self.footprints_m(used), self._noticed_m[used]
        still = np.abs(now_m[kept] - before_m[kept]).max(axis=1) < NOTICED_CELLS * self.spacing_m
        changed[kept] |= (flipped | ~still | (self._unnoticed_cells[kept] >= NOTICED_CELLS)) & (numbers != ABSENT)
        now_m[self.numbers[used] == ABSENT] = np.nan
        ends_m = np.vstack([before_m[changed, :2], now_m[changed, :2]])
        before_m[changed], self._unnoticed_cells[used][changed] = now_m[changed], 0.0
        return np.asarray(ends_m[np.isfinite(ends_m[:, 0])])

    def value_change_cells(self, differences: Floats, channels: slice) -> Floats:
        """Return, for each row of changes (N, C) to these channels' values, the move that they are as bad as.

        Samples are about a cell apart, so the unit is the mean step between a channel's successive values.
        """
        cells, changed = np.zeros(len(differences)), np.flatnonzero(differences.any(axis=0))
        for column, values in zip(
            changed, self.values[self.runs(), channels].T[changed] if len(changed) else (), strict=True
        ):
            steps, change = np.abs(np.diff(values[np.isfinite(values)])), np.abs(differences[:, column])
            step = np.maximum(steps.sum() / max(len(steps), 1), change / _LARGEST_CHANGE_CELLS + 1e-300)
            cells = np.maximum(cells, change / step)
        return cells

    def runs(self) -> Indices:
        """Return the rows in the order that they were taken. If they are many, only some evenly spread runs of them."""
        rows = self._by_number()
        rows = rows[self.numbers[rows] != ABSENT]
        stride = -(-len(rows) // (_RUN_SAMPLES * _MOST_RUNS))
        return rows[np.arange(len(rows)) // _RUN_SAMPLES % stride == 0] if stride > 1 else rows

    def footprints_m(self, rows: Indices | list[int] | slice) -> Floats:
        """All that the update makes of a position: x, y and the deviation that is not shared."""
        places_m = self.places_m[rows]
        sigmas_m = np.sqrt(np.maximum(self.shares[rows] * (places_m[:, 2] + places_m[:, 4]), 0.0) / 2)
        return np.column_stack([places_m[:, :2], snapped_m(sigmas_m, self.spacing_m)])

    def samples(self, rows: Indices, channels: slice) -> Floats:
        """Rows of the footprint and the values, of channels that share a sensor."""
        samples = np.hstack([self.footprints_m(rows), self.values[rows, channels]])
        samples[:, :2] += as_pairs(self.shifts_m[rows, channels.start])
        return samples

    def rows(self, channels: slice, low_m: Floats | None = None, high_m: Floats | None = None) -> Indices:
        """Of the samples that have these channels, and lie in this box."""
        wanted = self.numbers[: self.size] != ABSENT
        if low_m is not None and high_m is not None:
            x_m, y_m = self.places_m[: self.size, :2].T
            wanted &= (x_m >= low_m[0]) & (x_m < high_m[0]) & (y_m >= low_m[1]) & (y_m < high_m[1])
        return self.usable(np.flatnonzero(wanted), channels)

    def usable(self, rows: Indices, channels: slice) -> Indices:
        """Those of these rows that are to be mapped, and have these channels."""
        return rows[(self.numbers[rows] != ABSENT) & np.isfinite(self.values[rows, channels]).all(axis=1)]

    def find(self, numbers: Indices) -> Indices:
        """Their rows, or ABSENT."""
        if not self.size:
            return np.full(len(numbers), ABSENT)
        order = self._by_number()
        rows = order[np.minimum(np.searchsorted(self.numbers[order], numbers), self.size - 1)]
        return np.where(self.numbers[rows] == numbers, rows, ABSENT)

    def _by_number(self) -> Indices:
        if self._order is None:
            self._order = np.argsort(self.numbers[: self.size], kind="stable")
        return self._order
