"""A live ROS robot's messages as events. Its first moments are judged as a bag, whose reader then takes the rest."""

import heapq
import itertools
import math
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

from hostlink.formats.bags.bag import Bag, ReadState
from hostlink.formats.bags.messages import Located, pose_of, speeds_of
from hostlink.formats.bags.mounting import frame_of
from hostlink.formats.bags.ordering import LONGEST_DELAY_S, StampOrder, with_samples_joined
from hostlink.formats.bags.storage import BadMessage, Messages, decode
from hostlink.formats.bags.topics import NONE, ODOMETRY, role_of
from hostlink.formats.bags.unindexed import Message
from hostlink.formats.common.odometry import HeldSpeeds, Pose, PoseSteps, speeds_hold_s
from hostlink.model.events import Carried, Drive, Event, Fix

CLOCK_RESTARTS = "restarts of the ROS clock"
TOO_EARLY = "ros messages from before the start"

_MOST_HEARD, _MOST_HEARD_BYTES = 5000, 8 << 20  # of each topic
_LEAST_HOLD_S = 0.2
_EARLIEST_INTERVAL = 0.8  # of a topic's last one, after which its next message may be stamped
_TRUSTED_S = 60.0  # a topic whose stamps have fitted keeps them this far, as when a bag is played fast
_CREEP = 0.01  # in m/s or rad/s
_POSES_KEPT = 4096
_UNFILLED_S = 0.5  # for which a moving robot may keep its first pose, before its poses are taken to be unfilled


class Heard(Messages):
    """Each topic's latest messages, while the topics are being chosen."""

    is_whole = False

    def __init__(self) -> None:
        self.kinds, self.totals = {}, Counter()
        self.dropped: Counter[str] = Counter()  # by topic
        self._queues: dict[str, deque[tuple[int, Message]]] = {}
        self._bytes, self._numbers = Counter[str](), itertools.count()

    def add(self, message: Message) -> None:
        topic, queue = message.topic, self._queues.setdefault(message.topic, deque())
        queue.append((next(self._numbers), message))
        self._bytes[topic] += len(message.data)
        while len(queue) > _MOST_HEARD or (len(queue) > 1 and self._bytes[topic] > _MOST_HEARD_BYTES):
            self._bytes[topic] -= len(queue.popleft()[1].data)
            self.dropped[topic] += 1
        self.kinds[topic], self.totals[topic] = message.kind, len(queue)

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        return (message for _, message in heapq.merge(*(self._queues.get(topic, ()) for topic in topics)))

    def lacking(self, named: Sequence[tuple[str, str]]) -> list[str]:
        """What must still be heard before a start."""
        topics, roles = {topic.strip("/") for topic in self.kinds}, set(map(role_of, self.kinds.values()))
        lacking = [name for _, name in named if name.casefold() != NONE and name.strip("/") not in topics]
        return lacking + ["an Odometry, Twist or NavSatFix topic"] * (not roles & {"motion", "fixes"})


class StampClock:
    """Time follows the leading topic's stamps, at whatever rate they run, and goes on if they begin again."""

    def __init__(self) -> None:
        self.shift_s = 0.0  # from a stamp to our time
        self._led_s = self._led_arrival_s = math.nan
        self._longest_lead_s = math.inf
        self._trusted: set[str] = set()

    def now_s(self, arrival_s: float) -> float:
        if math.isnan(self._led_s):
            return arrival_s
        # A simulated clock reads 0 until it is first published.
        return self._led_s + (max(arrival_s - self._led_arrival_s, 0.0) if self._led_arrival_s else 0.0)

    def lead(self, stamp_s: float, arrival_s: float) -> bool:
        """Take the leading topic's stamp, or 0 for none. Returns whether the stamps have begun again."""
        self._longest_lead_s, stamp_s = LONGEST_DELAY_S if stamp_s else math.inf, stamp_s or arrival_s
        if restarted := stamp_s + self.shift_s < self._led_s - LONGEST_DELAY_S:
            self.shift_s, self._trusted = self.now_s(arrival_s) + LONGEST_DELAY_S - stamp_s, set()
        self._led_s, self._led_arrival_s = stamp_s + self.shift_s, arrival_s
        return restarted

    def time_s(self, topic: str, stamp_s: float, arrival_s: float) -> float:
        """The stamp, or where there is none that fits, when the message came. This computer's clock may be stepped."""
        now_s, time_s = self.now_s(arrival_s), stamp_s + self.shift_s
        off_s = min(abs(time_s - now_s), abs(time_s - self._led_s))
        if stamp_s and off_s <= (_TRUSTED_S if topic in self._trusted else LONGEST_DELAY_S):
            self._trusted.add(topic)
            return time_s
        return min(now_s, self._led_s + self._longest_lead_s)


class OdometryTrack:
    """The odometry's recent poses. One thread adds them, and any may ask."""

    def __init__(self) -> None:
        self.frame = ""
        self._poses: deque[tuple[float, Pose]] = deque(maxlen=_POSES_KEPT)

    def add(self, time_s: float, pose: Pose, frame: str) -> None:
        self.frame = frame
        if not self._poses or time_s > self._poses[-1][0]:
            self._poses.append((time_s, pose))

    def at(self, time_s: float) -> Pose | None:
        """Between two poses, or else the nearest."""
        later: tuple[float, Pose] | None = None
        for own_s, pose in reversed(self._poses.copy()):
            if own_s <= time_s:
                return _between(pose, later[1], (time_s - own_s) / (later[0] - own_s)) if later else pose
            later = own_s, pose
        return later[1] if later else None


def _between(first: Pose, second: Pose, share: float) -> Pose:
    steps = second.x_m - first.x_m, second.y_m - first.y_m, math.remainder(second[2] - first[2], math.tau)
    return Pose(*(start + share * step for start, step in zip(first, steps, strict=True)))


class LiveReader:
    """Gives events in the order of their stamps, and holds them only while an earlier one is due."""

    def __init__(self, bag: Bag, place: Callable[[Located], Fix | None], counts: Counter[str]) -> None:
        self.bag, self.clock, self.odometry = bag, StampClock(), OdometryTrack()
        self.leader = (bag.topics.of("motion") or bag.topics.of("fixes"))[0]
        self.late_topics: dict[str, str] = {}  # those that began too late to be used, with their roles
        self.first_s = math.inf  # the earliest time of any message
        self._state = ReadState(PoseSteps(counts), HeldSpeeds(bag.hold_s), place, counts)
        self._order = StampOrder(self._state.steps, counts, _LEAST_HOLD_S, LONGEST_DELAY_S)
        self._streams: dict[str, tuple[float, float]] = {}  # each topic's last time, and the earliest of its next
        self._judged = set(bag.kinds)
        self._first_pose: Pose | None = None
        self._moving_since_s = math.inf  # by the odometry's speeds, while its pose has never changed
        self._has_poses = False

    def wants(self, topic: str, kind: str) -> bool:
        return topic in self.bag.topics.roles or (topic not in self._judged and self._is_open(role_of(kind)))

    def events(self, message: Message) -> Iterator[Event]:
        topic, arrival_s = message.topic, message.logged_ns / 1e9
        if not self.wants(topic, message.kind):
            return
        try:
            decoded = decode(message.kind, message.data)
        except BadMessage:
            self._state.counts[f"{topic}: messages that do not decode"] += 1
            return
        if topic not in self._judged and not self._adopt(message, decoded):
            return
        stamp = decoded.header.stamp if hasattr(decoded, "header") else None
        stamp_s = (stamp.sec * 10**9 + stamp.nanosec) / 10**9 if stamp else 0.0
        if not (stamp_s or arrival_s):
            self._state.counts[TOO_EARLY] += 1
            return
        if topic == self.leader and self.clock.lead(stamp_s, arrival_s):
            yield from self._restart(self.clock.now_s(arrival_s))
        time_s = self.clock.time_s(topic, stamp_s, arrival_s)
        self.first_s = min(self.first_s, time_s)
        if topic == self.leader and message.kind == ODOMETRY and self.bag.by_poses:
            yield from self._ordered(self._follow_odometry(time_s, decoded))
        self._fit_hold(topic, time_s, is_stamped=bool(stamp_s))
        yield from self._ordered(self._state.held.expire(time_s - self._order.hold_s))
        yield from self._ordered(self.bag.read(topic, time_s, decoded, self._state))

    def catch_up(self, heard: Heard) -> Iterator[Event]:
        """The events of what was heard. Nothing says where the robot was before the leading topic began."""
        topics, first = self.bag.topics.roles, next(heard.messages([self.leader]))
        self._state.counts[TOO_EARLY] += sum(heard.dropped[topic] for topic in topics)
        yield from self.events(first)  # which sets the clock that the others' stamps must fit
        for message in heard.messages(topics):
            if 0 < message.logged_ns < first.logged_ns - _LEAST_HOLD_S * 1e9:
                self._state.counts[TOO_EARLY] += 1
            elif message is not first:
                yield from self.events(message)

    def rest(self) -> Iterator[Event]:
        """What is still held, at the end."""
        return with_samples_joined(self._order.rest())

    def _ordered(self, events: Iterable[Event]) -> Iterator[Event]:
        return with_samples_joined(self._order.through(events))

    def _is_open(self, role: str | None) -> bool:
        topics = self.bag.topics
        return role is not None and role not in topics.named and (role == "channel" or not topics.of(role))

    def _adopt(self, message: Message, decoded: Any) -> bool:
        """The other roles shape the estimator, which has been made by now."""
        self._judged.add(message.topic)
        if (role := str(role_of(message.kind))) in ("channel", "fixes", "gyro"):
            self.bag.adopt(message.topic, message.kind, role, decoded)
            return True
        self.late_topics[message.topic] = role
        return False

    def _restart(self, time_s: float) -> Iterator[Event]:
        """A simulator was reset, or a bag began again, so the robot may be anywhere."""
        self._state.counts[CLOCK_RESTARTS] += 1
        yield from self.rest()
        yield from (Drive(time_s, 0.0), Carried(time_s)) if self.bag.topics.of("motion") else ()

    def _fit_hold(self, topic: str, time_s: float, is_stamped: bool) -> None:
        """A topic whose next message is due by its own rate is waited for, unless it has been missing too long."""
        if is_stamped:
            last_s = self._streams.get(topic, (-math.inf, 0.0))[0]
            self._streams[topic] = time_s, time_s + _EARLIEST_INTERVAL * (time_s - last_s)
        newest_s = max(self._order.newest_s, time_s)
        overdue_s = (newest_s - next_s for _, next_s in self._streams.values())
        self._order.hold_s = max([_LEAST_HOLD_S, *(each for each in overdue_s if each <= LONGEST_DELAY_S)])

    def _follow_odometry(self, time_s: float, message: Any) -> Iterator[Drive]:
        """A driver that fills in only the speeds shows that once the robot moves."""
        if (pose := pose_of(message)) is None:
            return
        self.odometry.add(time_s, pose, frame_of(message))
        self._first_pose = self._first_pose or pose
        self._has_poses |= pose != self._first_pose
        is_moving = max(map(abs, speeds_of(message))) > _CREEP
        self._moving_since_s = min(self._moving_since_s, time_s) if is_moving else math.inf
        if not self._has_poses and time_s > self._moving_since_s + _UNFILLED_S:
            self.bag.by_poses, self.odometry = False, OdometryTrack()
            self._state = self._state._replace(held=HeldSpeeds(speeds_hold_s(0.0, commanded=False)))
            yield from self._state.steps.stop()
