"""A vehicle's live telemetry as events on the `time.monotonic()` clock."""

import logging
import math
import time
from collections.abc import Collection

from hostlink.formats.gps.fixes import MapOrigin, Position
from hostlink.formats.mavlink.events import AS_STATED, SILENCE_S, VehicleEvents
from hostlink.formats.mavlink.packets import Framer
from hostlink.formats.mavlink.reports import FIELD_STRENGTH, UNITS, Readings, Reboot, Report
from hostlink.formats.mavlink.settings import MavlinkSettings
from hostlink.formats.mavlink.telemetry import Telemetry
from hostlink.model.events import Fix
from onboard.devices.clock import MAX_DRIFT, ClockMap
from onboard.devices.device import Cause, Device, DeviceStatus, Emit, Fault
from onboard.devices.gps.receiver import SKY_FIX
from onboard.devices.mavlink import connections

log = logging.getLogger(__name__)

RETRY_S = 0.5
STREAMS_FIX = "Set the stream rates of its port to 4: SRn_EXT_STAT, SRn_POSITION and SRn_EXTRA3, or from 4.7, MAVn_"
REBOOTED = "the autopilot has rebooted since this start; nothing was mapped while it was silent"

_JUNK_BYTES = 64
_HEAD_START_S = 1.5  # which a sounder has over the compass, since the first channel that is read is shown first


class Vehicle(Device):
    units = UNITS

    def __init__(
        self,
        settings: MavlinkSettings,
        emit: Emit,
        origin: MapOrigin,
        vector_parts: Collection[str] = (),
        track_m: float | None = None,
    ) -> None:
        super().__init__("mavlink", emit, enabled=True, retry_s=RETRY_S)
        self.telemetry = Telemetry(self.tally, settings.system)
        self.warnings: list[str] = []
        self._settings, self._origin = settings, origin
        self._events = VehicleEvents(self._place, self.tally, settings.channels, vector_parts, track_m)
        self._clock = ClockMap()
        self._offset_s, self._vehicle_s, self._began_s = -math.inf, -math.inf, math.inf
        self._packet_s = self._report_s = self._placed_s = -math.inf  # all are arrivals
        self._has_rebooted, self._of_others = False, list[str]()

    def warn_in(self, warnings: list[str]) -> None:
        """From now on, what the user should know is added to this list."""
        self.warnings = warnings

    def serve(self) -> None:
        try:
            with connections.opened(self._settings) as read:
                self._listen(read)
        finally:
            self._stop_if_unheard(time.monotonic())

    def _listen(self, read: connections.Read) -> None:
        framer, opened_s, junk_bytes = Framer(self.tally), time.monotonic(), 0
        while not self.stopping.is_set():
            data, now_s = read(), time.monotonic()
            junk_bytes += len(data)
            for packet in framer.feed(data):
                self._packet_s, junk_bytes = now_s, 0
                for report in self.telemetry.reports(packet, now_s):
                    self._take(report, now_s)
            self._stop_if_unheard(now_s)
            self._note_warnings()
            if now_s - max(self._report_s, opened_s) > SILENCE_S:
                fault = self._why_silent(now_s, junk_bytes)
                if now_s - self._packet_s > SILENCE_S and (self._settings.source or "").startswith("tcp"):
                    raise fault  # a connection that has died says nothing either
                self.report(fault.status)
            elif self._report_s > opened_s:
                self.report(self._status_when_heard(now_s, opened_s))

    def _take(self, report: Report, arrival_s: float) -> None:
        """Times keep the vehicle's own spacing even if it is faster than ours, as a simulator's may be."""
        offset_s = self._clock.to_host(report.time_s, arrival_s) - report.time_s
        passed_s = max(report.time_s - self._vehicle_s, 0.0)
        self._offset_s = max(offset_s, self._offset_s - MAX_DRIFT * passed_s)
        self._vehicle_s, self._report_s = max(self._vehicle_s, report.time_s), arrival_s
        self._has_rebooted |= isinstance(report, Reboot)
        self._began_s = min(self._began_s, report.time_s)
        is_magnetic = isinstance(report, Readings) and FIELD_STRENGTH in report.values
        if is_magnetic and report.time_s < self._began_s + _HEAD_START_S:
            return
        for event in self._events.take(report._replace(time_s=report.time_s + self._offset_s)):
            self.emit(event)

    def _stop_if_unheard(self, now_s: float) -> None:
        if self._report_s > -math.inf:
            for event in self._events.expire(self._vehicle_s + self._offset_s + now_s - self._report_s):
                self.emit(event)

    def _place(self, position: Position, time_s: float) -> Fix | None:
        if fix := self._origin.place(position, time_s, AS_STATED, self.tally):
            self._placed_s = self._report_s
        return fix

    def _note_warnings(self) -> None:
        """Only the first other vehicles are named, so that the list is bounded."""
        self._of_others = self._of_others or self.telemetry.warnings()
        for warning in [REBOOTED] * self._has_rebooted + self._of_others:
            if warning not in self.warnings:
                self.warnings.append(warning)
                if self.may_log(warning):
                    log.warning("mavlink: %s", warning)

    def _status_when_heard(self, now_s: float, opened_s: float) -> DeviceStatus:
        """A rover with wheel encoders may have no receiver at all."""
        source = f"system {self.telemetry.system} on {self._settings.source}"
        if now_s - max(self._placed_s, opened_s) > SILENCE_S and not self.telemetry.heard["WHEEL_DISTANCE"]:
            fix = f"{SKY_FIX}. At a new site, run `reset map`" if self.telemetry.heard["GPS_RAW_INT"] else STREAMS_FIX
            return Fault(Cause.NO_FIX, f"{source} gives no usable fix", fix).status
        return DeviceStatus(True, f"reading {source}")

    def _why_silent(self, now_s: float, junk_bytes: int) -> Fault:
        source, system = self._settings.source, self.telemetry.system
        if now_s - self._packet_s <= SILENCE_S and self.telemetry.heard and self._report_s == -math.inf:
            return Fault(Cause.WRONG_FORMAT, f"system {system} sends no position, motion or reading", STREAMS_FIX)
        if self._report_s > -math.inf:
            return Fault(Cause.SILENT, f"the link to system {system} has dropped", "Check the radio and the power")
        if now_s - self._packet_s <= SILENCE_S:
            wanted = "no vehicle is" if system is None else f"system {system} is not"
            return Fault(Cause.ABSENT, f"{wanted} among those on {source}", "Check its power, and [mavlink] system")
        if junk_bytes >= _JUNK_BYTES and self._settings.port:
            detail = f"{self._settings.port} sends no MAVLink at {self._settings.port_baud} baud"
            return Fault(Cause.WRONG_BAUD, detail, "Match [mavlink] baud to SERIALn_BAUD, and set SERIALn_PROTOCOL = 2")
        return Fault(Cause.SILENT, f"no MAVLink comes from {source}", "Check the vehicle's power and [mavlink] source")
