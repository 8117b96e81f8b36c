"""`fieldslap doctor`: check the robot, and print the fix for each fault. It changes nothing."""

import argparse
import contextlib
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from hostlink.formats.common.settings import SYSTEM_CONFIG
from hostlink.model.errors import InputError, RunError, printable
from onboard.config import Config, add_config_argument, load_config
from onboard.service.checkpoints.kept import KeptUsage, kept_folder_in
from onboard.service.console.unix_socket import ConsoleClient, socket_paths
from onboard.service.robot_config import CONFIG_HELP, config_files, load_robot_config, other_ports
from onboard.service.setup.checks import system
from onboard.service.setup.checks.results import CheckResult, Machine, Verdict, failure, ok, warning


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser, CONFIG_HELP)
    parser.add_argument(
        "--lines", type=Path, metavar="FILE", help="check only a saved log of the board's lines; it needs no robot"
    )
    parser.epilog = "Exits 0 if nothing fails, 1 if a check fails, and 2 if the config is bad."


def main(args: argparse.Namespace) -> int:
    paths = config_files(args.config)
    has_config = bool(args.config) or SYSTEM_CONFIG.exists()
    logging.getLogger("onboard.devices").setLevel(logging.ERROR)  # the checks' results say the same
    heard: list[str] = []
    if args.lines:
        checks = examine_lines(args.lines, load_config(paths if has_config else ()), heard)
    else:
        checks = examine(Machine(), load_robot_config(paths) if has_config else None, paths, heard)
    failures = 0
    for name, result in checks:
        print(printable(f"{result.verdict:<5}{name:<15}{result.detail}"), flush=True)
        if result.fix:
            print(printable(f"{'':<15}fix: {result.fix}"), flush=True)
        failures += result.verdict == Verdict.FAILURE
    print(f"{failures} {'check' if failures == 1 else 'checks'} failed." if failures else "No check failed.")
    if heard:  # last, so that its config is easy to copy
        print("", *map(printable, heard), sep="\n")
    return 1 if failures else 0


def examine_lines(path: Path, config: Config, heard: list[str]) -> Iterator[tuple[str, CheckResult]]:
    """Adds the table of labels, and the config that they suggest, to `heard`."""
    from onboard.service.setup.checks import devices

    result, report = devices.saved_lines(path, config)
    yield "board lines", result
    yield from (("board lines", each) for each in devices.board_lines(report))
    heard += report.lines()


def examine(
    machine: Machine, config: Config | None, paths: Sequence[Path], heard: list[str]
) -> Iterator[tuple[str, CheckResult]]:
    """Adds to `heard` as `examine_lines` does."""
    from onboard.service.setup.checks import autopilot, devices  # slow to import, which `--help` need not pay for

    has_config = config is not None
    as_service = has_config and SYSTEM_CONFIG in paths
    if config is None:
        yield "config", failure(f"{SYSTEM_CONFIG} is not there", "sudo fieldslap install, or pass --config FILE")
        config = Config()
    else:
        yield "config", ok(" + ".join(map(str, paths)))
    if as_service:
        yield "service", system.service(machine)
    state_dir = config.state.folder(paths[0], installed=as_service)
    live = [(name, text.strip()) for name, _, text in (row.partition(" ") for row in _ask_service(state_dir, "status"))]
    seen = dict(live)
    if live:
        yield "board port", devices.from_service_status(seen["board"])
        yield from ((name, devices.from_service_status(seen[name])) for name in ("gps", "mavlink") if name in seen)
        heard += _ask_service(state_dir, "labels") if config.serial.port != "none" else []
    else:
        result, report = devices.board(config)
        yield "board port", result
        yield from (("board lines", each) for each in devices.board_lines(report))
        if config.gps:
            yield "gps", devices.gps(config, report)
        if config.mavlink:
            yield from (("mavlink", each) for each in autopilot.checks(config, heard))
        heard += report.lines() if report.rows or report.config else []
    if "console" in seen and not seen["console"].startswith("ok"):
        yield "console port", devices.from_service_status(seen["console"])
    elif config.console.port:
        yield "console port", devices.console_port(machine, config.console.port)
    yield "permissions", system.permissions(machine, devices.device_files(machine, config), as_service)
    uarts = [port for port in (config.serial.port, *other_ports(config)) if port and port.startswith("/")]
    yield "login console", system.login_console(machine, uarts)
    if pins := devices.header_pins(machine, uarts):
        yield "uart", pins
    camera, image = (devices.from_service_status(seen["camera"]), None) if live else devices.camera(config)
    yield "camera", camera
    yield "mirror", devices.mirror(config, image)
    yield "numpy", system.numpy_clash(machine, config.camera.source == "picamera2")
    yield "disk", system.disk(machine, state_dir, as_service)
    if (kept := KeptUsage.of(kept_folder_in(state_dir))).files:
        yield "kept maps", system.kept_maps(kept)
    yield "memory", system.memory(machine, running=bool(live))
    if has_config and not live:
        yield "map size", _map_size(config)
    yield "throttling", system.throttling(machine)
    yield "wi-fi", system.wifi_power_save(machine)
    for name, text in live:
        if name == "warning" and str(kept.folder) + " holds" not in text:
            yield "service", warning(text, "")


def _ask_service(state_dir: Path, command: str) -> list[str]:
    """The console's answer, if the service with this state folder is running."""
    try:
        with contextlib.closing(ConsoleClient(socket_paths(state_dir))) as client:
            return list(client.ask(command))
    except RunError:
        return []


def _map_size(config: Config) -> CheckResult:
    try:
        from onboard.engine.step import Engine
        from onboard.service.saved_maps.files import configured_map

        return ok(Engine(configured_map(config)[0]).describe_memory())
    except InputError as error:
        return failure(str(error), "Edit the config as that says")
    except ImportError as error:
        return failure(f"the estimator does not load: {error}", "Fix the numpy check first")
