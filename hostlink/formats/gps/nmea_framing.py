"""Finding the whole NMEA 0183 sentences in a line of text."""

import functools
import operator
import re
from collections.abc import Iterator
from typing import NamedTuple

_SENTENCE = re.compile(r"[$!](([A-Z][A-Z0-9]{3,7}),([^$!*\\\r\n]*))(?:\*([0-9A-F]*))?", re.IGNORECASE | re.ASCII)
# A sentence may follow a logger's time stamp, a tag block such as \s:GP01*2E\, or a second dollar sign.
_START = re.compile(r"\s*(?:[\[\d][\d\-:./TZ+ ]*[\],;]?\s*)?(?:\\[^\\]*\\)*[$!]+[A-Z][A-Z0-9]{3,7},")
# A sentence with no checksum needs this many fields, so that a comma shows each number that is read to be whole.
_LEAST_FIELDS = {"GGA": 9, "GNS": 9, "RMC": 7, "GLL": 4, "GST": 8, "GSA": 17, "DBT": 4, "DBS": 4, "DBK": 4, "MDA": 8}
_PADDING = [""] * 17


class Fields(NamedTuple):
    address: str  # the talker and the kind, such as GPGGA
    kind: str  # empty for a maker's own sentence
    values: list[str]  # padded with empty ones, since older versions of the standard have fewer


def is_sentence(text: str) -> bool:
    """Whether the line is NMEA, and not a board's line that has a sentence mixed into it."""
    return _START.match(text) is not None


def kinds_in(text: str) -> set[str]:
    """The kinds of the sentences in some text, whole or not."""
    return {match[2][2:].upper() for match in _SENTENCE.finditer(text)}


class Framer:
    """Checksums are optional, but once a talker has sent one, its sentences without one are taken to be cut."""

    def __init__(self) -> None:
        self._summing_talkers: set[str] = set()

    def split(self, line: str) -> Iterator[Fields | None]:
        """Each sentence of the line, or None for one that is damaged."""
        for match in _SENTENCE.finditer(line):
            body, address, checksum = match[1], match[2].upper(), match[4]
            talker, kind = address[:2], "" if address[0] == "P" else address[2:]
            values = (match[3].replace(" ", "") if " " in body else match[3]).upper().split(",")
            if checksum is None:
                whole = talker not in self._summing_talkers and len(address) == 5
                whole = whole and len(values) >= _LEAST_FIELDS.get(kind, 2)
            elif whole := checksum.upper() == f"{functools.reduce(operator.xor, body.encode()):02X}":
                self._summing_talkers.add(talker)
            yield Fields(address, kind, values + _PADDING) if whole else None


def number(text: str) -> float:
    """Raises ValueError for a field that is no number, or an absurd one."""
    if not abs(value := float(text)) < 1e9:
        raise ValueError(text)
    return value
