"""The one Kalman update: a factor, applied to every filter of the bank."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from onboard.localisation.state.bank import FilterBank, student_score
from onboard.localisation.state.blocks import Block
from onboard.localisation.state.factors import Factor, Held, PoseKey, Recent
from onboard.localisation.state.filter import PoseFilter

_EYE = np.eye(3)
_ROUNDING = 1e-12  # of a covariance's trace: a very long ellipse has no correct digits across it


class Innovation(NamedTuple):
    """What one filter made of a factor, before it was corrected."""

    value: Floats  # measured less predicted
    covariance: Floats
    precision: Floats
    cross: Floats  # the covariance of the state with the prediction
    squares: float  # the value's squared Mahalanobis length

    @property
    def score_nats(self) -> float:
        return student_score(self.squares, math.log(_determinant(self.covariance)), len(self.value))


def update(
    bank: FilterBank,
    factor: Factor,
    *,
    evidence: float = 1.0,
    extra_variance: float = 0.0,
    on_outlier: Callable[[PoseFilter, Innovation], bool] | None = None,
    only: Callable[[PoseFilter], Sequence[Block] | None] | None = None,
) -> list[Innovation | None]:
    """Returns each filter's innovation, or None if it has forgotten a pose that the factor reads.

    The filters are scored on their predictions, to the power `evidence`. `on_outlier` may widen a filter to explain an
    outlier, and then returns True. `only` may name the blocks of a filter that alone are corrected.
    """
    for block in factor.blocks:
        bank.use(block)
    innovations, is_used = [], False
    for pose in bank.filters:
        innovations.append(innovation := innovate(pose, factor, extra_variance))
        if innovation is None:
            continue
        weight = factor.loss.filter_weight(innovation.squares)
        if weight < 1.0 and on_outlier and on_outlier(pose, innovation):
            innovation, weight = innovate(pose, factor, extra_variance) or innovation, 1.0
        if weight:
            is_used = True
            precision = weight * innovation.precision
            if blocks := only and only(pose):
                pose.correct_only(pose.states(*blocks), innovation.cross, precision @ innovation.value, precision)
            else:
                pose.correct(innovation.cross, precision @ innovation.value, precision)
    if evidence and is_used and bank.learning and None not in innovations:
        bank.weigh([evidence * each.score_nats for each in innovations if each])
    return innovations


def innovate(pose: PoseFilter, factor: Factor, extra_variance: float = 0.0) -> Innovation | None:
    """Compare a factor with one filter's prediction. Its blocks must be in use."""
    readings = [_read(pose, key) for key in factor.poses]
    values, states = [], list[int]()
    for reading in readings:
        if reading is None:
            return None
        values.append(reading[0])
        states += reading[1]
    for block in factor.blocks:
        pose.propagate(block)
        values.append(pose.value(block))
        states += pose.states(block)
    residual, jacobians = factor.residual(*values)
    for number, reading in enumerate(readings):
        if reading and reading[2] is not _EYE:
            jacobians[number] = jacobians[number] @ reading[2]
    jacobian = np.concatenate(jacobians, axis=1)
    cross = (jacobian @ pose.covariance[states]).T
    covariance = jacobian @ cross[states]
    covariance.flat[:: len(covariance) + 1] += max(factor.variance + extra_variance, _ROUNDING * covariance.trace())
    precision = np.asarray(1 / covariance if len(covariance) == 1 else np.linalg.inv(covariance), np.float64)
    return Innovation(-residual, covariance, precision, cross, float(residual @ precision @ residual))


def _read(pose: PoseFilter, key: PoseKey) -> tuple[Floats, list[int], Floats] | None:
    """A pose, the states that it is read from, and its Jacobian in them."""
    if isinstance(key, Recent):
        if key.age_s <= 0.0:
            return pose.mean[:3].copy(), [0, 1, 2], _EYE
        return pose.recent_pose(key.age_s)
    if isinstance(key, Held):
        return pose.value(key.block), pose.states(key.block), _EYE
    rows = pose.rows(key.clone)
    return pose.mean[rows] + key.offsets[pose.number], list(range(rows.start, rows.stop)), _EYE


def _determinant(matrix: Floats) -> float:
    return max(float(matrix[0, 0] if len(matrix) == 1 else np.linalg.det(matrix)), 1e-300)
