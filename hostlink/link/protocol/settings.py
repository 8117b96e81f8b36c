"""The `[link]` table, and addresses."""

import ipaddress
import re
from typing import Annotated, Literal, NamedTuple

import msgspec

from hostlink.formats.common.settings import Table
from hostlink.model.errors import InputError

DEFAULT_PORT = 7707

ByteRate = Annotated[float, msgspec.Meta(ge=100, le=1e9)]

_ADDRESS = re.compile(r"(?:tcp://)?(?:\[([0-9a-f:.]+)\]|([a-z0-9_][a-z0-9_.-]{0,199}|\*))(?::([0-9]{1,5}))?")


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        match = _ADDRESS.fullmatch(text.strip().lower())
        if not match or int(match[3] or 0) > 65535:
            raise InputError(f"{text!r} is not an address; write HOST:PORT, such as robot.local:{DEFAULT_PORT}")
        return cls((match[1] or match[2]).replace("*", "0.0.0.0"), int(match[3] or DEFAULT_PORT))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    @property
    def file_name(self) -> str:
        return f"{self.host.replace(':', '-')}_{self.port}"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class LinkSettings(Table, frozen=True):
    listen: str = f"127.0.0.1:{DEFAULT_PORT}"
    pairing: Literal["auto", "always"] = "auto"
    budget: ByteRate | None = None
    bulk_budget: ByteRate = 4e6
    ring_mb: Annotated[float, msgspec.Meta(ge=0.1, le=8000)] = 512.0
    sync_interval: Annotated[float, msgspec.Meta(ge=0, le=600)] = 5.0

    def __post_init__(self) -> None:
        try:
            Address.parse(self.listen)
        except InputError as error:
            raise ValueError(f"listen: {error}") from error

    @property
    def needs_pairing(self) -> bool:
        return self.pairing == "always" or not Address.parse(self.listen).is_loopback
