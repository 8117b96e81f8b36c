"""The process in which a robot serves its own page. It reads its job from its input, and ends when that closes."""

import contextlib
import os
import secrets
import socket
import sys
import threading
import time
from pathlib import Path

import msgspec

from hostlink.dashboard.feeds import LiveFeed
from hostlink.dashboard.server import Dashboard
from hostlink.link.protocol.keys import RobotKeys
from hostlink.link.protocol.page_job import PageJob
from hostlink.link.protocol.settings import Address
from hostlink.model.errors import InputError

NICENESS = 10
SECRET_CHECK_S = 1.0


class _KeptSecret:
    """Read again now and then, so that a new link takes effect with no restart."""

    def __init__(self, keys: RobotKeys) -> None:
        self._keys, self._secret, self._read_s = keys, keys.page_secret(), time.monotonic()

    def __call__(self) -> str:
        if time.monotonic() - self._read_s > SECRET_CHECK_S:
            self._read_s = time.monotonic()
            try:
                self._secret = self._keys.page_secret()
            except (InputError, OSError):
                self._secret = secrets.token_hex()  # a file that cannot be read lets nobody in
        return self._secret


def main() -> None:
    job = msgspec.json.decode(sys.stdin.buffer.readline(), type=PageJob)
    os.nice(NICENESS)
    with contextlib.ExitStack() as stack:
        try:
            secret = _KeptSecret(RobotKeys(Path(job.state_dir)))
            feeds: list[LiveFeed] = []
            dashboard = stack.enter_context(Dashboard(feeds, Address.parse(job.listen), secret))
            feeds.append(stack.enter_context(LiveFeed(job.robot, socket.gethostname(), job.pairing)))
        except InputError as error:
            sys.exit(str(error))
        except OSError as error:
            sys.exit(f"{error.filename or job.listen}: {error.strerror}")
        threading.Thread(target=dashboard.serve_forever, daemon=True).start()
        print(job.SERVING, dashboard.address, flush=True)
        sys.stdin.buffer.read()


if __name__ == "__main__":
    main()
