"""With no [motion], over wheels whose true noise ranges over a factor of 30: coverage and error."""

import sys

import numpy as np

from hostlink.model.events import Sample
from onboard.localisation.settings import MotionSettings
from onboard.sim.simulation import SLIPPING, Scenario, Simulation
from tests.onboard.support import CHI2_95, Outcome

SEEDS = 50
ROUTES = ("weave", "eight", "mow")
FACTORS = np.geomspace(0.05, 1.5, 5).tolist()  # on the simulator's usual slip
KEYS = ("position_noise", "heading_noise", "speed_scale_sigma", "turn_bias_sigma")
TARGET = (0.90, 0.99)


def trial(seed):
    """Noise levels and routes take turns, and every fourth drive has fixes. The plain filter is told the true noise."""
    motion = MotionSettings(**{key: FACTORS[seed % len(FACTORS)] * getattr(SLIPPING, key) for key in KEYS})
    options = {"seed": seed, "motion": motion, "route": ROUTES[seed % 3], "fix_sigma_m": 0.3 if seed % 4 == 3 else None}
    learning = Outcome(Simulation(Scenario(**options, state_motion=False)))
    plain = Outcome(Simulation(Scenario(**options, fields=())), empty_samples(learning), estimator="odometry")
    return np.mean(learning.nees < CHI2_95), learning.rmse_m() ** 2, plain.rmse_m() ** 2


def empty_samples(outcome):
    """The same events, with poses asked for and nothing to map."""
    return [Sample(each.time_s, {}) if isinstance(each, Sample) else each for each in outcome.simulation.events()]


def main(seeds=SEEDS):
    trials, harmless = np.array([trial(seed) for seed in range(seeds)]), True
    for level, factor in enumerate(FACTORS):
        inside, learning_m2, plain_m2 = trials[level :: len(FACTORS)].mean(axis=0)
        print(f"noise x {factor:.2f}: RMSE {learning_m2**0.5:.3f} m, plain {plain_m2**0.5:.3f} m, {inside:.1%} inside")
        harmless &= learning_m2 <= plain_m2
    print(f"{seeds} seeds: {(inside := trials[:, 0].mean()):.1%} inside the 95% ellipse")
    return not (harmless and TARGET[0] <= inside <= TARGET[1])


if __name__ == "__main__":
    sys.exit(main())
