"""Whether each calibration's stated uncertainty is honest, over simulated drives whose numbers are known."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from calibration.fits import command as calibrate
from tests.calibration.fits.known import CASES, errors_in_sd
from tests.studies.findings import Finding, run_study

SEEDS = 12
LEAST_COVERED = 0.85  # of errors within two deviations; an exact deviation gives 0.95


def one_drive(case, seed):
    parser = argparse.ArgumentParser()
    calibrate.add_arguments(parser)
    with tempfile.TemporaryDirectory() as folder:
        words, truths = case(Path(folder), seed)
        result = calibrate.fit(parser.parse_args([*map(str, words), "--out", "unused.toml"]))[0]
    return errors_in_sd(result.numbers, truths)


def calibration(options):
    seeds, rows, checks = options.seeds or SEEDS, [], {}
    for case in CASES:
        drives = [one_drive(case, seed) for seed in range(100, 100 + seeds)]
        errors, name = np.array([list(drive.values()) for drive in drives]), case.__name__.replace("_", " ")
        covered = np.mean(np.abs(errors[np.isfinite(errors)]) <= 2)
        spreads = np.sqrt(np.ma.masked_invalid(errors**2).mean(axis=0))
        rows.append((name, f"{covered:.0%}", f"{list(drives[0])[spreads.argmax()]}: {spreads.max():.2f}"))
        checks[f"{name}, at least {LEAST_COVERED:.0%} within two deviations"] = covered >= LEAST_COVERED
    return Finding(
        f"Each fit of `calibrate`, on {seeds} simulated inputs whose true numbers are hidden from it.",
        ("Input", "Errors within two stated deviations", "Largest RMS error, in stated deviations"),
        rows,
        checks,
    )


if __name__ == "__main__":
    sys.exit(run_study("calibration", __doc__, calibration))
