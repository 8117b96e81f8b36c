"""`fieldslap console`: the serial console's commands, from a shell on the robot."""

import argparse
import contextlib
import sys
from pathlib import Path

from hostlink.formats.common.settings import SYSTEM_CONFIG
from onboard.config import load_config
from onboard.service.console.unix_socket import ConsoleClient, socket_paths


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "words",
        nargs="*",
        metavar="WORD",
        help="one command, such as `status` or `set pose 0 0 0`; with none, read commands until `quit` or Ctrl-D",
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--config",
        type=Path,
        action="append",
        metavar="FILE",
        help="the config that `fieldslap run` was given (default: the installed service)",
    )
    where.add_argument("--state", type=Path, metavar="DIR", help="the service's [state] dir, instead of its config")


def main(args: argparse.Namespace) -> int:
    state_dir = args.state
    if args.config:
        state_dir = load_config(args.config).state.folder(args.config[0], installed=SYSTEM_CONFIG in args.config)
    with contextlib.closing(ConsoleClient(socket_paths(state_dir))) as client:
        usual_prompt = client.prompt
        if args.words:
            worked = _ask(client, " ".join(args.words))
            if client.prompt != usual_prompt:
                worked = _ask(client, _read(client.prompt) or "no")
            return 0 if worked else 1
        if sys.stdin.isatty():
            with contextlib.suppress(ImportError):
                import readline  # noqa: F401  (gives input() history and arrow keys)
            print("Type help for the commands, and quit to leave.")
        while (line := _read(client.prompt)) is not None and line.strip() not in ("quit", "exit"):
            _ask(client, line)
    return 0


def _read(prompt: str) -> str | None:
    try:
        return input(prompt if sys.stdin.isatty() else "").rstrip("\r")
    except EOFError:
        return None


def _ask(client: ConsoleClient, line: str) -> bool:
    answer = client.ask(line)
    for text in answer:
        print(text, flush=True)
    return not any(text.startswith("error:") for text in answer)
