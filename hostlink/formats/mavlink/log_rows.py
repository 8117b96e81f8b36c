"""What the rows of an ArduPilot log say. Columns differ between releases, so each is read by its name."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from hostlink.formats.mavlink import reports
from hostlink.formats.mavlink.dataflash import DAMAGED, Row
from hostlink.formats.mavlink.reports import Reboot, Report, Sensors, on_earth

_GPS_EPOCH_UNIX_S, _WEEK_S = 315_964_800, 604_800
_LEAP_S = 18  # by which GPS time has led UTC since 2017
_RANGE_IS_GOOD = 4
_USUAL_STEP_S = 10.0
_SAME_READING_S = 0.05
_LONGEST_UPTIME_S = 1e8


class RowReader:
    def __init__(self, counts: Counter[str]) -> None:
        self._counts, self._sensors = counts, Sensors(counts)
        self._fix: Callable[[float], Iterable[Report]] | None = None
        self._bad_range_s: dict[float, float] = {}
        self.readers: dict[str, Callable[[Row, float], Iterable[Report]]] = {
            "GPS": self._gps,
            "GPA": lambda row, _: self._release_fix(row["HAcc"]),
            "POS": lambda row, time_s: reports.filtered_position(time_s, on_earth(row["Lng"], row["Lat"])),
            **dict.fromkeys(("XKF1", "NKF1"), self._filter),
            "ATT": lambda row, time_s: reports.heading(time_s, math.radians(row["Yaw"])),
            "WENC": self._wheels,
            "IMU": lambda row, time_s: self._sensors.gyro(time_s, row.get("I", 0), row["GyrZ"]),
            "MAG": self._magnetometer,
            "DPTH": self._water_depth,
            "RFND": self._range,
            "NVF": lambda row, time_s: self._sensors.named(time_s, row["Name"], row["Value"]),
        }

    def reports(self, rows: Iterable[tuple[str, Row]], offset_s: float) -> Iterator[Report]:
        """`offset_s` is the time at which the autopilot started."""
        last_s = -math.inf
        for name, row, boot_s in self._with_sound_times(rows):
            if boot_s + offset_s < last_s - _USUAL_STEP_S:  # logs that were joined into one file
                offset_s = last_s + _USUAL_STEP_S - boot_s
                yield Reboot(boot_s + offset_s)
            last_s = boot_s + offset_s
            if name != "GPA":
                yield from self._release_fix()
            try:
                found = list(self.readers[name](row, last_s))
            except KeyError:
                self._counts[f"{name} rows with unknown columns"] += 1
            else:
                yield from found
        yield from self._release_fix()

    def _with_sound_times(self, rows: Iterable[tuple[str, Row]]) -> Iterator[tuple[str, Row, float]]:
        """Logging pauses while a vehicle is disarmed. A leap in time is damage unless the next row goes on from it."""
        last_s: float | None = None
        leap: tuple[str, Row, float] | None = None
        for name, row in rows:
            if (boot_s := _boot_s(row)) is None:
                self._counts[DAMAGED] += 1
                continue
            if leap and last_s is not None and abs(boot_s - leap[2]) < abs(boot_s - last_s):
                yield leap
                last_s = leap[2]
            elif leap:
                self._counts[DAMAGED] += 1
            leap = (name, row, boot_s) if last_s is not None and abs(boot_s - last_s) > _USUAL_STEP_S else None
            if leap is None:
                yield name, row, (last_s := boot_s)
        self._counts[DAMAGED] += leap is not None

    def _gps(self, row: Row, time_s: float) -> Iterable[Report]:
        """The fix is held for the GPA row after it, which has its accuracy."""
        if row.get("U", 1) and self._sensors.prefers("gps", row.get("I", 0), time_s):  # U marks the receiver in use
            degrees = on_earth(row["Lng"], row["Lat"])
            self._fix = partial(self._sensors.fix, time_s, degrees, row.get("Status", 3), dilution=row.get("HDop", 0))
        return ()

    def _release_fix(self, accuracy_m: float = 0.0) -> Iterable[Report]:
        fix, self._fix = self._fix, None
        return fix(accuracy_m) if fix else ()

    def _filter(self, row: Row, time_s: float) -> Iterator[Report]:
        if self._sensors.prefers("filter", row.get("C", 0), time_s):
            yield from reports.heading(time_s, math.radians(row["Yaw"]))
            yield from reports.velocity(time_s, row["VN"], row["VE"])

    def _wheels(self, row: Row, time_s: float) -> Iterator[Report]:
        """The columns of a second wheel that is not there hold zeros."""
        wheels = [number for number in (0, 1) if row[f"Dist{number}"] or row.get(f"Qual{number}")]
        return reports.wheel_distances(time_s, tuple(row[f"Dist{number}"] for number in wheels))

    def _magnetometer(self, row: Row, time_s: float) -> Iterator[Report]:
        if row.get("Health", 1):
            yield from self._sensors.magnetometer(time_s, row.get("I", 0), (row["MagX"], row["MagY"], row["MagZ"]))

    def _water_depth(self, row: Row, time_s: float) -> Iterator[Report]:
        """It is logged even when the range is outside the sensor's limits, which only the RFND row before it says."""
        sounder, degrees = row.get("Inst", 0), on_earth(row["Lng"], row["Lat"])
        healthy = abs(time_s - self._bad_range_s.get(sounder, math.inf)) > _SAME_READING_S
        return self._sensors.depth(time_s, 0, sounder, row["Depth"], healthy, degrees, row.get("Temp", 0.0))

    def _range(self, row: Row, time_s: float) -> Iterator[Report]:
        if row.get("Orient") == reports.DOWNWARD and 0 <= (sounder := row["Instance"]) < reports.MAX_NAMES:
            healthy = row["Stat"] == _RANGE_IS_GOOD
            self._bad_range_s[sounder] = math.inf if healthy else time_s
            yield from self._sensors.depth(time_s, 1, sounder, row["Dist"], healthy)


def boot_unix_s(rows: Iterable[tuple[str, Row]]) -> float:
    """When the autopilot started, by the first GPS row that has a date. With none, 0."""
    for _, row in rows:
        week, week_s, boot_s = row.get("GWk", 0), row.get("GMS", 0) / 1e3, _boot_s(row)
        if boot_s is not None and 0 < week < 10_000 and 0 <= week_s <= _WEEK_S:
            return _GPS_EPOCH_UNIX_S + week * _WEEK_S + week_s - _LEAP_S - boot_s
    return 0.0


def _boot_s(row: Row) -> float | None:
    boot_s = row.get("TimeUS", -1) / 1e6
    return boot_s if 0 <= boot_s < _LONGEST_UPTIME_S else None
