"""The shapes in which boards print: pairs, Teleplot, JSON and bare columns. Each gives a layout and its numbers.

A sketch prints the same text around its numbers every time, so that text is parsed once and the layout is cached.
"""

import binascii
import csv
import functools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from hostlink.formats.common.units import split_unit

MAX_LINE_BYTES = 1024
MAX_COLUMNS = 64
CHECKSUM_LABELS = ("crc", "checksum")

# Why a line was skipped. These are also its key in the counts.
JUNK = "board junk lines"
TEXT = "board text lines"
HEADER = "board header lines"
CUT = "board cut lines"
TOO_LONG = "board overlong lines"
BAD_CHECKSUM = "board checksum failures"
UNNAMED = "board rows of numbers with no names"
MISFIT = "board rows that do not fit their columns"

_CACHED_LAYOUTS = 512
_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[-+]?(?ai:nan|inf|ovf)(?![A-Za-z])"
_VALUE = re.compile(rf"[:=][ \t]*({_NUMBER})")
_NUMBER_AND_UNIT = re.compile(rf"({_NUMBER}) ?((?:[^\W\d]|[%°*])\S{{0,11}})?")
_DECIMAL_COMMA = re.compile(r"\d,\d")
_THOUSANDS = re.compile(r"(?<=\d)[.\s](?=\d{3}(?!\d))")  # beside decimal commas
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_LABEL = re.compile(r"[^\W\d][\w.%°/()\[\]^*#' -]{0,47}")
_UNIT = re.compile(r"(?:[^\W\d]|[%°*])[\w%°/^*·. ]{0,15}")
_DELIMITER = re.compile(r"\s*(?:[,;|&\t]|\s\s|\s[/-]\s)[,;|&\s]*")
_TEXT_PAIR = re.compile(r"[^\W\d][\w.-]* ?[:=] ?[^\s,;|&:=]+(?=[\s,;|&])")
_OPENING = re.compile(r"\s*(?:\[[^\]]*\]\s*)*[<{(>#|*]*\s*")
_TELEPLOT_END = re.compile(r"(?:§([^|]{1,16}))?(?:\|(?!.*xy)[a-z,]*)?\s*")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f-\x9f]")
_LONE_LATIN_1 = re.compile(rb"(?<![\x80-\xff])[\xb0\xb5]")  # a degree or micro sign, printed as one byte
_STAMP_NAME = re.compile(r"|t|ts|utc|clock|when|.*(time|stamp|date).*", re.IGNORECASE)
_AXES = ("x", "y", "z")
# Needed only where spaces alone part a unit from the next label, as in "Temp: 21.4 C Soil moisture: 500".
_KNOWN_UNIT = re.compile(
    r"[%°*]\S*|\S+/\S+|[CFKGNT]|[munµμkhM]?(?:m|s|g|V|A|W|T|G|Pa|Hz|bar|rad|[Oo]hms?|Ω)|deg(?:rees?|C|F)?|"
    r"(?i:celsius|fahrenheit|cm|in|inch(?:es)?|ft|met(?:er|re)s|sec|lux|lx|pp[mbt]|dBm?|rpm|dps|psi|mph|kph|gauss|ntu)"
)


class BadLine(ValueError):
    """A line to skip. Its message is the cause."""


@dataclass(frozen=True, slots=True, eq=False)
class Layout:
    """What a line's numbers are called. Equal layouts are one object, so that it is a quick key."""

    names: tuple[tuple[str, str], ...]  # label and unit of each number; one with no label is left out
    unread: tuple[str, ...] = ()  # each value that is no number: its label if it began as one, else empty
    checksum: str | None = None  # the label of the last number, if that is a checksum
    whole: bool = False  # its start is marked, so it is no tail of another line


Numbers = tuple[Layout, list[float]]
_layout = functools.lru_cache(_CACHED_LAYOUTS)(Layout)


def is_unit(text: str) -> bool:
    return _KNOWN_UNIT.fullmatch(text) is not None


def line_text(raw: bytes | str) -> str:
    if len(raw) > MAX_LINE_BYTES:
        raise BadLine(TOO_LONG)
    text = raw if isinstance(raw, str) else raw.decode() if raw.isascii() else _decode(raw)
    if not text.isprintable() and _CONTROL.search(text := text.strip("\r\n")):
        raise BadLine(JUNK)
    return text


def column_layout(names: Sequence[str]) -> Layout:
    """An empty name leaves its column out. ValueError if the names are unusable."""
    parts = [split_unit(name) for name in names]
    labels = [(label, unit or "") for label, unit in parts if label]
    if not labels or len(names) > MAX_COLUMNS:
        raise ValueError(f"needs from 1 to {MAX_COLUMNS} names")
    for label, unit in labels:
        if not _LABEL.fullmatch(label) or not unit.isprintable() or len(unit) > 16:
            raise ValueError(f"{label!r} is no name: begin with a letter, and keep to 48 characters")
        if labels.count((label, unit)) > 1:
            raise ValueError(f"{label} is there twice")
    kept = tuple(("" if label.lower() in CHECKSUM_LABELS else label, unit or "") for label, unit in parts)
    return _layout(kept, whole=True)


class ShapeReader:
    """Reads lines of any shape. Bare columns take the names in `columns`, or else those of a header line."""

    def __init__(self, columns: Sequence[str] | None, has_role: Callable[[str], bool]) -> None:
        self._columns = column_layout(columns) if columns else None
        self._has_role = has_role
        self._stamped: Layout | None = None  # the columns that name a stamp, which each of their rows must have
        self._headers: dict[int, tuple[int, Layout]] = {}  # by width: how sure it is to be a header, and its names

    def read(self, text: str, stamp_cell: int | None = None) -> Numbers:
        """Raises BadLine. `stamp_cell` is where a cell with the date or time has been taken out of the line."""
        if "{" in text and (numbers := _json_object(text)):
            return numbers
        parts = _VALUE.split(text)
        if len(parts) == 1:
            return self._row(text, stamp_cell)
        parsed = _pairs(*parts[::2])
        if isinstance(parsed, str):
            raise BadLine(parsed)
        layout, further = parsed
        try:
            values = [float(parts[1])] if len(parts) == 3 else list(map(float, parts[1::2]))
        except ValueError:
            values = list(map(_number, parts[1::2]))
        if layout.checksum and values[-1] != binascii.crc_hqx(text[: text.rindex(layout.checksum)].encode(), 0):
            raise BadLine(BAD_CHECKSUM)
        return layout, values + further if further else values

    def _row(self, text: str, stamp_cell: int | None) -> Numbers:
        ending = text[len(text.rstrip("\t ,;")) :]
        text = text.strip("#>\t ,;|")
        if text[:1] + text[-1:] in ("[]", "()", "<>"):
            text = text[1:-1]
        delimiter = ";" if ";" in text else "," if "," in text else "\t" if "\t" in text else None
        cells = text.split("|" if delimiter is None and "|" in text else delimiter)
        if delimiter == "," and '"' in text:  # a spreadsheet quotes a number that holds a comma
            cells = list(map(_unquoted, next(csv.reader([text], skipinitialspace=True))))
        try:
            values = list(map(float, cells))
        except ValueError:
            values = self._untidy_row(text, cells, delimiter)
        if not values:
            raise BadLine(TEXT)
        stamp = None
        if stamp_cell is not None:
            stamp = self._stamp_cells(stamp_cell, len(values), len(values) + ending.count(delimiter or ","))
            values[stamp.start : stamp.start] = [math.nan] * len(stamp)
        padded = len(values) + ending.count(delimiter or ",")  # its last values may be left empty
        if padded == len(self._columns.names) if self._columns else padded in self._headers:
            values += [math.nan] * (padded - len(values))
        if self._columns:
            layout = self._columns
        elif len(values) in self._headers:
            sureness, layout = self._headers[len(values)]
            self._headers[len(values)] = max(sureness, 1), layout  # in use, so mere text no longer replaces it
        else:
            raise BadLine(MISFIT if any(sureness for sureness, _ in self._headers.values()) else UNNAMED)
        if len(values) != len(layout.names) or (layout is self._stamped and not stamp):
            raise BadLine(MISFIT)
        self._stamped = layout if stamp else self._stamped
        return _without(layout, stamp) if stamp else layout, values

    def _stamp_cells(self, first: int, *widths: int) -> range:
        """The columns that name a stamp which began at cell `first`, for a row of one of these widths without it."""
        for layout in [self._columns] if self._columns else [layout for _, layout in self._headers.values()]:
            for cells in (range(first, first + 1), range(first, first + 2)):  # date, time
                names = layout.names[cells.start : cells.stop]
                if len(layout.names) - len(cells) in widths and all(_STAMP_NAME.fullmatch(name) for name, _ in names):
                    return cells
        return range(0)

    def _untidy_row(self, text: str, cells: list[str], delimiter: str | None) -> list[float]:
        """One with gaps, words, units or decimal commas; or a header, or plain text."""
        cells = [cell.strip(' \t"') for cell in cells]
        decimal_commas = delimiter != "," and _DECIMAL_COMMA.search(text)
        numbers = [_THOUSANDS.sub("", cell).replace(",", ".") for cell in cells] if decimal_commas else cells
        found = list(map(_NUMBER_AND_UNIT.fullmatch, numbers))
        if 2 * sum(map(bool, found)) > sum(map(bool, cells)):
            return [_number(match[1]) if match else math.nan for match in found]
        names = cells if delimiter or "|" in text else re.split(r"\s+(?![\s(\[])", text)
        if any(found) or len(names) < 2:
            raise BadLine(TEXT)
        try:
            layout = column_layout([name.removesuffix(":") for name in names])
        except ValueError:
            raise BadLine(TEXT) from None
        roles = sum(self._has_role(label) for label, _ in layout.names)
        sureness = roles if roles > 1 else 0
        # Any sentence is words with spaces between them.
        if (delimiter or sureness) and sureness >= self._headers.get(len(names), (0, None))[0]:
            self._headers[len(names)] = sureness, layout
        raise BadLine(HEADER if sureness else TEXT)


@functools.lru_cache(_CACHED_LAYOUTS)
def _without(layout: Layout, cells: range) -> Layout:
    return _layout(tuple(("", "") if index in cells else name for index, name in enumerate(layout.names)), whole=True)


def _unquoted(cell: str) -> str:
    """A number without its commas. One such as 1,234 may be read two ways, and so is left."""
    if _GROUPED.fullmatch(cell):
        return cell.replace(",", "") if "." in cell or cell.count(",") > 1 else cell
    return cell.replace(",", ".")


def _decode(raw: bytes) -> str:
    try:
        return _LONE_LATIN_1.sub(b"\xc2\\g<0>", raw).decode()
    except UnicodeDecodeError:
        raise BadLine(JUNK) from None


def _number(text: str) -> float:
    return math.nan if text[-1] in "fF" else float(text)  # Arduino's "ovf", and "inf"


_NOT_JSON = re.compile(r"(?<=[:,\[])\s*(?:-?(?:nan|inf|ovf|NaN|Infinity)|None)\b")


def _json_object(text: str) -> Numbers | None:
    """None if it is not one. A MicroPython dict is taken too, and Arduino's words for what is not a number."""
    body = text.strip().removesuffix(",")
    if not body.startswith("{"):
        return None
    if not body.endswith("}"):
        raise BadLine(CUT)
    try:
        try:
            tree = msgspec.json.decode(body)
        except ValueError:
            mended = body.replace(",}", "}").replace("'", '"').replace(": True", ": true").replace(": False", ": false")
            tree = msgspec.json.decode(_NOT_JSON.sub("null", mended))
        leaves = tree if set(map(type, tree.values())) <= {float, int} else dict(_leaves("", tree))
        values = [float(value) for value in leaves.values() if value is not None]
    except (ValueError, RecursionError, OverflowError):
        return None
    unread = tuple(label for label, value in leaves.items() if value is None) if len(values) < len(leaves) else ()
    if (layout := _json_layout(tuple(leaves), unread)) is None:
        raise BadLine(TEXT)
    return layout, values


def _leaves(label: str, value: Any) -> Iterator[tuple[str, float | None]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(f"{label}.{key}" if label else key, item)
    elif isinstance(value, list):
        for number, item in enumerate(value):
            yield from _leaves(f"{label}.{_AXES[number] if len(value) == 3 else number + 1}", item)
    elif isinstance(value, str):
        yield label, _number(value.strip()) if re.fullmatch(_NUMBER, value.strip()) else None
    else:
        yield label, math.nan if value is None else None if isinstance(value, bool) else value


@functools.lru_cache(_CACHED_LAYOUTS)
def _json_layout(keys: tuple[str, ...], unread: tuple[str, ...]) -> Layout | None:
    names = [_named(key) if _LABEL.fullmatch(key) else ("", "") for key in keys if key not in unread]
    unread = ("",) * (len(unread) + names.count(("", "")))
    names = [("", "") if label.lower() in CHECKSUM_LABELS else (label, unit) for label, unit in names]
    return _layout(tuple(names), unread, whole=True) if any(label for label, _ in names) else None


def _named(label: str) -> tuple[str, str]:
    """Brackets with no space before them stay in the label, as in `x[0]`."""
    name, unit = split_unit(label)
    return (name, unit) if unit and label[len(name)] == " " else (label.strip(), "")


@functools.lru_cache(_CACHED_LAYOUTS)
def _pairs(*texts: str) -> tuple[Layout, list[float]] | str:
    """From the texts around the values: the layout and any further numbers in those texts, or why to skip it."""
    if texts[0].startswith(">") and (layout := _teleplot(texts)):
        return layout, []
    try:
        return _PairParser(texts).result()
    except BadLine as cause:
        return str(cause)


def _teleplot(texts: tuple[str, ...]) -> Layout | None:
    """`>name:value` or `>name:millis:value`, then perhaps `§unit` and `|flags`."""
    label, end = texts[0][1:].partition(",")[0].strip(), _TELEPLOT_END.fullmatch(texts[-1])
    if texts[1:-1] not in ((), ("",)) or not end or not _LABEL.fullmatch(label):
        return None
    label, unit = _named(label)
    stamp = [("" if label == "ms" else "ms", "")] * (len(texts) - 2)
    return _layout((*stamp, (label, (end[1] or unit).strip())), whole=True)


class _PairParser:
    """Each text between two values holds the end of one pair, such as its unit, and the label of the next."""

    def __init__(self, texts: tuple[str, ...]) -> None:
        self._names: list[tuple[str, str]] = []
        self._unread: list[str] = []
        self._further: list[tuple[tuple[str, str], float]] = []
        self._group = ""  # "Rotation" in "Rotation X: 1, Y: 2, Z: 3 rad/s"
        self._group_start = 0
        opening = _OPENING.match(texts[0])
        assert opening is not None
        self._between(" " + texts[0][opening.end() :])
        for text in texts[1:-1]:
            self._between(text)
        pieces = self._pieces(texts[-1].rstrip().rstrip(">}.") + ",")
        self._end_pair(pieces[0], pieces[1:])

    def result(self) -> tuple[Layout, list[float]]:
        names, checksum = self._names, None
        if names[-1][0].lower() in CHECKSUM_LABELS:
            checksum, names = names[-1][0], [*names[:-1], ("", "")]
        names += [name for name, _ in self._further]
        labelled = [name for name in names if name[0]]
        if len(set(labelled)) < len(labelled) or any(label.lower() in CHECKSUM_LABELS for label, _ in labelled):
            raise BadLine(CUT)  # two lines ran together
        if not labelled:
            raise BadLine(TEXT)
        return _layout(tuple(names), tuple(self._unread), checksum), [value for _, value in self._further]

    def _pieces(self, text: str) -> list[str]:
        """The text, split at delimiters, without pairs such as `mode:auto`."""
        before, *rest = _TEXT_PAIR.split(text)
        self._unread += [""] * len(rest)
        if rest and not _DELIMITER.search(before):  # "0.5 rad/s Drive mode: auto"
            words = before.split(" ")
            before = " ".join(words[: 2 if len(words) > 1 and is_unit(words[1]) else 1])
        return _DELIMITER.split(",".join([before, *rest]))

    def _between(self, text: str) -> None:
        if not text and self._names:  # a time of day, such as 12:30:05
            self._drop_last()
            self._names.append(("", ""))
            return
        unread = len(self._unread)
        *pieces, label = self._pieces(text.rstrip())
        if not self._names:
            pieces = pieces[1:] if len(self._unread) > unread and not pieces[0].strip() else pieces
            if not all(_LABEL.fullmatch(piece.strip()) for piece in pieces):
                raise BadLine(CUT)
        elif pieces:
            self._end_pair(pieces[0], pieces[1:])
        else:
            attached, *words = re.split(r"\s", label)
            ending = 0
            while ending < len(words) - 1 and (is_unit(words[ending]) or _NUMBER_AND_UNIT.fullmatch(words[ending])):
                ending += 1
            self._end_pair(" ".join([attached, *words[:ending]]), [])
            label = " ".join(words[ending:])
        self._begin_pair(label.strip())

    def _begin_pair(self, text: str) -> None:
        tag, _, label = (part.strip() for part in text.rpartition(":"))
        if not _LABEL.fullmatch(label) or (tag and not _LABEL.fullmatch(tag)):
            raise BadLine(CUT)
        label, unit = _named(label)
        group, _, last_word = label.rpartition(" ")
        if tag or group or last_word.lower() not in _AXES:
            self._group, self._group_start = (group or tag) * (last_word.lower() in _AXES), len(self._names)
        self._names.append((f"{self._group} {last_word}" if self._group else label, unit))

    def _end_pair(self, ending: str, pieces: list[str]) -> None:
        """`ending` touches the value; `pieces` follow it, up to the next label."""
        unit, *more = re.split(r" (?=[-+.]?[0-9])", ending.rstrip())
        words: list[str] = []
        for piece in filter(None, map(str.strip, pieces)):
            (more if _NUMBER_AND_UNIT.fullmatch(piece) else words).append(piece)
        if not unit and words and is_unit(words[0]):
            unit = " " + words.pop(0)
        if not all(map(_LABEL.fullmatch, words)):
            raise BadLine(CUT)
        self._unread += [""] * len(words)
        bare = unit.strip().strip("()[]")
        if unit[:1].strip() and not (is_unit(bare) or (bare.isalpha() and len(bare) > 1)):  # 0x68, 1.2.3 or damage
            self._drop_last()
        elif bare and not _UNIT.fullmatch(bare):
            self._unread.append("")
        elif bare:
            self._set_unit(bare)
        if more:
            self._more_numbers(more)

    def _more_numbers(self, texts: list[str]) -> None:
        found = [match for text in texts if (match := _NUMBER_AND_UNIT.fullmatch(text))]
        label, unit = self._names[-1]
        if len(found) < len(texts):
            raise BadLine(CUT)
        if unit and all(match[2] not in (None, unit) for match in found):  # "21.4 °C 70.5 °F": one reading twice
            return
        if len(found) != 2 or not label:  # a decimal comma, or a lost label
            raise BadLine(CUT)
        x, y, z = ((f"{label} {axis}", unit or found[1][2] or "") for axis in _AXES)
        self._names[-1] = x
        self._further += [(y, _number(found[0][1])), (z, _number(found[1][1]))]

    def _set_unit(self, unit: str) -> None:
        """A vector's unit is often printed once, after its last part."""
        for index in range(self._group_start if self._group else len(self._names) - 1, len(self._names)):
            label, own = self._names[index]
            self._names[index] = label, own or unit

    def _drop_last(self) -> None:
        if label := self._names[-1][0]:
            self._unread.append(label)
        self._names[-1] = "", ""
