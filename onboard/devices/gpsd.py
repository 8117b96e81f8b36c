"""gpsd's JSON reports (gpsd.io/gpsd_json.html), as the sentences that a receiver would have sent."""

import math
import socket
import threading
from collections import Counter
from collections.abc import Iterator
from typing import Annotated

import msgspec

from hostlink.formats.gps_fixes import NO_FIX, OTHER_REPORTS, Degrees, Position, dilution_sigma_m
from hostlink.formats.nmea_sentences import FIGURES_LAST_FIXES, Sentence
from onboard.devices.device import Cause, Fault

WATCH = b'?WATCH={"enable":true,"json":true};\n'
CONNECT_S = 2.0
READ_WAIT_S = 0.1
MAX_REPORT_BYTES = 1 << 16
BAD_REPORTS = "gps reports that cannot be read"

# gpsd's errors are 95% limits: along one axis, and of the distance.
_AXIS_SIGMAS, _DISTANCE_SIGMAS = 1.96, 2.45
_QUALITIES = {0: "plain", 1: "plain", 2: "differential", 3: "rtk", 4: "float", 6: "plain", 8: "plain", 9: "plain"}

_Error = Annotated[float, msgspec.Meta(ge=0, le=1e9)]


class _Report(msgspec.Struct):
    kind: str = msgspec.field(name="class")
    time: str | float | None = None
    mode: int = 0
    status: int = 1
    lat: float | None = None  # in a GST, an error in metres
    lon: float | None = None
    epx: _Error = 0.0
    epy: _Error = 0.0
    eph: _Error = 0.0
    hdop: _Error = 0.0


def reports(address: tuple[str, int], counts: Counter[str], stopping: threading.Event) -> Iterator[Sentence | None]:
    """Each report of a receiver, and None between them, until stopped or a Fault."""
    name = "gpsd at {}:{}".format(*address)
    try:
        link = socket.create_connection(address, CONNECT_S)
    except OSError as error:
        fix = "Start it with `sudo systemctl enable --now gpsd`, or correct [gps] source"
        raise Fault(Cause.UNREACHABLE, f"cannot reach {name}: {error.strerror or error}", fix) from error
    reader, partial = _Reader(counts), b""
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


class _Reader:
    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._last: tuple[str | float | None, float, float] | None = None
        self._sigma_m = self._dilution = 0.0
        self._fixes_since_sigma = 0

    def read(self, raw: bytes) -> Sentence | None:
        """None for what does not show a receiver to be there."""
        try:
            report = msgspec.json.decode(raw, type=_Report)
            if report.kind == "TPV":
                return self._position(report)
            if report.kind == "GST" and report.lat and report.lon:
                self._sigma_m = msgspec.convert(math.hypot(report.lat, report.lon) / math.sqrt(2), _Error)
                self._fixes_since_sigma = 0
        except (ValueError, RecursionError, msgspec.MsgspecError):
            self._counts[BAD_REPORTS] += 1
            return None
        self._dilution = report.hdop or self._dilution
        return Sentence() if report.kind in ("GST", "SKY") else None

    def _position(self, report: _Report) -> Sentence:
        if report.mode < 2 or report.lon is None or report.lat is None or report.status not in _QUALITIES:
            self._counts[NO_FIX] += 1
            return Sentence()
        degrees: Degrees = msgspec.convert((report.lon, report.lat), Degrees)
        last, self._last = self._last, (report.time, *degrees)
        if last == self._last or (last and report.time and last[0] == report.time):  # one for each sentence of an epoch
            self._counts[OTHER_REPORTS] += 1
            return Sentence()
        self._fixes_since_sigma += 1
        sigma_m = (
            self._sigma_m * (self._fixes_since_sigma <= FIGURES_LAST_FIXES)
            or math.hypot(report.epx, report.epy) / math.sqrt(2) / _AXIS_SIGMAS
            or report.eph / _DISTANCE_SIGMAS
            or dilution_sigma_m(self._dilution, _QUALITIES[report.status])
        )
        return Sentence(Position(*degrees, sigma_m))
