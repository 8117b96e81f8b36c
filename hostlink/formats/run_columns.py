"""The columns of a run folder's tables, under `[labels]`, `--column` and the names that ROS gives them."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hostlink.formats.labels import LabelSettings
from hostlink.formats.settings import suggestion
from hostlink.formats.tables import TableReader
from hostlink.formats.tables.cells import is_number
from hostlink.formats.tables.reader import MAX_STREAMED_LINES
from hostlink.formats.tables.roles import QUANTITIES, Naming, find_named, words
from hostlink.formats.units import split_unit
from hostlink.model.errors import InputError

log = logging.getLogger(__name__)

POSE_FORMS = (("x", "y", "heading"), ("x", "y", "qz", "qw"))
RUN_ROLES_HELP = "t, v, omega, heading, left, right, gyro, compass, x, y and more; samples.t is for one file"

_MOTION_FORMS = (("v", "omega"), ("v", "heading"), ("left", "right"), *POSE_FORMS, ("pwm_left", "pwm_right"))
# Each file's forms, then its optional columns.
_SHAPES: dict[str, tuple[tuple[tuple[str, ...], ...], tuple[str, ...]]] = {
    "commands": (_MOTION_FORMS, ("qx", "qy", "gyro", "compass")),
    "samples": (((),), ("gyro", "compass", "channel")),
    "frames": ((("image",),), ()),
    "fixes": ((("x", "y", "sigma"),), ()),
    "truth": ((("x", "y"),), ("heading",)),
    "track": ((("u", "v"),), ()),
}
_ROLES = {role for forms, more in _SHAPES.values() for form in (*forms, more) for role in form} | {"t", "ms", "value"}
_OPT_IN = ("gyro", "compass", "channel")  # a column of such a name is otherwise a channel, or ignored
_ALIASES = {
    "t": (
        "t",
        r"time|time ?stamp|stamp|date ?time",
        r"((.* )?(time|stamp|header|elapsed) )?(secs?|seconds?)",
        "ms|millis in ms",
        "micros in us",
    ),
    "v": (r"v|speed|(forward|linear) (velocity|speed)|.*\blinear x",),
    "omega": (r"omega|(turn|yaw) rate|angular (velocity|speed)|.*\bangular z",),
    "heading": ("heading|yaw|theta",),
    **{axis: (rf"{axis}|.*\bposition {axis}",) for axis in "xy"},
    **{f"q{axis}": (rf"q {axis}|.*\b(orientation|rotation|quaternion|quat) {axis}",) for axis in "xyzw"},
}
_PER_ROW = re.compile(r"per ?row|delta|increments?|relative", re.IGNORECASE)
_CHANNEL_TITLES = r"((sensor|channel) )?(id|name)|sensor|channel|variable|parameter|quantity|key|topic|label|type"


class RunColumns:
    """Opens a run's tables. A role of `--column` holds for every file, or for one if written like `samples.t`."""

    def __init__(self, tables: Mapping[str, Any], columns: Iterable[tuple[str, str]]) -> None:
        self._columns = {key.replace(".csv", "").replace("sample", "channel", key == "sample"): n for key, n in columns}
        for key in self._columns:
            file, _, role = key.rpartition(".")
            if role not in _ROLES or (file and file not in _SHAPES):
                raise InputError(f"--column: {key} is no role in a run; {suggestion(role, _ROLES)}")
        labels = tables.get("labels")
        self.labels = (
            {role: text for role, text in labels.items() if isinstance(text, str)} if isinstance(labels, dict) else {}
        )
        self.labels |= {role: name for role, name in self._columns.items() if role in LabelSettings.__struct_fields__}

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
        forms, optional = _SHAPES[file]
        given = self._given(file)
        # A form that the user has named columns for comes before one that the file happens to have too.
        forms = tuple(sorted(forms, key=lambda form: not all(role in given for role in form)))
        forms = tuple(form for form in forms if "pwm_left" not in form or given.keys() & set(form))
        optional = tuple(role for role in optional if role in given or role not in _OPT_IN)
        if long:
            forms, optional, given = (("channel",),), ("value",), given | {"channel": long}
        naming = Naming(given, _ALIASES, {"t": "time"} if file == "track" else QUANTITIES)
        table = TableReader(
            path,
            ("t",),
            optional,
            one_of=forms,
            text=("image", "channel"),
            others=file == "samples" and not long,
            counts=counts,
            max_lines=max_lines,
            quiet=quiet,
            naming=naming,
        )
        _complete(table)
        return table

    def check_used(self, files: Iterable[str], peek: Callable[[str], TableReader]) -> None:
        """Refuse a `--column` that no file answers to, since a slip of typing would otherwise change nothing."""
        unused = dict(self._columns)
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
        if "ms" in given and "t" not in given:
            given["t"] = given["ms"] if split_unit(given["ms"])[1] else f"{given['ms']} (ms)"
        return given


def report_aliases(table: TableReader) -> None:
    """Say which columns were found under a usual name, since that is a guess."""
    for role in table.required:
        title = table.titles[table.known[role].index]
        if role not in table.naming.given and split_unit(title)[0].casefold() != role:
            log.info("%s: column %s is taken for %s", table.path, title, role)


def is_per_row(table: TableReader) -> bool:
    """Whether `left` and `right` count each row's ticks alone, as `left (per row)` says."""
    return any(_PER_ROW.fullmatch(table.known[side].unit or "") for side in ("left", "right"))


def channel_column(table: TableReader, warnings: list[str]) -> str | None:
    """The title of the column that names each row's channel, if samples.csv has rows like `time,id,value`."""
    value = find_named(table.titles, table.naming.given.get("value", "value"))
    if "channel" in table.known:
        if not value:
            raise InputError(f"{table.path}: missing column value; name the readings' column with --column value=NAME")
        return table.titles[table.known["channel"].index]
    for index, title in enumerate(table.titles if value and len(table.others) <= 2 else ()):
        names = table.filled(index)
        if re.fullmatch(_CHANNEL_TITLES, words(title)) and 1 < len(set(names)) <= len(names) / 2:
            if words(table.titles[table.known["t"].index]) != "t" or not all(map(is_number, names)):
                return title
            # Under a plain `t`, a column of numbers has always been a channel.
            warnings.append(f"{table.path}: if column {title} tells sensors apart, give --column channel={title}")
    return None


def _complete(table: TableReader) -> None:
    """What ROS's tables leave unsaid: the rest of a quaternion, and that `%time` is in nanoseconds.

    The columns of a pose are left unread where another form gives the motion.
    """
    known = dict(table.known)
    for role in ("x", "y", "qx", "qy", "qz", "qw"):
        if "qw" not in table.required and role not in table.required:
            known.pop(role, None)
        elif role not in known and (fits := table.naming.candidates(table.titles, role)):
            known[role] = fits[0]
    if table.titles[0] == "time" and any(title.startswith("field") for title in table.titles[1:2]):
        first = table.filled(0)[:1]
        if known["t"].index == 0 and not known["t"].unit and all(cell.isdigit() for cell in first):
            known["t"] = replace(known["t"], unit="ns")
    if known != table.known:
        table.choose(known, table.required, ("image", "channel"))
