"""Readings, and the means of groups of them, in metres. Many readings can so be fitted as a few."""

from dataclasses import dataclass

import numpy as np

from calibration.gp.kernel import Cells, Frame
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices


@dataclass(frozen=True)
class Pools:
    """Each row is a place, or the weighted mean of several. The fields that `Cells` has too mean the same."""

    positions_m: Floats  # (N, 2)
    spreads_m2: Floats  # (N, 3): xx, xy and yy of the places about their mean
    variances_m2: Floats  # of the position errors, along an axis
    values: Floats
    weights: Floats
    shares: Floats
    slope_noise: Floats  # if all of the position variance is independent
    repeat_noise: Floats
    gains: Floats

    @classmethod
    def of(cls, positions_m: Floats, variances_m2: Floats, values: Floats) -> "Pools":
        """Single places of equal weight. Constant columns take no memory."""
        zeros, ones = np.broadcast_to(0.0, len(values)), np.broadcast_to(1.0, len(values))
        spreads_m2 = np.broadcast_to(0.0, (len(values), 3))
        return cls(positions_m, spreads_m2, variances_m2, values, ones, ones, zeros, zeros, ones)

    @classmethod
    def joined(cls, parts: list["Pools"]) -> "Pools":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: object) -> "Pools":
        return Pools(*(column[rows] for column in vars(self).values()))

    def pooled(self, starts: Indices) -> "Pools":
        """The mean of each run of rows. A run ends where the next starts."""
        weights, counts = np.add.reduceat(self.weights, starts), np.diff(starts, append=len(self))
        parts = self.weights / np.repeat(weights, counts)

        def mean(column: Floats) -> Floats:
            return np.add.reduceat(parts * column, starts)

        centres_m = np.column_stack([mean(axis) for axis in self.positions_m.T])
        x_m, y_m = (self.positions_m - np.repeat(centres_m, counts, axis=0)).T
        pairs = zip(self.spreads_m2.T, (x_m, x_m, y_m), (x_m, y_m, y_m), strict=True)
        spreads_m2 = np.column_stack([mean(own + first * second) for own, first, second in pairs])
        noises = [mean(parts * noise) for noise in (self.shares, self.slope_noise, self.repeat_noise)]
        means = mean(self.variances_m2), mean(self.values)
        return Pools(centres_m, spreads_m2, *means, weights, noises[0], noises[1], noises[2], mean(self.gains))

    def cells(self, frame: Frame, position_share: float) -> Cells:
        """`position_share` is how much of the position variance is independent from place to place."""
        matrix, spreads = frame.matrix, np.maximum(frame.variances(self.spreads_m2), 0.0)
        blurs = spreads + position_share * self.variances_m2[:, None] * np.sum(matrix**2, axis=1)
        noises = self.shares, position_share * self.slope_noise, self.repeat_noise
        return Cells(self.positions_m @ matrix.T, spreads, blurs, self.values, *noises, self.gains)


def compact_groups(positions_m: Floats, size: int) -> list[Indices]:
    """Divide the rows into compact groups of near equal size, none larger than `size`."""

    def split(rows: Indices, count: int) -> list[Indices]:
        if count <= 1:
            return [rows]
        own_m = positions_m[rows]
        rows = rows[np.argsort(own_m[:, np.argmax(own_m.std(axis=0))], kind="stable")]
        middle = round(len(rows) * (count // 2) / count)
        return split(rows[:middle], count // 2) + split(rows[middle:], count - count // 2)

    return split(np.arange(len(positions_m)), -(-len(positions_m) // size))


def evenly(count: int, most: int) -> Indices:
    """Up to `most` of the indices below `count`, evenly spread."""
    return ((np.arange(min(count, most)) + 0.5) * count / max(min(count, most), 1)).astype(np.intp)
