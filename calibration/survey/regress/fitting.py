"""Hyperparameters by MAP (eq. 35), without the true positions that the paper's fit is given.

The readings' covariance is averaged over the position errors, which has a closed form for this kernel. Fitting that
covariance keeps the blur of the positions out of the lengths and the noise.
"""

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from calibration.gp.pooling import compact_groups
from calibration.gp.regression import JITTER, Kernel, Places, Solved
from calibration.survey.regress.methods import MAX_PLACES_DENSE
from hostlink.model.estimates import Floats
from onboard.maths.matern import squared_exponential

PRIOR_LOG_SD = 1.5  # of each hyperparameter: a factor of 20 either way is within two deviations
LOG_RANGE = 9.0  # how far the search may go from the prior's centre
BLOCK = 250  # places
LENGTH_STARTS = (1.0, 0.3, 0.08)


def blurred(kernel: Kernel, offsets: Floats, variances: Floats) -> Floats:
    """The varying covariance, averaged over Gaussian errors in the offsets. Both arrays are (d, rows, columns)."""
    lengths_squared = kernel.lengths[:, None, None] ** 2
    widened = lengths_squared + variances
    shrink = np.sqrt(np.prod(lengths_squared / widened, axis=0))
    return kernel.sigma**2 * shrink * squared_exponential(np.sum(offsets**2 / widened, axis=0))


class BlurredRegression(Solved):
    """The best linear predictor under the position errors: QDS 2, with the noise that they add."""

    def __init__(self, places: Places, kernel: Kernel) -> None:
        self.places, self.kernel = places, kernel
        coordinates, variances = places.positions.T, places.position_sd.T**2
        self._offsets = coordinates[:, :, None] - coordinates[:, None, :]
        self._variances = variances[:, :, None] + variances[:, None, :]
        np.einsum("aii->ai", self._variances)[...] = 0.0  # a place is where it is, wherever that may be
        self._varying = blurred(kernel, self._offsets, self._variances)
        super().__init__(self._varying + kernel.mean_sd**2 + np.diag(kernel.nugget(places.repeats)), places.values)

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        offsets = points.T[:, :, None] - self.places.positions.T[:, None, :]
        cross = blurred(self.kernel, offsets, self.places.position_sd.T[:, None, :] ** 2) + self.kernel.mean_sd**2
        return self.condition(cross, self.kernel.prior_variance)

    def cost(self) -> tuple[float, Floats]:
        """The -log likelihood of all readings, and its gradient by the logarithms of (sigma, *lengths, noise)."""
        kernel, places = self.kernel, self.places
        weighted = self.sensitivity * self._varying
        diagonal = np.diag(self.sensitivity)
        lengths_squared = kernel.lengths[:, None, None] ** 2
        widened = lengths_squared + self._variances
        by_lengths = (self._variances + self._offsets**2 * lengths_squared / widened) / widened
        spare = places.repeats.sum() - len(places.values)  # readings beyond the first at each place
        scatter = places.scatter / kernel.noise**2
        gradient = [
            weighted.sum() + JITTER * kernel.sigma**2 * diagonal.sum(),
            *(0.5 * np.sum(weighted * by_lengths, axis=(1, 2))),
            kernel.noise**2 * diagonal @ (1 / places.repeats) + spare - scatter,
        ]
        return self.misfit + spare * np.log(kernel.noise) + scatter / 2, np.array(gradient)


def fit_kernel(places: Places, given: Floats, mean_sd: float) -> Kernel:
    """`given` is (sigma, *lengths, noise), with NaN for each one to fit. The values have a spread of about 1."""
    unknown = np.isnan(given)
    extent = np.sqrt(np.mean(places.positions.var(axis=0) + np.mean(places.position_sd**2, axis=0))) or 1.0
    is_length = np.array([False, *[True] * places.positions.shape[1], False])[unknown]
    centre = np.log([1.0, *[extent] * places.positions.shape[1], 0.1])[unknown]

    def kernel_at(logs: Floats) -> Kernel:
        full = given.copy()
        full[unknown] = np.exp(logs)
        return Kernel(float(full[0]), full[1:-1], float(full[-1]), mean_sd)

    def fit(blocks: list[Places], start: Floats) -> OptimizeResult:
        def objective(logs: Floats) -> tuple[float, Floats]:
            costs, gradients = zip(*(BlurredRegression(block, kernel_at(logs)).cost() for block in blocks), strict=True)
            deviation = (logs - centre) / PRIOR_LOG_SD
            gradient = np.sum(gradients, axis=0)[unknown] + deviation / PRIOR_LOG_SD
            return sum(costs) + 0.5 * float(deviation @ deviation), gradient

        bounds = [(middle - LOG_RANGE, middle + LOG_RANGE) for middle in centre]
        return minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-7)

    if not unknown.any():
        return kernel_at(centre)
    blocks = _blocks(places)
    starts = [centre + is_length * np.log(factor) for factor in (LENGTH_STARTS if is_length.any() else (1.0,))]
    best = min((fit(blocks[:2], start) for start in starts), key=lambda found: found.fun)
    return kernel_at((fit(blocks, best.x) if len(blocks) > 2 else best).x)


def _blocks(places: Places) -> list[Places]:
    """Of many places: a sample from all over, which shows the long lengths, and then compact blocks of them all."""
    count = len(places.values)
    if count <= MAX_PLACES_DENSE:
        return [places]
    groups = [np.random.default_rng(0).permutation(count)[:BLOCK], *compact_groups(places.positions, BLOCK)]
    spare = (places.repeats - 1) / max(np.sum(places.repeats - 1), 1)  # each place's share of the scatter
    return [
        Places(
            places.positions[rows],
            places.position_sd[rows],
            places.values[rows],
            places.repeats[rows],
            places.scatter * spare[rows].sum(),
        )
        for rows in groups
    ]
