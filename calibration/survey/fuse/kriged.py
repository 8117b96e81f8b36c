"""`fuse`'s default for one moment's readings with nothing said about the field: `map`'s regression, on its lattice.

The GMRF is a poor default there. Its roughness is fixed, and the detail that falls between its sites is in neither its
noise nor its error bars. More readings shrink the error bars and leave that error as it was.
"""

import numpy as np

from calibration.survey.fuse.algorithm import Fused
from calibration.survey.fuse.model import Model, Reading, Step
from calibration.survey.fuse.setup import area_around
from calibration.survey.kriging.model import Kriging
from calibration.survey.table import Survey
from hostlink.model.estimates import Floats
from onboard.config import Config
from onboard.field.lattice import Lattice
from onboard.field.prior import Hypothesis
from onboard.field.settings import ChannelSettings
from onboard.maths import matern

LEAST_SAMPLES = 100
_MOST_SITES = 60_000
_MOST_LEVERAGE = 0.9


def suits(survey: Survey, config: Config, steps: list[Step]) -> bool:
    unstated = config.field.for_channel("value") == ChannelSettings() and config.trend is None
    plain = "weight" not in survey.columns and not (config.area and config.area.boundary == "torus")
    return unstated and plain and len(steps) == 1 and len(steps[0].readings) >= LEAST_SAMPLES


def krige(survey: Survey, step: Step, lattice: Lattice | None) -> tuple[Kriging, Model, Fused]:
    """With no `lattice`, the map is on one that is fine enough to interpolate."""
    names = {reading.name for reading in step.readings}
    rows = np.array([name in names for name in survey.names()])
    positions_m = survey.positions_m[rows]
    kriging = Kriging(positions_m, survey.circular_sd_m()[rows], survey.columns["value"][rows], shown=True)
    fine = Lattice.from_area(area_around(positions_m, survey.sd_m[rows], min(max(5 * len(names), 6000), _MOST_SITES)))
    mean, sd = kriging.predict(fine.points())
    posteriors = {}
    for reading in (each for each in step.readings if len(each.priors) > 1):
        means, sds = (fine.interpolate(layer, reading.candidates) for layer in (mean, sd))
        posteriors[reading] = _posterior(reading, means, sds**2, kriging.noise)
    if lattice:
        mean, sd = kriging.predict(lattice.points())
    length_m = kriging.distance_at(float(matern.matern1(matern.ROOT_2)))  # where the GMRF's length is
    model = Model(lattice or fine, [Hypothesis(length_m, kriging.sigma, kriging.noise)])
    return kriging, model, Fused(step.number, mean, sd**2, np.ones(1), np.empty(0), posteriors)


def _posterior(reading: Reading, means: Floats, variances: Floats, noise: float) -> Floats:
    """Over a sample's candidates, by the map with the sample's own pull on it taken out."""
    priors = reading.priors
    residual = reading.value - priors @ means
    scatter = noise**2 + priors @ (means - priors @ means) ** 2
    leverage = min(float(priors @ variances / scatter), _MOST_LEVERAGE)
    misses = reading.value - means + residual * leverage / (1 - leverage)
    spreads = noise**2 + variances / (1 - leverage)
    logs = np.log(priors) - 0.5 * (misses**2 / spreads + np.log(spreads))
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()
