"""The config as the service needs it, for `run` and `doctor`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from hostlink.formats.common.settings import SYSTEM_CONFIG
from hostlink.formats.gps.fixes import MapOrigin
from hostlink.formats.mavlink.settings import MavlinkSettings
from hostlink.link.protocol.settings import LinkSettings
from hostlink.model.errors import InputError
from onboard.config import Config, load_config
from onboard.devices.device import Emit
from onboard.runtime.service_settings import SYSTEM_CALIBRATIONS

if TYPE_CHECKING:
    from onboard.devices.mavlink.vehicle import Vehicle

CONFIG_HELP = (
    "the robot's TOML config; repeat it to lay a calibration over it"
    f" (default: {SYSTEM_CONFIG}, which has the files of {SYSTEM_CALIBRATIONS} laid over it)"
)


def config_files(named: Sequence[Path] | None) -> list[Path]:
    """What `--config` means. The service's own config brings its calibrations, in the order of their names."""
    paths = []
    for path in named or [SYSTEM_CONFIG]:
        paths += [path, *(sorted(SYSTEM_CALIBRATIONS.glob("[!.]*.toml")) if path == SYSTEM_CONFIG else [])]
    return paths


def other_ports(config: Config) -> tuple[str | None, ...]:
    """Those that are not the board's."""
    return config.console.port, *(table.port if table else None for table in (config.gps, config.mavlink))


def link_settings(config: Config) -> LinkSettings:
    """What is not in a checkpoint is in the recording, so that is synced at least every `checkpoint_interval`."""
    interval_s = min(config.link.sync_interval, config.state.checkpoint_interval)
    return msgspec.structs.replace(config.link, sync_interval=interval_s)


def with_state(config: Config, **keys: Any) -> Config:
    """With these keys of `[state]` replaced."""
    return msgspec.structs.replace(config, state=msgspec.structs.replace(config.state, **keys))


def load_robot_config(paths: Sequence[Path]) -> Config:
    """A config with everything that the service cannot do without."""
    config = load_config(paths)
    source = " + ".join(map(str, paths))
    if config.mavlink:
        config = _with_autopilot(config, config.mavlink, source)
    if config.console.port and os.path.realpath(config.console.port) == os.path.realpath(config.serial.port):
        raise InputError(
            f"{source}: console.port: {config.console.port} is the board's port; the console needs its own"
        )
    if (
        config.gps
        and config.gps.source == "board"
        and (config.serial.port == "none" or config.serial.protocol != "lines")
    ):
        raise InputError(f'{source}: gps.source: "board" needs a [serial] port with the protocol "lines"')
    if config.gps and config.gps.port:
        for port, owner in ((config.serial.port, 'board\'s, so write "board"'), (config.console.port, "console's")):
            if port and os.path.realpath(port) == os.path.realpath(config.gps.port):
                raise InputError(f"{source}: gps.source: the port {config.gps.port} is the {owner}")
    if os.path.exists(folder := config.state.folder(paths[0])) and not os.path.isdir(folder):
        raise InputError(f"{source}: state.dir: {folder} is not a folder")
    return config


def _with_autopilot(config: Config, mavlink: MavlinkSettings, source: str) -> Config:
    """The autopilot takes the board's place, so a board beside it must have its port named."""
    if mavlink.source is None:
        raise InputError(f'{source}: mavlink: missing key source, such as "/dev/ttyACM0" or "udpin:0.0.0.0:14550"')
    for port in filter(None, (config.serial.port, config.console.port, config.gps.port if config.gps else None)):
        if mavlink.port and os.path.realpath(port) == os.path.realpath(mavlink.port):
            raise InputError(f"{source}: mavlink.source: the port {mavlink.port} is named for another device too")
    if config.serial.port != "auto":
        return config
    return msgspec.structs.replace(config, serial=msgspec.structs.replace(config.serial, port="none"))


def vehicle_of(config: Config, emit: Emit, origin: MapOrigin) -> "Vehicle | None":
    """Its code and pymavlink are loaded only for a robot that has an autopilot."""
    if config.mavlink is None:
        return None
    from onboard.devices.mavlink.vehicle import Vehicle

    return Vehicle(config.mavlink, emit, origin, config.vector_parts, config.wheels.track if config.wheels else None)
