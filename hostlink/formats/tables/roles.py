"""Which column of a table plays which role, and in what unit: by `--column`, by its own name, or by an alias."""

import argparse
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from hostlink.formats.common.roles import QUANTITIES, ROLES
from hostlink.formats.common.units import Quantity, is_unit, split_unit, unit_factor

IN_DEGREES = ("lon", "lat")
DEGREES_AND_MINUTES = "ddmm"  # as in NMEA, where 4812.06 is 48 degrees and 12.06 minutes

_DEGREES_IN = {"e5": 1e-5, "e6": 1e-6, "e7": 1e-7, "semicircles": 180 / 2**31}
_WORD = re.compile(r"[A-Z]?[^\W\dA-Z_]+\d*|[A-Z]+(?![^\W\dA-Z_])\d*|\d+|°")


@dataclass(frozen=True, slots=True)
class Match:
    index: int
    unit: str | None = None
    by_user: bool = False  # the unit is from --column or [labels], so it must be understood
    fraction: "Match | None" = None  # a second column to add, such as the nanoseconds beside the seconds


@dataclass(frozen=True)
class Naming:
    """`given` holds the user's `NAME (UNIT)` by role. With `guesses`, a role is also found under its usual titles."""

    given: Mapping[str, str] = field(default_factory=dict)
    guesses: bool = False
    quantities: Mapping[str, Quantity] = field(default_factory=lambda: QUANTITIES)

    def match(self, cells: Sequence[str], forms: Sequence[Sequence[str]], wanted: Sequence[str]) -> dict[str, Match]:
        """Find the wanted columns. Usual titles are guesses, so they are tried only to complete a form."""
        named = {role: found for role in wanted if (found := find_named(cells, self.given.get(role), role))}
        known = _own_names(cells, [role for role in wanted if role not in self.given], named)
        if not any(set(form) <= known.keys() for form in forms):
            in_forms = {role for form in forms for role in form}
            # One label serves all of a run's files, and some may call the column by the role's own name.
            known = _own_names(cells, [role for role in wanted if role not in known and role in in_forms], known)
        if self.guesses and not any(set(form) <= known.keys() for form in forms):
            trials = [self._with_aliases(cells, form, known) for form in forms]
            whole = (trial for form, trial in zip(forms, trials, strict=True) if set(form) <= trial.keys())
            known = next(whole, max(trials, key=len))
        return {role: known[role] for role in wanted if role in known}

    def candidates(
        self, cells: Sequence[str], role: str, taken: Collection[int] = (), loose: bool = False
    ) -> list[Match]:
        """The columns that fit the best of the role's aliases that any does."""
        readings = [
            (Match(index, unit), name)
            for index, cell in enumerate(cells)
            if index not in taken
            for name, unit in self._spellings(cell, role)
        ]
        for alias in ROLES[role].titles + ROLES[role].loose_titles * loose if role in ROLES else ():
            pattern, _, usual_unit = alias.partition(" in ")
            fits = {
                m.index: replace(m, unit=m.unit or usual_unit or None) for m, n in readings if re.fullmatch(pattern, n)
            }
            if fits:
                return list(fits.values())
        return []

    def factor(self, role: str, match: Match) -> float:
        """The factor to SI units, or to degrees for `lon` and `lat`. Raises ValueError for a wrong unit."""
        unit, quantity = match.unit, self.quantities.get(role)
        if not unit or not (quantity or role in IN_DEGREES):
            return 1.0
        factor = unit_factor(unit, quantity) if quantity else _degrees_in(unit)
        if factor is None and (match.by_user or is_unit(unit)):  # other words in brackets are remarks, such as UTC
            raise ValueError(f"{unit} is not a unit of {quantity or 'angle'}")
        return factor or 1.0

    def _with_aliases(self, cells: Sequence[str], form: Sequence[str], known: dict[str, Match]) -> dict[str, Match]:
        known = dict(known)
        for role in form:
            if role not in known and (fits := self.candidates(cells, role, taken_by(known))):
                coarsest = max(fits, key=lambda match: unit_factor(match.unit or "s", "time") or 1.0)
                known[role] = _with_fraction(cells, coarsest) if role == "t" else fits[0]
        return known

    def _spellings(self, cell: str, role: str) -> list[tuple[str, str | None]]:
        """A title as words and a unit. The unit may be in brackets, or be its last word, as in `time_ms`."""
        name, unit = split_unit(cell)
        spelt = words(name)
        stem, _, last = spelt.rpartition(" ")
        quantity = self.quantities.get(role)
        measures = unit_factor(last, quantity) if quantity else _degrees_in(last) if role in IN_DEGREES else None
        # `lat_min` and `time_min` are more often a least value than minutes.
        return [(spelt, unit), *([(stem, unit or last)] if stem and measures and last != "min" else [])]


def words(title: str) -> str:
    """`CurrentLatitude`, `current_latitude` and `CURRENT.LATITUDE` all give `current latitude`."""
    return " ".join(_WORD.findall(title[:200])).casefold()


def is_usual_title(title: str, role: str) -> bool:
    return any(re.fullmatch(pattern, words(title)) for pattern in ROLES[role].titles)


def taken_by(known: Mapping[str, Match]) -> set[int]:
    return {part.index for match in known.values() for part in (match, match.fraction) if part}


def find_named(cells: Sequence[str], text: str | None, role: str = "") -> Match | None:
    """The column that a user means by its title, with or without a unit, or by its number from 1."""
    if text is None:
        return None
    text = text.strip()
    name, unit = split_unit(text)
    for spelling in (text, name, text.lstrip("#%"), name.lstrip("#%")):
        if found := _by_title(cells, spelling):
            return Match(found.index, unit, True) if unit and unit != found.unit else found
    if column_number(text) in range(1, len(cells) + 1):
        return Match(int(name) - 1, unit or split_unit(cells[int(name) - 1])[1], unit is not None)
    if role == "t" and "+" in text:
        whole, fraction = (find_named(cells, part) for part in text.split("+", 1))
        if whole and fraction:
            title = words(cells[fraction.index])
            unit = fraction.unit or next((word for word in title.split()[-1:] if unit_factor(word, "time")), "ns")
            return replace(whole, fraction=replace(fraction, unit=unit))
    return None


def find_loosely(cells: Sequence[str], text: str) -> Match | None:
    """The only column with these words: `water temp` finds `Water_Temp`, `depth` `Depth_in_Feet`, `PM1` `Beam-PM1`."""
    wanted = re.escape(words(split_unit(text.rpartition(":")[2])[0]))
    spelt = [words(split_unit(cell)[0]) for cell in cells]
    unit = r"(\S{1,4}|metres|meters|fathoms|in \S+)"
    for pattern in (wanted, f"{wanted} {unit}", f".* {wanted}") if wanted else ():
        if len(fits := [index for index, each in enumerate(spelt) if re.fullmatch(pattern, each)]) == 1:
            return Match(fits[0], split_unit(cells[fits[0]])[1])
    return None


def column_number(text: str) -> int | None:
    name = split_unit(text.partition("+")[0])[0]
    return int(name) if name.isascii() and name.isdigit() and len(name) < 6 else None


def add_column_argument(parser: argparse.ArgumentParser, roles: str) -> None:
    """The repeatable `--column`, which gives `args.column` as (role, name) pairs."""
    parser.add_argument(
        "--column",
        type=pair("ROLE=NAME", lower=True),
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help=f"the column that plays a role, by title or number, with any unit: 't=time (ms)'. Roles: {roles}",
    )


def pair(shape: str, lower: bool = False) -> Callable[[str], tuple[str, str]]:
    """An argparse type for `KEY=TEXT`."""

    def parse(text: str) -> tuple[str, str]:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals and (value or not lower)):
            raise argparse.ArgumentTypeError(f"expected {shape}, not {text!r}")
        return key.lower() if lower else key, value

    return parse


def _by_title(cells: Sequence[str], name: str, taken: Collection[int] = ()) -> Match | None:
    """An exact title wins, so that `t` and `T` can be the time and a temperature."""
    for titles in (cells, [split_unit(cell)[0] for cell in cells]):
        fits = [index for index, title in enumerate(titles) if title.casefold() == name.casefold()]
        if fits := sorted(set(fits) - set(taken), key=lambda index: (titles[index] != name, index)):
            return Match(fits[0], split_unit(cells[fits[0]])[1])
    return None


def _own_names(cells: Sequence[str], roles: Sequence[str], known: Mapping[str, Match]) -> dict[str, Match]:
    taken = taken_by(known)
    return {**known, **{role: found for role in roles if (found := _by_title(cells, role, taken))}}


def _with_fraction(cells: Sequence[str], seconds: Match) -> Match:
    """ROS writes a time as `secs` and `nsecs`, or `sec` and `nanosec`."""
    stem = re.fullmatch(r"(.*?)\b(s|secs?|seconds?)", words(split_unit(cells[seconds.index])[0]))
    for index, cell in enumerate(cells if stem else ()):
        start, _, last = words(split_unit(cell)[0]).rpartition(" ")
        if stem and start == stem[1].strip() and (unit_factor(last, "time") or 1) < 1:
            return replace(seconds, unit="s", fraction=Match(index, last))
    return seconds


def _degrees_in(unit: str) -> float | None:
    if unit.casefold() in (DEGREES_AND_MINUTES, "dd"):
        return 1.0
    radians = unit_factor(unit, "angle")
    return round(math.degrees(radians), 13) if radians else _DEGREES_IN.get(unit.casefold())
