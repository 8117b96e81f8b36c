"""The samples that a map is made from, where they are now believed to be, and what one lattice holds of them."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field import tuning
from onboard.field.model.lattice import Indices, snapped_m

ABSENT = -1


class SampleTable:
    """Each sample has a row, and a number that no other has had. A row whose number is ABSENT is not to be mapped.

    Part of a position's error is shared with the other samples nearby, and only shifts the map. `shares` is the
    rest, which blurs it.
    """

    def __init__(self, spacing_m: float, capacity: int) -> None:
        self.spacing_m, self.size = spacing_m, 0
        self.numbers = np.full(capacity, ABSENT, np.int64)
        self.places_m = np.full((capacity, 5), 0.0)  # x, y and the covariance's xx, xy and yy
        self.shares = np.full(capacity, 1.0)
        self.clocks_s = np.full(capacity, 0.0)
        self.values = np.full((capacity, 0), np.nan)
        self._noticed_m = np.full((capacity, 3), np.nan)  # each row's `footprints_m`, when it last counted as moved
        self._order: Indices | None = None  # of the numbers

    def widen(self, channels: int) -> None:
        self.values = np.hstack([self.values, np.full((len(self.values), channels - self.values.shape[1]), np.nan)])

    def clear(self) -> None:
        self.size, self.numbers[:], self._noticed_m[:], self._order = 0, ABSENT, np.nan, None

    def put(self, row: int, number: int, clock_s: float, place_m: Floats, share: float, values: Floats) -> None:
        """Only a table that was given no capacity grows."""
        if row >= len(self.numbers):
            for name in ("numbers", "places_m", "shares", "clocks_s", "values", "_noticed_m"):
                array = getattr(self, name)
                setattr(self, name, np.concatenate([array, np.full((row + 64, *array.shape[1:]), ABSENT, array.dtype)]))
        self.numbers[row], self.clocks_s[row], self.places_m[row], self.shares[row] = number, clock_s, place_m, share
        self.places_m[row, :2] = snapped_m(place_m[:2], self.spacing_m)
        self.values[row], self._noticed_m[row] = values[: self.values.shape[1]], self.footprints_m([row])
        self.size, self._order = max(self.size, row + 1), None

    def revise(self, numbers: Indices, clocks_s: Floats, places_m: Floats, shares: Floats, values: Floats) -> Floats:
        """Replace all the rows. Returns the positions (K, 2) that samples have left or come to."""
        self.size, self._order, used = len(numbers), None, slice(len(numbers))
        renumbered = self.numbers[used] != numbers
        self.numbers[used], self.numbers[self.size :] = numbers, ABSENT
        self.clocks_s[used], self.places_m[used], self.shares[used] = clocks_s, places_m, shares
        self.places_m[used, :2] = snapped_m(places_m[:, :2], self.spacing_m)
        self.values[used] = values[:, : self.values.shape[1]]
        now_m, before_m = self.footprints_m(used), self._noticed_m[used]
        still = np.abs(now_m - before_m).max(axis=1) < tuning.NOTICED_CELLS * self.spacing_m
        moved = np.flatnonzero((renumbered | ~still) & (numbers != ABSENT))
        ends_m = np.vstack([before_m[moved, :2], now_m[moved, :2]])
        before_m[moved] = now_m[moved]
        return np.asarray(ends_m[np.isfinite(ends_m[:, 0])])

    def footprints_m(self, rows: Indices | list[int] | slice) -> Floats:
        """All that the update makes of a position: x, y and the deviation that is not shared."""
        places_m = self.places_m[rows]
        sigmas_m = np.sqrt(np.maximum(self.shares[rows] * (places_m[:, 2] + places_m[:, 4]), 0.0) / 2)
        return np.column_stack([places_m[:, :2], snapped_m(sigmas_m, self.spacing_m)])

    def samples(self, rows: Indices, channels: slice) -> Floats:
        """Rows of the footprint and the values."""
        return np.hstack([self.footprints_m(rows), self.values[rows, channels]])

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
        if self._order is None:
            self._order = np.argsort(self.numbers[: self.size], kind="stable")
        rows = self._order[np.minimum(np.searchsorted(self.numbers[self._order], numbers), self.size - 1)]
        return np.where(self.numbers[rows] == numbers, rows, ABSENT)


class Holdings:
    """Which samples are in a lattice, and their `SampleTable.samples` as they entered it."""

    def __init__(self, channels: int, arrays: Mapping[str, NDArray] | None = None, begun_s: float = 0.0) -> None:
        self._begun_s, self.moved_cells, self._compared, self._added = (
            begun_s if math.isfinite(begun_s) else 0.0,
            0.0,
            0,
            0,
        )
        numbers, samples = (arrays["numbers"], arrays["samples"]) if arrays else (np.zeros(0, np.int64), ())
        self._parts = [(numbers, np.reshape(samples, (len(numbers), 3 + channels)))]
        if numbers.dtype != np.int64 or numbers.ndim != 1 or not np.isfinite(samples).all():
            raise ValueError("the saved map's list of samples is damaged")

    def add(self, numbers: Indices, samples: Floats) -> None:
        self._parts.append((numbers, samples))
        self._added += len(numbers) * (self._compared > 0)
        if len(self._parts) > 64:
            self._joined()

    def compare(self, table: SampleTable, rows: Indices) -> list[int]:
        """Which of `rows` it lacks. It also finds how far those that it has have moved."""
        numbers, samples = self._joined()
        held = table.find(numbers)
        if not (kept := held != ABSENT).all():  # they made room for others, and stay in the map until it is rebuilt
            held, samples = held[kept], samples[kept]
            self._parts = [(numbers[kept], samples)]
        cells2 = ((table.footprints_m(held) - samples[:, :3]) ** 2).sum(axis=1) / table.spacing_m**2
        farthest2 = np.sort(cells2)[-tuning.FAR_SAMPLES] if len(held) >= tuning.FAR_SAMPLES else 0.0
        self.moved_cells = math.sqrt(max(cells2.sum() / max(len(held), 1), tuning.FAR_SHARE**2 * farthest2))
        self._compared = len(held)
        lacking = np.ones(table.size, bool)
        lacking[held] = False
        return list(rows[lacking[rows]].tolist())

    @property
    def samples(self) -> Floats:
        return self._joined()[1]

    @property
    def has_moved(self) -> bool:
        return self.moved_cells >= tuning.STALE_CELLS

    def is_stale(self, clock_s: float, haste: float = 1.0) -> bool:
        """Whether to rebuild the lattice now. An infinite time is the end of the input."""
        if clock_s == math.inf:
            return self.moved_cells >= tuning.FINAL_STALE_CELLS
        # Each rebuild costs in step with the samples, so those that are hardly needed are spaced out likewise.
        wait_s = tuning.REBUILD_S * self._compared * tuning.STALE_CELLS**2
        waited_s = max(clock_s - self._begun_s, tuning.SAMPLE_S * self._added)
        return self.has_moved and haste * waited_s * self.moved_cells**2 >= wait_s

    def arrays(self) -> dict[str, NDArray]:
        return dict(zip(("numbers", "samples"), self._joined(), strict=True))

    def _joined(self) -> tuple[Indices, Floats]:
        if len(self._parts) > 1:
            numbers, samples = zip(*self._parts, strict=True)
            self._parts = [(np.concatenate(numbers), np.concatenate(samples))]
        return self._parts[0]
