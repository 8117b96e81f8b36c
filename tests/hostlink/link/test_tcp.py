"""Looking at ZeroMQ's connections by their descriptors."""

import socket

from hostlink.link.protocol.tcp import borrowed
from hostlink.recording.streams import lock_folder


def test_a_descriptor_that_has_become_a_files_does_not_keep_that_file_open(tmp_path):
    with lock_folder(tmp_path) as lock, borrowed(lock.fileno()) as connection:
        assert connection is None
    lock_folder(tmp_path).close()  # raises if a copy still holds the lock


def test_a_borrowed_connection_stays_open_for_its_owner():
    near, far = socket.socketpair()
    with near, far:
        with borrowed(near.fileno()) as connection:
            connection.sendall(b"a")
        near.sendall(b"b")
        assert far.recv(2, socket.MSG_WAITALL) == b"ab"
