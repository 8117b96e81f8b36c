"""With no [motion], over wheels whose true noise ranges over a factor of 30: coverage and error."""

import sys

import numpy as np

from hostlink.model.events import Sample
from onboard.localisation.settings import MotionSettings
from onboard.sim.simulation import SLIPPING, Scenario, Simulation
from tests.onboard.support import CHI2_95, Outcome
from tests.studies.findings import Finding, run_study

SEEDS = 50
ROUTES = ("weave", "eight", "mow")
FACTORS = np.geomspace(0.05, 1.5, 5).tolist()  # on the simulator's usual slip
KEYS = ("position_noise", "heading_noise", "speed_scale_sigma", "turn_bias_sigma")
LEAST_INSIDE = 0.88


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


def wheels(options):
    seeds = max(options.seeds or SEEDS, len(FACTORS))
    trials = np.array([trial(seed) for seed in range(seeds)])
    levels = np.array([trials[level :: len(FACTORS)].mean(axis=0) for level in range(len(FACTORS))])
    inside, learning_m2, plain_m2 = levels.T
    pooled = trials[:, 0].mean()
    return Finding(
        f"{seeds} simulated drives with no `[motion]`, shared among five levels of odometry noise. Every fourth has"
        " fixes. The plain filter has no map, and is told the true noise.",
        ("Noise, times the simulator's usual", "RMSE", "The plain filter's", "Poses inside the 95% ellipse"),
        [
            (f"{factor:.2f}", f"{ours_m2**0.5:.3f} m", f"{theirs_m2**0.5:.3f} m", f"{share:.1%}")
            for factor, (share, ours_m2, theirs_m2) in zip(FACTORS, levels, strict=True)
        ],
        {
            f"at least {LEAST_INSIDE:.0%} inside at every level ({inside.min():.1%})": inside.min() >= LEAST_INSIDE,
            f"90 to 99% inside over all levels ({pooled:.1%})": 0.90 <= pooled <= 0.99,
            "no worse than the plain filter at any level": np.all(learning_m2 <= plain_m2),
        },
    )


if __name__ == "__main__":
    sys.exit(run_study("wheels", __doc__, wheels))
