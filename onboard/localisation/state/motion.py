"""The two-wheel model (SLAP paper, eqs. 19-27, counter-clockwise positive) and the commands that feed it."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hostlink.formats.common.tick_counts import tick_step
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from hostlink.model.events import Drive, Ticks
from onboard.localisation import tuning
from onboard.localisation.settings import MotionSettings, WheelSettings
from onboard.maths.se2 import arc_step

X, Y, HEADING, TURN_BIAS, SPEED_SCALE, DRIFT_X, DRIFT_Y, TURN_SCALE, VEER = range(9)
ROBOT_STATES = 9

MAX_WAITING_COMMANDS = 8192  # the longest lag, at over 1 kHz
MAX_SPEED_M_S = 100.0  # no ground robot is faster, so this is a garbled number
MAX_TURN_RATE_RAD_S = 100.0  # likewise
_MAX_PARTS = 64  # of one leg: a gap of days must not take long
_CREEP_M_S = 0.01  # no robot drives more slowly, so a step that took longer spans a jump of the clock
_COAST_S = 0.5  # how long the last wheel speeds are trusted while waiting for the next ticks

JudgeSilence = Callable[[float, float], tuple[float, float]]
LegNumbers = tuple[float, float, float, float, float]


class Leg(NamedTuple):
    """What the wheels claim for a stretch of time. A measured heading holds at its end."""

    duration_s: float
    distance_m: float
    turn_rad: float
    heading_rad: float | None = None
    sideways_m: float = 0.0
    unseen: tuple[float, float] = (0.0, 0.0)  # the variances, in m² and rad², of motion that nothing reported

    @property
    def still(self) -> bool:
        return self.distance_m == 0.0 and self.turn_rad == 0.0 and self.sideways_m == 0.0

    @property
    def length_m(self) -> float:
        return math.hypot(self.distance_m, self.sideways_m)

    @property
    def turning_s(self) -> float:
        """Wheels that stand do not turn the robot."""
        return 0.0 if self.still else self.duration_s

    @property
    def numbers(self) -> LegNumbers:
        """As the compiled motion model takes it."""
        return (
            float(self.duration_s),
            float(self.turning_s),
            float(self.distance_m),
            float(self.turn_rad),
            float(self.sideways_m),
        )

    def parts(self) -> tuple[int, "Leg"]:
        """The leg as a number of equal short ones, so that an arc stays an arc."""
        parts = max(self.duration_s / tuning.LONGEST_LEG_S, abs(self.turn_rad) / tuning.SHARPEST_LEG_RAD, 1.0)
        count = min(math.ceil(parts), _MAX_PARTS)
        return count, Leg(
            self.duration_s / count, self.distance_m / count, self.turn_rad / count, None, self.sideways_m / count
        )


def leg_variances(motion: MotionSettings, leg: Leg) -> tuple[float, float]:
    """The variance that a leg adds to each position coordinate, and to the heading."""
    turning_s, length_m = leg.turning_s, leg.length_m
    position_m2 = motion.position_noise**2 * leg.duration_s + motion.distance_noise**2 * length_m
    heading_rad2 = motion.heading_noise**2 * turning_s + motion.veer_noise**2 * length_m
    return position_m2, heading_rad2 + motion.turn_noise**2 * abs(leg.turn_rad)


def calibration_sigmas(motion: MotionSettings) -> Floats:
    """Prior deviations of the states from TURN_BIAS on."""
    drift = motion.drift_sigma
    return np.array(
        [motion.turn_bias_sigma, motion.speed_scale_sigma, drift, drift, motion.turn_scale_sigma, motion.veer_sigma]
    )


class Reckoner:
    """Plain dead reckoning, to draw beside the estimate."""

    def __init__(self, x_m: float, y_m: float, heading_rad: float) -> None:
        self.x_m, self.y_m, self.heading_rad = x_m, y_m, heading_rad

    def advance(self, leg: Leg) -> None:
        step_x_m, step_y_m = arc_step(self.heading_rad, leg.distance_m, leg.turn_rad)
        left_y_m, right_x_m = arc_step(self.heading_rad, leg.sideways_m, leg.turn_rad)
        self.x_m, self.y_m = self.x_m + step_x_m - right_x_m, self.y_m + step_y_m + left_y_m
        self.heading_rad = self.heading_rad + leg.turn_rad if leg.heading_rad is None else leg.heading_rad


class Odometer:
    """Holds commands back for the lag, and cuts time into legs of steady motion."""

    def __init__(self, motion: MotionSettings, wheels: WheelSettings | None, counts: Counter[str]) -> None:
        self._motion, self._wheels, self._counts = motion, wheels, counts
        self._waiting: deque[Drive | Ticks] = deque()
        self._speed_m_s = self._turn_rate_rad_s = self._sideways_m_s = 0.0
        self._ticks: Ticks | None = None
        self._measured: Drive | None = None  # the newest Drive, if it is a step between two odometry poses
        self._coast_left_s = math.inf
        self._coasted_m = self._coasted_rad = 0.0

    def push(self, command: Drive | Ticks) -> None:
        if isinstance(command, Ticks) and self._wheels is None:
            raise InputError("encoder ticks need a [wheels] table with track, diameters and ticks_per_turn")
        if len(self._waiting) >= MAX_WAITING_COMMANDS:
            self._waiting.popleft()
            self._counts["commands past the rate limit"] += 1
        self._waiting.append(command)
        self._measured = command if isinstance(command, Drive) and command.measured else None

    def legs(self, from_s: float, to_s: float, judge: JudgeSilence | None = None) -> Iterator[Leg]:
        """The motion between two times. Each call must begin where the last one ended.

        `judge` gives the seconds of that time which did not really pass, and those for which the motion is in doubt.
        """
        step = self._measured
        drove_on = step is not None and math.hypot(step.speed_m_s, step.sideways_m_s) >= _CREEP_M_S
        skipped_s, unseen_s = judge(from_s, to_s) if judge and not drove_on else (0.0, 0.0)
        yield from self._legs(from_s, to_s - skipped_s)
        if skipped_s or unseen_s:
            yield self._across_silence(skipped_s, unseen_s)

    def _legs(self, from_s: float, to_s: float) -> Iterator[Leg]:
        while self._waiting and (due_s := self._waiting[0].time_s + self._motion.lag) <= to_s:
            command = self._waiting.popleft()
            duration_s = max(due_s - from_s, 0.0)
            from_s += duration_s
            yield self._count(command, duration_s) if isinstance(command, Ticks) else self._obey(command, duration_s)
        if to_s > from_s:
            yield self._coast(to_s - from_s)

    def _across_silence(self, skipped_s: float, unseen_s: float) -> Leg:
        """A leg that takes no time. It holds what was measured, or else the doubt of `unseen_s` more of the command."""
        self._waiting = deque(replace(command, time_s=command.time_s + skipped_s) for command in self._waiting)
        if self._measured:
            return self._coast(skipped_s)._replace(duration_s=0.0)
        moving_s = min(unseen_s, self._coast_left_s)
        distance_m, turn_rad = (
            math.hypot(self._speed_m_s, self._sideways_m_s) * moving_s,
            self._turn_rate_rad_s * moving_s,
        )
        return Leg(0.0, 0.0, 0.0, unseen=(distance_m**2, min(turn_rad**2, math.pi**2 / 3)))

    def turns_ahead_rad(self, now_s: float, ahead_s: Floats) -> Floats:
        """How far the robot will have turned at these later times, by the commands that the lag still holds back."""
        turns_rad, rate_rad_s = self._turn_rate_rad_s * ahead_s, self._turn_rate_rad_s
        for command in self._waiting:
            if isinstance(command, Drive) and abs(command.turn_rate_rad_s) <= MAX_TURN_RATE_RAD_S:
                change_rad_s, rate_rad_s = self._gained(command) - rate_rad_s, self._gained(command)
                turns_rad += change_rad_s * np.maximum(now_s + ahead_s - command.time_s - self._motion.lag, 0.0)
        return turns_rad

    def _gained(self, drive: Drive) -> float:
        return drive.turn_rate_rad_s * self._motion.turn_gains[0 if drive.turn_rate_rad_s > 0 else 1]

    def _coast(self, duration_s: float) -> Leg:
        moving_s = min(duration_s, self._coast_left_s)
        self._coast_left_s -= moving_s
        leg = Leg(
            duration_s,
            self._speed_m_s * moving_s,
            self._turn_rate_rad_s * moving_s,
            None,
            self._sideways_m_s * moving_s,
        )
        self._coasted_m += leg.distance_m
        self._coasted_rad += leg.turn_rad
        return leg

    def _obey(self, drive: Drive, duration_s: float) -> Leg:
        leg = self._coast(duration_s)
        if (
            math.hypot(drive.speed_m_s, drive.sideways_m_s) > MAX_SPEED_M_S
            or abs(drive.turn_rate_rad_s) > MAX_TURN_RATE_RAD_S
        ):
            self._counts["commands with an impossible speed"] += 1
            return leg
        self._speed_m_s = drive.speed_m_s * self._motion.speed_gain
        self._sideways_m_s = drive.sideways_m_s * self._motion.speed_gain
        self._turn_rate_rad_s = self._gained(drive)
        self._ticks, self._coast_left_s = None, math.inf
        return leg._replace(heading_rad=drive.heading_rad)

    def _count(self, ticks: Ticks, duration_s: float) -> Leg:
        """Ticks tell of motion after the fact, so this leg also makes up for what coasting got wrong."""
        assert self._wheels is not None
        before, self._ticks = self._ticks, ticks
        coasted_m, coasted_rad = self._coasted_m, self._coasted_rad
        self._coasted_m = self._coasted_rad = self._speed_m_s = self._turn_rate_rad_s = self._sideways_m_s = 0.0
        self._coast_left_s = _COAST_S
        unknown = Leg(duration_s, 0.0, 0.0, ticks.heading_rad)
        if before is None or ticks.restarted:
            return unknown
        rolled_m_per_tick = [
            math.pi * diameter_m / self._wheels.ticks_per_turn for diameter_m in self._wheels.diameters
        ]
        left_m = tick_step(before.left, ticks.left) * rolled_m_per_tick[0]
        right_m = tick_step(before.right, ticks.right) * rolled_m_per_tick[1]
        distance_m, turn_rad = (left_m + right_m) / 2, (right_m - left_m) / self._wheels.track  # eq. 26
        between_s = ticks.time_s - before.time_s
        allowed_s = max(between_s, 0.05)  # time stamps are coarse, and lines arrive in bursts
        if abs(distance_m) > MAX_SPEED_M_S * allowed_s or abs(turn_rad) > MAX_TURN_RATE_RAD_S * allowed_s:
            self._counts["encoder counts that jumped"] += 1
            return unknown
        if between_s > 1e-3:
            self._speed_m_s, self._turn_rate_rad_s = distance_m / between_s, turn_rad / between_s
        return Leg(duration_s, distance_m - coasted_m, turn_rad - coasted_rad, ticks.heading_rad)
