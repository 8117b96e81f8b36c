"""Each fit against the simulator. tests/studies/study_calibration.py runs the same cases over many seeds."""

import pytest

from tests.calibration.fits.known import CASES, errors_in_sd

# A deviation as large as its number would cover any error, and tell nothing.
WIDEST = {"centre": 1.5, "outer": 2.5, "diameter": 0.0005, "track": 0.003, "gain": 0.03, "lag": 0.08}
WIDEST |= {"position_noise": 0.001, "heading_noise": 0.006, "scale at": 0.0003, "x at": 0.15, "y at": 0.15, "axis": 0.1}
WIDEST |= {"top speed": 0.01, "dead band": 3.0}
WIDEST |= {"inner": 20}  # a plain floor hardly changes, so the frames may not show where it begins
WIDEST |= {"gas length": 0.4, "gas sigma": 6.0, "gas noise": 0.15, "gas mean": 9.0}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_recovers_the_true_numbers_within_their_stated_uncertainty(case, calibrate, tmp_path):
    words, truths = case(tmp_path / "run", seed=1)
    numbers = calibrate(*words).numbers()
    errors = errors_in_sd(numbers, truths)
    assert all(abs(error) < 3 for error in errors.values()), errors
    for name, (_, sd) in numbers.items():
        if name.partition(" at pixel")[0] in errors:
            assert sd < next(widest for part, widest in WIDEST.items() if part in name), name
