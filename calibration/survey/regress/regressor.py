"""The GP paper behind scikit-learn's estimator interface."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calibration.gp.regression import Kernel, Places, Regression
from calibration.progress import progress
from calibration.survey.regress import methods
from calibration.survey.regress.fitting import BlurredRegression, fit_kernel
from calibration.survey.regress.laplace import Laplace, find_mode
from calibration.survey.regress.low_rank import LowRankLaplace, pivots
from calibration.survey.regress.sampling import hamiltonian_sample, importance_sample
from hostlink.formats.common.settings import suggestion
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats

FEW_EFFECTIVE_DRAWS = {"monte-carlo": 30, "hmc": 10}
LARGEST_INPUT = 1e100  # squares stay finite


class ApproximationWarning(UserWarning):
    """The chosen method is unreliable on these data."""


class UncertainPositionRegressor:
    """Gaussian process regression on readings whose positions are known only roughly.

    Args:
        method: a name that `fieldslap regress --method` takes.
        position_sd: the standard deviation of the positions, for all readings or for each axis.
        length: the kernel's length, for all axes or for each.
        sigma: the field's standard deviation.
        noise: the standard deviation of a reading's noise.
        mean: the field's mean. This and the three above are fitted when None.
        draws: how many draws the sampling methods make.
        random_state: the seed of those draws.
        verbose: whether long work shows a progress bar.

    Attributes, after `fit`:
        positions_: (places, axes), the corrected positions.
        position_covariances_: (places, axes, axes).
        places_: (readings,), each reading's row in those two.
        length_, sigma_, noise_, mean_: the hyperparameters in use.
        method_: the method, with "auto" resolved.
        effective_sample_size_: of the sampling methods' draws, or None.
    """

    _estimator_type = "regressor"

    def __init__(
        self,
        method: str = "auto",
        *,
        position_sd: ArrayLike = 0.0,
        length: ArrayLike | None = None,
        sigma: float | None = None,
        noise: float | None = None,
        mean: float | None = None,
        draws: int | None = None,
        random_state: int | None = 0,
        verbose: bool = False,
    ) -> None:
        self.method = method
        self.position_sd = position_sd
        self.length = length
        self.sigma = sigma
        self.noise = noise
        self.mean = mean
        self.draws = draws
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self, X: ArrayLike, y: ArrayLike, position_sd: ArrayLike | None = None, places: ArrayLike | None = None
    ) -> Self:
        """Learn from the readings `y` at the measured positions `X` (readings, axes).

        `position_sd` overrides the constructor's, and may also be (readings,) or (readings, axes); 0 is exact.
        Readings with the same label in `places` were taken at one spot, each with its own measured position.
        """
        positions, values = _matrix(X), _finite(y, "y")
        if values.shape != (len(positions),) or not len(values):
            raise InputError(f"y must hold one reading for each of X's {len(positions)} rows, not {values.shape}")
        deviations = self._deviations(position_sd, positions.shape)
        place = _number_places(places, len(values))
        method = self._choose_method(int(place.max()) + 1, len(values))

        # The fit works on values with a mean of 0 and a spread of about 1, whatever their units.
        self.mean_ = float(values.mean() if self.mean is None else _finite(self.mean, "mean"))
        given = self._given(positions.shape[1])
        spread = float(np.sqrt(np.mean((values - self.mean_) ** 2)))
        self._scale = float(self.sigma or (spread if spread > 1e-12 * abs(self.mean_) else 0) or self.noise or 1.0)
        given[[0, -1]] /= self._scale
        values = (values - self.mean_) / self._scale
        grouped = Places.from_readings(positions, deviations, values, place)
        if method == "qds1":
            taken = Places.from_readings(positions, 0 * deviations, values, np.arange(len(values)))
        elif method == "qds2":
            taken = replace(grouped, position_sd=0 * grouped.position_sd)
        else:
            taken = grouped
        kernel = fit_kernel(taken, given, mean_sd=1.0 if self.mean is None else 0.0)

        self.method_, self.places_, self.n_features_in_ = method, place, positions.shape[1]
        self.length_, self.sigma_, self.noise_ = kernel.lengths, kernel.sigma * self._scale, kernel.noise * self._scale
        self.effective_sample_size_: float | None = None
        self._laplace: Laplace | None = None
        self._predict: Callable[[Floats], tuple[Floats, Floats]]
        shift, covariance = self._infer(taken, kernel) or (np.zeros(np.count_nonzero(grouped.free)), None)
        self.positions_ = grouped.moved(shift)
        self.position_covariances_ = _position_covariances(grouped, covariance)
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """The field's mean at `X`, and if asked its standard deviation, which leaves out a reading's own noise."""
        if not hasattr(self, "positions_"):
            raise InputError("call fit before predict")
        points = _matrix(X)
        if points.shape[1] != self.n_features_in_:
            raise InputError(f"X has {points.shape[1]} columns, but the fit had {self.n_features_in_}")
        batch = 1 if self.method_ in methods.FULLY_EXPONENTIAL else 2000
        mean, variance = np.empty(len(points)), np.empty(len(points))
        for start in progress(range(0, len(points), batch), "predicting", self.verbose):
            rows = slice(start, start + batch)
            mean[rows], variance[rows] = self._predict(points[rows])
        if self._laplace is not None and self._laplace.irregular:
            irregular, self._laplace.irregular = self._laplace.irregular, 0
            message = f"the Laplace series broke down at {irregular} of {len(points)} points; `linearised` fills in"
            warnings.warn(message, ApproximationWarning, stacklevel=2)
        mean = self.mean_ + self._scale * mean
        return (mean, self._scale * np.sqrt(variance)) if return_std else mean

    def sketch(self, X: ArrayLike) -> tuple[Floats, Floats]:
        """The mean and standard deviation for a picture: as `predict`, but `linearised` stands in for slow methods."""
        if self._laplace is None or self.method_ not in methods.FULLY_EXPONENTIAL:
            return self.predict(X, return_std=True)
        mean, variance = self._laplace.linearised(_matrix(X))
        return self.mean_ + self._scale * mean, self._scale * np.sqrt(variance)

    def score(self, X: ArrayLike, y: ArrayLike) -> float:
        """The coefficient of determination, R^2."""
        values = _finite(y, "y")
        residual, total = np.mean((values - self.predict(X)) ** 2), values.var()
        return float(1 - residual / total) if total else float(residual == 0)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        """Change the constructor's arguments, for the next `fit`."""
        for name, value in params.items():
            if name not in self.get_params():
                raise InputError(f"unknown parameter {name}; {suggestion(name, self.get_params())}")
            setattr(self, name, value)
        return self

    def __repr__(self) -> str:
        defaults = UncertainPositionRegressor().get_params()
        changed = [
            f"{key}={value!r}" for key, value in self.get_params().items() if repr(value) != repr(defaults.get(key))
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import RegressorTags, Tags, TargetTags  # only scikit-learn calls this

        return Tags("regressor", TargetTags(required=True), regressor_tags=RegressorTags())

    def _infer(self, places: Places, kernel: Kernel) -> tuple[Floats, Floats] | None:
        """Set `_predict`. Returns the mean and covariance of the positions' shifts, if the method corrects them."""
        method = self.method_
        if method == "qds2":
            places = replace(places, repeats=np.ones_like(places.repeats))  # eq. 33 keeps one reading's noise
        if method == "qds2-noise" or not places.free.any():
            plain = BlurredRegression(places, kernel) if places.free.any() else None
            self._predict = (plain or Regression(places, kernel, places.positions)).predict
            return None
        if method in methods.DEFAULT_DRAWS:
            count, rng = self.draws or methods.DEFAULT_DRAWS[method], np.random.default_rng(self.random_state)
            if method == "hmc":
                draws = hamiltonian_sample(find_mode(places, kernel), count, rng, self.verbose)
            else:
                draws = importance_sample(places, kernel, count, rng, self.verbose)
            self._predict, self.effective_sample_size_ = draws.predict, draws.effective_size
            if draws.effective_size < FEW_EFFECTIVE_DRAWS[method]:
                warnings.warn(
                    f"the effective sample size is {draws.effective_size:.1f} of {count} draws, so the error bars are"
                    f" too narrow; use more draws{'' if method == 'hmc' else ', or the method hmc'}",
                    ApproximationWarning,
                    stacklevel=3,
                )
            return draws.moments()
        many = len(places.values) > methods.MAX_PLACES_DENSE and method not in methods.FULLY_EXPONENTIAL
        if many and (centres := pivots(places, kernel, len(places.values) // 2)) is not None:
            low_rank = LowRankLaplace(places, kernel, centres)
            self._predict = low_rank.linearised if method == "linearised" else low_rank.simple
            return low_rank.shift, low_rank.covariances
        laplace = self._laplace = Laplace(places, kernel)
        self._predict = {
            "linearised": laplace.linearised,
            "simple-laplace": laplace.simple,
            "mgf": laplace.mgf,
            "three-point": laplace.three_point,
        }[method]
        return laplace.mode.shift, laplace.covariance

    def _choose_method(self, place_count: int, reading_count: int) -> str:
        method = self.method
        if method not in methods.METHODS:
            raise InputError(f"unknown method {method}; {suggestion(str(method), methods.METHODS)}")
        if self.draws is not None and not 2 <= self.draws <= methods.MAX_DRAWS:
            raise InputError(f"draws must be from 2 to {methods.MAX_DRAWS:,}, not {self.draws}")
        if method == "auto":
            method = "hmc" if place_count <= methods.MAX_PLACES_AUTO_HMC else "linearised"
        count = reading_count if method == "qds1" else place_count
        limit = methods.MAX_PLACES_FULLY_EXPONENTIAL if method in methods.FULLY_EXPONENTIAL else methods.MAX_PLACES
        if count > limit:
            remedy = "`fieldslap map` or `fieldslap fuse`" if count > methods.MAX_PLACES else "the method hmc"
            raise InputError(f"{count:,} places is past the limit of {limit:,} for {method}; use {remedy}")
        return method

    def _given(self, axes: int) -> Floats:
        """(sigma, *lengths, noise), with NaN for each one to fit."""
        parts = []
        for name, size in (("sigma", 1), ("length", axes), ("noise", 1)):
            value = getattr(self, name)
            part = np.array(np.nan) if value is None else _finite(value, name)
            if np.any(part < 1 / LARGEST_INPUT) or part.size not in (1, size):
                raise InputError(f"{name} must be a positive number{', or one for each axis' if size > 1 else ''}")
            parts.append(np.broadcast_to(part.ravel(), size))
        return np.concatenate(parts)

    def _deviations(self, position_sd: ArrayLike | None, shape: tuple[int, ...]) -> Floats:
        deviations = _finite(self.position_sd if position_sd is None else position_sd, "position_sd")
        if position_sd is not None and deviations.shape == shape[:1]:
            deviations = deviations[:, None]
        if deviations.shape not in ((), shape[1:], (shape[0], 1), shape):
            raise InputError(f"position_sd has the shape {deviations.shape}, which does not fit X's {shape}")
        if np.any(deviations < 0):
            raise InputError("position_sd must not be negative")
        return np.broadcast_to(deviations, shape)


def _finite(values: ArrayLike, name: str) -> Floats:
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from error
    if not np.all(np.abs(array) < LARGEST_INPUT):
        raise InputError(f"{name} holds NaN, infinity or a number past {LARGEST_INPUT:g}")
    return array


def _matrix(X: ArrayLike) -> Floats:
    positions = _finite(X, "X")
    if positions.ndim != 2 or not positions.shape[1]:
        raise InputError(f"X must be (rows, axes), not {positions.shape}")
    return positions


def _number_places(labels: ArrayLike | None, count: int) -> NDArray[np.intp]:
    """Each reading's place, numbered in order of first appearance."""
    if labels is None:
        return np.arange(count)
    if np.shape(labels) != (count,):
        raise InputError(f"places must hold one label for each of the {count} readings, not {np.shape(labels)}")
    numbers: dict[object, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in np.asarray(labels).tolist()])


def _position_covariances(places: Places, shift_covariance: Floats | None) -> Floats:
    """Each place's own block of the shifts' covariance, in the positions' units. None stands for the prior's."""
    deviations = places.position_sd
    if shift_covariance is None:
        return deviations[:, :, None] ** 2 * np.eye(deviations.shape[1])
    unknown = np.maximum(np.cumsum(places.free).reshape(deviations.shape) - 1, 0)
    is_blocks = shift_covariance.ndim == 3
    blocks = shift_covariance if is_blocks else shift_covariance[unknown[:, :, None], unknown[:, None, :]]
    return blocks * deviations[:, :, None] * deviations[:, None, :]
