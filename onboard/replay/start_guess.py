"""Where a run began, from its first fixes. A run on disk is read ahead, so that its first poses are placed too."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from hostlink.model.events import Drive, Event, Fix, Pwm, Ticks
from onboard.config import Config
from onboard.engine.clock_jumps import ClockWatch
from onboard.localisation.sensors.fix_jumps import NEAR_M
from onboard.localisation.state.motion import MAX_SPEED_M_S, Odometer, Reckoner
from onboard.localisation.state.motors import pwm_to_drive
from onboard.maths import se2

_ALIGNING_SIGMAS = 15.0  # how far the robot must go for its fixes to show which way it set out
_MOST_FIXES = 2000
_VOTING_S = 120.0  # the fixes of this long outvote a glitch among the first
_VOTERS = 200
_DRIFT_SHARE = 0.1  # of the way to the first fix, by which uncalibrated odometry may be off


def start_among_fixes(
    times_s: Floats, reckoned: se2.Points, fixes: se2.Points, sigma_m: float, heading_rad: float | None
) -> dict[str, float]:
    """The `[start]` that lays the first stretch of odometry, reckoned from a pose of 0, on the fixes."""
    kept = _with_majority(times_s, reckoned, fixes, sigma_m)
    reckoned, fixes = reckoned[kept], fixes[kept]
    far = np.flatnonzero(np.abs(reckoned - reckoned[0]) > _aligning_m(sigma_m))
    count = far[0] + 1 if len(far) else len(fixes) if np.ptp(reckoned.real) else 1
    reckoned, fixes = reckoned[:count], fixes[:count]
    heading_rad = se2.best_turn_rad(reckoned, fixes) if heading_rad is None else heading_rad
    place = np.mean(fixes - reckoned * np.exp(1j * heading_rad))
    lever_m = float(np.std(reckoned))
    heading_sigma = min(max(sigma_m / lever_m, 0.1), math.pi) if lever_m else math.pi
    return {
        "x": float(place.real),
        "y": float(place.imag),
        "heading": heading_rad,
        "sigma": math.hypot(sigma_m, abs(reckoned[0]) * min(math.hypot(_DRIFT_SHARE, heading_sigma), 1.0)),
        "heading_sigma": heading_sigma,
    }


def guessed_start(config: Config, events: Iterable[Event]) -> dict[str, float]:
    """`start_among_fixes` for a run's events. Empty if it has no fix."""
    odometer, reckoner, clock = Odometer(config.motion, config.wheels, Counter()), Reckoner(0.0, 0.0, 0.0), ClockWatch()
    heading_rad = None if "heading" in config.start.unknown else config.start.heading
    rows: list[tuple[float, complex, complex, float]] = []
    time_s, passed_s, far_enough = None, 0.0, False
    for event in events:
        from_s, time_s = event.time_s if time_s is None else time_s, event.time_s
        for leg in odometer.legs(from_s, time_s, clock.judge):
            reckoner.advance(leg)
            passed_s += leg.duration_s
            heading_rad = heading_rad if leg.heading_rad is None else 0.0  # a measured one is in the fixes' frame
        clock.note(event, time_s)
        if isinstance(event, Drive | Ticks):
            odometer.push(event)
        elif isinstance(event, Pwm) and config.motors:
            odometer.push(pwm_to_drive(event, config.motors))
        elif isinstance(event, Fix):
            rows.append((passed_s, complex(reckoner.x_m, reckoner.y_m), complex(event.x_m, event.y_m), event.sigma_m))
            far_enough |= abs(rows[-1][1] - rows[0][1]) > _aligning_m(event.sigma_m)
            if len(rows) == _MOST_FIXES or (far_enough and passed_s - rows[0][0] > _VOTING_S):
                break
    if not rows:
        return {}
    times_s, reckoned, fixes, sigmas_m = (np.array(column) for column in zip(*rows, strict=True))
    return start_among_fixes(times_s, reckoned, fixes, float(np.median(sigmas_m)), heading_rad)


def _with_majority(times_s: Floats, reckoned: se2.Points, fixes: se2.Points, sigma_m: float) -> NDArray[np.bool_]:
    """Which fixes are within reach of the early one that most other early ones are within reach of."""
    driven_m = np.cumsum(np.abs(np.diff(reckoned, prepend=reckoned[0])))
    reach_m = 2 * driven_m if driven_m[-1] else MAX_SPEED_M_S * times_s  # the odometry's scale may be far off
    early = np.flatnonzero(times_s <= times_s[0] + _VOTING_S)
    voters = early[:: math.ceil(len(early) / _VOTERS)]
    slack_m = NEAR_M + _ALIGNING_SIGMAS * sigma_m + np.abs(reach_m - reach_m[voters, None])
    agree = np.abs(fixes - fixes[voters, None]) <= slack_m
    return np.asarray(agree[agree[:, voters].sum(axis=1).argmax()])


def _aligning_m(sigma_m: float) -> float:
    return max(_ALIGNING_SIGMAS * sigma_m, 1.0)
