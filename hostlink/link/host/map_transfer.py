"""Sending a map file to a robot, and fetching the robot's own. Both go on from where an outage left them."""

import contextlib
import math
import secrets
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from hostlink.link.host.connection import SILENCE_S, Connection
from hostlink.link.protocol.map_messages import (
    MAX_FILE_BYTES,
    PART_BYTES,
    GetMapFile,
    MapFilePart,
    PutMap,
    PutMapPart,
    PutMapState,
    digest_of,
)
from hostlink.link.protocol.messages import MAX_BATCH_BYTES, Hello, Request
from hostlink.model.errors import InputError, RunError

WAIT_S = 60.0
WINDOW_PARTS = 16  # between two reports of progress, which a slow radio must carry within the wait
FETCH_BYTES = MAX_BATCH_BYTES // 4
POLL_S = 0.2

Progress = Callable[[int, int], None]  # bytes done, and in all
Answer = TypeVar("Answer", PutMapState, MapFilePart)


def send_map(address: str, data: bytes, wait_s: float = WAIT_S, progress: Progress = lambda *_: None) -> None:
    """Returns once the robot has taken it. Raises InputError, with the robot's cause, if it is refused."""
    put = PutMap(secrets.randbits(52), digest_of(data), len(data))
    with contextlib.closing(_Dialogue(address, wait_s)) as robot:
        parts: list[PutMapPart] = []
        received, was_checking = -1, False
        while (answer := robot.ask(put, PutMapState, parts)).state != "taken":
            if answer.state == "refused":
                raise InputError(f"{robot.address} refused the map, and keeps its own: {answer.cause}")
            if was_checking and answer.state == "receiving":  # sending it again might only restart it again
                raise RunError(f"{robot.address} restarted while it was taking the map; see its log")
            if answer.received != received:
                received = answer.received
                robot.made_progress()
                progress(received, len(data))
            if was_checking := answer.state == "checking":
                robot.doing = "the robot has all of the map, and may yet take it"
                time.sleep(POLL_S)
            offsets = range(received, len(data), PART_BYTES)[:WINDOW_PARTS]
            parts = [PutMapPart(put.ticket, offset, data[offset : offset + PART_BYTES]) for offset in offsets]


def fetch_map(address: str, wait_s: float = WAIT_S, progress: Progress = lambda *_: None) -> bytes:
    """The robot's map file, as of now."""
    with contextlib.closing(_Dialogue(address, wait_s)) as robot:
        revision, digest, data = 0, b"", bytearray()
        while True:
            part = robot.ask(GetMapFile(revision, len(data), FETCH_BYTES), MapFilePart)
            if part.cause:
                raise RunError(f"{robot.address} gave no map: {part.cause}")
            if part.total > MAX_FILE_BYTES or len(data) > MAX_FILE_BYTES:
                raise RunError(f"{robot.address}: its map is larger than the link's limit of {MAX_FILE_BYTES} bytes")
            if (part.revision, part.digest) != (revision, digest):  # another file: the robot may have restarted
                revision, digest, data = part.revision, part.digest, bytearray()
            if not part.data:
                time.sleep(POLL_S)
            elif part.offset == len(data):
                data += part.data
                robot.made_progress()
                progress(len(data), part.total)
                if len(data) >= part.total:
                    if digest_of(data) != digest:
                        raise RunError(f"{robot.address}: the map was damaged on its way; try again")
                    return bytes(data)


class _Dialogue:
    """One question at a time, put again after each reconnection, until `wait_s` passes with no progress."""

    def __init__(self, address: str, wait_s: float) -> None:
        self.doing = "nothing has changed"
        self._connection = Connection(address, live=False)
        self.address = self._connection.address
        self._wait_s = wait_s
        self.made_progress()

    def made_progress(self) -> None:
        self._give_up_s = time.monotonic() + self._wait_s

    def ask(self, question: Request, kind: type[Answer], first: Sequence[Request] = ()) -> Answer:
        connection, ask_at_s = self._connection, 0.0
        while (now_s := time.monotonic()) < self._give_up_s:
            if connection.refusal:
                raise InputError(f"{self.address}: {connection.refusal}")
            if connection.hello and now_s >= ask_at_s:
                sent = all(connection.send(request) for request in (*first, question))
                first, ask_at_s = (), math.inf if sent else now_s + POLL_S
            replies = connection.receive(POLL_S)
            if any(isinstance(reply, Hello) for reply in replies):
                first, ask_at_s = (), 0.0
            if answers := [reply for reply in replies if isinstance(reply, kind)]:
                return answers[-1]
        problem = connection.problem or "no progress"
        if connection.heard_s is not None and connection.heard_s > self._give_up_s - min(self._wait_s / 2, SILENCE_S):
            problem = "the robot answers, but the map does not move; if its fieldslap is older than this, upgrade it"
        raise RunError(f"{self.address}: gave up after {self._wait_s:g} s: {problem}; {self.doing}")

    def close(self) -> None:
        self._connection.close()
