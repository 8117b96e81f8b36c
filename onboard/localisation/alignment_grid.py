"""A grid of the trail's possible alignments with old samples, and the pose update that weights on it give."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.lattice import Indices
from onboard.localisation import tuning
from onboard.localisation.filter import PoseFilter
from onboard.localisation.motion import ROBOT_STATES
from onboard.localisation.sample_store import SampleStore


@cache
def _axis(count: int) -> Floats:
    """Nodes that, under normal weights, have a variance of exactly 1, so that a flat score changes nothing."""
    nodes = np.linspace(-tuning.GRID_SIGMAS, tuning.GRID_SIGMAS, count)
    for _ in range(20):
        weights = np.exp(-(nodes**2) / 2)
        nodes = nodes / math.sqrt(weights @ nodes**2 / weights.sum())
    return nodes


@cache
def _grid(columns: int, rows: int) -> tuple[Floats, Floats]:
    nodes = np.stack(np.meshgrid(_axis(columns), _axis(rows)), axis=-1).reshape(-1, 2)
    weights = np.exp(-(nodes**2).sum(axis=1) / 2)
    return nodes, np.log(weights / weights.sum())


@dataclass(frozen=True)
class AlignmentUpdate:
    """A Gaussian factor that was applied to `jacobian @ state - origin`, and can be taken out again."""

    jacobian: Floats
    origin: Floats
    precision: Floats
    information: Floats
    shrinkage: float  # the largest share of a direction's variance that it removed

    def undo(self, pose: PoseFilter) -> None:
        cross = pose.covariance @ self.jacobian.T
        mean, inverse = self.jacobian @ pose.mean - self.origin, np.linalg.inv(self.jacobian @ cross)
        without = np.linalg.inv(inverse - self.precision)
        weighted_innovation = inverse @ (without @ (inverse @ mean - self.information) - mean)
        pose.correct(cross, weighted_innovation, inverse - inverse @ without @ inverse)


class AlignmentGrid:
    """The two rigid motions of the trail, relative to the old samples near it, that the filter is least sure of.

    Only relative motion is ever measured, so a loop closure cannot reduce uncertainty below the earlier pass's.
    """

    def __init__(self, pose: PoseFilter, store: SampleStore, trail: list[int], old: Indices, spacing_m: float) -> None:
        self._pose = pose
        trail_m, old_m = store.positions_m(trail), store.positions_m(old)
        gaps_m = trail_m[:, None] - old_m
        relative = _relative_jacobian(
            pose, store.clones[trail], store.clones[old], (gaps_m**2).sum(axis=2) / spacing_m**2
        )
        cross = relative @ pose.covariance
        covariance_m2 = cross @ relative.T
        rigid = _rigid_motions(trail_m)
        variances_m2, directions = np.linalg.eigh(rigid.T @ covariance_m2 @ rigid)
        sigmas_m = np.sqrt(np.maximum(variances_m2[:0:-1], (1e-4 * spacing_m) ** 2))
        modes = rigid @ directions[:, :0:-1]
        self._jacobian, self._cross = (modes / sigmas_m).T @ relative, cross.T @ (modes / sigmas_m)

        shifts_m = (modes * sigmas_m).reshape(len(trail), 2, 2)  # sample, axis, mode
        reach_cells = np.sqrt((shifts_m**2).sum(axis=1).max(axis=0)) * 2 * tuning.GRID_SIGMAS / spacing_m
        counts = np.clip(np.ceil(reach_cells / tuning.GRID_CELLS) + 1, *tuning.GRID_NODES).astype(int)
        self._nodes, self.log_priors = _grid(*counts.tolist())
        self._cell_variances = (2 * tuning.GRID_SIGMAS / (counts - 1)) ** 2 / 12
        moved_m = shifts_m @ self._nodes.T
        across_m, along_m = (gaps_m[:, :, axis, None] + moved_m[:, None, axis] for axis in (0, 1))
        self.distances_m = np.sqrt(across_m * across_m + along_m * along_m)  # trail, old, node

        by_mode_m2 = (shifts_m**2).sum(axis=1)
        left_m2 = covariance_m2.diagonal().reshape(-1, 2).sum(axis=1) - by_mode_m2.sum(axis=1)
        # What the grid cannot show, for each sample of the trail and each axis.
        self.blur_m2 = (np.maximum(left_m2, 0.0) + by_mode_m2 @ self._cell_variances) / 2

    def apply(self, weights: Floats) -> AlignmentUpdate:
        """Give the two motions the moments of these weights over the nodes."""
        mean = weights @ self._nodes
        centred = self._nodes - mean
        spread = (centred.T * weights) @ centred
        # A peak sharper than the grid is known only to within one of its cells.
        spread += np.diag(self._cell_variances * np.clip(1.0 - spread.diagonal(), 0.0, 1.0))
        variances, directions = np.linalg.eigh(spread)
        variances = np.clip(variances, *tuning.VARIANCE_RATIOS)
        precision = (directions / variances) @ directions.T
        origin = self._jacobian @ self._pose.mean
        self._pose.correct(self._cross, mean, (directions * (1.0 - variances)) @ directions.T)
        shrinkage = float(1.0 - variances[0])
        return AlignmentUpdate(self._jacobian, origin, precision - np.eye(2), precision @ mean, shrinkage)


def _relative_jacobian(pose: PoseFilter, trail_clones: Indices, old_clones: Indices, gaps_cells2: Floats) -> Floats:
    """The (2 n, states) matrix that reads each trail sample's position less that of the old samples near it."""
    weights = 1.0 / (1.0 + gaps_cells2 / 4.0) ** 2
    by_clone = np.zeros((pose.clones, len(trail_clones)))
    np.subtract.at(by_clone, old_clones, (weights / weights.sum(axis=1, keepdims=True)).T)
    by_clone[trail_clones, np.arange(len(trail_clones))] += 1.0
    jacobian = np.zeros((2 * len(trail_clones), pose.mean.size))
    stop = ROBOT_STATES + 2 * pose.clones
    jacobian[::2, ROBOT_STATES:stop:2] = jacobian[1::2, ROBOT_STATES + 1 : stop : 2] = by_clone.T
    return jacobian


def _rigid_motions(trail_m: Floats) -> Floats:
    """Orthonormal columns (2 n, 3) for two shifts and a turn."""
    arms_m = trail_m - trail_m.mean(axis=0)
    motions = np.zeros((len(trail_m), 2, 3))
    motions[:, 0, 0] = motions[:, 1, 1] = 1.0
    motions[:, 0, 2], motions[:, 1, 2] = -arms_m[:, 1], arms_m[:, 0]
    columns = motions.reshape(-1, 3)
    return np.asarray(columns / np.maximum(np.sqrt((columns**2).sum(axis=0)), 1e-12))
