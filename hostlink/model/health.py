"""A robot's health as a host reads it. It may come from an older or a newer robot, so any key may be missing."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, TypeVar

import msgspec

from hostlink.model.estimates import Grade, Verdict

NOT_CONFIGURED = "none"  # the detail of a device that the robot does without

Fields = TypeVar("Fields", bound=msgspec.Struct)


class DeviceReport(msgspec.Struct):
    ok: bool = False
    detail: str = ""
    cause: str | None = None  # a word or two, such as "silent"
    fix: str = ""


class HealthReport(msgspec.Struct):
    verdict: Grade | None = None
    reasons: list[str] = []
    warnings: list[str] = []
    faults: list[str] | None = None  # the warnings that mean lost data; None if the robot does not tell them apart
    devices: dict[str, DeviceReport] = {}
    counts: dict[str, int] = {}
    timing: dict[str, dict[str, float]] = {}
    uptime_s: float | None = None
    origin: (
        tuple[Annotated[float, msgspec.Meta(ge=-180, le=180)], Annotated[float, msgspec.Meta(ge=-90, le=90)]] | None
    ) = None
    units: dict[str, str] = {}  # of the channels whose names give none
    vectors: list[tuple[str, str]] = []
    localise_only: bool = False

    def __post_init__(self) -> None:
        self.devices = {name: each for name, each in self.devices.items() if each.detail != NOT_CONFIGURED}

    def judged(self) -> Verdict | None:
        return None if self.verdict is None else Verdict(self.verdict, tuple(self.reasons))


def fitting_fields(table: Mapping[str, Any], kind: type[Fields]) -> Fields:
    """A struct from foreign data. A key of the wrong type keeps its default, and does not spoil the others."""
    fitting = {}
    for name in table.keys() & set(kind.__struct_fields__):
        with suppress(msgspec.ValidationError):
            fitting[name] = getattr(msgspec.convert({name: table[name]}, kind), name)
    return kind(**fitting)
