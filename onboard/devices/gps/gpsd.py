"""gpsd's JSON reports (gpsd.io/gpsd_json.html), as the sentences that one receiver and a sounder would have sent."""

import math
import socket
import threading
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Annotated

import msgspec

from hostlink.formats.gps.fixes import (
    NO_FIX,
    OTHER_REPORTS,
    USUAL_DILUTION,
    Accuracy,
    Degrees,
    Position,
    seconds_between,
)
from hostlink.formats.gps.nmea_framing import Framer
from hostlink.formats.gps.nmea_sentences import Sentence
from hostlink.formats.gps.nmea_sounder import DEPTH, NO_ECHO, READING_KINDS, TEMPERATURE, Sounder
from onboard.devices.device import Cause, Fault

# The sentences are asked for too: gpsd 3.22 reports no MTW or DPT, nor any depth of a sounder on a port of its own.
WATCH = b'?WATCH={"enable":true,"json":true,"nmea":true};\n'
CONNECT_S = 2.0
READ_WAIT_S = 0.1
MAX_REPORT_BYTES = 1 << 16
MAX_DEVICES = 16
CHANGE_RECEIVER_S = 3.0  # another receiver takes over when it has given fixes for this long, and the one in use none
CHANGE_RECEIVER_RATIO = 2.0  # or at once, if its sigma is this many times smaller
BAD_REPORTS = "gps reports that cannot be read"
OTHER_RECEIVER = f"{OTHER_REPORTS}, from a second receiver"

# gpsd's errors are 95% limits: along one axis, and of the distance.
_AXIS_SIGMAS, _DISTANCE_SIGMAS = 1.96, 2.45
# If the receiver states no error, gpsd's eph is the dilution times one of these, even for an RTK fix.
_EPH_PER_DILUTION_M, _DIFFERENTIAL_EPH_PER_DILUTION_M = 19.0, 4.75
_LEAST_DILUTION = 0.4
_QUALITIES = {0: "plain", 1: "plain", 2: "differential", 3: "rtk", 4: "float", 6: "plain", 8: "plain", 9: "plain"}

_Error = Annotated[float, msgspec.Meta(ge=0, le=1e9)]
_Number = Annotated[float, msgspec.Meta(ge=-1e9, le=1e9)]


class _Report(msgspec.Struct):
    kind: str = msgspec.field(name="class")
    device: str = ""
    time: str | float | None = None
    mode: int = 0
    status: int = 1
    lat: _Number | None = None  # in a GST, an error in metres
    lon: _Number | None = None
    epx: _Error = 0.0
    epy: _Error = 0.0
    eph: _Error = 0.0
    hdop: _Error = 0.0
    depth: _Number | None = None
    wtemp: _Number | None = None


@dataclass(eq=False)
class _Device:
    accuracy: Accuracy = field(default_factory=Accuracy)
    last: tuple[str | float | None, float, float] | None = None  # the time and degrees of its last fix
    sigma_m: float = math.inf  # of that fix
    unused_since_s: float | None = None  # the time of its first fix since the last of the receiver in use
    readings: dict[str, tuple[str | float | None, float]] = field(default_factory=dict)  # the last, with their times


def reports(address: tuple[str, int], counts: Counter[str], stopping: threading.Event) -> Iterator[Sentence | None]:
    """Each report of a receiver, and None between them, until stopped or a Fault."""
    name = "gpsd at {}:{}".format(*address)
    try:
        link = socket.create_connection(address, CONNECT_S)
    except OSError as error:
        fix = "Start it with `sudo systemctl enable --now gpsd`, or correct [gps] source"
        raise Fault(Cause.UNREACHABLE, f"cannot reach {name}: {error.strerror or error}", fix) from error
    reader, partial = ReportReader(counts), b""
    with link:
        try:
            link.sendall(WATCH)
            link.settimeout(READ_WAIT_S)
            while not stopping.is_set():
                try:
                    if not (data := link.recv(MAX_REPORT_BYTES)):
                        raise ConnectionError
                except TimeoutError:
                    data = b""
                *lines, partial = (partial + data).split(b"\n")
                partial = partial[:MAX_REPORT_BYTES]
                yield from map(reader.read, filter(bytes.strip, lines))
                yield None
        except OSError as error:
            raise Fault(Cause.UNPLUGGED, f"{name} hung up", "See `journalctl -u gpsd`") from error


class ReportReader:
    """gpsd sends the reports of all its devices. Two antennas are in different places, so one receiver is followed."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._devices: dict[str, _Device] = {}
        self._in_use: _Device | None = None
        self._framer, self._sounder = Framer(), Sounder(counts)
        self._sounding_devices: dict[str, _Device] = {}  # by channel

    def read(self, raw: bytes) -> Sentence | None:
        """None for what does not show a device to be there."""
        try:
            if raw.startswith((b"$", b"!", b"\\")):
                return self._sounding(raw.decode("ascii", "replace"))
            report = msgspec.json.decode(raw, type=_Report)
            if report.kind not in ("TPV", "GST", "SKY"):
                return None
            device = self._device(report.device)
            if report.kind == "TPV":
                return Sentence(self._position(report, device), values=self._readings(report, device) or None)
        except (ValueError, RecursionError, msgspec.MsgspecError):
            self._counts[BAD_REPORTS] += 1
            return None
        if report.kind == "GST" and report.lat and report.lon:
            device.accuracy.state_errors(report.lat, report.lon, _seconds(report.time))
        device.accuracy.state_dilution(report.hdop)
        return Sentence()

    def _device(self, name: str) -> _Device:
        """The one that has been silent for longest is forgotten, since a receiver may come back under a new name."""
        self._devices[name] = self._devices.pop(name) if name in self._devices else _Device()
        if len(self._devices) > MAX_DEVICES:
            del self._devices[next(iter(self._devices))]
        return self._devices[name]

    def _sounding(self, line: str) -> Sentence | None:
        fields = next(self._framer.split(line), None)
        return Sentence(values=self._sounder.read(fields)) if fields and fields.kind in READING_KINDS else None

    def _readings(self, report: _Report, device: _Device) -> dict[str, float]:
        """Those that came in no sentence, as from NMEA 2000. gpsd repeats them in each report of an epoch."""
        values = {}
        for channel, value in ((DEPTH, report.depth), (TEMPERATURE, report.wtemp)):
            if value is None or channel in self._sounder.channels:
                continue
            last, device.readings[channel] = device.readings.get(channel), (report.time, value)
            is_repeat = report.time is not None and last == (report.time, value)
            if is_repeat or self._sounding_devices.setdefault(channel, device) is not device:
                continue
            if channel == DEPTH and value == 0:
                self._counts[NO_ECHO] += 1
            else:
                values[channel] = value
        return values

    def _position(self, report: _Report, device: _Device) -> Position | None:
        now_s = time.monotonic() if (stated_s := _seconds(report.time)) is None else stated_s
        if report.mode < 2 or report.lon is None or report.lat is None or report.status not in _QUALITIES:
            if report.mode == 1 or report.status not in _QUALITIES:  # any other is only part of an epoch's news
                device.accuracy.state_fix(None, now_s)
                device.sigma_m = math.inf
            self._counts[NO_FIX if self._in_use in (None, device) else OTHER_REPORTS] += 1
            return None
        degrees: Degrees = msgspec.convert((report.lon, report.lat), Degrees)
        last, device.last = device.last, (report.time, *degrees)
        if last == device.last or (last and report.time and last[0] == report.time):  # one for each of its sentences
            self._counts[OTHER_REPORTS] += 1
            return None
        device.accuracy.state_fix(_QUALITIES[report.status], now_s)
        device.sigma_m = device.accuracy.stated_sigma_m() or _least_sigma_m(report, device.accuracy)
        if not self._follows(device, now_s):
            self._counts[OTHER_RECEIVER] += 1
            return None
        return Position(*degrees, device.sigma_m)

    def _follows(self, device: _Device, now_s: float) -> bool:
        if self._in_use and self._in_use is not device:
            device.unused_since_s = now_s if device.unused_since_s is None else device.unused_since_s
            waited = seconds_between(device.unused_since_s, now_s) >= CHANGE_RECEIVER_S
            if not (waited or CHANGE_RECEIVER_RATIO * device.sigma_m < self._in_use.sigma_m):
                return False
        self._in_use = device
        for each in self._devices.values():
            each.unused_since_s = None
        return True


def _least_sigma_m(report: _Report, accuracy: Accuracy) -> float:
    """gpsd's errors may be the receiver's, or its own guess that ignores RTK. A report does not say which."""
    implied = report.eph / (_DIFFERENTIAL_EPH_PER_DILUTION_M if report.status == 2 else _EPH_PER_DILUTION_M)
    typical_m = accuracy.typical_sigma_m(implied if implied >= _LEAST_DILUTION else USUAL_DILUTION)
    by_axes_m = math.hypot(report.epx, report.epy) / math.sqrt(2) / _AXIS_SIGMAS
    return min(filter(None, (by_axes_m, report.eph / _DISTANCE_SIGMAS, typical_m)))


def _seconds(stamp: str | float | None) -> float | None:
    try:
        return datetime.fromisoformat(stamp).timestamp() if isinstance(stamp, str) else stamp
    except (ValueError, OverflowError):
        return None
