"""Finding whole MAVLink packets in a stream that may be cut or corrupted.

pymavlink decodes them. Its own parser believes a corrupt length, and so loses the good packets that follow one.
"""

import functools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from hostlink.model.errors import InputError

DAMAGED = "mavlink packets that were damaged"
INSTALL_FIX = "pip install 'pymavlink>=2.4.41', which the extra fieldslap[mavlink] brings"

_MAGIC = re.compile(rb"[\xfd\xfe]")
_VERSION_2 = 0xFD
_HEADER_BYTES = {_VERSION_2: 10, 0xFE: 6}
_CHECKSUM_BYTES, _SIGNATURE_BYTES, _SIGNED = 2, 13, 1


@functools.cache
def dialect() -> Any:
    """ArduPilot's messages, which include the common ones. It decodes both versions of the protocol."""
    try:
        from pymavlink.dialects.v20 import ardupilotmega
    except ImportError:
        raise InputError(f"MAVLink needs pymavlink: {INSTALL_FIX}") from None
    return ardupilotmega


class Packet(NamedTuple):
    name: str  # of its message
    system: int
    component: int
    data: bytes
    prefix: bytes  # the bytes before it, which in a .tlog are its time


class Framer:
    """Keeps at most one packet's bytes between calls. Packets of other dialects cannot be checked, and are skipped."""

    def __init__(self, counts: Counter[str], prefix_bytes: int = 0) -> None:
        self.is_cut = False  # whether the stream ended inside a packet
        self._counts, self._prefix_bytes = counts, prefix_bytes
        self._kinds, self._checksum = dialect().mavlink_map, dialect().x25crc
        self._rest, self._in_step = b"", True

    def feed(self, data: bytes, last: bool = False) -> Iterator[Packet]:
        data, at = self._rest + data, self._prefix_bytes
        while found := _MAGIC.search(data, at):
            start = found.start()
            end, packet = self._packet_at(data, start)
            if end > len(data) and not last:
                self._rest = data[start - self._prefix_bytes :]
                return
            if packet:
                yield packet
            self.is_cut = packet is None and (self.is_cut or end > len(data))
            self._in_step, at = packet is not None, end + self._prefix_bytes if packet else start + 1
        self._rest = data[max(at, len(data)) - self._prefix_bytes :]
        self.is_cut |= last and bool(self._rest) and self._in_step

    def _packet_at(self, data: bytes, start: int) -> tuple[int, Packet | None]:
        """Where a packet that began here would end, and the packet if it is whole and its checksum holds."""
        if (body := start + _HEADER_BYTES[data[start]]) > len(data):
            return body, None
        if data[start] == _VERSION_2:
            flags, (system, component) = data[start + 2], data[start + 5 : start + 7]
            number = int.from_bytes(data[start + 7 : body], "little")
        else:
            flags, (system, component, number) = 0, data[start + 3 : body]
        if (kind := self._kinds.get(number)) is None:
            return body, None
        checked = body + data[start + 1]
        end = checked + _CHECKSUM_BYTES + (_SIGNATURE_BYTES if flags & _SIGNED else 0)
        if end > len(data):
            return end, None
        checksum = self._checksum(data[start + 1 : checked] + bytes([kind.crc_extra])).crc
        if flags & ~_SIGNED or checksum != int.from_bytes(data[checked : checked + _CHECKSUM_BYTES], "little"):
            self._counts[DAMAGED] += self._in_step  # once, and not for each false start in what follows
            return end, None
        return end, Packet(kind.msgname, system, component, data[start:end], data[start - self._prefix_bytes : start])
