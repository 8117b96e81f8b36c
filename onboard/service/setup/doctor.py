"""`fieldslap doctor`: check the robot, and print the fix for each fault. It changes nothing."""

import argparse
import contextlib
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from hostlink.formats.settings import SYSTEM_CONFIG, SYSTEM_STATE_DIR
from hostlink.model.errors import InputError, RunError, printable
from onboard.config import Config, add_config_argument
from onboard.service.console.unix_socket import ConsoleClient, socket_paths
from onboard.service.robot_config import CONFIG_HELP, config_files, load_robot_config
from onboard.service.setup.checks import system
from onboard.service.setup.checks.results import CheckResult, Machine, Verdict, failure, ok, warning


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser, CONFIG_HELP)
    parser.epilog = "Exits 0 if nothing fails, 1 if a check fails, and 2 if the config is bad."


def main(args: argparse.Namespace) -> int:
    paths = config_files(args.config)
    config = None
    if args.config or SYSTEM_CONFIG.exists():
        config = load_robot_config(paths)
    logging.getLogger("onboard.devices").setLevel(logging.ERROR)  # the checks' results say the same
    failures = 0
    for name, result in examine(Machine(), config, paths):
        print(printable(f"{result.verdict:<5}{name:<15}{result.detail}"), flush=True)
        if result.fix:
            print(printable(f"{'':<15}fix: {result.fix}"), flush=True)
        failures += result.verdict == Verdict.FAILURE
    print(f"{failures} {'check' if failures == 1 else 'checks'} failed." if failures else "No check failed.")
    return 1 if failures else 0


def examine(machine: Machine, config: Config | None, paths: Sequence[Path]) -> Iterator[tuple[str, CheckResult]]:
    from onboard.service.setup.checks import devices  # slow to import, which `--help` need not pay for

    as_service = config is not None and SYSTEM_CONFIG in paths
    if config is None:
        yield "config", failure(f"{SYSTEM_CONFIG} is not there", "sudo fieldslap install, or pass --config FILE")
        config = Config()
    else:
        yield "config", ok(" + ".join(map(str, paths)))
    if as_service:
        yield "service", system.service(machine)
    state_dir = config.state.folder() or (SYSTEM_STATE_DIR if as_service else None)
    live = _service_status(state_dir)
    seen = dict(live)
    yield "board port", devices.from_service_status(seen["board"]) if live else devices.board(config)
    if "console" in seen and not seen["console"].startswith("ok"):
        yield "console port", devices.from_service_status(seen["console"])
    elif config.console.port:
        yield "console port", devices.console_port(machine, config.console.port)
    yield "permissions", system.permissions(machine, devices.device_files(machine, config), as_service)
    uarts = [port for port in (config.serial.port, config.console.port) if port and port.startswith("/")]
    yield "login console", system.login_console(machine, uarts)
    camera, image = (devices.from_service_status(seen["camera"]), None) if live else devices.camera(config)
    yield "camera", camera
    yield "mirror", devices.mirror(config, image)
    yield "numpy", system.numpy_clash(machine, config.camera.source == "picamera2")
    yield "disk", system.disk(machine, state_dir, as_service)
    yield "memory", system.memory(machine, running=bool(live))
    if config.area is not None and not live:
        yield "map size", _map_size(config)
    yield "throttling", system.throttling(machine)
    yield "wi-fi", system.wifi_power_save(machine)
    for name, text in live:
        if name == "warning":
            yield "service", warning(text, "")


def _service_status(state_dir: Path | None) -> list[tuple[str, str]]:
    """The rows of the console's `status`, if the service with this state folder is running."""
    if state_dir is None:
        return []
    try:
        with contextlib.closing(ConsoleClient(socket_paths(state_dir))) as client:
            return [(name, text.strip()) for name, _, text in (line.partition(" ") for line in client.ask("status"))]
    except RunError:
        return []


def _map_size(config: Config) -> CheckResult:
    try:
        from onboard.engine import Engine

        return ok(Engine(config).describe_memory())
    except InputError as error:
        return failure(str(error), "Edit the config as that says")
    except ImportError as error:
        return failure(f"the estimator does not load: {error}", "Fix the numpy check first")
