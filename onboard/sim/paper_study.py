"""The SLAP paper's simulation (section III): one field, mapped from true, noisy and uncertain positions.

The paper gives no route and no process noise. Here each robot starts at a known site and heads for one random
waypoint after another. Lengths are in cells, which the paper spaces one unit apart.
"""

import math
from dataclasses import dataclass

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.gmrf.map import FieldMap
from onboard.field.model.lattice import Lattice
from onboard.field.model.prior import PriorCovariance, from_kappa_alpha
from onboard.localisation import paper

CASES = ("true positions", "noisy positions", "the paper's filter")
LATTICE = Lattice((-15.0, -15.0), 1.0, 31, 31, torus=True)
READING_NOISE = 0.1
FIX_NOISE_CELLS = 10.0
PROCESS_NOISE_CELLS = 0.5
STRIDE_CELLS = 2.0
HYPOTHESES = [  # the first is true
    from_kappa_alpha(kappa, alpha, READING_NOISE)
    for kappa, alpha in ((50, 0.1), (5, 0.1), (500, 0.1), (50, 0.01), (50, 1.0))
]
_WAYPOINT_LIMIT_CELLS = 14
_ROUNDING_VARIANCE_CELLS2 = 1 / 12  # of eq. 18's quantiser


@dataclass(frozen=True)
class Trial:
    """One draw of the field and the robots' runs. But for `field` and `starts`, arrays begin (steps, robots)."""

    field: Floats  # (sites,)
    starts: Floats  # (robots, 2)
    controls: Floats  # F u of eq. 6, on the way to each step
    positions: Floats
    fixes: Floats
    readings: Floats


@dataclass(frozen=True)
class Outcome:
    """Each array's first axis follows CASES."""

    trial: Trial
    errors: Floats  # (3,): the map's mean squared error over time and space
    means: Floats  # (3, ny, nx), at the end
    variances: Floats  # (3, ny, nx)
    track: Floats  # (steps, robots, 2): the filter's positions

    @property
    def position_rmse_cells(self) -> float:
        return math.sqrt(np.mean(np.sum((self.track - self.trial.positions) ** 2, axis=2)))


def draw(seed: int, robots: int = 1, steps: int = 100) -> Trial:
    rng, sites = np.random.default_rng(seed), np.arange(LATTICE.size)
    covariance = PriorCovariance(LATTICE, HYPOTHESES[0]).between(sites[:, None], sites)
    field = np.linalg.cholesky(covariance) @ rng.standard_normal(LATTICE.size)
    starts, waypoints = np.rint(rng.uniform(-_WAYPOINT_LIMIT_CELLS, _WAYPOINT_LIMIT_CELLS, (2, robots, 2)))
    controls, positions = np.empty((2, steps, robots, 2))
    for step, robot in np.ndindex(steps, robots):
        place = positions[step - 1, robot] if step else starts[robot]
        while (distance := math.dist(waypoints[robot], place)) < STRIDE_CELLS:
            waypoints[robot] = rng.uniform(-_WAYPOINT_LIMIT_CELLS, _WAYPOINT_LIMIT_CELLS, 2)
        controls[step, robot] = STRIDE_CELLS * (waypoints[robot] - place) / distance
        positions[step, robot] = np.rint(place + controls[step, robot] + rng.normal(0, PROCESS_NOISE_CELLS, 2))
    fixes = positions + rng.normal(0, FIX_NOISE_CELLS, positions.shape)
    readings = field[LATTICE.nearest(positions)].reshape(steps, robots) + rng.normal(0, READING_NOISE, (steps, robots))
    return Trial(field, starts, controls, positions, fixes, readings)


def new_map() -> FieldMap:
    """The whole covariance is kept, since the candidates spread over half the lattice."""
    return FieldMap(LATTICE, HYPOTHESES, means=[0.0], reach=None)


def position_prior(mean: Floats, covariance: Floats, control: Floats, fix: Floats) -> tuple[Floats, Floats]:
    """Eq. 7's prediction, times the likelihood of the noisy position."""
    mean, covariance = mean + control, covariance + (PROCESS_NOISE_CELLS**2 + _ROUNDING_VARIANCE_CELLS2) * np.eye(2)
    gain = covariance @ np.linalg.inv(covariance + FIX_NOISE_CELLS**2 * np.eye(2))
    return mean + gain @ (fix - mean), covariance - gain @ covariance


def study(seed: int, robots: int = 1, steps: int = 100) -> Outcome:
    """The three cases on one trial. Several robots share a map, and add their readings in turn."""
    trial, maps, points = draw(seed, robots, steps), [new_map() for _ in CASES], LATTICE.points()
    beliefs = [(start, np.zeros((2, 2))) for start in trial.starts]
    errors, track = np.zeros(len(CASES)), np.empty((steps, robots, 2))
    for step in range(steps):
        for robot in range(robots):
            reading, fix = trial.readings[step, robot], trial.fixes[step, robot]
            maps[0].update(trial.positions[step, robot], [1.0], reading)
            maps[1].update(np.rint(fix), [1.0], reading)
            prior = position_prior(*beliefs[robot], trial.controls[step, robot], fix)
            beliefs[robot] = paper.correct(*prior, [(maps[2], reading)])
            track[step, robot] = beliefs[robot][0]
        errors += [np.mean((each.predict(points)[0][:, 0] - trial.field) ** 2) / steps for each in maps]
    means, variances = np.swapaxes([each.predict(points) for each in maps], 0, 1).reshape(2, -1, LATTICE.ny, LATTICE.nx)
    return Outcome(trial, errors, means, variances, track)
