"""A grid of the trail's possible alignments with old samples, and the pose update that weights on it give."""

import copy
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.localisation import tuning
from onboard.localisation.samples.kernels import node_distances
from onboard.localisation.samples.store import SampleStore
from onboard.localisation.sensors.vector_compass import iron_block
from onboard.localisation.state.filter import FIRST_CLONE, PoseFilter
from onboard.localisation.state.motion import HEADING, SPEED_SCALE
from onboard.maths.se2 import Points, as_pairs, as_points, times

_EXACT_VARIANCE = 1e-9  # of a standard normal; the inverse of a smaller one is mostly rounding error
_COARSE_CELLS = 2 * tuning.GRID_CELLS  # between nodes, beyond which a peak is looked at more closely
_CLOSER_WIDENING = 2.0  # on a peak's variance, since a coarse grid also misplaces it
_CLOSER_AREA = 0.5  # the largest share of a grid's area for which a finer one is worth its cost


@cache
def _axis(count: int) -> Floats:
    """Nodes that, under normal weights, have a variance of 1 to within 0.3%, so that a flat score says nothing."""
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
    """New moments for `jacobian @ state - origin`, which is a standard normal before. It can be taken out again."""

    jacobian: Floats
    cross: Floats
    origin: Floats
    mean: Floats
    variances: Floats  # along `directions`, least first
    directions: Floats

    @property
    def information_nats(self) -> float:
        """How much it tells: the Kullback-Leibler divergence from the prior."""
        return float(self.mean @ self.mean + np.sum(self.variances - 1.0 - np.log(self.variances))) / 2

    @property
    def shrinkage(self) -> float:
        """The largest share of a direction's variance that it removes."""
        return float(1.0 - self.variances[0])

    @property
    def clones(self) -> list[int]:
        """Those that must keep their meaning until it is taken out, or left to stand."""
        return list(np.flatnonzero(self.jacobian[:, FIRST_CLONE:][:, : 3 * tuning.CLONES].any(axis=0)) // 3)

    @property
    def correction(self) -> tuple[Floats, Floats, Floats]:
        """The arguments of `PoseFilter.correct`."""
        return self.cross, self.mean, (self.directions * (1.0 - self.variances)) @ self.directions.T

    def undo(self, pose: PoseFilter) -> None:
        """Keep what later measurements have told. It stands if a state that it reads has since been set exactly."""
        precision = (self.directions / self.variances) @ self.directions.T
        read = np.flatnonzero(self.jacobian.any(axis=0))
        jacobian = self.jacobian[:, read]
        cross = (jacobian @ pose.covariance[read]).T
        variances, axes = np.linalg.eigh(jacobian @ cross[read])
        if variances[0] < _EXACT_VARIANCE:
            return
        mean, inverse = jacobian @ pose.mean[read] - self.origin, (axes / variances) @ axes.T
        # Later measurements only add information. Noise that was added since must not make it negative.
        gained, axes = np.linalg.eigh(inverse - precision)
        without = (axes / (1.0 + np.maximum(gained, 0.0))) @ axes.T
        weighted_innovation = inverse @ (without @ (inverse @ mean - precision @ self.mean) - mean)
        pose.correct(cross, weighted_innovation, inverse - inverse @ without @ inverse)


class AlignmentGrid:
    """The two rigid motions of the trail, relative to the old samples near it, that the filter is least sure of.

    Only relative motion is ever measured, so a loop closure cannot reduce uncertainty below the earlier pass's.
    Vectors also depend on the trail's relative turn and on the hard irons. They do so linearly, so those need no
    grid: at each node they are `linear_means + linear_root @ e`, for a standard normal e.
    """

    def __init__(self, pose: PoseFilter, store: SampleStore, trail: list[int], old: Indices, spacing_m: float) -> None:
        self._pose = pose
        rows = np.concatenate([old, trail])
        self.poses = poses = store.sensor_poses(rows, pose)  # of the old samples, and then of the trail
        axes = store.axes(rows, poses)
        trail_m = poses[len(old) :, :2]
        self._gaps_m = gaps_m = trail_m[:, None] - poses[: len(old), :2]
        nearness = 1.0 / (1.0 + (gaps_m**2).sum(axis=2) / (2 * spacing_m) ** 2) ** 2
        nearness /= nearness.sum(axis=1, keepdims=True)
        clones, levers_m = store.anchors.clones, store.arm_m(pose) * axes[len(old) :]
        relative, turn = _relative_jacobians(pose, clones[trail], clones[old], nearness, levers_m)
        relative[:, pose.states(store.arm)] = times(axes[len(old) :] - nearness @ axes[: len(old)]).reshape(-1, 2)
        if store.is_free_to_scale(old) and (scale_variance := pose.covariance[SPEED_SCALE, SPEED_SCALE]):
            # A match cannot tell the size of a whole track, though linearised at changing poses it would seem to.
            for jacobian in (relative, turn[None]):
                jacobian[:, SPEED_SCALE] -= jacobian @ pose.covariance[SPEED_SCALE] / scale_variance
        read = np.flatnonzero(relative.any(axis=0))
        crosses = pose.covariance[read]
        covariance_m2 = relative[:, read] @ crosses[:, read] @ relative[:, read].T
        rigid = _rigid_motions(trail_m)
        variances_m2, directions = np.linalg.eigh(rigid.T @ covariance_m2 @ rigid)
        sigmas_m = np.sqrt(np.maximum(variances_m2[:0:-1], (1e-4 * spacing_m) ** 2))
        modes = rigid @ directions[:, :0:-1]
        self._jacobian = (modes / sigmas_m).T @ relative
        self._cross = (self._jacobian[:, read] @ crosses).T

        self._shifts_m = (modes * sigmas_m).reshape(len(trail), 2, 2)  # sample, axis, mode
        self._motions_m, self._arms_m = directions[:, :0:-1] * sigmas_m, as_points(trail_m - trail_m.mean(axis=0))
        # Of each sample of the trail, what the two modes leave out.
        left_m2 = covariance_m2.diagonal().reshape(-1, 2).sum(axis=1) - (self._shifts_m**2).sum(axis=(1, 2))
        self._left_m2, self._spacing_m = np.maximum(left_m2, 0.0), spacing_m
        self._regression, self.linear_root = np.zeros((0, 2)), np.zeros((0, 0))
        if store.vectors:
            self._add_linear(turn, len(store.vectors))
        self._lay(np.zeros(2), np.eye(2))

    def closer(self, weights: Floats) -> "AlignmentGrid | None":
        """A finer grid round the peak of these weights, or None if this one resolves it or there is no one peak.

        A coarse grid takes what it cannot resolve for noise in each channel. That blunts a match, and more so for a
        filter that is less sure of its place, so it would favour the filters that claim the best odometry.
        """
        if self._cell_m <= _COARSE_CELLS * self._spacing_m:
            return None
        mean, spread = self._moments(self._nodes, weights)
        variances, directions = np.linalg.eigh(_CLOSER_WIDENING * spread)
        if math.sqrt(variances.prod()) > _CLOSER_AREA * self._area:
            return None
        grid = copy.copy(self)
        grid._lay(mean, directions * np.sqrt(variances))
        return grid

    def _lay(self, centre: Floats, root: Floats) -> None:
        """Nodes at `centre + root @ e` in the two modes, for a grid of standard normal e."""
        shifts_m2 = ((self._shifts_m @ root) ** 2).sum(axis=1)  # sample, axis of the grid
        reach_m = np.sqrt(shifts_m2.max(axis=0)) * 2 * tuning.GRID_SIGMAS
        counts = np.clip(np.ceil(reach_m / (tuning.GRID_CELLS * self._spacing_m)) + 1, *tuning.GRID_NODES)
        standard, log_weights = _grid(*counts.astype(int).tolist())
        self._nodes, self._area = centre + standard @ root.T, abs(root[0, 0] * root[1, 1] - root[0, 1] * root[1, 0])
        self.log_priors = log_weights + math.log(self._area) + (standard**2 - self._nodes**2).sum(axis=1) / 2
        cell_variances = (2 * tuning.GRID_SIGMAS / (counts - 1)) ** 2 / 12
        self._cell_covariance, self._cell_m = (root * cell_variances) @ root.T, (reach_m / (counts - 1)).max()
        # Turned exactly: a trail that a linearised turn has stretched would have no valid covariance.
        arms_m, (shift_x_m, shift_y_m, swing_m) = self._arms_m, self._motions_m @ self._nodes.T
        self._turns = turns = np.exp(1j * swing_m / max(float(np.linalg.norm(arms_m)), 1e-12))
        self._moved_m = (shift_x_m + 1j * shift_y_m) / math.sqrt(len(arms_m)) + arms_m[:, None] * (turns - 1.0)
        self.distances_m = node_distances(self._gaps_m, self._moved_m)  # trail, old, node
        # What the grid cannot show, for each sample of the trail and each axis.
        self.blur_m2 = (self._left_m2 + shifts_m2 @ cell_variances) / 2
        self.linear_means = self._nodes @ self._regression.T

    def is_beside_old(self, spacing_m: float) -> bool:
        """Whether most of the trail probably lies within a cell and a half of old samples."""
        near = np.mean(self.distances_m.min(axis=1) < tuning.BESIDE_CELLS * spacing_m, axis=0) > 0.5
        return bool(np.exp(self.log_priors) @ near > 0.5)

    def distances_for_m(self, shifts_m: Points) -> Floats:
        """`distances_m` for a sensor that sits apart from the others, by this much at each of `poses`."""
        old = self._gaps_m.shape[1]
        moved_m = self._moved_m + shifts_m[old:, None] * self._turns
        return node_distances(self._gaps_m - as_pairs(shifts_m[:old]), moved_m)

    def update(self, weights: Floats, linear_means: Floats, linear_covariance: Floats, share: float) -> AlignmentUpdate:
        """The moments of these weights over the nodes, at each of which e has its own mean.

        They hold with a probability of `share`, and otherwise the prior does.
        """
        mean, spread = self._moments(np.hstack([self._nodes, linear_means]), weights)
        spread[2:, 2:] += linear_covariance
        spread = share * spread + (1.0 - share) * (np.eye(len(mean)) + share * mean[:, None] * mean)
        variances, directions = np.linalg.eigh(spread)
        variances = np.clip(variances, *tuning.VARIANCE_RATIOS)
        return AlignmentUpdate(
            self._jacobian, self._cross, self._jacobian @ self._pose.mean, share * mean, variances, directions
        )

    def _moments(self, points: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Of points whose first two coordinates are the nodes'."""
        centred = points - (mean := weights @ points)
        spread = (centred.T * weights) @ centred
        # A peak sharper than the grid is known only to within one of its cells.
        left = np.sqrt(np.maximum(1.0 - spread.diagonal()[:2], 0.0))
        spread[:2, :2] += left[:, None] * self._cell_covariance * left
        return mean, spread

    def _add_linear(self, turn: Floats, vectors: int) -> None:
        linear = np.zeros((1 + 2 * vectors, len(turn)))
        linear[0] = turn
        for vector in range(vectors):
            linear[1 + 2 * vector : 3 + 2 * vector, self._pose.states(iron_block(vector))] = np.eye(2)
        self._regression = linear @ self._cross
        read = np.flatnonzero(linear.any(axis=0))
        cross = (linear[:, read] @ self._pose.covariance[read]).T - self._cross @ self._regression.T
        linear -= self._regression @ self._jacobian
        covariance = linear @ cross
        # Scaled first, since the turn and the hard irons have their own units. What is known exactly is left out.
        sigmas = np.sqrt(np.maximum(covariance.diagonal(), 0.0)) * np.r_[covariance[0, 0] > 1e-10, np.ones(2 * vectors)]
        scales = np.divide(1.0, sigmas, out=np.zeros_like(sigmas), where=sigmas > 0.0)
        variances, directions = np.linalg.eigh(scales[:, None] * covariance * scales)
        roots, directions = np.sqrt(variances[variances > 1e-6]), directions[:, variances > 1e-6]
        self.linear_root = sigmas[:, None] * directions * roots
        whiten = scales[:, None] * directions / roots
        self._jacobian, self._cross = (
            np.vstack([self._jacobian, whiten.T @ linear]),
            np.hstack([self._cross, cross @ whiten]),
        )


def _relative_jacobians(
    pose: PoseFilter, trail_clones: Indices, old_clones: Indices, weights: Floats, levers_m: Points
) -> tuple[Floats, Floats]:
    """The (2 n, states) matrix that reads each trail sample's position among the old ones near it; and their turn."""
    count = len(trail_clones)
    by_clone, arms_m = np.zeros((pose.clones, count)), np.zeros((pose.clones, count, 2))
    np.subtract.at(by_clone, old_clones, weights.T)
    by_clone[trail_clones, np.arange(count)] += 1.0
    # Were both passes turned or grown together, so would the gaps between their clones, and nothing would show.
    between_m = pose.clone_poses[trail_clones, None, :2] - pose.clone_poses[old_clones, :2]
    between_m *= pose.covariance.diagonal()[pose.axis(0)][old_clones, None] > 0.0  # a fixed map does neither
    np.add.at(arms_m, old_clones, (weights[:, :, None] * between_m).swapaxes(0, 1))
    jacobian, turn = np.zeros((2 * count, pose.mean.size)), np.zeros(pose.mean.size)
    jacobian[::2, pose.axis(0)] = jacobian[1::2, pose.axis(1)] = by_clone.T
    jacobian[::2, pose.axis(HEADING)], jacobian[1::2, pose.axis(HEADING)] = arms_m[:, :, 1].T, -arms_m[:, :, 0].T
    # A sensor off the axle swings round it when the trail turns.
    jacobian[:, pose.axis(HEADING)] += by_clone.T.repeat(2, axis=0) * as_pairs(1j * levers_m).reshape(-1, 1)
    jacobian[:, SPEED_SCALE] = -arms_m.sum(axis=0).ravel()
    turn[pose.axis(HEADING)] = by_clone.mean(axis=1)
    return jacobian, turn


def _rigid_motions(trail_m: Floats) -> Floats:
    """Orthonormal columns (2 n, 3) for two shifts and a turn."""
    arms_m = trail_m - trail_m.mean(axis=0)
    motions = np.zeros((len(trail_m), 2, 3))
    motions[:, 0, 0] = motions[:, 1, 1] = 1.0
    motions[:, 0, 2], motions[:, 1, 2] = -arms_m[:, 1], arms_m[:, 0]
    columns = motions.reshape(-1, 3)
    return np.asarray(columns / np.maximum(np.sqrt((columns**2).sum(axis=0)), 1e-12))
