"""The key that lets the robot's own accounts into the installed service, if they are in its group.

TCP over loopback does not say who is calling, so the service asks everyone for a key. At each start it makes one in its
runtime folder, where only its group can read it.
"""

import contextlib
import logging
import os
from pathlib import Path

import zmq

from hostlink.formats.common.settings import SYSTEM_RUNTIME_DIR
from hostlink.link.protocol.keys import Pairing, read_pairing, write_pairing
from hostlink.link.protocol.settings import Address
from hostlink.model.errors import InputError

logger = logging.getLogger(__name__)


def service_runtime_dir() -> Path | None:
    """The folder that systemd made for this process. A robot that was started by hand has none."""
    named = os.environ.get("RUNTIME_DIRECTORY")
    return Path(named) if named else None


def publish_group_key(runtime_dir: Path, port: int, robot_secret: bytes) -> bytes:
    """Returns the public key to let in."""
    pairing = Pairing(zmq.curve_public(robot_secret), zmq.curve_keypair()[1])
    try:
        write_pairing(_path(runtime_dir, port), pairing, mode=0o640)
    except OSError as error:
        logger.warning("only paired hosts can connect, since %s cannot be written: %s", runtime_dir, error.strerror)
    return pairing.host_public


def load_group_key(address: Address) -> Pairing | None:
    """None unless the installed service listens on that port of this machine, and this account may read its key."""
    for runtime_dir in filter(None, (service_runtime_dir(), SYSTEM_RUNTIME_DIR) if address.is_loopback else ()):
        with contextlib.suppress(InputError):
            return read_pairing(_path(runtime_dir, address.port))
    return None


def service_runs_here() -> bool:
    return os.path.isdir(SYSTEM_RUNTIME_DIR)


def _path(runtime_dir: Path, port: int) -> Path:
    return runtime_dir / f"link-{port}.key"
