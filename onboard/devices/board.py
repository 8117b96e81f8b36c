"""The microcontroller on a serial port. The only thing ever written to it is ros_arduino_bridge's encoder query."""

import contextlib
import math
import os
import re
import select
import termios
import time
from collections import Counter
from pathlib import Path

import serial

from hostlink.formats import board_lines
from hostlink.formats.board_lines import BoardLine, LineDecoder, Reading
from hostlink.model.errors import printable
from hostlink.model.events import Drive
from onboard.devices import ports
from onboard.devices.clock import ClockMap
from onboard.devices.device import Cause, Device, DeviceStatus, Emit, Fault, log
from onboard.devices.settings import SerialSettings

BAUDS = (115200, 9600, 57600, 38400, 19200, 230400)
BRIDGE_BAUD = 57600
ENCODER_QUERY = b"e\r"
BOOT_S = 2.0  # opening the port resets the board, and bytes sent meanwhile can hold a Mega in its boot loader
UNANSWERED_S = 1.0
READ_WAIT_S = 0.1
READ_BYTES = 4096
CHECK_INTERVAL_S = 0.5
JUNK_BYTES = 8  # at least this many, and a quarter of what came, mean a wrong baud rate
LONGEST_SILENCE_S = 10.0
BOOT_JUNK = "board boot junk lines"
STOLEN_READS = "board reads taken by another reader"

_BRIDGE_REPLY = re.compile(rb" *(-?\d{1,10}) +(-?\d{1,10}) *")
_NOT_TEXT = re.compile(rb"[^\t\r\n\x20-\x7e]")


class Board(Device):
    """Emits Drive or Ticks, and a Sample (perhaps empty), for each line, on the `time.monotonic()` clock.

    When a board falls silent or is lost, its last command is ended with a stop. Where lines carry both commands and
    ticks, `prefer_ticks` chooses. `avoid` is a port that "auto" must leave alone, such as the console's.
    """

    def __init__(
        self,
        settings: SerialSettings,
        emit: Emit,
        prefer_ticks: bool = False,
        avoid: str | None = None,
        dev: Path = ports.DEV,
    ):
        super().__init__("board", emit, enabled=settings.port != "none", retry_s=0.3)
        self._settings, self._avoid, self._dev = settings, avoid, dev
        self._polled = settings.protocol == "ros_arduino_bridge"
        self._decoder = LineDecoder(self.tally, prefer_ticks)
        self._clock = ClockMap()
        self._baud = settings.baud or (BRIDGE_BAUD if self._polled else BAUDS[0])
        self._time_s = -math.inf  # of the last event
        self._moving = False

    def serve(self) -> None:
        path = ports.choose_port(self._settings.port, self._dev, self._avoid)
        port = ports.open_port(path, self._baud)
        self._decoder.reopened()
        try:
            self._listen(_Connection(path, port, self.tally))
        except (OSError, termios.error) as error:
            raise Fault(Cause.UNPLUGGED, f"{path} was unplugged", "Check the cable and the board's power") from error
        finally:
            self._end_command()
            with contextlib.suppress(OSError, termios.error):
                port.reset_output_buffer()  # or closing waits for a stuck board to take them
            port.close()

    def _listen(self, connection: "_Connection") -> None:
        while not self.stopping.is_set():
            wait_s = connection.poll(1 / self._settings.poll_rate) if self._polled else READ_WAIT_S
            lines, now_s = connection.read_lines(min(wait_s, READ_WAIT_S))
            for raw in lines:
                self._take(raw, now_s, connection)
            if now_s - connection.checked_s >= CHECK_INTERVAL_S:
                self._check_status(connection, now_s)

    def _take(self, raw: bytes, arrival_s: float, connection: "_Connection") -> None:
        try:
            line = _bridge_reply(raw) if self._polled else self._decoder.parse(raw)
        except board_lines.BadLine as error:
            cause = str(error)
            if cause == board_lines.JUNK and connection.good_s is None:
                cause = BOOT_JUNK
            self.tally[cause] += 1
            connection.bad_lines[cause] += 1
            connection.last_bad = raw
            if self.may_log(cause):
                log.info("skipping %s, such as %s", cause, _quote(raw))
            return
        connection.saw_good_line(arrival_s)
        for reading in self._decoder.accept(line, arrival_s):
            self._publish(reading)
        if not self.status().ok:
            self.report(self._healthy(connection))

    def _publish(self, reading: Reading) -> None:
        if reading.clock_restarted:
            self._clock.reset()
        time_s = (
            reading.arrival_s if reading.board_s is None else self._clock.to_host(reading.board_s, reading.arrival_s)
        )
        self._time_s = max(self._time_s, time_s)
        for event in reading.events(self._time_s):
            if isinstance(event, Drive):
                self._moving = bool(event.speed_m_s or event.turn_rate_rad_s)
            self.emit(event)

    def _end_command(self) -> None:
        """A command holds until the next, so without this the pose would drive on for as long as the fault lasts."""
        if self._moving:
            self._moving = False
            self.emit(Drive(self._time_s, 0.0))

    def _check_status(self, connection: "_Connection", now_s: float) -> None:
        """Name the cause if good lines have stopped, and try another baud rate if that may be it."""
        connection.checked_s = now_s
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

    def _diagnose(self, connection: "_Connection", now_s: float) -> Fault | None:
        """The cause, or None while there is too little evidence to change the status."""
        path, baud = connection.path, self._baud
        junk = connection.junk_bytes >= max(JUNK_BYTES, connection.bytes / 4)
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
        if connection.bad_lines.keys() & {board_lines.CUT, board_lines.BAD_CHECKSUM}:
            fix = "Print label:value pairs only, and check the cable and that nothing else reads the port"
            return Fault(Cause.CUT_LINES, f"{path} sends only cut lines, such as {_quote(connection.last_bad)}", fix)
        if connection.bytes:
            fix = "Print lines such as ms:12345,v:0.10,omega:-0.50 with Serial.println(), or correct [serial] protocol"
            example = _quote(connection.last_bad or connection.partial)
            return Fault(Cause.WRONG_FORMAT, f"{path} sends text that is not a reading, such as {example}", fix)
        other = (
            "the baud rate" if self._polled else 'if it runs ros_arduino_bridge, set protocol = "ros_arduino_bridge"'
        )
        return Fault(Cause.SILENT, f"{path} is silent", f"Check the board's power and sketch, and {other}")

    def _healthy(self, connection: "_Connection") -> DeviceStatus:
        channels = f", channels {', '.join(self._decoder.channels)}" if self._decoder.channels else ""
        stolen = "; another reader is taking some of its lines" if connection.stolen_lately() else ""
        return DeviceStatus(True, printable(f"reading {connection.path} at {self._baud} baud{channels}{stolen}"))


class _Connection:
    """One opening of the port: its bytes as lines, and the evidence gathered since the last good line."""

    def __init__(self, path: Path, port: serial.Serial, counts: Counter[str]):
        self.path, self.port, self._counts = path, port, counts
        now_s = time.monotonic()
        self.partial = b""
        self.good_s: float | None = None
        self.checked_s = now_s
        self._gap_s = 0.0
        self._stolen_s = -math.inf
        self._poll_s = self._asking_since_s = now_s + BOOT_S
        self.forget_evidence(now_s)

    def forget_evidence(self, now_s: float) -> None:
        self.evidence_s = now_s
        self.bytes = self.junk_bytes = 0
        self.bad_lines: Counter[str] = Counter()
        self.last_bad = b""
        self.stolen = False

    def saw_good_line(self, now_s: float) -> None:
        if self.good_s is not None:
            self._gap_s = max(now_s - self.good_s, self._gap_s / 2)
        self.good_s = self._asking_since_s = now_s
        self.forget_evidence(now_s)

    def overdue(self, now_s: float, timeout_s: float) -> bool:
        """Whether a good line should have come by now, allowing for a board that prints seldom."""
        return self.good_s is None or now_s - self.good_s > max(timeout_s, min(3 * self._gap_s, LONGEST_SILENCE_S))

    def stolen_lately(self) -> bool:
        return time.monotonic() - self._stolen_s < BOOT_S

    def check_still_there(self) -> None:
        if os.stat(self.path).st_rdev != os.fstat(self.port.fileno()).st_rdev:
            raise OSError("the name now leads to another port")

    def poll(self, period_s: float) -> float:
        """Ask for the encoders if it is time, and return the wait until the next time."""
        now_s = time.monotonic()
        if now_s - self._asking_since_s > UNANSWERED_S:  # it may have reset: let its boot loader time out
            self._poll_s = self._asking_since_s = now_s + BOOT_S
        if now_s >= self._poll_s:
            self._poll_s = max(self._poll_s + period_s, now_s)
            with contextlib.suppress(serial.SerialTimeoutException):
                self.port.write(ENCODER_QUERY)
        return self._poll_s - now_s

    def read_lines(self, wait_s: float) -> tuple[list[bytes], float]:
        """The lines completed by one short wait for bytes, and when they arrived."""
        try:
            ready, _, _ = select.select([self.port], [], [], wait_s)
            data = self.port.read(READ_BYTES) if ready else b""
            if ready and not data:
                raise serial.SerialException("the bytes went elsewhere")
        except serial.SerialException:
            termios.tcgetattr(self.port.fileno())  # pyserial raises the same for both; only unplugging fails this too
            self._counts[STOLEN_READS] += 1
            self.stolen, self._stolen_s, data = True, time.monotonic(), b""
            time.sleep(0.005)
        self.bytes += len(data)
        self.junk_bytes += len(_NOT_TEXT.findall(data))
        *lines, rest = re.split(rb"[\r\n]", self.partial + data)
        self.partial = rest[: board_lines.MAX_LINE_BYTES + 1]  # one byte over, so that it is refused when it ends
        return [line for line in lines if line.strip()], time.monotonic()


def _bridge_reply(raw: bytes) -> BoardLine:
    reply = _BRIDGE_REPLY.fullmatch(raw)
    if reply is None:
        raise board_lines.BadLine(board_lines.JUNK if _NOT_TEXT.search(raw) else board_lines.TEXT)
    return BoardLine(ticks=(float(reply[1]), float(reply[2])))


def _quote(raw: bytes) -> str:
    return f'"{printable(raw[:60].decode(errors="backslashreplace"))}"'
