"""Choosing which of some groups of linear terms the evidence supports, and their posterior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices


class Selection(NamedTuple):
    """In units of each term's prior deviation."""

    chosen: list[int]  # the groups
    mean: Floats  # 0 outside those
    covariance: Floats  # outside those it is diagonal, and allows for the chance that the group is there after all


def select(information: Floats, pull: Floats, groups: Sequence[Indices], prior_nats: Floats) -> Selection:
    """Each group is either absent or standard normal, with these log prior odds. The log likelihood of the terms x is
    pull . x - x . information . x / 2.

    The group with the highest posterior odds is taken in, given those before it, until none has odds above even.
    """
    size, width = len(pull), max(map(len, groups))
    padded = np.array([np.pad(group, (0, width - len(group)), constant_values=size) for group in groups])
    left, left_pull = np.pad(information, (0, 1)), np.pad(pull, (0, 1))
    chosen: list[int] = []
    while True:
        precisions = left[padded[:, :, None], padded[:, None]] + np.eye(width)
        covariances = np.linalg.inv(precisions)
        means = (covariances @ left_pull[padded][:, :, None])[:, :, 0]
        odds_nats = prior_nats + ((means * left_pull[padded]).sum(axis=1) - np.linalg.slogdet(precisions)[1]) / 2
        odds_nats[chosen] = -np.inf
        if not odds_nats[best := int(odds_nats.argmax())] > 0.0:
            break
        chosen.append(best)
        cross = left[:, padded[best]]
        left, left_pull = left - cross @ covariances[best] @ cross.T, left_pull - cross @ means[best]
    mean, variances = np.zeros(size + 1), np.zeros(size + 1)
    chances = np.exp(-np.logaddexp(0.0, -odds_nats))
    variances[padded] = chances[:, None] * (means**2 + covariances.diagonal(axis1=1, axis2=2))
    covariance = np.diag(variances[:size])
    if chosen:
        used = np.concatenate([groups[group] for group in chosen])
        covariance[np.ix_(used, used)] = own = np.linalg.inv(information[np.ix_(used, used)] + np.eye(len(used)))
        mean[used] = own @ pull[used]
    return Selection(chosen, mean[:size], covariance)
