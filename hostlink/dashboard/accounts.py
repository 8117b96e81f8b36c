"""Which of this machine's accounts may open the page. Only Linux says who is at the other end of a connection."""

import contextlib
import os
import socket
import sys
from pathlib import Path

from hostlink.formats.common.settings import SERVICE_GROUP

_SOCKET_TABLES = (Path("/proc/net/tcp"), Path("/proc/net/tcp6"))


def is_another_account(connection: socket.socket) -> bool:
    """False for this account, root, whoever ran `sudo` and the robot's group, and where the system does not say."""
    uid = _peer_uid(connection) if hasattr(os, "getuid") else None
    if uid is None or uid in (0, os.getuid()) or str(uid) == os.environ.get("SUDO_UID"):
        return False
    import grp
    import pwd

    try:
        account = pwd.getpwuid(uid)
        return grp.getgrnam(SERVICE_GROUP).gr_gid not in os.getgrouplist(account.pw_name, account.pw_gid)
    except KeyError:
        return True


def _peer_uid(connection: socket.socket) -> int | None:
    """The owner of the socket whose two ends mirror ours. An IPv6 socket lists an IPv4 address as its last word."""
    theirs, ours = (_as_listed(*end) for end in (connection.getpeername(), connection.getsockname()))
    for table in _SOCKET_TABLES:
        with contextlib.suppress(OSError), table.open(encoding="ascii") as rows:
            for row in map(str.split, rows):
                # A closed connection stays listed for a while, with no inode and no owner.
                if row[1].endswith(theirs) and row[2].endswith(ours) and row[9] != "0":
                    return int(row[7])
    return None


def _as_listed(host: str, port: int) -> str:
    return f"{int.from_bytes(socket.inet_aton(host), sys.byteorder):08X}:{port:04X}"
