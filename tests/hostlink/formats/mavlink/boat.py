"""A simulated ArduPilot boat on a lake: its telemetry as pymavlink encodes it, and its logs."""

import math
import struct
from typing import NamedTuple

import numpy as np
from pymavlink.dialects.v20 import ardupilotmega as mavlink
from pyproj import Geod

LAKE = (8.55, 47.31)  # the longitude and latitude of its (0, 0)
BOOT_UNIX_S = 1_750_000_000
LANE_M, LANE_GAP_M, SPEED_M_S = 40.0, 8.0, 2.0
NORTH_MG = 215.0  # the Earth's field, which has no part to the east here


def depth_m(east_m, north_m):
    return 4.0 + 0.05 * east_m + 1.5 * np.sin(north_m / 9)


def degrees(east_m, north_m):
    return Geod(ellps="WGS84").fwd(*LAKE, math.degrees(math.atan2(east_m, north_m)), math.hypot(east_m, north_m))[:2]


class State(NamedTuple):
    boot_ms: int
    east_m: float
    north_m: float
    yaw_rad: float
    yaw_rate_rad_s: float
    rolled_m: float
    fix: tuple[int, int]  # longitude and latitude, in degrees x 1e7
    filtered: tuple[int, int]
    depth_m: float
    down_mg: int


def survey(lanes=4, rate_hz=4, seed=0):
    """Lanes east and west, joined by half circles."""
    rng, radius_m = np.random.default_rng(seed), LANE_GAP_M / 2
    lap_m = LANE_M + math.pi * radius_m
    for step in range(int((lanes * lap_m - math.pi * radius_m) / SPEED_M_S * rate_hz)):
        lane, along_m = divmod(rolled_m := step * SPEED_M_S / rate_hz, lap_m)
        turned_rad, side = max(along_m - LANE_M, 0.0) / radius_m, -1 if lane % 2 else 1
        east_m = LANE_M / 2 + side * (min(along_m, LANE_M) + radius_m * math.sin(turned_rad) - LANE_M / 2)
        north_m = lane * LANE_GAP_M + radius_m * (1 - math.cos(turned_rad))
        fix, filtered = (
            tuple(round(1e7 * part) for part in degrees(*rng.normal((east_m, north_m), sd_m))) for sd_m in (0.3, 0.1)
        )
        yaw = side * (math.pi / 2 - turned_rad), -side * SPEED_M_S / radius_m * (turned_rad > 0)
        depth = round(float(depth_m(east_m, north_m) + rng.normal(0, 0.03)), 2)
        down_mg = round(rng.normal(430 + 20 * math.cos(east_m / 7), 2))
        yield State(20_000 + step * 1000 // rate_hz, east_m, north_m, *yaw, rolled_m, fix, filtered, depth, down_mg)


def field_mg(state):
    return round(NORTH_MG * math.cos(state.yaw_rad)), round(-NORTH_MG * math.sin(state.yaw_rad)), state.down_mg


def messages(state, wheels=False):
    ms, yaw = state.boot_ms, state.yaw_rad
    north_cm_s, east_cm_s = (round(100 * SPEED_M_S * part(yaw)) for part in (math.cos, math.sin))
    (longitude, latitude), bearing = state.filtered, round(100 * math.degrees(yaw)) % 36000
    if ms % 1000 == 0:
        yield mavlink.MAVLink_heartbeat_message(mavlink.MAV_TYPE_SURFACE_BOAT, 3, 0, 0, 4, 3)
    yield mavlink.MAVLink_gps_raw_int_message(1000 * ms, 4, *state.fix[::-1], 0, 80, 120, 200, bearing, 14, h_acc=300)
    yield mavlink.MAVLink_attitude_message(ms, 0, 0, yaw, 0, 0, state.yaw_rate_rad_s)
    yield mavlink.MAVLink_global_position_int_message(ms, latitude, longitude, 0, 0, north_cm_s, east_cm_s, 0, bearing)
    yield mavlink.MAVLink_raw_imu_message(
        1000 * ms, 0, 0, -1000, 0, 0, round(1000 * state.yaw_rate_rad_s), *field_mg(state)
    )
    if wheels:
        rolled_m = [state.rolled_m + 0.25 * yaw, state.rolled_m - 0.25 * yaw]  # half a metre apart
        yield mavlink.MAVLink_wheel_distance_message(1000 * ms, 2, rolled_m + [0.0] * 14)
    yield mavlink.MAVLink_water_depth_message(ms, 0, 1, latitude, longitude, 0, 0, 0, yaw, state.depth_m, 0)
    yield mavlink.MAVLink_distance_sensor_message(ms, 30, 5000, round(100 * state.depth_m), 1, 0, 25, 0)


def packet(message, system=1, component=1, **options):
    return bytes(message.pack(mavlink.MAVLink(None, system, component), **options))


def stream(states, system=1, wheels=False):
    return b"".join(packet(message, system) for state in states for message in messages(state, wheels))


def stamped(data, since_boot_s):
    return struct.pack(">Q", round(1e6 * (BOOT_UNIX_S + since_boot_s))) + data


def tlog(states, wheels=False, without=(), later_s=0):
    each = ((state, message) for state in states for message in messages(state, wheels))
    kept = ((state, message) for state, message in each if message.get_type() not in without)
    return b"".join(stamped(packet(message), later_s + state.boot_ms / 1e3) for state, message in kept)


FORMATS = {
    "FMT": (128, "BBnNZ", "Type,Length,Name,Format,Columns"),
    "GPS": (130, "QBBIHBcLLeffffB", "TimeUS,I,Status,GMS,GWk,NSats,HDop,Lat,Lng,Alt,Spd,GCrs,VZ,Yaw,U"),
    "GPA": (131, "QBCCCCfBIH", "TimeUS,I,VDop,HAcc,VAcc,SAcc,YAcc,VV,SMS,Delta"),
    "XKF1": (44, "QBccCfff", "TimeUS,C,Roll,Pitch,Yaw,VN,VE,VD"),
    "MAG": (170, "QBhhhB", "TimeUS,I,MagX,MagY,MagZ,Health"),
    "MSG": (91, "QZ", "TimeUS,Message"),
    "RFND": (25, "QBCBB", "TimeUS,Instance,Dist,Stat,Orient"),
    "DPTH": (254, "QBLLff", "TimeUS,Inst,Lat,Lng,Depth,Temp"),
}
_CODES = {"n": "4s", "N": "16s", "Z": "64s", "c": "h", "C": "H", "e": "i", "L": "i"}
_SCALES = {"c": 100, "C": 100, "e": 100, "L": 10**7}


def _layout(kinds):
    return struct.Struct("<" + "".join(_CODES.get(kind, kind) for kind in kinds))


def rows(states):
    for name, (number, kinds, columns) in FORMATS.items():
        yield "FMT", (number, 3 + _layout(kinds).size, name, kinds, columns)
    yield "MSG", (1000, "ArduRover V4.5.7")
    for state in states:
        us, yaw = 1000 * state.boot_ms, state.yaw_rad
        week, week_ms = divmod(1000 * (BOOT_UNIX_S - 315_964_800 + 18) + state.boot_ms, 604_800_000)
        yield "GPS", (us, 0, 4, week_ms, week, 14, 0.8, state.fix[1] / 1e7, state.fix[0] / 1e7, 0, 2, 0, 0, 0, 1)
        yield "GPA", (us, 0, 1.2, 0.3, 0.5, 0.1, 0, 1, 0, 250)
        yield "XKF1", (us, 0, 0, 0, math.degrees(yaw) % 360, SPEED_M_S * math.cos(yaw), SPEED_M_S * math.sin(yaw), 0)
        yield "MAG", (us, 0, *field_mg(state), 1)
        yield "RFND", (us, 0, state.depth_m, 4, 25)
        yield "DPTH", (us, 0, state.filtered[1] / 1e7, state.filtered[0] / 1e7, state.depth_m, 0)


def binary_log(log_rows):
    def pack(name, values):
        number, kinds, _ = FORMATS[name]
        raw = (
            value.encode() if isinstance(value, str) else round(value * _SCALES[kind]) if kind in _SCALES else value
            for kind, value in zip(kinds, values, strict=True)
        )
        return bytes([0xA3, 0x95, number]) + _layout(kinds).pack(*raw)

    return b"".join(pack(*row) for row in log_rows)


def text_log(log_rows):
    return "".join(", ".join(map(str, (name, *values))) + "\r\n" for name, values in log_rows).encode()


def write_logs(folder, states):
    logs = {"boat.tlog": tlog(states), "00000007.BIN": binary_log(rows(states)), "boat.log": text_log(rows(states))}
    for name, data in logs.items():
        (folder / name).write_bytes(data)
    return [folder / name for name in logs]
