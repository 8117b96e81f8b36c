"""A robot on its second lap of a circle, with every sample and every uncertainty put there by hand."""

import numpy as np
from scipy import stats

from onboard.config import load_config
from onboard.engine.step import Engine
from onboard.frontend.sampler import single_reading
from onboard.localisation import tuning
from onboard.localisation.loop_closure.alignment_grid import AlignmentGrid
from onboard.localisation.samples.kernels import FREEDOM, LEVEL_VARIANCE
from onboard.localisation.sensors.vector_compass import iron_block
from onboard.localisation.settings import NOISE_KEYS
from onboard.localisation.state.filter import PoseFilter
from onboard.localisation.state.motion import Leg
from tests.onboard.localisation.oracle import conditional, distances, matern

SPACING_M, LAP, GIVEN = 0.2, 40, tuning.CONTEXT_SAMPLES
TRAIL = tuning.BLOCK_SAMPLES + GIVEN
STEP = Leg(0.5, 0.15, 2 * np.pi / LAP)
NOISY = {"position_noise": 0.02, "heading_noise": 0.02, "speed_scale_sigma": 0.03, "turn_bias_sigma": 0.003}


class Scene:
    """By default the first lap is exact. Between the laps the pose gains `sigmas`, and truly slips by `slip_m`.

    Channel 0 is a scalar. With `vector`, channels 1 and 2 are one, whose hard iron is uncertain.
    """

    def __init__(self, sigmas=(0.12, 0.07, 0.0), slip_m=(0.1, -0.05), motion=None, vector=False, sensors=None):
        tables = {
            "area": {"x": [0.0, 4.0], "y": [0.0, 4.0], "spacing": SPACING_M},
            "start": {"x": 2.0, "y": 1.0, "heading": 0.0, "sigma": 0.05 * bool(motion), "heading_sigma": 0.0},
            "motion": dict.fromkeys(NOISE_KEYS, 0.0) | (motion or {}),
            "sensors": {"level": {"position": [0.0, 0.0]}} if sensors is None else sensors,
            "vectors": {"b": ["bx", "by"]} if vector else {},
        }
        localiser = Engine(load_config([], tables), channels=["level"]).localiser
        self.bank, self.pose, self.store, self.model = localiser.bank, localiser.pose, localiser.store, localiser.model
        self._rng = np.random.default_rng(0)
        self._waves = self._rng.normal(0, 3.0, (3, 6, 2))
        self._drive(LAP, np.zeros(2))
        self.store.break_trail()
        self.pose.add_noise([0, 1, 2], np.square(sigmas))
        if vector:
            self.pose.reset(self.pose.states(iron_block(0)), (0.3, 0.2))
        self._drive(TRAIL, np.array(slip_m))
        self.old, self.trail = np.arange(-4, TRAIL + 4) % LAP, self.store.trail
        self.rows = np.r_[self.old, self.trail]

    def _drive(self, steps, slip_m):
        for _ in range(steps):
            self.bank.advance(STEP)
            sample = single_reading(len(self.store.vectors), 0.3, self.bank.clock_s)
            level, x, y = np.sin(self._waves @ (self.pose.position_m + slip_m)).sum(axis=1)
            read, count = complex(x + 3, y) * np.exp(-1j * self.pose.heading_rad), len(self.store.vectors.numbers)
            sample.values[:count] = self._rng.normal([level, read.real, read.imag], 0.03)[:count]
            self.store.add(sample)
            self.model.learn(self.store, self.store.trail)

    def grid(self):
        return AlignmentGrid(self.pose, self.store, self.trail, self.old, SPACING_M)

    def spare_pose(self):
        pose = PoseFilter(self.pose.clones)
        pose.copy(self.pose)
        return pose

    def covariance(self, rows, poses, model, blur_m2):
        """Of one channel at some old samples and then the trail, under one pass model."""
        cosines = np.cos(poses[:, 2, None] - poses[:, 2])
        along_m = np.abs(self.store.along_m[rows, None] - self.store.along_m[rows])
        variance = model.sigma**2 + model.heading_sigma**2
        pattern = model.sigma**2 + model.heading_sigma**2 * np.exp(cosines - 1)
        covariance = pattern * matern(distances(poses[:, :2], poses[:, :2]) / model.length_m)
        covariance += LEVEL_VARIANCE * variance + model.turning_sigma**2 * cosines + model.noise**2 * np.eye(len(rows))
        covariance += model.pass_sigma**2 * matern(along_m / model.pass_length_m)
        slopes = 3 * variance / model.length_m**2 * np.exp(-((along_m[-TRAIL:, -TRAIL:] / model.length_m) ** 2))
        covariance[-TRAIL:, -TRAIL:] += slopes * np.sqrt(np.outer(blur_m2, blur_m2))
        return covariance

    def log_ratio(self, rows, poses, model, blur_m2):
        """Of the scalar's newest block, with the old samples and without."""
        values = self.store.values[rows, 0] - self.model.hyperparameters[0].mean
        covariance, logs = self.covariance(rows, poses, model, blur_m2), []
        covariance *= roughness(covariance, values[:, None], len(rows) - TRAIL)
        for first in (0, len(rows) - TRAIL):
            used = first + np.flatnonzero(np.isfinite(values[first:]))
            given = np.sum(used < len(rows) - tuning.BLOCK_SAMPLES)
            logs.append(student_log_density(*conditional(covariance[np.ix_(used, used)], values[used], given)))
        return logs[0] - logs[1]


def roughness(covariance, values, old):
    """The factor on a Student-t process's covariance, given the first `old` rows of some columns of values."""
    used = np.flatnonzero(np.isfinite(values[:old, 0]))
    squares = np.sum(values[used] * np.linalg.solve(covariance[np.ix_(used, used)], values[used])) / values.shape[1]
    return (FREEDOM + squares) / (FREEDOM + len(used))


def student_log_density(residuals, covariance):
    return stats.multivariate_t(shape=covariance, df=FREEDOM).logpdf(residuals)


def update_of(grid, weights):
    """For weights on the nodes that say nothing of the linear part."""
    size = grid.linear_root.shape[1]
    return grid.update(weights, np.zeros((len(weights), size)), np.eye(size), 1.0)


def at_nodes(scene, grid):
    """For each node, its place on the grid, and the filter with its mean moved there."""
    pose = scene.spare_pose()
    for weights in np.eye(len(grid.log_priors)):
        update = update_of(grid, weights)
        pose.mean[:] = scene.pose.mean + scene.pose.covariance @ update.jacobian.T @ update.mean
        yield update.mean[:2], pose
