"""The thesis's ten agents (section 4.6), and the two studies that it shares with the Sensors paper (Figs. 5 and 6)."""

import math

import numpy as np

from calibration.papers.networks import NOISY, TRUE, UNCERTAIN, Network, Spot
from calibration.papers.results import (
    NEAR,
    Row,
    StudyResult,
    below,
    map_row,
    mostly,
    over_seeds,
    rms,
    strip_chart,
    trend_chart,
)
from calibration.survey.fuse.model import Model
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Lattice
from onboard.field.model.prior import from_kappa_alpha
from onboard.field.settings import TrendSettings

CASES = (TRUE, NOISY, UNCERTAIN)
STRIDE, WIDE_STRIDE, EXACT_AGENTS = 4, 12, 7
MODEL = Model(
    Lattice((-25.0, -25.0), 1.0, 51, 51, torus=True),
    [
        from_kappa_alpha(kappa, alpha, math.sqrt(0.1))
        for kappa, alpha in ((10, 0.01), (1, 0.01), (100, 0.01), (10, 0.001), (10, 0.1))
    ],
    trend=TrendSettings(
        centres=[(0, 0), *((x, y) for x in (-15, 0, 15) for y in (-15, 0, 15))],
        widths=[math.inf, *[15.0] * 9],
        noise=0.5,
        sigma=math.sqrt(5),
        decay=0.95,
    ),
    persist=False,
)


def _network(steps: int, uncertain: int, rng: np.random.Generator, stride: int = STRIDE) -> Network:
    squares = 24 // stride  # on either side of the middle

    def spot(index: int) -> Spot:
        if index < EXACT_AGENTS:
            return Spot.exact(stride * rng.integers(-squares, squares + 1, 2).astype(float))
        corner = stride * rng.integers(-squares, squares, 2).astype(float)
        return Spot.in_cell(corner, stride, rng.integers(1, 4, 2) / 4, rng)

    spots = [[spot(index) for index in range(EXACT_AGENTS + uncertain)] for _ in range(steps)]
    return Network(MODEL, MODEL.hypotheses[0], spots, rng)


def ten_agents(seeds: int, quick: bool) -> StudyResult:
    steps = 3 if quick else 10
    pictures: dict[str, Floats] = {}

    def trial(rng: np.random.Generator) -> dict[str, float]:
        network, figures = _network(steps, 3, rng), {}
        pictures.setdefault("The field", network.grid(network.fields[1]))
        for case in CASES:
            results = network.fuse(case)
            pictures.setdefault(case, network.grid(results[1].mean))
            figures[case] = network.error(results)
            figures[f"{case} beta"] = rms(np.array([fused.coefficients for fused in results]) - network.betas)
            figures |= {f"{case} {fused.step}": fused.weights[0] for fused in results}
        network = _network(steps, 3, rng, WIDE_STRIDE)
        for case in CASES:
            results = network.fuse(case)
            figures |= {f"{case} wide": network.error(results), f"{case} wide true": results[-1].weights[0]}
        return figures

    ours = over_seeds("ten agents", seeds, trial)
    times = range(1, steps + 1)
    truth = {case: np.array([ours[f"{case} {step}"] for step in times]) for case in CASES}
    relative = [Row(case, ours[case] / ours[TRUE]) for case in CASES[1:]]
    wide = {case: ours[f"{case} wide"] for case in CASES}
    relative += [Row(f"{case}, wide squares", wide[case] / wide[TRUE]) for case in CASES[1:]]
    return StudyResult(
        "Thesis: ten agents on 51 x 51 sites",
        "Ten agents read a field with a ten-term moving trend for ten steps, under five hypotheses. Three know only"
        " that they are at one of the four corners of a square. Case 1 is given the true positions, Case 2 takes the"
        " noisy ones as exact, and Case 3 is Algorithm 2 with m = 1. The results are published as plots.",
        f"The thesis does not give the squares' size. Ours are {STRIDE} sites wide, the least that fits the odds in its"
        f" Fig. 4.3, and then {WIDE_STRIDE} (wide squares). Agents stand at random corners, a noisy position is inside"
        " its square, and the lattice is a torus.",
        [
            *(Row(f"RMS error of the map, {case}", ours[case]) for case in CASES),
            *(Row(f"RMS error of the map, {case}, wide squares", wide[case]) for case in CASES),
            *(Row(f"RMS error of beta, {case}", ours[f"{case} beta"]) for case in CASES),
            *(Row(f"Final probability of the true hypothesis, {case}", truth[case][-1]) for case in CASES),
        ],
        [
            below("Case 3's map beats Case 2's", ours[UNCERTAIN], ours[NOISY]),
            below("Case 3's map beats Case 2's by a fifth (much improved)", ours[UNCERTAIN], ours[NOISY], 1 / NEAR),
            below("Case 3's map is comparable to Case 1's", ours[UNCERTAIN], ours[TRUE], NEAR),
            below("Case 3 estimates beta better than Case 2", ours[f"{UNCERTAIN} beta"], ours[f"{NOISY} beta"]),
            mostly("Case 3 finds the true hypothesis", truth[UNCERTAIN][-1] > 0.5),
            mostly("Case 2 misses the true hypothesis", truth[NOISY][-1] <= 0.5),
            below("With wide squares, Case 3's map beats Case 2's", wide[UNCERTAIN], wide[NOISY]),
            mostly("With wide squares, Case 3 finds the true hypothesis", ours[f"{UNCERTAIN} wide true"] > 0.5),
            mostly("With wide squares, Case 2 misses it", ours[f"{NOISY} wide true"] <= 0.5),
        ],
        [
            (strip_chart("Error of the map", "RMS error over Case 1's", relative), "1 is as good as true positions."),
            (trend_chart("The true hypothesis", "step", "probability", times, truth), "Medians and quartiles."),
            (map_row(pictures), "The first seed at step 2."),
        ],
    )


def order_study(seeds: int, quick: bool) -> StudyResult:
    steps, orders = (3, range(1, 3)) if quick else (7, range(1, 6))

    def trial(rng: np.random.Generator) -> dict[str, float]:
        figures: dict[str, float] = {}
        network = _network(steps, 1, rng)
        best, exact = network.fuse(TRUE)[-1].mean, network.fuse(UNCERTAIN, steps)[-1].mean
        for order in orders:
            mean = network.fuse(UNCERTAIN, order)[-1].mean
            figures |= {f"true {order}": rms(mean - best) ** 2, f"exact {order}": rms(mean - exact) ** 2}
        return figures

    ours = over_seeds("order m", seeds, trial)
    to_true, to_exact = (np.array([ours[f"{name} {order}"] for order in orders]) for name in ("true", "exact"))
    lines = {"from Case 1 (true positions)": to_true, "from the exact answer (m = t)": to_exact}
    figure = trend_chart("Case 3 by order", "order m", "mean square difference", orders, lines)
    figure.axes[0].set_yscale("log")
    return StudyResult(
        "Sensors paper: the order m",
        "Its Fig. 5 shows Case 3's map drawing nearer to Case 1's as m goes from 1 to 5.",
        f"The thesis's model, with seven exact agents and one uncertain, compared at step {steps}. That is few enough"
        " for every order, and for the exact answer, to be summed in full.",
        [
            *(Row(f"Mean square difference from Case 1, m = {order}", ours[f"true {order}"]) for order in orders),
            *(Row(f"Mean square difference from m = t, m = {order}", ours[f"exact {order}"]) for order in orders),
        ],
        [
            below(f"m = {orders[-1]} is nearer to the exact answer than m = 1", to_exact[-1], to_exact[0]),
            below(f"m = {orders[-1]} is nearer to Case 1 than m = 1", to_true[-1], to_true[0]),
            below("m = 1 is enough in practice", to_true[0], to_true[-1], NEAR),
        ],
        [(figure, "Medians and quartiles.")],
    )


def count_study(seeds: int, quick: bool) -> StudyResult:
    counts = range(3 if quick else 7)

    def trial(rng: np.random.Generator) -> dict[str, float]:
        network = _network(2, counts[-1], rng)
        return {
            f"{case} {count}": network.error(network.fuse(case, first=EXACT_AGENTS + count))
            for case in CASES
            for count in counts
        }

    ours = over_seeds("uncertain samples", seeds, trial)
    errors = {case: np.array([ours[f"{case} {count}"] for count in counts]) for case in CASES}
    most = counts[-1]
    return StudyResult(
        "Sensors paper: the number of uncertain samples",
        "Its Fig. 6 adds samples at uncertain positions to seven at exact ones.",
        "The thesis's model, with errors taken over two steps.",
        [
            Row("RMS error, none added", errors[TRUE][0]),
            Row(f"Case 2's error with {most} added, over none", errors[NOISY][-1] / errors[NOISY][0], "can exceed 1"),
            *(Row(f"RMS error, {most} added, {case}", errors[case][-1]) for case in CASES[:2]),
            Row(f"RMS error, {most} added, {UNCERTAIN}", errors[UNCERTAIN][-1], "under 1.2"),
        ],
        [
            below("Added samples lower Case 1's error", errors[TRUE][-1], errors[TRUE][0]),
            below("Added samples lower Case 3's error", errors[UNCERTAIN][-1], errors[UNCERTAIN][0]),
            below("Added samples help Case 3 more than Case 2", errors[UNCERTAIN][-1], errors[NOISY][-1]),
            mostly("Case 3's error is under 1.2", errors[UNCERTAIN][-1] < 1.2),
        ],
        [(trend_chart("Error of the map", "uncertain samples", "RMS error", counts, errors), "Medians and quartiles.")],
    )
