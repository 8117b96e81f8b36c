"""A GPS receiver: its NMEA among the board's lines or on a port of its own, or gpsd's reports of it."""

import math
import time

from hostlink.formats.board.line_advice import quote
from hostlink.formats.board.line_shapes import BadLine, line_text
from hostlink.formats.gps.fixes import GpsSettings, MapOrigin, Position
from hostlink.formats.gps.nmea_sentences import BAD_SENTENCE, NmeaReader, Sentence
from hostlink.model.errors import printable
from hostlink.model.events import Sample
from onboard.devices import ports
from onboard.devices.device import Cause, Device, DeviceStatus, Emit, Fault
from onboard.devices.gps import gpsd
from onboard.devices.serial_lines import SerialLines

BAUDS = (9600, 4800, 38400, 115200, 57600, 19200, 230400)
RETRY_S = 0.5
READ_WAIT_S = 0.1
BAUD_TRIAL_S = 1.1  # most receivers speak once a second
LONGEST_GAP_S = 10.0
STOLEN_READS = "gps reads taken by another reader"
SKY_FIX = "Give the antenna a clear view of the sky; a first fix can take some minutes"


class Gps(Device):
    """Emits Fixes on the `time.monotonic()` clock. With the source "board", the board's thread calls `take`."""

    def __init__(self, settings: GpsSettings, emit: Emit, origin: MapOrigin):
        super().__init__("gps", emit, enabled=True, retry_s=RETRY_S)
        self._settings, self._origin = settings, origin
        self._source = "the board" if settings.source == "board" else settings.source
        self._baud = settings.baud or BAUDS[0]
        self._heard_s = self._fixed_s = self._placed_s = -math.inf
        self._gap_s = 0.0

    def serve(self) -> None:
        if address := self._settings.gpsd_address:
            self._follow_gpsd(address)
        elif self._settings.port:
            path = ports.choose_port(self._settings.port)
            port = ports.open_port(path, self._baud, key="[gps] source")
            with SerialLines(path, port, self.tally, STOLEN_READS).in_use("receiver") as connection:
                self._listen(connection)
        else:
            began_s = time.monotonic()
            while not self.stopping.wait(READ_WAIT_S):
                self._check(began_s, "Pass the receiver's sentences on with Serial.println(), and check its wiring")

    def take(self, sentence: Sentence, time_s: float) -> None:
        self._heard_s = time.monotonic()
        if sentence.position:
            self._place(sentence.position, time_s)

    def _take_with_readings(self, sentence: Sentence, time_s: float) -> None:
        """The board emits the readings among its own lines; those of a port or of gpsd are emitted here."""
        self.take(sentence, time_s)
        if sentence.values:
            self.emit(Sample(time_s, sentence.values))

    def _place(self, position: Position, time_s: float) -> None:
        now_s = time.monotonic()
        self._gap_s, self._fixed_s = now_s - self._fixed_s, now_s
        if fix := self._origin.place(position, time_s, self._settings, self.tally):
            self._placed_s = now_s
            self.emit(fix)

    def _follow_gpsd(self, address: tuple[str, int]) -> None:
        began_s = time.monotonic()
        for report in gpsd.reports(address, self.tally, self.stopping):
            if report is not None:
                self._take_with_readings(report, time.monotonic())
            fix = "Check the receiver's cable, and that `gpspipe -w` shows reports from it"
            if (fault := self._check(began_s, fix)) and fault.status.cause == Cause.SILENT:
                raise fault  # a link that has died says nothing either

    def _listen(self, connection: SerialLines) -> None:
        reader = NmeaReader(self.tally)
        while not self.stopping.is_set():
            lines, now_s = connection.read_lines(READ_WAIT_S)
            for raw in lines:
                try:
                    sentence = reader.read(line_text(raw), now_s)
                except BadLine:
                    self.tally[BAD_SENTENCE] += 1
                    connection.last_bad = raw
                    continue
                connection.saw_good_line(now_s)
                self._take_with_readings(sentence, now_s)
            if not connection.overdue(now_s, self._settings.timeout):
                self._check(connection.opened_s, "Check the receiver's power and wiring")
            elif now_s - connection.evidence_s >= (BAUD_TRIAL_S if connection.bytes else self._settings.timeout):
                self._diagnose(connection, now_s)

    def _diagnose(self, connection: SerialLines, now_s: float) -> None:
        connection.check_still_there()
        path = connection.path
        if (readers := ports.other_readers(path)) or connection.stolen:
            fault = ports.in_use(path, readers, 'If that is gpsd, set [gps] source = "gpsd"; or else close it')
        elif connection.sends_junk:
            fix = "Set [gps] baud to the receiver's rate, and the receiver to NMEA"
            fault = Fault(Cause.WRONG_BAUD, f"{path} sends junk at {self._baud} baud: a wrong baud rate", fix)
        elif connection.bytes:
            example = quote(connection.last_bad or connection.partial)
            fault = Fault(Cause.WRONG_FORMAT, f"{path} sends no good NMEA, but {example}", "Correct [gps] source")
        else:
            fault = Fault(Cause.SILENT, f"{path} is silent", "Check the receiver's power and wiring")
        if self._settings.baud is None and connection.good_s is None and fault.status.cause != Cause.IN_USE:
            self._baud = BAUDS[(BAUDS.index(self._baud) + 1) % len(BAUDS)]
        connection.port.baudrate = self._baud
        connection.forget_evidence(now_s)
        self.report(fault.status)

    def _check(self, began_s: float, silent_fix: str) -> Fault | None:
        now_s, name = time.monotonic(), self._source
        patience_s = max(self._settings.timeout, 1.5 * self._gap_s if self._gap_s <= LONGEST_GAP_S else 0.0)
        if now_s - max(self._heard_s, began_s) > patience_s:
            fault = Fault(Cause.SILENT, f"nothing comes from a receiver through {name}", silent_fix)
        elif self._placed_s > began_s and now_s - self._placed_s <= patience_s:
            self.report(DeviceStatus(True, printable(f"reading fixes from {name}")))
            return None
        elif self._heard_s < began_s or now_s - began_s < min(patience_s, BAUD_TRIAL_S):
            return None
        elif now_s - self._fixed_s > patience_s:
            if self._heard_s - self._fixed_s < patience_s / 2:  # it may have fallen silent instead
                return None
            fault = Fault(Cause.NO_FIX, f"the receiver on {name} has no fix", SKY_FIX)
        elif self._origin.degrees is None:
            fault = Fault(Cause.NO_FIX, "the fixes are too poor to set the origin", f"{SKY_FIX}; or set [area] origin")
        else:
            fix = "[area] origin is [longitude, latitude]. At a new site, run `reset map` in the console"
            fault = Fault(Cause.NO_FIX, "the fixes are over 1,000 km from the origin", fix)
        self.report(fault.status)
        return fault
