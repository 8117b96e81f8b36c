"""The roles that a board's labels probably have, from their names and values. They are only ever suggested."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

import msgspec

from hostlink.formats.board.heard_labels import Heard
from hostlink.formats.board.line_roles import PAIRS
from hostlink.formats.common.angle_evidence import FASTEST_RAD_S, WIDEST_RAD
from hostlink.formats.common.roles import QUANTITIES, ROLES
from hostlink.formats.common.units import split_unit, unit_factor

FASTEST_M_S = 5.0  # past this, a value is likelier to be in another unit
# No wheeled robot holds these for three rows, so the unit is surely another.
IMPOSSIBLE = {"v": 60.0, "omega": 3 * math.pi}


def likely_role(label: str) -> str | None:
    """The role that a label's name alone suggests. A clock is told by its values too, so it is not among them."""
    patterns = {name: role.labels for name, role in ROLES.items() if role.labels and name != "t"}
    return next((name for name, pattern in patterns.items() if re.fullmatch(pattern, _plain(label))), None)


def guess_labels(heard: Sequence[Heard], timed_by_arrival: bool = False) -> dict[str, str]:
    """`[labels]` entries for channels that look like a role which nothing has yet."""
    taken = {each.meaning.role for each in heard}
    guesses: dict[str, str] = {}
    for each in heard:
        plain, role = _plain(each.meaning.label), likely_role(each.meaning.label)
        if each.meaning.role:
            continue
        if role and role not in taken and (entry := entry_for(each, role)):
            guesses.setdefault(role, entry)
        elif not (taken | guesses.keys()) & {"ms", "t"} and _is_clock(each, plain):
            unit = _time_unit(each, plain, timed_by_arrival)
            guesses["t" if unit == "s" else "ms"] = f"{split_unit(each.meaning.label)[0]} ({unit})"
    for pair in PAIRS.values():  # one alone is no motion
        roles = taken | guesses.keys()
        if not set(pair) <= roles | ({"omega"} if roles & {"gyro", "compass", "heading"} else set()):
            guesses = {role: entry for role, entry in guesses.items() if role not in pair}
    return guesses


def entry_for(heard: Heard, role: str) -> str | None:
    """The label with its likely unit, or None if it is printed with a unit that the role cannot have."""
    name, bracketed = split_unit(heard.meaning.label)
    printed = heard.meaning.unit or bracketed
    if role not in QUANTITIES:
        return name
    quantity = QUANTITIES[role]
    if printed:
        return f"{name} ({printed})" if unit_factor(printed, quantity) else None
    if quantity == "speed":
        unit = "m/s" if heard.peak <= FASTEST_M_S else "cm/s" if heard.peak <= 100 else "mm/s"
    elif quantity == "turn rate":
        unit = "rad/s" if heard.peak <= FASTEST_RAD_S else "deg/s"
    else:
        unit = "rad" if heard.peak <= WIDEST_RAD else "deg"
    return f"{name} ({unit})"


def toml_lines(labels: Mapping[str, str]) -> Iterable[str]:
    """A JSON string is a TOML string too, and the robot does without tomli_w."""
    return (f"{role} = {msgspec.json.encode(entry).decode()}" for role, entry in labels.items())


def _plain(label: str) -> str:
    return re.sub(r"[\W_]", "", split_unit(label)[0].lower())


def _is_clock(heard: Heard, plain: str) -> bool:
    """A `t` that goes up and down is a temperature."""
    named = re.fullmatch(ROLES["t"].labels, plain)
    return bool(named) and heard.changes >= heard.lines / 2 and heard.falls <= heard.lines / 100


def _time_unit(heard: Heard, plain: str, timed_by_arrival: bool) -> str:
    printed = heard.meaning.unit or split_unit(heard.meaning.label)[1]
    if printed and unit_factor(printed, "time"):
        return printed
    if plain.endswith(("micros", "us")):
        return "us"
    if plain.endswith(("millis", "ms")):
        return "ms"
    # With no clock to compare it with, take a board to print some 20 lines a second.
    seconds = heard.duration_s if timed_by_arrival and heard.duration_s > 0.5 else heard.changes / 20
    return ("s", "ms", "us", "ns")[min(max(round(math.log10(heard.travel / seconds) / 3), 0), 3)]
