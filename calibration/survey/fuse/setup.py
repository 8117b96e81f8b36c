"""From a config and the samples to a model, filling in what the config leaves out."""

import math
from collections.abc import Sequence
from dataclasses import replace

import msgspec
import numpy as np

from calibration.survey.fuse.algorithm import beliefs_held, count_combinations
from calibration.survey.fuse.belief import Layout
from calibration.survey.fuse.guess import MOST_READINGS, guess_hypothesis
from calibration.survey.fuse.limits import MAX_REACH
from calibration.survey.fuse.model import Model, Reading, Step, reach_of
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from onboard.config import Config
from onboard.field.budget import machine_bytes
from onboard.field.model.lattice import Lattice
from onboard.field.model.prior import Hypothesis
from onboard.field.settings import AreaSettings, ChannelSettings
from onboard.maths import matern

SPREAD = (0.5, 1.0, 2.0)  # hypotheses, as multiples of a guessed length and sigma
VAGUE_SIGMAS = 30.0  # the prior's spread of a mean that is learnt
CHOSEN_SITES = 1200  # about how many sites an area has when it is chosen for the user
LARGE_COVARIANCE = 2500**2  # entries; past this, the sparse map is several times quicker


def area_around(
    positions_m: Floats, sd_m: Floats, sites: int = CHOSEN_SITES, *, spacing_m: float | None = None
) -> AreaSettings:
    """An area that holds these positions. With no spacing, it gets a round one that gives about so many sites."""
    low, high = (positions_m - 2 * sd_m).min(axis=0), (positions_m + 2 * sd_m).max(axis=0)
    if spacing_m is None:
        longest_m = float((high - low).max()) or 1.0
        rough_m = math.sqrt(longest_m * max(float((high - low).min()), longest_m / 10) / sites)
        unit_m = 10.0 ** math.floor(math.log10(rough_m))
        spacing_m = unit_m * next(factor for factor in (1, 2, 2.5, 5, 10) if factor * unit_m >= rough_m)
    low, high = (np.floor(low / spacing_m) - 1) * spacing_m, (np.ceil(high / spacing_m) + 1) * spacing_m
    return AreaSettings((float(low[0]), float(high[0])), (float(low[1]), float(high[1])), spacing_m)


def completed_area(given: AreaSettings, spacing_given: bool, positions_m: Floats, sd_m: Floats) -> AreaSettings:
    """A table is mapped on one whole lattice, so bounds that the config leaves out are put round the samples."""
    if given.bounded and spacing_given:
        return given
    low, high = np.transpose(given.ranges_m)
    corners_m = np.where(np.isfinite([low, high]), [low, high], positions_m[0])
    positions_m, sd_m = np.vstack([positions_m.clip(low, high), corners_m]), np.vstack([sd_m, 0 * corners_m])
    chosen = area_around(positions_m, sd_m, spacing_m=given.spacing if spacing_given else None)
    return msgspec.structs.replace(given, x=given.x or chosen.x, y=given.y or chosen.y, spacing=chosen.spacing)


def choose_hypotheses(
    lattice: Lattice, given: ChannelSettings, groups: Sequence[Sequence[Reading]]
) -> list[Hypothesis]:
    """Those that are listed, or nine around a guess. As in the paper, all share one noise."""
    if given.hypotheses:
        length_m, sigma = np.exp(np.log(given.hypotheses).mean(axis=0)).tolist()
        noise = guess_hypothesis(lattice, groups, (length_m, sigma, given.noise)).noise
        return [Hypothesis(length_m, sigma, noise) for length_m, sigma in given.hypotheses]
    guess = guess_hypothesis(lattice, groups, (given.length, given.sigma, given.noise))
    return [Hypothesis(a * guess.length_m, b * guess.sigma, guess.noise) for a in SPREAD for b in SPREAD]


def build_model(config: Config, lattice: Lattice, steps: Sequence[Step]) -> Model:
    """A trend is the mean, as in eq. 12, so only without one is a constant learnt."""
    given = config.field.for_channel("value")
    readings = [reading for step in steps for reading in step.readings]
    changing = not config.field.persist or config.trend is not None
    hypotheses = choose_hypotheses(lattice, given, [step.readings for step in steps] if changing else [readings])
    if given.mean is not None or config.trend is not None:
        return Model(lattice, hypotheses, given.mean or 0.0, 0.0, config.trend, config.field.persist)
    first = [reading.value for reading in next(step.readings for step in steps if step.readings)]
    spread = max(max(hypothesis.sigma, hypothesis.noise) for hypothesis in hypotheses)
    return Model(lattice, hypotheses, float(np.mean(first)), VAGUE_SIGMAS * spread, None, config.field.persist)


def allow_for_lattice(model: Model, config: Config, steps: Sequence[Step]) -> tuple[Model, float]:
    """For a dense survey: the model with the detail between its sites added to the noise, and that detail's variance.

    No number of readings tells the lattice of that detail, so it also belongs in the map's error bars. A stated noise
    with exact positions is the paper's Algorithm 1, and is left alone.
    """
    readings = [reading for step in steps for reading in step.readings]
    sharing = len(readings) if model.persist else max(len(step.readings) for step in steps)
    exact = config.field.for_channel("value").noise is not None and all(len(each.priors) == 1 for each in readings)
    if sharing <= MOST_READINGS or exact:
        return model, 0.0
    length_m, sigma, noise = np.exp(np.log(model.hypotheses).mean(axis=0)).tolist()
    # The error of interpolating from a cell's four corners to its middle, for the Matérn field of eq. 18.
    # It is 0 at the corners, so about half of that over the cell.
    radii = matern.ROOT_2 * model.lattice.spacing_m / length_m * np.array([0.5**0.5, 1.0, 2**0.5])
    variance = 0.5 * sigma**2 * float(1.25 + matern.matern1(radii) @ (-2.0, 0.5, 0.25))
    hypotheses = [each._replace(noise=math.sqrt(noise**2 + variance)) for each in model.hypotheses]
    return replace(model, hypotheses=hypotheses), variance


def needs_sparse_map(model: Model, steps: Sequence[Step], order: int, max_combinations: int) -> bool:
    """Whether dense beliefs would take over half of the memory, or be large with no joint sum to show for it."""
    layout = Layout(model, [reading for step in steps for reading in step.readings])
    copies = len(model.hypotheses) * (beliefs_held(len(steps), order) + 2 * (not model.persist)) + 6
    needed, allowed = 8 * copies * (layout.held + 8) * layout.size, machine_bytes() // 2
    if order > 1 and needed > allowed:
        spacing_m = 1.05 * model.lattice.spacing_m * math.sqrt(needed / allowed)
        raise InputError(
            f"area.spacing: at order {order}, {model.lattice.size:,} sites and {len(model.hypotheses)} hypotheses need"
            f" {needed / 1e9:.1f} GB, more than half of this machine's memory; use a spacing of {spacing_m:.3g} or"
            " more, fewer hypotheses, or --order 1"
        )
    if order > 1 or needed > allowed:
        return order == 1
    # The sparse map would only lose by narrowing wide positions, by thinning a trend's past, or by taking in turn
    # samples that could be summed jointly.
    uncertain = [[reading for reading in step.readings if len(reading.priors) > 1] for step in steps]
    return (
        layout.held * layout.size > LARGE_COVARIANCE
        and model.trend is None
        and all(len(each) < 2 or count_combinations(each, max_combinations) > max_combinations for each in uncertain)
        and all(reach_of(model.lattice, reading) <= MAX_REACH for each in uncertain for reading in each)
    )
