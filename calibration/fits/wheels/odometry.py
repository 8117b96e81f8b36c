"""Dead reckoning over a whole drive at once: the robot's motion model, in the form that a fit needs."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from hostlink.model.events import Drive, Event, Pwm, Session, Start, Ticks
from onboard.config import Config
from onboard.localisation.state.motion import MAX_SPEED_M_S, MAX_TURN_RATE_RAD_S
from onboard.localisation.state.motors import MotorSettings
from onboard.maths.se2 import Points, midpoint_steps

Kind = Literal["ticks", "commands", "heading", "pwm"]

NAMES: dict[Kind, tuple[str, ...]] = {
    "ticks": ("left diameter", "right diameter", "track", "lag"),
    "commands": ("speed gain", "left turn gain", "right turn gain", "lag"),
    "heading": ("speed gain", "lag"),
    # The live band is the share of full_pwm above the dead band. It is never near 0, so its prior can be relative.
    "pwm": ("top speed", "track", "live band", "lag"),
}
GUESSED_MOTORS = MotorSettings(track=0.2, top_speed=0.5)
MAX_DRIVE_S = 7200.0
LEAD_S = 600.0  # of motion before the known path begins; a robot may have been on for days
SHORTEST_STEP_S, LONGEST_STEP_S = 0.02, 0.1


@dataclass(frozen=True)
class Odometry:
    """What the board reported, over each step between `times_s`.

    `steps` is (2, K): each wheel's half angle in radians; or distance and turn; or distance and measured heading;
    or each motor's mean command, as a share of full power.
    """

    kind: Kind
    times_s: Floats
    steps: Floats
    moving_s: Floats
    start: Start | None  # if a recording says where the robot was put

    def legs(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Each step's distance and turn, for the parameters of NAMES."""
        first, second = self.steps
        if self.kind == "ticks":
            left_m, right_m = first * parameters[0], second * parameters[1]
            return (left_m + right_m) / 2, (right_m - left_m) / parameters[2]
        if self.kind == "pwm":
            shares = np.sign(self.steps) * (1 - (1 - np.abs(self.steps)) / parameters[2]).clip(0)
            left_m, right_m = shares * parameters[0] * np.diff(self.times_s)
            return (left_m + right_m) / 2, (right_m - left_m) / parameters[1]
        if self.kind == "heading":
            return first * parameters[0], np.zeros_like(first)
        return first * parameters[0], second * np.where(second < 0, parameters[2], parameters[1])

    def reckon(self, parameters: Floats, times_s: Floats, turn_bias_rad_s: float = 0.0) -> Points:
        """Positions at `times_s`, from the origin and heading 0."""
        distance_m, turn_rad = self.legs(parameters)
        turn_rad = turn_rad + turn_bias_rad_s * self.moving_s
        midway_rad = self.steps[1] if self.kind == "heading" else np.cumsum(turn_rad) - turn_rad / 2
        path = np.concatenate([[0], np.cumsum(midpoint_steps(midway_rad, distance_m, turns_rad=0.0))])
        return np.asarray(np.interp(times_s - parameters[-1], self.times_s, path))

    def moved_s(self, parameters: Floats, times_s: Floats) -> Floats:
        """How long the wheels have been turning by each of `times_s`."""
        return np.interp(times_s - parameters[-1], self.times_s, np.concatenate([[0], np.cumsum(self.moving_s)]))


def configured(kind: Kind, config: Config) -> Floats:
    """The parameters of NAMES as a config has them."""
    motion, wheels = config.motion, config.wheels
    if kind == "ticks" and wheels:
        return np.array([*wheels.diameters, wheels.track, motion.lag])
    if kind == "pwm":
        motors = config.motors or GUESSED_MOTORS
        track_m = motors.track * motion.speed_gain / (np.mean(motion.turn_gains) or 1.0)
        return np.array(
            [motors.top_speed * motion.speed_gain, track_m, 1 - motors.deadband / motors.full_pwm, motion.lag]
        )
    return np.array([motion.speed_gain, *(motion.turn_gains if kind == "commands" else ()), motion.lag])


@dataclass
class _Stretch:
    """The motion between two restarts or given poses: rows of time, two values, and whether the counters restarted."""

    start: Start | None = None
    kind: Kind | None = None
    rows: list[tuple[float, float, float, bool]] = field(default_factory=list)
    end_s: float = math.inf


def read_odometry(events: Iterable[Event], config: Config, span_s: tuple[float, float], source: str) -> Odometry:
    """The motion during `span_s`. Of a recording's stretches, the one in which the robot moved for longest."""
    best: Odometry | None = None
    has_motion = False
    for stretch in _stretches(events, span_s, source):
        has_motion |= stretch.kind is not None
        if stretch.rows and (end_s := min(stretch.end_s, span_s[1])) > max(stretch.rows[0][0], span_s[0]):
            odometry = _odometry(stretch, end_s, config, source)
            best = odometry if best is None or odometry.moving_s.sum() > best.moving_s.sum() else best
    if not has_motion:
        raise InputError(f"{source}: no commands.csv, so there is no motion to calibrate")
    if best is None:
        raise InputError(f"{source}: the known path and the commands share no time; put both on one clock")
    return best


def _stretches(events: Iterable[Event], span_s: tuple[float, float], source: str) -> Iterator[_Stretch]:
    stretch = _Stretch()
    for event in events:
        if isinstance(event, Session | Start):
            stretch.end_s = event.time_s
            yield stretch
            stretch = _Stretch(event if isinstance(event, Start) else None)
            continue
        if isinstance(event, Ticks) and stretch.kind in (None, "ticks"):
            stretch.kind = "ticks"
            row: tuple[float, float, float, bool] = (event.time_s, event.left, event.right, event.restarted)
        elif isinstance(event, Pwm) and stretch.kind in (None, "pwm"):
            stretch.kind = "pwm"
            row = (event.time_s, event.left, event.right, False)
        elif isinstance(event, Drive) and stretch.kind not in ("ticks", "pwm"):
            stretch.kind = stretch.kind or ("commands" if event.heading_rad is None else "heading")
            second = event.turn_rate_rad_s if stretch.kind == "commands" else event.heading_rad
            if second is None:
                continue
            row = (event.time_s, event.speed_m_s, second, False)
        else:
            continue
        if event.time_s < span_s[0] - LEAD_S:
            stretch.rows.clear()
        stretch.rows.append(row)
        if min(event.time_s, span_s[1]) - max(stretch.rows[0][0], span_s[0]) > MAX_DRIVE_S:
            raise InputError(f"{source}: longer than the limit of {MAX_DRIVE_S / 3600:g} hours for this fit")
        if event.time_s > span_s[1]:
            break
    yield stretch


def _odometry(stretch: _Stretch, end_s: float, config: Config, source: str) -> Odometry:
    kind, table = stretch.kind, np.array(stretch.rows)
    assert kind is not None
    # A pause in the reports, or the last command, may be as long as a clock is wrong.
    end_s = min(end_s, table[0, 0] + LEAD_S + MAX_DRIVE_S)
    table = table[table[:, 0] <= end_s + LEAD_S]
    if kind == "ticks":
        return _resampled(kind, table[:, 0], _rolled(table, config, source), stretch.start)
    times_s = np.append(table[:, 0], max(end_s, table[-1, 0]))
    rates = table[:, 1:3].T.copy()
    if kind == "pwm":
        shares = (rates / (config.motors or GUESSED_MOTORS).full_pwm).clip(-1, 1)
        return _resampled(kind, times_s, shares * np.diff(times_s), stretch.start)
    rates[1] = np.unwrap(rates[1]) if kind == "heading" else rates[1]
    rates[:, (np.abs(rates[0]) > MAX_SPEED_M_S) | (kind == "commands") & (np.abs(rates[1]) > MAX_TURN_RATE_RAD_S)] = 0
    return _resampled(kind, times_s, rates * np.diff(times_s), stretch.start)


def _rolled(table: Floats, config: Config, source: str) -> Floats:
    if config.wheels is None:
        raise InputError(
            f"{source}: encoder ticks need a [wheels] table to start from: ticks_per_turn, "
            "and the track and diameters as a ruler gives them"
        )
    half_angles = np.diff(table[:, 1:3].T) * np.pi / config.wheels.ticks_per_turn
    reach_m = MAX_SPEED_M_S * np.maximum(np.diff(table[:, 0]), 0.05)
    jumped = (np.abs(half_angles) * max(config.wheels.diameters) > reach_m).any(axis=0)
    half_angles[:, jumped | (table[1:, 3] > 0)] = 0
    return np.asarray(half_angles)


def _resampled(kind: Kind, times_s: Floats, steps: Floats, start: Start | None) -> Odometry:
    """Steps short enough for the midpoint rule, and no more of them than it needs."""
    elapsed_s = times_s - times_s[0]
    own = times_s[np.unique(elapsed_s // SHORTEST_STEP_S, return_index=True)[1]]
    grid_s = np.unique(np.concatenate([own, np.arange(times_s[0], times_s[-1], LONGEST_STEP_S), times_s[-1:]]))
    grid_s = grid_s[np.diff(grid_s, prepend=-np.inf) > 1e-5]
    totals = np.column_stack([np.zeros(2), np.cumsum(steps, axis=1)])
    steps = np.diff([np.interp(grid_s, times_s, total) for total in totals])
    durations_s = np.diff(grid_s)
    if kind == "heading":
        steps[1] /= durations_s
    elif kind == "pwm":
        steps = (steps / durations_s).round(9)  # so that a motor which is off has no sign
    moving = np.abs(steps[: 1 if kind == "heading" else 2]).max(axis=0) > 1e-12
    return Odometry(kind, grid_s, steps, durations_s * moving, start)
