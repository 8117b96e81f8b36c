"""Sharing the filters' few cloned poses among many samples and views."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.localisation import tuning
from onboard.localisation.samples.kernels import cheapest_merge
from onboard.localisation.state.bank import MOST_FILTERS, FilterBank
from onboard.localisation.state.filter import FIRST_CLONE, PoseFilter
from onboard.localisation.state.motion import HEADING
from onboard.maths.se2 import as_pairs, as_points

Rows = Indices | list[int] | slice


class Anchors:
    """Past poses, each held as an offset from a clone so that it moves with the track. The first `size` are in use."""

    def __init__(self, bank: FilterBank, capacity: int) -> None:
        self._bank = bank
        self.size = 0
        self.clones = np.full(capacity, 0, np.int64)  # unlike np.zeros, np.full takes its memory now
        self.offsets = np.full((MOST_FILTERS, capacity, 3), 0.0)  # x, y and heading, for each filter
        self.loose_rad2 = np.full(capacity, 0.0)  # the heading's variance about the clone's
        bank.offsets.append(self.offsets)

    def poses(self, rows: Rows, pose: PoseFilter | None = None) -> Floats:
        """As one filter has them; by default the leader."""
        pose = pose or self._bank.leader
        return np.asarray(pose.clone_poses.take(self.clones[rows], axis=0) + self.offsets[pose.number, rows])

    def move_last_to(self, row: int) -> None:
        self.size -= 1
        self.clones[row], self.loose_rad2[row] = self.clones[self.size], self.loose_rad2[self.size]
        self.offsets[:, row] = self.offsets[:, self.size]

    def place(self, poses: Floats, clones: Indices, loose_rad2: Floats) -> None:
        """Replace all the rows, when the filters agree on the clones."""
        self.size = size = len(poses)
        self.clones[:size], self.loose_rad2[:size] = clones, loose_rad2
        self.offsets[:, :size] = poses - self._bank.leader.clone_poses[clones]

    def arrays(self) -> dict[str, NDArray]:
        """By the names that checkpoints use."""
        offsets = self.offsets[self._bank.leader.number]
        columns = {"knots": self.clones, "offsets_m": offsets[:, :2], "headings_rad": offsets[:, HEADING]}
        # Copied whole, so that a checkpoint borrows as much memory in the first minute as in the last.
        return {
            name: column.copy()[: self.size] for name, column in (columns | {"loose_rad2": self.loose_rad2}).items()
        }

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self.size = size = len(arrays["knots"])
        self.clones[:size], self.loose_rad2[:size] = arrays["knots"], arrays["loose_rad2"]
        self.offsets[:, :size, :2], self.offsets[:, :size, HEADING] = arrays["offsets_m"], arrays["headings_rad"]


class ClonePool:
    """When clones run out, the two that move most nearly as one are merged."""

    def __init__(self, bank: FilterBank, spacing_m: float) -> None:
        self._bank, self._lever_m2 = bank, (tuning.HEADING_LEVER_CELLS * spacing_m) ** 2
        self._tables: list[Anchors] = []
        self._held: dict[object, list[int]] = {}

    def anchors(self, capacity: int) -> Anchors:
        self._tables.append(Anchors(self._bank, capacity))
        return self._tables[-1]

    @property
    def sizes(self) -> list[int]:
        """How many rows of each table are in use, in the order of the bank's `offsets`."""
        return [table.size for table in self._tables]

    def hold(self, holder: object, clones: Iterable[int]) -> None:
        """Keep these clones from being merged or reused, in place of those that this holder named before."""
        self._held[holder] = list(clones)

    def turn_offsets(self, pose: PoseFilter, turns_rad: Floats) -> None:
        """One filter's clones have turned by this much, and their rows swing with them."""
        for table in self._tables:
            offsets = table.offsets[pose.number, : table.size]
            offsets[:, :2] = as_pairs(as_points(offsets[:, :2]) * np.exp(1j * turns_rad[table.clones[: table.size]]))

    def let_go(self) -> None:
        self._held.clear()

    def attach(self, anchors: Anchors, row: int, offset: tuple[float, float, float]) -> None:
        """Tie a row, which may be the first one past those in use, to a new clone of the present pose."""
        clone = self._free_clone()
        for pose in self._bank.filters:
            pose.clone_pose(clone)
        anchors.clones[row], anchors.offsets[:, row], anchors.loose_rad2[row] = clone, offset, 0.0
        anchors.size = max(anchors.size, row + 1)

    def _free_clone(self) -> int:
        bank, held = self._bank, [clone for clones in self._held.values() for clone in clones]
        load = sum(np.bincount(table.clones[: table.size], minlength=bank.clones) for table in self._tables)
        load = np.asarray(load)
        load[held] += 1
        if load[lightest := int(load.argmin())] == 0:
            return lightest
        load[held], pose = -1, bank.leader
        source, target = cheapest_merge(pose.covariance, FIRST_CLONE, self._lever_m2, load)
        headings = pose.covariance[pose.axis(HEADING), pose.axis(HEADING)]
        loose_rad2 = max(headings[source, source] + headings[target, target] - 2 * headings[source, target], 0.0)
        shifts = np.array([pose.clone_poses[source] - pose.clone_poses[target] for pose in bank.filters])
        for table in (table for table in self._tables if table.size):
            moved = np.flatnonzero(table.clones[: table.size] == source)
            table.offsets[: len(shifts), moved] += shifts[:, None]
            table.clones[moved] = target
            table.loose_rad2[moved] += loose_rad2
        return source
