"""From readings to a fitted field: the kernel, its direction, rough ground, and the positions' errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from calibration.gp.fitting import WORTH, Design, spacings, with_direction
from calibration.gp.kernel import Frame
from calibration.gp.likelihood import Block, Fit, Likelihood
from calibration.gp.pooling import compact_groups
from calibration.gp.posterior import EXACT_PLACES, Posterior, Total
from calibration.gp.quadtree import Quadtree
from calibration.gp.relocation import relocate
from calibration.gp.roughness import Gains, Residuals
from calibration.progress import progress
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices

_MOSTLY_POSITION = 4.0  # times the noise's variance: past this, a small survey's positions are corrected
_MOST_RELOCATED, _LARGE_BLOCK = 400, 500  # places
_SECOND_SCALE_WORTH = 15.0  # more, since two smooth parts understate the error if the field is merely rough
_GAINS_WORTH_A_CELL = 0.03  # and more again for gains, which follow the readings a little by chance
_VOIDS_SMOOTHED = 2.0  # the least radius over which gains are smoothed, so that it spans the gap between lines
_GAIN_ROUNDS, _ROUGH_BLOCKS = 4, 6
_LEAST_PLACES_FOR_MORE = 40  # for a direction, a second scale or gains
_KNOWN_SHARE = 0.05  # of a reading's noise variance, for a value that is known


@dataclass(frozen=True)
class Estimate:
    """The field at some points, and the standard deviation of a weighted sum over them if one was asked for."""

    mean: Floats
    sd: Floats
    total_sd: float
    total_shift: float  # what the sum would gain if the readings' quadratic trend went on beyond them


class Kriging:
    """Fitted on construction.

    Position errors do two things. They blur the field that the readings see, which the kernel undoes. And they add
    noise where the field is steep, so a first fit, with the positions taken as exact, finds the slopes.
    """

    def __init__(
        self,
        positions_m: Floats,
        sd_m: Floats,
        values: Floats,
        shown: bool = False,
        *,
        most_independent_m: float = math.inf,
        known: tuple[Floats, float] | None = None,
        drops_spikes: bool = False,
    ) -> None:
        """`sd_m` is each position's standard deviation along an axis, of which neighbours may share a part.

        `most_independent_m` bounds the part that they do not share.
        `known` gives exact positions, such as a shore's, and the field's value there.
        """
        self._centre_m, self._level, self._shown = positions_m.mean(axis=0), float(values.mean()), shown
        self._scale = max(float(values.std()), 1e-9 * abs(self._level)) or 1.0
        self._stated_m2 = float(np.median(sd_m)) ** 2
        variances_m2 = np.minimum(sd_m, most_independent_m) ** 2
        self._readings = positions_m - self._centre_m, variances_m2, (values - self._level) / self._scale
        self._independent_m2 = float(np.median(variances_m2))
        self.kept = np.ones(len(values), bool)  # the readings that are no spikes
        self._tree = Quadtree(*self._readings)
        self._design, self.places = Design(self._tree), len(self._tree.places)
        self._known, self._drops_spikes, self._share = known, drops_spikes, 0.0
        self._gains: Gains | None = None
        self._fit: Fit
        steps: list[Callable[[], None]] = [
            self._fit_as_exact,
            self._fit_position_errors,
            self._fit_two_scales,
            self._fit_large_blocks,
        ]
        for step in progress([*steps, self._fit_rough_ground], "fitting", shown):
            step()
        self._posterior = self._relocated = self._make_posterior()
        if self._relocates():
            places = self._posterior.cells[self._posterior.finest]
            self._relocated = self._posterior.with_places(relocate(places, self._posterior.kernel))

    @property
    def exact(self) -> bool:
        """Whether one regression takes in every place, with none pooled."""
        return len(self._tree.places) <= EXACT_PLACES

    @property
    def frame(self) -> Frame:
        return self._fit.frame

    @property
    def position_share(self) -> float:
        """How much of the stated position variance is independent from reading to reading."""
        return self._share * (self._independent_m2 / self._stated_m2 if self._stated_m2 else 1.0)

    @property
    def has_rough_ground(self) -> bool:
        return self._gains is not None

    @property
    def sigma(self) -> float:
        return self._scale * math.sqrt(self._posterior.kernel.variances(np.ones(1))[0])

    @property
    def fitted_noise(self) -> float:
        return self._scale * math.sqrt(self._posterior.kernel.noise**2 + self._tree.repeat_variance)

    @property
    def noise(self) -> float:
        """To allow for in a new reading at an exact position."""
        # The variance that position errors add is itself known only so well, and any less noise would hide in it.
        doubt = min(max(4 / math.sqrt(self.places), 0.15), 0.5)
        return max(self.fitted_noise, self._scale * math.sqrt(doubt * self._mean_slope_noise()))

    @property
    def smoothness(self) -> float:
        """Of the Matérn part with the shortest length."""
        return float(self._fit.parts[np.argmin(self._fit.parts[:, 1]), 2])

    def distance_at(self, correlation: float) -> float:
        return self._posterior.kernel.distance_at(correlation)

    def reading_noise(self) -> Floats:
        """The standard deviation of each kept reading about the field, with what its position's error adds."""
        slope_noise = self._share * self._tree.places.slope_noise[self._place_of_kept()]
        return np.sqrt(self.fitted_noise**2 + self._scale**2 * slope_noise)

    def predict(self, points_m: Floats, shared_errors: bool = True) -> tuple[Floats, Floats]:
        """The field's mean and standard deviation."""
        found = self.estimate(points_m, shared_errors)
        return found.mean, found.sd

    def estimate(
        self, points_m: Floats, shared_errors: bool = True, shift_m: float = 0.0, total: Total | None = None
    ) -> Estimate:
        """Position errors that neighbours share displace the map, however many readings there are.

        With `shared_errors`, the stated variance that the readings do not show is taken to be of that kind. `shift_m`
        is the deviation along an axis of any other such error, which is small and is taken on the usual slope.
        """
        shared_m2 = shared_errors * (1 - self.position_share) * self._stated_m2
        if total and (derivative := total.derivative):
            total = replace(total, derivative=lambda mean: derivative(self._level + self._scale * mean))
        label = "mapping" if self._shown else None
        found = self._relocated.predict(points_m - self._centre_m, label, shared_m2 > 0, total)
        displaced = np.minimum(shared_m2 * np.sum(self.frame.matrix**2, axis=1) @ found.slopes**2, 2.0)
        if shift_m:
            displaced += shift_m**2 * self._relocated.usual_steepness(points_m - self._centre_m)
        sd, total_sd = np.sqrt(found.variance + displaced), math.sqrt(found.total_variance)
        return Estimate(
            self._level + self._scale * found.mean,
            self._scale * sd,
            self._scale * total_sd,
            self._scale * found.total_shift,
        )

    def covariance(self, points_m: Floats) -> Floats:
        """Of the field's errors, among a few hundred points at most."""
        return self._scale**2 * self._relocated.covariance(points_m - self._centre_m)

    def without(self, left_out: Indices, points_m: Floats) -> tuple[Floats, Floats] | None:
        """The field's mean and deviation without the places of these kept readings. None if no others are left."""
        places = np.unique(self._place_of_kept()[left_out])
        if len(places) == len(self._tree.places):
            return None
        found = self._posterior.without(places, points_m - self._centre_m)
        return self._level + self._scale * found.mean, self._scale * np.sqrt(found.variance)

    def _place_of_kept(self) -> Indices:
        return self._tree.place_of[: np.count_nonzero(self.kept)]

    def _mean_slope_noise(self) -> float:
        return self._share * float(self._tree.places.slope_noise.mean())

    def _relocates(self) -> bool:
        noise = self._fit.kernel(self._design.lengths).noise
        small = len(self._tree.places) <= _MOST_RELOCATED
        return small and not self._gains and self._mean_slope_noise() > _MOSTLY_POSITION * noise**2

    def _make_posterior(self) -> Posterior:
        kernel = self._fit.kernel(self._design.lengths, self._tree.places.gains.max())
        return Posterior(self._tree, self.frame, kernel, self._share, self._gains)

    def _likelihood(self) -> Likelihood:
        return Likelihood(self._design.blocks(), self._design.lengths, self._share)

    def _fit_as_exact(self) -> None:
        tree, design, likelihood = self._tree, self._design, self._likelihood()
        self._fit = likelihood.maximise(likelihood.first_guess())
        self._fit = likelihood.maximise(self._fit)  # with the zoom free, if the kernel has proved to be very smooth
        if self.places >= _LEAST_PLACES_FOR_MORE:
            self._fit = with_direction(likelihood, design.blocks()[: design.covering_blocks], self._fit)
        if tree.places.variances_m2.any():
            # However wrong its position, a reading differs from the field there by no more than the field varies.
            tree.update(slope_noise=np.minimum(tree.places.variances_m2 * self._make_posterior().steepness(), 2.0))

    def _fit_position_errors(self) -> None:
        """Errors that neighbours share, as a satellite fix's are, add no scatter. The readings show how much is not."""
        if not self._tree.places.slope_noise.any():
            return
        unblurred = self._likelihood()
        stated = unblurred.maximise(self._fit, zoom=False)
        fitted = unblurred.maximise(stated, share=True, zoom=False)
        del unblurred
        self._fit = fitted if fitted.cost < stated.cost - WORTH else stated
        self._share = self._fit.position_share
        self._fit = self._likelihood().maximise(self._fit)

    def _fit_two_scales(self) -> None:
        """Such as small anomalies on a regional trend, which one Matérn part takes for a rough field."""
        if self.places >= _LEAST_PLACES_FOR_MORE and self.smoothness < 2:
            sigma, length, _ = self._fit.parts[0]
            parts = [(sigma, min(2 * length, self._tree.extent_m), 2.0), (sigma / 5, length / 8, 2.0)]
            fit = self._likelihood().maximise(self._fit.with_parts(parts))
            self._fit = fit if fit.cost < self._fit.cost - _SECOND_SCALE_WORTH else self._fit

    def _fit_large_blocks(self) -> None:
        """A very smooth field's length shows only over more ground than a usual block holds."""
        if self.exact and self._design.covering_blocks > 1 and self._fit.is_very_smooth:
            places = self._tree.places
            blocks = [Block(places[rows]) for rows in compact_groups(places.positions_m, _LARGE_BLOCK)]
            self._fit = Likelihood(blocks, self._design.lengths, self._share).maximise(
                self._fit, frame=self.frame.ratio > 1
            )

    def _fit_rough_ground(self) -> None:
        """Known values join only now. They are no sample of the field, but a bank may be rough ground."""
        residuals = self._residuals() if self.places >= _LEAST_PLACES_FOR_MORE else None
        if residuals and self._drops_spikes:
            tree = self._tree
            lone = residuals.spikes & (np.add.reduceat(tree.repeats, tree.starts[tree.leaves]) == 1)
            # On rough ground a reading that stands out may be a rock's top, so it stays.
            if lone.any() and not self._residuals(~lone).is_uneven():
                self.kept = ~np.isin(tree.place_of, tree.starts[tree.leaves[lone]])
        if not self.kept.all():
            self._rebuild_tree(None)
            self._fit, self.places = self._likelihood().maximise(self._fit), len(self._tree.places)
        if self._known:
            self._rebuild_tree(self._known)
        if residuals and (self._known or not self.kept.all()):
            residuals = self._residuals()
        if residuals and not self._relocates() and residuals.is_uneven():
            self._fit_gains(residuals)

    def _residuals(self, leaves: NDArray[np.bool_] | slice = slice(None)) -> Residuals:
        cells = self._tree.nodes[self._tree.leaves[leaves]].cells(self.frame, self._share)
        return Residuals(cells, self._fit.kernel(self._design.lengths))

    def _rebuild_tree(self, known: tuple[Floats, float] | None) -> None:
        by_reading = self._tree.places.slope_noise[self._tree.place_of]
        slope_noise = by_reading if len(by_reading) < len(self.kept) else by_reading[self.kept]
        columns = [*(column[self.kept] for column in self._readings), slope_noise, np.ones(len(slope_noise))]
        if known:
            zeros = np.zeros(len(known[0]))
            value = (known[1] - self._level) / self._scale
            more = known[0] - self._centre_m, zeros, zeros + value, zeros, zeros + _KNOWN_SHARE
            columns = [np.concatenate(pair) for pair in zip(columns, more, strict=True)]
        self._tree = tree = Quadtree(*columns[:3])
        slope_noise, shares = (np.bincount(tree.place_of, column) / tree.repeats for column in columns[3:])
        tree.update(slope_noise=slope_noise, shares=shares)
        lengths, self._design = self._design.lengths, Design(tree)
        self._design.lengths = lengths

    def _fit_gains(self, residuals: Residuals) -> None:
        """The gains and the kernel are fitted in turn, and kept if they explain the readings enough better."""
        tree, design = self._tree, self._design
        positions_m = tree.nodes.positions_m[tree.leaves]
        design.cover(sorted(residuals.blocks, key=lambda rows: -residuals.squares[rows].mean())[:_ROUGH_BLOCKS])
        to_beat = self._likelihood().maximise(self._fit).cost - _SECOND_SCALE_WORTH
        to_beat -= _GAINS_WORTH_A_CELL * sum(len(block.pools) for block in design.blocks())
        gap_m, void_m = spacings([positions_m[rows] for rows in residuals.blocks])
        radius_m = max(2 * gap_m, _VOIDS_SMOOTHED * void_m)
        sigma, length, smoothness = self._fit.parts[np.argmax(self._fit.parts[:, 1])]
        broad = [(sigma, length, max(smoothness, 2)), (sigma / 5, length / 2, 2)]
        details = [(size, cells * gap_m, 2) for cells in (2, 6, 18) for size in (0.05, 0.3)]
        starts = [self._fit.with_parts([*broad, detail], local=True) for detail in details]
        gains = Gains.smoothing(positions_m, residuals.squares, np.ones(len(positions_m)), radius_m)
        for remaining in reversed(range(_GAIN_ROUNDS)):
            tree.update(gains=gains.at(tree.places.positions_m))
            likelihood = self._likelihood()
            fit = likelihood.maximise(min(starts, key=likelihood.cost) if len(starts) > 1 else starts[0])
            del likelihood
            if self._gains and fit.cost > to_beat:
                break
            if fit.cost < to_beat:
                self._fit, self._gains, to_beat = fit, gains, fit.cost
            if remaining:
                cells, starts = tree.nodes[tree.leaves].cells(fit.frame, self._share), [fit]
                kernel = fit.kernel(design.lengths, cells.gains.max())
                gains = Gains.refitted(cells, positions_m, residuals.blocks, kernel, radius_m)
        tree.update(gains=self._gains.at(tree.places.positions_m) if self._gains else np.ones(len(tree.places)))
