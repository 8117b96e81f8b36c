"""The `[gps]` table, and a receiver's positions as fixes on the map: metres on the WGS 84 plane at its origin."""

import math
from collections import Counter
from typing import Annotated, NamedTuple
from urllib.parse import urlsplit

import msgspec

from hostlink.formats.common.settings import Positive, Table
from hostlink.formats.gps.plane import MAX_DISTANCE_M, local_degrees, local_metres
from hostlink.model.events import Fix

NO_FIX = "gps reports with no fix"
OTHER_REPORTS = "gps reports that add nothing"
TOO_POOR = "gps fixes too poor to set the origin"
TOO_FAR = "gps fixes too far from the origin"

GPSD_PORT = 2947
ORIGIN_SIGMA_M = 25.0  # a receiver's first fixes can be far off, and would misplace the whole area
# The deviation along each axis at a horizontal dilution of 1, by the kind of fix. These are typical, not measured.
UNDILUTED_SIGMAS_M = {"plain": 3.0, "differential": 1.5, "float": 0.3, "rtk": 0.02}
USUAL_DILUTION = 2.0
FIGURES_LAST_S = 10.0  # how long a stated error, dilution or quality holds

Longitude = Annotated[float, msgspec.Meta(ge=-180, le=180)]
Latitude = Annotated[float, msgspec.Meta(ge=-90, le=90)]
Degrees = tuple[Longitude, Latitude]


class GpsSettings(Table, frozen=True):
    source: str
    baud: Annotated[int, msgspec.Meta(ge=2400, le=4_000_000)] | None = None
    sigma: Positive | None = None
    delay: Annotated[float, msgspec.Meta(ge=0, le=1.5)] = 0.0
    timeout: Annotated[float, msgspec.Meta(ge=0.1, le=3600)] = 3.0

    def __post_init__(self) -> None:
        try:
            known = self.source == "board" or self.port or self.gpsd_address
        except ValueError:
            known = None
        if not known or not self.source.isprintable():
            raise ValueError('source must be "board", a port such as "/dev/ttyUSB1", "gpsd" or "gpsd://HOST:PORT"')

    @property
    def port(self) -> str | None:
        return self.source if self.source.startswith(("/", "~")) else None

    @property
    def gpsd_address(self) -> tuple[str, int] | None:
        if self.source == "gpsd":
            return "127.0.0.1", GPSD_PORT
        url = urlsplit(self.source)
        usable = url.scheme == "gpsd" and url.hostname and url.hostname.encode("idna")
        return (str(url.hostname), url.port or GPSD_PORT) if usable else None


class Position(NamedTuple):
    longitude_deg: float
    latitude_deg: float
    sigma_m: float  # along each axis


def seconds_between(earlier_s: float, later_s: float) -> float:
    """The difference of two times of day, taken the shorter way round midnight."""
    return math.remainder(later_s - earlier_s, 86_400)


class _Figure(NamedTuple):
    value: float = 0.0  # 0 is unknown
    time_s: float | None = None  # None if it came before any fix


class Accuracy:
    """What one receiver has lately said of its error. It may say so less often than it gives positions."""

    def __init__(self) -> None:
        self.is_stated = False  # whether it has ever said more than that it has a fix
        self._error_m = self._dilution = _Figure()
        self._qualities: dict[int, tuple[str | None, float]] = {}  # with their times, by the rank of the report
        self._now_s: float | None = None

    def state_errors(self, north_m: float, east_m: float, time_s: float | None) -> None:
        """The receiver's own standard deviations, as in a GST."""
        self._error_m = _Figure(math.hypot(north_m, east_m) / math.sqrt(2), self._now_s if time_s is None else time_s)
        self.is_stated |= self._error_m.value > 0

    def state_dilution(self, dilution: float) -> None:
        if dilution > 0:
            self._dilution, self.is_stated = _Figure(dilution, self._now_s), True

    def state_fix(self, quality: str | None, time_s: float, rank: int = 0, dilution: float = 0.0) -> None:
        """A quality of None is no fix. Kinds of report with a lower `rank` tell more qualities apart."""
        if rank in self._qualities and self._qualities[rank][0] != quality:
            # What was said of the earlier kind of fix no longer holds.
            self._qualities = {key: each for key, each in self._qualities.items() if key > rank or each[1] == time_s}
            self._error_m = self._error_m if self._error_m.time_s == time_s else _Figure()
        self._qualities[rank], self._now_s = (quality, time_s), time_s
        self._error_m, self._dilution = (
            _Figure(each.value, time_s) if each.time_s is None else each for each in (self._error_m, self._dilution)
        )
        self.state_dilution(dilution)
        self.is_stated |= quality not in (None, "plain")

    def stated_sigma_m(self) -> float:
        """The receiver's own figure for the latest fix, or 0."""
        return self._error_m.value if self._holds(self._error_m.time_s) else 0.0

    def typical_sigma_m(self, usual_dilution: float = USUAL_DILUTION) -> float:
        """From the latest fix's quality and dilution."""
        held = (quality for _, (quality, time_s) in sorted(self._qualities.items()) if quality and self._holds(time_s))
        dilution = self._dilution.value if self._holds(self._dilution.time_s) else 0.0
        return (dilution or usual_dilution) * UNDILUTED_SIGMAS_M[next(held, "plain")]

    def sigma_m(self) -> float:
        return self.stated_sigma_m() or self.typical_sigma_m()

    def _holds(self, time_s: float | None) -> bool:
        return time_s is None or self._now_s is None or abs(seconds_between(time_s, self._now_s)) <= FIGURES_LAST_S


class MapOrigin:
    """Where the map's (0, 0) is on the Earth. With none given, it is put so that the first good fix is at `start_m`."""

    def __init__(self, degrees: Degrees | None, start_m: tuple[float, float] = (0.0, 0.0)) -> None:
        self.degrees, self._start_m = degrees, start_m

    def place(self, position: Position, time_s: float, settings: GpsSettings, counts: Counter[str]) -> Fix | None:
        """The position as a fix on the map. One that cannot be used is counted, and gives None."""
        here, sigma_m = (position.longitude_deg, position.latitude_deg), settings.sigma or position.sigma_m
        if (origin := self.degrees) is None:
            if sigma_m > ORIGIN_SIGMA_M:
                counts[TOO_POOR] += 1
                return None
            self.degrees = origin = _origin_for(here, self._start_m)
        east_m, north_m, up_m = map(float, local_metres(here, origin))
        if math.hypot(east_m, north_m, up_m) > MAX_DISTANCE_M:
            counts[TOO_FAR] += 1
            return None
        return Fix(time_s - settings.delay, east_m, north_m, sigma_m)


def _origin_for(point: Degrees, at_m: tuple[float, float]) -> Degrees:
    """The origin from which the point is at `at_m`. Each step moves it by the error that is left."""
    origin = point
    for _ in range(6):
        east_m, north_m, _ = local_metres(point, origin)
        origin = local_degrees((east_m - at_m[0], north_m - at_m[1]), origin)
    return (round(float(origin[0]), 9), round(float(origin[1]), 9)) if math.isfinite(sum(origin)) else point


def origin_shift_m(before: Degrees | None, after: Degrees | None) -> tuple[float, float]:
    """What an edit to `[area] origin` adds to the x and y of every place. One that mends a gross mistake adds none."""
    if before is None or after is None or before == after:
        return 0.0, 0.0
    east_m, north_m, up_m = map(float, local_metres(before, after))
    return (east_m, north_m) if math.hypot(east_m, north_m, up_m) <= MAX_DISTANCE_M else (0.0, 0.0)
