"""From readings to a fitted field: the kernel, its direction, and how far the positions' errors matter."""

import math
from dataclasses import dataclass

import numpy as np

from calibration.gp.fitting import Design, Fit, Likelihood
from calibration.gp.kernel import Frame
from calibration.gp.posterior import CELLS_A_TILE, Posterior
from calibration.gp.quadtree import Quadtree
from calibration.gp.relocation import relocate
from calibration.progress import progress
from hostlink.model.estimates import Floats

_WORTH = 5.0  # the gain in log likelihood for which a richer model is taken
_MOSTLY_POSITION = 4.0  # times the noise's variance: past this, a small survey's positions are corrected
_SECOND_SCALE_WORTH = 15.0  # more, since two smooth parts understate the error if the field is merely rough
_MOST_RATIO = 8.0
_LEAST_PLACES_FOR_MORE = 40  # for a direction or a second scale
_FEWEST_BLOCKS, _MOST_BLOCKS, _PLACES_A_BLOCK = 24, 48, 40


@dataclass(frozen=True)
class HeldOut:
    """Readings beside what the others say of them, when the square block around each is left out."""

    values: Floats
    mean: Floats
    sd: Floats  # of the field
    noise: Floats  # of the reading, with what its position's error adds
    blocks: int
    block_m: float


class Kriging:
    """Fitted on construction.

    Position errors do two things. They blur the field that the readings see, which the kernel undoes. And they add
    noise where the field is steep, so a first fit, with the positions taken as exact, finds the slopes.
    """

    def __init__(self, positions_m: Floats, sd_m: Floats, values: Floats, shown: bool = False) -> None:
        """`sd_m` is each position's standard deviation along an axis."""
        self._centre_m, self._level, self._shown = positions_m.mean(axis=0), float(values.mean()), shown
        self._scale = max(float(values.std()), 1e-9 * abs(self._level)) or 1.0
        self._tree = tree = Quadtree(positions_m - self._centre_m, sd_m**2, (values - self._level) / self._scale)
        self._design, self.frame, self.position_share = Design(tree), Frame(), 0.0
        self._slope_noise = np.zeros(len(tree.values))
        self._fit: Fit
        for step in progress([self._fit_as_exact, self._fit_position_errors, self._fit_two_scales], "fitting", shown):
            step()
        del self._likelihood
        self._posterior = self._relocated = self._make_posterior()
        if self.exact and self.position_share * self._slope_noise.mean() > _MOSTLY_POSITION * self._fit.kernel.noise**2:
            places = self._posterior.cells[self._posterior.finest]
            self._relocated = self._posterior.with_places(relocate(places, self._fit.kernel))

    @property
    def places(self) -> int:
        return len(self._tree.values)

    @property
    def exact(self) -> bool:
        """Whether one regression takes in every place, with none pooled."""
        return self.places <= CELLS_A_TILE

    @property
    def sigma(self) -> float:
        return self._scale * math.sqrt(self._fit.kernel.weights.sum())

    @property
    def fitted_noise(self) -> float:
        return self._scale * math.sqrt(self._fit.kernel.noise**2 + self._tree.repeat_variance)

    @property
    def noise(self) -> float:
        """To allow for in a new reading at an exact position."""
        # The variance that position errors add is itself known only so well, and any less noise would hide in it.
        doubt = min(max(4 / math.sqrt(self.places), 0.15), 0.5)
        return max(self.fitted_noise, self._scale * math.sqrt(doubt * self.position_share * self._slope_noise.mean()))

    @property
    def smoothness(self) -> float:
        """Of the Matérn part with the shorter length."""
        parts = np.exp(self._fit.logs[2:]).reshape(-1, 3)
        return float(parts[np.argmin(parts[:, 1]), 2])

    def distance_at(self, correlation: float) -> float:
        return self._fit.kernel.distance_at(correlation)

    def predict(self, points_m: Floats, shared_errors: bool = True) -> tuple[Floats, Floats]:
        """The field's mean and standard deviation.

        Position errors that neighbours share displace the map, however many readings there are. With `shared_errors`,
        the stated variance that the readings do not show is taken to be of that kind.
        """
        points_m, label = points_m - self._centre_m, "mapping" if self._shown else None
        mean, variance = self._relocated.field(points_m, label)
        if shared_errors and (shared_m2 := (1 - self.position_share) * np.median(self._tree.variances_m2)):
            slopes, _ = self._relocated.slopes(points_m, label and "slopes")
            variance += np.minimum(shared_m2 * np.sum(self.frame.matrix**2, axis=1) @ slopes**2, 2.0)
        return self._level + self._scale * mean, self._scale * np.sqrt(variance)

    def cross_validate(self) -> HeldOut | None:
        """By blocks, since neighbours on the same pass would flatter the map. The kernel is not refitted."""
        tree, kernel, rng = self._tree, self._fit.kernel, np.random.default_rng(0)
        if self.places < 3:
            return None
        for depth in range(1, len(tree.levels)):
            blocks = np.flatnonzero((tree.depths == depth) | ((tree.depths < depth) & (tree.children == 0)))
            if len(blocks) >= min(_FEWEST_BLOCKS, self.places):
                break
        parts, slope_noise = [], self.position_share * self._slope_noise
        for node in progress(rng.permutation(blocks)[:_MOST_BLOCKS], "cross-validating", self._shown):
            rows = np.arange(tree.starts[node], tree.ends[node])
            rows = rows if len(rows) <= _PLACES_A_BLOCK else rng.choice(rows, _PLACES_A_BLOCK, replace=False)
            cells = tree.places(rows, self.frame, self.position_share, slope_noise)
            mean, variance = self._posterior.without(node, tree.positions_m[rows])
            parts.append([cells.values, mean, np.sqrt(variance), np.sqrt(kernel.nuggets(cells))])
        values, mean, sd, noise = self._scale * np.hstack(parts)
        return HeldOut(values + self._level, mean + self._level, sd, noise, len(parts), tree.extent_m / 2**depth)

    def _make_posterior(self) -> Posterior:
        cells = self._tree.nodes(self.frame, self.position_share, self.position_share * self._slope_noise)
        return Posterior(self._tree, cells, self.frame, self._fit.kernel)

    def _fit_as_exact(self) -> None:
        tree = self._tree
        self._likelihood: Likelihood = self._design.likelihood(self.frame, 0.0, self._slope_noise)
        self._fit = self._likelihood.fit(self._likelihood.first_guess(), 1.0)
        posterior = self._make_posterior()
        finest = posterior.finest
        mean, variance = posterior.slopes(tree.centres_m[finest], "slopes" if self._shown else None)
        steepness = np.repeat(np.sum(mean**2 + variance, axis=0), (tree.ends - tree.starts)[finest])
        if self.places >= _LEAST_PLACES_FOR_MORE:
            self._fit_direction(mean @ mean.T)
        # However wrong its position, a reading differs from the field there by no more than the field varies.
        self._slope_noise = np.minimum(tree.variances_m2 * steepness, 2.0)

    def _fit_direction(self, slope_moments: Floats) -> None:
        """The slopes show the direction. An isotropic fit understates the ratio, so a larger one is tried too."""
        (gentle, steep), directions = np.linalg.eigh(slope_moments)
        ratio, to_beat = math.sqrt(steep / max(gentle, 1e-9 * steep)) if steep > 0 else 1.0, self._fit.cost - _WORTH
        for power in (1, 2) if ratio > 1.15 else ():
            frame = Frame(math.atan2(directions[1, 0], directions[0, 0]) % math.pi, min(ratio**power, _MOST_RATIO))
            fit = self._design.likelihood(frame, 0.0, self._slope_noise).fit(self._fit.logs, 1.0)
            if fit.cost >= to_beat:
                break
            self.frame, self._fit, to_beat = frame, fit, fit.cost

    def _fit_position_errors(self) -> None:
        """Errors that neighbours share, as a satellite fix's are, add no scatter. The readings show how much is not."""
        del self._likelihood
        if self._slope_noise.any():
            unblurred = self._design.likelihood(self.frame, 0.0, self._slope_noise)
            stated = unblurred.fit(self._fit.logs, 1.0)
            fitted = unblurred.fit(self._fit.logs - 2 * np.eye(len(self._fit.logs))[1], None)
            self._fit = fitted if fitted.cost < stated.cost - _WORTH else stated
            self.position_share = self._fit.position_share
            del unblurred
        self._likelihood = self._design.likelihood(self.frame, self.position_share, self._slope_noise)
        self._fit = self._likelihood.fit(self._fit.logs, self._fit.position_share)

    def _fit_two_scales(self) -> None:
        """Such as small anomalies on a regional trend, which one Matérn part takes for a rough field."""
        logs = self._fit.logs
        if self.places >= _LEAST_PLACES_FOR_MORE and self.smoothness < 2:
            sigma, length, _ = np.exp(logs[2:])
            parts = [sigma, min(2 * length, self._tree.extent_m), 2.0, sigma / 5, length / 8, 2.0]
            fit = self._likelihood.fit(np.concatenate([logs[:2], np.log(parts)]), self._fit.position_share)
            self._fit = fit if fit.cost < self._fit.cost - _SECOND_SCALE_WORTH else self._fit
