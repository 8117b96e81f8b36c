"""How often the 95% intervals of the pose and the map hold the truth, over simulated drives with no [field] table."""

import sys

import numpy as np

from onboard.sim.simulation import Scenario, Simulation
from tests.onboard.support import CHI2_95, Outcome

SEEDS = 50
ROUTES = ("weave", "eight", "mow")
TARGET = (0.90, 0.99)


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


def missed(bounds):
    scores = [coverage(seed, bounds) for seed in range(SEEDS)]
    pose, field, near, nees, rmse_m, reckoned_m, lost = np.mean(scores, axis=0)
    print("With bounds:" if bounds else "With none, so in tiles:")
    print(f"{SEEDS} seeds: RMSE {rmse_m:.3f} m against {reckoned_m:.3f} m by dead reckoning; {lost:.0%} were ever lost")
    print(f"pose: {pose:.1%} inside the 95% ellipse, NEES {nees:.1f}")
    print(f"map: {field:.1%} of the mapped sites inside the 95% interval, and {near:.1%} of those on the track")
    return not all(TARGET[0] <= share <= TARGET[1] for share in (pose, field, near))


def main():
    return any([missed(bounds=False), missed(bounds=True)])


if __name__ == "__main__":
    sys.exit(main())
