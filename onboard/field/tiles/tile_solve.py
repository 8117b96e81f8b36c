"""Solving one tile as a part of the whole map.

Away from its samples a smooth field depends on others far off, and a lattice's free edge widens it. So the tile's
readings are set in a wider lattice, where its neighbours' samples stand in as plain readings at known places.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from hostlink.model.errors import RunError
from hostlink.model.estimates import Floats
from onboard.field.gmrf import spread
from onboard.field.gmrf.map import MEAN_PRIOR_SIGMAS
from onboard.field.model.lattice import Indices, Lattice
from onboard.field.model.prior import Hypothesis
from onboard.field.solver import store
from onboard.field.solver.layout import DEFAULT_REACH, dissect
from onboard.field.tiles.tile import BLENDED, MARGIN_CELLS, SHOWN_CELLS, SIDE, in_core

CONTEXT_LENGTHS = 2.5  # Samples within this many of the field's lengths of the core count when a tile is solved,
MOST_CONTEXT_CELLS = 26  # up to this far beyond the margin.
_CORNERS = (0, 0), (1, 0), (0, 1), (1, 1)  # as `Lattice.bilinear` has them


class Solution(NamedTuple):
    """A tile's field at its BLENDED sites for each of its H hypotheses, given the channel's mean beta."""

    active: Indices
    means: Floats  # (H, C, n, n), for a beta of 0
    slopes: Floats  # (H, n, n): on beta
    variances: Floats  # (H, n, n)
    about_mean: Floats  # (H, 1 + C): the core's share of the precision of beta, and of each channel's b
    near: NDArray[np.bool_]  # (n, n): the sites that are within SHOWN_CELLS of a sample


def padding(length_cells: float) -> int:
    """How many cells are added each side of a tile's lattice."""
    wanted = CONTEXT_LENGTHS * length_cells - MARGIN_CELLS
    return min(max(math.ceil(wanted), 0), MOST_CONTEXT_CELLS)


def solve(
    arrays: Mapping[str, NDArray], hypotheses: Mapping[int, Hypothesis], cells: Floats, others: Floats | None = None
) -> Solution:
    """For some of the hypotheses that it has, by number. `cells` are its samples' positions.

    All is in cells from the tile's corner, and in the map's unit. `others` are the samples beyond its lattice, as
    rows of x, y, deviation and values. Without them it is solved alone, on its own lattice.
    """
    empty = np.ones((SIDE, SIDE), bool)
    empty[tuple(np.clip(np.rint(cells), 0, SIDE - 1).astype(int).T[::-1])] = False
    near = (ndimage.distance_transform_edt(empty) <= SHOWN_CELLS) & (len(cells) > 0)
    active, parts, alone = arrays["awake"].tolist(), [], others is None
    others = np.zeros((0, 3 + arrays["corner"].shape[1] - arrays["corner"].shape[2])) if others is None else others
    for number, hypothesis in hypotheses.items():
        own = hypothesis, arrays["entries"][active.index(number)], arrays["corner"][active.index(number)], cells, others
        try:
            parts.append(_solve_one(0 if alone else padding(hypothesis.length_m), *own))
        except RunError:  # a reading that widened the field at the tile's edge may have relied on that edge
            parts.append(_solve_one(0, *own))
    layers, about_mean = (np.array(each) for each in zip(*parts, strict=True))
    shown = layers[:, 2:], layers[:, 1], layers[:, 0]
    return Solution(np.array(list(hypotheses)), *shown, about_mean, near[BLENDED, BLENDED])


def _solve_one(
    pad: int, hypothesis: Hypothesis, entries: Floats, corner: Floats, cells: Floats, others: Floats
) -> tuple[NDArray[np.float32], Floats]:
    """The layers of the variance, the slope and each channel's mean; and a row of `about_mean`."""
    (extras, border), wide = corner.shape, Lattice((-pad, -pad), 1.0, SIDE + 2 * pad, SIDE + 2 * pad)
    entries, corner = _set_in(wide, pad, hypothesis, entries), corner.copy()
    _add_plain(wide, hypothesis, entries, corner, inside := others[wide.contains_all(others[:, :2])])
    shown = slice(pad + BLENDED.start, pad + BLENDED.stop)
    wanted = np.arange(wide.size).reshape(wide.ny, wide.nx)[shown, shown].ravel()
    variance, solved, corner = store.solve(dissect(wide, DEFAULT_REACH, extras), entries, corner, wanted)
    slopes, about_mean = np.zeros(wide.size), np.zeros(1 + extras - border)
    if border:  # the other samples tell of the mean in a neighbour too, and must count once
        share = np.count_nonzero(in_core(cells)) / max(len(cells) + len(inside), 1)
        slopes, about_mean = 1 - solved[:, 0], share * corner[:, 0]
        about_mean[0] = max(about_mean[0] - share / MEAN_PRIOR_SIGMAS**2, 0.0)
    layers = np.vstack([variance, slopes, solved[:, border:].T]).reshape(-1, wide.ny, wide.nx)
    return layers[:, shown, shown].astype(np.float32), about_mean


def _set_in(wide: Lattice, pad: int, hypothesis: Hypothesis, entries: Floats) -> Floats:
    """The wide lattice's prior, with what the readings have added to the tile's."""
    own, width = Lattice((0.0, 0.0), 1.0, SIDE, SIDE), entries.shape[1]
    joined = store.prior_entries(wide, hypothesis, width)
    added = entries - store.prior_entries(own, hypothesis, width)
    added[np.abs(added) <= 1e-13 * np.abs(entries)] = 0.0  # the prior in metres rounds otherwise than in cells
    joined.reshape(wide.ny, wide.nx, width)[pad : pad + SIDE, pad : pad + SIDE] += added.reshape(SIDE, SIDE, width)
    return joined


def _add_plain(lattice: Lattice, hypothesis: Hypothesis, entries: Floats, corner: Floats, samples: Floats) -> None:
    """A position's error counts as noise. That only ever adds precision, so no neighbour can ruin a tile."""
    (extras, border), side = corner.shape, DEFAULT_REACH + 1
    sites, weights = lattice.bilinear(samples[:, :2])
    blur = spread.variogram(math.sqrt(2) * samples[:, 2], np.array([hypothesis.length_m]), np.array([hypothesis.sigma]))
    precisions, rest = 1 / (hypothesis.noise**2 + blur[0]), np.hstack([np.ones((len(samples), border)), samples[:, 3:]])
    for i, (x, y) in enumerate(_CORNERS):
        np.add.at(entries[:, -extras:], sites[:, i], (precisions * weights[:, i])[:, None] * rest)
        for j, (other_x, other_y) in enumerate(_CORNERS[: i + 1]):  # see `layout` for anchors and their entries
            anchor, dx, dy = _CORNERS.index((min(x, other_x), min(y, other_y))), x - other_x, y - other_y
            entry = abs(dy) * side + abs(dx) if dx * dy >= 0 else side * side
            np.add.at(entries[:, entry], sites[:, anchor], precisions * weights[:, i] * weights[:, j])
    corner += (precisions @ rest)[:, None]
