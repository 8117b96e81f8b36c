"""A survey's rows as steps of samples with candidate positions."""

from collections import Counter

import numpy as np

from calibration.survey.fuse.limits import MAX_CANDIDATES, MAX_SAMPLES
from calibration.survey.fuse.model import Reading, Step, gaussian_candidates
from calibration.survey.table import Survey, filled, not_negative
from hostlink.formats.tables import Columns
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Lattice

OUTSIDE = "samples outside the area"
CANDIDATES_OUTSIDE = "candidates outside the area"


def step_numbers(columns: Columns) -> list[int]:
    """A table without the column is all one step."""
    if "step" not in columns:
        return [0] * len(columns.lines)
    steps = filled(columns, "step")
    if (steps % 1).any():
        row = int(np.argmax(steps % 1 != 0))
        raise columns.error(row, f"column step must be a whole number, not {steps[row]:g}")
    return [int(step) for step in steps]


def group_steps(survey: Survey, lattice: Lattice, counts: Counter[str]) -> list[Step]:
    """In the order of their numbers. What lies outside the area is left out and counted."""
    columns = survey.columns
    samples: dict[tuple[int, str], list[int]] = {}
    for row, key in enumerate(zip(step_numbers(columns), survey.names(), strict=True)):
        samples.setdefault(key, []).append(row)
    if len(samples) > MAX_SAMPLES:
        raise InputError(f"{columns.path}: {len(samples):,} samples is past the limit of {MAX_SAMPLES:,}")
    weights = not_negative(columns, "weight") if "weight" in columns else np.ones(len(columns.lines))
    steps: dict[int, list[Reading]] = {}
    for (step, name), rows in samples.items():
        _check_sample(columns, rows, weights, f"sample {name} of step {step}")
        readings = steps.setdefault(step, [])
        if (reading := _reading(survey, name, rows, weights, lattice, counts)) is None:
            counts[OUTSIDE] += 1
        else:
            readings.append(reading)
    if 2 * counts[OUTSIDE] > len(samples):
        (west, south), (east, north) = survey.positions_m.min(axis=0), survey.positions_m.max(axis=0)
        raise InputError(
            f"{columns.path}: {counts[OUTSIDE]} of {len(samples)} samples lie outside the [area]; they span"
            f" x = [{west:.6g}, {east:.6g}], y = [{south:.6g}, {north:.6g}]"
            + (f" in {survey.place}" if survey.place else "")
        )
    return [Step(number, steps[number]) for number in sorted(steps)]


def _check_sample(columns: Columns, rows: list[int], weights: Floats, sample: str) -> None:
    if len(rows) > 1 and "weight" not in columns:
        raise columns.error(
            rows[1],
            f"{sample} is also on line {columns.lines[rows[0]]}; give each reading its own sample,"
            " or add a weight column if these rows are one reading's candidates",
        )
    values = columns["value"]
    for row in rows:
        if values[row] != values[rows[0]]:
            raise columns.error(row, f"the candidates of {sample} differ in value: {values[rows[0]]} and {values[row]}")
    if not weights[rows].any():
        raise columns.error(rows[0], f"every weight of {sample} is zero")


def _reading(
    survey: Survey, name: str, rows: list[int], weights: Floats, lattice: Lattice, counts: Counter[str]
) -> Reading | None:
    masses: dict[tuple[float, float], float] = {}  # candidates at one place become one
    outside, largest = 0, weights[rows].max()
    for row in rows:
        if weights[row] / largest > 1e-200:
            points, priors = gaussian_candidates(lattice, survey.positions_m[row], survey.sd_m[row])
            outside += not len(points)
            for (x, y), mass in zip(points.tolist(), (priors * weights[row] / largest).tolist(), strict=True):
                masses[x, y] = masses.get((x, y), 0.0) + mass
        if len(masses) > MAX_CANDIDATES:
            raise survey.columns.error(row, f"sample {name} has over {MAX_CANDIDATES} candidates, the limit")
    if not masses:
        return None
    if outside:
        counts[CANDIDATES_OUTSIDE] += outside
    priors = np.array(list(masses.values()))
    value = float(survey.columns["value"][rows[0]])
    return Reading(value, np.array(list(masses)), priors / priors.sum(), name)
