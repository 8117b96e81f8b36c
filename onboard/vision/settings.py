"""The `[mirror]`, `[features]` and `[ceiling]` tables."""

import re
from typing import Annotated, Literal

import msgspec

from hostlink.formats.common.settings import Finite, NonNegative, Positive, Table
from onboard.field.settings import MAX_CHANNELS

PROPERTY_COUNTS = {"fft": 64, "histogram": 32, "wavelet": 32}
Pixels = Annotated[int, msgspec.Meta(ge=1, le=65535)]
Row = tuple[Finite, Finite, Finite]


def split_property(name: str) -> tuple[str, int]:
    """The kind and the index from 0 of a property of the panorama: `fft3` gives ("fft", 2)."""
    if name == "redness":
        return name, 0
    match = re.fullmatch(r"([a-z]+)([1-9][0-9]?)", name)
    if not match or int(match[2]) > PROPERTY_COUNTS.get(match[1], 0):
        known = ", ".join(f"{kind}1 to {kind}{count}" for kind, count in PROPERTY_COUNTS.items())
        raise ValueError(f"no feature is called {name!r}; known: redness, {known}")
    return match[1], int(match[2]) - 1


class MaskSettings(Table, frozen=True):
    """What moves with the robot, marked `#` on a polar grid. Rows run from the outer radius to the inner."""

    radii: tuple[NonNegative, Positive]
    rows: list[str]

    def __post_init__(self) -> None:
        if self.radii[0] >= self.radii[1]:
            raise ValueError("radii must be [inner, outer] with inner below outer")
        if len({len(row) for row in self.rows}) != 1 or not all(re.fullmatch(r"[.#]+", row) for row in self.rows):
            raise ValueError("rows must be strings of one length, made of . and #")


class MirrorSettings(Table, frozen=True):
    centre: tuple[Finite, Finite] = (0.0, 0.0)
    radii: tuple[NonNegative, NonNegative] = (0.0, 0.0)
    size: tuple[Pixels, Pixels] | None = None  # of the frames that the pixels refer to; others are scaled
    mask: MaskSettings | None = None
    unwrapped: bool = False  # frames are 360 degree panoramas already, and have no ring

    def __post_init__(self) -> None:
        if self.unwrapped:
            return
        if missing := [key for key in ("centre", "radii") if not any(getattr(self, key))]:
            raise ValueError(f"missing key `{missing[0]}`; for panoramas, write unwrapped = true")
        inner, outer = self.radii
        if inner >= outer:
            raise ValueError(f"radii must be [inner, outer] with inner below outer, not [{inner:g}, {outer:g}]")


class MixSettings(Table, frozen=True):
    """Channels that are weighted sums of properties, less their means: the thesis's eq. 3.2."""

    properties: list[str]
    means: list[Finite]
    weights: dict[str, list[Finite]]

    def __post_init__(self) -> None:
        for name in self.properties:
            split_property(name)
        if not self.properties or any(len(row) != len(self.properties) for row in (self.means, *self.weights.values())):
            raise ValueError("needs one mean and one weight for each property")


class FeatureSettings(Table, frozen=True):
    """Which numbers a frame gives."""

    channels: tuple[str, ...] = ("fft1", "fft2", "fft3", "fft4")
    normalise: Literal["brightness", "contrast"] = "contrast"
    learn_mask: bool = True  # only where [mirror] has no mask
    mix: MixSettings | None = None

    def __post_init__(self) -> None:
        if not 0 < len(self.channels) <= MAX_CHANNELS or len(set(self.channels)) != len(self.channels):
            raise ValueError(f"channels must be 1 to {MAX_CHANNELS} different names")
        for name in self.channels:
            if not (self.mix and name in self.mix.weights):
                split_property(name)


class CeilingSettings(Table, frozen=True):
    """The ceiling camera's map from pixels to the floor: (x, y, 1) is proportional to homography @ (u, v, 1)."""

    homography: tuple[Row, Row, Row]
    sigma: Positive = 0.02  # of a position found through it, in metres

    def __post_init__(self) -> None:
        (a, b, c), (d, e, f), (g, h, i) = self.homography
        if a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g) == 0:
            raise ValueError("homography is singular; `fieldslap calibrate ceiling` writes one")
