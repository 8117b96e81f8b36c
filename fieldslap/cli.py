"""The `fieldslap` command: finds a subcommand, imports only that, and turns errors into exit codes."""

import argparse
import atexit
import gc
import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence

from hostlink.model.errors import InputError, RunError, printable
from onboard.runtime import heap

# Each command's module, which has `add_arguments(parser)` and `main(args)`, and its summary.
COMMANDS = {
    "demo": ("onboard.sim.demo", "drive a simulated robot through the real loop, link and report"),
    "map": ("calibration.survey.map.command", "map a survey's table, workbook, NMEA log or GPX file, with error bars"),
    "run": ("onboard.service.run", "run the robot's service"),
    "ros": ("onboard.ros.command", "map and localise as a live ROS 2 node"),
    "replay": (
        "onboard.replay.command",
        "run the robot's estimator over run folders, recordings, ROS bags or ArduPilot logs",
    ),
    "console": ("onboard.service.console.shell", "open the running robot's diagnostics console"),
    "install": ("onboard.service.setup.install", "set up the systemd service, its user and a config"),
    "doctor": ("onboard.service.setup.doctor", "check this robot and print the fix for each fault"),
    "bench": ("onboard.sim.bench", "measure the frame rate and map size that this computer sustains"),
    "capture": ("hostlink.link.host.capture", "record robots on a host"),
    "pair": ("hostlink.link.pair", "let a host talk to a robot, or revoke it"),
    "send-fixes": ("hostlink.link.host.send_fixes", "send position fixes from standard input to a robot"),
    "send-map": ("onboard.service.saved_maps.send", "give a running robot a saved map"),
    "fetch-map": ("onboard.service.saved_maps.fetch", "get a running robot's map as a map file"),
    "watch": ("hostlink.dashboard.watch", "show robots or a recording on a live page"),
    "export": ("hostlink.export.command", "convert a recording or result for other tools"),
    "calibrate": ("calibration.fits.command", "fit a robot's mirror, wheels, ceiling camera, field or visual map"),
    "track": ("calibration.fits.ceiling.track", "follow the robot in a ceiling camera's pictures"),
    "locate": ("calibration.fits.visual.locate", "find where one mirror image was taken"),
    "refine": ("calibration.refine.command", "find the best track and map from a whole drive at once"),
    "fuse": ("calibration.survey.fuse.command", "make one map from many sensors at uncertain positions"),
    "regress": ("calibration.survey.regress.command", "predict a field from readings at uncertain positions"),
    "reproduce": ("calibration.papers.command", "rerun the papers' studies and set our figures beside theirs"),
}

# These use the robot's serial ports, Unix sockets or systemd, or a pseudo-terminal. `doctor --lines` only reads a file.
ROBOT_COMMANDS = ("run", "ros", "install", "console", "doctor", "demo")


class _PrintableFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version  # slow to import, so only when asked

        print(f"fieldslap {version('fieldslap')}")
        parser.exit()


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fieldslap",
        description="Map a field with error bars from a small robot, and use the map to localise it.",
        epilog="`fieldslap COMMAND --help` describes one command. Start with `fieldslap demo` or `fieldslap map`.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version and exit")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (module_name, summary) in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        if name == chosen:
            with heap.importing():
                module = importlib.import_module(module_name)
            module.add_arguments(subparser)
            subparser.set_defaults(main=module.main)
    return parser


def _check_system(args: argparse.Namespace) -> None:
    if args.command not in ROBOT_COMMANDS or getattr(args, "lines", None):
        return
    try:
        importlib.import_module("termios")
    except ImportError:
        raise RunError("this command needs Linux; run it on the robot, or in WSL") from None


def main(argv: Sequence[str] | None = None) -> int:
    """Exit 0 on success, 2 for bad input, 1 otherwise."""
    # Spinning BLAS threads slow small solves; the setting only counts before numpy is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    atexit.register(gc.freeze)  # Python would otherwise search the libraries for garbage as it exits.
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # redirected on Windows, it has a code page that lacks most letters
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(_PrintableFormatter("%(message)s"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    for package in ("onboard", "hostlink", "calibration"):
        logging.getLogger(package).setLevel(logging.INFO)
    args = _parser(words[0] if words else None).parse_args(words)
    try:
        _check_system(args)
        return int(args.main(args))
    except (InputError, RunError, OSError) as error:
        print(f"fieldslap {args.command}: {printable(str(error))}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print(f"fieldslap {args.command}: interrupted", file=sys.stderr)
        return 1
