"""Position fixes. Each counts at its own time, one that jumps is gated, and a run that agrees overrules the pose.

A receiver's error is partly white, and partly shared with the fixes before and after. The split is learnt.
"""

import cmath
import math
from collections import Counter, deque
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import numpy as np

from hostlink.model.estimates import Floats
from hostlink.model.events import Fix
from onboard.localisation import tuning
from onboard.localisation.calibration.mounts import Arm
from onboard.localisation.state.bank import MOST_FILTERS, FilterBank
from onboard.localisation.state.blocks import Block
from onboard.localisation.state.factors import Factor, Loss, Recent
from onboard.localisation.state.filter import PoseFilter
from onboard.localisation.state.motion import DRIFT_X, DRIFT_Y, HEADING, MAX_SPEED_M_S
from onboard.localisation.state.update import Innovation, update
from onboard.maths.se2 import as_pairs, as_points, best_turn_rad, times
from onboard.runtime.saved_attributes import SavedAttributes

GATED, OVERRULED = "fixes gated as jumps", "poses overruled by a run of fixes"
TOO_LATE = "fixes too late to use"

_LEAST_SIGMA_M = 1e-4  # a fix that claims to be exact would leave no covariance
_OF_POSITION = np.eye(2, 3)

# The shared error, in units of its deviation. Multipath and the satellites in view change over about a minute.
ERROR = Block("gps/error", (1.0, 1.0), memory_s=60.0)
_WHITE_SHARES = np.array([1.0, 0.5, 0.15, 0.03])  # hypotheses of the white part of a fix's stated variance
_WHITE_PRIOR_NATS = np.log([0.4, 0.1, 0.2, 0.3])
_MEMORY_FIXES = 200


@dataclass(frozen=True)
class Position(Factor):
    """fix = position + the antenna's lever arm + shared deviation x shared error + white noise."""

    x_m: float
    y_m: float
    shared_sigma_m: float
    stated_arm_m: complex
    arm_share: float = 1.0

    loss: ClassVar[Loss] = Loss(tuning.FIX_GATE, gated=True)

    def residual(self, *values: Floats) -> tuple[Floats, list[Floats]]:
        pose, error, arm = values
        axis = self.arm_share * np.exp(1j * pose[..., HEADING])
        arm_m = axis * (self.stated_arm_m + as_points(arm))
        by_pose = np.broadcast_to(_OF_POSITION, (*axis.shape, 2, 3)).copy()
        by_pose[..., HEADING] = as_pairs(1j * arm_m)
        shared_m = np.asarray(self.shared_sigma_m)[..., None]
        residual_m = pose[..., :2] + as_pairs(arm_m) + shared_m * error - np.array([self.x_m, self.y_m]).T
        return residual_m, [by_pose, shared_m[..., None] * np.eye(2), times(axis)]

    def in_hindsight(self) -> Self:
        stated_m2 = self.variance + np.square(self.shared_sigma_m)
        white = np.median((self.variance / stated_m2)[len(stated_m2) // 2 :])
        return replace(self, variance=white * stated_m2, shared_sigma_m=np.sqrt((1 - white) * stated_m2))


class _Refused(NamedTuple):
    believed_m: Floats
    innovation_m: Floats
    variance_m2: float
    travelled_m: float
    clock_s: float


class FixGate:
    """Gives each fix to every filter of the bank, and answers for the leader."""

    SAVED = SavedAttributes(
        _accepted_s=float, _travelled_at_fix_m=float, _white_nats=np.ndarray, _last=list[tuple[float, complex]]
    )

    def __init__(self, bank: FilterBank, arm: Arm, counts: Counter[str]) -> None:
        self._bank, self.arm, self._counts = bank, arm, counts
        self._runs = [_RefusedRun() for _ in range(MOST_FILTERS)]
        self._accepted_s = -math.inf
        self._travelled_at_fix_m = -1.0
        self._white_nats = np.zeros(len(_WHITE_SHARES))
        self._last: list[tuple[float, complex]] = []  # two fixes' clocks, and their positions less the odometry's

    @property
    def fresh(self) -> bool:
        return self._bank.clock_s - self._accepted_s <= tuning.AIDED_S

    def forget(self) -> None:
        self._runs = [_RefusedRun() for _ in self._runs]
        self._accepted_s, self._last = -math.inf, []

    @property
    def white_share(self) -> float:
        """Of a fix's stated variance."""
        weights = np.exp(self._white_nats + _WHITE_PRIOR_NATS)
        return float(weights @ _WHITE_SHARES / weights.sum())

    def note_use(self) -> None:
        """A fix has placed the robot some other way."""
        self._accepted_s = self._bank.clock_s

    def factor(self, fix: Fix, age_s: float) -> Position:
        """Of a fix that was taken `age_s` ago."""
        stated_m2 = max(fix.sigma_m, _LEAST_SIGMA_M) ** 2
        self._learn_white_share(fix, age_s, stated_m2)
        white_m2 = min(self.white_share, 1.0) * stated_m2
        numbers = fix.x_m, fix.y_m, math.sqrt(stated_m2 - white_m2), self.arm.stated_m, self._bank.arm_share
        return Position((Recent(age_s),), (ERROR, self.arm.block), white_m2, *numbers)

    def apply(self, factor: Position, age_s: float) -> str:
        """Returns what went wrong for the leader, if anything. OVERRULED means that its pose was wrong."""
        bank, leader = self._bank, self._bank.leader
        if leader.recent_pose(age_s) is None:
            self._counts[TOO_LATE] += 1
            return TOO_LATE
        before_m = leader.position_m.copy()
        innovations = update(bank, factor, on_outlier=partial(_admit_step, factor))
        outcomes = [
            self._judge(pose, factor, age_s, each) for pose, each in zip(bank.filters, innovations, strict=True)
        ]
        if outcome := outcomes[leader.number]:
            self._counts[outcome] += 1
        if outcome != GATED:
            self._accepted_s = bank.clock_s
        # A sensor that is carried about has only fixes to tell of it.
        if not outcome and (bank.without_odometry or bank.travelled_m == self._travelled_at_fix_m):
            bank.driven_m += leader.position_m - before_m
            bank.shifted_m += 0.0 if bank.without_odometry else math.dist(leader.position_m, before_m)
        self._travelled_at_fix_m = bank.travelled_m
        return outcome

    def _learn_white_share(self, fix: Fix, age_s: float, stated_m2: float) -> None:
        """From how far each fix lies off the line between its neighbours. Slow errors of any kind cancel in that."""
        bank = self._bank
        if (then := bank.leader.recent_pose(age_s)) is None:
            return
        driven_m = 0j if bank.without_odometry else complex(*(bank.driven_m + then[0][:2] - bank.leader.position_m))
        self._last = [*self._last[-2:], (bank.clock_s - age_s, complex(fix.x_m, fix.y_m) - driven_m)]
        if len(self._last) < 3:
            return
        (first_s, first_m), (middle_s, middle_m), (last_s, last_m) = self._last
        if not first_s < middle_s < last_s:
            return
        share = (middle_s - first_s) / (last_s - first_s)
        squares = abs(middle_m - (1 - share) * first_m - share * last_m) ** 2 / stated_m2
        white, bridge = 1 + share**2 + (1 - share) ** 2, 2 * share * (last_s - middle_s) / ERROR.memory_s
        variances = _WHITE_SHARES * white + (1 - _WHITE_SHARES) * min(bridge, white)
        if squares > tuning.FIX_GATE * white:  # one of the three is a glitch
            return
        scores = -np.minimum(squares / variances, tuning.FIX_GATE) / 2 - np.log(variances)
        self._white_nats = (1 - 1 / _MEMORY_FIXES) * self._white_nats + scores
        self._white_nats -= self._white_nats.max()

    def _judge(self, pose: PoseFilter, factor: Position, age_s: float, innovation: Innovation | None) -> str:
        """After the update. A run of refused fixes that agree with one another overrules the filter."""
        bank, run = self._bank, self._runs[pose.number]
        if innovation is None:
            return GATED
        if _is_plausible(factor, innovation):
            run.clear()
            return ""
        believed_m = np.array([factor.x_m, factor.y_m]) - innovation.value
        refused = _Refused(believed_m, innovation.value, _stated_m2(factor), bank.travelled_m, bank.clock_s)
        if not run.agrees(refused, bank.without_odometry):
            return GATED
        if bank.without_odometry:  # it may be a vehicle, far faster than the filter allowed for
            velocity_m_s = run.velocity_m_s()
            pose.reset([DRIFT_X, DRIFT_Y], [math.hypot(*velocity_m_s, tuning.CARRIED_SPEED_M_S)] * 2)
            pose.mean[[DRIFT_X, DRIFT_Y]] = velocity_m_s
        turn_rad, turn_sigma_rad = (0.0, 0.0) if pose.heading_is_measured else run.turn_rad()
        # A late fix tells where the robot was, and the way that it has come since turns with the heading.
        then = pose.recent_pose(age_s)
        since_m = complex(*(pose.position_m - (then[0][:2] if then else believed_m))) * cmath.rect(1.0, turn_rad)
        pose.mean[HEADING] += turn_rad
        pose.add_noise([HEADING], turn_sigma_rad**2)
        for block in factor.blocks:  # they have taken up some of the pose's error
            pose.reset(pose.states(block), block.sigmas)
        axis = factor.arm_share * cmath.rect(1.0, pose.heading_rad)
        since_m -= axis * factor.stated_arm_m
        position_m = np.array([factor.x_m + since_m.real, factor.y_m + since_m.imag])
        slopes = np.hstack([[[-since_m.imag], [since_m.real]], -factor.shared_sigma_m * np.eye(2), -times(axis)])
        pose.redefine([0, 1], position_m, [HEADING, *pose.states(*factor.blocks)], slopes, factor.variance * np.eye(2))
        pose.widen(0.0, 0.0)  # the recent poses begin again from here
        run.clear()
        return OVERRULED


def _stated_m2(factor: Position) -> float:
    return factor.variance + factor.shared_sigma_m**2


def _is_plausible(factor: Position, innovation: Innovation) -> bool:
    """Whether it passes the gate if its shared error has just changed, as when the receiver loses a satellite."""
    covariance = innovation.covariance + 2 * factor.shared_sigma_m**2 * np.eye(2)
    return bool(innovation.value @ np.linalg.solve(covariance, innovation.value) <= tuning.FIX_GATE)


def _admit_step(factor: Position, pose: PoseFilter, innovation: Innovation) -> bool:
    if plausible := _is_plausible(factor, innovation):
        pose.reset(pose.states(ERROR), ERROR.sigmas)
    return plausible


class _RefusedRun:
    """The fixes that one filter has refused in a row."""

    def __init__(self) -> None:
        self._refused: deque[_Refused] = deque(maxlen=tuning.FIXES_TO_OVERRULE)

    def clear(self) -> None:
        self._refused.clear()

    def agrees(self, new: _Refused, carried: bool) -> bool:
        if self._refused:
            last = self._refused[-1]
            # With a wrong heading, honest fixes are off by up to twice the distance driven between them.
            noise_m = math.sqrt(tuning.FIX_GATE * (new.variance_m2 + last.variance_m2))
            slack_m = 2.0 * (new.travelled_m - last.travelled_m) + noise_m
            slack_m += carried * MAX_SPEED_M_S * (new.clock_s - last.clock_s)  # no odometry says how far it went
            if np.linalg.norm(new.innovation_m - last.innovation_m) > slack_m:
                self._refused.clear()
        self._refused.append(new)
        return len(self._refused) == tuning.FIXES_TO_OVERRULE

    def velocity_m_s(self) -> Floats:
        first, last = self._refused[0], self._refused[-1]
        moved_m = last.believed_m + last.innovation_m - first.believed_m - first.innovation_m
        return moved_m / max(last.clock_s - first.clock_s, np.linalg.norm(moved_m) / MAX_SPEED_M_S, 1e-3)

    def turn_rad(self) -> tuple[float, float]:
        """The turn that lays the believed track on these fixes, and its deviation. Fixes close together give none."""
        believed = np.array([complex(*one.believed_m) for one in self._refused])
        fixed = believed + np.array([complex(*one.innovation_m) for one in self._refused])
        variance_m2 = max(one.variance_m2 for one in self._refused)
        spread_m2 = float(np.sum(np.abs(believed - believed.mean()) ** 2))
        if variance_m2 > tuning.USEFUL_TURN_SIGMA_RAD**2 * spread_m2:
            return 0.0, tuning.OVERRULED_HEADING_RAD
        return best_turn_rad(believed, fixed), math.sqrt(tuning.OVERRULED_HEADING_RAD**2 + variance_m2 / spread_m2)
