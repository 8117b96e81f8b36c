"""A first guess at the hyperparameters that a config leaves out, to spread hypotheses around."""

from collections.abc import Sequence

import numpy as np
import scipy  # `optimize` is slow to import, and loads on first use
from scipy.spatial.distance import cdist

from calibration.gp.regression import Solved
from calibration.survey.fuse.model import Reading
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Lattice
from onboard.field.model.prior import Hypothesis
from onboard.maths import matern
from onboard.maths.quadrature import moments

MOST_READINGS = 300
PRIOR_LOG_SD = 1.5


def guess_hypothesis(
    lattice: Lattice, groups: Sequence[Sequence[Reading]], given: tuple[float | None, float | None, float | None]
) -> Hypothesis:
    """The most probable (length, sigma, noise) of the Matérn field that the GMRF approximates (eq. 18).

    The readings of a group share one field, with a mean of its own. What is `given` is kept.
    """
    known = np.array(given, dtype=np.float64)
    unknown = np.isnan(known)
    if not unknown.any():
        return Hypothesis(*known.tolist())
    parts = _subsample(groups)
    spread = float(np.sqrt(np.mean(np.concatenate([values for values, _ in parts]) ** 2)))
    level = max(abs(reading.value) for group in groups for reading in group)
    spread = spread if spread > 1e-12 * level else given[1] or given[2] or 1.0
    centre = np.log([lattice.spacing_m * max(np.sqrt(lattice.size) / 5, 1), spread, spread / 5])[unknown]

    def hypothesis_at(logs: Floats) -> Hypothesis:
        full = known.copy()
        full[unknown] = np.exp(logs)
        return Hypothesis(*full.tolist())

    def cost(logs: Floats) -> float:
        length_m, sigma, noise = hypothesis_at(logs)
        total = 0.5 * np.sum(((logs - centre) / PRIOR_LOG_SD) ** 2)
        for values, distances_m in parts:
            field = matern.matern1(np.maximum(matern.ROOT_2 * distances_m / length_m, 1e-9), sigma**2)
            nugget = noise**2 + 1e-9 * (sigma**2 + spread**2)
            total += Solved(field + spread**2 + nugget * np.eye(len(values)), values).misfit
        return float(total)

    bounds = [(middle - 6, middle + 6) for middle in centre]
    return hypothesis_at(
        scipy.optimize.minimize(cost, centre, method="L-BFGS-B", bounds=bounds, options={"eps": 1e-4, "ftol": 1e-5}).x
    )


def _subsample(groups: Sequence[Sequence[Reading]]) -> list[tuple[Floats, Floats]]:
    """Centred values and root-mean-square distances, from groups taken at random until there are enough."""
    rng = np.random.default_rng(0)
    parts, taken = [], 0
    for index in rng.permutation(len(groups)):
        readings = [groups[index][row] for row in rng.permutation(len(groups[index]))[:MOST_READINGS]]
        if not readings:
            continue
        means, covariances = zip(*(moments(reading.candidates, reading.priors) for reading in readings), strict=True)
        blur = np.trace(np.array(covariances), axis1=1, axis2=2)
        distances_m = np.sqrt(cdist(means, means, "sqeuclidean") + blur + blur[:, None])
        np.fill_diagonal(distances_m, 0.0)
        values = np.array([reading.value for reading in readings])
        parts.append((values - values.mean(), distances_m))
        if (taken := taken + len(readings)) >= MOST_READINGS:
            break
    return parts
