"""The pose filter's compiled steps, which every filter of the bank takes. Each keeps the covariance symmetric."""

import math

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.field.solver.lapack import kernel
from onboard.localisation.state.motion import (
    DRIFT_X,
    DRIFT_Y,
    HEADING,
    ROBOT_STATES,
    SPEED_SCALE,
    TURN_BIAS,
    TURN_SCALE,
    VEER,
    Leg,
    LegNumbers,
    X,
    Y,
)
from onboard.runtime.compiling import compiled_apart


def move(robot: Floats, leg: Leg) -> tuple[Floats, Floats]:
    """The robot's states after one leg, by the midpoint rule, and their Jacobian in the states before it."""
    moved, jacobian = robot.astype(np.float64), np.eye(ROBOT_STATES)
    jacobian[:TURN_BIAS] = _move(moved, leg.numbers)
    return moved, jacobian


@kernel
def _move(robot: Floats, leg: LegNumbers) -> Floats:
    """Move the pose in place. Returns its rows of the Jacobian."""
    duration_s, turning_s, distance_m, claimed_rad, sideways_m = leg
    turn_rad = claimed_rad * (1.0 + robot[TURN_SCALE]) - robot[TURN_BIAS] * turning_s + robot[VEER] * distance_m
    cos, sin = math.cos(robot[HEADING] + turn_rad / 2), math.sin(robot[HEADING] + turn_rad / 2)
    rolled_x_m, rolled_y_m = distance_m * cos - sideways_m * sin, distance_m * sin + sideways_m * cos
    step_x_m, step_y_m = rolled_x_m * (1.0 + robot[SPEED_SCALE]), rolled_y_m * (1.0 + robot[SPEED_SCALE])
    robot[X] += step_x_m + robot[DRIFT_X] * duration_s
    robot[Y] += step_y_m + robot[DRIFT_Y] * duration_s
    robot[HEADING] += turn_rad
    jacobian = np.zeros((TURN_BIAS, ROBOT_STATES))
    jacobian[X, X] = jacobian[Y, Y] = jacobian[HEADING, HEADING] = 1.0
    jacobian[X, HEADING], jacobian[Y, HEADING] = -step_y_m, step_x_m
    jacobian[X, SPEED_SCALE], jacobian[Y, SPEED_SCALE] = rolled_x_m, rolled_y_m
    jacobian[X, DRIFT_X] = jacobian[Y, DRIFT_Y] = duration_s
    jacobian[HEADING, TURN_BIAS], jacobian[HEADING, TURN_SCALE], jacobian[HEADING, VEER] = (
        -turning_s,
        claimed_rad,
        distance_m,
    )
    for state in (TURN_BIAS, TURN_SCALE, VEER):
        jacobian[X, state], jacobian[Y, state] = (
            -step_y_m / 2 * jacobian[HEADING, state],
            step_x_m / 2 * jacobian[HEADING, state],
        )
    return jacobian


@kernel
def predict(mean: Floats, covariance: Floats, leg: LegNumbers, variances: tuple[float, float]) -> None:
    """Only position and heading change, so only their rows and columns of the covariance do."""
    jacobian, size = _move(mean, leg), len(mean)
    rows = np.zeros((TURN_BIAS, size))
    for row in range(TURN_BIAS):
        for inner in range(ROBOT_STATES):
            slope = jacobian[row, inner]
            if slope != 0.0:
                for column in range(size):
                    rows[row, column] += slope * covariance[inner, column]
    for column in range(TURN_BIAS, size):
        for row in range(TURN_BIAS):
            covariance[row, column] = covariance[column, row] = rows[row, column]
    for row in range(TURN_BIAS):
        for column in range(row + 1):
            total = 0.0
            for inner in range(ROBOT_STATES):
                total += rows[row, inner] * jacobian[column, inner]
            covariance[row, column] = covariance[column, row] = total
    covariance[X, X] += variances[0]
    covariance[Y, Y] += variances[0]
    covariance[HEADING, HEADING] += variances[1]


@kernel
def copy_states(covariance: Floats, source: int, target: int, count: int) -> None:
    """Give `count` states from `target` on the covariances of those from `source` on."""
    for offset in range(count):
        for column in range(len(covariance)):
            covariance[target + offset, column] = covariance[source + offset, column]
    for row in range(len(covariance)):
        for offset in range(count):
            covariance[row, target + offset] = covariance[row, source + offset]


@kernel
def add_states(covariance: Floats, targets: Indices, sources: Indices, slopes: Floats) -> None:
    """The covariance after each target state gains its slope times its source state."""
    for number in range(len(targets)):
        target, source, slope = targets[number], sources[number], slopes[number]
        for column in range(len(covariance)):
            covariance[target, column] += slope * covariance[source, column]
        covariance[target, target] += slope * covariance[target, source]
        for row in range(len(covariance)):
            covariance[row, target] = covariance[target, row]


@kernel
def subtract_squares(covariance: Floats, roots: Floats, signs: Floats) -> None:
    """Take sign * root' root from the covariance, for each row of `roots` and each sign of 1 or -1.

    Both halves get the same operations in the same order, so they stay equal to the last bit. BLAS does not promise
    that, and a Kalman update amplifies any difference between them.
    """
    for row in range(len(covariance)):
        for first in range(0, len(roots), 2):  # two at a time, since a pass over the row costs more than the sums
            second = min(first + 1, len(roots) - 1)
            one, other = signs[first] * roots[first, row], signs[second] * roots[second, row] * (second - first)
            if one != 0.0 or other != 0.0:
                for column in range(len(covariance)):
                    covariance[row, column] -= one * roots[first, column] + other * roots[second, column]


@compiled_apart
def warm_up() -> None:
    """Compile the kernels, or load them from numba's cache."""
    predict(np.zeros(ROBOT_STATES), np.eye(ROBOT_STATES), (0.0, 0.0, 0.0, 0.0, 0.0), (0.0, 0.0))
    copy_states(np.eye(2), 0, 1, 1)
    add_states(np.eye(2), np.arange(1), np.arange(1), np.ones(1))
    subtract_squares(np.eye(2), np.eye(2), np.ones(2))
    move(np.zeros(ROBOT_STATES), Leg(0.0, 0.0, 0.0))
