"""Bringing a state of version 3 or 4 up to date. Its sensors' states are in a fixed table, between the robot's and the
clones. What version 4 had under way, such as an open match, refers to that table, and is dropped.
"""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from onboard.localisation.robot_guess import RobotGuess
from onboard.localisation.state.blocks import Allocated, Block, Kind, encode_blocks
from onboard.localisation.state.filter import from_upper

FIRST_CLONE = 39

_ROBOT_STATES, _FIRST_VECTOR = 9, 15
_TABLE = {
    "gyro/bias": ([9], Kind.PLAIN),
    "gyro/gain": ([10], Kind.PLAIN),
    "compass/offset": ([12], Kind.HEADING_OFFSET),
    "compass/deviation": ([13, 14], Kind.PLAIN),
}
_VECTOR_PARTS = {"iron": Kind.PLAIN, "here": Kind.VECTORS, "mean": Kind.VECTORS}


def upgraded(saved: Mapping[str, NDArray]) -> dict[str, NDArray]:
    mean, covariance = saved["estimator/pose/mean"], from_upper(saved["estimator/pose/covariance"])
    used = {name: entry for name, entry in _TABLE.items() if covariance[entry[0][0], entry[0][0]]}
    for vector in range(len(saved.get("estimator/vectors/mapped_irons", ())) // 2):
        for part, (name, kind) in enumerate(_VECTOR_PARTS.items()):
            first = _FIRST_VECTOR + 6 * vector + 2 * part
            used[f"vector/{vector}/{name}"] = [first, first + 1], kind
    order = [*range(_ROBOT_STATES), *range(FIRST_CLONE, len(mean)), *(row for rows, _ in used.values() for row in rows)]
    clock_s = float(saved["estimator/pose/progress"][0])
    blocks = [
        Allocated(Block(name, (0.0,) * len(rows), math.inf, 0.0, kind), rows, clock_s)
        for name, (rows, kind) in used.items()
    ]
    arrays = {name: array for name, array in saved.items() if not name.startswith("estimator/running/")}
    if (values := saved.get("estimator/ledger/values")) is not None:  # nothing is known of how they were read
        arrays["estimator/ledger/rates"] = np.zeros(values.shape, np.float32)
        arrays["estimator/ledger/conditions"] = np.zeros((len(values), 6))
        arrays["estimator/ledger/visit_after"] = saved["estimator/ledger/added"]
        arrays["estimator/robot"] = RobotGuess().array()
    return arrays | {
        "estimator/pose/mean": mean[order],
        "estimator/pose/covariance": covariance[np.ix_(order, order)][np.triu_indices(len(order))],
        "estimator/pose/blocks": encode_blocks(blocks),
    }
