"""Whether each calibration's stated uncertainty is honest, over simulated drives whose numbers are known."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from calibration.fits import command as calibrate
from tests.calibration.fits.known import CASES, errors_in_sd

SEEDS = 12
LEAST_COVERED = 0.85  # of errors within two deviations; an exact deviation gives 0.95


def one_drive(case, seed):
    parser = argparse.ArgumentParser()
    calibrate.add_arguments(parser)
    with tempfile.TemporaryDirectory() as folder:
        words, truths = case(Path(folder), seed)
        result = calibrate.fit(parser.parse_args([*map(str, words), "--out", "unused.toml"]))[0]
    return errors_in_sd(result.numbers, truths)


def main(wanted):
    missed = False
    for case in CASES:
        if wanted and case.__name__ not in wanted:
            continue
        drives = [one_drive(case, seed) for seed in range(100, 100 + SEEDS)]
        errors = np.array([list(drive.values()) for drive in drives])
        covered = np.mean(np.abs(errors[np.isfinite(errors)]) <= 2)
        missed |= covered < LEAST_COVERED
        print(f"{case.__name__}: {covered:.0%} within two deviations{'  MISSED' * bool(covered < LEAST_COVERED)}")
        for name, column in zip(drives[0], errors.T, strict=True):
            fitted = column[np.isfinite(column)]
            spread = np.sqrt(np.mean(fitted**2))
            print(f"  {name}: mean {fitted.mean():+.2f}, RMS {spread:.2f} deviations, {len(fitted)} fits", flush=True)
    return missed


if __name__ == "__main__":
    sys.exit(bool(main(sys.argv[1:])))
