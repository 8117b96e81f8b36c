"""What comes out of the estimator."""

import math
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

SIGMAS_95 = math.sqrt(-2 * math.log(0.05))  # the radius that holds 95% of a 2-D Gaussian


class PoseState(StrEnum):
    """What a pose rests on."""

    DEAD_RECKONING = "dead-reckoning"
    FIXES = "fixes"
    FIELD_AIDED = "field-aided"
    LOST = "lost"


STATES = tuple(PoseState)  # a state is stored and sent as its index here


class Grade(StrEnum):
    """How far a result can be trusted, from best to worst."""

    GOOD = "good"
    DOUBTFUL = "doubtful"
    FAILED = "failed"


@dataclass(frozen=True, slots=True)
class Verdict:
    """The estimator's check of itself, from its own innovations. Each reason is a phrase that a user can act on."""

    grade: Grade = Grade.GOOD
    reasons: tuple[str, ...] = ()

    def tables(self) -> dict[str, str | list[str]]:
        """Its keys in `summary.json` and in a status message."""
        return {"verdict": str(self.grade), "reasons": list(self.reasons)}

    def __str__(self) -> str:
        return f"{self.grade}: {'; '.join(self.reasons)}" if self.reasons else str(self.grade)


@dataclass(frozen=True, slots=True)
class Estimate:
    """The pose as known at `time_s`, with the plain dead-reckoned position for comparison."""

    time_s: float
    x_m: float
    y_m: float
    heading_rad: float
    var_x_m2: float
    cov_xy_m2: float
    var_y_m2: float
    var_heading_rad2: float
    state: PoseState
    mapping: bool  # false while lost or outside the area
    reckoned_x_m: float
    reckoned_y_m: float


def widest_sd_m(pose: Estimate) -> float:
    """The position's standard deviation along the long axis of its ellipse."""
    half_gap_m2 = (pose.var_x_m2 - pose.var_y_m2) / 2
    return math.sqrt(max(pose.var_y_m2 + half_gap_m2 + math.hypot(half_gap_m2, pose.cov_xy_m2), 0.0))


def ellipse_outlines(centres_m: ArrayLike, covariances_m2: ArrayLike) -> Floats:
    """(N, point, 2): the 95% ellipses of (N, 2) centres with (N, 2, 2) covariances."""
    variances, directions = np.linalg.eigh(np.nan_to_num(np.asarray(covariances_m2, float)))
    angles = np.linspace(0, 2 * np.pi, 49)
    radii = SIGMAS_95 * np.sqrt(variances.clip(0))
    outlines = directions @ (radii[:, :, None] * np.array([np.cos(angles), np.sin(angles)]))
    return np.asarray(np.asarray(centres_m, float)[:, None, :] + outlines.transpose(0, 2, 1))


@dataclass(frozen=True, slots=True)
class WeightedHypothesis:
    """One setting of the hyperparameters, in its channel's units, and its posterior probability."""

    length_m: float
    sigma: float
    noise: float
    weight: float


@dataclass(frozen=True, slots=True)
class MapSummary:
    """The whole map in each channel's own units. `mean` and `sd` are (channel, y, x); there may be no channel yet.

    A map with no bounds grows from one summary to the next, and is NaN at the sites far from the track.
    """

    x_m: Floats
    y_m: Floats
    channels: tuple[str, ...]
    mean: Floats
    sd: Floats
    hypotheses: dict[str, list[WeightedHypothesis]] = field(default_factory=dict)


def without_unit(channel: str) -> str:
    """`Temp` for `Temp (C)`, and nothing for a name that has no unit."""
    return channel.rpartition(" (")[0]


def summary_channel(summary: MapSummary, name: str) -> int | None:
    """The number of the channel with this name. `Temp (C)` is also found as `Temp`."""
    for names in (summary.channels, [without_unit(each) for each in summary.channels]):
        if name in names:
            return names.index(name)
    return None
