"""The `fieldslap` command: finds a subcommand, imports only that, and turns errors into exit codes."""

import argparse
import importlib
import logging
import os
import sys
from collections.abc import Sequence

from calibration.commands import COMMANDS as CALIBRATION_COMMANDS
from hostlink.commands import COMMANDS as HOSTLINK_COMMANDS
from hostlink.model.errors import InputError, RunError, printable
from onboard.commands import COMMANDS as ONBOARD_COMMANDS

COMMANDS = {**ONBOARD_COMMANDS, **HOSTLINK_COMMANDS, **CALIBRATION_COMMANDS}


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
        epilog="`fieldslap COMMAND --help` describes one command. Start with `fieldslap demo`.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version and exit")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (module_name, summary) in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        if name == chosen:
            module = importlib.import_module(module_name)
            module.add_arguments(subparser)
            subparser.set_defaults(main=module.main)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Exit 0 on success, 2 for bad input, 1 otherwise."""
    # Spinning BLAS threads slow small solves; the setting only counts before numpy is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    words = list(sys.argv[1:] if argv is None else argv)
    handler = logging.StreamHandler()
    handler.setFormatter(_PrintableFormatter("%(message)s"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    for package in ("onboard", "hostlink", "calibration"):
        logging.getLogger(package).setLevel(logging.INFO)
    args = _parser(words[0] if words else None).parse_args(words)
    try:
        return int(args.main(args))
    except (InputError, RunError, OSError) as error:
        print(f"fieldslap {args.command}: {printable(str(error))}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print(f"fieldslap {args.command}: interrupted", file=sys.stderr)
        return 1
