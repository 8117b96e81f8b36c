"""Monte Carlo estimates: the GP paper's importance sampling (section IV), and a Markov chain for the same integrals."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.special import softmax

from calibration.gp.regression import Kernel, Places, Regression
from calibration.progress import progress
from calibration.survey.regress.derivatives import Expansion
from hostlink.model.estimates import Floats

LEAPS = 12  # leapfrog steps between one draw of the chain and the next
TARGET_ACCEPTANCE = 0.75
NEGLIGIBLE_WEIGHT = 1e-12


@dataclass(frozen=True)
class Draws:
    """Weighted draws of the positions, as shifts in standard deviations."""

    places: Places
    kernel: Kernel
    shifts: Floats  # (draws, unknowns)
    weights: Floats
    effective_size: float

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """Eqs. 22 and 23."""
        total = 0.0
        mean, spread = np.zeros(len(points)), np.zeros(len(points))
        for shift, weight in zip(self.shifts, self.weights, strict=True):
            if weight > NEGLIGIBLE_WEIGHT:
                own_mean, own_variance = Regression(self.places, self.kernel, self.places.moved(shift)).predict(points)
                total += weight
                change = own_mean - mean
                mean += weight / total * change
                spread += weight * (own_variance + change * (own_mean - mean))
        return mean, spread / total

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and covariance of the shifts."""
        mean = self.weights @ self.shifts
        return mean, (self.shifts - mean).T * self.weights @ (self.shifts - mean)


def importance_sample(places: Places, kernel: Kernel, count: int, rng: np.random.Generator, shown: bool) -> Draws:
    """Draw from the positions' prior (eq. 19), and weigh each draw by the readings' likelihood."""
    shifts = rng.standard_normal((count, np.count_nonzero(places.free)))
    misfits = [Regression(places, kernel, places.moved(shift)).misfit for shift in progress(shifts, "draws", shown)]
    weights = softmax(-np.array(misfits))
    return Draws(places, kernel, shifts, weights, float(1 / np.sum(weights**2)))


def hamiltonian_sample(mode: Expansion, count: int, rng: np.random.Generator, shown: bool) -> Draws:
    """Draw from the positions' posterior by Hamiltonian Monte Carlo, starting at its mode.

    The mode's Hessian is the mass matrix. The step size adapts during a warm-up whose draws are thrown away.
    """
    curvatures, axes = eigh(mode.taylor.hessian)
    spread = axes / np.sqrt(np.maximum(curvatures, 1.0))
    warm_up = max(count // 4, 20)
    here, step, shifts = mode, 0.5 * len(curvatures) ** -0.25, []
    for index in progress(range(warm_up + count), "draws", shown):
        there, acceptance = _leap(here, spread, step * rng.uniform(0.7, 1.3), rng)
        if rng.random() < acceptance:
            here = there
        if index < warm_up:
            step *= float(np.exp((acceptance - TARGET_ACCEPTANCE) * 2 / np.sqrt(1 + index)))
        else:
            shifts.append(here.shift)
    chain = np.array(shifts)
    return Draws(mode.places, mode.kernel, chain, np.full(count, 1 / count), _effective_size(chain))


def _leap(start: Expansion, spread: Floats, step: float, rng: np.random.Generator) -> tuple[Expansion, float]:
    """The end of one trajectory, and the probability with which to accept it."""
    momentum = rng.standard_normal(len(start.shift))
    total = start.energy + 0.5 * momentum @ momentum
    end = start
    for _ in range(LEAPS):
        momentum = momentum - 0.5 * step * end.gradient @ spread
        end = Expansion(start.places, start.kernel, end.shift + step * spread @ momentum)
        momentum = momentum - 0.5 * step * end.gradient @ spread
        gained = end.energy + 0.5 * momentum @ momentum - total
        if not gained < 1000:  # the trajectory has diverged
            return start, 0.0
    return end, float(np.exp(min(-float(gained), 0.0)))


def _effective_size(chain: Floats) -> float:
    """For the median coordinate, from its correlation between one draw and the next."""
    centred = chain - chain.mean(axis=0)
    variance = np.sum(centred**2, axis=0)
    if not np.all(variance > 1e-20):
        return 1.0
    correlation = max(float(np.median(np.sum(centred[1:] * centred[:-1], axis=0) / variance)), 0.0)
    return max(len(chain) * (1 - correlation) / (1 + correlation), 1.0)
