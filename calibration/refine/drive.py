"""All that refinement needs of some runs, as arrays. A position is the complex number x + iy, in metres.

Time is cut into the odometer's legs. *Moment* k is the end of leg k, and runs follow one another on one count.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from hostlink.model.events import Start
from onboard.field.model.lattice import Indices
from onboard.field.multichannel import Group
from onboard.frontend.vectors import VectorChannels
from onboard.localisation.calibration.model import Calibration
from onboard.localisation.calibration.mounts import Arm
from onboard.localisation.calibration.terms import Effect
from onboard.localisation.samples.channel_model import PassCovariance
from onboard.localisation.samples.site_map import SiteMap
from onboard.localisation.settings import MotionSettings
from onboard.localisation.state.blocks import Estimates
from onboard.localisation.state.current import Current
from onboard.localisation.state.factors import Factor
from onboard.maths.se2 import Points

Flags = NDArray[np.bool_]
Rows = NDArray[np.void]


def _columns(floats: str, **others: str) -> np.dtype:
    return np.dtype([*((name, "f8") for name in floats.split()), *others.items()])


# The measured heading is nan if there is none. The variances that the user stated are apart from the others, whose
# scale is learnt. The last three are what the online estimator made of the leg.
LEG = _columns(
    "duration_s distance_m turn_rad sideways_m measured_rad position_m2 heading_rad2 stated_m2 stated_rad2 online_rad",
    online_m="c16",
    lost="?",
)
VIEW = _columns("offset_rad variance_rad2", moment="i8")  # of the frame's heading from the robot's
# A late fix falls between two moments. A view is a row of the drive's `views`, or -1. One of a saved map's has only its
# heading, which is otherwise nan.
FACTOR_POSE = _columns("moment", view="i8", saved_rad="f8")
# The offset is from the robot, at the online heading. `online_m` is the online estimator's last word on where the
# robot then was, or nan. `epoch` counts the resets of the map.
SAMPLE = _columns("online_rad", moment="i8", epoch="i8", visit="i8", offset_m="c16", online_m="c16")
# A moment for which the result needs a pose.
ESTIMATE = _columns("time_s online_sigma_m", moment="i8", run="i8", online_m="c16", reckoned_m="c16")


@dataclass(frozen=True)
class Beginning:
    """The robot is put at a known pose by a leg of no duration. Its wheels are calibrated afresh from there."""

    moment: int
    start: Start
    calibration_sigmas: Floats
    learnt: Flags  # which of those were not stated


@dataclass(frozen=True)
class Move:
    """The robot was moved about this far, unknown to its wheels, at some time between two moments."""

    after: int
    until: int
    distance_m: float


@dataclass(frozen=True)
class Factors:
    """All the factors of one class."""

    stacked: Factor  # with an array in place of each number
    poses: Rows  # (key, factor)


@dataclass(frozen=True)
class Channels:
    """The samples' values, and what the online estimator learnt of them."""

    groups: list[Group]  # the names, in order; those of a group are read together
    values: Floats  # (sample, channel), nan where missing; vectors as they were read
    rates: Floats
    conditions: Floats
    calibration: Calibration  # with every visit
    arm: Arm
    left_out: tuple[Effect, ...]  # of self-calibration
    vectors: VectorChannels
    mean_turns: Points  # (sample, vector)
    hard_irons: Points
    covariances: dict[int, PassCovariance]  # of the channels that are known well enough to localise by
    evidence_nats: float  # that the field repeats


@dataclass(frozen=True)
class DriveLog:
    legs: Rows
    factors: list[Factors]
    views: Rows
    blocks: Estimates  # the online estimator's last
    samples: Rows
    channels: Channels
    beginnings: list[Beginning]
    moves: list[Move]
    epoch: int  # of the samples that belong in the final map
    learnt: MotionSettings | None  # the wheels' noise, if any of it was learnt
    current: Current | None  # the hypothesis that the online estimator came to
    saved: SiteMap | None = None  # a map that the drive began on, which stays where it is

    @cached_property
    def clock_s(self) -> Floats:
        return np.cumsum(self.legs["duration_s"])

    def pieces(self) -> Indices:
        """For each moment, the number of its stretch of unbroken odometry, or -1 if it is within a move."""
        cuts = np.zeros(len(self.legs), np.int64)
        cuts[[beginning.moment for beginning in self.beginnings] + [move.until for move in self.moves]] = 1
        pieces = np.cumsum(cuts) - 1
        for move in self.moves:
            pieces[move.after + 1 : move.until] = -1
        return pieces

    def placed(self) -> Flags:
        """The moments that odometry joins to one at which the online estimator knew where it was."""
        pieces = self.pieces()
        return (pieces >= 0) & np.isin(pieces, pieces[~self.legs["lost"]])
