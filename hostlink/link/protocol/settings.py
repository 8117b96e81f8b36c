"""The `[link]` table, and addresses."""

import ipaddress
import re
from typing import Annotated, Literal, NamedTuple

import msgspec

from hostlink.formats.common.settings import Table
from hostlink.model.errors import InputError

DEFAULT_PORT = 7707
PAGE_PORT = 7708
EVERY_ADDRESS = "0.0.0.0"

ByteRate = Annotated[float, msgspec.Meta(ge=100, le=1e9)]

_ADDRESS = re.compile(r"(?:tcp://)?(?:\[([0-9a-f:.]+)\]|([a-z0-9_][a-z0-9_.-]{0,199}|\*))(?::([0-9]{1,5}))?")


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, default_port: int = DEFAULT_PORT) -> "Address":
        match = _ADDRESS.fullmatch(text.strip().lower())
        if not match or int(match[3] or 0) > 65535:
            raise InputError(f"{text!r} is not an address; write HOST:PORT, such as robot.local:{default_port}")
        return cls((match[1] or match[2]).replace("*", EVERY_ADDRESS), int(match[3] or default_port))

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


def is_ip_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def share_address(share: bool | str | None) -> Address | None:
    """Where `[link] share` has the robot serve its page."""
    return Address.parse(share if isinstance(share, str) else EVERY_ADDRESS, PAGE_PORT) if share else None


class LinkSettings(Table, frozen=True):
    listen: str = f"127.0.0.1:{DEFAULT_PORT}"
    pairing: Literal["auto", "always"] = "auto"
    budget: ByteRate | None = None
    bulk_budget: ByteRate = 4e6
    ring_mb: Annotated[float, msgspec.Meta(ge=0.1, le=8000)] = 512.0
    sync_interval: Annotated[float, msgspec.Meta(ge=0, le=600)] = 5.0
    share: bool | str | None = None

    def __post_init__(self) -> None:
        try:
            Address.parse(self.listen)
        except InputError as error:
            raise ValueError(f"listen: {error}") from error
        try:
            shared = share_address(self.share)
        except InputError:
            shared = None
        if self.share and not (shared and is_ip_address(shared.host)):
            raise ValueError(f'share: write true, with no quotes, or an address such as "192.168.4.1:{PAGE_PORT}"')

    @property
    def needs_pairing(self) -> bool:
        return self.pairing == "always" or not Address.parse(self.listen).is_loopback
