"""The `[mavlink]` table."""

import re
from typing import Annotated, NamedTuple

import msgspec

from hostlink.formats.common.settings import Table

_ADDRESS = re.compile(r"(?:(udp|udpin|udpout|tcp|tcpin):|(?!(?:udp|tcp)\w*:))([\w.-]*):(\d{1,5})", re.ASCII)
_PORT = re.compile(r"([/~].*?)(?:,(\d{3,7}))?")


class Address(NamedTuple):
    scheme: str
    host: str
    port: int


class MavlinkSettings(Table, frozen=True):
    """`source` is a connection string as pymavlink and MAVProxy write them. A log needs none."""

    source: str | None = None
    baud: Annotated[int, msgspec.Meta(ge=2400, le=4_000_000)] = 57600
    system: Annotated[int, msgspec.Meta(ge=1, le=255)] | None = None
    channels: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.source is not None and not (self.source.isprintable() and (self.port or self.address)):
            raise ValueError(
                'source must be a port such as "/dev/ttyACM0" or "/dev/ttyUSB0,57600", or an address such as'
                ' "udpin:0.0.0.0:14550"; the kinds of address are udpin, udpout, tcp and tcpin'
            )

    @property
    def port(self) -> str | None:
        found = _PORT.fullmatch(self.source or "")
        return found[1] if found else None

    @property
    def port_baud(self) -> int:
        found = _PORT.fullmatch(self.source or "")
        return int(found[2]) if found and found[2] else self.baud

    @property
    def address(self) -> Address | None:
        found = _ADDRESS.fullmatch(self.source or "")
        if not found or not 0 < int(found[3]) < 65536:
            return None
        return Address("udpin" if found[1] in (None, "udp") else found[1], found[2], int(found[3]))
