"""Checks of the board, the camera and the mirror."""

from pathlib import Path

from hostlink.model.events import Drive, Ticks
from onboard.config import Config
from onboard.devices import ports
from onboard.devices.probe import probe_board, probe_camera
from onboard.service.setup.checks.results import CheckResult, Machine, failure, ok, skipped, warning
from onboard.service_settings import SYSTEM_CALIBRATIONS
from onboard.vision.decode import open_image
from onboard.vision.features import BadFrame, FeatureExtractor

CALIBRATE_MIRROR = f"Run `fieldslap calibrate mirror` on a short drive, and copy its file to {SYSTEM_CALIBRATIONS}"
RING_SLACK = 0.05  # of the outer radius: a ring that the frame only grazes is still whole enough


def device_files(machine: Machine, config: Config) -> list[Path]:
    """The device files that this config needs, whether or not they are there."""
    serial, camera = config.serial.port, config.camera.source
    files = ports.find_ports(machine.path("/dev"), config.console.port) if serial == "auto" else []
    files += [machine.path(name) for name in (serial, camera, config.console.port or "") if name.startswith("/")]
    if camera == "picamera2":
        files += sorted(machine.path("/dev").glob("media*"))[:1] + sorted(machine.path("/dev/dma_heap").glob("*"))
    return files


def from_service_status(status: str) -> CheckResult:
    """A device's line from the running service's console. The service holds the device, so it cannot be probed."""
    verdict, _, detail = status.partition(": ")
    if verdict == "ok":
        return skipped("none is configured") if detail == "none" else ok(f"the service is {detail}")
    detail, _, fix = detail.partition(". ")
    return failure(detail, fix or "See `journalctl -u fieldslap -e`")


def board(config: Config) -> CheckResult:
    if config.serial.port == "none":
        return skipped("none is configured")
    probe = probe_board(config.serial, avoid=config.console.port)
    if not probe.status.ok:
        return failure(probe.status.detail, probe.status.fix)
    kinds = {type(event) for event in probe.events}
    if Ticks in kinds and config.wheels is None:
        return failure("the board prints ticks, but the config has no [wheels]", "Add track, diameters, ticks_per_turn")
    if not kinds & {Ticks, Drive}:
        return warning(f"{probe.status.detail}, but no motion", "Print v and omega, or left and right, on each line")
    return ok(probe.status.detail)


def console_port(machine: Machine, port: str) -> CheckResult:
    if machine.path(port).exists():
        return ok(f"{port} is there")
    return failure(f"{port} is not there", "Turn the UART on with `sudo raspi-config`, or correct [console] port")


def camera(config: Config) -> tuple[CheckResult, bytes | None]:
    """The result, and a frame if one came."""
    if config.camera.source == "none":
        return skipped("none is configured"), None
    probe = probe_camera(config.camera)
    return ok(probe.status.detail) if probe.status.ok else failure(probe.status.detail, probe.status.fix), probe.image


def mirror(config: Config, image: bytes | None) -> CheckResult:
    if config.camera.source == "none":
        return skipped("no camera")
    if config.mirror is None:
        return warning("the config has no [mirror], so the ring is guessed", CALIBRATE_MIRROR)
    if image is None:
        return skipped("no frame to look at; if the service has the camera, stop it first")
    try:
        width, height = open_image(image).size
        ring_width, ring_height = config.mirror.size or (width, height)
        (column, row), outer = config.mirror.centre, config.mirror.radii[1]
        if min(column, row, ring_width - column, ring_height - row) < outer * (1 - RING_SLACK):
            detail = f"the ring at {column:g}, {row:g} with radius {outer:g} leaves the {width} x {height} frame"
            return failure(detail, f"Move the camera until it sees the whole mirror. {CALIBRATE_MIRROR}")
        FeatureExtractor(config.mirror, config.features).extract(image)
    except BadFrame as error:
        return failure(
            str(error), f"Uncover the lens and light the room. If the camera has changed: {CALIBRATE_MIRROR}"
        )
    return ok(f"the ring fits the {width} x {height} frame, and has detail in it")
