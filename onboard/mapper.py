"""The robot's estimator for notebooks and scripts."""

import math
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hostlink.formats.common.settings import LARGEST
from hostlink.model.errors import InputError
from hostlink.model.estimates import Estimate, MapSummary
from hostlink.model.events import Compass, Drive, Event, Fix, Frame, Gyro, Sample, Start, Ticks
from onboard.config import configured_start, load_config
from onboard.engine.state import StateMismatch
from onboard.engine.step import Engine
from onboard.field.tiles.shelf import TileShelf
from onboard.saved_map.file import encode_map, read_map, write_map


class Mapper:
    """Give it commands, fixes and readings in time order; it keeps a pose and a map, in fixed memory.

    `config` is a TOML file, or its tables as a dict; none is required. Bad input raises InputError and changes nothing.
    `saved_map` is a map file or a result folder to begin on; with no `start`, the robot must find itself on it.
    """

    def __init__(
        self,
        config: Mapping[str, Any] | str | os.PathLike[str],
        estimator: str = "slap",
        saved_map: str | os.PathLike[str] | None = None,
        localise_only: bool = False,
    ) -> None:
        if localise_only and saved_map is None:
            raise InputError("localise_only needs a saved_map to localise on")
        settings = load_config((), _plain(config)) if isinstance(config, Mapping) else load_config([Path(config)])
        saved = None if saved_map is None else read_map(Path(saved_map))
        settings = saved.applied_to(settings, localise_only) if saved else settings
        shelf = TileShelf(Path(tempfile.gettempdir()))
        self._engine = Engine(settings, estimator, frames=False, shelf=shelf, localise_only=localise_only)
        if saved:
            try:
                self._engine.load_map(saved)
            except StateMismatch as error:
                raise InputError(f"{saved.name} does not fit: {error}") from error
            self._engine.place(configured_start(settings, 0.0))
        self._time_s, self._began_on = -math.inf, saved and Path(saved.name).resolve()

    @property
    def counts(self) -> dict[str, int]:
        """What was dropped, by cause."""
        return dict(self._engine.counts)

    @property
    def warnings(self) -> list[str]:
        return self._engine.warnings()

    @property
    def learnt(self) -> dict[str, Any]:
        """What the drive has taught of the wheels and the sensors: `motion` and `sensors`, as in summary.json."""
        return self._engine.learnt()

    def drive(
        self, time_s: float, speed_m_s: float, turn_rate_rad_s: float = 0.0, heading_rad: float | None = None
    ) -> None:
        """A motor command, which holds until the next. `heading_rad` is a measured heading, if there is one."""
        _check_finite(speed_m_s=speed_m_s, turn_rate_rad_s=turn_rate_rad_s, heading_rad=heading_rad or 0.0)
        self._step(Drive(time_s, speed_m_s, turn_rate_rad_s, heading_rad))

    def ticks(self, time_s: float, left: float, right: float, heading_rad: float | None = None) -> None:
        """Cumulative encoder counts. They need a `wheels` table."""
        _check_finite(left=left, right=right, heading_rad=heading_rad or 0.0)
        if self._engine.config.wheels is None:
            raise InputError("encoder ticks need a [wheels] table with track, diameters and ticks_per_turn")
        self._step(Ticks(time_s, left, right, heading_rad))

    def gyro(self, time_s: float, turn_rate_rad_s: float) -> None:
        """A measured turn rate, anticlockwise. Its bias is learnt."""
        _check_finite(turn_rate_rad_s=turn_rate_rad_s)
        self._step(Gyro(time_s, turn_rate_rad_s))

    def compass(self, time_s: float, bearing_rad: float) -> None:
        """A noisy bearing, clockwise. Its offset from the map's x axis is learnt."""
        _check_finite(bearing_rad=bearing_rad)
        self._step(Compass(time_s, bearing_rad))

    def fix(self, time_s: float, x_m: float, y_m: float, sigma_m: float) -> None:
        """A measured position. It may be up to 2 s older than the newest input."""
        _check_position(x_m=x_m, y_m=y_m)
        self._step(Fix(time_s, x_m, y_m, _sigma("sigma_m", sigma_m)))

    def place(
        self,
        time_s: float,
        x_m: float,
        y_m: float,
        heading_rad: float,
        sigma_m: float = 0.01,
        heading_sigma_rad: float = 0.01,
    ) -> None:
        """Put the robot somewhere, and keep the map. With wide sigmas it is lost until it recognises the ground."""
        _check_position(x_m=x_m, y_m=y_m)
        _check_finite(heading_rad=heading_rad)
        sigmas = _sigma("sigma_m", sigma_m), _sigma("heading_sigma_rad", heading_sigma_rad)
        self._step(Start(time_s, x_m, y_m, heading_rad, *sigmas))

    def sample(self, time_s: float, values: Mapping[str, float] | None = None) -> Estimate:
        """Readings by channel, where NaN is a missing one. Returns the pose at that time."""
        readings = {str(name): _reading(name, value) for name, value in (values or {}).items()}
        return self._pose(Sample(time_s, {name: value for name, value in readings.items() if not math.isnan(value)}))

    def frame(self, time_s: float, image: bytes) -> Estimate:
        """A mirror camera's frame, as the bytes of a JPEG or PNG file. Returns the pose at that time."""
        if not isinstance(image, bytes | bytearray | memoryview):
            raise InputError(f"image must be the bytes of a JPEG or PNG file, not a {type(image).__name__}")
        return self._pose(Frame(time_s, bytes(image), f"the frame at {time_s:g} s"))

    def map(self) -> MapSummary:
        """Every channel's mean and standard deviation at each site, from all the samples so far."""
        return self._engine.flushed_snapshot().summary()

    def save_map(self, path: str | os.PathLike[str]) -> None:
        """Write the portable map file, with all the samples so far. It replaces no map from elsewhere."""
        data = encode_map(self._engine.flushed_snapshot().saved_map())
        write_map(Path(path), data, began_on_it=Path(path).resolve() == self._began_on)

    def _pose(self, event: Sample | Frame) -> Estimate:
        estimate = self._step(event)
        assert estimate is not None
        return estimate

    def _step(self, event: Event) -> Estimate | None:
        _check_finite(time_s=event.time_s)
        if event.time_s < self._time_s and not isinstance(event, Fix):
            raise InputError(f"time runs backwards: time_s is {event.time_s:g} after {self._time_s:g}")
        self._time_s = max(self._time_s, event.time_s)
        return self._engine.step(event)


def _reading(name: str, value: float | None) -> float:
    try:
        return math.nan if value is None else float(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number, not {value!r}") from error


def _check_finite(**numbers: float) -> None:
    for name, number in numbers.items():
        if not math.isfinite(number):
            raise InputError(f"{name} must be finite, not {number}")


def _check_position(**coordinates_m: float) -> None:
    _check_finite(**coordinates_m)
    for name, coordinate_m in coordinates_m.items():
        if abs(coordinate_m) > LARGEST:
            raise InputError(f"{name} must be within {LARGEST:g} of 0, not {coordinate_m:g}")


def _sigma(name: str, sigma: float) -> float:
    """A huge one says that nothing is known, and its square must not overflow."""
    if not 0 <= sigma < math.inf:
        raise InputError(f"{name} must be finite and not negative, not {sigma}")
    return min(sigma, LARGEST)


def _plain(value: Any) -> Any:
    """Tables in which numpy's numbers and arrays have become Python's."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
