"""The whole config: one TOML table for each part, laid over one another file by file."""

import argparse
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hostlink.formats.common.labels import LabelSettings
from hostlink.formats.common.settings import Table, check_keys, parse, read_toml
from hostlink.formats.gps.fixes import GpsSettings
from hostlink.formats.mavlink.settings import MavlinkSettings
from hostlink.link.protocol.settings import LinkSettings
from hostlink.model.errors import InputError
from hostlink.model.events import Start
from onboard.devices.settings import CameraSettings, SerialSettings
from onboard.field.settings import AreaSettings, FieldSettings, TrendSettings
from onboard.localisation.settings import (
    MAX_FIX_LAG_S,
    MAX_VECTORS,
    NOISE_KEYS,
    START_KEYS,
    UNCALIBRATED,
    MotionSettings,
    SensorSettings,
    StartSettings,
    WheelSettings,
)
from onboard.localisation.state.motors import MotorSettings
from onboard.runtime.service_settings import ConsoleSettings, StateSettings
from onboard.vision.settings import CeilingSettings, FeatureSettings, MirrorSettings

CONFIG_VERSION = 1
ESTIMATORS = ("slap", "paper", "odometry")
# For each table: the key that lists what nobody has stated, and for each thing on that list the keys that state it.
_UNSTATED: dict[str, tuple[str, Mapping[Any, set[str]]]] = {
    "motion": ("learn", {key: {key} for key in NOISE_KEYS}),
    "start": ("unknown", START_KEYS),
}


class Config(Table, frozen=True):
    version: int = CONFIG_VERSION
    area: AreaSettings | None = None
    start: StartSettings = StartSettings(unknown=tuple(START_KEYS))
    motion: MotionSettings = UNCALIBRATED
    wheels: WheelSettings | None = None
    motors: MotorSettings | None = None
    labels: LabelSettings | None = None
    vectors: dict[str, tuple[str, str]] | None = None
    sensors: dict[str, SensorSettings] | None = None
    mirror: MirrorSettings | None = None
    features: FeatureSettings = FeatureSettings()
    ceiling: CeilingSettings | None = None
    field: FieldSettings = FieldSettings()
    trend: TrendSettings | None = None
    serial: SerialSettings = SerialSettings()
    gps: GpsSettings | None = None
    mavlink: MavlinkSettings | None = None
    camera: CameraSettings = CameraSettings()
    console: ConsoleSettings = ConsoleSettings()
    link: LinkSettings = LinkSettings()
    state: StateSettings = StateSettings()

    def __post_init__(self) -> None:
        parts = self.vector_parts
        if len(set(parts)) < len(parts) or len(self.vector_channels) > MAX_VECTORS:
            raise ValueError(f"[vectors] takes up to {MAX_VECTORS} pairs of channels, and no channel twice")
        if (gps := (self.sensors or {}).get("gps")) and (gps.lag or 0.0) > MAX_FIX_LAG_S:
            raise ValueError(f"[sensors.gps] lag is over {MAX_FIX_LAG_S:g} s, and a fix so late cannot be used")

    @property
    def map_area(self) -> AreaSettings:
        """With no table, the map has no bounds."""
        return self.area or AreaSettings()

    @property
    def vector_channels(self) -> list[tuple[str, str]]:
        return list((self.vectors or {}).values())

    @property
    def vector_parts(self) -> list[str]:
        return [name for pair in self.vector_channels for name in pair]

    @property
    def has_gps(self) -> bool:
        """Whether the robot has a receiver, its own or an autopilot's, that ties its map to the Earth."""
        return self.gps is not None or bool(self.mavlink and self.mavlink.source)


def add_config_argument(parser: argparse.ArgumentParser, help_text: str) -> None:
    """The repeatable `--config`, whose files are for `load_config`."""
    parser.add_argument("--config", type=Path, action="append", default=[], metavar="FILE", help=help_text)


def load_config(paths: Iterable[Path], base: Mapping[str, Any] | None = None, base_source: str = "") -> Config:
    """Lay each file's keys over those of `base` and of the files before it."""
    check_keys(base or {}, Config, base_source or "config")
    tables = _with_layer({}, base or {})
    sources = [base_source] if base_source else []
    for path in paths:
        layer = read_toml(path)
        if isinstance(version := layer.get("version"), int) and version > CONFIG_VERSION:
            raise InputError(f"{path}: version {version} was written by a newer fieldslap; this reads {CONFIG_VERSION}")
        check_keys(layer, Config, str(path))
        tables = _with_layer(tables, layer)
        sources.append(str(path))
    return parse(tables, Config, " + ".join(sources) or "config")


def configured_start(config: Config, time_s: float) -> Start:
    start = config.start
    # To say that the robot boots at [start] is to state it, unless a receiver sets the frame.
    unknown = () if config.state.after_reboot == "start" and not config.has_gps else start.unknown
    return Start(time_s, start.x, start.y, start.heading, start.sigma, start.heading_sigma, unknown)


def _with_layer(tables: Mapping[str, Any], layer: Mapping[str, Any]) -> dict[str, Any]:
    """`_overlay`, keeping count of what nobody has stated: a key that is left out must not pass for an exact 0."""
    merged = _overlay(tables, layer)
    for name, (list_key, parts) in _UNSTATED.items():
        if isinstance(own := layer.get(name), dict) and list_key not in own:
            before = below.get(list_key, True) if isinstance(below := tables.get(name), dict) else True
            unstated = before if isinstance(before, list | tuple) else list(parts) * (before is True)
            stated = [part for part, keys in parts.items() if own.keys() & keys]
            merged[name] = merged[name] | {list_key: [part for part in unstated if part not in stated]}
    return merged


def _overlay(lower: Mapping[str, Any], upper: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(lower)
    for key, value in upper.items():
        below = merged.get(key)
        merged[key] = _overlay(below, value) if isinstance(value, dict) and isinstance(below, dict) else value
    return merged
