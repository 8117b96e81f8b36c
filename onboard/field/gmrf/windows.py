"""Each hypothesis's belief: a dense window round the robot, kept in step with the sparse store behind it."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from onboard.field.gmrf import batch, update
from onboard.field.gmrf.beliefs import Beliefs, read, remember
from onboard.field.model.lattice import Indices, Lattice
from onboard.field.model.prior import Hypothesis, PriorCovariance
from onboard.field.solver.elimination import Workspace
from onboard.field.solver.frozen import Freezer
from onboard.field.solver.layout import CELL_PAIRS, Sizing, window_shape
from onboard.field.solver.store import Store, regrouped


class Windows:
    """The Gaussian over the sites and the border, for each hypothesis. Positions are in cells.

    With no `reach` the window is the whole lattice, and there is no `store`. A window that is not `placed` holds
    nothing until it is moved somewhere. There is room for `count` hypotheses, which `use` names.
    """

    def __init__(
        self,
        lattice: Lattice,
        count: int,
        channels: int,
        border: int,
        reach: int | None,
        sizing: Sizing,
        workspaces: list[Workspace],
    ) -> None:
        self._lattice, self.border, self._room = lattice, border, count
        self.moves = 0
        shape = window_shape(lattice, reach, sizing.room)
        size = border + shape[0] * shape[1]
        self.store = None if reach is None else Store(lattice, count, (border, channels), reach, sizing, workspaces)
        self._all = Beliefs(
            *(lattice.nx, lattice.ny, lattice.torus, *shape),
            origins=np.zeros((count, 2), np.int64),
            covariance=np.full((count, size, size), 0.0),
            mean=np.zeros((count, channels, size)),
            recall=np.full((count, lattice.size if self.store else 0, border + channels + CELL_PAIRS), 0, np.float32),
        )
        self.recall_freezer = Freezer(self._all.recall)
        self.written = np.ones(lattice.size, bool)  # sites whose entries or recall changed since `Knots` last looked
        self.visited = np.zeros(lattice.size, bool)  # sites that a window has been over since `clear`
        self.restarted: list[int] = []  # hypotheses that lost their readings, for the caller to take
        self._border_prior = np.eye(border)
        self.track = np.full(4, np.nan)  # The column and row of recent readings. Saved maps have two more numbers.
        self.placed = np.zeros(0, bool)

    def use(self, hypotheses: Sequence[Hypothesis], sources: Sequence[int] = ()) -> None:
        """As `Store.use`. It only allocates for more hypotheses than it has room for, as an old saved map may have."""
        self._hypotheses, count = hypotheses, len(hypotheses)
        self.recall_freezer.keep()
        room = max(count, self._room)
        origins, covariance, mean, recall = (regrouped(array, sources, room) for array in self._all[-4:])
        self._all = Beliefs(*self._all[:5], origins, covariance, mean, recall)
        self.beliefs = Beliefs(*self._all[:5], origins[:count], covariance[:count], mean[:count], recall[:count])
        self.placed = np.append(self.placed[list(sources)], np.zeros(count - len(sources), bool))
        self.recall_freezer = Freezer(self.beliefs.recall)
        if self.store:
            self.store.use(hypotheses, sources, room)

    def clear(self, border_variances: Floats) -> None:
        """Go back to the prior, with an independent border of these variances. No window is placed."""
        self._border_prior = np.diag(border_variances)
        self.beliefs.origins[:], self.visited[:] = 0, False
        self.track[:] = np.nan
        for h in range(len(self._hypotheses)):
            self._clear(h, np.zeros_like(self.beliefs.mean[h, :, : self.border]), self._border_prior)
            self.placed[h] = False
        if self.store:
            self.store.find_homes()

    def redraw(self) -> None:
        """Put a new draw of the field in place of the old, keeping what is known of the border."""
        for h, (mean, covariance) in enumerate(zip(*self.border_belief(), strict=True)):
            self._clear(h, mean, covariance)
        self.reload()

    def reload(self) -> None:
        """Take every window from the store again, where it stands."""
        for h in range(len(self._hypotheses)):
            self._load(h)

    def border_belief(self) -> tuple[Floats, Floats]:
        """Copies of the border's means (H, C, P) and covariances (H, P, P)."""
        upper = np.triu(self.beliefs.covariance[:, : self.border, : self.border])
        return self.beliefs.mean[:, :, : self.border].copy(), upper + np.triu(upper, 1).transpose(0, 2, 1)

    def read(self, cells: Floats, basis: Floats) -> tuple[Floats, Floats]:
        """The mean (H, C, K) and variance (H, K) at each position."""
        count, channels, _ = self.beliefs.mean.shape
        mean, variance = np.empty((count, channels, len(cells))), np.empty((count, len(cells)))
        read(self.beliefs, cells, basis, mean, variance)
        return mean, variance

    def absorb(self, cells: Floats, basis: Floats, weighed: tuple[Floats, Floats, Floats]) -> None:
        """Add a reading, given what `mixture.weigh` made of it."""
        change = update.low_rank(cells, basis, *weighed)
        count, channels, rank = change.gains.shape
        projected = np.empty((count, rank + channels if self.store else 0, rank))
        update.absorb(self.beliefs, change, projected)
        if self.store:
            self.written[self.store.add(change.sites, update.information(change, projected))] = True

    def approach(self, spans: Indices, most_sites: int | None = None) -> int:
        """Return how many of the first `Batch.spans` lie in every window. If none does, move one window to them."""
        beliefs = self.beliefs
        grid = (beliefs.columns, beliefs.rows), (beliefs.nx, beliefs.ny), beliefs.torus
        count, h, column, row = batch.plan(spans, beliefs.origins, self.placed, *grid, self.track)
        if not count:
            self.move(h, column, row, most_sites)
        return int(count)

    def follow(self, cell: Floats) -> None:
        """Note where the newest reading was, so that windows are placed ahead of the robot."""
        (x, y), (column, row) = self.track[:2].tolist(), cell.tolist()
        self.track[:] = (column, row, 0.0, 0.0) if math.isnan(x) else ((x + column) / 2, (y + row) / 2, 0.0, 0.0)

    def move(self, h: int, column: int, row: int, most_sites: int | None = None) -> None:
        """With `most_sites`, a move that needs more eliminated is only prepared, and must be asked for again."""
        if self.placed[h]:
            sites = self.sites(h)
            self.recall_freezer.keep(sites)
            self.written[sites] = True
            remember(self.beliefs, h)
        before = self.beliefs.origins[h].copy()
        self.beliefs.origins[h] = column, row
        if self._load(h, most_sites):
            self.moves += 1
        else:
            self.beliefs.origins[h] = before

    def recall_around(self, shape: tuple[int, int]) -> None:
        """Move each window over a larger one that began where it does, so that all of that is recalled."""
        right, up = shape[0] - self.beliefs.columns, shape[1] - self.beliefs.rows
        for h, (column, row) in enumerate(self.beliefs.origins.tolist()):
            for dx, dy in ((right, 0), (right, up), (0, up)) if right or up else ():
                self.move(h, column + dx, row + dy)

    def sites(self, h: int) -> Indices:
        beliefs = self.beliefs
        columns = (beliefs.origins[h, 0] + np.arange(beliefs.columns)) % beliefs.nx
        rows = (beliefs.origins[h, 1] + np.arange(beliefs.rows)) % beliefs.ny
        return (rows[:, None] * beliefs.nx + columns).ravel()

    def _load(self, h: int, most_sites: int | None = None) -> bool:
        sites = self.sites(h)
        window = h, sites, self.beliefs.covariance[h], self.beliefs.mean[h]
        if self.store and not (valid := self.store.window(*window, most_sites or self._lattice.size)):
            if valid is None:
                return False
            # One hypothesis that rounding has ruined should not stop the robot.
            self._clear(h, np.zeros_like(self.beliefs.mean[h, :, : self.border]), self._border_prior)
            self.restarted.append(h)
            if not self.store.window(*window, self._lattice.size):
                raise InputError("field.length: too long for the spacing to be solved; use a larger area.spacing")
        self.placed[h] = self.visited[sites] = True
        return True

    def _clear(self, h: int, border_mean: Floats, border_covariance: Floats) -> None:
        beliefs, border = self.beliefs, self.border
        if self.store:
            self.store.clear(h)
            precision = np.linalg.inv(border_covariance)
            self.store.corner[h] = np.vstack([precision, border_mean @ precision])
            self.recall_freezer.keep()
            beliefs.recall[h, :, :-CELL_PAIRS] = 0
            beliefs.recall[h, :, -CELL_PAIRS:] = _cell_prior(self._lattice, *self._hypotheses[h][:2])
            return
        beliefs.mean[h], beliefs.covariance[h, :border] = 0, 0
        beliefs.mean[h, :, :border], beliefs.covariance[h, :border, :border] = border_mean, border_covariance
        prior, sites = PriorCovariance(self._lattice, self._hypotheses[h]), np.arange(self._lattice.size)
        for first in range(0, len(sites), beliefs.nx):
            rows = slice(border + first, border + first + beliefs.nx)
            beliefs.covariance[h, rows, border + first :] = prior.between(
                sites[first:][: beliefs.nx, None], sites[first:]
            )


@lru_cache(maxsize=9)
def _cell_prior(lattice: Lattice, length_m: float, sigma: float) -> NDArray[np.float32]:
    """The prior covariances among the corners of the cell that starts at each site, (sites, CELL_PAIRS)."""
    grid = np.pad(np.arange(lattice.size).reshape(lattice.ny, lattice.nx), (0, 1), "wrap" if lattice.torus else "edge")
    corners = np.column_stack([grid[dy : dy + lattice.ny, dx : dx + lattice.nx].ravel() for dy, dx in np.ndindex(2, 2)])
    i, j = np.tril_indices(4)
    prior = PriorCovariance(lattice, Hypothesis(length_m, sigma, 0.0))
    return prior.between(corners[:, i], corners[:, j]).astype(np.float32)
