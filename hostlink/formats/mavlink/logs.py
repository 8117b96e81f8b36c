"""A .tlog, .bin or .log file as one vehicle's reports, in bounded memory."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from hostlink.formats.mavlink.dataflash import LogRows
from hostlink.formats.mavlink.detect import STAMP_BYTES, LogKind, log_kind
from hostlink.formats.mavlink.log_rows import RowReader, boot_unix_s
from hostlink.formats.mavlink.packets import Framer, Packet
from hostlink.formats.mavlink.reports import Reboot, Report
from hostlink.formats.mavlink.telemetry import DEPTH_MESSAGES, Telemetry
from hostlink.model.errors import InputError

MAX_LOG_BYTES = 4 << 30

_BLOCK_BYTES = 1 << 16
_LONGEST_PAUSE_S = 86_400.0


class VehicleLog:
    """`reports` reads the file afresh each time. Times are Unix times, or in a log with no date, since boot."""

    def __init__(self, path: Path, system: int | None = None) -> None:
        """Of several vehicles in a .tlog, it reads `system`, or else the one that sent the most depths or messages."""
        self.path, self.counts = path, Counter[str]()
        self._kind, self._size = log_kind(path), path.stat().st_size
        if self._size > MAX_LOG_BYTES:
            raise InputError(f"{path}: larger than the limit of {MAX_LOG_BYTES >> 30} GB for a log")
        self._read_bytes, self._notes = 0, list[str]()
        if self._kind == LogKind.TELEMETRY:
            self._system = self._choose_system(system)
        else:
            self._boot_s = boot_unix_s(LogRows(path, self._kind == LogKind.TEXT, ["GPS"], Counter()))

    def reports(self) -> Iterator[Report]:
        self.counts.clear()
        self._notes, reboots = [], 0
        for report in self._telemetry() if self._kind == LogKind.TELEMETRY else self._rows():
            reboots += isinstance(report, Reboot)
            yield report
        if reboots:
            self._notes.append(f"the autopilot rebooted {'once' if reboots == 1 else f'{reboots} times'}")

    def progress(self) -> float:
        return min(self._read_bytes / max(self._size, 1), 1.0)

    def warnings(self) -> list[str]:
        """Of the last whole reading."""
        return [f"{self.path.name}: {note}" for note in self._notes]

    def _rows(self) -> Iterator[Report]:
        reader = RowReader(self.counts)
        rows = LogRows(self.path, self._kind == LogKind.TEXT, reader.readers, self.counts)
        for report in reader.reports(rows, self._boot_s):
            self._read_bytes = rows.read_bytes
            yield report
        self._note_cut(rows.is_cut)

    def _telemetry(self) -> Iterator[Report]:
        """The ground station's times have no checksum, so one that leaps counts only if the next goes on from it."""
        telemetry, framer = Telemetry(self.counts, self._system), Framer(self.counts, STAMP_BYTES)
        trusted_s = previous_s = 0.0
        for packet in self._packets(framer):
            logged_s = int.from_bytes(packet.prefix, "big") / 1e6
            if not trusted_s or (abs(logged_s - previous_s) < 1.0 and abs(logged_s - trusted_s) < _LONGEST_PAUSE_S):
                trusted_s = logged_s
            previous_s = logged_s
            yield from telemetry.reports(packet, trusted_s)
        self._notes += telemetry.warnings()
        self._note_cut(framer.is_cut)

    def _packets(self, framer: Framer) -> Iterator[Packet]:
        with self.path.open("rb") as file:
            while block := file.read(_BLOCK_BYTES):
                self._read_bytes = file.tell()
                yield from framer.feed(block)
        yield from framer.feed(b"", last=True)

    def _choose_system(self, named: int | None) -> int:
        telemetry, depths, used = Telemetry(Counter()), Counter[int](), Counter[int]()
        for packet in self._packets(Framer(Counter(), STAMP_BYTES)):
            if telemetry.uses(packet.name):
                used[packet.system] += 1
                depths[packet.system] += packet.name in DEPTH_MESSAGES
        if not used:
            raise InputError(f"{self.path}: it holds no MAVLink messages with a position, motion or a reading")
        if named is not None and named not in used:
            heard = ", ".join(map(str, sorted(used)))
            raise InputError(f"{self.path}: [mavlink] system = {named} is not in the log, which has {heard}")
        return max(used, key=lambda system: (depths[system], used[system])) if named is None else named

    def _note_cut(self, is_cut: bool) -> None:
        self._notes += ["the log is cut short; what it holds up to there was used"] * is_cut
