"""Position fixes: each counts at its own time, one that jumps is gated, and a run that agrees wins."""

import math
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from hostlink.model.events import Fix
from onboard.localisation.filter import PoseFilter
from onboard.localisation.motion import HEADING

GATE = 18.42  # chi-square with two degrees of freedom: one honest fix in 10,000 is refused
FIXES_TO_WIN = 5
_FRESH_S = 5.0  # the pose counts as resting on fixes for this long after one
_LEAST_SIGMA_M = 1e-4
_HEADING_DOUBT_RAD = 0.3
_USEFUL_TURN_SIGMA_RAD = 0.6


class _Refused(NamedTuple):
    believed_m: Floats
    miss_m: Floats
    variance_m2: float
    travelled_m: float


class FixGate:
    def __init__(self, pose: PoseFilter, counts: Counter[str]) -> None:
        self._pose, self._counts = pose, counts
        self._refused: deque[_Refused] = deque(maxlen=FIXES_TO_WIN)
        self._accepted_s = -math.inf

    @property
    def fresh(self) -> bool:
        return self._pose.clock_s - self._accepted_s <= _FRESH_S

    def forget(self) -> None:
        self._refused.clear()
        self._accepted_s = -math.inf

    def apply(self, fix: Fix, age_s: float) -> bool:
        """Use a fix taken `age_s` ago. True if it overruled the pose, which must then have been wrong."""
        pose = self._pose
        reader = pose.position_reader(age_s)
        if reader is None:
            self._counts["fixes too late to use"] += 1
            return False
        miss_m = np.array([fix.x_m, fix.y_m]) - reader @ pose.mean
        variance_m2 = max(fix.sigma_m, _LEAST_SIGMA_M) ** 2
        cross = pose.covariance @ reader.T
        inverse = _inverse(reader @ cross, variance_m2)
        overruled = miss_m @ inverse @ miss_m > GATE
        if overruled:
            if not self._run_agrees(_Refused(reader @ pose.mean, miss_m, variance_m2, pose.travelled_m)):
                self._counts["fixes gated as jumps"] += 1
                return False
            self._counts["poses overruled by a run of fixes"] += 1
            reckoned_m = reader @ pose.mean - pose.position_m
            pose.mean[HEADING] += self._run_turn_rad()
            pose.widen(10.0 * float(np.linalg.norm(miss_m)), _HEADING_DOUBT_RAD)
            miss_m = np.array([fix.x_m, fix.y_m]) - reckoned_m - pose.position_m
            cross = pose.covariance[:, :2].copy()
            inverse = _inverse(cross[:2], variance_m2)
        pose.correct(cross, inverse @ miss_m, inverse)
        self._refused.clear()
        self._accepted_s = pose.clock_s
        return bool(overruled)

    def _run_agrees(self, new: _Refused) -> bool:
        if self._refused:
            last = self._refused[-1]
            # With a wrong heading, honest fixes miss by up to twice the distance driven between them.
            slack_m = 2.0 * (new.travelled_m - last.travelled_m) + math.sqrt(
                GATE * (new.variance_m2 + last.variance_m2)
            )
            if np.linalg.norm(new.miss_m - last.miss_m) > slack_m:
                self._refused.clear()
        self._refused.append(new)
        return len(self._refused) == FIXES_TO_WIN

    def _run_turn_rad(self) -> float:
        """The turn that lays the believed track on the run of fixes, or 0 if they are too close together to tell."""
        believed = np.array([complex(*one.believed_m) for one in self._refused])
        fixed = believed + np.array([complex(*one.miss_m) for one in self._refused])
        product_m2 = complex(np.vdot(believed - believed.mean(), fixed - fixed.mean()))
        variance_m2 = max(one.variance_m2 for one in self._refused)
        spread_m2 = float(np.sum(np.abs(believed - believed.mean()) ** 2))
        if self._pose.heading_is_measured or variance_m2 > _USEFUL_TURN_SIGMA_RAD**2 * spread_m2:
            return 0.0
        return math.atan2(product_m2.imag, product_m2.real)


def _inverse(believed_m2: Floats, fix_variance_m2: float) -> Floats:
    """Of the covariance of a fix's miss."""
    return np.asarray(np.linalg.inv(believed_m2 + fix_variance_m2 * np.eye(2)), np.float64)
