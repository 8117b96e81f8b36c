"""Getting every record exactly once and in order: live poses when they follow on, and fetching for the rest."""

import math
import time
from collections import deque
from collections.abc import Callable

from hostlink.link.host.connection import MALFORMED_MESSAGES, Connection
from hostlink.link.protocol.messages import MAX_BATCH_BYTES, Fetch, FetchedStream, Hello, Poses, Records, Request
from hostlink.recording.records import Malformed
from hostlink.recording.streams import Position

MAX_WAITING_POSES = 20_000
REPLY_TIMEOUT_S = 60.0
MIN_BATCH_BYTES, FIRST_BATCH_BYTES = 2 << 10, 8 << 10


class Requester:
    """One bulk request at a time, sized so that its reply holds up live data for well under a second."""

    def __init__(self, connection: Connection) -> None:
        self.batch_bytes = FIRST_BATCH_BYTES
        self._connection = connection
        self._asked_s: float | None = None

    def is_free(self) -> bool:
        if self._connection.hello and self._asked_s is not None:
            silent_s = time.monotonic() - max(self._asked_s, self._connection.partial_received_s)
            if silent_s > REPLY_TIMEOUT_S:
                self._asked_s = None
                self._connection.reconnect("the robot left a request unanswered", retry_s=0)
        return self._asked_s is None and self._connection.hello is not None

    def ask(self, request: Request) -> None:
        if self._connection.send(request):
            self._asked_s = time.monotonic()

    def answered(self, was_full: bool = False) -> None:
        if self._asked_s is not None:
            took_s = time.monotonic() - self._asked_s
            if took_s > 1.0:
                self.batch_bytes = max(self.batch_bytes // 2, MIN_BATCH_BYTES)
            elif took_s < 0.25 and was_full:
                self.batch_bytes = min(self.batch_bytes * 2, MAX_BATCH_BYTES)
        self._asked_s = None

    def reset(self) -> None:
        self._asked_s, self.batch_bytes = None, min(self.batch_bytes, FIRST_BATCH_BYTES)


class StreamSync:
    """Copies one stream. `deliver` gets each record's place and bytes; `lost` the numbers that the robot lacks."""

    def __init__(
        self,
        stream: FetchedStream,
        connection: Connection,
        deliver: Callable[[Position, bytes], None],
        lost: Callable[[int, int], None],
    ) -> None:
        self.stream = stream
        self.wanted = Position(0, 0)
        self.end: Position | None = None  # nothing at or past this is taken
        self.config = ""
        self.caught_up = False  # the robot has said, on this connection, that its disk holds no more
        self._connection = connection
        self._deliver = deliver
        self._lost = lost
        self._waiting: deque[tuple[Position, bytes]] = deque(maxlen=MAX_WAITING_POSES)  # live, ahead of `wanted`
        self._session = 0
        self._roughly = False
        self._idle_since_s = -math.inf

    @property
    def is_finished(self) -> bool:
        return self.end is not None and self.wanted >= self.end

    def restart(self, wanted: Position, roughly: bool = False) -> None:
        """With `roughly`, nothing before the first record that comes is reported as lost."""
        self.wanted, self._roughly = wanted, roughly
        self._waiting.clear()

    def on_hello(self, hello: Hello) -> None:
        self._session, self.caught_up = hello.session, False

    def on_live(self, message: Poses) -> None:
        for offset, record in enumerate(message.records):
            self._waiting.append((Position(self._session, message.first + offset), bytes(record)))
        self._take_waiting(before=self.wanted)

    def on_records(self, message: Records) -> None:
        try:
            records = message.unpack()
        except Malformed:
            self._connection.counts[MALFORMED_MESSAGES] += 1
            self.caught_up, self._idle_since_s = True, time.monotonic()
            return
        first = Position(message.session, message.first)
        self._take_waiting(before=first)
        self.config = message.config or self.config
        self._move_to(first)
        for offset, record in enumerate(records):
            self._take(Position(first.session, first.sequence + offset), record)
        self._take_waiting(before=self.wanted)
        self.caught_up = not (message.more and records)
        self._idle_since_s = time.monotonic()

    def request(self, batch_bytes: int, poll_s: float | None) -> Fetch | None:
        """What to ask for now, if anything. Without `poll_s`, live messages are trusted to show what is new."""
        if self.is_finished:
            return None
        if self._waiting or self.end is not None:
            poll_s = 0.3  # they are not on the robot's disk yet, but will be within a second
        if self.caught_up and (poll_s is None or time.monotonic() - self._idle_since_s < poll_s):
            return None
        return Fetch(self.stream, *self.wanted, batch_bytes)

    def give_up_waiting(self) -> None:
        """Keep the live poses that a gap was holding back, when the gap can no longer be filled."""
        if self._waiting:
            self._take_waiting(before=self._waiting[-1][0])

    def _take_waiting(self, before: Position) -> None:
        """The robot's disk has nothing between `wanted` and `before`, so live poses there need wait no longer."""
        while self._waiting and self._waiting[0][0] <= max(self.wanted, before):
            if self.end is not None and self._waiting[0][0] >= self.end:
                return
            self._take(*self._waiting.popleft())

    def _take(self, position: Position, record: bytes) -> None:
        if position >= self.wanted and (self.end is None or position < self.end):
            self._move_to(position)
            self.wanted, self._roughly = Position(position.session, position.sequence + 1), False
            self._deliver(position, record)

    def _move_to(self, position: Position) -> None:
        position = min(position, self.end or position)
        if position > self.wanted:
            if position.sequence > self.wanted.sequence and not self._roughly:
                self._lost(self.wanted.sequence, position.sequence - 1)
            self.wanted = position
