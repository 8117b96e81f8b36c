"""Giving the filters what a `FrameAlignment` finds."""

import cmath
import math
from collections import Counter

import numpy as np

from hostlink.model.events import Fix, Start
from onboard.localisation.sensors.fixes import GATED, TOO_LATE, FixGate
from onboard.localisation.sensors.frame_alignment import FrameAlignment
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.clones import ClonePool
from onboard.localisation.state.frame_move import FrameMove

_CARRIED_SIGMAS = 10.0  # of a fix; a sensor with no odometry that has gone so far is not a parked robot


class FrameFinder:
    """With no odometry there is no track to fit. The first fix then gives the position, and the heading waits."""

    def __init__(self, bank: FilterBank, pool: ClonePool, gate: FixGate, counts: Counter[str]) -> None:
        self._bank, self._pool, self._gate, self._counts = bank, pool, gate, counts
        self.alignment = FrameAlignment()

    def wants(self, fix: Fix, has_odometry: bool) -> bool:
        """Whether this fix is for `take`. If not, the filters can use it as it is."""
        bank, alignment = self._bank, self.alignment
        if bank.leader.heading_is_measured or (not has_odometry and bank.travelled_m > _CARRIED_SIGMAS * fix.sigma_m):
            alignment.know("heading")
        if alignment.unknown == ("heading",) and not has_odometry:
            self._await_heading(fix)
            return False
        return bool(alignment.unknown)

    def take(self, fix: Fix, age_s: float, has_odometry: bool) -> FrameMove | None:
        """Returns how the filters have moved, if they have."""
        alignment, leader = self.alignment, self._bank.leader
        if (then := leader.recent_pose(age_s)) is None:
            self._counts[TOO_LATE] += 1
            return None
        if not alignment.add(
            complex(*then[0][:2]) + self._gate.arm.stated_m * cmath.rect(1.0, then[0][2]), fix, leader.covariance
        ):
            self._counts[GATED] += 1
            return None
        self._gate.note_use()
        found = alignment.is_found(leader.covariance)
        if (move := alignment.move(exactly=found or not has_odometry)) is None:
            return None
        for pose in self._bank.filters:
            pose.move_frame(move.turn_rad, move.shift_m)
            self._pool.turn_offsets(pose, np.full(pose.clones, move.turn_rad))
        if found or not has_odometry:
            self._anchor(3 if found and "heading" in alignment.unknown else 2)
            if not found:
                self._await_heading(fix)
        return move

    def settle(self) -> None:
        """The track is about to break, so no later fix can be fitted to it. The frame is taken as it stands."""
        if self.alignment.has_fixes:
            self._anchor(3 if "heading" in self.alignment.unknown else 2)
        self.alignment.cancel()

    def _anchor(self, states: int) -> None:
        leader = self._bank.leader
        covariance = self.alignment.covariance(complex(*leader.position_m), leader.covariance)[:states, :states]
        for pose in self._bank.filters:
            pose.anchor(covariance)
        self.alignment.cancel()

    def _await_heading(self, fix: Fix) -> None:
        x_m, y_m = self._bank.leader.position_m.tolist()
        self.alignment.begin(Start(fix.time_s, x_m, y_m, 0.0, fix.sigma_m, math.pi, ("heading",)))
