"""The Sensors paper's two experiments (section 6), on simulated fields in place of its camera's."""

import math
from dataclasses import replace

import numpy as np

from calibration.papers.networks import DISCARDED, NOISY, TRUE, UNCERTAIN, Network, Spot
from calibration.papers.results import NEAR, Row, StudyResult, below, map_row, mostly, over_seeds, strip_chart
from calibration.survey.fuse.model import Model
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Lattice
from onboard.field.model.prior import from_kappa_alpha
from onboard.field.settings import TrendSettings

NOISE = 0.01
TRUTH = from_kappa_alpha(100, 0.8, NOISE)
STATIC = Model(
    Lattice((1.0, 1.0), 1.0, 10, 26),
    [from_kappa_alpha(kappa, alpha, NOISE) for kappa in (25, 50, 100, 200, 400) for alpha in (0.1, 0.2, 0.4, 0.8, 1.6)],
    trend=TrendSettings(centres=[(5, 13)], widths=[math.inf], noise=0.05, sigma=0.5),
    persist=False,
)
DYNAMIC = replace(
    STATIC,
    trend=TrendSettings(
        centres=[(5, 13), *((x, y) for x in (1, 4, 7, 10) for y in range(1, 26, 4))],
        widths=[math.inf, *[4.0] * 28],
        noise=0.05,
        sigma=0.1,
    ),
)
SAMPLES_AND_HIDDEN = ((57, 12), (40, 3), (31, 2), (45, 4))
BLIND_SIDE = 4


def static_network(uncertain: int, rng: np.random.Generator, steps: int = 2) -> Network:
    """Eighty samples a step, some of them at one of four neighbouring sites."""
    sites = STATIC.lattice.points()

    def step() -> list[Spot]:
        exact = [Spot.exact(site) for site in rng.choice(sites, 80 - uncertain, replace=False)]
        corners = rng.integers((1, 1), (10, 26), (uncertain, 2)).astype(float)
        return exact + [Spot.in_cell(corner, 1.0, rng.uniform(0.1, 0.9, 2), rng) for corner in corners]

    return Network(STATIC, TRUTH, [step() for _ in range(steps)], rng)


def static_experiment(seeds: int, quick: bool) -> StudyResult:
    cases, uncertain = (TRUE, NOISY, UNCERTAIN), 3 if quick else 9
    truth = STATIC.hypotheses.index(TRUTH)
    pictures: dict[str, Floats] = {}

    def trial(rng: np.random.Generator) -> dict[str, float]:
        figures: dict[str, float] = {}
        network = static_network(uncertain, rng)
        pictures.setdefault("The field", network.grid(network.fields[-1]).T)
        for case in cases:
            results = network.fuse(case)
            pictures.setdefault(case, network.grid(results[-1].mean).T)
            weights = results[-1].weights
            figures |= {case: network.error(results), f"{case} found": weights.argmax() == truth}
            for name in ("length_m", "sigma"):
                figures[f"{case} {name}"] = weights @ [getattr(each, name) for each in STATIC.hypotheses]
        return figures

    ours = over_seeds("static experiment", seeds, trial)
    relative = [Row(case, ours[case] / ours[TRUE]) for case in cases[1:]]
    return StudyResult(
        "Sensors paper: the static experiment",
        f"Two sets of 80 samples on 10 x 26 sites, under 25 hypotheses. In each, {uncertain} samples have four"
        f" candidates, and all {4**uncertain:,} combinations are summed.",
        "The field is drawn from the hypothesis that the paper found for its camera's (kappa 100, alpha 0.8), and the"
        " samples are placed at random. So the hyperparameters below test the method, not the paper's measurement.",
        [
            *(Row(f"RMS error of the map, {case}", ours[case]) for case in cases),
            Row(f"Posterior mean length, {TRUE}", ours[f"{TRUE} length_m"], 1.58),
            Row(f"Posterior mean sigma, {TRUE}", ours[f"{TRUE} sigma"], 0.0315),
            Row(f"Posterior mean length, {UNCERTAIN}", ours[f"{UNCERTAIN} length_m"]),
            Row(f"Posterior mean sigma, {UNCERTAIN}", ours[f"{UNCERTAIN} sigma"]),
        ],
        [
            mostly("Two sets of samples find the hyperparameters", ours[f"{TRUE} found"]),
            below("Case 3's map beats Case 2's", ours[UNCERTAIN], ours[NOISY]),
            below("Case 3's map is comparable to Case 1's", ours[UNCERTAIN], ours[TRUE], NEAR),
        ],
        [
            (strip_chart("Error of the map", "RMS error over Case 1's", relative), "1 is as good as true positions."),
            (map_row(pictures), "The first seed at step 2."),
        ],
    )


def blind_spots(seeds: int, quick: bool) -> StudyResult:
    cases, sites = (TRUE, UNCERTAIN, DISCARDED), DYNAMIC.lattice.points()
    pictures: dict[str, Floats] = {}

    def step(samples: int, hidden: int, rng: np.random.Generator) -> list[Spot]:
        corner = rng.integers((1, 1), (12 - BLIND_SIDE, 28 - BLIND_SIDE))
        blind = np.all((sites >= corner) & (sites < corner + BLIND_SIDE), axis=1)
        seen = [Spot.exact(site) for site in rng.choice(sites[~blind], samples - hidden, replace=False)]
        priors = np.full(BLIND_SIDE**2, BLIND_SIDE**-2.0)
        return seen + [Spot(site, site, sites[blind], priors) for site in rng.choice(sites[blind], hidden)]

    def trial(rng: np.random.Generator) -> dict[str, float]:
        spots = [step(*counts, rng) for counts in SAMPLES_AND_HIDDEN[: 2 if quick else None]]
        network, figures = Network(DYNAMIC, TRUTH, spots, rng), {}
        pictures.setdefault("The field", network.grid(network.fields[0]).T)
        for case in cases:
            results = network.fuse(case)
            pictures.setdefault(case, network.grid(results[0].mean).T)
            figures[case] = network.error(results)
        return figures

    ours = over_seeds("blind spots", seeds, trial)
    relative = [Row(case, ours[case] / ours[TRUE]) for case in cases[1:]]
    return StudyResult(
        "Sensors paper: blind spots in a changing field",
        "A trend of 29 terms drifts for four steps of 57, 40, 31 and 45 samples, of which 12, 3, 2 and 4 are in a blind"
        " spot of the positioning system. Case 4 discards those. The results are published as pictures.",
        "The field is drawn from the model. The blind spot is 4 x 4 sites, all equally likely, and moves at each step."
        " The first step has 16^12 combinations, so its hidden samples are taken one by one.",
        [Row(f"RMS error of the map, {case}", ours[case]) for case in cases],
        [
            below("Case 3's map beats Case 4's", ours[UNCERTAIN], ours[DISCARDED]),
            below("Case 3's map is comparable to Case 1's", ours[UNCERTAIN], ours[TRUE], NEAR),
        ],
        [
            (strip_chart("Error of the map", "RMS error over Case 1's", relative), "1 is as good as true positions."),
            (map_row(pictures), "The first seed at step 1."),
        ],
    )
