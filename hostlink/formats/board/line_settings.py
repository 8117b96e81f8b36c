"""The parts of a config that say how to read a board's lines, from a port or from a saved log."""

from collections.abc import Mapping
from typing import Any

import msgspec

from hostlink.formats.board.line_shapes import column_layout
from hostlink.formats.common.labels import LabelSettings
from hostlink.formats.common.settings import Finite, NonNegative, Positive, Table, parse
from hostlink.formats.gps.fixes import Degrees, GpsSettings, MapOrigin


class _Serial(Table, frozen=True):
    columns: tuple[str, ...] | None = None
    protocol: str = "lines"

    def __post_init__(self) -> None:
        check_columns(self.columns)


class MotorSizes(Table, frozen=True):
    """The robot's config requires the first two. Their defaults serve only to judge the board's values."""

    track: Positive = 0.2
    top_speed: Positive = 0.5
    full_pwm: Positive = 255.0
    deadband: NonNegative = 0.0


class _Area(Table, frozen=True):
    origin: Degrees | None = None


class _Start(Table, frozen=True):
    x: Finite = 0.0
    y: Finite = 0.0


class _Wheels(Table, frozen=True):
    """The robot's config requires these. Their defaults serve only to judge the board's values."""

    track: Positive = 0.2
    diameters: tuple[Positive, Positive] = (0.065, 0.065)
    ticks_per_turn: Positive = 1320.0


_IN_PART = {"serial": _Serial, "motors": MotorSizes, "area": _Area, "start": _Start, "wheels": _Wheels}


class LineSettings(Table, frozen=True):
    labels: LabelSettings = LabelSettings()
    gps: GpsSettings | None = None
    serial: _Serial = msgspec.field(default_factory=_Serial)
    wheels: _Wheels | None = None
    motors: MotorSizes | None = None
    area: _Area = _Area()
    start: _Start = _Start()

    @classmethod
    def from_tables(cls, tables: Mapping[str, Any], source: str = "the config") -> "LineSettings":
        """The rest of the config is left for its owners to check."""
        own = {name: tables[name] for name in cls.__struct_fields__ if name in tables}
        for name, kind in _IN_PART.items():
            if isinstance(own.get(name), Mapping):
                own[name] = {key: own[name][key] for key in kind.__struct_fields__ if key in own[name]}
        return parse(own, cls, source)

    @property
    def motion_kinds(self) -> tuple[str, ...]:
        """Those that can be used, best first."""
        return ("ticks",) * (self.wheels is not None) + ("pwm",) * (self.motors is not None) + ("command",)

    @property
    def has_nmea(self) -> bool:
        return self.gps is not None and self.gps.source == "board"

    def origin(self) -> MapOrigin:
        return MapOrigin(self.area.origin, (self.start.x, self.start.y))


def check_columns(columns: tuple[str, ...] | None) -> None:
    try:
        if columns is not None:
            column_layout(columns)
    except ValueError as error:
        raise ValueError(f"columns: {error}") from None
