"""Bringing a state of version 2 up to date. Its samples have no numbers, and its maps do not list those that they
hold. Every hypothesis is awake.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from onboard.runtime.named_arrays import prefixed


def upgraded(saved: Mapping[str, NDArray]) -> dict[str, NDArray]:
    arrays = dict(saved)
    if (clocks_s := saved.get("estimator/ledger/clocks_s")) is not None:
        arrays["estimator/ledger/numbers"] = 1 + np.argsort(np.argsort(clocks_s, kind="stable"))
    for number, writes in enumerate(saved["atlas/writes"].tolist()):
        log_weights = saved[f"atlas/{number}/log_weights"]
        added = {
            "contenders": np.arange(len(log_weights)),
            "auditions": np.zeros((3, *log_weights.shape)),
            "tallies": np.array([writes, 0, writes, 0]),
            "numbers": np.zeros(0, np.int64),
            "samples": np.zeros(0),
            "listed": np.array(False),
            "clock_s": np.array(saved.get("estimator/progress", (0.0, 0.0))[1]),
            "stale": np.array(len(saved.get("estimator/writer/rewrites", ())) > 0),
        }
        arrays |= prefixed(f"atlas/{number}", added)
    return arrays | {"atlas/places_m": np.zeros((0, 5))}
