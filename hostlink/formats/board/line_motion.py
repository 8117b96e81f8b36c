"""One motion from a board's lines: joining values that come on lines of their own, and choosing among its kinds."""

import math
from collections import Counter
from collections.abc import Sequence

from hostlink.formats.board.line_roles import KIND_OF, PAIRS, BoardLine, Roles

NO_PARTNER = "board motion values with no partner"
NO_WHEELS = "board ticks with no [wheels]"
NO_MOTORS = "board PWM commands with no [motors]"
SET_ASIDE = "board motion set aside for another kind"
LONE_HEADING = "board headings before any motion"

PREFERRED_FOR_LINES = 100  # a kind of motion that has been missing for longer gives way to the next


class MotionSelector:
    """Leaves each line with at most one of `kinds`, which are in order of preference."""

    def __init__(self, counts: Counter[str], roles: Roles, kinds: Sequence[str]) -> None:
        self._counts, self._roles = counts, roles
        self._ranks = {kind: rank for rank, kind in enumerate(kinds)}
        self.reset()

    def reset(self) -> None:
        self.split = False  # the motion's values come on separate lines
        self.kind: str | None = None  # of the last motion that was used
        self._latest: dict[str, float] = {}  # halves, by role
        self._unpaired: set[str] = set()
        self._half_s = self._pair_s = -math.inf  # when ticks last came
        self._motion = (0.0, 0.0)
        self._rank = 2 * len(PAIRS)
        self._lines_since = 0
        self._heading_rad: float | None = None
        self._heading_is_apart = False  # it gives all turning, from a line of its own

    def settle(self, line: BoardLine, arrival_s: float) -> None:
        self._lines_since += 1
        if self._latest and (line.command or line.ticks or line.pwm):
            self._forget_halves_of(line)
        if line.halves:
            for role, value in line.halves.items():
                self._add_half(line, role, value, arrival_s if line.ms is None else line.ms / 1000)
        elif self._unpaired and line.ms is not None and not line.values:  # a new round of lines
            self._forget("ticks")
        if line.command or line.ticks or line.pwm:
            self._choose(line)
        elif line.heading_rad is not None:
            self._lone_heading(line)

    def _forget_halves_of(self, line: BoardLine) -> None:
        for kind in PAIRS:
            if getattr(line, kind):
                self._forget(kind)
                self.split = False

    def _add_half(self, line: BoardLine, role: str, value: float, time_s: float) -> None:
        """A command holds until it is printed again. Counts must be of one moment, so each pairs only once."""
        if not line.exact and role in self._roles.heard_exactly:  # a battery's V, beside v
            self._counts[NO_PARTNER] += 1
            return
        kind, latest = KIND_OF[role], self._latest
        first, second = PAIRS[kind]
        if role in self._unpaired:
            self._counts[NO_PARTNER] += 1
        elif kind == "ticks" and time_s - self._half_s > 3 * (self._half_s - self._pair_s) + 0.005:
            self._forget(kind)  # the one that waits came close behind the last pair: they were out of step
        latest[role] = value
        if kind == "ticks":
            self._half_s = time_s
        alone = role == "v" and line.exact and self._turn_is_measured() and (self.split or self.kind is None)
        if first in latest and (second in latest or alone):
            setattr(line, kind, (latest[first], latest.get(second, 0.0)))
            if self._unpaired:
                self._unpaired -= {first, second}
            self.split = True
            if kind == "ticks":
                self._pair_s = time_s
                del latest[first], latest[second]
        else:
            self._unpaired.add(role)

    def _turn_is_measured(self) -> bool:
        """Whether v needs no omega."""
        return self._heading_is_apart or not self._roles.heard.isdisjoint(("gyro", "compass"))

    def _forget(self, kind: str) -> None:
        for role in PAIRS[kind]:
            if self._latest.pop(role, None) is not None and role in self._unpaired:
                self._unpaired.remove(role)
                self._counts[NO_PARTNER] += 1

    def _choose(self, line: BoardLine) -> None:
        for kind in self._ranks:
            if motion := getattr(line, kind):
                break
        else:
            self._counts[NO_WHEELS if line.ticks else NO_MOTORS] += 1
        line.command = line.ticks = line.pwm = None
        if not motion:
            return
        # The exact spelling ranks first, since "Left: 31 Right: 45" beside other motion is a sonar's.
        rank = self._ranks[kind] if line.exact else self._ranks[kind] + len(PAIRS)
        if rank > self._rank and self._lines_since <= PREFERRED_FOR_LINES:
            self._counts[SET_ASIDE] += 1
            return
        setattr(line, kind, motion)
        self.kind, self._motion, self._rank, self._lines_since = kind, motion, rank, 0
        if self._heading_rad is not None:
            line.heading_rad = self._heading_rad if line.heading_rad is None else line.heading_rad
            self._heading_rad = None

    def _lone_heading(self, line: BoardLine) -> None:
        """A heading on a line with no motion joins the motion in force."""
        if self.kind is None and "v" in self._latest and "v" in self._roles.heard_exactly:
            self._heading_is_apart = self.split = True
            line.command = (self._latest["v"], 0.0)
            self._unpaired.discard("v")
            self._choose(line)
        elif self.kind is None:
            self._counts[LONE_HEADING] += 1
            line.heading_rad = None
        elif self.kind == "ticks":  # to repeat the counts would say that the wheels had stopped
            self._heading_rad = line.heading_rad
        else:
            setattr(line, self.kind, self._motion)
