"""The time-varying mean f(x) beta_t (Sensors paper, eqs. 13 and 14) over a field that persists.

Integrating out an old beta would couple every site read at that time with every other, and end the sparsity. So a few
past values, the knots, stay in the border, thinning with age. To make room, one knot's departure from the line
between its neighbours is fixed at its estimate. The drift between those neighbours stays as uncertain as it was.
"""

import math

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.gmrf.update import downdate
from onboard.field.gmrf.windows import Windows
from onboard.field.model.lattice import Indices
from onboard.field.settings import TrendSettings
from onboard.field.solver.lapack import kernel
from onboard.field.solver.layout import KNOTS


def drift(trend: TrendSettings, steps: float) -> tuple[float, float]:
    """Over this many steps, the factor on beta and the variance that it gains, in units of `trend.noise` squared."""
    if steps == 0 or trend.decay == 1:
        return 1.0, steps
    factor = trend.decay**steps
    return factor, (1 - factor**2) / (1 - trend.decay**2)


class Knots:
    """Knot i's p coefficients are the border variables from `first + i * p`. A free knot is N(0, I), on its own."""

    def __init__(self, trend: TrendSettings, first: int, windows: Windows) -> None:
        self.settings, self._first, self._windows = trend, first, windows
        self.ages = np.empty(KNOTS)  # steps since each knot; NaN if it is free
        self.coupled = np.ones((KNOTS, len(windows.written)), bool)  # the sites that may depend on each knot
        self.clear()

    def clear(self) -> None:
        self.ages[:] = [0] + [math.nan] * (KNOTS - 1)

    @property
    def newest(self) -> int:
        return int(np.argmin(np.where(np.isnan(self.ages), math.inf, self.ages)))

    def columns(self, knot: int) -> slice:
        count = len(self.settings.centres)
        return slice(self._first + knot * count, self._first + (knot + 1) * count)

    def open(self, factor: float, variance: Floats) -> None:
        """Start a knot for the present: `factor` times the newest, plus noise of each hypothesis's `variance`."""
        self.coupled |= self._windows.written
        self._windows.written[:] = False
        if not np.isnan(self.ages).any():
            self._thin()
        knot = int(np.argmax(np.isnan(self.ages)))
        old, new = self.columns(self.newest), self.columns(knot)
        self.ages[knot], self.coupled[knot] = 0, False
        beliefs, identity = self._windows.beliefs, np.eye(len(self.settings.centres))
        rows = self._border_rows()
        rows[:, new] = factor * rows[:, old]
        rows[:, :, new] = factor * rows[:, :, old]
        rows[:, new, new] += variance[:, None, None] * identity
        beliefs.covariance[:, : self._windows.border] = rows
        beliefs.mean[:, :, new] = factor * beliefs.mean[:, :, old]
        if store := self._windows.store:
            precision = identity / variance[:, None, None]
            store.corner[:, :, new], store.corner[:, new] = 0, 0
            store.corner[:, new, new] = precision
            store.corner[:, old, old] += factor**2 * precision
            store.corner[:, old, new] = store.corner[:, new, old] = -factor * precision

    def release(self) -> None:
        """Integrate out all but the newest knot. It is exact, and only for the moment before a redraw."""
        beliefs, newest = self._windows.beliefs, self.newest
        for knot in set(range(KNOTS)) - {newest}:
            free = self.columns(knot)
            beliefs.mean[:, :, free], beliefs.covariance[:, free], beliefs.covariance[:, : free.stop, free] = 0, 0, 0
            beliefs.covariance[:, free, free] = np.eye(len(self.settings.centres))
            self.ages[knot] = math.nan

    def _border_rows(self) -> Floats:
        rows = self._windows.beliefs.covariance[:, : self._windows.border].copy()
        rows[:, :, : self._windows.border] = self._windows.border_belief()[1]
        return rows

    def _thin(self) -> None:
        """Free the knot whose neighbours predict it best for its age."""
        order = np.argsort(-self.ages).tolist()
        choices = []
        for before, knot, after in zip(order, order[1:], order[2:], strict=False):
            factor_in, gained_in = drift(self.settings, self.ages[before] - self.ages[knot])
            factor_out, gained_out = drift(self.settings, self.ages[knot] - self.ages[after])
            variance = 1 / (1 / gained_in + factor_out**2 / gained_out)
            line = variance * factor_in / gained_in, variance * factor_out / gained_out
            choices.append((variance / self.ages[knot], knot, before, after, line))
        _, knot, before, after, (u, v) = min(choices)
        self.ages[knot] = math.nan

        # The departure is r = beta_knot - u beta_before - v beta_after.
        windows, own, left, right = self._windows, self.columns(knot), self.columns(before), self.columns(after)
        beliefs, rows = windows.beliefs, self._border_rows()
        with_r = rows[:, own] - u * rows[:, left] - v * rows[:, right]
        gain = np.linalg.solve(with_r[:, :, own] - u * with_r[:, :, left] - v * with_r[:, :, right], with_r)
        for covariance, a, b in zip(beliefs.covariance, with_r, gain, strict=True):
            downdate(covariance, np.ascontiguousarray(a), np.ascontiguousarray(b))
        if store := windows.store:
            r = np.ascontiguousarray(
                beliefs.mean[:, :, own] - u * beliefs.mean[:, :, left] - v * beliefs.mean[:, :, right]
            )
            where = own.start, left.start, right.start, windows.border
            sites = np.flatnonzero(self.coupled[knot])
            self.coupled[[before, after]] |= self.coupled[knot]
            store.touch(sites)
            _substitute(store.entries, sites, len(store.tree.pairs), where, u, v, r)
            windows.recall_freezer.keep(sites)
            _substitute(beliefs.recall, sites, 0, where, u, v, r)
            corner, border = store.corner, windows.border
            corner[:, border:] -= r @ corner[:, own]
            for matrix in (corner, corner.transpose(0, 2, 1)):
                matrix[:, left] += u * matrix[:, own]
                matrix[:, right] += v * matrix[:, own]


@kernel
def _substitute(
    rows: NDArray, sites: Indices, offset: int, where: tuple[int, int, int, int], u: float, v: float, r: Floats
) -> None:
    """Put u beta_before + v beta_after + r for a knot in rows (H, sites, ...) whose border starts at `offset`."""
    own, before, after, channels = where
    for h in range(len(rows)):
        for site in sites:
            for p in range(r.shape[2]):
                value = rows[h, site, offset + own + p]
                if value != 0:
                    rows[h, site, offset + before + p] += u * value
                    rows[h, site, offset + after + p] += v * value
                    for c in range(r.shape[1]):
                        rows[h, site, offset + channels + c] -= r[h, c, p] * value
                    rows[h, site, offset + own + p] = 0
