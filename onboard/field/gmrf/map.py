"""A field mapped from readings at uncertain positions, in fixed memory."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hostlink.model.estimates import Floats, WeightedHypothesis
from onboard.field.gmrf import batch as batches
from onboard.field.gmrf import mixture, spread
from onboard.field.gmrf.batch import Batch
from onboard.field.gmrf.snapshot import MapSnapshot, Units, weighted_hypotheses
from onboard.field.gmrf.trend import Knots, drift
from onboard.field.gmrf.windows import Windows
from onboard.field.model.lattice import Lattice
from onboard.field.model.prior import Hypothesis, trend_basis
from onboard.field.settings import TrendSettings
from onboard.field.solver.elimination import Workspace
from onboard.field.solver.frozen import Freezer, Frozen
from onboard.field.solver.layout import DEFAULT_REACH, KNOTS, USUAL_SIZING, Sizing, border_size, window_shape
from onboard.field.solver.store import bounding_box
from onboard.maths.quadrature import HERMITE_WEIGHTS
from onboard.runtime.compiling import compiled_apart

FORMAT_VERSION = 2  # version 1 holds every hypothesis, and does not name them
MEAN_PRIOR_SIGMAS = 30.0  # a learnt mean starts at the first reading, give or take this many of the largest sigma
LENGTH_RANGE_CELLS = (0.1, 300.0)  # past these two ranges the precision cannot be factored in 64 bits
NOISE_RANGE_SIGMAS = (1e-4, 1e4)
_LARGEST_READING = 1e30  # in sigmas; its square must stay finite, and itself fit in 32 bits
_TREND_PRIOR_SIGMAS = 10.0  # what `trend.sigma` is taken to be, until the scale has been learnt
_SCALE_KNOWN_AFTER = 3  # innovations
_KNOT_WORTH_NOISES2 = 1e-4  # less drift than this share of the noise's variance is counted as noise
_RESTART_PENALTY = 1e3  # nats
_MOVE_SITES = 1500  # eliminated in one piece of a window's move: enough for most moves along the track
_MOVE_PIECES = 8  # of a large lattice's whole elimination, at most: each piece does the upper fronts again
_SHARED = ("freedom", "offsets", "progress", "ages", "track")  # the saved arrays that have no row for each hypothesis

NARROWED = "readings whose position was spread wider than the map's reach"
RESTARTED = "hypotheses restarted after a rounding failure"


class FieldMap:
    """One Gaussian belief about the field for each hypothesis, and each channel's posterior over the hypotheses.

    `channels` that are always read together share a covariance; with one, the update is exactly the papers'.
    `means` are known values, or None to learn them. With `learn_scale`, each channel's sigma and noise are multiplied
    by a factor that is learnt too. A reading's candidates may touch sites up to `reach` cells apart; None lifts that
    limit by keeping the whole covariance, which only suits a small lattice. Only the hypotheses that are `active` take
    readings, time and memory. At first they are all, or as many as `sizing` has room for, from rough to smooth.
    """

    def __init__(
        self,
        lattice: Lattice,
        hypotheses: Sequence[Hypothesis],
        channels: int = 1,
        means: ArrayLike | None = None,
        learn_scale: bool = False,
        trend: TrendSettings | None = None,
        persist: bool = True,
        reach: int | None = DEFAULT_REACH,
        sizing: Sizing = USUAL_SIZING,
        placed: bool = True,
        workspaces: list[Workspace] | None = None,
    ) -> None:
        table = np.array(hypotheses, dtype=np.float64)
        if table.ndim != 2 or table.shape[1] != 3 or not np.all((table > 0) & np.isfinite(table)):
            raise ValueError("needs at least one hypothesis, each a positive length, sigma and noise")
        if channels < 1 or (reach is not None and reach < 2):
            raise ValueError("needs at least one channel, and a reach of at least 2")
        table[:, 0] = np.clip(table[:, 0], *np.multiply(LENGTH_RANGE_CELLS, lattice.spacing_m))
        table[:, 2] = np.clip(table[:, 2], *np.outer(NOISE_RANGE_SIGMAS, table[:, 1]))
        self.lattice, self.channels, self.reach = lattice, channels, reach
        self._origin_m = float(lattice.origin_m[0]), float(lattice.origin_m[1])
        self.counts: Counter[str] = Counter()
        self.hypotheses, self.learn_scale, self._trend, self._persist = table, learn_scale, trend, persist
        self.known_means = None if means is None else np.broadcast_to(np.asarray(means, np.float64), channels)
        self.unit = float(table[:, 1].max())  # the beliefs count in these, so that no unit overflows them
        self._all_relative = table / (1, self.unit, self.unit)

        self.most_active = min(len(table), sizing.most_active or len(table))
        self.first_active = _spanning(table, lattice.spacing_m, self.most_active)
        border, workspaces = border_size(means is None, trend), [] if workspaces is None else workspaces
        self._windows = Windows(lattice, self.most_active, channels, border, reach, sizing, workspaces)
        self._knots = Knots(trend, int(means is None), self._windows) if trend else None
        self.evidence: mixture.Evidence  # of those that are active
        self._offsets = np.zeros(channels)
        self._progress = np.zeros(3)  # readings in all, readings of this draw of the field, and steps since that draw
        self.reset(placed)

    @property
    def window_moves(self) -> int:
        return self._windows.moves

    @property
    def readings(self) -> int:
        return int(self._progress[0])

    @property
    def takes_batches(self) -> bool:
        return self._persist and not (self._trend or self.lattice.torus or self.reach is None)

    def reset(self, placed: bool = True) -> None:
        """Forget every reading. Unless the windows are `placed` now, a batch must come next, as after `restart`."""
        self.restart(self.first_active)
        if placed and self.takes_batches:
            self._windows.reload()

    def restart(self, active: Sequence[int], offsets: Floats | None = None) -> None:
        """Forget every reading, and go on with these hypotheses. `offsets` stand for a first reading.

        If it `takes_batches`, a batch must come next: that places the windows, which is the slow part, bit by bit.
        """
        self._use(active)
        variances = [MEAN_PRIOR_SIGMAS**2] if self.known_means is None else []
        if self._knots:
            self._knots.clear()
            count, sigma = len(self._knots.settings.centres), self._knots.settings.sigma / self.unit
            first = _TREND_PRIOR_SIGMAS if self.learn_scale else min(max(sigma, 1e-6), 1e3)
            variances += [first**2] * count + [1.0] * count * (KNOTS - 1)
        self._windows.clear(np.array(variances))
        self._progress[:], self._offsets[:] = 0, 0 if self.known_means is None else self.known_means
        if offsets is not None:
            self._progress[0], self._offsets[:] = 1, offsets
        if not self.takes_batches:
            self._windows.reload()

    def keep(self, active: Sequence[int]) -> None:
        """Deactivate all the hypotheses but these, which are active and in order."""
        sources = [self.active.index(number) for number in active]
        log_weights, squares, freedom = self.evidence
        self._use(active, sources)
        self.evidence = mixture.Evidence(mixture.normalised(log_weights[sources]), squares[sources], freedom)

    def take(self, batch: Batch, most: int) -> int:
        """Do one bounded piece of work: add up to `most` of the first samples, or move a window toward the first.

        Returns how many were added.
        """
        windows, beliefs, store = self._windows, self._windows.beliefs, self._windows.store
        assert store
        if not (count := windows.approach(batch.spans, max(_MOVE_SITES, self.lattice.size // _MOVE_PIECES))):
            self._demote_restarted()
            return 0
        count = min(count, most) if self.takes_batches else 1
        cells, lost_cells2, spans, values, counted = batch.part(0, count)
        readings, noise2 = self._enter(values), self._noise2.T.repeat(count, axis=0)
        if lost_cells2.any():
            noise2 += (self._change2(lost_cells2.ravel()).reshape(len(self.active), count, -1) @ HERMITE_WEIGHTS).T
            self.counts[NARROWED] += int(lost_cells2.any(axis=1).sum())
        if self.takes_batches:
            store.touch(bounding_box(beliefs.nx, beliefs.ny, spans.reshape(-1, 2)))
            stored = store.tree, store.entries, store.corner, store.home
            batches.absorb(beliefs, *stored, cells, readings, noise2, counted, self.evidence, self.learn_scale)
            self._progress[:2] += count
        else:
            self._absorb(cells[0], HERMITE_WEIGHTS, readings[0], noise2.T)
        windows.follow(cells[-1, len(HERMITE_WEIGHTS) // 2])
        return count

    def batch(self, places_m: Floats, values: Floats, counted: NDArray[np.bool_] | None = None) -> Batch:
        """Return the batch for samples (N, C) at rows of x, y and the covariance's xx, xy and yy."""
        lattice = self.lattice
        geometry = self._origin_m, float(lattice.spacing_m), (lattice.nx, lattice.ny), lattice.torus, self.reach or 0
        counted = np.ones(len(values), bool) if counted is None else counted
        cells, lost_cells2, spans = batches.candidates(np.ascontiguousarray(places_m), *geometry)
        return Batch(cells, lost_cells2, spans, values, counted)

    def information(self) -> tuple[Frozen, Floats]:
        """Return the store's entries and corner as they are now. They hold all but the evidence."""
        assert self._windows.store
        return self._windows.store.freezer.freeze(), self._windows.store.corner.copy()

    def resume(self, active: Sequence[int], offsets: Floats, entries: Floats, corner: Floats) -> None:
        """Restart from the arrays of an earlier `information`."""
        self.restart(active, offsets)
        assert self._windows.store
        self._windows.store.replace(entries, corner)

    def survey(self) -> tuple[Floats, Floats, NDArray[np.bool_]] | None:
        """Return each site's mean and its variance over the prior's, from the windows and without a whole solve.

        The third result marks the sites that a window has covered, since after `resume` only those are known.
        Return None unless every window is placed.
        """
        if not self._windows.placed.all():
            return None
        mean, variance = self.predict(self.lattice.points())
        units = self._units()
        prior = self.hypotheses[self.active, 1] ** 2 @ (units.weights * units.scales2)
        return mean.T, np.clip(variance / (prior + 1e-300), 0.0, 1.0).T, self._windows.visited

    def update(
        self, points: ArrayLike, priors: ArrayLike, values: ArrayLike, extra_variance: ArrayLike | None = None
    ) -> Floats:
        """Add a reading `values` (C,) that was taken at one of `points` (K, 2), and return their posterior (K,).

        `extra_variance`, one number or (C,), is added to this reading's noise, in the channels' units squared.
        """
        cells, weights = self._cells(points), np.array(priors, dtype=np.float64).reshape(-1)
        listed = weights.tolist()
        if not (len(listed) == len(cells) and 0 < sum(listed) < math.inf and min(listed) >= 0):
            raise ValueError("needs a prior for each point, none negative and one at least positive")
        if not all(listed):
            posterior, possible = np.zeros(len(cells)), weights > 0
            posterior[possible] = self.update(
                np.reshape(points, (-1, 2))[possible], weights[possible], values, extra_variance
            )
            return posterior
        values, noise2 = self._checked(values), self._noise2
        if extra_variance is not None:
            extra = np.maximum(extra_variance, 0) / self.unit**2 / self._scales2()
            if not np.isfinite(extra).all():
                raise ValueError("the extra variance must be finite")
            noise2 = noise2 + extra.mean(axis=1, keepdims=True)
        if self.reach is not None:
            noise2 = self._fit_reach(cells, weights, noise2, self.reach)
        elif self.lattice.torus:
            cells = cells % (self.lattice.nx, self.lattice.ny)
        return self._absorb(cells, weights, self._enter(values[None])[0], noise2)

    def predict(self, points: ArrayLike) -> tuple[Floats, Floats]:
        """The mean and variance, each (K, C), of a reading's noise-free value at any `points` (K, 2).

        It is exact inside the windows. Elsewhere it lacks only the readings added since a window was last there.
        """
        mean, variance = self._units().mix(*self._read(self._cells(points))[1:])
        return mean.T, variance.T

    def log_likelihoods(self, points: ArrayLike, values: ArrayLike) -> Floats:
        """How well each of `points` (K, 2) explains a reading (C,), up to a constant. The map does not change."""
        _, mean, variance = self._read(self._cells(points))
        is_first = self.known_means is None and not self._progress[0]
        reading = self._scaled(self._checked(values) - self._offsets) * (not is_first)
        return self._score(reading[:, None] - mean, variance + self._noise2)[1].sum(axis=0)

    def advance(self, steps: float) -> None:
        """Let time pass. The trend drifts, and a field that does not persist is redrawn at each whole step."""
        if not 0 <= steps < math.inf:
            raise ValueError(f"cannot advance by {steps} steps")
        if self._knots:
            self._knots.ages += steps
        if not self._persist:
            whole, self._progress[2] = divmod(self._progress[2] + steps, 1)
            if whole and self._progress[1]:
                self._progress[1] = 0
                if self._knots:
                    self._knots.release()
                self._windows.redraw()

    def weighted_hypotheses(self, channel: int = 0) -> list[WeightedHypothesis]:
        """Each hypothesis in the channel's own units, with its learnt scale, and its posterior probability."""
        return weighted_hypotheses(self.hypotheses, self.active, self._units(), channel)

    def snapshot(self) -> MapSnapshot:
        """The map as it is now. Little is copied until the map changes, so let go of it when it has been used."""
        state = {name: array.copy() for name, array in self._state().items() if name not in self._freezers}
        state |= {"version": np.array(FORMAT_VERSION), "model": self.model(), "awake": np.array(self.active, np.int64)}
        frozen = {name: freezer.freeze() for name, freezer in self._freezers.items()}
        tree = self._windows.store.tree if self._windows.store else None
        return MapSnapshot(
            self.lattice, tree, state, frozen, self._units(), self.hypotheses, self.active, self._basis()
        )

    def check_model(self, arrays: Mapping[str, NDArray]) -> None:
        """Raise ValueError unless these arrays were saved with the same settings."""
        if np.any(arrays.get("version", 0) > FORMAT_VERSION):
            raise ValueError(f"the map was saved by a newer fieldslap, as version {arrays['version']}")
        if not np.array_equal(arrays.get("model", ()), self.model()):
            raise ValueError("the map was saved with another [area], [field] or [trend]")

    def check(self, arrays: Mapping[str, NDArray]) -> None:
        """Raise ValueError, with the cause, unless `restore` would take these arrays."""
        self.check_model(arrays)
        active = self._saved_active(arrays)
        for name, own in self._state().items():
            saved, shape = arrays.get(name), own.shape if name in _SHARED else (len(active), *own.shape[1:])
            if saved is None or (saved.shape, saved.dtype) != (shape, own.dtype):
                raise ValueError(f"the saved map's {name} is missing or has the wrong shape")
            if name not in ("track", "ages") and not np.isfinite(saved).all():
                raise ValueError(f"the saved map's {name} is damaged")
        beliefs, origins = self._windows.beliefs, arrays.get("origins", np.zeros((1, 2)))
        spare = np.subtract((beliefs.nx, beliefs.ny), (1, 1) if beliefs.torus else (beliefs.columns, beliefs.rows))
        if (origins < 0).any() or (origins > spare).any():
            raise ValueError("the saved map's origins are damaged")

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        """Carry on from a snapshot's arrays. If they do not fit, raise ValueError and leave the map as it was."""
        self.check(arrays)
        self.restart(self._saved_active(arrays))
        for name, own in self._state().items():
            own[...] = arrays[name]
        if store := self._windows.store:
            store.touch(np.arange(self.lattice.size))
            store.find_homes()
            self._windows.written[:] = self._windows.visited[:] = True
            self._windows.reload()
            if "awake" not in arrays:
                self._windows.recall_around(window_shape(self.lattice, self.reach))
            self._demote_restarted()

    @property
    def _freezers(self) -> dict[str, Freezer]:
        store = self._windows.store
        return {"entries": store.freezer, "recall": self._windows.recall_freezer} if store else {}

    def _saved_active(self, arrays: Mapping[str, NDArray]) -> list[int]:
        unnamed = np.arange(len(self.hypotheses) if np.all(arrays.get("version", 0) < 2) else 0)
        return check_active(arrays.get("awake", unnamed), len(self.hypotheses))

    def _use(self, active: Sequence[int], sources: Sequence[int] = ()) -> None:
        self.active = list(active)
        self._relative = self._all_relative[self.active]
        self._noise2 = self._relative[:, 2:] ** 2
        self._windows.use([Hypothesis(*row) for row in self._relative.tolist()], sources)
        shape = len(self.active), self.channels
        self.evidence = mixture.Evidence(np.full(shape, -math.log(shape[0])), np.zeros(shape), np.zeros(shape[1]))

    def _state(self) -> dict[str, NDArray]:
        windows, beliefs = self._windows, self._windows.beliefs
        state = self.evidence._asdict() | {"offsets": self._offsets, "progress": self._progress}
        if self._knots:
            state["ages"] = self._knots.ages
        if windows.store is None:
            return state | {"mean": beliefs.mean, "covariance": beliefs.covariance}
        state |= {"entries": windows.store.entries, "corner": windows.store.corner, "recall": beliefs.recall}
        return state | {"origins": beliefs.origins, "track": windows.track}

    def model(self) -> Floats:
        """Every setting that the saved arrays depend on."""
        lattice, trend = self.lattice, self._trend
        numbers = [*lattice.origin_m, lattice.spacing_m, lattice.nx, lattice.ny, lattice.torus, self.reach or 0]
        numbers += [self.learn_scale, self._persist, *self.hypotheses.ravel()]
        numbers += [] if self.known_means is None else list(self.known_means)
        numbers += [*np.ravel(trend.centres), *trend.widths, trend.noise, trend.sigma, trend.decay] if trend else []
        return np.array(numbers, dtype=np.float64)

    def _cells(self, points: ArrayLike) -> Floats:
        lattice, cells = self.lattice, np.array(points, dtype=np.float64, order="C").reshape(-1, 2)
        if not spread.to_cells(
            cells, self._origin_m, float(lattice.spacing_m), (lattice.nx, lattice.ny), lattice.torus
        ):
            raise ValueError("every position must be finite")
        return cells

    def _checked(self, values: ArrayLike) -> Floats:
        reading = np.asarray(values, dtype=np.float64).reshape(-1)
        if len(reading) != self.channels or not np.isfinite(reading).all():
            raise ValueError(f"needs {self.channels} finite values")
        return reading

    def _enter(self, values: Floats) -> Floats:
        """Return readings (N, C) as the beliefs count them. A mean that is learnt starts at the very first."""
        if self.known_means is None and not self._progress[0]:
            self._offsets[:] = values[0]
        return self._scaled(values - self._offsets)

    def _scaled(self, values: Floats) -> Floats:
        return np.asarray(np.minimum(np.maximum(values / self.unit, -_LARGEST_READING), _LARGEST_READING))

    def _absorb(self, cells: Floats, priors: Floats, reading: Floats, noise2: Floats) -> Floats:
        """Add one reading that lies in every window, and return its candidates' posterior.

        These are the steps of `batch.absorb`, with a trend's rows and any number of candidates.
        """
        self._open_knot()
        basis, mean, variance = self._read(cells)
        residual, variance = reading[:, None] - mean, variance + noise2
        each, mixed = self._score(residual, variance)
        posterior = np.empty(len(cells))
        weighed = mixture.weigh(
            residual, variance, each, mixed, np.log(priors), self.evidence, self.learn_scale, posterior
        )
        self._windows.absorb(cells, basis, weighed)
        self._progress[:2] += 1
        self._demote_restarted()
        return posterior

    def _read(self, cells: Floats) -> tuple[Floats, Floats, Floats]:
        """The border's rows (K, P), the means (H, C, K) and the variances (H, K)."""
        if self._knots is None:
            basis = np.ones((len(cells), self._windows.border))
            return basis, *self._windows.read(cells, basis)
        basis, drift2 = self._basis()(cells * self.lattice.spacing_m + self.lattice.origin_m)
        mean, variance = self._windows.read(cells, basis)
        return basis, mean, variance + drift2

    def _score(self, residual: Floats, variance: Floats) -> tuple[Floats, Floats]:
        each, mixed = np.empty_like(residual), np.empty(residual.shape[1:])
        mixture.score(residual, variance, self.evidence, self.learn_scale, each, mixed)
        return each, mixed

    def _fit_reach(self, cells: Floats, priors: Floats, noise2: Floats, reach: int) -> Floats:
        """Narrow `cells` in place if need be, and bring every window over them. Return the noise, raised to match."""
        lattice, box, lost2 = self.lattice, np.empty((2, 2)), np.empty(len(cells))
        if spread.fit(cells, priors, (lattice.nx, lattice.ny), lattice.torus, reach, box, lost2):
            noise2 = noise2 + self._change2(lost2) @ priors[:, None] / priors.sum()
            self.counts[NARROWED] += 1
        spans = np.array([[np.floor(box[0]), np.ceil(box[1])]], np.int64)
        while not self._windows.approach(spans):
            pass
        self._windows.follow(cells[0])
        return noise2

    def _change2(self, lost_cells2: Floats) -> Floats:
        distances_m = np.sqrt(lost_cells2) * self.lattice.spacing_m
        return spread.variogram(distances_m, self._relative[:, 0], self._relative[:, 1])

    def _scales2(self) -> Floats:
        return self.evidence.scales2(self.learn_scale)

    def _units(self) -> Units:
        return Units(np.exp(self.evidence.log_weights), self._scales2(), self._offsets.copy(), self.unit)

    def _drift(self, knots: Knots) -> tuple[float, Floats]:
        """Since the newest knot, the factor on the trend and the variance (H,) that it has gained."""
        trend = knots.settings
        factor, gained = drift(trend, float(knots.ages[knots.newest]))
        scales2 = self._scales2() * self.unit**2
        if self.learn_scale:
            known = self.evidence.freedom >= _SCALE_KNOWN_AFTER
            scales2 = np.where(known, scales2, (trend.sigma / _TREND_PRIOR_SIGMAS) ** 2)
        return factor, np.minimum(gained * trend.noise**2 * np.mean(1 / scales2, axis=1), 1e6)

    def _open_knot(self) -> None:
        if self._knots:
            factor, variance = self._drift(self._knots)
            least = _KNOT_WORTH_NOISES2 * self._noise2[:, 0]
            if np.any(variance > least):
                self._knots.open(factor, np.maximum(variance, 1e-3 * least))

    def _basis(self) -> "partial[tuple[Floats, Floats]]":
        if self._knots is None:
            return partial(_constant_rows, self._windows.border)
        newest = self._knots.columns(self._knots.newest)
        return partial(_trend_rows, self._windows.border, self._knots.settings, newest, *self._drift(self._knots))

    def _demote_restarted(self) -> None:
        while self._windows.restarted:
            log_weights = self.evidence.log_weights
            log_weights[self._windows.restarted.pop()] -= _RESTART_PENALTY
            log_weights[:] = mixture.normalised(log_weights)
            self.counts[RESTARTED] += 1


def check_active(saved: NDArray, count: int) -> list[int]:
    """Return a saved list of active hypotheses, out of `count` in all. Raise ValueError if it is not valid."""
    active = saved.tolist() if saved.ndim == 1 and saved.dtype == np.int64 else []
    if not active or active != sorted(set(active) & set(range(count))):
        raise ValueError("the saved map's list of hypotheses is damaged")
    return list(active)


def _spanning(hypotheses: Floats, spacing_m: float, count: int) -> list[int]:
    """Return so many hypotheses, evenly spread by how much of the variance they expect between neighbouring sites."""
    lengths_m, sigmas, noises = hypotheses.T
    roughness = (
        spread.variogram(np.array([spacing_m]), lengths_m, np.ones_like(sigmas))[:, 0] / 2 + (noises / sigmas) ** 2
    )
    ranks = np.linspace(0, len(hypotheses) - 1, count) if count > 1 else np.array([(len(hypotheses) - 1) / 2])
    return sorted(np.argsort(roughness, kind="stable")[np.rint(ranks).astype(int)].tolist())


def _constant_rows(border: int, points: Floats) -> tuple[Floats, Floats]:
    return np.ones((len(points), border)), np.zeros(1)


def _trend_rows(
    border: int, trend: TrendSettings, newest: slice, factor: float, variance: Floats, points: Floats
) -> tuple[Floats, Floats]:
    """The border's rows (K, P) for the present, and the variance (H, K) of the drift since the newest knot."""
    basis, rows = trend_basis(points, trend), np.zeros((len(points), border))
    rows[:, : border - KNOTS * basis.shape[1]] = 1
    rows[:, newest] = factor * basis
    return rows, np.outer(variance, np.sum(basis**2, axis=1))


@compiled_apart
def warm_up(trend: bool = True, one_by_one: bool = True) -> None:
    """Compile every kernel, or load it from numba's cache. Those for a `trend`, or for `update`, can be left out."""
    lattice, hypotheses = Lattice((0.0, 0.0), 1.0, 32, 4), [Hypothesis(3.0, 1.0, 0.1)]
    field = FieldMap(lattice, hypotheses)
    batch = field.batch(np.array([[30.0, 1.5, 0.1, 0.0, 0.1]]), np.zeros((1, 1)))
    while not field.take(batch, 1):
        pass
    field.survey()
    if trend:
        field = FieldMap(lattice, hypotheses, trend=TrendSettings([(0.0, 0.0)], [math.inf], noise=0.1, sigma=1.0))
    for step in range((KNOTS + 1) * (trend or one_by_one)):
        field.advance(1)
        field.update([[5.0 * step, 1.5]], [1.0], [0.0])
    field.snapshot().mean_and_sd()
