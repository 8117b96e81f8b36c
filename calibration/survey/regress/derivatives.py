"""Analytic derivatives by the places' positions, for the Laplace estimates.

The unknowns are the uncertain coordinates, each counted in its own standard deviations from where it was measured.
The energy is the GP paper's n h(x) (eq. 25). With r = x_i - x_j, the letters below are:

    P        the inverse of the readings' covariance K
    D[a]     dk(r)/dr_a, so that dK/dx_ia has row and column i of D[a] and is otherwise zero
    S[a, b]  d2k(r)/dr_a dr_b
    Phi      the inverse of the energy's Hessian
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibration.gp.regression import Kernel, Places, Regression
from hostlink.model.estimates import Floats


@dataclass(frozen=True)
class Taylor:
    """A function's value, gradient and Hessian at one point."""

    value: float
    gradient: Floats
    hessian: Floats

    def plus(self, other: "Taylor", factor: float) -> "Taylor":
        return Taylor(
            self.value + factor * other.value,
            self.gradient + factor * other.gradient,
            self.hessian + factor * other.hessian,
        )

    def squared(self) -> "Taylor":
        curvature = self.value * self.hessian + np.outer(self.gradient, self.gradient)
        return Taylor(self.value**2, 2 * self.value * self.gradient, 2 * curvature)

    def log(self) -> "Taylor":
        slope = self.gradient / self.value
        return Taylor(float(np.log(self.value)), slope, self.hessian / self.value - np.outer(slope, slope))


class Expansion(Regression):
    """The energy and the predictions, with their derivatives, at one shift of the positions."""

    def __init__(self, places: Places, kernel: Kernel, shift: Floats) -> None:
        super().__init__(places, kernel, places.moved(shift))
        self.shift = shift
        self.energy = self.misfit + 0.5 * float(shift @ shift)
        self._count, self._axes = self.positions.shape
        place, axis = np.nonzero(places.free)
        self._free = axis * self._count + place  # where each unknown is in a flattened (axis, place) array
        self._sd = places.position_sd[places.free]
        self._bend = np.diag(kernel.lengths**-2.0)[:, :, None, None]

    @cached_property
    def gradient(self) -> Floats:
        return self._vector(np.sum(self.sensitivity * self._D, axis=2)) + self.shift

    @cached_property
    def taylor(self) -> Taylor:
        """The energy to second order."""
        P, D, G, U = self.inverse, self._D, self._DP, self._U
        blocks = self._curvature(self.sensitivity)
        for a, b in np.ndindex(self._axes, self._axes):
            blocks[a, b] += self._UP[a] @ U[b].T - G[a] * G[b].T - (G[a] @ D[b].T) * P
        return Taylor(self.energy, self.gradient, self._matrix(blocks) + np.eye(len(self.shift)))

    def skew(self, covariance: Floats) -> Floats:
        """The energy's third derivatives summed against `covariance` over two indices, as eq. 15 needs them.

        That is the gradient of sum(Phi * Hessian) with Phi held still. It is found by running the Hessian's formula
        backwards, in O(q^3) and not the paper's O(q^4). `by_X` is the sum's derivative by X.
        """
        P, D, S, G, U, alpha = self.inverse, self._D, self._S, self._DP, self._U, self.alpha
        size = self._axes * self._count
        flat = np.zeros((size, size))
        flat[np.ix_(self._free, self._free)] = covariance * np.outer(self._sd, self._sd)
        Phi = flat.reshape(self._axes, self._count, self._axes, self._count).transpose(0, 2, 1, 3)

        spread = np.einsum("abii->abi", Phi)[..., None] - Phi
        by_S = self.sensitivity * spread
        by_P = np.sum(S * spread, axis=(0, 1))
        by_alpha = -(by_P + by_P.T) @ alpha
        by_D = np.zeros_like(D)
        for a, b in np.ndindex(self._axes, self._axes):
            by_G = -2 * Phi[a, b] * G[b].T
            by_U = 2 * Phi[a, b] @ self._UP[b]
            paired = Phi[a, b] * P
            by_D[a] += by_G @ P - 2 * paired @ G[b] + np.outer(np.diag(by_U), alpha) + alpha[:, None] * by_U
            by_P += D[a].T @ (by_G - paired @ D[b]) - Phi[a, b] * (G[a] @ D[b].T) + U[a].T @ Phi[a, b] @ U[b]
            by_alpha += D[a].T @ np.diag(by_U) + np.sum(by_U * D[a], axis=1)
        by_K = -P @ by_P @ P - np.outer(P @ by_alpha, alpha)

        by_r = by_K * D + np.einsum("aij,acij->cij", by_D, S) - self._slope * np.sum(by_S * S, axis=(0, 1))
        by_r += np.einsum("cbij,bij->cij", by_S + by_S.transpose(1, 0, 2, 3), -D) / self._lengths_squared
        return self._vector(by_r.sum(axis=2) - by_r.sum(axis=1))

    def prediction(self, point: Floats, with_variance: bool = True) -> tuple[Taylor, Taylor | None]:
        """The predictive mean (eq. 3) and variance (eq. 4) at one point, to second order."""
        varying = self.kernel.varying(point[None], self.positions)[0]
        slope = (self.positions - point).T / self.kernel.lengths[:, None] ** 2
        first = -slope * varying
        second = (slope[:, None] * slope[None] - self._bend[..., 0]) * varying
        cross = varying + self.kernel.mean_sd**2
        beta = self.inverse @ cross
        places = np.arange(self._count)
        moved = -self._times(beta)  # d(cross)/dx - (dK/dx) beta
        moved[:, places, places] += first

        blocks = -self._curvature(np.outer(beta, self.alpha) + np.outer(self.alpha, beta))
        blocks[:, :, places, places] += second * self.alpha
        mixed = -self._rows(moved) @ self._rows(self._UP).T
        gradient = self._vector(moved @ self.alpha)
        mean = Taylor(float(cross @ self.alpha), gradient, self._matrix(blocks) + mixed + mixed.T)
        if not with_variance:
            return mean, None
        blocks = self._curvature(2 * np.outer(beta, beta))
        blocks[:, :, places, places] -= 2 * second * beta
        rows = self._rows(moved)
        variance = Taylor(
            max(self.kernel.prior_variance - float(cross @ beta), 0.0),
            -self._vector(first * beta + moved @ beta),
            self._matrix(blocks) - 2 * rows @ self.inverse @ rows.T,
        )
        return mean, variance

    def mean_gradients(self, points: Floats) -> Floats:
        """(points, unknowns): the gradient of the predictive mean at many points at once."""
        varying = self.kernel.varying(points, self.positions)
        offsets = points.T[:, :, None] - self.positions.T[:, None, :]
        direct = (offsets / self._lengths_squared * varying * self.alpha).transpose(1, 0, 2).reshape(len(points), -1)
        return direct[:, self._free] * self._sd - (varying + self.kernel.mean_sd**2) @ self._rows(self._UP).T

    @property
    def _lengths_squared(self) -> Floats:
        return self.kernel.lengths[:, None, None] ** 2

    @cached_property
    def _slope(self) -> Floats:
        return (self.positions.T[:, :, None] - self.positions.T[:, None, :]) / self._lengths_squared

    @cached_property
    def _D(self) -> Floats:
        return -self._slope * self.varying

    @cached_property
    def _S(self) -> Floats:
        return (self._slope[:, None] * self._slope[None] - self._bend) * self.varying

    @cached_property
    def _DP(self) -> Floats:
        return self._D @ self.inverse

    @cached_property
    def _U(self) -> Floats:
        return self._times(self.alpha)

    @cached_property
    def _UP(self) -> Floats:
        return self._U @ self.inverse

    def _times(self, vector: Floats) -> Floats:
        """[a, i] is (dK/dx_ia) vector."""
        product = vector[:, None] * self._D
        np.einsum("aii->ai", product)[...] += self._D @ vector
        return product

    def _curvature(self, weights: Floats) -> Floats:
        """[a, b, i, j] is half the sum of the symmetric `weights` times d2K/dx_ia dx_jb."""
        blocks = -weights * self._S
        np.einsum("abii->abi", blocks)[...] -= blocks.sum(axis=3)
        return blocks

    def _vector(self, by_axis_and_place: Floats) -> Floats:
        return by_axis_and_place.ravel()[self._free] * self._sd

    def _rows(self, by_axis_and_place: Floats) -> Floats:
        return by_axis_and_place.reshape(-1, self._count)[self._free] * self._sd[:, None]

    def _matrix(self, blocks: Floats) -> Floats:
        flat = blocks.transpose(0, 2, 1, 3).reshape(self._axes * self._count, -1)
        return flat[self._free][:, self._free] * np.outer(self._sd, self._sd)
