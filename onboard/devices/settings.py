"""The `[serial]` and `[camera]` tables."""

from typing import Annotated, Literal
from urllib.parse import urlsplit

import msgspec

from hostlink.formats.board.line_settings import check_columns
from hostlink.formats.common.settings import Positive, Table

Pixels = Annotated[int, msgspec.Meta(ge=64, le=4096)]
Timeout = Annotated[float, msgspec.Meta(ge=0.1, le=3600)]
ExposureS = Annotated[float, msgspec.Meta(gt=0, le=1)]
FocusM = Annotated[float, msgspec.Meta(ge=0.01, le=1000)]


class SerialSettings(Table, frozen=True):
    port: str = "auto"
    baud: Annotated[int, msgspec.Meta(ge=2400, le=4_000_000)] | None = None  # 1200 sends many boards to their loader
    protocol: Literal["lines", "ros_arduino_bridge"] = "lines"
    poll_rate: Annotated[float, msgspec.Meta(ge=2, le=100)] = 20.0
    timeout: Timeout = 1.5
    columns: tuple[str, ...] | None = None
    dtr: bool = True
    rts: bool = True
    pose_rate: Annotated[float, msgspec.Meta(ge=0, le=50)] = 0.0
    next_sample_channel: str | None = None

    def __post_init__(self) -> None:
        if not self.port or not self.port.isprintable():
            raise ValueError('port must be "auto", "none" or a path such as /dev/ttyACM0')
        check_columns(self.columns)
        if self.pose_rate and self.protocol != "lines":
            raise ValueError("pose_rate: ros_arduino_bridge would take a pose's letters for commands")


class ExposureSettings(Table, frozen=True):
    """The keys of `[camera]` that decide how a Pi camera sees a place. A map is saved with them."""

    exposure: ExposureS | None = None
    gain: Positive | None = None
    colour_gains: tuple[Positive, Positive] | None = None
    focus: FocusM | None = None


class CameraSettings(Table, frozen=True):
    source: str = "none"
    rate: Annotated[float, msgspec.Meta(ge=0.01, le=60)] = 5.0
    size: tuple[Pixels, Pixels] = (640, 480)
    quality: Annotated[int, msgspec.Meta(ge=10, le=95)] = 85
    delay: Annotated[float, msgspec.Meta(ge=0, le=2)] = 0.0
    settle: Annotated[float, msgspec.Meta(ge=0, le=30)] = 1.0
    timeout: Timeout = 2.0
    exposure: ExposureS | None = None
    gain: Positive | None = None
    colour_gains: tuple[Positive, Positive] | None = None
    focus: FocusM | None = None

    def __post_init__(self) -> None:
        known = self.source in ("none", "picamera2") or self.source.startswith("/") or self.is_url
        if not known or not self.source.isprintable():
            raise ValueError('source must be "picamera2", an http:// MJPEG URL, a path such as /dev/video0, or "none"')
        if self.is_url:
            try:
                url = urlsplit(self.source)
                usable = bool(url.hostname and url.hostname.encode("idna")) and url.port != 0
            except ValueError:
                usable = False
            if not usable or " " in self.source:
                raise ValueError("source must be a URL such as http://camera.local:81/stream")

    @property
    def exposure_settings(self) -> ExposureSettings:
        return ExposureSettings(self.exposure, self.gain, self.colour_gains, self.focus)

    def with_exposure(self, saved: ExposureSettings) -> "CameraSettings":
        """With the saved keys where it has none. A gain only suits its own exposure time, so those two go together."""
        if self.exposure not in (None, saved.exposure) or self.gain not in (None, saved.gain):
            saved = msgspec.structs.replace(saved, exposure=None, gain=None)
        keys = {key: getattr(self, key) or getattr(saved, key) for key in saved.__struct_fields__}
        return msgspec.structs.replace(self, **keys)

    @property
    def frame_timeout_s(self) -> float:
        """A sensor drops its first few frames, which is slow if their exposure is long."""
        return max(self.timeout, 8 * (self.exposure or 0.0))

    @property
    def is_url(self) -> bool:
        return self.source.lower().startswith(("http://", "https://"))
