"""What a line's labels mean: the roles that `[labels]` gives, the roles that need no config, and channels."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from hostlink.formats.board.line_shapes import CUT, BadLine, Layout, is_unit
from hostlink.formats.common.labels import LabelSettings, fits_role, is_per_row
from hostlink.formats.common.roles import ARDUINO_CLOCKS, ROLES, TIME_LABELS
from hostlink.formats.common.units import split_unit, unit_factor
from hostlink.formats.gps.nmea_sentences import Sentence

LARGEST_VALUE = 1e12
LARGEST_TIME = 1e19  # nanoseconds since 1970
COUNTER_WRAP = 1 << 32
FASTEST_GYRO_RAD_S = 100.0  # past any gyro's range
FASTEST_GYRO_DEG_S = math.degrees(FASTEST_GYRO_RAD_S)  # with no unit, the estimator tells which it is
# These need no [labels]. `t` does, or else a unit of time, since it is often a temperature.
OWN_NAME_ROLES = ("ms", "v", "omega", "left", "right", "heading", "gyro", "compass", "pwm_left", "pwm_right")
PAIRS = {"command": ("v", "omega"), "ticks": ("left", "right"), "pwm": ("pwm_left", "pwm_right")}
KIND_OF = {role: kind for kind, roles in PAIRS.items() for role in roles}

BAD_MOTION = "board lines with incomplete motion"

_MOST_PLANS = 512


@dataclass(slots=True)
class BoardLine:
    """One well-formed line, in metres, radians and counts. A reading that is not finite is NaN in `values`."""

    ms: float | None = None
    command: tuple[float, float] | None = None  # speed and turn rate
    ticks: tuple[float, float] | None = None
    heading_rad: float | None = None
    values: dict[str, float] = field(default_factory=dict)
    checked: bool = False
    exact: bool = True  # its motion is spelt as its roles or [labels] are, in the same letter case
    pwm: tuple[float, float] | None = None
    gyro_rad_s: float | None = None
    gyro_unit_known: bool = False
    compass_rad: float | None = None
    halves: dict[str, float] | None = None  # by role: motion whose partner is not on this line
    missing: int = 0  # roles whose values are not finite
    sentence: Sentence | None = None
    angle_meanings: tuple["Meaning | None", "Meaning | None"] = (None, None)  # of its heading and its compass


class Meaning(NamedTuple):
    """What one label was taken for."""

    label: str
    unit: str
    role: str | None = None  # None for a channel
    to_si: float = 1.0
    unit_known: bool = False  # the config or the line states it
    exact: bool = True

    @property
    def name(self) -> str:
        """A channel's name, which keeps its unit."""
        return f"{self.label} ({self.unit})" if self.unit else self.label


class Plan:
    """How to turn the numbers of one layout into a BoardLine."""

    def __init__(self, layout: Layout, meanings: dict[int, Meaning], damaged: bool) -> None:
        self.layout, self.meanings, self._damaged = layout, meanings, damaged
        self._channels = [(each.name, index) for index, each in meanings.items() if each.role is None]
        by_role = {each.role: (index, each.to_si) for index, each in meanings.items() if each.role}
        seconds = by_role.pop("t", None)
        self._time = by_role.pop("ms", seconds)
        self._others = [(role, index, to_si) for role, (index, to_si) in by_role.items()]
        self._exact = all(each.exact for each in meanings.values() if each.role in KIND_OF)
        self.first_channel = next((name for name, index in self._channels if index == 0), "")  # if it begins the line
        of_role = {each.role: each for each in meanings.values()}
        self._angle_meanings = of_role.get("heading"), of_role.get("compass")
        self._gyro_unit_known = "gyro" in of_role and of_role["gyro"].unit_known
        self._checked = layout.checksum is not None
        self._half = self._others[0] if len(self._others) == 1 and self._others[0][0] in KIND_OF else None
        self._pairs = [(kind, *roles) for kind, roles in PAIRS.items() if by_role.keys() & set(roles)]
        self.kinds = frozenset(kind for kind, roles in PAIRS.items() if by_role.keys() >= set(roles))
        if by_role.keys() >= {"v", "heading"}:
            self.kinds |= {"command"}
        # millis() and micros() wrap; other clocks do not.
        to_s = self._time[1] if self._time else 1e-3
        self.wrap_ms = COUNTER_WRAP if to_s == 1e-3 else COUNTER_WRAP / 1000 if to_s == 1e-6 else math.inf

    def line(self, numbers: list[float]) -> BoardLine:
        """Raises BadLine."""
        if self._damaged:
            raise BadLine(CUT)
        values = {}
        for name, index in self._channels:
            values[name] = value if abs(value := numbers[index]) <= LARGEST_VALUE else math.nan
        ms = self._ms(numbers[self._time[0]], self._time[1]) if self._time else None
        line = BoardLine(ms, None, None, None, values, self._checked, self._exact)
        if self._half and abs(value := numbers[self._half[1]]) <= LARGEST_VALUE:  # a short cut for the shortest lines
            line.halves = {self._half[0]: value * self._half[2]}
        elif self._others:
            self._fill(line, numbers)
        return line

    def _ms(self, stamp: float, to_s: float) -> float:
        if to_s == 1e-3 and abs(stamp) <= LARGEST_VALUE:
            return int(stamp) % COUNTER_WRAP  # a sketch may print it as a signed long
        if not abs(stamp) <= LARGEST_TIME or abs(stamp * to_s) > LARGEST_VALUE / 100:
            raise BadLine(CUT)
        return round((stamp % COUNTER_WRAP if stamp < 0 and to_s == 1e-6 else stamp) * to_s * 1000, 3)

    def _fill(self, line: BoardLine, numbers: list[float]) -> None:
        finite = {}
        for role, index, to_si in self._others:
            if abs(numbers[index]) <= LARGEST_VALUE:
                finite[role] = numbers[index] * to_si
        if abs(finite.get("gyro", 0.0)) > (FASTEST_GYRO_RAD_S if self._gyro_unit_known else FASTEST_GYRO_DEG_S):
            del finite["gyro"]
        line.heading_rad, line.angle_meanings = finite.get("heading"), self._angle_meanings
        line.gyro_rad_s, line.compass_rad = finite.get("gyro"), finite.get("compass")
        line.gyro_unit_known = self._gyro_unit_known
        for kind, first, second in self._pairs:
            if first in finite and (second in finite or (first == "v" and "heading" in finite)):
                setattr(line, kind, (finite[first], finite.get(second, 0.0)))
            elif half := first if first in finite else second if second in finite else None:
                line.halves = {**(line.halves or {}), half: finite[half]}
        line.missing = len(self._others) - len(finite)
        motionless = line.missing and not (line.command or line.ticks or line.pwm)
        if motionless and any(role in KIND_OF and role not in finite for role, _, _ in self._others):
            raise BadLine(BAD_MOTION)


class Roles:
    """A label in `[labels]` matches in another letter case only until it has been heard as it is written there."""

    def __init__(self, labels: LabelSettings) -> None:
        self.named = {role: split_unit(getattr(labels, role)) for role in labels.given()}
        self.forget_heard()

    def forget_heard(self) -> None:
        self.heard: set[str] = set()  # roles
        self.heard_exactly: set[str] = set()
        self.ticks_unit: str | None = None  # what is said of the ticks in brackets, such as "per row"
        self._plans: dict[Layout, Plan] = {}

    @property
    def ticks_per_row(self) -> bool:
        return is_per_row(self.ticks_unit)

    def has_role(self, label: str) -> bool:
        return self._role(label) is not None

    def plan(self, layout: Layout) -> Plan:
        if (plan := self._plans.get(layout)) is None:
            spelt = {each.role for name in layout.names if (each := self._meaning(*name)).role and each.exact}
            if len(self._plans) >= _MOST_PLANS or not spelt <= self.heard_exactly:
                self._plans.clear()
                self.heard_exactly |= spelt
            plan = self._plans[layout] = self._new_plan(layout)
        return plan

    def _new_plan(self, layout: Layout) -> Plan:
        meanings = {index: self._meaning(*name) for index, name in enumerate(layout.names) if name[0]}
        damaged = any(self._role(label) in ("ms", "t", *KIND_OF) for label in layout.unread)
        taken: set[str] = set()
        for index, meaning in sorted(meanings.items(), key=lambda item: not item[1].exact):
            if meaning.role in taken:  # "v:0.2,V:7.4"
                meanings[index] = Meaning(meaning.label, meaning.unit)
            elif meaning.role:
                taken.add(meaning.role)
                if meaning.role in PAIRS["ticks"] and not self.ticks_per_row:
                    stated = self.named.get(meaning.role, ("", None))[1]
                    self.ticks_unit = stated or meaning.unit or split_unit(meaning.label)[1] or self.ticks_unit
        self.heard |= taken
        return Plan(layout, meanings, damaged)

    def _role(self, label: str) -> str | None:
        spellings = (label, split_unit(label)[0])
        for role, (name, _) in self.named.items():
            if name in spellings:
                return role
        for role, (name, _) in self.named.items():
            # One letter in the other case is another quantity: v and V, t and T.
            if len(name) > 1 and role not in self.heard_exactly and name.lower() in map(str.lower, spellings):
                return role
        return self._own_role(label)

    def _own_role(self, label: str) -> str | None:
        name, unit = split_unit(label)
        role = name.lower()
        if role in ARDUINO_CLOCKS and "ms" not in self.heard_exactly and not self.named.keys() & {"ms", "t"}:
            role = "ms"
        freed = role in self.named or (role in PAIRS["pwm"] and not self.named.keys().isdisjoint(PAIRS["pwm"]))
        return role if role in OWN_NAME_ROLES and not freed and (unit is None or fits_role(unit, role)) else None

    def _meaning(self, label: str, unit: str) -> Meaning:
        role = self._role(label)
        bare, bracketed_unit = split_unit(label)
        timeless = not self.named.keys() & {"ms", "t"}
        if role is None and timeless and bare.lower() in TIME_LABELS and fits_role(unit or bracketed_unit or "", "t"):
            role = "t"
        if role is None:
            return Meaning(label, unit)
        name, configured_unit = self.named.get(role, (role, None))
        quantity, usual = ROLES[role].quantity, ROLES[role].usual_to_si
        stated = configured_unit or unit or bracketed_unit
        if role == "ms" and role not in self.named:
            stated = stated or ARDUINO_CLOCKS.get(bare.lower())
        factor = unit_factor(stated, quantity) if stated and quantity else None
        if factor is None and role not in self.named and is_unit(unit):  # "Left: 31 cm", "V: 7.4 V"
            return Meaning(label, unit)
        return Meaning(label, unit, role, factor or usual, factor is not None, name in (label, bare))
