"""`fieldslap watch`."""

import argparse
import errno
import webbrowser
from contextlib import ExitStack, suppress
from pathlib import Path

from hostlink.dashboard.feeds import Feed, LiveFeed, SavedFeed
from hostlink.dashboard.server import Dashboard
from hostlink.model.errors import InputError
from hostlink.recording.saved import is_address, open_saved

DEFAULT_PORT = 7708
MAX_ROBOTS = 64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources", nargs="+", metavar="SOURCE", help="a robot's HOST:PORT, a recording or a result folder"
    )
    parser.add_argument("--port", type=int, help=f"the page's port (default {DEFAULT_PORT}, or a free one; 0 for any)")
    parser.add_argument("--open", action="store_true", help="open the page in the default browser")


def main(args: argparse.Namespace) -> int:
    if args.port is not None and not 0 <= args.port <= 65535:
        raise InputError(f"--port {args.port}: a port is from 0 to 65535")
    sources = [each for text in args.sources for each in ([text] if is_address(text) else open_saved(Path(text)))]
    if len(sources) > MAX_ROBOTS:
        raise InputError(f"{len(sources)} robots, past the limit of {MAX_ROBOTS} for one page")
    with ExitStack() as stack:
        feeds: list[Feed] = [
            stack.enter_context(LiveFeed(source) if isinstance(source, str) else SavedFeed(source))
            for source in sources
        ]
        dashboard = stack.enter_context(_listen(feeds, args.port))
        with suppress(KeyboardInterrupt):
            print(f"Open {dashboard.url} in a browser. Ctrl-C stops.", flush=True)
            if args.open:
                webbrowser.open(dashboard.url)
            dashboard.serve_forever()
    return 0


def _listen(feeds: list[Feed], port: int | None) -> Dashboard:
    try:
        return Dashboard(feeds, DEFAULT_PORT if port is None else port)
    except OSError as error:
        if port is None and error.errno == errno.EADDRINUSE:
            return Dashboard(feeds, 0)
        raise InputError(f"--port {port or DEFAULT_PORT}: {error.strerror}; choose another") from error
