"""A Pi camera's exposure, kept for as long as the map is: features taken with another one would not match it."""

import logging
from pathlib import Path

import msgspec

from hostlink.formats.common.atomic import write_atomically
from onboard.config import Config
from onboard.devices.cameras.camera import Camera
from onboard.devices.settings import CameraSettings, ExposureSettings

log = logging.getLogger(__name__)

FILE_NAME = "exposure.json"
VERSION = 1


class _Saved(msgspec.Struct, frozen=True):
    version: int
    camera: ExposureSettings
    only_for_boot: str | None = None  # until there is a map: a robot that is set up indoors may be switched on outdoors


class KeptExposure:
    """`[camera]`'s keys; for those that it leaves out, the map's; failing that, what the camera settles on."""

    def __init__(self, configured: CameraSettings, state_dir: Path, boot_id: str) -> None:
        self.camera: Camera | None = None
        self._configured, self._path, self._boot_id = configured, state_dir / FILE_NAME, boot_id
        self._applies = configured.source == "picamera2"
        self._wanted = self._written = self._load() if self._applies else None

    @property
    def is_saved(self) -> bool:
        return self._wanted is not None and self._wanted.camera != ExposureSettings()

    @property
    def settings(self) -> CameraSettings:
        """What the camera has, or should be started with."""
        if self.camera:
            return self.camera.settings
        return self._configured.with_exposure(self._wanted.camera) if self._wanted else self._configured

    def applied_to(self, config: Config) -> Config:
        settings = self.settings
        return config if config.camera == settings else msgspec.structs.replace(config, camera=settings)

    def adopt(self, exposure: ExposureSettings) -> None:
        """Of a map that takes the place of the robot's own. With none, the camera settles again."""
        if self._applies:
            self._wanted = _Saved(VERSION, exposure)
            if self.camera:
                self.camera.change(self._configured.with_exposure(exposure))

    def follow(self, has_map: bool) -> bool:
        """Note what the camera has now. Returns whether there is something to `save`."""
        if self._applies:
            self._wanted = _Saved(VERSION, self.settings.exposure_settings, None if has_map else self._boot_id)
        return self._wanted != self._written

    def save(self) -> None:
        """From the thread that writes checkpoints. OSError if the disk fails."""
        if (wanted := self._wanted) != self._written:
            write_atomically(self._path, [msgspec.json.encode(wanted)])
            self._written = wanted

    def _load(self) -> _Saved | None:
        try:
            saved = msgspec.json.decode(self._path.read_bytes(), type=_Saved)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, msgspec.MsgspecError) as error:
            log.warning("cannot read %s: %s; the camera settles on a new exposure", self._path, error)
            return None
        return saved if saved.version <= VERSION and saved.only_for_boot in (None, self._boot_id) else None
