"""The map's origin on the Earth, kept in the state folder when a first fix has set it."""

import logging
import math
import threading
import time
from collections import Counter
from pathlib import Path

import msgspec

from hostlink.formats.common.atomic import write_atomically
from hostlink.formats.gps.fixes import Degrees, GpsSettings, MapOrigin, Position
from hostlink.model.events import Fix
from onboard.config import Config

log = logging.getLogger(__name__)

FILE_NAME = "origin.json"
VERSION = 1
RETRY_S = 5.0


class _Saved(msgspec.Struct):
    version: int
    origin: Degrees


class KeptOrigin(MapOrigin):
    """`[area] origin` if there is one; else the saved one; else the first good fix's, which is then saved."""

    def __init__(self, config: Config, state_dir: Path | None) -> None:
        self._area, self._path = config.map_area, state_dir / FILE_NAME if state_dir else None
        self._configured = self._area.origin
        self._fault: str | None = None
        self._saved = self._configured or self._load()
        super().__init__(self._saved, (config.start.x, config.start.y))
        self._save_due_s = -math.inf
        self._outside = False
        self._lock = threading.Lock()  # a device's thread places fixes, and a console's may forget

    @property
    def is_configured(self) -> bool:
        return self._configured is not None

    def adopt(self, degrees: Degrees) -> None:
        """A saved map's origin takes the place of the one that a first fix set."""
        with self._lock:
            self.degrees = degrees
            self._save()

    def applied_to(self, config: Config) -> Config:
        if config.map_area.origin == self.degrees:
            return config
        return msgspec.structs.replace(config, area=msgspec.structs.replace(config.map_area, origin=self.degrees))

    def warnings(self) -> list[str]:
        return [self._fault] if self._fault else []

    def place(self, position: Position, time_s: float, settings: GpsSettings, counts: Counter[str]) -> Fix | None:
        with self._lock:
            before = self.degrees
            fix = super().place(position, time_s, settings, counts)
            if self.degrees and before is None:
                log.info("the first good fix sets [area] origin = [%.9f, %.9f]", *self.degrees)
            if self.degrees != self._saved and time.monotonic() >= self._save_due_s:
                self._save()
            self._outside = self.degrees is not None and (fix is None or not self._covers(fix))
        return fix

    def forget_if_elsewhere(self, kept_map: Path) -> bool:
        """For a map that is erased at a new site. The old origin is kept beside the map's copy."""
        with self._lock:
            if self._configured or not self._outside:
                return False
            if self._path and self._path.exists():
                self._path.rename(kept_map.with_suffix(f".{FILE_NAME}"))
            self.degrees = self._saved = None
            self._outside = False
        return True

    def _covers(self, fix: Fix) -> bool:
        (west_m, east_m), (south_m, north_m) = self._area.ranges_m
        return west_m <= fix.x_m <= east_m and south_m <= fix.y_m <= north_m

    def _load(self) -> Degrees | None:
        if self._path is None:
            return None
        try:
            saved = msgspec.json.decode(self._path.read_bytes(), type=_Saved)
            if saved.version <= VERSION:
                return saved.origin
            cause = "a newer fieldslap wrote it"
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, msgspec.MsgspecError) as error:
            cause = str(getattr(error, "strerror", None) or error)
        # It stays as it is, since a new origin would move the map that was made with it.
        self._fault = f"cannot read {self._path}: {cause}; set [area] origin, or delete that file and reset the map"
        log.warning("%s", self._fault)
        self._path = None
        return None

    def _save(self) -> None:
        if self._path is None or self.degrees is None:
            return
        try:
            write_atomically(self._path, [msgspec.json.encode(_Saved(VERSION, self.degrees))])
            self._saved, self._fault = self.degrees, None
        except OSError as error:
            self._fault = f"cannot save {self._path}: {error.strerror}; set [area] origin = {list(self.degrees)}"
            self._save_due_s = time.monotonic() + RETRY_S
