"""A two-wheeled robot whose wheels slip as a `[motion]` table says, steered along a route by someone who can see it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hostlink.model.estimates import Floats
from onboard.localisation.settings import MotionSettings, StartSettings, WheelSettings
from onboard.maths.se2 import midpoint_direction, wrap

ROUTE_STEP_M = 0.02
ROUTE_MARGIN = 0.12  # of the room's size
MAX_TURN_RAD_S = 2.5


def named_route(name: str, size_m: tuple[float, float]) -> Floats:
    """The waypoints (K, 2) of a closed route. Each crosses itself, and a second lap revisits the first.

    "weave" crosses seven times a lap, "eight" once, and "mow" covers the floor in lanes and returns across them.
    """
    phase = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    if name == "weave":
        unit = np.stack([np.sin(2 * phase), np.sin(3 * phase)], axis=1)
    elif name == "eight":
        unit = np.stack([np.sin(phase), np.sin(2 * phase)], axis=1)
    elif name == "mow":
        lanes = np.linspace(-1, 1, 7)
        unit = np.array([(side * (-1) ** lane, y) for lane, y in enumerate(lanes) for side in (-1, 1)])
    else:
        raise ValueError(f"no route is called {name}")
    return np.asarray(np.array(size_m) * (0.5 + (0.5 - ROUTE_MARGIN) * unit))


@dataclass(frozen=True)
class Slip:
    """The constant errors that one drive drew from its `[motion]` sigmas."""

    speed_scale: float  # true speed over commanded speed, after `speed_gain`
    turn_bias_rad_s: float
    drift_m_s: tuple[float, float]


class Robot:
    """One whole drive. Command k is issued at `times_s[k]` and moves the robot from `times_s[k] + motion.lag`.

    Over each period, the robot follows the arc of its command with the gains and `slip` applied, and then takes
    the random-walk steps of `position_noise` and `heading_noise`. The last command is a stop. During `spins_s`
    the wheels turn as commanded and the robot stands.
    """

    def __init__(
        self,
        waypoints_m: ArrayLike,
        motion: MotionSettings,
        rng: np.random.Generator,
        duration_s: float,
        speed_m_s: float = 0.3,
        period_s: float = 0.06,
        start_sigma: float = 0.01,
        spins_s: Sequence[tuple[float, float]] = (),
    ):
        self.motion, self.period_s = motion, period_s
        self._route_m = _resample(np.asarray(waypoints_m, dtype=float))
        self._cruise_m_s = speed_m_s
        self._progress = 0
        (x_m, y_m), (ahead_x, ahead_y) = self._route_m[0].tolist(), self._route_m[1] - self._route_m[0]
        self.start = StartSettings(x_m, y_m, math.atan2(ahead_y, ahead_x), start_sigma, start_sigma)
        drift_x, drift_y = (motion.drift_sigma * rng.standard_normal(2)).tolist()
        self.slip = Slip(
            1 + motion.speed_scale_sigma * rng.standard_normal(),
            motion.turn_bias_sigma * rng.standard_normal(),
            (drift_x, drift_y),
        )

        steps = max(1, round(duration_s / period_s))
        self.times_s = np.round(np.arange(steps + 1) * period_s, 6)
        self.commands = np.zeros((steps + 1, 2))  # speed, turn rate
        self._poses = np.empty((steps + 1, 3))
        self._poses[0] = (x_m, y_m, self.start.heading) + start_sigma * rng.standard_normal(3)
        sigmas = np.array([motion.position_noise, motion.position_noise, motion.heading_noise]) * math.sqrt(period_s)
        for step in range(steps):
            self.commands[step] = self._steer(self._poses[step], self.times_s[step])
            self._poses[step + 1] = self._move(self._poses[step], *self.commands[step])
            self._poses[step + 1] += sigmas * rng.standard_normal(3)
            if any(from_s <= self.times_s[step] < to_s for from_s, to_s in spins_s):
                self._poses[step + 1] = self._poses[step]

    def pose_at(self, time_s: ArrayLike) -> Floats:
        """The true (..., 3) x, y and unwrapped heading. The robot stands still before and after its drive."""
        moved_s = np.asarray(time_s, dtype=float) - self.motion.lag
        return np.stack([np.interp(moved_s, self.times_s, column) for column in self._poses.T], axis=-1)

    def ticks(self, wheels: WheelSettings) -> Floats:
        """Cumulative left and right counts (K, 2) at `times_s`. The wheels turn as commanded; the floor slips."""
        speed_m_s, turn_rad_s = self.commands[:-1].T
        rolled_m = (speed_m_s[:, None] + np.outer(turn_rad_s, (-0.5, 0.5)) * wheels.track) * self.period_s
        turns = np.cumsum(rolled_m, axis=0) / (np.pi * np.array(wheels.diameters))
        return np.round(np.vstack([(0, 0), turns]) * wheels.ticks_per_turn)

    def _steer(self, pose: Floats, time_s: float) -> tuple[float, float]:
        """Pure pursuit of a point a little way along the route, slowing for bends."""
        ahead = (self._progress + np.arange(15)) % len(self._route_m)
        self._progress = int(ahead[np.argmin(np.hypot(*(self._route_m[ahead] - pose[:2]).T))])
        reach_m = 0.12 + 0.3 * self._cruise_m_s
        target_x, target_y = self._route_m[(self._progress + round(reach_m / ROUTE_STEP_M)) % len(self._route_m)]
        off_rad = wrap(math.atan2(target_y - pose[1], target_x - pose[0]) - pose[2])
        speed_m_s = self._cruise_m_s * (1 + 0.15 * math.sin(0.9 * time_s)) * max(0.2, math.cos(off_rad))
        turn_rad_s = min(max(2 * self._cruise_m_s * off_rad / reach_m, -MAX_TURN_RAD_S), MAX_TURN_RAD_S)
        return round(speed_m_s, 3), round(turn_rad_s, 3)  # as a board prints them

    def _move(self, pose: Floats, speed_m_s: float, turn_rad_s: float) -> Floats:
        turn_gain = self.motion.turn_gains[0 if turn_rad_s > 0 else 1]
        turn_rad = (turn_gain * turn_rad_s + self.slip.turn_bias_rad_s) * self.period_s
        arc_m = self.slip.speed_scale * self.motion.speed_gain * speed_m_s * self.period_s
        chord_m = arc_m * float(np.sinc(turn_rad / math.tau))  # `arc_step` rounds otherwise, and would change each seed
        step_m = np.multiply(chord_m, midpoint_direction(pose[2], turn_rad))
        return pose + np.append(step_m + np.multiply(self.slip.drift_m_s, self.period_s), turn_rad)


def _resample(waypoints_m: Floats) -> Floats:
    closed = np.vstack([waypoints_m, waypoints_m[0]])
    along_m = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(closed, axis=0).T))])
    stations_m = np.arange(0, along_m[-1], ROUTE_STEP_M)
    return np.stack([np.interp(stations_m, along_m, column) for column in closed.T], axis=1)
