"""Many samples at Gaussian positions, entering a steady field in one call. Each gets the update of `FieldMap.update`.

A call from Python costs several times what a small window's update does, and a rebuild makes thousands.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.gmrf import mixture, spread, update
from onboard.field.gmrf.beliefs import Beliefs, read
from onboard.field.model.lattice import Indices
from onboard.field.solver.lapack import as_helper, helper, kernel
from onboard.field.solver.layout import Tree
from onboard.field.solver.store import add_reading
from onboard.maths.quadrature import HERMITE_NODES, HERMITE_WEIGHTS

_LEAD = 0.8  # of a window's slack, that is put ahead of the robot
_ROUND = 1e-6  # an ellipse whose variances differ by less than this share is a circle
_LOG_WEIGHTS = np.log(HERMITE_WEIGHTS)

_fit, _score, _weigh, _add_reading = map(as_helper, (spread.fit, mixture.score, mixture.weigh, add_reading))
_interpolate, _absorb, _information = map(as_helper, (update.interpolate, update.absorb, update.information))


class Batch(NamedTuple):
    cells: Floats  # (N, 9, 2): each sample's candidates
    lost_cells2: Floats  # (N, 9): see `spread.fit`
    spans: Indices  # (N, 2, 2): the first and last site that each touches, as column and row
    values: Floats  # (N, C)
    counted: NDArray[np.bool_]  # (N,): whether it is evidence on the hypotheses

    def part(self, first: int, end: int | None = None) -> "Batch":
        return Batch._make(array[first:end] for array in self)


@kernel
def candidates(
    places_m: Floats, origin_m: tuple[float, float], spacing_m: float, counts: tuple[int, int], torus: bool, reach: int
) -> tuple[Floats, Floats, Indices]:
    """The first three of a Batch, for rows of x, y and the covariance's xx, xy and yy."""
    size, nodes = len(places_m), len(HERMITE_NODES)
    cells, lost, spans = np.empty((size, nodes, 2)), np.empty((size, nodes)), np.empty((size, 2, 2), np.int64)
    box, weights = np.empty((2, 2)), HERMITE_WEIGHTS.copy()
    for i in range(size):
        x_m, y_m, xx, xy, yy = places_m[i, 0], places_m[i, 1], places_m[i, 2], places_m[i, 3], places_m[i, 4]
        apart = math.hypot((xx - yy) / 2, xy)
        # A circle has no axes of its own, and rounding error must not choose them.
        angle_rad = math.atan2(2 * xy, xx - yy) / 2 if apart > _ROUND * (xx + yy) else 0.0
        long_m, short_m = math.sqrt(max((xx + yy) / 2 + apart, 0.0)), math.sqrt(max((xx + yy) / 2 - apart, 0.0))
        cos, sin = math.cos(angle_rad), math.sin(angle_rad)
        for k in range(nodes):
            along_m, across_m = long_m * HERMITE_NODES[k, 0], short_m * HERMITE_NODES[k, 1]
            cells[i, k, 0], cells[i, k, 1] = x_m + cos * along_m - sin * across_m, y_m + sin * along_m + cos * across_m
        spread.to_cells(cells[i], origin_m, spacing_m, counts, torus)
        _fit(cells[i], weights, counts, torus, reach, box, lost[i])
        for axis in range(2):
            spans[i, 0, axis], spans[i, 1, axis] = math.floor(box[0, axis]), math.ceil(box[1, axis])
    return cells, lost, spans


@helper
def _holds(origin: Indices, span: Indices, shape: tuple[int, int], counts: tuple[int, int]) -> bool:
    held = True
    for axis in range(2):
        last = (span[0, axis] - origin[axis]) % counts[axis] + span[1, axis] - span[0, axis]
        held &= last < shape[axis] or shape[axis] == counts[axis]
    return held


@kernel
def plan(
    spans: Indices,
    origins: Indices,
    placed: NDArray[np.bool_],
    shape: tuple[int, int],
    counts: tuple[int, int],
    torus: bool,
    came_from: Floats,
) -> tuple[int, int, int, int]:
    """Return how many of the first samples lie in every window. If none does, also a window to move, and where to."""
    taken, holder, lacking = len(spans), -1, 0
    for h in range(len(origins) - 1, -1, -1):
        held = 0
        while placed[h] and held < len(spans) and _holds(origins[h], spans[held], shape, counts):
            held += 1
        taken, holder, lacking = min(taken, held), h if held else holder, lacking if held else h
    if taken or holder >= 0:
        return taken, lacking, origins[holder, 0], origins[holder, 1]
    box, last = np.empty((2, 2), np.int64), 0
    for i in range(len(spans)):
        fits = True
        for axis in range(2):
            fits &= max(box[1, axis], spans[i, 1, axis]) - min(box[0, axis], spans[i, 0, axis]) < shape[axis]
        if i and not fits:
            break
        for axis in range(2):
            box[0, axis] = min(box[0, axis], spans[i, 0, axis]) if i else spans[i, 0, axis]
            box[1, axis] = max(box[1, axis], spans[i, 1, axis]) if i else spans[i, 1, axis]
        last = i
    course, fastest = np.empty(2), 1e-9
    for axis in range(2):
        middle = (spans[last, 0, axis] + spans[last, 1, axis]) / 2
        course[axis] = 0.0 if math.isnan(came_from[axis]) else middle - came_from[axis]
        fastest = max(fastest, abs(course[axis]))
    for axis in range(2):
        slack = shape[axis] - 1 - box[1, axis] + box[0, axis]
        first = box[0, axis] - round(slack * (1 - _LEAD * course[axis] / fastest) / 2)
        wraps = torus and shape[axis] < counts[axis]
        box[0, axis] = first % counts[axis] if wraps else min(max(first, 0), counts[axis] - shape[axis])
    return 0, lacking, box[0, 0], box[0, 1]


@kernel
def absorb(
    beliefs: Beliefs,
    tree: Tree,
    entries: Floats,
    corner: Floats,
    home: Indices,
    cells: Floats,
    readings: Floats,
    noise2: Floats,
    counted: NDArray[np.bool_],
    evidence: mixture.Evidence,
    learn_scale: bool,
) -> None:
    """Add samples that lie in every window. `noise2` is (N, H), and the caller has touched the windows' sites."""
    (hypotheses, channels, _), nodes = beliefs.mean.shape, cells.shape[1]
    residual, each = np.empty((hypotheses, channels, nodes)), np.empty((hypotheses, channels, nodes))
    variance, mixed, posterior = np.empty((hypotheses, nodes)), np.empty((channels, nodes)), np.empty(nodes)
    basis, projected = np.ones((nodes, corner.shape[2])), np.empty((hypotheses, nodes + channels, nodes))
    log_priors = _LOG_WEIGHTS.copy()
    for i in range(len(cells)):
        read(beliefs, cells[i], basis, residual, variance)
        for h in range(hypotheses):
            for k in range(nodes):
                variance[h, k] += noise2[i, h]
                for c in range(channels):
                    residual[h, c, k] = readings[i, c] - residual[h, c, k]
        own = evidence
        if not counted[i]:
            own = mixture.Evidence(evidence.log_weights.copy(), evidence.squares.copy(), evidence.freedom.copy())
        _score(residual, variance, own, learn_scale, each, mixed)
        gains, diagonal, shares = _weigh(residual, variance, each, mixed, log_priors, own, learn_scale, posterior)
        sites, rows = _interpolate(cells[i], basis)
        change = update.Update(sites, rows.reshape(1, nodes, -1), gains, diagonal, shares)
        _absorb(beliefs, change, projected)
        _add_reading(tree, entries, corner, home, sites, _information(change, projected))
