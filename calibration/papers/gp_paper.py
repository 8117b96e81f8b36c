"""The GP paper's simulation (section VII, Table II)."""

import math
import warnings

import numpy as np

from calibration.gp.regression import Kernel
from calibration.papers.results import Row, StudyResult, among, below, map_row, over_seeds, rms, strip_chart
from calibration.survey.regress.regressor import ApproximationWarning, UncertainPositionRegressor
from calibration.survey.results import Z_95
from hostlink.model.estimates import Floats
from onboard.maths.quadrature import grid_points

SIDE, PLACES, REPEATS, POSITION_SD = 5.0, 20, 2, math.sqrt(0.1)
KERNEL = Kernel(sigma=math.sqrt(2), lengths=np.full(2, math.sqrt(2)), noise=0.01)
TRUE_POSITIONS = "true positions"
PUBLISHED = {
    TRUE_POSITIONS: 0.1281,
    "qds1": 0.9126,
    "qds2": 0.7374,
    "monte-carlo": 0.3403,
    "three-point": 0.3320,
    "simple-laplace": 0.3503,
}
METHODS = (*PUBLISHED, "mgf", "qds2-noise", "hmc")


def table_two(seeds: int, quick: bool) -> StudyResult:
    side = np.linspace(0, SIDE, 5 if quick else 13)
    grid = grid_points(side, side)
    pictures: dict[str, Floats] = {}

    def trial(rng: np.random.Generator) -> dict[str, float]:
        places = rng.uniform(0, SIDE, (PLACES, 2))
        points = np.vstack([places, grid])
        covariance = KERNEL.varying(points, points) + 1e-9 * np.eye(len(points))
        field = np.linalg.cholesky(covariance) @ rng.standard_normal(len(points))
        place = np.repeat(np.arange(PLACES), REPEATS)
        measured = places[place] + POSITION_SD * rng.standard_normal((len(place), 2))
        values = field[place] + KERNEL.noise * rng.standard_normal(len(place))
        pictures.setdefault("The field", field[PLACES:])
        figures = {}
        for method in METHODS:
            name, positions = ("qds1", places[place]) if method == TRUE_POSITIONS else (method, measured)
            model = UncertainPositionRegressor(
                name, position_sd=POSITION_SD, length=KERNEL.lengths, sigma=KERNEL.sigma, noise=KERNEL.noise, mean=0.0
            )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ApproximationWarning)  # the table shows what they warn of
                mean, sd = model.fit(positions, values, places=place).predict(grid, return_std=True)
            pictures.setdefault(method, mean)
            figures[method] = rms(mean - field[PLACES:])
            figures[f"{method} held"] = float(np.mean(np.abs(mean - field[PLACES:]) <= Z_95 * sd))
            figures[f"{method} draws"] = model.effective_sample_size_ or 0.0
        return figures

    ours = over_seeds("Table II", seeds, trial)
    errors = [Row(method, ours[method], PUBLISHED.get(method)) for method in METHODS]
    held = [Row(method, ours[f"{method} held"]) for method in METHODS]
    shown = ("The field", "qds2", "monte-carlo", "simple-laplace", "hmc")
    return StudyResult(
        "GP paper: Table II",
        "Twenty places are each read twice, with a noise of 0.01 and a position variance of 0.1, in a field with sigma"
        " and length both the root of 2. The table is one realisation.",
        "The paper gives no area: ours is 5 by 5, with places drawn uniformly and errors taken on a grid over all of"
        " it. It prints the position variance as the root of 0.1, which we read as the deviation. The last three"
        " methods are not in its table.",
        [
            *(Row(f"RMS error, {row.name}", row.ours, row.published) for row in errors),
            Row("Effective size of the 1,000 importance samples", ours["monte-carlo draws"]),
            *(Row(f"Share within the 95% interval, {row.name}", row.ours) for row in held),
        ],
        [
            below("QDS 2 beats QDS 1", ours["qds2"], ours["qds1"]),
            *(below(f"The method {name} beats QDS 2", ours[name], ours["qds2"]) for name in METHODS[3:6]),
            below("The three-point estimate beats simple Laplace", ours["three-point"], ours["simple-laplace"]),
            below(
                "Simple Laplace beats QDS 2 with added noise, a baseline that the paper leaves out",
                ours["simple-laplace"],
                ours["qds2-noise"],
            ),
            *(among(f"Published error, {name}", error, ours[name]) for name, error in PUBLISHED.items()),
        ],
        [
            (strip_chart("Error of the map", "RMS error", errors, log=True), "Lower is better."),
            (strip_chart("Honesty of the error bars", "share within the 95% interval", held), "0.95 is honest."),
            (map_row({name: pictures[name].reshape(len(side), -1) for name in shown}), "The first seed's maps."),
        ],
    )
