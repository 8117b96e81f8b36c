"""What each column of a survey's table is, from the titles that loggers, phones and spreadsheets give them."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

from calibration.survey.times import Times, epoch_unit, read_times
from hostlink.formats.common.roles import TIME_TITLES
from hostlink.formats.common.units import is_unit, split_unit, unit_factor, unit_of
from hostlink.formats.tables import Columns, TableReader
from hostlink.formats.tables.cells import is_number, parse_number
from hostlink.formats.tables.roles import Match, find_loosely, find_named, is_usual_title, taken_by, words
from hostlink.model.errors import InputError

DEGREES, METRES = ("lon", "lat"), ("x", "y")
SIGMAS = ("sigma", "sigma_x", "sigma_y")
QUANTITY_TITLES = re.compile(r"(.* )?(units?|uom|parameter|variable|quantity|metric|analyte|pollutant)( name)?")

_MOST_LABELS = 4
_SIDES = {"lon": {"e", "w", "east", "west"}, "lat": {"n", "s", "north", "south"}}


class Recogniser:
    """Builds `known`, the columns by role: first from the user's flags, then by a role's name, then by its aliases."""

    def __init__(self, table: TableReader, strict: bool = True) -> None:
        """Unless `strict`, a column that the user named may be missing, as in a table of probes."""
        self.table, self.given = table, table.naming.given
        self.known: dict[str, Match] = {}
        self.lettered = False  # whether its degrees have hemisphere letters, in their cells or beside them
        for role, text in self.given.items():
            if found := self._named(text, role):
                self.known[role] = found
            elif strict:
                choices = self.value_choices() if role == "value" else ""
                hint = f"choose from {choices}" if choices else f"it has {self.titles()}"
                raise InputError(f"{table.path}: no column is called {text}; {hint}")

    def title(self, role: str) -> str:
        """The title of the role's column, with any unit that is stated apart from it."""
        match = self.known[role]
        title, unit = self.table.titles[match.index], match.unit or self.table.units[match.index]
        if not unit and role == "value" and role in self.table.known:
            unit = self.table.known[role].unit  # Once the columns are chosen, this is any unit in the cells.
        return f"{split_unit(title)[0]} ({unit})" if unit and (match.by_user or not match.unit) else title

    def title_is_alias(self, role: str) -> bool:
        """Whether the role's column, if any, is called something else."""
        return role not in self.known or role == "hdop" or split_unit(self.title(role))[0].casefold() != role

    def by_own_name(self, *roles: str) -> None:
        for role in roles:
            found = find_named(self.table.titles, role)
            if role not in self.known and found and found.index not in taken_by(self.known):
                self._check_single(found, role)
                self.known[role] = found

    def by_alias(self, role: str, first_will_do: bool = False) -> None:
        if role in self.known:
            return
        fits = self.table.naming.candidates(self.table.titles, role, taken_by(self.known), loose=True)
        fits = [match for match in fits if self.table.filled(match.index)] or (fits if role in DEGREES else [])
        if len(fits) > 1 and not first_will_do:
            titles = " and ".join(self.table.titles[match.index] for match in fits)
            raise InputError(f"{self.table.path}: {titles} could each be {role}; choose with --column {role}=NAME")
        if fits:
            self.known[role] = fits[0]

    def positions(self) -> None:
        """Both pairs are taken if the table has both, unless the user named one: their numbers may tell them apart."""
        named = [pair for pair in (DEGREES, METRES) if self.known.keys() & set(pair)]
        for pair in named or (DEGREES, METRES):
            self.by_own_name(*pair)
            # An alias is not needed where the other pair is there, so it may not make the table ambiguous.
            for role in pair:
                self.by_alias(role, first_will_do=self.has(DEGREES) or (not named and self._has_plain_metres()))
        for pair in (DEGREES, METRES):
            if not self.has(pair):
                missing = [role for role in pair if role not in self.known]
                if pair in named:
                    raise InputError(f"{self.table.path}: missing column {missing[0]}; give --column {missing[0]}=NAME")
                self.forget(*pair)
        if not (self.has(DEGREES) or self.has(METRES)):
            raise InputError(
                f"{self.table.path}: no columns for the position; give --column lon=NAME --column lat=NAME"
            )
        for role in DEGREES if self.has(DEGREES) else ():
            self._side(role)

    def accuracy(self, by_alias: bool) -> None:
        self.by_own_name(*SIGMAS)
        for role in ("sigma", "hdop") if by_alias else ():
            if not self.known.keys() & set(SIGMAS):
                self.by_alias(role, first_will_do=True)
                found = self.known.get(role)
                unit = found and (found.unit or self.table.units[found.index])
                if found and not (
                    self._numeric(found.index) and (not unit or role == "hdop" or unit_factor(unit, "length"))
                ):
                    self.forget(role)  # such as `high`, or a percentage

    def time(self) -> None:
        """Take the column of times, and one of dates beside it. A date alone tells one day from another."""
        table = self.table
        self.by_alias("t", first_will_do=True)
        if (match := self.known.get("t")) is None:
            return
        numbers = [parse_number(cell, ".", ",") for cell in table.filled(match.index) if is_number(cell)]
        name = words(split_unit(table.titles[match.index])[0])
        if "t" not in self.given and not re.fullmatch(TIME_TITLES, name) and not _mostly_rise(numbers):
            self.forget("t")  # It is a temperature called T, or an echo's travel time.
            return
        unit = match.unit or table.units[match.index]
        if not match.by_user and not unit_factor(unit or "", "time"):
            if is_unit(unit or ""):
                self.forget("t")
                return
            self.known["t"] = replace(match, unit=epoch_unit(max(numbers, default=0.0)) or match.unit)
        self.by_alias("date", first_will_do=True)

    def times_in_text(self) -> list[str]:
        """The roles of the columns of times that are to be read as text."""
        if (match := self.known.get("t")) is None:
            return []
        numeric = self.table.filled(match.index) and self.table.holds_numbers(match.index)
        return ["date"] if numeric and not is_usual_title(self.table.titles[match.index], "date") else ["date", "t"]

    def read_times(self, columns: Columns) -> Times | None:
        """Take the columns of times and dates out of a loaded table, and read them."""
        has_unit = unit_factor(self.table.known["t"].unit or "", "time") is not None
        return read_times(columns.pop("t"), columns.pop("date", None), has_unit)

    def value_unit(self) -> str | None:
        """The values' unit: from `--value`, the title, a row of units or the cells."""
        return unit_of(self.title("value"))

    def labels(self) -> list[str]:
        """Takes the columns that may tell one sensor's rows from another's, and returns their roles."""
        roles, taken = list[str](), taken_by(self.known)
        for index, title in sorted(enumerate(self.table.titles), key=lambda each: not is_label(each[1])):
            kinds = set(cells := self.table.filled(index))
            repeats = 0 < len(kinds) <= len(cells) / 2 and (is_label(title) or not self._numeric(index))
            if repeats and (is_label(title) or len(kinds) > 1) and index not in taken and len(roles) < _MOST_LABELS:
                roles.append(f"label {index}")
                self.known[roles[-1]] = Match(index)
        return roles

    def column(self, role: str, text: str, flag: str) -> None:
        if (found := self._named(text, role)) is None:
            raise InputError(f"{self.table.path}: {flag}: no column is called {text}; it has {self.titles()}")
        self.known[role] = found

    def has(self, roles: tuple[str, ...]) -> bool:
        return set(roles) <= self.known.keys()

    def forget(self, *roles: str) -> None:
        self.known = {role: match for role, match in self.known.items() if role not in roles}

    def value_columns(self) -> Iterator[str]:
        """The titles of the columns of numbers that play no other role."""
        table = self.table
        places = {match.index for role, match in table.known.items() if role in (*DEGREES, *METRES)}
        taken = places if self.has(DEGREES) == self.has(METRES) else set()
        taken |= {match.index for role, match in self.known.items() if role not in METRES or not self.has(DEGREES)}
        others = ("sigma", "hdop") if table.is_text else ("sigma", "hdop", "t")  # In text, a `t` may be a temperature.
        taken |= {match.index for role in others for match in table.naming.candidates(table.titles, role)}
        for index, title in enumerate(table.titles):
            if title and index not in taken and self._numeric(index):
                yield title

    def value_choices(self) -> str:
        return ", ".join(self.value_columns())[:2000]

    def _numeric(self, index: int) -> bool:
        return self.table.holds_numbers(index) or bool(self.table.suffix(index))

    def titles(self) -> str:
        return ", ".join(filter(None, self.table.titles))[:2000]

    def _has_plain_metres(self) -> bool:
        return all(find_named(self.table.titles, axis) for axis in METRES)

    def _named(self, text: str, role: str) -> Match | None:
        """The column that the user means. Positions must be named exactly; other columns may be found by words."""
        titles = self.table.titles
        if found := find_named(titles, text, role):
            if text.strip() not in titles and not split_unit(text)[0].isdigit():
                self._check_single(found, role)
            return found
        return None if role in (*DEGREES, *METRES, *SIGMAS) else find_loosely(titles, text)

    def _check_single(self, found: Match, role: str) -> None:
        titles = self.table.titles
        name = split_unit(titles[found.index])[0]
        twins = [title for title in titles if split_unit(title)[0] == name]
        if len(twins) > 1 and twins.count(name) != 1:
            raise InputError(
                f"{self.table.path}: two columns are named {name} ({', '.join(twins)}); rename one, or choose by"
                f" title or number with --column {role}=NAME"
            )

    def _side(self, role: str) -> None:
        """A column of hemisphere letters is next to its coordinate, or says in its title whose it is."""
        table, match = self.table, self.known[role]
        for index, title in enumerate(table.titles):
            cells = table.filled(index)
            lettered = 2 * sum(cell.casefold() in _SIDES[role] for cell in cells) > len(cells)
            beside = index == match.index + 1 and "wind" not in title.casefold()
            if (beside and lettered) or is_usual_title(title, f"{role} side"):
                self.known[f"{role} side"], self.lettered = Match(index), True
        self.lettered |= any(re.search(r"^[NSEW] ?\d|\d ?[NSEW]$", cell.upper()) for cell in table.filled(match.index))
        if words(self.title(role)).split()[-1:] in (["w"], ["west"], ["s"], ["south"]):
            self.known[role] = replace(match, unit="west or south")


def _mostly_rise(numbers: list[float]) -> bool:
    falls = sum(later < earlier for earlier, later in itertools.pairwise(numbers))
    return falls <= len(numbers) / 20


def is_label(title: str) -> bool:
    """Whether a column with this title usually says which sensor or quantity each row is of."""
    return is_usual_title(title, "channel") or re.fullmatch(r"(\w+ )?(units?|uom)", words(title)) is not None
