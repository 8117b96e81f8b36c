"""`fieldslap watch`."""

import argparse
import errno
import secrets
import webbrowser
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from hostlink.dashboard.feeds import Feed, LiveFeed, SavedFeed
from hostlink.dashboard.server import Dashboard
from hostlink.link.host.phone_link import page_urls, print_invitation
from hostlink.link.protocol.keys import PAGE_SECRET_BYTES, as_page_secret
from hostlink.link.protocol.settings import EVERY_ADDRESS, PAGE_PORT, Address, is_ip_address
from hostlink.model.errors import InputError
from hostlink.recording.saved import is_address, open_saved

MAX_ROBOTS = 64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources", nargs="+", metavar="SOURCE", help="a robot's HOST:PORT, a recording or a result folder"
    )
    parser.add_argument("--port", type=int, help=f"the page's port (default {PAGE_PORT}, or a free one; 0 for any)")
    parser.add_argument("--open", action="store_true", help="open the page in the default browser")
    parser.add_argument(
        "--share", action="store_true", help="serve the local network, behind a secret link, and print its QR code"
    )
    parser.add_argument("--share-on", metavar="ADDRESS", help="as --share, but only on this address of this machine")


def main(args: argparse.Namespace) -> int:
    if args.port is not None and not 0 <= args.port <= 65535:
        raise InputError(f"--port {args.port}: a port is from 0 to 65535")
    if args.share_on and not is_ip_address(args.share_on):
        raise InputError(f"--share-on {args.share_on}: give an IP address with no port, such as 192.168.1.20")
    shared = args.share or args.share_on
    sources = [each for text in args.sources for each in ([text] if is_address(text) else open_saved(Path(text)))]
    if len(sources) > MAX_ROBOTS:
        raise InputError(f"{len(sources)} robots, past the limit of {MAX_ROBOTS} for one page")
    with ExitStack() as stack:
        feeds: list[Feed] = [
            stack.enter_context(LiveFeed(source) if isinstance(source, str) else SavedFeed(source))
            for source in sources
        ]
        secret = as_page_secret(secrets.token_bytes(PAGE_SECRET_BYTES))
        dashboard = stack.enter_context(_listen(feeds, args, (lambda: secret) if shared else None))
        with suppress(KeyboardInterrupt):
            urls = page_urls(dashboard.address, secret) if shared else [f"http://{dashboard.address}/"]
            print(f"Open {urls[0]} in a browser. Ctrl-C stops.", flush=True)
            if shared:
                print_invitation(urls)
            if args.open:
                webbrowser.open(urls[0])
            dashboard.serve_forever()
    return 0


def _listen(feeds: list[Feed], args: argparse.Namespace, secret: Callable[[], str] | None) -> Dashboard:
    host = args.share_on or (EVERY_ADDRESS if args.share else "127.0.0.1")
    port = PAGE_PORT if args.port is None else args.port
    try:
        return Dashboard(feeds, Address(host, port), secret)
    except OSError as error:
        if args.port is None and error.errno == errno.EADDRINUSE:
            return Dashboard(feeds, Address(host, 0), secret)
        if args.share_on and error.errno not in (errno.EADDRINUSE, errno.EACCES):
            raise InputError(f"--share-on {host}: that is not an address of this machine") from error
        raise InputError(f"--port {port}: {error.strerror}; choose another") from error
