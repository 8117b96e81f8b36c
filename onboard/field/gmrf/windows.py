"""Each hypothesis's belief: a dense window round the robot, kept in step with the sparse store behind it."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from onboard.field.gmrf import update
from onboard.field.gmrf.beliefs import Beliefs, read, remember
from onboard.field.gmrf.steering import Move, Steering
from onboard.field.model.lattice import Indices, Lattice
from onboard.field.model.prior import Hypothesis, PriorCovariance
from onboard.field.solver.frozen import Freezer
from onboard.field.solver.layout import CELL_PAIRS, Sizing, window_shape
from onboard.field.solver.store import Store


class Windows:
    """The Gaussian over the sites and the border, for each hypothesis. Positions are in cells.

    With no `reach` the window is the whole lattice, and there is no `store`. A window that is not `placed` holds
    nothing until it is moved somewhere.
    """

    def __init__(
        self,
        lattice: Lattice,
        hypotheses: Sequence[Hypothesis],
        channels: int,
        border: int,
        reach: int | None,
        sizing: Sizing,
    ) -> None:
        self._lattice, self.border = lattice, border
        self.moves = 0
        count, shape = len(hypotheses), window_shape(lattice, reach, sizing.room)
        size = border + shape[0] * shape[1]
        self.store = None if reach is None else Store(lattice, hypotheses, channels, border, reach, sizing)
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
        self._border_prior, self._steering_terms = np.eye(border), (shape, reach or 0, sizing.room)
        self.steering = Steering(lattice, *self._steering_terms, self._all.origins)
        self.use(hypotheses)

    def use(self, hypotheses: Sequence[Hypothesis], sources: Sequence[int] = ()) -> None:
        """As `Store.use`."""
        self._hypotheses, count, track = hypotheses, len(hypotheses), self.steering.track
        self.recall_freezer.keep()
        arrays = self._all[-4:]
        for place, source in enumerate(sources):
            for array in arrays if place != source else ():
                array[place] = array[source]
        self.placed: list[bool] = [self.placed[source] for source in sources] + [False] * (count - len(sources))
        origins, covariance, mean, recall = arrays
        self.beliefs = Beliefs(*self._all[:5], origins[:count], covariance[:count], mean[:count], recall[:count])
        self.recall_freezer = Freezer(self.beliefs.recall)
        self.steering = Steering(self._lattice, *self._steering_terms, self.beliefs.origins)
        self.steering.track[:] = track
        if self.store:
            self.store.use(hypotheses, sources)

    def clear(self, border_variances: Floats) -> None:
        """Go back to the prior, with an independent border of these variances. No window is placed."""
        self._border_prior = np.diag(border_variances)
        self.beliefs.origins[:], self.visited[:] = 0, False
        self.steering.track[:] = np.nan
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

    def move(self, moves: list[Move], most_sites: int | None = None) -> None:
        """With `most_sites`, a move that needs more eliminated is only prepared, and must be asked for again."""
        for h, column, row in moves:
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
        beliefs = self.beliefs
        for h, (column, row) in enumerate(beliefs.origins.tolist()):
            right, up = shape[0] - beliefs.columns, shape[1] - beliefs.rows
            if right or up:
                self.move([[h, column + right, row], [h, column + right, row + up], [h, column, row + up]])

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


@lru_cache(maxsize=6)
def _cell_prior(lattice: Lattice, length_m: float, sigma: float) -> NDArray[np.float32]:
    """The prior covariances among the corners of the cell that starts at each site, (sites, CELL_PAIRS)."""
    grid = np.pad(np.arange(lattice.size).reshape(lattice.ny, lattice.nx), (0, 1), "wrap" if lattice.torus else "edge")
    corners = np.column_stack([grid[dy : dy + lattice.ny, dx : dx + lattice.nx].ravel() for dy, dx in np.ndindex(2, 2)])
    i, j = np.tril_indices(4)
    prior = PriorCovariance(lattice, Hypothesis(length_m, sigma, 0.0))
    return prior.between(corners[:, i], corners[:, j]).astype(np.float32)
