"""NMEA 0183 as it arrives, one sentence at a time: positions with their accuracy, depth and water temperature."""

import functools
import math
import operator
import re
from collections import Counter
from typing import NamedTuple

from hostlink.formats.gps_fixes import NO_FIX, OTHER_REPORTS, Position, dilution_sigma_m
from hostlink.formats.line_shapes import BadLine

BAD_SENTENCE = "gps sentences cut or with a bad checksum"

FIGURES_LAST_FIXES = 10  # an accuracy holds this long, since it may be sent less often than positions

_START = re.compile(r"\s*[$!][A-Z][A-Z0-9]{3,7},")
_SENTENCE = re.compile(r"[$!]([\x20-\x7e]+)\*([0-9A-Fa-f]{2})")
_POSITION_KINDS = ("GGA", "GNS", "RMC", "GLL")  # the most informative first
_GGA_QUALITIES = {"1": "plain", "2": "differential", "3": "plain", "4": "rtk", "5": "float", "8": "plain"}
_GGA_QUALITIES |= {"9": "differential"}
_MODES = {"R": "rtk", "F": "float", "D": "differential", "P": "plain", "A": "plain", "S": "plain"}
# A sounder's sentences: the channel, and the field that holds it.
_READINGS = {"DBT": ("depth (m)", 3), "DPT": ("depth (m)", 1), "MTW": ("temperature (C)", 1)}


class Sentence(NamedTuple):
    position: Position | None = None
    utc_s: float | None = None  # since midnight
    values: dict[str, float] | None = None


def is_sentence(text: str) -> bool:
    return _START.match(text) is not None


class NmeaReader:
    """A receiver repeats each position in several kinds of sentence. Only the best kind counts, and only once."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self.sentences = self.fixes = 0
        self._kind, self._passed_over = len(_POSITION_KINDS), 0
        self._last: tuple[float | None, float, float] | None = None
        self._last_s = -math.inf
        self._sigma_m = self._dilution = (0.0, -math.inf)  # each with the number of the fix when it came

    def read(self, text: str, arrival_s: float) -> Sentence:
        """Raises BadLine for one that is damaged. One that gives nothing is counted."""
        match = _SENTENCE.fullmatch(text.strip())
        if match is None or functools.reduce(operator.xor, match[1].encode()) != int(match[2], 16):
            raise BadLine(BAD_SENTENCE)
        self.sentences += 1
        fields = match[1].split(",") + [""] * 18
        kind = "" if fields[0].startswith("P") else fields[0][2:]  # a maker's own sentences begin with P
        try:
            if kind in _POSITION_KINDS:
                return self._position(kind, fields, arrival_s)
            if kind in _READINGS and fields[(channel := _READINGS[kind])[1]]:
                return Sentence(values={channel[0]: _number(fields[channel[1]])})
            if kind == "GST" and fields[6] and fields[7]:
                self._sigma_m = math.hypot(_number(fields[6]), _number(fields[7])) / math.sqrt(2), self.fixes
            elif kind == "GSA" and fields[16]:
                self._dilution = _number(fields[16]), self.fixes
            else:
                self._counts[OTHER_REPORTS] += 1
        except ValueError:
            raise BadLine(BAD_SENTENCE) from None
        return Sentence()

    def _position(self, kind: str, fields: list[str], arrival_s: float) -> Sentence:
        stamp, place, quality, dilution = _parts(kind, fields)
        utc_s = _number(stamp[:2]) * 3600 + _number(stamp[2:4]) * 60 + _number(stamp[4:]) if stamp else None
        if (rank := _POSITION_KINDS.index(kind)) > self._kind and self._passed_over < 2 * len(_POSITION_KINDS):
            self._passed_over += 1
            self._counts[OTHER_REPORTS] += 1
            return Sentence(utc_s=utc_s)
        changed_kind, self._kind, self._passed_over = rank != self._kind, rank, 0
        degrees = (_degrees(place[2:], "EW", 180), _degrees(place[:2], "NS", 90)) if all(place) else (0.0, 0.0)
        if quality is None or degrees == (0.0, 0.0):
            self._counts[NO_FIX] += 1
            return Sentence(utc_s=utc_s)
        same_moment = self._last is not None and self._last[0] == utc_s
        # A sketch may print its latest sentence on every pass of its loop.
        if same_moment and (changed_kind or ((utc_s, *degrees) == self._last and arrival_s - self._last_s < 1.0)):
            self._counts[OTHER_REPORTS] += 1
            return Sentence(utc_s=utc_s)
        self._last, self._last_s = (utc_s, *degrees), arrival_s
        self.fixes += 1
        dilution_now = _number(dilution) if dilution else self._recent(self._dilution)
        sigma_m = self._recent(self._sigma_m) or dilution_sigma_m(dilution_now, quality)
        return Sentence(Position(*degrees, sigma_m), utc_s=utc_s)

    def _recent(self, figure: tuple[float, float]) -> float:
        return figure[0] if self.fixes - figure[1] <= FIGURES_LAST_FIXES else 0.0


def _parts(kind: str, fields: list[str]) -> tuple[str, list[str], str | None, str]:
    """The time, the four fields of the place, the quality (None with no fix), and the horizontal dilution."""
    if kind == "GGA":
        return fields[1], fields[2:6], _GGA_QUALITIES.get(fields[6]), fields[8]
    if kind == "GNS":  # a mode for each constellation
        return fields[1], fields[2:6], next((_MODES[mode] for mode in _MODES if mode in fields[6]), None), fields[8]
    if kind == "RMC":
        return fields[1], fields[3:7], _MODES.get(fields[12] or "A") if fields[2] == "A" else None, ""
    return fields[5], fields[1:5], _MODES.get(fields[7] or "A") if fields[6] != "V" else None, ""


def _number(text: str) -> float:
    if not abs(value := float(text)) < 1e9:
        raise ValueError(text)
    return value


def _degrees(fields: list[str], hemispheres: str, limit_deg: float) -> float:
    """From degrees and minutes, as in 4807.038, and the hemisphere's letter."""
    text, hemisphere = fields
    whole, minutes = divmod(_number(text), 100)
    degrees = whole + minutes / 60
    if minutes >= 60 or not 0 <= degrees <= limit_deg or hemisphere not in tuple(hemispheres):
        raise ValueError(text)
    return degrees if hemisphere == hemispheres[0] else -degrees
