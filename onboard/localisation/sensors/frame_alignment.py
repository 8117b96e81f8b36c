"""Finding the start from fixes, when the user did not state it.

Until fixes come, the robot maps in a frame of its own. An EKF cannot learn a heading that may be anything, so the
first fixes are not given to it. They are fitted to its track by a rigid transform, which moves the track and the map
into the fixes' frame. When the fit knows the heading well enough for a linearised filter, the filter takes over.
"""

import cmath
import math
from dataclasses import replace

import numpy as np

from hostlink.model.estimates import Floats
from hostlink.model.events import Fix, Start
from onboard.localisation.state.frame_move import FrameMove
from onboard.localisation.tuning import FIX_GATE, FIXES_TO_OVERRULE
from onboard.maths.se2 import Points, as_pairs, as_points
from onboard.runtime.saved_attributes import SavedAttributes

_OWN_SIGMA = 0.01  # metres and radians: a start in the frame that it defines
_MOST_PAIRS = 32  # beyond this, the two nearest are merged
_LEAST_FIXES = 3  # so that one bad fix cannot set the heading
_LEAST_SIGMA_M = 0.05  # of a fix here: over a shorter baseline, the antenna's offset would pass for a heading
_FOUND_RAD = 0.1  # the deviation at which the filter takes over: a linear correction then bends a track by 0.5%
_USEFUL_RAD = 0.5  # a heading that is known less well than this is not applied
_ODOMETRY_SHARE = 0.2  # of a distance, by which uncalibrated odometry may misjudge it
_APPLIED_SIGMAS = 0.5  # a smaller correction waits, since each one rebuilds the map


class FrameAlignment:
    """Each pair is a position that the filter believed, and the fix of that moment."""

    SAVED = SavedAttributes(
        unknown=tuple[str, ...],
        _pairs=np.ndarray,
        _guess=Start,
        _fixes=int,
        _disagreeing=int,
        _position_m2=float,
        _heading_rad2=float,
    )

    def __init__(self) -> None:
        self.cancel()

    def cancel(self) -> None:
        """The frame is known, or fixes are no longer what will find it."""
        self.unknown: tuple[str, ...] = ()  # of "position" and "heading"
        self._pairs: Floats = np.zeros((5, 0))  # the believed x and y, the fix's x and y, and its variance
        self._guess = Start(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        self._fixes = self._disagreeing = 0
        self._position_m2 = self._heading_rad2 = 0.0  # the filter's variances, at the last fix and at the first

    def begin(self, start: Start) -> None:
        """The robot is at `start`, whose unknown parts are a guess."""
        self.cancel()
        self.unknown, self._guess = start.unknown, start
        if start.unknown and "position" not in start.unknown:
            self._append(complex(start.x_m, start.y_m), complex(start.x_m, start.y_m), start.sigma_m**2)

    def within(self, start: Start) -> Start:
        """The start as the filter takes it: exact in the robot's own frame, whose error is kept here."""
        most = {part: _OWN_SIGMA for part in start.unknown if part in self.unknown}
        return replace(
            start,
            sigma_m=min(start.sigma_m, most.get("position", math.inf)),
            heading_sigma_rad=min(start.heading_sigma_rad, most.get("heading", math.inf)),
        )

    def know(self, known: str) -> None:
        self.unknown = tuple(part for part in self.unknown if part != known)
        if not self.unknown:
            self.cancel()

    @property
    def has_fixes(self) -> bool:
        return self._fixes > 0

    def add(self, believed_m: complex, fix: Fix, covariance: Floats) -> bool:
        """Take in a fix, with the filter's covariance of x, y and heading. False if it disagrees with the others."""
        fixed_m, variance_m2 = complex(fix.x_m, fix.y_m), max(fix.sigma_m, _LEAST_SIGMA_M) ** 2
        position_m2 = float(covariance[0, 0] + covariance[1, 1]) / 2
        # Odometry drifts, so earlier pairs say less and less of where the robot is now.
        self._pairs[4] += max(position_m2 - self._position_m2, 0.0)
        self._position_m2 = position_m2
        if len(self._variances_m2) and not self._agrees(believed_m, fixed_m, variance_m2):
            self._disagreeing += 1
            if self._disagreeing < (min(self._fixes + 1, FIXES_TO_OVERRULE) if self._fixes else FIXES_TO_OVERRULE):
                return False
            self.begin(Start(0.0, 0.0, 0.0, 0.0, unknown=tuple(sorted({"position", *self.unknown}))))
            self._position_m2 = position_m2
        self._heading_rad2 = self._heading_rad2 if self._fixes else float(covariance[2, 2])
        self._fixes, self._disagreeing = self._fixes + 1, 0
        self._append(believed_m, fixed_m, variance_m2)
        return True

    def is_found(self, covariance: Floats) -> bool:
        """Whether more fixes would not help: the heading is known well, or the odometry's drifts by as much."""
        if "heading" not in self.unknown:
            return True
        enough_rad2 = np.clip(self._drift_rad2(covariance), _FOUND_RAD**2, _USEFUL_RAD**2)
        return self._fixes >= _LEAST_FIXES and self._fit()[1] <= enough_rad2

    def move(self, exactly: bool) -> FrameMove | None:
        """The transform that lays the track on the fixes, which the caller must apply. None if it is too small."""
        (turn_rad, turn_rad2), (believed_m, fixed_m, centre_m2) = self._fit(), self._centres()
        if self._fixes < _LEAST_FIXES or turn_rad2 > _USEFUL_RAD**2:
            turn_rad = 0.0
        squares = abs(fixed_m - believed_m) ** 2 / centre_m2 + (turn_rad**2 / turn_rad2 if turn_rad else 0.0)
        # A guess that was made from later fixes too stands while these bear it out.
        if not exactly and squares < (FIX_GATE if self._guess.from_fixes else _APPLIED_SIGMAS**2):
            return None
        move = FrameMove(turn_rad, fixed_m - cmath.rect(1.0, turn_rad) * believed_m, "position" in self.unknown)
        self._pairs[:2] = as_pairs(move.rotation * self._believed_m + move.shift_m).T
        return move

    def covariance(self, position_m: complex, own: Floats) -> Floats:
        """What the frame's error adds to `own`, the filter's covariance of x, y and heading at this position."""
        if not self.unknown:
            return np.zeros((3, 3))
        guess = self._guess
        centre_m, centre_m2, turn_rad2 = complex(guess.x_m, guess.y_m), 0.0, 0.0
        if self._fixes:
            centre_m, fixed_m, centre_m2 = self._centres()
            centre_m2 += abs(fixed_m - centre_m) ** 2 / 2  # a correction that waits is still an error
            turn_rad2 = self._fit()[1] + self._drift_rad2(own) if "heading" in self.unknown else 0.0
        else:
            centre_m2 = max(guess.sigma_m**2 - _OWN_SIGMA**2, 0.0) * ("position" in self.unknown)
            turn_rad2 = max(guess.heading_sigma_rad**2 - _OWN_SIGMA**2, 0.0) * ("heading" in self.unknown)
        arm_m = position_m - centre_m
        if turn_rad2 > _USEFUL_RAD**2:  # the robot may be anywhere on a circle about the centre
            ring_m2 = abs(arm_m) ** 2 * 1.5
            return np.diag([centre_m2 + ring_m2, centre_m2 + ring_m2, math.pi**2 / 3])
        swing = np.array([-arm_m.imag, arm_m.real, 1.0])
        return np.diag([centre_m2, centre_m2, 0.0]) + turn_rad2 * np.outer(swing, swing)

    @property
    def _believed_m(self) -> Points:
        return as_points(self._pairs[:2].T)

    @property
    def _fixed_m(self) -> Points:
        return as_points(self._pairs[2:4].T)

    @property
    def _variances_m2(self) -> Floats:
        return np.asarray(self._pairs[4])

    def _centres(self) -> tuple[complex, complex, float]:
        """The weighted means of the believed positions and of the fixes, and the variance of the second."""
        weights = 1 / self._variances_m2
        variance_m2 = float(1 / weights.sum())
        return (
            complex(weights @ self._believed_m) * variance_m2,
            complex(weights @ self._fixed_m) * variance_m2,
            variance_m2,
        )

    def _fit(self) -> tuple[float, float]:
        """The turn that lays the track on the fixes, and its variance."""
        if "heading" not in self.unknown:
            return 0.0, 0.0
        believed_m, fixed_m, _ = self._centres()
        arms_m = self._believed_m - believed_m
        product = complex(np.vdot(arms_m / self._variances_m2, self._fixed_m - fixed_m))
        # The first is the likelihood's own curvature. The second is what the track's spread can show at best.
        information = min(abs(product), float(np.sum(np.abs(arms_m) ** 2 / self._variances_m2)))
        return cmath.phase(product), 1 / max(information, 1e-12)

    def _drift_rad2(self, covariance: Floats) -> float:
        return max(float(covariance[2, 2]) - self._heading_rad2, 0.0)

    def _agrees(self, believed_m: complex, fixed_m: complex, variance_m2: float) -> bool:
        """Whatever the heading, a fix is as far from the others as the robot has driven from them."""
        believed_centre_m, fixed_centre_m, centre_m2 = self._centres()
        driven_m = abs(believed_m - believed_centre_m)
        slack_m = math.sqrt(FIX_GATE * (variance_m2 + centre_m2)) + _ODOMETRY_SHARE * driven_m
        return abs(abs(fixed_m - fixed_centre_m) - driven_m) <= slack_m

    def _append(self, believed_m: complex, fixed_m: complex, variance_m2: float) -> None:
        pair = believed_m.real, believed_m.imag, fixed_m.real, fixed_m.imag, max(variance_m2, 1e-8)
        self._pairs = np.column_stack([self._pairs, pair])
        if len(self._variances_m2) > _MOST_PAIRS:
            first = int(np.abs(np.diff(self._believed_m)).argmin())
            both, weights = self._pairs[:4, first : first + 2], 1 / self._variances_m2[first : first + 2]
            self._pairs[:, first] = *(both @ weights / weights.sum()), 1 / weights.sum()
            self._pairs = np.delete(self._pairs, first + 1, axis=1)
