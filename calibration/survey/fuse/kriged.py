"""`fuse`'s default for many readings of a static field about which nothing is said: `map`'s regression, on its lattice.

The GMRF is a poor default there. Its roughness is fixed, and the detail that falls between its sites is in neither its
noise nor its error bars. More readings shrink the error bars and leave that error as it was.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from calibration.gp.model import Kriging
from calibration.survey.fuse.algorithm import Fused
from calibration.survey.fuse.model import Model, Reading, Step
from calibration.survey.fuse.samples import step_numbers
from calibration.survey.fuse.setup import area_around
from calibration.survey.table import Survey
from hostlink.model.estimates import Floats
from onboard.config import Config
from onboard.field.model.lattice import Lattice
from onboard.field.model.prior import Hypothesis
from onboard.field.settings import ChannelSettings
from onboard.maths import matern
from onboard.maths.quadrature import HERMITE_NODES_1D, HERMITE_WEIGHTS_1D, grid_points

LEAST_SAMPLES = 100
MOST_STEPS = 10
_FEWEST_SITES, _MOST_SITES = 6000, 60_000
_WITHIN_A_CELL = 0.25  # of a position's variance: a candidate stands for the places between it and the next
_MOST_LEVERAGE = 0.9


def suits(survey: Survey, config: Config, steps: Sequence[Step]) -> bool:
    unstated = config.field.for_channel("value") == ChannelSettings() and config.trend is None
    plain = "weight" not in survey.columns and not (config.area and config.area.boundary == "torus")
    static = len(steps) == 1 or (config.field.persist and len(steps) <= MOST_STEPS and bool(steps[0].readings))
    return unstated and plain and static and sum(len(step.readings) for step in steps) >= LEAST_SAMPLES


class Kriged:
    """With no `lattice`, the map is on one that is fine enough to interpolate."""

    def __init__(self, survey: Survey, steps: Sequence[Step], lattice: Lattice | None) -> None:
        self._survey = survey
        keys = list(zip(step_numbers(survey.columns), survey.names(), strict=True))
        kept = {(step.number, reading.name) for step in steps for reading in step.readings}
        row_of = {key: row for row, key in enumerate(keys)}
        self.steps = [
            Step(step.number, [_off_lattice(each, survey, row_of[step.number, each.name]) for each in step.readings])
            for step in steps
        ]
        self._numbers = np.array([key[0] if key in kept else np.inf for key in keys])
        rows = np.isfinite(self._numbers)
        sites = int(np.clip(5 * len(kept), _FEWEST_SITES, _MOST_SITES))
        self._fine = Lattice.from_area(area_around(survey.positions_m[rows], survey.sd_m[rows], sites))
        self._last = self._current = whole = self._fit(steps[-1])
        length_m = whole.distance_at(float(matern.matern1(matern.ROOT_2)))  # where the GMRF's length is
        self.model = Model(lattice or self._fine, [Hypothesis(length_m, whole.sigma, whole.noise)])

    def predict(self, points_m: Floats) -> tuple[Floats, Floats]:
        """As of the step that `results` last gave."""
        return self._current.predict(points_m)

    def results(self) -> Iterator[Fused]:
        """Each step's map is fitted afresh to the readings so far. The last corrects all their positions."""
        for step in self.steps:
            last = step is self.steps[-1]
            self._current = self._last if last else self._fit(step)
            mean, sd = self.predict(self.model.lattice.points())
            posteriors = self._posteriors(mean, sd) if last else {}
            yield Fused(step.number, mean, sd**2, np.ones(1), np.empty(0), posteriors)

    def _fit(self, step: Step) -> Kriging:
        survey, rows = self._survey, self._numbers <= step.number
        return Kriging(survey.positions_m[rows], survey.circular_sd_m()[rows], survey.columns["value"][rows], True)

    def _posteriors(self, mean: Floats, sd: Floats) -> dict[Reading, Floats]:
        uncertain = [reading for step in self.steps for reading in step.readings if len(reading.priors) > 1]
        if uncertain and self.model.lattice is not self._fine:
            mean, sd = self.predict(self._fine.points())
        posteriors, noise = {}, self._last.fitted_noise
        for reading in uncertain:
            means, sds = (self._fine.interpolate(layer, reading.candidates) for layer in (mean, sd))
            posteriors[reading] = _posterior(reading, means, sds**2, noise)
        return posteriors


def _off_lattice(reading: Reading, survey: Survey, row: int) -> Reading:
    """With Gauss-Hermite nodes for candidates, since this field is as well known between the sites as at them."""
    axes = [(HERMITE_NODES_1D, HERMITE_WEIGHTS_1D) if sd_m else (np.zeros(1), np.ones(1)) for sd_m in survey.sd_m[row]]
    (x, x_weights), (y, y_weights) = axes
    candidates = survey.positions_m[row] + survey.sd_m[row] * grid_points(x, y)
    return Reading(reading.value, candidates, np.outer(y_weights, x_weights).ravel(), reading.name)


def _posterior(reading: Reading, means: Floats, variances: Floats, noise: float) -> Floats:
    """Over a sample's candidates, by the map with the sample's own pull on it taken out."""
    priors = reading.priors
    residual = reading.value - priors @ means
    scatter = priors @ (means - priors @ means) ** 2
    leverage = min(float(priors @ variances / (noise**2 + scatter)), _MOST_LEVERAGE)
    misses = reading.value - means + residual * leverage / (1 - leverage)
    spreads = noise**2 + variances / (1 - leverage) + _WITHIN_A_CELL * scatter + 1e-300
    logs = np.log(priors) - 0.5 * (misses**2 / spreads + np.log(spreads))
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()
