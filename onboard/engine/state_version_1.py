"""Bringing a state of version 1 up to date. It has fewer robot states, no sensors' and no views, and its clones are
positions: their headings become exact ones of 0, to which each sample's own is added.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from onboard.engine.state_version_4 import FIRST_CLONE
from onboard.localisation import tuning
from onboard.vision.unwrap import COLUMNS, ROWS

_ROBOT_STATES, _RECENT_CLONES = 7, 14


def upgraded(saved: Mapping[str, NDArray]) -> dict[str, NDArray]:
    arrays, none = dict(saved), np.zeros(0, np.int64)
    added = _pose(saved["estimator/pose/mean"], saved["estimator/pose/covariance"])
    if "estimator/ledger/knots" in saved:
        count = len(saved["estimator/ledger/knots"])
        added |= {"ledger/loose_rad2": np.zeros(count), "ledger/rotors": np.zeros((count, 0))}
        added["vectors/mapped_irons"] = np.zeros(0)
    if (trust := arrays.pop("estimator/character/trust", None)) is not None:
        exact = tuning.FIRST_PASS_WEIGHTS[0]
        added["character/pass_weights"] = np.column_stack([exact * trust, (1 - exact) * trust, 1 - trust])
        added["character/evidence"] = np.array(tuning.EVIDENCE_NATS[1] * trust.max())
        added |= {f"views/{name}": none for name in ("knots", "headings_rad", "loose_rad2", "numbers")}
        added |= {"views/offsets_m": np.zeros((0, 2)), "views/views": np.zeros((0, ROWS, COLUMNS), np.uint8)}
        added |= {"views/added": np.array(0), "mount/numbers": np.zeros(4)}
        added["mount/squares_rad2"] = np.zeros((2, len(tuning.DELAYS_S)))
    return arrays | {f"estimator/{name}": array for name, array in added.items()}


def _pose(old_mean: NDArray, old_upper: NDArray) -> dict[str, NDArray]:
    clones = (len(old_mean) - _ROBOT_STATES) // 2 - _RECENT_CLONES
    old, upper = np.zeros((len(old_mean),) * 2), np.triu_indices(len(old_mean))
    old[upper] = old.T[upper] = old_upper
    places = np.r_[:_ROBOT_STATES, (FIRST_CLONE + 3 * np.arange(clones)[:, None] + (0, 1)).ravel()]
    size = FIRST_CLONE + 3 * clones
    mean, covariance = np.zeros(size), np.zeros((size, size))
    mean[places], covariance[np.ix_(places, places)] = old_mean[: len(places)], old[: len(places), : len(places)]
    return {"pose/mean": mean, "pose/covariance": covariance[np.triu_indices(size)], "pose/evidence": np.zeros(0)}
