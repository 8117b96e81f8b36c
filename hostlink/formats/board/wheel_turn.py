"""How far the wheels say that the robot has turned: a rough figure, to judge a heading's unit by."""

import math

from hostlink.formats.board.line_settings import LineSettings


class WheelTurn:
    """Motion whose table is missing adds no turn."""

    def __init__(self, settings: LineSettings) -> None:
        self._wheels, self._motors = settings.wheels, settings.motors
        self._turn_rad = self._rate_rad_s = 0.0
        self._time_s = math.inf
        self._ticks: tuple[float, float] | None = None

    def until(self, time_s: float) -> float:
        """The sum of all turns, with the last command held until this time."""
        self._turn_rad += self._rate_rad_s * max(time_s - self._time_s, 0.0)
        self._time_s = time_s
        return self._turn_rad

    def command(self, rate_rad_s: float) -> None:
        self._rate_rad_s = rate_rad_s

    def pwm(self, left: float, right: float) -> None:
        if motors := self._motors:
            self._rate_rad_s = (right - left) / motors.full_pwm * motors.top_speed / motors.track

    def ticks(self, left: float, right: float, restarted: bool = False) -> None:
        before, self._ticks, self._rate_rad_s = self._ticks, (left, right), 0.0
        if before and not restarted and (wheels := self._wheels):
            rolled = (right - before[1]) * wheels.diameters[1] - (left - before[0]) * wheels.diameters[0]
            self._turn_rad += math.pi * rolled / wheels.ticks_per_turn / wheels.track
