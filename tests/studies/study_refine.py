"""Whether the error bars of `refine` hold the truth, on simulated drives."""

import sys

import numpy as np

from onboard.sim.simulation import Scenario, Simulation
from tests.calibration.refine.support import Refined, rms
from tests.onboard.support import CHI2_95, Outcome
from tests.studies.findings import Finding, run_study

SEEDS = 8
ROUTES = ("weave", "eight", "mow")


def scores(seed):
    """Routes take turns, and every fourth drive has fixes."""
    scenario = Scenario(seed=seed, route=ROUTES[seed % 3], fix_sigma_m=0.3 if seed % 4 == 3 else None)
    refined = Refined(Simulation(scenario))
    misses, deviations = refined.map_misses()
    online_misses = refined.map_misses(Outcome(refined.simulation).map)[0]
    inside = np.mean(refined.nees < CHI2_95), np.mean(abs(misses) < 1.96 * deviations)
    return *inside, refined.nees.mean(), *map(rms, (refined.errors_m, refined.online_errors_m, misses, online_misses))


def honesty(options):
    seeds = options.seeds or SEEDS
    pose, field, nees, *errors = np.mean([scores(seed) for seed in range(seeds)], axis=0)
    track_m, online_m, field_sigmas, online_sigmas = errors
    return Finding(
        f"Means over {seeds} simulated drives in a 3 x 3 m room. Every fourth has fixes. The map's error is in the"
        " field's own sigmas.",
        ("Figure", "`refine`", "`replay`"),
        [
            ("Track RMSE", f"{track_m:.3f} m", f"{online_m:.3f} m"),
            ("Map RMSE", f"{field_sigmas:.2f}", f"{online_sigmas:.2f}"),
            ("Poses inside the 95% ellipse", f"{pose:.1%}, NEES {nees:.1f}", ""),
            ("Sites on the track inside the 95% interval", f"{field:.1%}", ""),
        ],
        {"90 to 99.5% of poses and of sites inside": all(0.90 <= share <= 0.995 for share in (pose, field))},
    )


if __name__ == "__main__":
    sys.exit(run_study("refine", __doc__, honesty))
