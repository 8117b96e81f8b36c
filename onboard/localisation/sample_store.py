"""The samples that the robot remembers, each hung on a knot of the pose filter so that it moves with the track."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.lattice import Indices
from onboard.field.multichannel import MAX_CHANNELS
from onboard.localisation.filter import PoseFilter
from onboard.localisation.motion import HEADING, ROBOT_STATES

KNOTS = 128
_SAMPLES_PER_SITE = 3
_CAPACITY = (2048, 16384)


def capacity_for(sites: int) -> int:
    return int(np.clip(_SAMPLES_PER_SITE * sites, *_CAPACITY))


class Ledger:
    """Fixed room for samples, of which the first `size` are in use.

    When knots run out, the two that move most nearly as one are merged.
    """

    def __init__(self, pose: PoseFilter, capacity: int, counts: Counter[str]) -> None:
        self._pose, self._counts = pose, counts
        self.size = 0
        self.knots = np.full(capacity, 0, np.int64)  # unlike np.zeros, np.full takes its memory now
        self.offsets_m = np.full((capacity, 2), 0.0)  # from the knot
        self.headings_rad = np.full(capacity, 0.0)
        self.along_m = np.full(capacity, 0.0)  # on the track; a break in it leaves a wide gap
        self.clocks_s = np.full(capacity, 0.0)
        self.values = np.full((capacity, MAX_CHANNELS), np.nan)  # nan where missing
        self._load = np.zeros(pose.knots, np.int64)  # samples on each knot
        self._added = 0

    def add(self, offset_m: Floats, along_m: float, values: Floats, keep: list[int]) -> int:
        """Remember a sample taken `offset_m` from the robot; returns its index. Those in `keep` stay as they are."""
        index = self._make_room(keep)
        knot = self._free_knot(self.knots[keep])
        self._pose.tie_knot(knot)
        self._load[knot] = 1
        row = (knot, offset_m, self._pose.mean[HEADING], along_m, self._pose.clock_s, values)
        for column, value in zip(self._columns().values(), row, strict=True):
            column[index] = value
        return index

    def remove(self, indices: Sequence[int]) -> None:
        """Forget samples. Others take their indices."""
        for index in sorted(indices, reverse=True):
            self._load[self.knots[index]] -= 1
            self.size -= 1
            for column in self._columns().values():
                column[index] = column[self.size]

    def clear(self) -> None:
        self.size = 0
        self._load[:] = 0

    def positions_m(self, indices: Indices | list[int] | slice) -> Floats:
        return np.asarray(self._pose.knot_positions_m.take(self.knots[indices], axis=0) + self.offsets_m[indices])

    def arrays(self, channels: int) -> dict[str, NDArray]:
        columns = self._columns() | {"values": self.values[:, :channels]}
        # Copied whole, so that a checkpoint borrows as much memory in the first minute as in the last.
        return {"added": np.array(self._added)} | {name: column.copy()[: self.size] for name, column in columns.items()}

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self.size, self._added = len(arrays["knots"]), int(arrays["added"])
        self.values[:] = np.nan
        for name, column in (self._columns() | {"values": self.values[:, : arrays["values"].shape[1]]}).items():
            column[: self.size] = arrays[name]
        self._load[:] = np.bincount(arrays["knots"], minlength=len(self._load))

    def _columns(self) -> dict[str, NDArray]:
        names = ("knots", "offsets_m", "headings_rad", "along_m", "clocks_s", "values")
        return {name: getattr(self, name) for name in names}

    def _make_room(self, keep: list[int]) -> int:
        self._added += 1
        if self.size < len(self.knots):
            self.size += 1
            return self.size - 1
        self._counts["remembered samples replaced for lack of room"] += 1
        index = self._added * 2654435761 % self.size  # scattered, so that old ground thins out evenly
        while index in keep:
            index = (index + 1) % self.size
        self._load[self.knots[index]] -= 1
        return index

    def _free_knot(self, kept: Indices) -> int:
        lightest = int(self._load.argmin())
        if self._load[lightest] == 0:
            return lightest
        stop = ROBOT_STATES + 2 * self._pose.knots
        covariance = self._pose.covariance
        shared = covariance[ROBOT_STATES:stop:2, ROBOT_STATES:stop:2]
        shared = shared + covariance[ROBOT_STATES + 1 : stop : 2, ROBOT_STATES + 1 : stop : 2]
        own = shared.diagonal()
        # Hanging a knot's samples on another loses the variance between the two, once for each sample.
        loss = (own[:, None] + own - 2 * shared) * self._load[:, None]
        np.fill_diagonal(loss, np.inf)
        loss[kept] = loss[:, kept] = np.inf
        source, target = divmod(int(loss.argmin()), len(loss))
        moved = np.flatnonzero(self.knots[: self.size] == source)
        self.offsets_m[moved] += self._pose.knot_positions_m[source] - self._pose.knot_positions_m[target]
        self.knots[moved] = target
        self._load[target] += self._load[source]
        return source
