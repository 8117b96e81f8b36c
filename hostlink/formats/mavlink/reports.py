"""What a vehicle says, whichever message or log row said it. Body axes are forward, left and up."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from hostlink.formats.gps.fixes import NO_FIX, UNDILUTED_SIGMAS_M, USUAL_DILUTION, Degrees, Position

DEPTH, WATER_TEMPERATURE, FIELD_STRENGTH = "depth", "water_temp", "mag"
FIELD_PARTS = ("mag_x", "mag_y", "mag_z")
UNITS = {DEPTH: "m", WATER_TEMPERATURE: "°C", **dict.fromkeys((FIELD_STRENGTH, *FIELD_PARTS), "µT")}
DOWNWARD = 25  # MAV_SENSOR_ROTATION_PITCH_270
USUAL_SIGMA_M = USUAL_DILUTION * UNDILUTED_SIGMAS_M["plain"]
NO_ECHO = "depths with no echo or outside the sensor's limits"
NOT_FINITE = "mavlink readings that are not finite"
MAX_NAMES = 256

_FIX_QUALITIES = {2: "plain", 3: "plain", 4: "differential", 5: "float", 6: "rtk", 7: "rtk", 8: "float"}
_UNKNOWN_DILUTION = 99.0  # receivers send 99.99, and MAVLink 655.35
_UNKNOWN_ACCURACY_M = 655.0  # the most that a log's column holds
_STRONGEST_FIELD_UT = 5e3
_PREFERENCE_S = 10.0
_MICROTESLAS_A_MILLIGAUSS = 0.1


class Located(NamedTuple):
    time_s: float
    position: Position
    is_fix: bool  # the receiver's own, and not the autopilot's filtered estimate


class Heading(NamedTuple):
    time_s: float
    heading_rad: float  # anticlockwise from east


class Velocity(NamedTuple):
    time_s: float
    east_m_s: float
    north_m_s: float


class WheelDistances(NamedTuple):
    time_s: float
    rolled_m: tuple[float, ...]  # since the autopilot started


class TurnRate(NamedTuple):
    time_s: float
    turn_rate_rad_s: float


class Readings(NamedTuple):
    time_s: float
    values: dict[str, float]
    degrees: Degrees | None = None  # where the autopilot says that they were taken


class Reboot(NamedTuple):
    time_s: float


Report = Located | Heading | Velocity | WheelDistances | TurnRate | Readings | Reboot


def on_earth(longitude_deg: float, latitude_deg: float) -> Degrees | None:
    """An autopilot that does not know where it is sends zeros."""
    known = abs(longitude_deg) <= 180 and abs(latitude_deg) <= 90 and (longitude_deg or latitude_deg)
    return (longitude_deg, latitude_deg) if known else None


def heading(time_s: float, yaw_rad: float) -> Iterator[Report]:
    """From a yaw, which is clockwise from north."""
    if math.isfinite(yaw_rad):
        yield Heading(time_s, math.remainder(math.pi / 2 - yaw_rad, math.tau))


def velocity(time_s: float, north_m_s: float, east_m_s: float) -> Iterator[Report]:
    if math.isfinite(north_m_s + east_m_s):
        yield Velocity(time_s, east_m_s, north_m_s)


def wheel_distances(time_s: float, rolled_m: tuple[float, ...]) -> Iterator[Report]:
    if rolled_m and math.isfinite(sum(rolled_m)):
        yield WheelDistances(time_s, rolled_m)


def filtered_position(time_s: float, degrees: Degrees | None) -> Iterator[Report]:
    if degrees:
        yield Located(time_s, Position(*degrees, USUAL_SIGMA_M), is_fix=False)


class Sensors:
    """Turns each sensor's numbers into reports, and counts what it leaves out.

    A vehicle sends one quantity in several messages, or has several sensors of it, whose offsets differ. So each
    source has a rank, and only the lowest rank that was lately heard is used.
    """

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._best: dict[str, tuple[float, float]] = {}  # each quantity's rank, and when that was last heard
        self._main_sounder: dict[int, float] = {}  # by the rank
        self._names: set[str] = set()

    def prefers(self, quantity: str, rank: float, time_s: float) -> bool:
        best, heard_s = self._best.get(quantity, (rank, time_s))
        if rank > best and time_s - heard_s < _PREFERENCE_S:
            return False
        self._best[quantity] = rank, time_s
        return True

    def fix(
        self, time_s: float, degrees: Degrees | None, fix_type: float, accuracy_m: float, dilution: float
    ) -> Iterator[Report]:
        if degrees is None or fix_type not in _FIX_QUALITIES:
            self._counts[NO_FIX] += 1
            return
        if not 0 < accuracy_m < _UNKNOWN_ACCURACY_M:
            dilution = dilution if 0 < dilution < _UNKNOWN_DILUTION else USUAL_DILUTION
            accuracy_m = dilution * UNDILUTED_SIGMAS_M[_FIX_QUALITIES[int(fix_type)]]
        yield Located(time_s, Position(*degrees, accuracy_m), is_fix=True)

    def depth(
        self,
        time_s: float,
        rank: int,
        sounder: float,
        depth_m: float,
        healthy: bool,
        degrees: Degrees | None = None,
        temperature_c: float = 0.0,
    ) -> Iterator[Report]:
        """The sounder with the lowest number gives `depth`, and another `depth_N`. A temperature of 0 means none."""
        if not (0 <= sounder < MAX_NAMES and self.prefers(DEPTH, rank, time_s)):
            return
        main = self._main_sounder[rank] = min(sounder, self._main_sounder.get(rank, sounder))
        if not (healthy and 0 < depth_m < math.inf):
            self._counts[NO_ECHO] += 1
            return
        values = {DEPTH if sounder == main else f"{DEPTH}_{int(sounder) + 1}": depth_m}
        if temperature_c and math.isfinite(temperature_c) and sounder == main:
            values[WATER_TEMPERATURE] = temperature_c
        yield Readings(time_s, values, degrees)

    def gyro(self, time_s: float, rank: float, down_rad_s: float) -> Iterator[Report]:
        if math.isfinite(down_rad_s) and self.prefers("gyro", rank, time_s):
            yield TurnRate(time_s, -down_rad_s)

    def magnetometer(self, time_s: float, rank: float, milligauss: tuple[float, float, float]) -> Iterator[Report]:
        """From parts that are forward, right and down. A vehicle with no compass sends zeros."""
        forward, right, down = (_MICROTESLAS_A_MILLIGAUSS * part for part in milligauss)
        strength = math.hypot(forward, right, down)
        if strength and not strength < _STRONGEST_FIELD_UT:
            self._counts["magnetic fields of an impossible strength"] += 1
        elif strength and self.prefers(FIELD_STRENGTH, rank, time_s):
            parts = dict(zip(FIELD_PARTS, (forward, -right, -down), strict=True))
            yield Readings(time_s, {FIELD_STRENGTH: strength} | parts)

    def named(self, time_s: float, name: str, value: float) -> Iterator[Report]:
        name = name.strip()
        if not math.isfinite(value):
            self._counts[NOT_FINITE] += 1
        elif not (name and name.isprintable()) or (name not in self._names and len(self._names) >= MAX_NAMES):
            self._counts["named values with a garbled name, or past the limit of names"] += 1
        else:
            self._names.add(name)
            yield Readings(time_s, {name: value})
