"""Position fixes: each counts at its own time, one that jumps is gated, and a run that agrees wins."""

import math
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from hostlink.model.events import Fix
from onboard.localisation import tuning
from onboard.localisation.filter import PoseFilter
from onboard.localisation.motion import HEADING
from onboard.maths.se2 import best_turn_rad

_LEAST_SIGMA_M = 1e-4  # a fix that claims to be exact would leave no covariance


class _Refused(NamedTuple):
    believed_m: Floats
    innovation_m: Floats
    variance_m2: float
    travelled_m: float


class FixGate:
    def __init__(self, pose: PoseFilter, counts: Counter[str]) -> None:
        self._pose, self._counts = pose, counts
        self._refused: deque[_Refused] = deque(maxlen=tuning.FIXES_TO_OVERRULE)
        self._accepted_s = -math.inf
        self._travelled_at_fix_m = -1.0

    @property
    def fresh(self) -> bool:
        return self._pose.clock_s - self._accepted_s <= tuning.AIDED_S

    def forget(self) -> None:
        self._refused.clear()
        self._accepted_s = -math.inf

    def apply(self, fix: Fix, age_s: float) -> bool:
        """Use a fix taken `age_s` ago. True if it overruled the pose, which must then have been wrong."""
        pose = self._pose
        before_m = pose.position_m.copy()
        overruled = self._update(fix, age_s)
        if not overruled and pose.travelled_m == self._travelled_at_fix_m:
            pose.driven_m += pose.position_m - before_m  # a sensor that is carried about has only fixes to tell of it
        self._travelled_at_fix_m = pose.travelled_m
        return overruled

    def _update(self, fix: Fix, age_s: float) -> bool:
        pose = self._pose
        jacobian = pose.position_jacobian(age_s)
        if jacobian is None:
            self._counts["fixes too late to use"] += 1
            return False
        innovation_m = np.array([fix.x_m, fix.y_m]) - jacobian @ pose.mean
        variance_m2 = max(fix.sigma_m, _LEAST_SIGMA_M) ** 2
        cross = pose.covariance @ jacobian.T
        precision = _precision(jacobian @ cross, variance_m2)
        overruled = innovation_m @ precision @ innovation_m > tuning.FIX_GATE
        if overruled:
            if not self._run_agrees(_Refused(jacobian @ pose.mean, innovation_m, variance_m2, pose.travelled_m)):
                self._counts["fixes gated as jumps"] += 1
                return False
            self._counts["poses overruled by a run of fixes"] += 1
            reckoned_m = jacobian @ pose.mean - pose.position_m
            pose.mean[HEADING] += self._run_turn_rad()
            pose.widen(10.0 * float(np.linalg.norm(innovation_m)), tuning.OVERRULED_HEADING_RAD)
            innovation_m = np.array([fix.x_m, fix.y_m]) - reckoned_m - pose.position_m
            cross = pose.covariance[:, :2].copy()
            precision = _precision(cross[:2], variance_m2)
        pose.correct(cross, precision @ innovation_m, precision)
        self._refused.clear()
        self._accepted_s = pose.clock_s
        return bool(overruled)

    def _run_agrees(self, new: _Refused) -> bool:
        if self._refused:
            last = self._refused[-1]
            # With a wrong heading, honest fixes are off by up to twice the distance driven between them.
            noise_m = math.sqrt(tuning.FIX_GATE * (new.variance_m2 + last.variance_m2))
            slack_m = 2.0 * (new.travelled_m - last.travelled_m) + noise_m
            if np.linalg.norm(new.innovation_m - last.innovation_m) > slack_m:
                self._refused.clear()
        self._refused.append(new)
        return len(self._refused) == tuning.FIXES_TO_OVERRULE

    def _run_turn_rad(self) -> float:
        """The turn that lays the believed track on the run of fixes, or 0 if they are too close together to tell."""
        believed = np.array([complex(*one.believed_m) for one in self._refused])
        fixed = believed + np.array([complex(*one.innovation_m) for one in self._refused])
        variance_m2 = max(one.variance_m2 for one in self._refused)
        spread_m2 = float(np.sum(np.abs(believed - believed.mean()) ** 2))
        if self._pose.heading_is_measured or variance_m2 > tuning.USEFUL_TURN_SIGMA_RAD**2 * spread_m2:
            return 0.0
        return best_turn_rad(believed, fixed)


def _precision(believed_m2: Floats, fix_variance_m2: float) -> Floats:
    """The precision of a fix's innovation."""
    return np.asarray(np.linalg.inv(believed_m2 + fix_variance_m2 * np.eye(2)), np.float64)
