"""One vehicle's MAVLink packets as reports, on a clock that runs on across its reboots."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from hostlink.formats.mavlink import reports
from hostlink.formats.mavlink.packets import DAMAGED, Packet, dialect
from hostlink.formats.mavlink.reports import Reboot, Report, Sensors, on_earth

DEPTH_MESSAGES = ("WATER_DEPTH", "DISTANCE_SENSOR")

_FROM_ANY_COMPONENT = (*DEPTH_MESSAGES, "NAMED_VALUE_FLOAT", "NAMED_VALUE_INT")  # a gimbal sends ATTITUDE too
_NOT_STAMPED_WHEN_SENT = ("GPS_RAW_INT", "NAMED_VALUE_FLOAT", "NAMED_VALUE_INT")
_IMU_RANKS = {"RAW_IMU": 0, "SCALED_IMU": 1, "HIGHRES_IMU": 2, "SCALED_IMU2": 3, "SCALED_IMU3": 4}
_NO_AUTOPILOT = 8  # MAV_AUTOPILOT_INVALID, as a ground station, a radio or a camera says
_AUTOPILOT_COMPONENT = 1
_UNKNOWN_HEADING = 65535
_NO_SIGNAL = 1  # of DISTANCE_SENSOR's signal_quality, where 0 means unknown
_EARLIEST_UNIX_S = 1e9  # time_usec is either the Unix time or the time since boot
_REORDERED_S, _AHEAD_S = 2.0, 30.0


class BootClock:
    """A message's stamp gives its spacing, which a radio's bursts would spoil. Its arrival says whether that fits."""

    def __init__(self) -> None:
        self._offset_s: float | None = None  # from a stamp to our time
        self._stamped_s = self._arrived_s = 0.0  # of the newest message that set the clock
        self._streams_on_clock: set[str] = set()

    def time_s(self, stream: str | None, stamp_s: float, arrival_s: float) -> tuple[float, bool]:
        """A message's time, and whether it shows a reboot. Only a message with a `stream` may set the clock."""
        is_stamped = 0 < stamp_s < _EARLIEST_UNIX_S
        if self._offset_s is None:
            self._stamped_s = self._arrived_s = arrival_s
        expected_s = self._stamped_s + max(arrival_s - self._arrived_s, 0.0)
        time_s = math.nan if self._offset_s is None or not is_stamped else stamp_s + self._offset_s
        went_back = time_s < self._stamped_s - _REORDERED_S
        fits = not went_back and time_s <= expected_s + (_AHEAD_S if stream else _REORDERED_S)
        sets_clock = stream and is_stamped and (fits or self._offset_s is None or stream in self._streams_on_clock)
        if not fits:
            time_s = expected_s
        if stream and sets_clock:
            if not fits:
                self._offset_s, self._streams_on_clock = time_s - stamp_s, set()
            self._streams_on_clock.add(stream)
            self._stamped_s, self._arrived_s = max(self._stamped_s, time_s), arrival_s
        return time_s, bool(sets_clock and went_back)


class Telemetry:
    """Follows `system`, or else the first vehicle that is heard."""

    def __init__(self, counts: Counter[str], system: int | None = None) -> None:
        self.system = system
        self.heard: Counter[str] = Counter()  # the followed vehicle's messages, by name
        self.others: set[int] = set()
        self._counts, self._sensors, self._clock = counts, Sensors(counts), BootClock()
        self._decoder = dialect().MAVLink(None)
        self._autopilot = _AUTOPILOT_COMPONENT
        self._fix_stamp = 0
        self._readers: dict[str, Callable[[Any, float], Iterator[Report]]] = {
            "GPS_RAW_INT": self._gps,
            "GLOBAL_POSITION_INT": self._global_position,
            "LOCAL_POSITION_NED": lambda message, time_s: reports.velocity(time_s, message.vx, message.vy),
            "ATTITUDE": self._attitude,
            "WHEEL_DISTANCE": self._wheels,
            "WATER_DEPTH": self._water_depth,
            "DISTANCE_SENSOR": self._distance,
            **dict.fromkeys(("NAMED_VALUE_FLOAT", "NAMED_VALUE_INT"), self._named),
            **dict.fromkeys(_IMU_RANKS, self._imu),
        }

    def uses(self, name: str) -> bool:
        return name in self._readers

    def reports(self, packet: Packet, arrival_s: float) -> Iterator[Report]:
        if packet.system == self.system:
            self.heard[packet.name] += 1
        if not (self.uses(packet.name) or packet.name == "HEARTBEAT"):
            return
        try:
            message = self._decoder.decode(bytearray(packet.data))
        except dialect().MAVError:
            self._counts[DAMAGED] += 1
            return
        if not self._is_followed(packet, message) or packet.name == "HEARTBEAT":
            return
        from_autopilot = packet.component in (self._autopilot, 0)
        if not (from_autopilot or packet.name in _FROM_ANY_COMPONENT):
            return
        stream = packet.name if from_autopilot and packet.name not in _NOT_STAMPED_WHEN_SENT else None
        stamp_s = message.time_usec / 1e6 if hasattr(message, "time_usec") else message.time_boot_ms / 1e3
        time_s, rebooted = self._clock.time_s(stream, stamp_s, arrival_s)
        if rebooted:
            yield Reboot(time_s)
        yield from self._readers[packet.name](message, time_s)

    def warnings(self) -> list[str]:
        if not self.others:
            return []
        others = ", ".join(map(str, sorted(self.others)))
        return [f"another vehicle is on the link (system {others}); [mavlink] system = {self.system} is the one read"]

    def _is_followed(self, packet: Packet, message: Any) -> bool:
        if packet.name == "HEARTBEAT":
            is_vehicle = message.autopilot != _NO_AUTOPILOT
        else:
            is_vehicle = packet.component == _AUTOPILOT_COMPONENT or packet.name == "WATER_DEPTH"
            is_vehicle |= packet.component == 0 and packet.name not in _FROM_ANY_COMPONENT  # as a script sends them
        if is_vehicle and self.system is None:
            self.system = packet.system
        if is_vehicle and packet.system != self.system:
            self.others.add(packet.system)
        elif is_vehicle and packet.name == "HEARTBEAT":
            self._autopilot = packet.component
        return packet.system == self.system

    def _gps(self, message: Any, time_s: float) -> Iterator[Report]:
        is_repeat, self._fix_stamp = 0 < message.time_usec == self._fix_stamp, message.time_usec
        if not is_repeat:  # the message may be sent more often than the receiver gives fixes
            degrees = on_earth(message.lon / 1e7, message.lat / 1e7)
            yield from self._sensors.fix(time_s, degrees, message.fix_type, message.h_acc / 1e3, message.eph / 100)

    def _global_position(self, message: Any, time_s: float) -> Iterator[Report]:
        if message.hdg != _UNKNOWN_HEADING and self._sensors.prefers("heading", 1, time_s):
            yield from reports.heading(time_s, math.radians(message.hdg / 100))
        if degrees := on_earth(message.lon / 1e7, message.lat / 1e7):
            yield from reports.velocity(time_s, message.vx / 100, message.vy / 100)
            yield from reports.filtered_position(time_s, degrees)

    def _attitude(self, message: Any, time_s: float) -> Iterator[Report]:
        yield from self._sensors.gyro(time_s, -1, message.yawspeed)  # the gyro, less the bias that the autopilot learnt
        if self._sensors.prefers("heading", 0, time_s):
            yield from reports.heading(time_s, message.yaw)

    def _wheels(self, message: Any, time_s: float) -> Iterator[Report]:
        return reports.wheel_distances(time_s, tuple(message.distance[: message.count]))

    def _water_depth(self, message: Any, time_s: float) -> Iterator[Report]:
        degrees = on_earth(message.lng / 1e7, message.lat / 1e7)
        healthy = bool(message.healthy)
        return self._sensors.depth(time_s, 0, message.id, message.distance, healthy, degrees, message.temperature)

    def _distance(self, message: Any, time_s: float) -> Iterator[Report]:
        if message.orientation == reports.DOWNWARD:
            range_cm, most_cm = message.current_distance, message.max_distance or math.inf
            healthy = message.min_distance <= range_cm < most_cm and message.signal_quality != _NO_SIGNAL
            rank = 1 if message.get_srcComponent() == self._autopilot else 2  # it echoes a companion computer's
            yield from self._sensors.depth(time_s, rank, message.id, range_cm / 100, healthy)

    def _named(self, message: Any, time_s: float) -> Iterator[Report]:
        return self._sensors.named(time_s, message.name, float(message.value))

    def _imu(self, message: Any, time_s: float) -> Iterator[Report]:
        name = message.get_type()
        rank = _IMU_RANKS[name] + getattr(message, "id", 0) / 256
        scale = 1000 if name == "HIGHRES_IMU" else 1  # which is in rad/s and gauss, and the others in thousandths
        yield from self._sensors.gyro(time_s, rank, message.zgyro * scale / 1000)
        milligauss = message.xmag * scale, message.ymag * scale, message.zmag * scale
        yield from self._sensors.magnetometer(time_s, rank, milligauss)
