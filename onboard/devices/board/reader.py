"""The microcontroller on a serial port: its lines as events, and what is wrong with them."""

import math
import re
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from hostlink.formats.board import line_shapes
from hostlink.formats.board.label_report import LabelReport, label_report
from hostlink.formats.board.line_advice import SKIP_FIXES, Advice, quote, skip_advice, value_advice
from hostlink.formats.board.line_settings import LineSettings
from hostlink.formats.board.line_shapes import BadLine
from hostlink.formats.board.lines import BOOT_JUNK, BoardLine, LineDecoder, Reading
from hostlink.formats.common.settings import to_tables
from hostlink.formats.gps.nmea_sentences import Sentence
from hostlink.model.errors import printable
from hostlink.model.events import Drive, Pwm
from onboard.devices import ports
from onboard.devices.board.writes import EncoderPoller, PoseWriter
from onboard.devices.clock import LineClock
from onboard.devices.device import Cause, Device, DeviceStatus, Emit, Fault, log
from onboard.devices.serial_lines import SerialLines, junk_bytes
from onboard.devices.settings import SerialSettings

BAUDS = (115200, 9600, 57600, 38400, 19200, 230400)
BRIDGE_BAUD = 57600
BOOT_S = 2.0  # opening the port resets the board
READ_WAIT_S = 0.1
CHECK_INTERVAL_S = 0.5
SKIPS_TO_WARN = 3  # of one cause, each within SKIPS_WARN_S of the one before
SKIPS_WARN_S = 30.0
LISTED_CHANNELS = 32  # in the status
STOLEN_READS = "board reads taken by another reader"

_BRIDGE_REPLY = re.compile(rb" *(-?\d{1,10}) +(-?\d{1,10}) *")
_BRIDGE_LAYOUT = line_shapes.column_layout(("left", "right"))


class Board(Device):
    """Emits each line's events on the `time.monotonic()` clock, and only motion that `lines` has the tables for.

    When a board falls silent or is lost, its last command is ended with a stop. `avoid` are ports that "auto" must
    leave alone, such as the console's. NMEA among its lines goes to `on_sentence`, with its time.
    """

    def __init__(
        self,
        settings: SerialSettings,
        emit: Emit,
        lines: LineSettings | None = None,
        avoid: Sequence[str | None] = (),
        dev: Path = ports.DEV,
        on_sentence: Callable[[Sentence, float], None] | None = None,
    ):
        super().__init__("board", emit, enabled=settings.port != "none", retry_s=0.3)
        self._settings, self._avoid, self._dev, self._on_sentence = settings, avoid, dev, on_sentence
        self._polled = settings.protocol == "ros_arduino_bridge"
        self._decoder = LineDecoder(self.tally, lines or LineSettings.from_tables({"serial": to_tables(settings)}))
        self._clock = LineClock()
        self._baud = settings.baud or (BRIDGE_BAUD if self._polled else BAUDS[0])
        self._time_s = -math.inf  # of the last event
        self._command: BoardLine | None = None  # the last line that had one
        self._skips: dict[
            str, tuple[int, float, bytes]
        ] = {}  # by cause: how many in this run, the last's time, the first
        self._advice: list[Advice] = []
        self.report_of_labels = LabelReport()
        self.pose_line: Callable[[], bytes] = bytes  # empty while there is no pose

    @property
    def used_lines(self) -> int:
        return self._decoder.used_lines

    def warnings(self) -> list[str]:
        return [f"board: {advice}" for advice in self._advice]

    def serve(self) -> None:
        settings = self._settings
        path = ports.choose_port(settings.port, self._dev, self._avoid)
        port = ports.open_port(path, self._baud, settings.dtr, settings.rts)
        self._decoder.reopened()
        try:
            with SerialLines(path, port, self.tally, STOLEN_READS).in_use("board") as connection:
                self._listen(connection)
        finally:
            self._end_command()
            self._decoder.give_up_waiting()
            self._advice, self._skips = [], {}

    def _listen(self, connection: SerialLines) -> None:
        settings, checked_s = self._settings, connection.opened_s
        writer: EncoderPoller | PoseWriter | None = None
        if self._polled:
            writer = EncoderPoller(connection, settings.poll_rate, BOOT_S)
        elif settings.pose_rate:
            writer = PoseWriter(connection, settings.pose_rate, settings.timeout, lambda: self.pose_line(), self.tally)
        while not self.stopping.is_set():
            wait_s = writer.write(time.monotonic()) if writer else READ_WAIT_S
            lines, now_s = connection.read_lines(min(wait_s, READ_WAIT_S))
            for raw in lines:
                self._take(raw, now_s, connection)
            if now_s - checked_s >= CHECK_INTERVAL_S:
                checked_s = now_s
                self._review(now_s)
                self._check_status(connection, now_s)

    def _take(self, raw: bytes, arrival_s: float, connection: SerialLines) -> None:
        decoder = self._decoder
        try:
            if self._polled:
                line = decoder.interpret(_BRIDGE_LAYOUT, _bridge_reply(raw), arrival_s)
            else:
                line = decoder.parse(raw, arrival_s)
        except BadLine as error:
            self._skip(raw, str(error), arrival_s, connection)
            return
        for reading in decoder.accept(line, arrival_s):
            self._publish(reading)
        if connection.good_s != arrival_s:
            connection.saw_good_line(arrival_s)
            if not self.status().ok:
                self.report(self._healthy(connection))

    def _skip(self, raw: bytes, cause: str, arrival_s: float, connection: SerialLines) -> None:
        if cause == line_shapes.JUNK and connection.good_s is None:
            cause = BOOT_JUNK
        self.tally[cause] += 1
        connection.bad_lines[cause] += 1
        connection.last_bad = raw
        if connection.good_s is not None:  # until then it is a banner, or the status says what is wrong
            count, last_s, first = self._skips.get(cause, (0, -math.inf, raw))
            run_goes_on = arrival_s - last_s < SKIPS_WARN_S
            self._skips[cause] = (count + 1, arrival_s, first) if run_goes_on else (1, arrival_s, raw)
        if self.may_log(cause):
            log.info("skipping %s, such as %s", cause, quote(raw))

    def _publish(self, reading: Reading) -> None:
        line = reading.line
        time_s = self._clock.time_s(reading.board_s, reading.arrival_s, reading.clock_restarted)
        if time_s > self._time_s:
            self._time_s = time_s
        if line.command or line.pwm or line.ticks:
            self._command = line
        if line.sentence and self._on_sentence:
            self._on_sentence(line.sentence, self._time_s)
        for event in reading.events(self._time_s):
            self.emit(event)

    def _end_command(self) -> None:
        """A command holds until the next, so without this the pose would drive on for as long as the fault lasts."""
        line, self._command = self._command, None
        if line and any(line.pwm or ()):
            self.emit(Pwm(self._time_s, 0.0, 0.0))
        elif line and any(line.command or ()):
            self.emit(Drive(self._time_s, 0.0))

    def _review(self, now_s: float) -> None:
        advice = value_advice(self._decoder)
        for cause, (count, last_s, first) in self._skips.items():
            if count >= SKIPS_TO_WARN and now_s - last_s < SKIPS_WARN_S and cause in SKIP_FIXES:
                advice.append(skip_advice(cause, first))
        known = {each.problem for each in self._advice}
        for each in advice:
            if each.problem not in known and self.may_log(each.problem):
                log.warning("board: %s", each)
        self._advice = advice
        self.report_of_labels = label_report(self._decoder, advice, timed_by_arrival=True)

    def _check_status(self, connection: SerialLines, now_s: float) -> None:
        """Name the cause if good lines have stopped, and try another baud rate if that may be it."""
        if not connection.overdue(now_s, self._settings.timeout):
            self.report(self._healthy(connection))
            if connection.stolen_lately() and self.may_log(STOLEN_READS):
                log.warning("board: %s", ports.in_use(connection.path, ports.other_readers(connection.path)))
            return
        self._end_command()
        connection.check_still_there()
        if (fault := self._diagnose(connection, now_s)) is None:
            return
        if fault.status.cause == Cause.WRONG_BAUD and self._settings.baud is None and not self.status().ok:
            self._baud = BAUDS[(BAUDS.index(self._baud) + 1) % len(BAUDS)]
        connection.port.baudrate = self._baud  # even if it is unchanged here: another program may have changed it
        connection.forget_evidence(now_s)
        self.report(fault.status)

    def _diagnose(self, connection: SerialLines, now_s: float) -> Fault | None:
        """The cause, or None while there is too little evidence to change the status."""
        path, baud, junk = connection.path, self._baud, connection.sends_junk
        waited = now_s - connection.evidence_s >= (
            self._settings.timeout if self.status().ok else BOOT_S + CHECK_INTERVAL_S
        )
        if not (junk or waited or connection.stolen or connection.bad_lines.total() >= 3):
            return None
        readers = ports.other_readers(path)
        if readers or connection.stolen:
            return ports.in_use(path, readers)
        if junk or (self.status().cause == Cause.WRONG_BAUD and self._settings.baud is None and not connection.bytes):
            fix = "Set [serial] baud to the rate in the sketch's Serial.begin()"
            return Fault(Cause.WRONG_BAUD, f"{path} sends junk at {baud} baud: a wrong baud rate", fix)
        if connection.bytes:
            return _format_fault(path, connection.bad_lines, quote(connection.last_bad or connection.partial))
        fix = "Check the board's power and sketch, and the baud rate"
        if not self._polled:
            fix = 'Check the board\'s power and sketch. For ros_arduino_bridge, set protocol = "ros_arduino_bridge"'
            fix += "; for an ESP32 that the port holds in reset, dtr = false and rts = false"
        return Fault(Cause.SILENT, f"{path} is silent", fix)

    def _healthy(self, connection: SerialLines) -> DeviceStatus:
        names = list(self._decoder.channels)
        channels = f", channels {', '.join(names[:LISTED_CHANNELS])}" if names else ""
        channels += " and more" if len(names) > LISTED_CHANNELS else ""
        stolen = "; another reader is taking some of its lines" if connection.stolen_lately() else ""
        return DeviceStatus(True, printable(f"reading {connection.path} at {self._baud} baud{channels}{stolen}"))


def _format_fault(path: Path, bad_lines: Counter[str], example: str) -> Fault:
    cause = next((cause for cause, _ in bad_lines.most_common() if cause in SKIP_FIXES), line_shapes.TEXT)
    if cause in (line_shapes.CUT, line_shapes.BAD_CHECKSUM):
        return Fault(Cause.CUT_LINES, f"{path} sends only cut lines, such as {example}", SKIP_FIXES[cause])
    if cause in (line_shapes.TEXT, line_shapes.JUNK):
        fix = "Print lines such as ms:12345,v:0.10,omega:-0.50 with Serial.println(), or correct [serial] protocol"
        return Fault(Cause.WRONG_FORMAT, f"{path} sends text that is not a reading, such as {example}", fix)
    what = cause.removeprefix("board ")
    return Fault(Cause.WRONG_FORMAT, f"{path} sends only {what}, such as {example}", SKIP_FIXES[cause])


def _bridge_reply(raw: bytes) -> list[float]:
    reply = _BRIDGE_REPLY.fullmatch(raw)
    if reply is None:
        raise BadLine(line_shapes.JUNK if junk_bytes(raw) else line_shapes.TEXT)
    return [float(reply[1]), float(reply[2])]
