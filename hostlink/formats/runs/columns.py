"""The columns of a run folder's tables, under `[labels]`, `--column` and the names that ROS gives them."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from hostlink.formats.common.labels import NO_LABEL, LabelSettings, fits_role, is_per_row
from hostlink.formats.common.roles import QUANTITIES
from hostlink.formats.common.settings import suggestion
from hostlink.formats.common.units import split_unit
from hostlink.formats.tables import TableReader
from hostlink.formats.tables.header import MissingColumn
from hostlink.formats.tables.reader import MAX_STREAMED_LINES
from hostlink.formats.tables.roles import Naming, find_named
from hostlink.model.errors import InputError

log = logging.getLogger(__name__)

POSE_FORMS = (("x", "y", "heading"), ("x", "y", "qz", "qw"))
RUN_ROLES_HELP = "t, v, omega, heading, left, right, gyro, compass, x, y and more; samples.t is for one file"

Form = tuple[str, ...]

_LAST_RESORTS = (("pwm_left", "pwm_right"), ("v", "gyro"), ("v", "compass"))  # any other motion is better
_MOTION_FORMS = (("v", "omega"), ("v", "heading"), ("left", "right"), *POSE_FORMS, *_LAST_RESORTS)
# Each file's forms, then its optional columns.
_SHAPES: dict[str, tuple[tuple[Form, ...], Form]] = {
    "commands": (_MOTION_FORMS, ("qx", "qy", "gyro", "compass")),
    "samples": (((),), ("gyro", "compass", "channel")),
    "frames": ((("image",),), ()),
    "fixes": ((("x", "y", "sigma"),), ()),
    "truth": ((("x", "y"),), ("heading",)),
    "track": ((("u", "v"),), ()),
}
_ROLES = {role for forms, more in _SHAPES.values() for form in (*forms, more) for role in form} | {"t", "ms", "value"}
_TURN_SENSORS = ("gyro", "compass")
_TEXT_ROLES = ("image", "channel")
_OTHER_MOTION = ", as does [labels]. Motor commands are pwm_left and pwm_right, with a [motors] table"


class RunColumns:
    """Opens a run's tables. A role of `--column` holds for every file, or for one if written like `samples.t`."""

    def __init__(self, tables: Mapping[str, Any], columns: Iterable[tuple[str, str]]) -> None:
        self._columns = {key.replace(".csv", "").replace("sample", "channel", key == "sample"): n for key, n in columns}
        for key in self._columns:
            file, _, role = key.rpartition(".")
            if role not in _ROLES or (file and file not in _SHAPES):
                raise InputError(f"--column: {key} is no role in a run; {suggestion(role, _ROLES)}")
        self._has_motors = "motors" in tables
        self._assumed: dict[tuple[str, str], str | None] = {}  # by file and role
        labels = tables.get("labels")
        self.labels = (
            {role: text for role, text in labels.items() if isinstance(text, str)} if isinstance(labels, dict) else {}
        )
        self.labels |= {role: name for role, name in self._columns.items() if role in LabelSettings.__struct_fields__}

    def assume(self, name: str, role: str, unit: str | None) -> None:
        """Read a file's column in the unit that its values have shown. With None, the column does not play the role."""
        self._assumed[name.removesuffix(".csv"), role] = unit

    def open(
        self,
        path: Path,
        counts: Counter[str] | None,
        quiet: bool = False,
        long: str | None = None,
        max_lines: int = MAX_STREAMED_LINES,
    ) -> TableReader:
        """`long` is the title of the column that names each row's channel, in a samples.csv that has one."""
        file = path.stem.lower()
        given = self._given(file)
        assumed = {role: unit for (name, role), unit in self._assumed.items() if name == file}
        free = {role for role, text in given.items() if text == NO_LABEL} | {r for r in assumed if not assumed[r]}
        free -= {"t"}  # every table needs one
        shapes, optional = self._shape(file, given, free)
        if long:
            shapes, optional, given = [[("channel",)]], ("value",), given | {"channel": long}
        reader = partial(
            TableReader,
            path,
            ("t",),
            optional,
            text=_TEXT_ROLES,
            others=file == "samples" and not long,
            counts=counts,
            max_lines=max_lines,
            quiet=quiet,
            naming=Naming(given, guesses=True, quantities={"t": "time"} if file == "track" else QUANTITIES),
            choose=False,
        )
        faults: list[MissingColumn] = []
        for forms in shapes:
            try:
                table = reader(one_of=forms)
                break
            except MissingColumn as fault:
                faults.append(fault)
        else:
            raise InputError(f"{faults[0]}{_OTHER_MOTION * (file == 'commands')}")
        with ExitStack() as stack:
            stack.callback(table.close)
            if misfits := [role for role in _TURN_SENSORS if role not in given and _is_other_sensor(table, role)]:
                self._assumed |= {(file, role): None for role in misfits}
                return self.open(path, counts, quiet, long, max_lines)
            _choose(table, assumed)
            stack.pop_all()
        return table

    def _shape(self, file: str, given: Mapping[str, str], free: set[str]) -> tuple[list[list[Form]], Form]:
        """The lists of forms to try in turn, and the optional columns.

        A form that the user has named, or written [motors] for, comes before one that the file happens to have too.
        """
        every, optional = _SHAPES[file]
        forms = [form for form in every if free.isdisjoint(form)] or list(every)
        chosen = [form for form in forms if given.keys() >= set(form)]
        chosen += [form for form in forms if "pwm_left" in form and self._has_motors]
        likely = list(dict.fromkeys([*chosen, *(form for form in forms if form not in _LAST_RESORTS)]))
        wanted = tuple(role for role in optional if role not in free and (role != "channel" or role in given))
        return [likely, forms] if 0 < len(likely) < len(forms) else [likely or forms], wanted

    def check_used(self, files: Iterable[str], peek: Callable[[str], TableReader], ids: Iterable[str] = ()) -> None:
        """Refuse a `--column` that no column or id answers to, since a slip of typing would change nothing."""
        known = {NO_LABEL, *(split_unit(name)[0].casefold() for name in ids)}
        unused = {key: text for key, text in self._columns.items() if split_unit(text)[0].casefold() not in known}
        for name in files:
            if unused and (file := name.removesuffix(".csv")) in _SHAPES:
                with peek(name) as table:
                    for key, text in list(unused.items()):
                        scope, _, role = key.rpartition(".")
                        if scope in ("", file) and role in self._given(file) and find_named(table.titles, text, role):
                            del unused[key]
        for key, text in unused.items():
            raise InputError(f"--column {key}={text}: no table of the run has such a column")

    def _given(self, file: str) -> dict[str, str]:
        given = self.labels | {key: name for key, name in self._columns.items() if "." not in key}
        if file in ("truth", "track"):  # these are from another instrument, which has no part in the robot's labels
            given = {role: name for role, name in given.items() if role in ("t", "ms", "u", "x", "y")}
        given |= {key.partition(".")[2]: name for key, name in self._columns.items() if key.startswith(f"{file}.")}
        if given.get("ms", NO_LABEL) != NO_LABEL and "t" not in given:
            given["t"] = given["ms"] if split_unit(given["ms"])[1] else f"{given['ms']} (ms)"
        return given


def report_aliases(table: TableReader) -> None:
    """Say which columns were found under a usual name, since that is a guess."""
    for role in table.required:
        title = table.titles[table.known[role].index]
        if role not in table.naming.given and split_unit(title)[0].casefold() != role:
            log.info("%s: column %s is taken for %s", table.path, title, role)


def counts_per_row(table: TableReader) -> bool:
    """Whether `left` and `right` count each row's ticks alone, as `left (per row)` says."""
    return any(is_per_row(table.known[side].unit) for side in ("left", "right"))


def _is_other_sensor(table: TableReader, role: str) -> bool:
    """Whether a column of the role's name is something else, as `compass (uT)` is, or one of N, NE and E."""
    if (match := table.known.get(role)) is None:
        return False
    suffix = table.suffix(match.index)
    unit = suffix or match.unit or table.units[match.index]
    return not fits_role(unit, role) if unit and unit != "-" else not table.holds_numbers(match.index)


def _choose(table: TableReader, assumed: Mapping[str, str | None]) -> None:
    """Adds the `assumed` units, and what ROS leaves unsaid: a quaternion's rest, and that `%time` is in ns.

    The columns of a pose are left unread where another form gives the motion.
    """
    known = {role: replace(each, unit=each.unit or assumed.get(role)) for role, each in table.known.items()}
    for role in ("x", "y", "qx", "qy", "qz", "qw"):
        if "qw" not in table.form and role not in table.form:
            known.pop(role, None)
        elif role not in known and (fits := table.naming.candidates(table.titles, role)):
            known[role] = fits[0]
    if table.titles[0] == "time" and any(title.startswith("field") for title in table.titles[1:2]):
        first = table.filled(0)[:1]
        if known["t"].index == 0 and not (known["t"].unit or table.units[0]) and all(cell.isdigit() for cell in first):
            known["t"] = replace(known["t"], unit="ns")
    table.choose(known, table.form, _TEXT_ROLES)
