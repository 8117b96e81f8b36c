"""Telling a telemetry log or an ArduPilot log from other files, with no library loaded."""

import re
from enum import Enum
from pathlib import Path

from hostlink.formats.common.settings import read_start

ROW_MAGIC = b"\xa3\x95"
STAMP_BYTES = 8  # a .tlog puts the Unix time in microseconds, big-endian, before each packet

_START_BYTES = 4096
_FORMAT_ROW = ROW_MAGIC + b"\x80"
_TEXT_FORMAT_ROW = re.compile(rb"(?:^|[\r\n]|\xef\xbb\xbf|\xff\xfe|\xfe\xff)FMT, ?\d+, ?\d+, ?\w+,")
_STAMPED_PACKET = re.compile(rb"\x00[\x03-\x0f].{6}[\xfd\xfe]", re.DOTALL)  # from 1996 to 2112


class LogKind(Enum):
    TELEMETRY = ".tlog"
    BINARY = ".bin"
    TEXT = ".log"


def log_kind(path: Path) -> LogKind | None:
    """By its first bytes. A .tlog has no header, so one whose start is damaged is known by its name."""
    if not path.is_file():
        return None
    start = read_start(path, _START_BYTES)
    if start.startswith(_FORMAT_ROW) or (path.suffix.lower() == LogKind.BINARY.value and _FORMAT_ROW in start):
        return LogKind.BINARY
    if _TEXT_FORMAT_ROW.search(start.replace(b"\0", b"")):
        return LogKind.TEXT
    is_telemetry = _STAMPED_PACKET.match(start) or path.suffix.lower() == LogKind.TELEMETRY.value
    return LogKind.TELEMETRY if is_telemetry else None
