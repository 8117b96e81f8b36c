"""The `[serial]` and `[camera]` tables."""

from hostlink.settings import Table


class SerialSettings(Table, frozen=True):
    port: str = "auto"


class CameraSettings(Table, frozen=True):
    source: str = "none"
