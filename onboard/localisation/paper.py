"""The SLAP paper's filter (Jadaliha, Do and Choi, eqs. 7-17), in which each reading is fed straight back.

The tracker predicts the position (eq. 7) and applies any fix (eq. 10), which leaves it Gaussian.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hostlink.model.estimates import Floats
from onboard.field.gmrf.map import FieldMap
from onboard.field.model.lattice import Lattice
from onboard.field.multichannel import MAX_CHANNELS, MultiChannelMap
from onboard.frontend.sampler import Reading
from onboard.frontend.vectors import VectorChannels
from onboard.localisation.calibration.mounts import Mounts
from onboard.localisation.samples.map_writer import OUTSIDE
from onboard.localisation.state.motion import HEADING
from onboard.localisation.tracker import Tracker
from onboard.maths.quadrature import HERMITE_WEIGHTS, grid_points, hermite_points, moments

REGION_SIGMAS = 3.0  # the support is the sites inside this ellipse of the prior
MAX_CANDIDATES = 400  # bounds a step's time
_RESOLVED_CELLS = 0.5  # the lattice is too coarse for a position that is known better than this
_LEAST_VARIANCE_CELLS2 = 1e-12  # keeps the prior's covariance invertible
_LEAST_SHARE = 1e-3  # of the prior's variance: all the weight on one candidate must still leave a covariance


class PaperFilter(Tracker):
    """Every reading corrects the pose against the map, and enters it at once."""

    def __init__(self, maps: MultiChannelMap, vectors: VectorChannels, mounts: Mounts, counts: Counter[str]) -> None:
        super().__init__(0, maps, mounts, counts)
        self._vectors = vectors

    def take_reading(self, reading: Reading) -> None:
        pose, vectors = self.pose, self._vectors
        if not self.maps.covers(pose.position_m):
            self.counts[OUTSIDE] += 1
            return
        values, plain = np.full((1, MAX_CHANNELS), np.nan), np.zeros(len(vectors), complex)
        values[0, list(reading)] = list(reading.values())
        readings = self.maps.readings(vectors.to_room(values, plain[None], pose.mean[[HEADING]], plain)[0])
        pose.set_position(*correct(pose.position_m, pose.position_covariance_m2, readings))
        self.aided_s = self.bank.clock_s


def correct(
    mean_m: ArrayLike, covariance_m2: ArrayLike, readings: Sequence[tuple[FieldMap, ArrayLike]]
) -> tuple[Floats, Floats]:
    """Add each map's reading, all taken at one position with this prior. Return its posterior mean and covariance.

    The maps share one lattice. Each is updated with the position's weights given the other maps' readings.
    """
    mean_m, covariance_m2 = np.array(mean_m, np.float64), np.array(covariance_m2, np.float64)
    if not readings:
        return mean_m, covariance_m2
    lattice = readings[0][0].lattice
    covariance_m2 += _LEAST_VARIANCE_CELLS2 * lattice.spacing_m**2 * np.eye(2)
    points, priors = support(lattice, mean_m, covariance_m2)
    scores = [field.log_likelihoods(points, values) for field, values in readings]
    total = np.log(priors) + sum(scores)
    for (field, values), own in zip(readings, scores, strict=True):
        field.update(points, _normalised(total - own), values)

    # The support cuts off the prior's tails. Undo that, or readings that say nothing would still narrow the position.
    before_m, before_m2 = moments(points, priors)
    after_m, after_m2 = moments(points, _normalised(total))
    root_m, whiten = np.linalg.cholesky(covariance_m2), np.linalg.inv(np.linalg.cholesky(before_m2))
    shares, axes = np.linalg.eigh(whiten @ after_m2 @ whiten.T)
    after_root_m = root_m @ axes * np.sqrt(np.maximum(shares, _LEAST_SHARE))
    return mean_m + root_m @ whiten @ (after_m - before_m), after_root_m @ after_root_m.T


def support(lattice: Lattice, mean_m: Floats, covariance_m2: Floats) -> tuple[Floats, Floats]:
    """The probable positions (K, 2) of assumption A.5, and their priors (K,).

    They are lattice sites, as in the paper; every second or third if there are too many. The paper's robot only
    stands on sites. For a real one that is known to a fraction of a cell, they are Gauss-Hermite nodes.
    """
    variances_m2, axes = np.linalg.eigh(covariance_m2)
    sigmas_m = np.sqrt(np.maximum(variances_m2, _LEAST_VARIANCE_CELLS2 * lattice.spacing_m**2))
    sites = math.pi * REGION_SIGMAS**2 * sigmas_m.prod() / lattice.spacing_m**2
    step_m = lattice.spacing_m * math.ceil(math.sqrt(sites / MAX_CANDIDATES))
    if sigmas_m[0] < _RESOLVED_CELLS * step_m:
        return hermite_points(mean_m, sigmas_m, axes), HERMITE_WEIGHTS
    reach_m, relative_m = REGION_SIGMAS * np.sqrt(covariance_m2.diagonal()), mean_m - lattice.origin_m
    first, last = np.ceil((relative_m - reach_m) / step_m), np.floor((relative_m + reach_m) / step_m)
    x_m, y_m = (lattice.origin_m[axis] + step_m * np.arange(first[axis], last[axis] + 1) for axis in (0, 1))
    points = grid_points(x_m, y_m)
    distances2 = np.sum(np.square((points - mean_m) @ axes / sigmas_m), axis=1)
    inside = distances2 <= REGION_SIGMAS**2
    return points[inside], _normalised(-0.5 * distances2[inside])


def _normalised(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()
