"""Looking at ZeroMQ's connections by their descriptors."""

import fcntl
import socket

from hostlink.link.protocol.tcp import borrowed


def test_a_descriptor_that_has_become_a_files_does_not_keep_that_file_open(tmp_path):
    for _ in range(2):
        with (tmp_path / "lock").open("ab") as file, borrowed(file.fileno()) as connection:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)  # raises if a copy still holds the lock
            assert connection is None


def test_a_borrowed_connection_stays_open_for_its_owner():
    near, far = socket.socketpair()
    with near, far:
        with borrowed(near.fileno()) as connection:
            connection.sendall(b"a")
        near.sendall(b"b")
        assert far.recv(2, socket.MSG_WAITALL) == b"ab"
