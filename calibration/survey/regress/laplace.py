"""The Laplace estimates of the GP paper's section V."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, eigh
from scipy.optimize import minimize

from calibration.gp.regression import Kernel, Places
from calibration.survey.regress.derivatives import Expansion, Taylor
from hostlink.model.estimates import Floats

COOLING = 3.0  # the factor between one noise level of the search for the mode and the next
NEWTON_STEPS = 8
SETTLED_NATS = 0.05  # an asymptotic mode is near enough once Newton's method expects to gain less than this


def noise_levels(kernel: Kernel) -> list[float]:
    """Precise readings make the energy rugged, so a search for the mode begins with a large noise, which shrinks."""
    levels = [kernel.noise]
    while levels[0] * COOLING < kernel.sigma / 2 and len(levels) < 8:
        levels.insert(0, levels[0] * COOLING)
    return levels


def descend(objective: Callable[[Floats], tuple[float, Floats]], start: Floats, tolerance: float = 2.2e-9) -> Floats:
    options = {"maxiter": 500, "maxcor": 30, "ftol": tolerance}
    return minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x


def find_mode(places: Places, kernel: Kernel) -> Expansion:
    """The MAP positions (eq. 24): the better of the searches with and without a shrinking noise."""
    levels = noise_levels(kernel)
    found = []
    for schedule in [levels, levels[-1:]] if len(levels) > 1 else [levels]:
        shift = np.zeros(np.count_nonzero(places.free))
        for noise in schedule:
            shift = descend(partial(_energy, places, replace(kernel, noise=noise)), shift)
        found.append(Expansion(places, kernel, shift))
    mode = min(found, key=lambda expansion: expansion.energy)
    for _ in range(2):  # the higher-order estimates assume a gradient of zero, which Newton's method gets nearer to
        try:
            polished = Expansion(places, kernel, mode.shift - _newton(mode.taylor)[0])
        except LinAlgError:
            break
        if polished.energy >= mode.energy:
            break
        mode = polished
    return mode


class Laplace:
    """Estimates built on the mode. `irregular` counts the points where one fell back to `linearised`."""

    def __init__(self, places: Places, kernel: Kernel) -> None:
        self.mode = find_mode(places, kernel)
        self.irregular = 0
        try:
            factor = cho_factor(self.mode.taylor.hessian, lower=True)
            self.covariance: Floats = cho_solve(factor, np.eye(len(self.mode.shift)))
        except LinAlgError:  # a saddle, as between two places measured at one spot: keep the prior's spread there
            curvatures, axes = eigh(self.mode.taylor.hessian)
            self.covariance = axes / np.where(curvatures > 1e-6, curvatures, 1.0) @ axes.T

    def simple(self, points: Floats) -> tuple[Floats, Floats]:
        """Theorem 7: plain regression at the MAP positions."""
        return self.mode.predict(points)

    def linearised(self, points: Floats) -> tuple[Floats, Floats]:
        """Theorem 7, with the variance that the positions' remaining covariance adds to first order."""
        mean, variance = self.mode.predict(points)
        gradients = self.mode.mean_gradients(points)
        return mean, variance + np.sum(gradients @ self.covariance * gradients, axis=1)

    def mgf(self, points: Floats) -> tuple[Floats, Floats]:
        """The mean of eqs. 15 and 26, and the variance of eq. 29."""
        return self._fully_exponential(points, self._mgf_mean)

    def three_point(self, points: Floats) -> tuple[Floats, Floats]:
        """The mean of Theorem 5, and the variance of eq. 29."""
        return self._fully_exponential(points, self._three_point_mean)

    @cached_property
    def _drift(self) -> Floats:
        """How far the skew of the positions' posterior puts its mean from its mode."""
        return -0.5 * self.covariance @ self.mode.skew(self.covariance)

    def _mgf_mean(self, point: Floats) -> float:
        mean, _ = self.mode.prediction(point, with_variance=False)
        return mean.value + 0.5 * float(np.sum(mean.hessian * self.covariance)) + float(mean.gradient @ self._drift)

    def _three_point_mean(self, point: Floats) -> float:
        # The secant is taken through log M, which has the slope of M at zero and cannot overflow.
        zeta = float(self.mode.places.repeats.sum()) ** -0.75
        above, below = (
            self._log_expectation(lambda at: at.prediction(point, with_variance=False)[0], tau) for tau in (zeta, -zeta)
        )
        return (above - below) / (2 * zeta)

    def _second_moment(self, point: Floats) -> float:
        def log_moment(at: Expansion) -> Taylor:
            mean, variance = at.prediction(point)
            assert variance is not None
            moment = variance.plus(mean.squared(), 1.0)
            if moment.value <= 0:
                raise LinAlgError("the second moment vanishes")
            return moment.log()

        return float(np.exp(min(self._log_expectation(log_moment, 1.0), 700.0)))

    def _fully_exponential(self, points: Floats, mean_at: Callable[[Floats], float]) -> tuple[Floats, Floats]:
        means, variances = self.linearised(points)
        for index, point in enumerate(points):
            try:
                mean = mean_at(point)
                # A correction beyond what the series can support means that it diverges here.
                if not abs(mean - means[index]) <= 3 * np.sqrt(variances[index]):
                    raise LinAlgError("the correction is out of range")
                means[index] = mean
                variance = self._second_moment(point) - mean**2
                if not 0 < variance <= 2 * self.mode.kernel.prior_variance:
                    raise LinAlgError("the variance is out of range")
                variances[index] = variance
            except LinAlgError:
                self.irregular += 1
        return means, variances

    def _log_expectation(self, function: Callable[[Expansion], Taylor], tau: float) -> float:
        """log E[exp(tau function)] by eqs. 11 and 12. Raises LinAlgError if the regularity conditions fail."""
        at = self.mode
        step, _, _ = _newton(at.taylor.plus(function(at), -tau))
        for _ in range(NEWTON_STEPS):
            at = Expansion(at.places, at.kernel, at.shift - step)
            tilted = at.taylor.plus(function(at), -tau)
            step, gain, half_log_determinant = _newton(tilted)
            if gain < SETTLED_NATS:
                return self._log_evidence_cost - (tilted.value + half_log_determinant - gain)
        raise LinAlgError("no asymptotic mode was found")

    @cached_property
    def _log_evidence_cost(self) -> float:
        """Minus the logarithm of eq. 10's denominator, up to the constant that cancels."""
        return self.mode.energy + _newton(self.mode.taylor)[2]


def _newton(function: Taylor) -> tuple[Floats, float, float]:
    """The step to subtract, the drop that it promises (log C of eq. 12), and half the Hessian's log determinant."""
    factor = cho_factor(function.hessian, lower=True, check_finite=False)
    step = cho_solve(factor, function.gradient, check_finite=False)
    return step, 0.5 * float(step @ function.gradient), float(np.log(np.diag(factor[0])).sum())


def _energy(places: Places, kernel: Kernel, shift: Floats) -> tuple[float, Floats]:
    expansion = Expansion(places, kernel, shift)
    return expansion.energy, expansion.gradient
