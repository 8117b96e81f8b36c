"""What the values of a heading or a compass show about its unit and its direction."""

import math
from collections.abc import Iterable

FASTEST_RAD_S = 7.0  # past these, a value is likelier to be in degrees
WIDEST_RAD = math.tau + 0.3

_BRISK_RAD_S = 1.5  # few robots turn faster than this on average
_JITTER_RAD = 1.0  # allowed on top of the fastest turn, since lines may arrive in bursts
_LEAST_STEP_RAD = 0.1  # a smaller change may be noise, whatever the wheels do
_COMPARED_RAD = 0.2  # the wheels' turn in each comparison
_SAME_RATIO, _DEGREES_RATIO = 3.0, 12.0  # to the wheels' turn, which is rough. Degrees give 57
_ENOUGH = 3  # readings or comparisons, so that one damaged line settles nothing
_MOST_VOTES = 10
_WIDEST_DEG = 720.0
_TURNED_RAD = 0.5  # a compass in degrees would have left the range of radians by then


class AngleEvidence:
    """Follows an angle that is read as anticlockwise radians, and compares it with the wheels' turn.

    Radians pass a full turn if nothing wraps them, so a large value proves nothing. How it got there does.
    """

    def __init__(self) -> None:
        self.doubted = False  # it has changed as no robot turns, and the wheels have not borne it out since
        self._votes = 0.0  # comparisons in which it turned with the wheels, less those against
        self._odd_readings = 0.0
        self.restart()

    def restart(self) -> None:
        """The next reading does not follow the last. What has been concluded is kept."""
        self._last: tuple[float, float, float] | None = None  # the time, the angle and the wheels' turn
        self._excess_rad = self._travel_rad = self._elapsed_s = 0.0
        self._window = (0.0, 0.0, 0.0)  # the angle's net change, its travel, and the wheels' turn
        self._jumped_out = False  # it is past a full turn, and did not turn there

    @property
    def agrees(self) -> bool:
        return self._votes >= _ENOUGH

    @property
    def reversed(self) -> bool:
        """Whether it turns against the wheels, as a compass does."""
        return self._votes <= -_ENOUGH

    @property
    def may_be_reversed(self) -> bool:
        """As `reversed`, from the first sign of it."""
        turn_rad, _, wheels_rad = self._window
        against = turn_rad * wheels_rad < 0 and min(abs(turn_rad), abs(wheels_rad)) > _COMPARED_RAD / 4
        return self._votes < 0 or (against and not self.agrees)

    @property
    def in_radians(self) -> bool:
        """For a file's end: whether nothing has spoken against that."""
        return not self.doubted and (self.agrees or not self._jumped_out)

    def add(self, time_s: float, angle_rad: float, wheels_rad: float) -> bool:
        """Whether this reading could be in radians. `wheels_rad` is the sum of the wheels' turns so far."""
        last, self._last = self._last, (time_s, angle_rad, wheels_rad)
        wide = abs(angle_rad) > WIDEST_RAD
        if last is None:
            odd, self._jumped_out = False, wide
        else:
            step_rad = angle_rad - last[1]
            if not wide and abs(last[1]) <= WIDEST_RAD:
                step_rad = math.remainder(step_rad, math.tau)
            self._jumped_out = wide and (self._jumped_out or abs(step_rad) > math.pi)
            odd = self._too_fast(step_rad, max(time_s - last[0], 0.0), wide)
            odd |= self._compare(step_rad, wheels_rad - last[2])
        odd |= self._jumped_out and not self.agrees
        self._odd_readings = min(self._odd_readings + 1, _ENOUGH) if odd else max(self._odd_readings - 0.1, 0.0)
        if self._odd_readings >= _ENOUGH and not self.doubted:
            self.doubted, self._votes = True, 0.0
        return not odd

    def _too_fast(self, step_rad: float, step_s: float, wide: bool) -> bool:
        excess_rad = max(self._excess_rad + abs(step_rad) - FASTEST_RAD_S * step_s, 0.0)
        self._excess_rad = min(excess_rad, _JITTER_RAD)
        self._travel_rad, self._elapsed_s = self._travel_rad + abs(step_rad), self._elapsed_s + step_s
        brisk = wide and not self.agrees and self._travel_rad > _BRISK_RAD_S * self._elapsed_s
        return excess_rad > _JITTER_RAD or brisk

    def _compare(self, step_rad: float, wheels_rad: float) -> bool:
        """Whether the step is far larger than the wheels' own."""
        turn_rad, travel_rad, wheels_turn_rad = self._window
        turn_rad, travel_rad = turn_rad + step_rad, travel_rad + abs(step_rad)
        wheels_turn_rad += wheels_rad
        self._window = turn_rad, travel_rad, wheels_turn_rad
        if abs(wheels_turn_rad) >= _COMPARED_RAD:
            self._window, ratio = (0.0, 0.0, 0.0), turn_rad / wheels_turn_rad
            steady = abs(turn_rad) > 0.7 * travel_rad  # jitter in degrees would match the wheels now and then
            if steady and 1 / _SAME_RATIO < abs(ratio) < _SAME_RATIO:
                vote = math.copysign(0.5 if self.doubted else 1.0, ratio)  # doubt takes more to overturn
                self._votes = max(min(self._votes + vote, _MOST_VOTES), -_MOST_VOTES)
                if self.doubted and (self.agrees or self.reversed):
                    self.doubted, self._odd_readings = False, 0.0
            elif not (self.agrees or self.reversed):
                self._votes = 0.0
        far_larger = abs(step_rad) > max(_LEAST_STEP_RAD, _DEGREES_RATIO * abs(wheels_rad))
        return bool(wheels_rad) and far_larger and not self.agrees


class CompassUnit:
    """The unit of a compass that states none. Its bearings are in degrees if they pass a full turn of radians."""

    def __init__(self) -> None:
        self.in_degrees = False
        self.unknown = False  # it has been past any bearing in degrees too
        self._evidence = AngleEvidence()
        self._wide_readings = self._wider_readings = 0
        self._turns_rad = (math.inf, -math.inf)  # the least and the greatest of the wheels' turn

    def restart(self) -> None:
        self._evidence.restart()

    def bearing_rad(self, time_s: float, value: float, wheels_rad: float, presume_radians: bool) -> float | None:
        """None while the unit is not known."""
        plausible = self._evidence.add(time_s, -value, wheels_rad)
        self._turns_rad = min(self._turns_rad[0], wheels_rad), max(self._turns_rad[1], wheels_rad)
        self._wide_readings = self._wide_readings + 1 if abs(value) > WIDEST_RAD else 0
        self._wider_readings = self._wider_readings + 1 if abs(value) > _WIDEST_DEG else 0
        if self._evidence.doubted:
            self.in_degrees |= self._wide_readings >= _ENOUGH
            self.unknown |= self._wider_readings >= _ENOUGH
        if self.unknown:
            return None
        if self.in_degrees:
            return math.radians(value)
        if self._wide_readings:
            return value if plausible else None
        return value if presume_radians or self._turns_rad[1] - self._turns_rad[0] > _TURNED_RAD else None


def compass_unit(readings: Iterable[tuple[float, float]]) -> str | None:
    """`rad` or `deg`, from a file's times and bearings. None if they can be neither."""
    compass, count, not_radians = CompassUnit(), 0, 0
    for time_s, value in readings:
        count += 1
        not_radians += compass.bearing_rad(time_s, value, 0.0, presume_radians=True) is None
    return None if compass.unknown else "deg" if compass.in_degrees or 3 * not_radians > count else "rad"
