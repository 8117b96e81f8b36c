"""`refine` on simulated drives. `memory`: an hour's drive fits a laptop. `honesty`: its error bars hold the truth."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from onboard.localisation.settings import MotionSettings
from onboard.sim.simulation import Scenario, Simulation
from tests.calibration.refine.support import Refined, rms
from tests.onboard.support import CHI2_95
from tests.simulated_runs import write_run_folder
from tests.support import FIELDSLAP

MINUTES = (10, 60)
CALIBRATED = MotionSettings(position_noise=0.005, heading_noise=0.005, speed_scale_sigma=0.02, turn_bias_sigma=0.001)
HALL = {"size_m": (12.0, 12.0), "spacing_m": 0.25, "route": "mow", "motion": CALIBRATED}
MOST_MB = 2000
SEEDS = 8
ROUTES = ("weave", "eight", "mow")
COVERAGE = (0.90, 0.995)


def peak_mb(minutes):
    """Of the real command, from start to report."""
    with tempfile.TemporaryDirectory() as scratch:
        run, out = Path(scratch, "run"), Path(scratch, "out")
        write_run_folder(run, duration_s=60.0 * minutes, **HALL)
        with subprocess.Popen([*FIELDSLAP, "refine", run, "--out", out], stdout=subprocess.DEVNULL) as process:
            usage = os.wait4(process.pid, 0)[2]
        summary = json.loads((out / "summary.json").read_text())
    errors, megabytes = summary["errors"], usage.ru_maxrss / 1024
    print(
        f"{minutes} min, {summary['refine']['samples']:,} samples: {megabytes:.0f} MB, {usage.ru_utime:.0f} s of CPU;"
        f" RMSE {errors['rmse_m']:.3f} m against {errors['dead_reckoning_rmse_m']:.2f} m by dead reckoning,"
        f" NEES {errors['nees']:.1f}",
        flush=True,
    )
    return megabytes


def memory():
    short_mb, long_mb = map(peak_mb, MINUTES)
    growth = MINUTES[1] / MINUTES[0]
    print(f"{growth:g} times the drive takes {long_mb / short_mb:.2f} times the memory")
    return long_mb < MOST_MB and long_mb / short_mb < growth


def scores(seed):
    """Routes take turns, and every fourth drive has fixes."""
    scenario = Scenario(seed=seed, route=ROUTES[seed % 3], fix_sigma_m=0.3 if seed % 4 == 3 else None)
    refined = Refined(Simulation(scenario))
    misses, deviations = refined.map_misses()
    online_misses = refined.map_misses(refined.engine.snapshot().summary())[0]
    inside = np.mean(refined.nees < CHI2_95), np.mean(abs(misses) < 1.96 * deviations)
    return *inside, refined.nees.mean(), *map(rms, (refined.errors_m, refined.online_errors_m, misses, online_misses))


def honesty():
    pose, field, nees, *errors = np.mean([scores(seed) for seed in range(SEEDS)], axis=0)
    print("{} seeds: track RMSE {:.3f} m (online {:.3f}); map RMSE {:.2f} sigma (online {:.2f})".format(SEEDS, *errors))
    print(
        f"{pose:.1%} of poses inside the 95% ellipse, NEES {nees:.1f}; {field:.1%} of sites on the track inside theirs"
    )
    return all(COVERAGE[0] <= share <= COVERAGE[1] for share in (pose, field))


if __name__ == "__main__":
    parts = {"memory": memory, "honesty": honesty}
    met = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(not all(met))
