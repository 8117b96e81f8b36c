"""The `[mirror]`, `[features]` and `[ceiling]` tables."""

from hostlink.settings import Finite, Positive, Table


class MirrorSettings(Table, frozen=True):
    centre: tuple[Finite, Finite]
    radii: tuple[Positive, Positive]


class FeatureSettings(Table, frozen=True):
    """Which numbers a frame gives."""


class CeilingSettings(Table, frozen=True):
    """The ceiling camera's map from pixels to the floor."""
