"""Refusing fixes that no robot could have reached, such as a receiver's glitch or a spoofed position."""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from hostlink.model.estimates import Floats
from hostlink.model.events import Fix, Start
from onboard.localisation.state.motion import MAX_SPEED_M_S
from onboard.localisation.tuning import FIX_GATE, FIXES_TO_OVERRULE
from onboard.runtime.saved_attributes import SavedAttributes

UNREACHABLE = "fixes refused as too far away to have been reached"

NEAR_M = 50.0  # a smaller jump may be a robot that was picked up, so the filter's own gate judges it
_NEAR_START_M = 1000.0  # likewise from a stated start, which a user may have placed roughly
_GLITCH_S = 60.0  # a jump that lasts longer is no glitch
_ODDS = 3.0  # a rival must last this many times as long as the trusted run, since a change of frame moves the map
_STATED_S = 5.0  # a stated start counts as this long a run of fixes


class Reach(Enum):
    REACHABLE = auto()
    REFUSED = auto()
    NEW_FRAME = auto()  # the jump has lasted, so the earlier fixes were wrong, or were in another frame


@dataclass
class _Run:
    """Fixes in a row, each within reach of the one before."""

    position_m: complex  # of the last
    slack_m: float
    clock_s: float
    lasted_s: float = 0.0
    fixes: int = 1

    def distance_m(self, fix: Fix) -> float:
        return abs(complex(fix.x_m, fix.y_m) - self.position_m)

    def reaches(self, fix: Fix, clock_s: float) -> bool:
        return self.distance_m(fix) <= self.slack_m + _slack_m(fix.sigma_m) + MAX_SPEED_M_S * (clock_s - self.clock_s)

    def extend(self, fix: Fix, clock_s: float) -> None:
        self.lasted_s, self.fixes = self.lasted_s + clock_s - self.clock_s, self.fixes + 1
        self.position_m, self.slack_m, self.clock_s = complex(fix.x_m, fix.y_m), _slack_m(fix.sigma_m), clock_s


class FixJumps:
    """It compares fixes only with one another, so it works however unsure of its pose the robot is."""

    SAVED = SavedAttributes(_trusted=_Run | None, _rival=_Run | None, _replaced=_Run | None)

    def __init__(self) -> None:
        self._followed_m = 0.0  # the last jump that lasted
        self.restart()

    def restart(self) -> None:
        """The robot may be anywhere."""
        self._trusted: _Run | None = None
        self._rival: _Run | None = None
        self._replaced: _Run | None = None  # the run that was trusted before

    def trust_stated(self, start: Start, clock_s: float) -> None:
        slack_m = _NEAR_START_M + _slack_m(start.sigma_m)
        self._trusted = _Run(complex(start.x_m, start.y_m), slack_m, clock_s, _STATED_S, fixes=0)

    def trust_guess(self, start: Start, clock_s: float) -> None:
        """It was made from most of the fixes that are about to come, so those that disagree with it are a glitch."""
        self._trusted = _Run(complex(start.x_m, start.y_m), _slack_m(start.sigma_m), clock_s, _GLITCH_S)

    def judge(self, fix: Fix, clock_s: float) -> Reach:
        trusted, rival = self._trusted, self._rival
        alone = _Run(complex(fix.x_m, fix.y_m), _slack_m(fix.sigma_m), clock_s)
        if trusted is None:
            self._trusted = alone
        elif rival and rival.reaches(fix, clock_s) and rival.distance_m(fix) < trusted.distance_m(fix):
            rival.extend(fix, clock_s)
            # It must far outlast the trusted run, or outlast both a glitch and the journey there.
            needed_s = min(_ODDS * trusted.lasted_s, max(_GLITCH_S, trusted.distance_m(fix) / MAX_SPEED_M_S))
            if rival.fixes < FIXES_TO_OVERRULE or rival.lasted_s <= needed_s:
                return Reach.REFUSED
            self._trusted, self._rival, self._replaced = rival, None, trusted
            self._followed_m = trusted.distance_m(fix)
            return Reach.NEW_FRAME
        elif trusted.reaches(fix, clock_s):
            trusted.extend(fix, clock_s)
            self._rival = None
        else:
            self._rival, replaced = alone, self._replaced
            if replaced and trusted.lasted_s < _GLITCH_S and 2 * replaced.distance_m(fix) < trusted.distance_m(fix):
                alone.lasted_s = _ODDS * trusted.lasted_s  # the fixes are back, so what replaced them was a glitch
            return Reach.REFUSED
        return Reach.REACHABLE

    def covariance(self) -> Floats:
        """Of x, y and heading: while a rival has lasted as long as the trusted run, either may be right."""
        trusted, rival = self._trusted, self._rival
        if not (trusted and rival) or (trusted.fixes and rival.lasted_s < trusted.lasted_s):
            return np.zeros((3, 3))
        return np.diag([1.0, 1.0, 0.0]) * abs(rival.position_m - trusted.position_m) ** 2 / 2

    def warnings(self) -> list[str]:
        if self._trusted and self._rival:
            jump_m = abs(self._rival.position_m - self._trusted.position_m)
            return [f"the fixes have jumped by {jump_m:,.0f} m, which no robot does, so they are not used"]
        followed = f"the fixes jumped by {self._followed_m:,.0f} m and stayed there, so some poses are that far off"
        return [followed] * bool(self._followed_m)


def _slack_m(sigma_m: float) -> float:
    """Half of the least jump that is judged here, and the position's own error."""
    return NEAR_M / 2 + math.sqrt(FIX_GATE) * sigma_m
