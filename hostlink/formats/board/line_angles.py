"""A board's heading and compass, withheld for as long as their unit or direction is in doubt."""

from collections import Counter

from hostlink.formats.board.line_roles import BoardLine, Meaning, Roles
from hostlink.formats.board.line_settings import LineSettings
from hostlink.formats.board.wheel_turn import WheelTurn
from hostlink.formats.common.angle_evidence import AngleEvidence, CompassUnit

UNSURE_HEADING = "board headings of an unknown unit or direction"
UNSURE_COMPASS = "board compass readings of an unknown unit"


class AngleScreen:
    """A heading is taken as exact, so one in degrees, or a compass's, would ruin the track."""

    def __init__(self, counts: Counter[str], settings: LineSettings, roles: Roles) -> None:
        self._counts, self._roles = counts, roles
        self._wheels = WheelTurn(settings)
        self.heading, self.compass = AngleEvidence(), CompassUnit()
        self._compass_was_read_ahead = False

    @property
    def wheels_turn(self) -> bool:
        """Whether the board's motion tells of turns by itself."""
        return not self._roles.heard.isdisjoint(("omega", "left", "pwm_left"))

    def begin_as(self, ahead: "AngleScreen") -> None:
        """Start from what a look at the same lines has concluded."""
        self.heading, self.compass = ahead.heading, ahead.compass
        self.heading.doubted = not self.heading.in_radians
        self._compass_was_read_ahead = "compass" in self._roles.heard
        self.heading.restart()
        self.compass.restart()

    def forget_doubts(self) -> None:
        """The sketch may have been mended. A heading that the wheels have borne out is still believed."""
        self.heading, self.compass = self.heading if self.heading.agrees else AngleEvidence(), CompassUnit()
        self.heading.restart()

    def follow(self, line: BoardLine, time_s: float, ticks_restarted: bool) -> None:
        """Take the motion of a line that was accepted."""
        self._wheels.until(time_s)
        if line.ticks:
            self._wheels.ticks(*line.ticks, ticks_restarted)
        elif line.pwm:
            self._wheels.pwm(*line.pwm)
        elif line.command:
            self._wheels.command(line.command[1])

    def screen(self, line: BoardLine, time_s: float) -> None:
        """Take out of the line what cannot be used yet, and convert a compass's degrees."""
        wheels_rad = self._wheels.until(time_s)
        heading, compass = line.angle_meanings
        if heading and line.heading_rad is not None and not self._believes(heading, line, time_s, wheels_rad):
            self._counts[UNSURE_HEADING] += 1
            line.heading_rad = None
        if compass and line.compass_rad is not None and not compass.unit_known:
            presumed = "compass" in self._roles.named or self._compass_was_read_ahead or not self.wheels_turn
            line.compass_rad = self.compass.bearing_rad(time_s, line.compass_rad, wheels_rad, presumed)
            if line.compass_rad is None:
                self._counts[UNSURE_COMPASS] += 1

    def _believes(self, meaning: Meaning, line: BoardLine, time_s: float, wheels_rad: float) -> bool:
        """`Heading` is how compass libraries print, so it must turn with the wheels before it is used."""
        assert line.heading_rad is not None
        if "heading" in self._roles.named and meaning.unit_known:
            return True
        if not meaning.exact and "heading" in self._roles.heard_exactly:
            return False
        evidence = self.heading
        plausible = evidence.add(time_s, line.heading_rad, wheels_rad)
        in_its_unit = meaning.unit_known or (plausible and not evidence.doubted)
        with_motion = bool(line.command or line.ticks or line.pwm)
        presumed = meaning.exact or not self.wheels_turn or (meaning.unit_known and with_motion)
        return in_its_unit and not evidence.may_be_reversed and (presumed or evidence.agrees)
