"""A bag's messages as events in time order, in bounded memory."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hostlink.formats.bags.images import encode_image
from hostlink.formats.bags.storage import BadMessage, Storage
from hostlink.formats.bags.topics import COMPRESSED_IMAGE, ODOMETRY, SCALARS, channel_name, choose_topics
from hostlink.formats.earth import MAX_DISTANCE_M, TangentPlane
from hostlink.formats.odometry import Pose, PoseSteps, yaw_rad
from hostlink.formats.runs import merge_order
from hostlink.model.events import Drive, Event, Fix, Frame, Gyro, Sample

UNSTATED_SIGMA_M = 3.0
LONGEST_DELAY_S = 2.0  # from a message's stamp to its logging; a stamp farther off is on another clock

_MOST_WAITING, _MOST_WAITING_BYTES = 100_000, 128 << 20
_LONGEST_ODOMETRY_GAP_S = 30.0
_MESSAGES_SAMPLED = 200
_MICROTESLAS = 1e6
_LEAST_GRAVITY_M_S2 = 7.0


class Located(NamedTuple):
    time_s: float
    longitude_deg: float
    latitude_deg: float
    sigma_m: float


class Bag:
    """Each method reads the bag afresh."""

    def __init__(self, path: Path, named: Sequence[tuple[str, str]] = (), fixes: bool = True) -> None:
        self.path, self.counts = path, Counter[str]()
        self._storage = Storage(path)
        self.kinds = self._storage.kinds
        self.topics = choose_topics(path, self.kinds, named, fixes)
        self._notes: list[str] = []
        self._read = self._total = 0
        self._offset_ns: int | None = None  # from the motion's stamps to its logging, if their clocks differ
        self._by_poses = self._has_poses()
        self._offset_ns = self._offset_ns or 0
        self._gyro_axis, self._gyro_sign = self._upward_axis()

    @property
    def vector(self) -> tuple[str, ...]:
        """The magnetic field's channels: forward, left and up."""
        return tuple(f"{channel_name(topic)}_{axis}" for topic in self.topics.of("magnetic") for axis in "xyz")

    @property
    def channels(self) -> tuple[str, ...]:
        return *map(channel_name, self.topics.of("channel")), *self.vector

    def leave_out(self, topic: str, why: str) -> None:
        del self.topics.roles[topic]
        self._notes.append(f"{topic} is not used: {why}")

    def warnings(self) -> list[str]:
        cut = ["the bag is cut short, damaged or was never closed; what it holds up to there was used"]
        return [f"{self.path.name}: {note}" for note in cut * self._storage.damaged + self._notes]

    def progress(self) -> float:
        return self._read / max(self._total, 1)

    def first_pose(self) -> Pose | None:
        messages = self._decoded(self.topics.of("motion") if self._by_poses else [], Counter())
        return next(filter(None, (_pose(message) for _, _, message in messages)), None)

    def first_frames(self, count: int) -> list[Frame]:
        events = self._events(self.topics.of("frames"), None, Counter(), PoseSteps(Counter()))
        return [event for event in itertools.islice(events, count) if isinstance(event, Frame)]

    def motion_and_fixes(self) -> Iterator[Drive | Located]:
        """In the order of the bag, with the fixes still in degrees."""
        steps = PoseSteps(Counter())
        for topic, time_s, message in self._decoded([*self.topics.of("motion"), *self.topics.of("fixes")], Counter()):
            if self.topics.roles[topic] == "motion":
                yield from self._motion(time_s, message, steps, Counter())
            elif located := _located(time_s, message):
                yield located
        yield from steps.stop()

    def events(self, plane: TangentPlane | None) -> Iterator[Event]:
        """Fixes are put on `plane`. Readings of one moment become one sample, as on a row of samples.csv."""
        self.counts.clear()
        steps = PoseSteps(self.counts)
        ordered = _in_order(self._events(list(self.topics.roles), plane, self.counts, steps), steps, self.counts)
        sample: Sample | None = None
        for event in ordered:
            if (
                sample
                and isinstance(event, Sample)
                and event.time_s == sample.time_s
                and not event.values.keys() & sample.values.keys()
            ):
                sample.values.update(event.values)
                continue
            if sample:
                yield sample
            if not (sample := event if isinstance(event, Sample) else None):
                yield event
        if sample:
            yield sample

    def _decoded(self, topics: Sequence[str], counts: Counter[str]) -> Iterator[tuple[str, float, Any]]:
        """With each message's time: its stamp, or where it has none that fits, when it was logged."""
        self._read, self._total = 0, sum(self._storage.totals[topic] for topic in topics)
        longest_ns, offset_ns = int(LONGEST_DELAY_S * 1e9), self._offset_ns
        for message in self._storage.messages(topics):
            self._read += 1
            try:
                decoded = self._storage.decode(message)
            except BadMessage:
                counts[f"{message.topic}: messages that do not decode"] += 1
                continue
            stamp = decoded.header.stamp if hasattr(decoded, "header") else None
            stamp_ns = stamp.sec * 10**9 + stamp.nanosec if stamp else 0
            delay_ns = message.logged_ns - stamp_ns
            if stamp_ns and self.topics.roles[message.topic] == "motion":
                # A simulator's or a microcontroller's clock. It is followed while it runs on, but not if it restarts.
                if offset_ns is None:
                    offset_ns = self._offset_ns = delay_ns if abs(delay_ns) > longest_ns else 0
                elif offset_ns and abs(delay_ns - offset_ns) <= longest_ns:
                    offset_ns = delay_ns
            logged_ns = message.logged_ns - (offset_ns or 0)
            fits = stamp is not None and abs(logged_ns - stamp_ns) <= longest_ns
            yield message.topic, (stamp_ns if fits else logged_ns) / 10**9, decoded

    def _events(
        self, topics: Sequence[str], plane: TangentPlane | None, counts: Counter[str], steps: PoseSteps
    ) -> Iterator[Event]:
        for topic, time_s, message in self._decoded(topics, counts):
            role = self.topics.roles[topic]
            try:
                if role == "motion":
                    yield from self._motion(time_s, message, steps, counts)
                elif role == "gyro":
                    (rate,) = _finite(getattr(message.angular_velocity, self._gyro_axis))
                    yield Gyro(time_s, self._gyro_sign * rate)
                elif role == "fixes":
                    yield _fix(_located(time_s, message), plane)
                elif role == "frames":
                    image = message.data.tobytes() if self.kinds[topic] == COMPRESSED_IMAGE else encode_image(message)
                    yield Frame(time_s, image, f"{self.path}: {topic} at {time_s:.3f} s")
                elif role == "magnetic":
                    parts = _finite(*(_MICROTESLAS * getattr(message.magnetic_field, axis) for axis in "xyz"))
                    yield Sample(time_s, dict(zip(self.vector, parts, strict=True)))
                else:
                    (value,) = _finite(getattr(message, SCALARS[self.kinds[topic]]))
                    yield Sample(time_s, {channel_name(topic): value})
            except ValueError as cause:
                counts[f"{topic}: {cause}"] += 1

    def _motion(self, time_s: float, message: Any, steps: PoseSteps, counts: Counter[str]) -> Iterator[Drive]:
        if self._by_poses and (pose := _pose(message)):
            yield from steps.to(time_s, pose)
        elif not self._by_poses and all(map(math.isfinite, speeds := _speeds(message))):
            yield Drive(time_s, speeds[0], speeds[1], None, speeds[2])
        else:
            counts["motion messages that are not finite"] += 1

    def _has_poses(self) -> bool:
        """Poses lose nothing between messages, so they are preferred. Some drivers fill in only the speeds."""
        topics = self.topics.of("motion")
        first, moved = None, 0
        for _, _, message in self._decoded(topics, Counter()):  # which also settles the clock
            if self.kinds[topics[0]] != ODOMETRY:
                return False
            first = first or _pose(message)
            if _pose(message) not in (first, None):
                return True
            if (moved := moved + any(_speeds(message))) > 50 * _MESSAGES_SAMPLED:
                break
        return not moved

    def _upward_axis(self) -> tuple[str, float]:
        """The sensor's axis that points up, by gravity. A board is often mounted on its side or upside down."""
        for topic in self.topics.of("gyro"):
            messages = [each for _, _, each in itertools.islice(self._decoded([topic], Counter()), _MESSAGES_SAMPLED)]
            if all(message.angular_velocity_covariance[0] == -1 for message in messages):
                self.leave_out(topic, "it says that it has no turn rates")
            elif not any(
                any(getattr(each.angular_velocity, axis) for axis in "xyz")
                for _, _, each in self._decoded([topic], Counter())
            ):
                self.leave_out(topic, "its turn rates are all 0")
            else:
                up = np.median(
                    [[getattr(each.linear_acceleration, axis) for axis in "xyz"] for each in messages], axis=0
                )
                index = int(np.argmax(np.abs(up)))
                if abs(up[index]) > _LEAST_GRAVITY_M_S2 and (index != 2 or up[index] < 0):
                    axis = f"{'-' if up[index] < 0 else ''}{'xyz'[index]}"
                    self._notes.append(
                        f"gravity says that the {axis} axis of {topic} is up, so turns are read about it"
                    )
                    return "xyz"[index], math.copysign(1.0, up[index])
        return "z", 1.0


def _finite(*values: float) -> tuple[float, ...]:
    if not all(map(math.isfinite, values)):
        raise ValueError("readings that are not finite")
    return tuple(map(float, values))


def _pose(odometry: Any) -> Pose | None:
    place, turn = odometry.pose.pose.position, odometry.pose.pose.orientation
    pose = Pose(place.x, place.y, yaw_rad(turn.x, turn.y, turn.z, turn.w))
    return pose if all(map(math.isfinite, pose)) else None


def _speeds(message: Any) -> tuple[float, float, float]:
    """Forward, turning and sideways."""
    while hasattr(message, "twist"):
        message = message.twist
    return message.linear.x, message.angular.z, message.linear.y


def _located(time_s: float, fix: Any) -> Located | None:
    if (
        fix.status.status < 0
        or not (abs(fix.longitude) <= 360 and abs(fix.latitude) <= 90)
        or fix.longitude == fix.latitude == 0
    ):
        return None
    variance_m2 = float(fix.position_covariance[0] + fix.position_covariance[4]) / 2
    return Located(
        time_s, fix.longitude, fix.latitude, math.sqrt(variance_m2) if 0 < variance_m2 < 1e12 else UNSTATED_SIGMA_M
    )


def _fix(located: Located | None, plane: TangentPlane | None) -> Fix:
    if located is None or plane is None:
        raise ValueError("messages with no fix")
    x_m, y_m = plane.to_metres(np.array([located[1:3]]))[0].tolist()
    if not math.hypot(x_m, y_m) <= MAX_DISTANCE_M:
        raise ValueError("fixes too far from the origin")
    return Fix(located.time_s, x_m, y_m, located.sigma_m)


def _in_order(events: Iterable[Event], steps: PoseSteps, counts: Counter[str]) -> Iterator[Event]:
    """Events wait for any that were stamped earlier and logged later, and for the odometry's next pose."""
    waiting: list[tuple[tuple[float, int], bool, int, Event]] = []
    numbers, held_bytes, newest_s, given_s = itertools.count(), 0, -math.inf, -math.inf

    def hold(event: Event) -> None:
        heapq.heappush(waiting, (merge_order(event), isinstance(event, Frame | Gyro), next(numbers), event))

    for event in events:
        if event.time_s < given_s and not isinstance(event, Drive):
            counts["messages too far out of time order"] += 1
            continue
        hold(event)
        held_bytes += len(event.image) if isinstance(event, Frame) else 0
        newest_s = max(newest_s, event.time_s)
        while waiting:
            time_s = waiting[0][0][0]
            full = len(waiting) > _MOST_WAITING or held_bytes > _MOST_WAITING_BYTES
            if not full and time_s > newest_s - 2 * LONGEST_DELAY_S:
                break
            if steps.waiting_s is not None and time_s >= steps.waiting_s:
                if not full and newest_s < steps.waiting_s + _LONGEST_ODOMETRY_GAP_S:
                    break
                for stop in steps.stop(newest_s):  # the odometry is silent; its next step will be taken from now
                    hold(stop)
            oldest = heapq.heappop(waiting)[-1]
            held_bytes -= len(oldest.image) if isinstance(oldest, Frame) else 0
            given_s = max(given_s, oldest.time_s)
            yield oldest
    for stop in steps.stop():
        hold(stop)
    yield from (entry[-1] for entry in sorted(waiting))
