"""The `[area]`, `[field]` and `[trend]` tables."""

from typing import Annotated, Literal

import msgspec

from hostlink.formats.gps_fixes import Degrees
from hostlink.formats.settings import Finite, NonNegative, Positive, Table

MAX_CHANNELS = 32


class AreaSettings(Table, frozen=True):
    x: tuple[Finite, Finite]
    y: tuple[Finite, Finite]
    spacing: Positive
    boundary: Literal["free", "torus"] = "free"
    origin: Degrees | None = None  # of the map's (0, 0), with x east and y north

    def __post_init__(self) -> None:
        for name, (low, high) in (("x", self.x), ("y", self.y)):
            if high <= low:
                raise ValueError(f"{name} must be [low, high] with low below high, not [{low:g}, {high:g}]")

    def without_origin(self) -> "AreaSettings":
        """What shapes the map. An origin only says where it lies, and may come later."""
        return msgspec.structs.replace(self, origin=None)


class ChannelSettings(Table, frozen=True):
    """Guesses about one channel, in its own units. What is left out is learnt."""

    length: Positive | None = None
    sigma: Positive | None = None
    noise: Positive | None = None
    mean: Finite | None = None
    hypotheses: list[tuple[Positive, Positive]] | None = None


class FieldSettings(ChannelSettings, frozen=True):
    """Guesses about every channel; `[field.channel.NAME]` overrides them for one."""

    persist: bool = True
    channel: dict[str, ChannelSettings] = msgspec.field(default_factory=dict)

    def for_channel(self, name: str) -> ChannelSettings:
        """A name such as `Temp (C)` is also found without its unit."""
        own = self.channel.get(name) or self.channel.get(name.rpartition(" (")[0], ChannelSettings())
        keys = ChannelSettings.__struct_fields__
        return ChannelSettings(*(getattr(self if getattr(own, key) is None else own, key) for key in keys))


class TrendSettings(Table, frozen=True):
    """The Sensors paper's time-varying mean (eqs. 13 and 14). On the robot, one step is one second."""

    centres: list[tuple[Finite, Finite]]
    widths: list[Annotated[float, msgspec.Meta(gt=0)]]
    noise: NonNegative
    sigma: Positive
    decay: Annotated[float, msgspec.Meta(ge=0, le=1)] = 1.0

    def __post_init__(self) -> None:
        if not self.centres or len(self.centres) != len(self.widths):
            raise ValueError(f"needs one width for each centre, not {len(self.widths)} for {len(self.centres)}")
