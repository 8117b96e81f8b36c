"""The `[labels]` table: which of a board's labels, or a run's columns, plays each role, and in what unit."""

import re
from typing import NamedTuple

from hostlink.formats.common.roles import QUANTITIES, ROLES
from hostlink.formats.common.settings import Table
from hostlink.formats.common.units import split_unit, unit_factor

NO_LABEL = "none"  # a role that is given this has no label, which frees its own name
TABLE_ROLES = ("channel", "value")  # of a samples.csv with a row for each reading; a board has no such labels

_PER_ROW = re.compile(r"per ?(row|line)|delta|increments?|relative", re.IGNORECASE)
_COUNTS = re.compile(r"cumulative|total|ticks?|counts?|pulses?|steps?", re.IGNORECASE)


def is_per_row(unit: str | None) -> bool:
    """Whether ticks with this in brackets are each row's own, and not cumulative."""
    return _PER_ROW.fullmatch(unit or "") is not None


def fits_role(unit: str, role: str) -> bool:
    """Whether a label with this in brackets can play the role, as `v(cm/s)` can and `v[0]` cannot."""
    if role in QUANTITIES:
        return unit_factor(unit, QUANTITIES[role]) is not None
    return role in ("left", "right") and (is_per_row(unit) or _COUNTS.fullmatch(unit) is not None)


class Label(NamedTuple):
    name: str
    to_si: float  # the factor to seconds, metres and radians; 1 for a count


class LabelSettings(Table, frozen=True):
    ms: str | None = None
    t: str | None = None
    v: str | None = None
    omega: str | None = None
    left: str | None = None
    right: str | None = None
    heading: str | None = None
    gyro: str | None = None
    compass: str | None = None
    pwm_left: str | None = None
    pwm_right: str | None = None
    channel: str | None = None
    value: str | None = None

    def __post_init__(self) -> None:
        roles: dict[str, str] = {}
        for role, label in self.given().items():
            if (other := roles.setdefault(label.name, role)) != role and label.name != NO_LABEL:
                raise ValueError(f"{label.name} is given to both {other} and {role}")
        if (self.pwm_left is None) != (self.pwm_right is None) and NO_LABEL not in (self.pwm_left, self.pwm_right):
            raise ValueError("give both pwm_left and pwm_right")

    def given(self) -> dict[str, Label]:
        """By role, for those of a board's roles that the table names."""
        texts = {role: getattr(self, role) for role in self.__struct_fields__ if role not in TABLE_ROLES}
        return {role: _label(role, text) for role, text in texts.items() if text is not None}


def _label(role: str, text: str) -> Label:
    name, unit = split_unit(text)
    if not name:
        raise ValueError(f"{role} needs a label")
    if role not in QUANTITIES:
        return Label(name, 1.0)
    quantity = QUANTITIES[role]
    factor = ROLES[role].usual_to_si if unit is None else unit_factor(unit, quantity)
    if factor is None:
        raise ValueError(f"{role}: {unit} is not a unit of {quantity}")
    return Label(name, factor)
