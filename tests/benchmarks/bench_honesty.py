"""How often the 95% intervals of the pose and the map hold the truth, over simulated drives with no [field] table."""

import sys

import numpy as np

from onboard.sim.simulation import Scenario, Simulation
from tests.onboard.support import CHI2_95, Outcome

SEEDS = 50
ROUTES = ("weave", "eight", "mow")
TARGET = (0.90, 0.99)


def coverage(seed):
    """Routes take turns, and every fourth drive has fixes."""
    scenario = Scenario(seed=seed, route=ROUTES[seed % 3], fix_sigma_m=0.3 if seed % 4 == 3 else None)
    outcome = Outcome(Simulation(scenario))
    inside = np.array(
        [abs(outcome.map_misses(name)) < 1.96 * outcome.channel(name)[1] for name in outcome.map.channels]
    )
    reckoned_m = np.array([(pose.reckoned_x_m, pose.reckoned_y_m) for pose in outcome.poses]) - outcome.true_m
    return (
        np.mean(outcome.nees < CHI2_95),
        inside.mean(),
        inside[:, outcome.near_track].mean(),
        outcome.nees.mean(),
        outcome.rmse_m(),
        np.sqrt(np.mean(np.sum(reckoned_m**2, axis=1))),
        "lost" in outcome.states_in(),
    )


def main(seeds=SEEDS):
    pose, field, near, nees, rmse_m, reckoned_m, lost = np.mean([coverage(seed) for seed in range(seeds)], axis=0)
    print(f"{seeds} seeds: RMSE {rmse_m:.3f} m against {reckoned_m:.3f} m by dead reckoning; {lost:.0%} were ever lost")
    print(f"pose: {pose:.1%} inside the 95% ellipse, NEES {nees:.1f}")
    print(f"map: {field:.1%} of all sites inside the 95% interval, and {near:.1%} of those on the track")
    return not all(TARGET[0] <= share <= TARGET[1] for share in (pose, field, near))


if __name__ == "__main__":
    sys.exit(main())
