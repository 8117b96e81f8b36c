"""Where a run began, from its first fixes. A run on disk is read ahead, so that its first poses are placed too."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from hostlink.model.events import Drive, Event, Fix, Pwm, Ticks
from onboard.config import Config
from onboard.localisation.motion import Odometer, Reckoner
from onboard.localisation.motors import pwm_to_drive
from onboard.maths import se2

_ALIGNING_SIGMAS = 15.0  # how far the robot must go for its fixes to show which way it set out
_MOST_FIXES = 2000
_DRIFT_SHARE = 0.1  # of the way to the first fix, by which uncalibrated odometry may be off


def start_among_fixes(
    reckoned: se2.Points, fixes: se2.Points, sigma_m: float, heading_rad: float | None
) -> dict[str, float]:
    """The `[start]` that lays the first stretch of odometry, reckoned from a pose of 0, on the fixes."""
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
    odometer, reckoner = Odometer(config.motion, config.wheels, Counter()), Reckoner(0.0, 0.0, 0.0)
    heading_rad = None if "heading" in config.start.unknown else config.start.heading
    rows: list[tuple[complex, complex, float]] = []
    time_s = None
    for event in events:
        for leg in odometer.legs(event.time_s if time_s is None else time_s, event.time_s):
            reckoner.advance(leg)
            heading_rad = heading_rad if leg.heading_rad is None else 0.0  # a measured one is in the fixes' frame
        time_s = event.time_s
        if isinstance(event, Drive | Ticks):
            odometer.push(event)
        elif isinstance(event, Pwm) and config.motors:
            odometer.push(pwm_to_drive(event, config.motors))
        elif isinstance(event, Fix):
            rows.append((complex(reckoner.x_m, reckoner.y_m), complex(event.x_m, event.y_m), event.sigma_m))
            if len(rows) == _MOST_FIXES or abs(rows[-1][0] - rows[0][0]) > _aligning_m(event.sigma_m):
                break
    if not rows:
        return {}
    reckoned, fixes, sigmas_m = (np.array(column) for column in zip(*rows, strict=True))
    return start_among_fixes(reckoned, fixes, float(np.median(sigmas_m)), heading_rad)


def _aligning_m(sigma_m: float) -> float:
    return max(_ALIGNING_SIGMAS * sigma_m, 1.0)
