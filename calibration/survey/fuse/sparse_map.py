"""Algorithm 2 at order 1 on the robot's own sparse map, whose cost for a sample hardly grows with the lattice."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from calibration.progress import progress
from calibration.survey.fuse.algorithm import Fused
from calibration.survey.fuse.limits import MAX_REACH
from calibration.survey.fuse.model import Model, Reading, Step, reach_of
from onboard.field import budget
from onboard.field.gmrf.map import NARROWED, FieldMap
from onboard.field.model.lattice import Lattice
from onboard.field.solver.layout import DEFAULT_REACH

LANE_CELLS = 6
SURE_CELLS = 0.25  # position errors below this are all treated alike


def fuse_on_sparse_map(model: Model, steps: Sequence[Step]) -> Iterator[Fused]:
    """Each step's result, with its samples taken one by one. A map that cannot fit is refused before any work."""
    lattice = model.lattice
    widest = max(reach_of(lattice, reading) for step in steps for reading in step.readings)
    reach: int | None = min(max(widest, DEFAULT_REACH), MAX_REACH)
    if lattice.torus and min(lattice.nx, lattice.ny) <= 2 * MAX_REACH:
        reach = None
    budget.check_fits(lattice, lambda each: budget.map_bytes(each, len(model.hypotheses), 1, model.trend, reach), reach)
    mean = None if model.mean_sd else model.mean
    field = FieldMap(lattice, model.hypotheses, means=mean, trend=model.trend, persist=model.persist, reach=reach)
    return _results(field, steps)


def _results(field: FieldMap, steps: Sequence[Step]) -> Iterator[Fused]:
    for index, step in enumerate(steps):
        field.advance(step.number - steps[index - 1].number if index else 1)
        posteriors, narrowed = {}, field.counts[NARROWED]
        for reading in progress(sorted(step.readings, key=lambda each: _turn(field.lattice, each)), "samples"):
            posterior = field.update(reading.candidates, reading.priors, [reading.value])
            if len(posterior) > 1:
                posteriors[reading] = posterior
        mean, sd = (layer.ravel() for layer in field.snapshot().mean_and_sd())
        weights = np.array([hypothesis.weight for hypothesis in field.weighted_hypotheses()])
        narrowed = field.counts[NARROWED] - narrowed
        yield Fused(step.number, mean, sd**2, weights, np.empty(0), posteriors, False, len(posteriors) > 1, narrowed)


def _turn(lattice: Lattice, reading: Reading) -> tuple[int, int, float]:
    """Well-localised samples go first, to guide the others. Equals go lane by lane, so the window seldom moves."""
    sd_cells = math.sqrt(reading.variance_m2()) / lattice.spacing_m
    tier = -1 if len(reading.priors) == 1 else math.ceil(math.log2(max(sd_cells / SURE_CELLS, 1.0)))
    column, row = lattice.cells(reading.priors @ reading.candidates)[0].tolist()
    lane = int(row // LANE_CELLS)
    return tier, lane, -column if lane % 2 else column
