"""Following a robot live, from a thread of its own: for `watch` and the relay."""

import threading
import time
from collections import Counter, deque
from typing import Self

from hostlink.cleanup import Closable
from hostlink.link.host.connection import MALFORMED_MESSAGES, Connection
from hostlink.link.host.live import LiveState
from hostlink.link.host.stream_sync import Requester, StreamSync
from hostlink.link.protocol.keys import Pairing
from hostlink.link.protocol.messages import Closing, Done, GetPanorama, Hello, Panorama, Poses, Records, Reply
from hostlink.model.estimates import Estimate
from hostlink.recording.records import Malformed, decode_pose
from hostlink.recording.streams import Position

MAX_UNTAKEN_POSES = 100_000
PANORAMA_INTERVAL_S = 1.0


class RobotClient(Closable):
    """A robot's newest `state` and `panorama`, which any thread may read.

    `history` is how many poses from before the first connection `take_poses` begins with. Raises InputError for a
    bad address, or one that needs a pairing that this host lacks. Times are on the robot's clock, which restarts
    when it reboots.
    """

    def __init__(
        self,
        address: str,
        *,
        history: int = 0,
        panorama: bool = False,
        readings: bool = False,
        pairing: Pairing | None = None,
    ) -> None:
        self.panorama: bytes | None = None  # JPEG
        self.panorama_revision = 0
        self._connection = Connection(address, pairing=pairing, readings=readings)
        self._history = history
        self._wants_panorama = panorama
        self.state = LiveState()
        self._requester = Requester(self._connection)
        self._sync = StreamSync("poses", self._connection, self._keep_pose, self._count_lost)
        self._poses: deque[Estimate] = deque(maxlen=MAX_UNTAKEN_POSES)
        self._new_poses = threading.Event()
        self._log_id: str | None = None
        self._held_panorama, self._panorama_due_s = 0, 0.0
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"client {self.address}", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()

    def __enter__(self) -> Self:
        self.start()
        return self

    @property
    def address(self) -> str:
        return str(self._connection.address)

    @property
    def connected(self) -> bool:
        return self._connection.hello is not None

    @property
    def problem(self) -> str:
        """Why the link is down, pairing included, in words for the user. Empty while it is up."""
        return self._connection.problem

    @property
    def age_s(self) -> float | None:
        """Since the robot was last heard. Under about 2 s on a sound link."""
        heard_s = self._connection.heard_s
        return None if heard_s is None else time.monotonic() - heard_s

    @property
    def counts(self) -> Counter[str]:
        return Counter(dict(self._connection.counts))

    def take_poses(self, timeout_s: float = 0.0) -> list[Estimate]:
        """Every pose since the last call, once and in order, those of an outage too. Waits if there is none."""
        self._new_poses.clear()
        if not self._poses:
            self._new_poses.wait(timeout_s)
        return [self._poses.popleft() for _ in range(len(self._poses))]

    def _run(self) -> None:
        while not self._stopping.is_set():
            for message in self._connection.receive(0.1):
                try:
                    self._handle(message)
                except Malformed:
                    self._connection.counts[MALFORMED_MESSAGES] += 1
            if self._requester.is_free():
                self._ask()
        self._connection.close()

    def _handle(self, message: Reply) -> None:
        match message:
            case Hello():
                self._requester.reset()
                self._sync.on_hello(message)
                self._held_panorama = 0
                if message.log_id != self._log_id:
                    self._log_id = message.log_id
                    first = max(message.next_pose - self._history, 0)
                    self._sync.restart(Position(message.session, first), roughly=True)
            case Poses():
                self._sync.on_live(message)
            case Records(stream="poses"):
                self._requester.answered(message.more)
                self._sync.on_records(message)
            case Panorama():
                self._requester.answered()
                if message.jpeg:
                    self.panorama, self._held_panorama = message.jpeg, message.revision
                    self.panorama_revision += 1
            case Closing():
                self._connection.send(Done())
        self.state.apply(message)

    def _ask(self) -> None:
        if self._wants_panorama and time.monotonic() >= self._panorama_due_s:
            self._panorama_due_s = time.monotonic() + PANORAMA_INTERVAL_S
            self._requester.ask(GetPanorama(self._held_panorama))
        elif request := self._sync.request(self._requester.batch_bytes, poll_s=None):
            self._requester.ask(request)

    def _keep_pose(self, _: Position, record: bytes) -> None:
        try:
            pose = decode_pose(record).estimate()
        except Malformed:
            self._connection.counts[MALFORMED_MESSAGES] += 1
            return
        if len(self._poses) == MAX_UNTAKEN_POSES:
            self._connection.counts["poses that were never taken"] += 1
        self._poses.append(pose)
        self._new_poses.set()

    def _count_lost(self, first: int, last: int) -> None:
        self._connection.counts["poses that the robot no longer holds"] += last - first + 1
