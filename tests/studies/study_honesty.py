"""How often the 95% intervals of the pose and the map hold the truth, over simulated drives with no [field] table."""

import sys

import numpy as np

from onboard.sim.simulation import Scenario, Simulation
from tests.onboard.support import CHI2_95, Outcome
from tests.studies.findings import Finding, run_study

SEEDS = 50
ROUTES = ("weave", "eight", "mow")


def coverage(seed, bounds):
    """Routes take turns, and every fourth drive has fixes."""
    scenario = Scenario(seed=seed, route=ROUTES[seed % 3], fix_sigma_m=0.3 if seed % 4 == 3 else None)
    outcome = Outcome(Simulation(scenario), tables=None if bounds else {"area": {"spacing": scenario.spacing_m}})
    mapped = np.isfinite(outcome.map.mean[0])
    inside = np.array(
        [abs(outcome.map_misses(name)) < 1.96 * outcome.channel(name)[1] for name in outcome.map.channels]
    )
    reckoned_m = np.array([(pose.reckoned_x_m, pose.reckoned_y_m) for pose in outcome.poses]) - outcome.true_m
    return (
        np.mean(outcome.nees < CHI2_95),
        inside[:, mapped].mean(),
        inside[:, outcome.near_track & mapped].mean(),
        outcome.nees.mean(),
        outcome.rmse_m(),
        np.sqrt(np.mean(np.sum(reckoned_m**2, axis=1))),
        "lost" in outcome.states_in(),
    )


def honesty(options):
    seeds, rows, checks = options.seeds or SEEDS, [], {}
    for name, bounds in (("With no bounds", False), ("Within bounds", True)):
        *shares, nees, rmse_m, reckoned_m, lost = np.mean([coverage(seed, bounds) for seed in range(seeds)], axis=0)
        inside = [f"{share:.1%}" for share in shares]
        rows.append((name, f"{rmse_m:.3f} m", f"{reckoned_m:.3f} m", f"{nees:.1f}", *inside, f"{lost:.0%}"))
        checks[f"{name.lower()}, 90 to 99% inside"] = all(0.90 <= share <= 0.99 for share in shares)
    return Finding(
        f"Means over {seeds} simulated drives in a 3 x 3 m room, with no `[field]`. Every fourth has fixes."
        " Inside means inside the 95% ellipse or interval.",
        ("Map", "RMSE", "Dead reckoning", "NEES", "Poses inside", "Sites inside", "On the track", "Ever lost"),
        rows,
        checks,
    )


if __name__ == "__main__":
    sys.exit(run_study("honesty", __doc__, honesty))
