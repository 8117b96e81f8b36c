"""The SLAP paper's simulation (section III), with its one robot and with several."""

import numpy as np

from calibration.papers.networks import NOISY, TRUE, UNCERTAIN
from calibration.papers.results import NEAR, Row, StudyResult, among, below, map_row, strip_chart
from calibration.progress import progress
from onboard.sim import paper_study

CASES = (TRUE, NOISY, UNCERTAIN)
PUBLISHED = (0.0837e-3, 0.1664e-3, 0.0989e-3)
TEAM = 3


def three_cases(seeds: int, quick: bool) -> StudyResult:
    steps = 3 if quick else 100
    alone, team = (
        [paper_study.study(seed, robots, steps) for seed in progress(range(seeds), f"SLAP paper, {robots} at once")]
        for robots in (1, TEAM)
    )
    one, several = (np.array([outcome.errors for outcome in outcomes]).T for outcomes in (alone, team))
    ratios = [Row(CASES[case], one[case] / one[0], PUBLISHED[case] / PUBLISHED[0]) for case in (1, 2)]
    ratios += [Row(f"{CASES[case]}, {TEAM} robots", several[case] / several[0]) for case in (1, 2)]
    first = alone[0]
    pictures = {"The field": first.trial.field.reshape(first.means[0].shape)} | dict(
        zip(CASES, first.means, strict=True)
    )
    return StudyResult(
        "SLAP paper: three cases",
        f"A robot reads a field on 31 x 31 sites for {steps} steps, under five hypotheses, with a position noise of"
        f" {paper_study.FIX_NOISE_CELLS:g} cells. Case 1 is given the true positions, Case 2 takes the noisy ones as"
        " exact, and Case 3 is the paper's filter. The published errors are one realisation.",
        "The paper gives no route or process noise. Each of our robots starts at a known site and heads for random"
        f" waypoints, {paper_study.STRIDE_CELLS:g} cells a step, with a process noise of"
        f" {paper_study.PROCESS_NOISE_CELLS:g} cells. Several robots share one map, and add their readings in turn.",
        [
            *(Row(f"Mean squared error, {name}", one[case], PUBLISHED[case]) for case, name in enumerate(CASES)),
            *(Row(f"Mean squared error, {name}, {TEAM} robots", several[case]) for case, name in enumerate(CASES)),
            *(Row(f"Error over Case 1's, {row.name}", row.ours, row.published) for row in ratios),
            Row("Position RMSE in cells", np.array([outcome.position_rmse_cells for outcome in alone])),
            Row(f"Position RMSE in cells, {TEAM} robots", np.array([outcome.position_rmse_cells for outcome in team])),
        ],
        [
            among("Case 1's published error", PUBLISHED[0], one[0]),
            among("Case 2's published error, over Case 1's", PUBLISHED[1] / PUBLISHED[0], ratios[0].ours),
            among("Case 3's published error, over Case 1's", PUBLISHED[2] / PUBLISHED[0], ratios[1].ours),
            below("Case 3's map beats Case 2's", one[2], one[1]),
            below("Case 3's map is comparable to Case 1's", np.sqrt(one[2]), np.sqrt(one[0]), NEAR),
            below(f"With {TEAM} robots, Case 3's map beats Case 2's", several[2], several[1]),
            below(f"{TEAM} robots beat one in Case 3", several[2], one[2]),
        ],
        [
            (
                strip_chart("Error of the map", "mean squared error over Case 1's", ratios),
                "1 is as good as true positions.",
            ),
            (map_row(pictures), "The first seed, with one robot, at the last step."),
        ],
    )
