"""Checks of the board, the GPS, the camera and the mirror.

Each imports its own device's code, which needs Unix, so that `doctor --lines` runs on any host.
"""

import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from hostlink.formats.board.label_report import LabelReport, label_report
from hostlink.formats.board.line_advice import Advice
from hostlink.formats.board.line_settings import LineSettings
from hostlink.formats.board.lines import SKIPPED
from hostlink.formats.board.log import ClockSetBack, LogReader, whole_lines
from hostlink.formats.common.settings import to_tables
from hostlink.formats.tables.reader import MAX_STREAMED_LINES
from hostlink.formats.tables.text import TextLines
from onboard.config import Config
from onboard.devices.device import Cause
from onboard.field.settings import MAX_CHANNELS
from onboard.runtime.service_settings import SYSTEM_CALIBRATIONS
from onboard.service.robot_config import other_ports
from onboard.service.setup.checks.results import CheckResult, Machine, failure, ok, skipped, warning
from onboard.vision.decode import open_image
from onboard.vision.features import BadFrame, FeatureExtractor

if TYPE_CHECKING:
    from onboard.devices.probe import Probe

CALIBRATE_MIRROR = f"Run `fieldslap calibrate mirror` on a short drive, and copy its file to {SYSTEM_CALIBRATIONS}"
RING_SLACK = 0.05  # of the outer radius: a ring that the frame only grazes is still whole enough


def device_files(machine: Machine, config: Config) -> list[Path]:
    """The device files that this config needs, whether or not they are there."""
    from onboard.devices import ports

    serial, camera = config.serial.port, config.camera.source
    files = ports.find_ports(machine.path("/dev"), other_ports(config)) if serial == "auto" else []
    files += [machine.path(name) for name in (serial, camera, *other_ports(config)) if name and name.startswith("/")]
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


def board(config: Config) -> tuple[CheckResult, LabelReport]:
    from onboard.devices.probe import probe_board

    if config.serial.port == "none":
        return skipped("none is configured"), LabelReport()
    probe = probe_board(config.serial, lines=LineSettings.from_tables(to_tables(config)), avoid=other_ports(config))
    return _from_probe(probe), _with_channel_limit(probe.labels, config)


def saved_lines(path: Path, config: Config) -> tuple[CheckResult, LabelReport]:
    counts: Counter[str] = Counter()
    with closing(TextLines(path, MAX_STREAMED_LINES)) as lines:
        reader = LogReader(whole_lines(lines, counts), counts, LineSettings.from_tables(to_tables(config)))
        try:
            deque(reader.events(), maxlen=0)
        except ClockSetBack as error:
            return failure(f"{path}: {error}", "Check each part"), label_report(reader.decoder, reader.advice())
    advice = reader.advice()
    if untimed := reader.why_untimed():
        # This is only a warning, since the service times such lines by their arrival.
        advice.append(replace(untimed, problem=f"{untimed.problem}; `run` can use them, but `replay` cannot"))
    report = _with_channel_limit(label_report(reader.decoder, advice, reader.clock == "terminal"), config)
    skips = "".join(
        f", {counts[cause]:,} skipped as {cause.removeprefix('board ')}" for cause in SKIPPED if counts[cause]
    )
    detail = f"{path}: {reader.decoder.used_lines:,} lines used{skips}"
    if not reader.decoder.used_lines:
        return failure(detail, "Print lines such as ms:12345,v:0.10,omega:-0.50, or see below"), report
    return ok(detail), report


def _with_channel_limit(report: LabelReport, config: Config) -> LabelReport:
    room = MAX_CHANNELS - (len(config.features.channels) if config.camera.source != "none" else 0)
    if report.channels <= room:
        return report
    advice = Advice(
        f"the board prints {report.channels} channels, and the map has room for {room}",
        "`run` maps the first that it hears, so print the most useful. `replay` of a saved log chooses those itself",
    )
    return replace(report, advice=[*report.advice, advice])


def board_lines(report: LabelReport) -> Iterator[CheckResult]:
    for advice in report.advice:
        yield (failure if advice.fatal else warning)(advice.problem, advice.fix)


def gps(config: Config, report: LabelReport) -> CheckResult:
    """`report` is of the board, which may carry the sentences."""
    from onboard.devices.gps.receiver import SKY_FIX
    from onboard.devices.probe import probe_gps

    assert config.gps is not None
    if config.gps.source != "board":
        return _from_probe(probe_gps(config.gps, LineSettings.from_tables(to_tables(config)).origin()))
    if report.sentences == 0:
        return failure("the board prints no NMEA", "Pass the receiver's sentences on, or correct [gps] source")
    return ok("the board prints fixes") if report.positions else warning("the receiver has no fix", SKY_FIX)


def header_pins(machine: Machine, ports: Sequence[str]) -> CheckResult | None:
    """On a Pi 5, `serial0` is the small debug connector unless config.txt says otherwise. None if that is no matter."""
    if "/dev/serial0" not in ports:
        return None
    name = machine.path("/dev/serial0").resolve().name
    is_pi_5 = re.search(r"Raspberry Pi (Compute Module )?5", machine.read("/proc/device-tree/model"))
    if name != "ttyAMA10" and not (is_pi_5 and name != "ttyAMA0"):
        return None
    return failure(
        "on a Pi 5, /dev/serial0 is the three-pin debug connector, not pins 8 and 10",
        'Use "/dev/ttyAMA0", with dtparam=uart0=on in /boot/firmware/config.txt; for that connector, "/dev/ttyAMA10"',
    )


def _from_probe(probe: "Probe") -> CheckResult:
    status = probe.status
    return (
        ok(status.detail)
        if status.ok
        else (warning if status.cause == Cause.NO_FIX else failure)(status.detail, status.fix)
    )


def console_port(machine: Machine, port: str) -> CheckResult:

    if machine.path(port).exists():
        return ok(f"{port} is there")
    return failure(f"{port} is not there", "Turn the UART on with `sudo raspi-config`, or correct [console] port")


def camera(config: Config) -> tuple[CheckResult, bytes | None]:
    """The result, and a frame if one came."""
    from onboard.devices.probe import probe_camera

    if config.camera.source == "none":
        return skipped("none is configured"), None
    probe = probe_camera(config.camera)
    return _from_probe(probe), probe.image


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
