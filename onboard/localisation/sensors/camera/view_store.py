"""The keyframes that the robot keeps, to measure its heading against when it comes back."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from onboard.field.model.lattice import Indices
from onboard.localisation import tuning
from onboard.localisation.samples.site_map import SiteViews
from onboard.localisation.samples.store import scattered_row
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.clones import ClonePool
from onboard.localisation.state.factors import Viewpoint
from onboard.vision.alignment import View
from onboard.vision.unwrap import COLUMNS, ROWS


class ViewStore:
    """Fixed room for views. Each is tied to a cloned pose whose heading is the camera's at that frame."""

    def __init__(self, bank: FilterBank, pool: ClonePool, counts: Counter[str]) -> None:
        self._bank, self._pool, self._counts = bank, pool, counts
        capacity = tuning.VIEWS if bank.clones else 0
        self.anchors = pool.anchors(capacity)
        self.views = np.full((capacity, ROWS, COLUMNS), 0, np.uint8)
        self.numbers = np.full(capacity, 0, np.int64)  # counted as they were added
        self.added = 0
        self._spare: int | None = None
        self._fixed = 0  # the first rows, which belong to a map that must not change
        self._saved_headings_rad: list[float] = []  # of the first views by number, which came with a saved map

    def add(self, view: View, offset_rad: float, variance_rad2: float, keep: list[int]) -> int:
        """Store the view from the present pose, whose heading differs from the robot's by this. Returns its row."""
        self.added += 1
        row = self.anchors.size
        if self._spare is not None and self._spare not in keep:
            row, self._spare = self._spare, None
        elif row == len(self.views):
            self._counts["stored views replaced for lack of room"] += not self._fixed
            row = self._fixed + scattered_row(self.added, row - self._fixed, [each - self._fixed for each in keep])
        self._pool.attach(self.anchors, row, (0.0, 0.0, offset_rad))
        clone = int(self.anchors.clones[row])
        for pose in self._bank.filters:
            pose.add_noise([pose.heading_of(clone)], variance_rad2)
        self._pool.hold(self, [clone])
        self.views[row], self.numbers[row] = view, self.added
        return row

    def viewpoint(self, row: int) -> Viewpoint:
        number, saved_rad = int(self.numbers[row]), self._saved_headings_rad
        heading_rad = saved_rad[number - 1] if number <= len(saved_rad) else None
        return Viewpoint(number, int(self.anchors.clones[row]), self.anchors.offsets[:, row].copy(), heading_rad)

    def release(self, row: int) -> None:
        """An older view shows the same, so this one's room may be used again."""
        self._spare = row

    def near(self, reach_m: float, before: int) -> Indices:
        """The nearest few views, of those numbered below `before`, that may lie within reach of the robot."""
        pose, used = self._bank.leader, slice(self.anchors.size)
        gaps_m = np.hypot(*(self.anchors.poses(used)[:, :2] - pose.position_m).T)
        sigmas_m = np.sqrt(pose.variances_from_m2(0))[self.anchors.clones[used]]
        rows = np.flatnonzero((gaps_m < reach_m + tuning.REACH_SIGMAS * sigmas_m) & (self.numbers[used] < before))
        return rows[np.argsort(gaps_m[rows], kind="stable")[: tuning.VIEWS_TRIED]]

    def forget_since(self, number: int) -> None:
        """Drop the views after this one, whose poses were wrong."""
        self._spare = None
        for row in np.flatnonzero(self.numbers[: self.anchors.size] > max(number, self._fixed))[::-1].tolist():
            self.anchors.move_last_to(row)
            self.views[row], self.numbers[row] = self.views[self.anchors.size], self.numbers[self.anchors.size]

    def take(self, views: SiteViews, fixed: bool) -> None:
        """Replace all the views by a saved map's, or as many of those as there is room for."""
        views = views.at_most(len(self.views) - fixed * tuning.WAITING_KEYFRAMES)
        self.anchors.place(views.poses, views.clones, views.loose_rad2)
        self.added, self._spare, self._fixed = self.anchors.size, None, fixed * self.anchors.size
        self.views[: self.added], self.numbers[: self.added] = views.views, 1 + np.arange(self.added)
        self._saved_headings_rad = views.poses[:, 2].tolist()

    def arrays(self) -> dict[str, NDArray]:
        own: dict[str, NDArray] = {
            "views": self.views[: self.anchors.size].copy(),
            "numbers": self.numbers[: self.anchors.size].copy(),
        }
        return self.anchors.arrays() | own | {"added": np.array(self.added)}

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self.anchors.restore(arrays)
        self.views[: self.anchors.size], self.numbers[: self.anchors.size] = arrays["views"], arrays["numbers"]
        self.added, self._spare, self._fixed = int(arrays["added"]), None, 0
