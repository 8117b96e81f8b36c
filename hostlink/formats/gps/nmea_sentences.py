"""The NMEA 0183 reader of the robot and of `map`: positions with their accuracy, depth and temperature."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple

from hostlink.formats.board.line_shapes import BadLine
from hostlink.formats.gps.fixes import NO_FIX, OTHER_REPORTS, Accuracy, Degrees, Position, seconds_between
from hostlink.formats.gps.nmea_framing import Fields, Framer, is_sentence, number
from hostlink.formats.gps.nmea_sounder import READING_KINDS, Sounder

__all__ = ["BAD_SENTENCE", "POSITION_KINDS", "NmeaReader", "Sentence", "is_sentence"]

BAD_SENTENCE = "gps sentences cut or with a bad checksum"
POSITION_KINDS = ("GGA", "GNS", "RMC", "GLL")  # the most informative first

_GGA_QUALITIES = {"1": "plain", "2": "differential", "3": "plain", "4": "rtk", "5": "float", "8": "plain"}
_GGA_QUALITIES |= {"9": "differential", "": "plain"}
_MODES = {"R": "rtk", "F": "float", "D": "differential", "P": "plain", "A": "plain", "S": "plain"}
_REPEAT_S = 1.0  # the same sentence again within this time is no new fix
_LONGEST_STEP_S = 10.0  # between the epochs of one receiver
_RECENT_REPORTS = 8


class Sentence(NamedTuple):
    position: Position | None = None
    utc_s: float | None = None  # since midnight
    values: dict[str, float] | None = None


class _Report(NamedTuple):
    """What one position sentence says."""

    address: str
    rank: int  # in POSITION_KINDS
    stamp: str
    utc_s: float | None
    degrees: Degrees | None  # None with no fix
    quality: str | None
    dilution: float


@dataclass
class Epoch:
    """One moment's position, which a receiver repeats in several kinds of sentence. It improves as they come."""

    arrival_s: float
    best: _Report
    position: Position | None = None
    addresses: set[str] = field(default_factory=set)
    given: bool = False
    dated_s: float | None = None  # the reader's, when it last had a sentence of this epoch

    @property
    def time_of_day(self) -> str:
        stamp = self.best.stamp
        return stamp and f"{stamp[:2]}:{stamp[2:4]}:{stamp[4:]}"


class NmeaReader:
    """Gives one fix for each epoch, from the best sentence that the receiver is in the habit of sending."""

    def __init__(self, counts: Counter[str]) -> None:
        self.sentences = self.fixes = 0
        self.epoch: Epoch | None = None  # the latest
        self.dated_s: float | None = None  # the date and time of the last RMC sentence with a fix, since 1970
        self.sounder, self.accuracy = Sounder(counts), Accuracy()
        self._counts, self._framer = counts, Framer()
        self._recent: deque[_Report] = deque(maxlen=_RECENT_REPORTS)
        self._earlier: deque[Epoch] = deque(maxlen=2)

    def read(self, line: str, arrival_s: float) -> Sentence:
        """What a line gives in all. Raises BadLine if it has no whole sentence; one that gives nothing is counted."""
        found = list(self.read_each(line, arrival_s))
        if not (whole := [each for each in found if each is not None]):
            raise BadLine(BAD_SENTENCE)
        if len(whole) < len(found):
            self._counts[BAD_SENTENCE] += len(found) - len(whole)
        merged = whole[0]
        for each in whole[1:]:
            values = (merged.values or {}) | (each.values or {})
            utc_s = merged.utc_s if each.utc_s is None else each.utc_s
            merged = Sentence(each.position or merged.position, utc_s, values or None)
        return merged

    def read_each(self, line: str, arrival_s: float = 0.0) -> Iterator[Sentence | None]:
        """Each sentence of a line, or None for one that is damaged."""
        for fields in self._framer.split(line):
            try:
                sentence = self._interpret(fields, arrival_s) if fields else None
            except ValueError:
                sentence = None
            self.sentences += sentence is not None
            yield sentence

    def _interpret(self, fields: Fields, arrival_s: float) -> Sentence:
        _, kind, values = fields
        if kind in POSITION_KINDS:
            report = _report(fields)
            if kind == "RMC" and report.degrees and report.utc_s is not None and (day_s := _midnight_s(values[8])):
                self.dated_s = day_s + report.utc_s
            return Sentence(self._fix(report, arrival_s), report.utc_s)
        if kind in READING_KINDS:
            return Sentence(values=self.sounder.read(fields))
        if kind == "GST" and values[5] and values[6]:
            self.accuracy.state_errors(number(values[5]), number(values[6]), _utc_s(values[0]))
        elif kind == "GSA" and values[15]:
            self.accuracy.state_dilution(number(values[15]))
        else:
            self._counts[OTHER_REPORTS] += 1
            return Sentence()
        if self.epoch and self.epoch.position and (kind == "GSA" or _utc_s(values[0]) == self.epoch.best.utc_s):
            self.epoch.position = self.epoch.position._replace(sigma_m=self.accuracy.sigma_m())
        return Sentence()

    def _fix(self, report: _Report, arrival_s: float) -> Position | None:
        epoch = self._epoch_of(report, arrival_s)
        self._recent.append(report)
        if epoch:
            epoch.addresses.add(report.address)
            epoch.dated_s = self.dated_s
            if epoch.best is report or report.rank < epoch.best.rank:
                now_s = arrival_s if report.utc_s is None else report.utc_s
                self.accuracy.state_fix(report.quality, now_s, report.rank, report.dilution)
                epoch.best = report
                epoch.position = Position(*report.degrees, self.accuracy.sigma_m()) if report.degrees else None
            if epoch.position and not epoch.given and not self._better_is_due(epoch.best):
                epoch.given = True
                self.fixes += 1
                return epoch.position
        self._counts[OTHER_REPORTS if report.degrees else NO_FIX] += 1
        return None

    def _better_is_due(self, report: _Report) -> bool:
        """Whether a better sentence came with this one in both of the last two epochs."""
        return sum(report.address in each.addresses and each.best.rank < report.rank for each in self._earlier) == 2

    def _epoch_of(self, report: _Report, arrival_s: float) -> Epoch | None:
        """The latest epoch, a new one, or None if the sentence is about an earlier one."""
        if epoch := self.epoch:
            stamps = sorted((report.stamp, epoch.best.stamp))
            # One may have fewer decimals. A sentence with no time joins the epoch before it.
            same_time = stamps[1].startswith(stamps[0]) if epoch.best.stamp else not report.stamp
            if same_time and report.address not in epoch.addresses:
                return epoch
            if not self._is_news(report, epoch, same_time, arrival_s):
                return None
            self._earlier.append(epoch)
        self.epoch = Epoch(arrival_s, report)
        return self.epoch

    def _is_news(self, report: _Report, epoch: Epoch, same_time: bool, arrival_s: float) -> bool:
        last = next((each for each in reversed(self._recent) if each.address == report.address), None)
        if report == last:  # a sketch may print its latest sentences on every pass of its loop
            return same_time and arrival_s - epoch.arrival_s >= _REPEAT_S
        if report.utc_s is None or epoch.best.utc_s is None or all(each.rank >= report.rank for each in self._recent):
            return True
        # Among better sentences, a lesser one must be the next in time: another instrument may repeat old positions.
        return 0 < seconds_between(epoch.best.utc_s, report.utc_s) <= _LONGEST_STEP_S


def _report(fields: Fields) -> _Report:
    address, kind, values = fields
    if kind == "GGA":
        stamp, place, quality = values[0], values[1:5], _GGA_QUALITIES.get(values[5])
    elif kind == "GNS":  # it has a mode for each constellation
        stamp, place, quality = values[0], values[1:5], next((_MODES[key] for key in _MODES if key in values[5]), None)
    elif kind == "RMC":
        stamp, place, quality = values[0], values[2:6], _MODES.get(values[11] or "A") if values[1] != "V" else None
    else:
        stamp, place, quality = values[4], values[:4], _MODES.get(values[6] or "A") if values[5] != "V" else None
    latitude, north, longitude, east = place
    degrees = None
    if quality and all(place):
        degrees = _degrees(longitude, east, "EW", 180), _degrees(latitude, north, "NS", 90)
    if degrees in (None, (0.0, 0.0)):
        degrees = quality = None
    dilution = number(values[7]) if kind in ("GGA", "GNS") and values[7] else 0.0
    utc_s = _utc_s(stamp)
    stamp = "" if utc_s is None else stamp
    return _Report(address, POSITION_KINDS.index(kind), stamp, utc_s, degrees, quality, dilution)


def _utc_s(stamp: str) -> float | None:
    """From hhmmss.ss."""
    return number(stamp[:2]) * 3600 + number(stamp[2:4]) * 60 + number(stamp[4:]) if len(stamp) >= 6 else None


def _midnight_s(date: str) -> float | None:
    """From ddmmyy."""
    try:
        return datetime(2000 + int(date[4:]), int(date[2:4]), int(date[:2]), tzinfo=UTC).timestamp()
    except (ValueError, OverflowError):
        return None


def _degrees(text: str, hemisphere: str, hemispheres: str, limit_deg: float) -> float:
    """From degrees and minutes, as in 4807.038, and the hemisphere's letter."""
    whole, minutes = divmod(number(text), 100)
    degrees = whole + minutes / 60
    if minutes >= 60 or not 0 <= degrees <= limit_deg or hemisphere not in tuple(hemispheres):
        raise ValueError(text)
    return degrees if hemisphere == hemispheres[0] else -degrees
