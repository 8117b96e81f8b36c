"""One drive, as sketches of each kind would print it, and a receiver's sentences."""

import functools
import json
import math
import operator
from typing import NamedTuple

PERIOD_MS = 60


class Row(NamedTuple):
    ms: int
    v: float
    omega: float
    temp: float


def drive(count, first_ms=1200):
    """Laps of a wavy loop about 2 m wide, over a smooth field."""
    x_m = y_m = heading_rad = 0.0
    for number in range(count):
        v, omega = round(0.4 + 0.1 * math.sin(number / 9), 3), round(0.5 + 0.3 * math.cos(number / 14), 3)
        yield Row(first_ms + PERIOD_MS * number, v, omega, round(20 + 2 * math.sin(1.5 * x_m) + math.cos(2 * y_m), 2))
        x_m, y_m = x_m + v * math.cos(heading_rad) * PERIOD_MS / 1e3, y_m + v * math.sin(heading_rad) * PERIOD_MS / 1e3
        heading_rad += omega * PERIOD_MS / 1e3


class Shape(NamedTuple):
    form: object  # a row's lines: text to format, or a function
    tables: dict = {}  # noqa: RUF012
    header: str = ""
    channel: str = "temp"

    def text(self, rows):
        lines = (self.form(row) if callable(self.form) else self.form.format(**row._asdict()) for row in rows)
        return "".join(f"{line}\n" for line in [*filter(None, [self.header]), *lines]).replace("\n", "\r\n")


def _other_units(row):
    return f"micros:{row.ms * 1000},speed:{row.v * 100:.1f},turn:{math.degrees(row.omega):.12f},temp:{row.temp:.2f}"


def _units_after_values(row):
    turn = math.degrees(row.omega)
    return f"Time: {row.ms / 1000:.3f} s  V: {row.v * 1000:.0f} mm/s  Omega: {turn:.12f} deg/s  Air temp: {row.temp} *C"


SHAPES = {
    "pairs": Shape("ms:{ms},v:{v:.3f},omega:{omega:.3f},temp:{temp:.2f}"),
    "equals": Shape("ms={ms}; v={v:.3f}; omega={omega:.3f}; temp={temp:.2f}"),
    "table": Shape("| ms = {ms} | v = {v:.3f} | omega = {omega:.3f} | mode = auto | temp = {temp:.2f} |"),
    "units after values": Shape(_units_after_values, channel="Air temp (*C)"),
    "one value a line": Shape("ms:{ms}\nv:{v:.3f}\nomega:{omega:.3f}\ntemp:{temp:.2f}"),
    "teleplot": Shape(">ms:{ms}\n>v:{v:.3f}\n>omega:{omega:.3f}\n>temp:{temp:.2f}"),
    "teleplot with times": Shape(
        ">omega:{ms}:{omega:.3f}\n>v:{ms}:{v:.3f}|np\n>temp:{ms}:{temp}§°C", channel="temp (°C)"
    ),
    "json": Shape(lambda row: json.dumps(row._asdict(), separators=(",", ":"))),
    "nested json": Shape(
        lambda row: json.dumps({"t": row.ms / 1000, "cmd": {"x": row.v, "z": row.omega}, "temp": row.temp, "ok": True}),
        {"labels": {"t": "t", "v": "cmd.x", "omega": "cmd.z"}},
    ),
    "columns with a header": Shape("{ms},{v:.3f},{omega:.3f},{temp:.2f}", header="Starting\nms,v,omega,temp\nReady"),
    "columns in the config": Shape(
        "{ms}\t{v:.3f}\t{omega:.3f}\t7\t{temp:.2f}", {"serial": {"columns": ["ms", "v", "omega", "", "temp"]}}
    ),
    "header with units": Shape(
        lambda row: f"{row.ms / 1000:.3f} {row.v * 100:.1f} {row.omega} {row.temp}",
        header="# time (s) v (cm/s) omega temp (C)",
        channel="temp (C)",
    ),
    "Arduino's names, and units with no space": Shape(
        lambda row: f"millis:{row.ms},v(cm/s):{row.v * 100:.1f},omega[rad/s]:{row.omega},temp:{row.temp}"
    ),
    "other units": Shape(_other_units, {"labels": {"ms": "micros (us)", "v": "speed (cm/s)", "omega": "turn (deg/s)"}}),
}


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}"


def _place(longitude_deg, latitude_deg):
    def part(degrees, digits, letters):
        return f"{int(abs(degrees)):0{digits}d}{abs(degrees) % 1 * 60:010.7f},{letters[degrees < 0]}"

    return f"{part(latitude_deg, 2, 'NS')},{part(longitude_deg, 3, 'EW')}"


def _utc(seconds):
    return f"{int(seconds // 3600) % 24:02d}{int(seconds // 60) % 60:02d}{seconds % 60:05.2f}"


def gga(seconds, longitude_deg, latitude_deg, quality=1, hdop=0.9):
    return sentence(f"GPGGA,{_utc(seconds)},{_place(longitude_deg, latitude_deg)},{quality},08,{hdop},12.0,M,0.0,M,,")


def rmc(seconds, longitude_deg, latitude_deg, status="A"):
    return sentence(f"GPRMC,{_utc(seconds)},{status},{_place(longitude_deg, latitude_deg)},0.5,54.7,010624,,")


def gst(seconds, sigma_m):
    return sentence(f"GPGST,{_utc(seconds)},1.0,{sigma_m},{sigma_m},0.0,{sigma_m},{sigma_m},3.0")


def degrees_at(origin, east_m, north_m):
    """By the textbook series for the length of a degree, which is good to a millimetre within 100 m."""
    latitude = math.radians(origin[1])
    north_m_a_degree = 111132.954 - 559.822 * math.cos(2 * latitude) + 1.175 * math.cos(4 * latitude)
    east_m_a_degree = 111412.84 * math.cos(latitude) - 93.5 * math.cos(3 * latitude) + 0.118 * math.cos(5 * latitude)
    return origin[0] + east_m / east_m_a_degree, origin[1] + north_m / north_m_a_degree
