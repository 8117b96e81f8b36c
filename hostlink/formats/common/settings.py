"""Reading TOML into typed tables, with errors that name the file, the key and the cause."""

import difflib
import math
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec

from hostlink.formats.common.text import decode_text
from hostlink.model.errors import InputError

# Where `fieldslap install` puts them.
SYSTEM_CONFIG = Path("/etc/fieldslap/config.toml")
SYSTEM_STATE_DIR = Path("/var/lib/fieldslap")
SYSTEM_RUNTIME_DIR = Path("/run/fieldslap")
SERVICE_GROUP = "fieldslap"

MAX_TOML_BYTES = 4 << 20
LARGEST = 1e12  # a bound on numbers, which also shuts out inf

_TYPOGRAPHY = str.maketrans("\u00a0\u202f\u201c\u201d\u2018\u2019\u2212\u2013", "  \"\"''--", "\u200b\ufeff")
_COMMENT_OR_STRING = r"""#.*|\"{3}(?s:.*?)\"{3}|'{3}(?s:.*?)'{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'"""
_PIECE = re.compile(rf"(?P<kept>{_COMMENT_OR_STRING})|(?P<fence>^```\w*$)|[^\0-\x7f]", re.MULTILINE)
_TOML_HINTS = {
    r"=\s*[+-]?\d+,\d": "write decimals with a point",
    r'"[^"]*\\': "put a path with backslashes in single quotes",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*[+-]?\.\d": "write a digit before the point",
    r"=\s*[A-Za-z/]": "put text in quotes",
}

Finite = Annotated[float, msgspec.Meta(ge=-LARGEST, le=LARGEST)]
Positive = Annotated[float, msgspec.Meta(gt=0, le=LARGEST)]
NonNegative = Annotated[float, msgspec.Meta(ge=0, le=LARGEST)]


class Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A TOML table. Raise ValueError in `__post_init__` for a rule that types cannot state."""


TableT = TypeVar("TableT", bound=Table)


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file, in any encoding that Windows Notepad saves."""
    raw = read_start(path, MAX_TOML_BYTES + 1)
    if len(raw) > MAX_TOML_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_TOML_BYTES >> 20} MB for a config")
    text = _PIECE.sub(_as_typed, re.sub(r"\r\n?", "\n", decode_text(raw)))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = "it nests too deeply" if isinstance(error, RecursionError) else str(error)
        raise InputError(f"{path}: not valid TOML: {cause}{_toml_hint(text, cause)}") from None


def read_start(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(max_bytes)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def check_keys(tables: Mapping[str, Any], kind: type[Table], source: str) -> None:
    """Refuse an unknown key, suggesting the nearest one, and any NaN."""
    _check(tables, msgspec.inspect.type_info(kind), source, "")


def parse(tables: Mapping[str, Any], kind: type[TableT], source: str) -> TableT:
    """Typed settings from TOML tables. `source` names where they came from in an error."""
    check_keys(tables, kind, source)
    try:
        return msgspec.convert(tables, kind)
    except msgspec.ValidationError as error:
        cause, _, place = str(error).partition(" - at `$.")
        cause = re.sub(r"^Object missing required field", "missing key", cause).replace(" | null", "")
        cause = re.sub(r"`float` [<>]= -?1000000000000\.0", "a finite number", cause)
        cause = re.sub(r"`(float|int)`, got `str`", "a number, with no quotes around it", cause)
        key = place.rstrip("`") + ": " if place else ""
        raise InputError(f"{source}: {key}{cause[0].lower()}{cause[1:]}") from error


def to_tables(settings: Table) -> dict[str, Any]:
    """The inverse of `parse`: plain tables, with what is unset left out."""
    return dict(_without_none(msgspec.to_builtins(settings)))


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or all of them."""
    names = sorted(known)
    nearest = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.5)
    return f"did you mean {nearest[0]}?" if nearest else f"known: {', '.join(names)}"


def _as_typed(piece: re.Match[str]) -> str:
    """Undo what a web page or a word processor does to pasted text, outside comments and strings."""
    return "" if piece["fence"] else piece["kept"] or piece[0].translate(_TYPOGRAPHY)


def _toml_hint(text: str, cause: str) -> str:
    """The usual slip that the faulty line shows, if any. The line is not quoted, since a URL may hold a password."""
    place = re.search(r"at line (\d+)", cause)
    line = text.split("\n")[int(place[1]) - 1 if place else -1][:1000]
    return next((f"; {hint}" for pattern, hint in _TOML_HINTS.items() if re.search(pattern, line)), "")


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return [_without_none(item) for item in value] if isinstance(value, list | tuple) else value


def _check(value: Any, kind: msgspec.inspect.Type, source: str, place: str) -> None:
    if isinstance(value, float) and math.isnan(value):
        raise InputError(f"{source}: {place}: nan is not a number")
    if isinstance(kind, msgspec.inspect.UnionType):
        for option in kind.types:
            _check(value, option, source, place)
    elif isinstance(value, list):
        for item in value:
            _check(item, getattr(kind, "item_type", msgspec.inspect.AnyType()), source, place)
    elif isinstance(value, dict) and isinstance(kind, msgspec.inspect.DictType):
        for key, item in value.items():
            _check(item, kind.value_type, source, f"{place}.{key}")
    elif isinstance(value, dict) and isinstance(kind, msgspec.inspect.StructType):
        known = {field.encode_name: field.type for field in kind.fields}
        for key, item in value.items():
            name = f"{place}.{key}" if place else key
            if key not in known:
                raise InputError(f"{source}: unknown key {name}; {suggestion(key, known)}")
            _check(item, known[key], source, name)
