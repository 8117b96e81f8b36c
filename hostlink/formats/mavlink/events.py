"""A vehicle's reports as the estimator's events, for a live link and a log alike."""

import cmath
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from statistics import fmean

from hostlink.formats.common.odometry import MAX_SPEED_M_S, HeldSpeeds
from hostlink.formats.gps.fixes import GpsSettings, Position
from hostlink.formats.mavlink.reports import (
    FIELD_PARTS,
    FIELD_STRENGTH,
    USUAL_SIGMA_M,
    Heading,
    Located,
    Readings,
    Reboot,
    Report,
    TurnRate,
    Velocity,
    WheelDistances,
)
from hostlink.model.events import Carried, Drive, Event, Fix, Gyro, Sample

REBOOTS = "autopilot reboots"
GAPS = "gaps in the vehicle's messages"
AS_STATED = GpsSettings("board")  # for placing a fix with its own accuracy and time
SILENCE_S = 3.0  # a vehicle's slowest streams come once a second, and a radio loses some

_FILTERED_FIX_EVERY_S = 1.0  # the autopilot's estimates share their errors, so more of them would add no knowledge
_LEAST_INTERVAL_S = 0.02

Place = Callable[[Position, float], Fix | None]


class VehicleEvents:
    """Motion comes from the wheels if the vehicle has encoders, and otherwise from its velocity.

    `channels` are the ones to keep, or None for all. The magnetic field's parts turn with the vehicle, so they take
    the place of its strength only if they are among `vector_parts`. `track_m` is between a left and a right wheel.
    """

    def __init__(
        self,
        place: Place,
        counts: Counter[str],
        channels: Collection[str] | None = None,
        vector_parts: Collection[str] = (),
        track_m: float | None = None,
    ) -> None:
        self._place, self._counts, self._channels, self._track_m = place, counts, channels, track_m
        self._unwanted = {FIELD_STRENGTH} if set(vector_parts) & set(FIELD_PARTS) else set(FIELD_PARTS)
        self._unwanted -= set(channels or ())
        self._held = HeldSpeeds(SILENCE_S)
        self._heading = Heading(-math.inf, 0.0)
        self._gyro = self._heading_change = TurnRate(-math.inf, 0.0)
        self._wheels = WheelDistances(-math.inf, ())
        self._heard_s = self._located_s = -math.inf
        self._has_fixes = self._has_moved = False

    def expire(self, time_s: float) -> Iterator[Event]:
        """Stop the vehicle if its motion has not been heard for too long."""
        return self._held.expire(time_s)

    def take(self, report: Report) -> Iterator[Event]:
        time_s = report.time_s
        yield from self.expire(time_s)
        if isinstance(report, Reboot) or time_s - SILENCE_S > self._heard_s > -math.inf:
            self._counts[REBOOTS if isinstance(report, Reboot) else GAPS] += 1
            self._wheels = WheelDistances(-math.inf, ())
            if self._has_moved:  # it went on unheard, and must not map until a fix or the map has placed it
                yield Carried(time_s)
        self._heard_s = max(self._heard_s, time_s)
        if isinstance(report, Heading):
            self._take_heading(report)
        elif isinstance(report, TurnRate):
            self._gyro = report
        elif isinstance(report, Velocity):
            yield from self._by_velocity(report)
        elif isinstance(report, WheelDistances):
            yield from self._by_wheels(report)
        elif isinstance(report, Located):
            yield from self._locate(report)
        elif isinstance(report, Readings):
            yield from self._read(report)

    def _locate(self, report: Located) -> Iterator[Event]:
        """The autopilot's estimate serves only where the receiver's own fixes are not sent."""
        self._has_fixes |= report.is_fix
        if report.is_fix or not (self._has_fixes or report.time_s < self._located_s + _FILTERED_FIX_EVERY_S):
            self._located_s = report.time_s
            yield from filter(None, [self._place(report.position, report.time_s)])

    def _read(self, report: Readings) -> Iterator[Event]:
        if report.degrees:
            yield from self._locate(Located(report.time_s, Position(*report.degrees, USUAL_SIGMA_M), is_fix=False))
        kept = report.values.keys() - self._unwanted if self._channels is None else self._channels
        if values := {name: value for name, value in report.values.items() if name in kept}:
            yield Sample(report.time_s, values)

    def _by_velocity(self, report: Velocity) -> Iterator[Event]:
        time_s = report.time_s
        if time_s - self._wheels.time_s > SILENCE_S and (heading_rad := self._heading_rad(time_s)) is not None:
            along_body = complex(report.east_m_s, report.north_m_s) * cmath.rect(1.0, -heading_rad)
            yield from self._drive(
                Drive(time_s, along_body.real, self._turn_rate_rad_s(time_s), heading_rad, along_body.imag)
            )

    def _by_wheels(self, report: WheelDistances) -> Iterator[Event]:
        before, time_s = self._wheels, report.time_s
        if (interval_s := time_s - before.time_s) < _LEAST_INTERVAL_S:
            return  # the next report takes in this one's distance
        self._wheels = report
        if interval_s > SILENCE_S or len(before.rolled_m) != len(report.rolled_m):
            return
        speeds_m_s = [(now - then) / interval_s for then, now in zip(before.rolled_m, report.rolled_m, strict=True)]
        heading_rad, has_gyro = self._heading_rad(time_s), time_s - self._gyro.time_s <= SILENCE_S
        turn_rate_rad_s = self._turn_rate_rad_s(time_s) if any(speeds_m_s) else 0.0
        if heading_rad is None and self._track_m and len(speeds_m_s) == 2:
            if has_gyro:
                yield Gyro(time_s, self._gyro.turn_rate_rad_s)
            turn_rate_rad_s = (speeds_m_s[1] - speeds_m_s[0]) / self._track_m
        elif heading_rad is None and not has_gyro:
            self._counts["wheel distances with no attitude, gyro or [wheels] track"] += 1
            return
        yield from self._drive(Drive(time_s, fmean(speeds_m_s), turn_rate_rad_s, heading_rad))

    def _drive(self, drive: Drive) -> Iterator[Event]:
        if not math.hypot(drive.speed_m_s, drive.sideways_m_s) <= MAX_SPEED_M_S:
            self._counts["speeds that no ground vehicle or boat reaches"] += 1
            return
        self._has_moved = True
        yield from self._held.take(drive)

    def _take_heading(self, report: Heading) -> None:
        before, self._heading = self._heading, report
        if _LEAST_INTERVAL_S <= (interval_s := report.time_s - before.time_s) <= SILENCE_S:
            turn_rad = math.remainder(report.heading_rad - before.heading_rad, math.tau)
            self._heading_change = TurnRate(report.time_s, turn_rad / interval_s)

    def _turn_rate_rad_s(self, time_s: float) -> float:
        fresh = (each for each in (self._gyro, self._heading_change) if time_s - each.time_s <= SILENCE_S)
        return next((each.turn_rate_rad_s for each in fresh), 0.0)

    def _heading_rad(self, time_s: float) -> float | None:
        if (age_s := time_s - self._heading.time_s) > SILENCE_S:
            return None
        return math.remainder(self._heading.heading_rad + age_s * self._turn_rate_rad_s(time_s), math.tau)
