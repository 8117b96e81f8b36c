"""How much of a sample's position error it has to itself.

Far from the start the whole track may be metres off, while passes over one place agree to centimetres. Only what they
do not share blurs the map.
"""

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices, snapped_m
from onboard.localisation import tuning
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.filter import FIRST_CLONE


def clone_covariances(bank: FilterBank, clones: Indices) -> Floats:
    """Rows of xx, xy and yy of their positions, over all the filters."""
    xs = FIRST_CLONE + 3 * clones[:, None]
    rows, columns = np.add(xs, (0, 0, 1)), np.add(xs, (0, 1, 1))
    weighted = zip(bank.filters, bank.weights.tolist(), strict=True)
    return np.asarray(sum(weight * pose.covariance[rows, columns] for pose, weight in weighted))


def unshared(between: Floats, clones: Indices, places_m: Floats, spacing_m: float) -> Floats:
    """The share of each sample's variance that the first and the last sample in its square of ground do not have.

    `between` has the trace of the covariance of each two clones' positions.
    """
    squares = np.floor(snapped_m(places_m[:, :2], spacing_m) / (tuning.SHARED_CELLS * spacing_m)) @ (1.0, 1 << 26)
    _, first, which = np.unique(squares, return_index=True, return_inverse=True)
    last = np.zeros_like(first)
    np.maximum.at(last, which, np.arange(len(which)))
    own = between.diagonal()
    others = clones[np.stack([first[which], last[which]])]
    shares = (1 - 2 * between[clones, others] / (own[clones] + own[others] + 1e-300)).max(axis=0, initial=0.0)
    # Samples that one clone stands for have errors of their own about it.
    least = 2 * (tuning.OWN_ERROR_CELLS * spacing_m) ** 2 / (places_m[:, 2] + places_m[:, 4] + 1e-300)
    return np.asarray(np.clip(np.maximum(shares, least), 0.0, 1.0))
