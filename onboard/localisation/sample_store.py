"""The samples that the robot keeps. Each is tied to a cloned position, so that it moves with the track."""

from collections import Counter, deque
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.lattice import Indices, Lattice
from onboard.field.multichannel import MAX_CHANNELS
from onboard.frontend.sampler import FieldSample
from onboard.localisation import tuning
from onboard.localisation.filter import PoseFilter
from onboard.localisation.motion import HEADING, ROBOT_STATES

_BREAK_CELLS = 1e4  # the gap along the track between samples that no odometry joins: beyond any correlation


class SampleStore:
    """Fixed room for samples, of which the first `size` are in use.

    When clones run out, the two that move most nearly as one are merged.
    """

    def __init__(self, pose: PoseFilter, lattice: Lattice, counts: Counter[str]) -> None:
        self._pose, self._spacing_m, self._counts = pose, lattice.spacing_m, counts
        capacity = int(np.clip(tuning.SAMPLES_A_SITE * lattice.size, *tuning.SAMPLE_CAPACITY)) if pose.clones else 0
        self.size = 0
        self.trail: list[int] = []  # the newest samples, joined by unbroken odometry
        self.waiting: deque[int] = deque()  # samples that are not in the map yet
        self.track_m = 0.0  # how far along the track the newest sample is
        self.clones = np.full(capacity, 0, np.int64)  # unlike np.zeros, np.full takes its memory now
        self.offsets_m = np.full((capacity, 2), 0.0)  # from the clone
        self.headings_rad = np.full(capacity, 0.0)
        self.along_m = np.full(capacity, 0.0)  # on the track; a break in it leaves a wide gap
        self.clocks_s = np.full(capacity, 0.0)
        self.values = np.full((capacity, MAX_CHANNELS), np.nan)  # nan where missing
        self._load = np.zeros(pose.clones, np.int64)  # samples on each clone
        self.added = 0

    def add(self, sample: FieldSample) -> None:
        """Keep a sample. It joins the trail, and waits for the map."""
        pose, keep = self._pose, [*self.trail, *self.waiting]
        if self.trail:
            self.track_m += float(np.linalg.norm(pose.position_m + sample.offset_m - self.positions_m(self.trail[-1:])))
        index = self._make_room(keep)
        clone = self._free_clone(self.clones[keep])
        pose.clone_position(clone)
        self._load[clone] = 1
        row = (clone, sample.offset_m, pose.mean[HEADING], self.track_m, pose.clock_s, sample.values)
        for column, value in zip(self._columns().values(), row, strict=True):
            column[index] = value
        self.trail = [*self.trail, index][-tuning.BLOCK_SAMPLES - tuning.CONTEXT_SAMPLES :]
        self.waiting.append(index)

    def break_trail(self) -> None:
        """Odometry does not join the next sample to the last."""
        self.trail = []
        self.track_m += _BREAK_CELLS * self._spacing_m

    def drop_waiting(self, cause: str) -> None:
        """Forget the samples that are not in the map yet. Others take their indices, so break the trail first."""
        self._counts[cause] += len(self.waiting)
        for index in sorted(self.waiting, reverse=True):
            self._load[self.clones[index]] -= 1
            self.size -= 1
            for column in self._columns().values():
                column[index] = column[self.size]
        self.waiting.clear()

    def clear(self) -> None:
        self.size = 0
        self.waiting.clear()
        self._load[:] = 0

    def positions_m(self, indices: Indices | list[int] | slice) -> Floats:
        return np.asarray(self._pose.clone_positions_m.take(self.clones[indices], axis=0) + self.offsets_m[indices])

    def arrays(self, channels: int) -> dict[str, NDArray]:
        columns = self._columns() | {"values": self.values[:, :channels]}
        # Copied whole, so that a checkpoint borrows as much memory in the first minute as in the last.
        return {"added": np.array(self.added)} | {name: column.copy()[: self.size] for name, column in columns.items()}

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self.size, self.added = len(arrays["knots"]), int(arrays["added"])
        self.values[:] = np.nan
        for name, column in (self._columns() | {"values": self.values[:, : arrays["values"].shape[1]]}).items():
            column[: self.size] = arrays[name]
        self._load[:] = np.bincount(arrays["knots"], minlength=len(self._load))

    def _columns(self) -> dict[str, NDArray]:
        """By the names that checkpoints use."""
        names = ("offsets_m", "headings_rad", "along_m", "clocks_s", "values")
        return {"knots": self.clones} | {name: getattr(self, name) for name in names}

    def _make_room(self, keep: list[int]) -> int:
        self.added += 1
        if self.size < len(self.clones):
            self.size += 1
            return self.size - 1
        self._counts["remembered samples replaced for lack of room"] += 1
        index = self.added * 2654435761 % self.size  # scattered, so that old ground thins out evenly
        while index in keep:
            index = (index + 1) % self.size
        self._load[self.clones[index]] -= 1
        return index

    def _free_clone(self, kept: Indices) -> int:
        lightest = int(self._load.argmin())
        if self._load[lightest] == 0:
            return lightest
        stop = ROBOT_STATES + 2 * self._pose.clones
        covariance = self._pose.covariance
        shared = covariance[ROBOT_STATES:stop:2, ROBOT_STATES:stop:2]
        shared = shared + covariance[ROBOT_STATES + 1 : stop : 2, ROBOT_STATES + 1 : stop : 2]
        own = shared.diagonal()
        # Tying a clone's samples to another loses the variance between the two, once for each sample.
        loss = (own[:, None] + own - 2 * shared) * self._load[:, None]
        np.fill_diagonal(loss, np.inf)
        loss[kept] = loss[:, kept] = np.inf
        source, target = divmod(int(loss.argmin()), len(loss))
        moved = np.flatnonzero(self.clones[: self.size] == source)
        self.offsets_m[moved] += self._pose.clone_positions_m[source] - self._pose.clone_positions_m[target]
        self.clones[moved] = target
        self._load[target] += self._load[source]
        return source
