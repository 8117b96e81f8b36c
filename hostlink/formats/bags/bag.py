"""A bag's messages as events in time order, in bounded memory."""

import itertools
import math
import statistics
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hostlink.formats.bags import mounting
from hostlink.formats.bags.images import encode_image
from hostlink.formats.bags.magnetometer import Magnetometer
from hostlink.formats.bags.messages import Located, finite, located, pose_of, scalar_of, speeds_of
from hostlink.formats.bags.ordering import LONGEST_DELAY_S, StampOrder, with_samples_joined
from hostlink.formats.bags.storage import TRANSFORMS, BadMessage, Messages, Storage
from hostlink.formats.bags.topics import COMMANDS, COMPRESSED_IMAGE, IMU, ODOMETRY, UNITS, channel_name, choose_topics
from hostlink.formats.common.odometry import HeldSpeeds, Pose, PoseSteps, speeds_hold_s
from hostlink.formats.gps.earth import MAX_DISTANCE_M, TangentPlane
from hostlink.model.events import Drive, Event, Fix, Frame, Gyro, Sample

_MESSAGES_SAMPLED = 500
_MOST_POSES_UNCHANGED = 10_000  # of a moving robot, before its poses are taken to be unfilled


class ReadState(NamedTuple):
    """What one pass through the messages carries from each to the next."""

    steps: PoseSteps
    held: HeldSpeeds
    place: Callable[[Located], Fix | None]
    counts: Counter[str]


class Bag:
    """Each method reads the bag afresh."""

    def __init__(
        self, path: Path, named: Sequence[tuple[str, str]] = (), fixes: bool = True, heard: Messages | None = None
    ) -> None:
        """With `heard`, those messages are the bag, and `path` only names it."""
        self.path, self.counts = path, Counter[str]()
        self._storage = heard or Storage(path)
        self.kinds = self._storage.kinds
        self.topics = choose_topics(path, self.kinds, named, fixes)
        self._notes: list[str] = []
        self._read = self._total = 0
        self._offset_ns: int | None = None  # from the motion's stamps to its logging, if their clocks differ
        self._odometry_frame = ""
        self.by_poses = self._has_poses()
        self._offset_ns = self._offset_ns or 0
        self.hold_s = math.inf if self.by_poses else self._speeds_hold_s()
        self._timeouts = 0  # of the speeds, in the last reading of the events
        self.magnetometer: Magnetometer | None = None
        self._gyro_to_robot = mounting.ALIGNED.to_robot
        self._has_transforms = any(kind in TRANSFORMS for kind in self.kinds.values())
        self._frames = self._mount_sensors()
        if self._storage.is_whole:
            self._leave_out_empty_channels()

    @property
    def channels(self) -> tuple[str, ...]:
        magnetic = self.magnetometer.channels.values() if self.magnetometer else ()
        return *map(channel_name, self.topics.of("channel")), *magnetic

    @property
    def units(self) -> dict[str, str]:
        units = {channel_name(topic): UNITS.get(self.kinds[topic], "") for topic in self.topics.of("channel")}
        units |= dict.fromkeys(self.magnetometer.channels.values() if self.magnetometer else (), "µT")
        return {name: unit for name, unit in units.items() if unit}

    def leave_out(self, topic: str, why: str) -> None:
        del self.topics.roles[topic]
        self._notes.append(f"{topic} is not used: {why}")

    def warnings(self) -> list[str]:
        cut = ["the bag is cut short, damaged or was never closed; what it holds up to there was used"]
        notes = cut * self._storage.damaged + self._notes
        if self._timeouts:
            times = "once" if self._timeouts == 1 else f"{self._timeouts:,} times"
            notes.append(
                f"{self.topics.of('motion')[0]} fell silent {times} while the robot moved; it is taken to have stopped"
                f" {self.hold_s:.2g} s later"
            )
        return [f"{self.path.name}: {note}" for note in notes]

    def progress(self) -> float:
        return self._read / max(self._total, 1)

    def first_pose(self) -> Pose | None:
        messages = self._decoded(self.topics.of("motion") if self.by_poses else [], Counter())
        return next(filter(None, (pose_of(message) for _, _, message in messages)), None)

    def first_frames(self, count: int) -> list[Frame]:
        events = self._events(self.topics.of("frames"), None, Counter(), PoseSteps(Counter()))
        return [event for event in itertools.islice(events, count) if isinstance(event, Frame)]

    def motion_and_fixes(self) -> Iterator[Drive | Located]:
        """In the order of the bag, with the fixes still in degrees."""
        steps, held = PoseSteps(Counter()), HeldSpeeds(self.hold_s)
        for topic, time_s, message in self._decoded([*self.topics.of("motion"), *self.topics.of("fixes")], Counter()):
            if self.topics.roles[topic] == "motion":
                yield from self._motion(time_s, message, steps, held, Counter())
            elif place := located(time_s, message):
                yield place
        yield from steps.stop()

    def events(self, plane: TangentPlane | None) -> Iterator[Event]:
        """Fixes are put on `plane`."""
        self.counts.clear()
        steps = PoseSteps(self.counts)
        order, events = StampOrder(steps, self.counts), self._events(list(self.topics.roles), plane, self.counts, steps)
        return with_samples_joined(itertools.chain(order.through(events), order.rest()))

    def read(self, topic: str, time_s: float, message: Any, state: ReadState) -> Iterator[Event]:
        """The events of one decoded message, whether it is from this bag or has come live since."""
        role = self.topics.roles[topic]
        try:
            if role == "motion":
                yield from self._motion(time_s, message, state.steps, state.held, state.counts)
            elif role == "gyro":
                yield Gyro(time_s, self._turn_rate_rad_s(message))
            elif role == "fixes":
                if (place := located(time_s, message)) is None:
                    raise ValueError("messages with no fix")
                yield from filter(None, [state.place(place)])
            elif role == "frames":
                image = message.data.tobytes() if self.kinds[topic] == COMPRESSED_IMAGE else encode_image(message)
                yield Frame(time_s, image, f"{self.path}: {topic} at {time_s:.3f} s")
            elif role == "magnetic" and self.magnetometer:
                yield Sample(time_s, self.magnetometer.read(message))
            else:
                yield Sample(time_s, {channel_name(topic): scalar_of(message, self.kinds[topic])})
        except ValueError as cause:
            state.counts[f"{topic}: {cause}"] += 1

    def adopt(self, topic: str, kind: str, role: str, message: Any) -> None:
        """Give a role to a live topic that began after the others. `message` is its first."""
        self.kinds[topic], self.topics.roles[topic] = kind, role
        if role == "gyro":
            self._gyro_to_robot = mounting.imu_mounting(topic, [message], self._frames).to_robot

    def sensor_positions_m(self) -> dict[str, tuple[float, float]]:
        """Where the transforms put each sensor, by its name in `[sensors]`."""
        unseen = {topic for topic, role in self.topics.roles.items() if role not in ("motion", "gyro")}
        positions_m: dict[str, tuple[float, float]] = {}
        for topic, _, message in self._decoded(list(unseen) if self._has_transforms else [], Counter()):
            if topic in unseen and hasattr(message, "header"):
                position_m = self._frames.position_m(mounting.frame_of(message))
                positions_m |= dict.fromkeys(self._sensor_names(topic), position_m) if position_m else {}
            unseen.discard(topic)
            if not unseen:
                break
        return positions_m

    def _sensor_names(self, topic: str) -> list[str]:
        role, magnetometer = self.topics.roles[topic], self.magnetometer
        if role == "magnetic" and magnetometer:
            parts = magnetometer.horizontal or ()
            alone = [name for name in magnetometer.channels.values() if name not in parts]
            return [magnetometer.name] * bool(parts) + alone
        return [{"fixes": "gps", "frames": "camera"}.get(role) or channel_name(topic)]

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
        state, newest_s = ReadState(steps, HeldSpeeds(self.hold_s), partial(_fix, plane), counts), -math.inf
        for topic, time_s, message in self._decoded(topics, counts):
            newest_s = max(newest_s, time_s)
            yield from state.held.expire(time_s - LONGEST_DELAY_S)  # later speeds may be yet to be logged
            yield from self.read(topic, time_s, message, state)
        yield from state.held.expire(newest_s)
        self._timeouts = state.held.timeouts

    def _motion(
        self, time_s: float, message: Any, steps: PoseSteps, held: HeldSpeeds, counts: Counter[str]
    ) -> Iterator[Drive]:
        if self.by_poses and (pose := pose_of(message)):
            yield from steps.to(time_s, pose)
        elif not self.by_poses and all(map(math.isfinite, speeds := speeds_of(message))):
            yield from held.take(Drive(time_s, speeds[0], speeds[1], None, speeds[2]))
        else:
            counts["motion messages that are not finite"] += 1

    def _has_poses(self) -> bool:
        """Poses lose nothing between messages, so they are preferred. Some drivers fill in only the speeds."""
        topics = self.topics.of("motion")
        first, moved = None, 0
        for _, _, message in self._decoded(topics, Counter()):  # which also settles the clock
            if self.kinds[topics[0]] != ODOMETRY:
                return False
            first, self._odometry_frame = first or pose_of(message), message.child_frame_id
            if pose_of(message) not in (first, None):
                return True
            if (moved := moved + any(speeds_of(message))) > _MOST_POSES_UNCHANGED:
                break
        return not moved

    def _speeds_hold_s(self) -> float:
        topics = self.topics.of("motion")
        times_s = [time_s for _, time_s, _ in itertools.islice(self._decoded(topics, Counter()), _MESSAGES_SAMPLED)]
        interval_s = statistics.median(np.diff(times_s).tolist() or [0.0])
        return speeds_hold_s(interval_s, commanded=self.kinds[topics[0]] in COMMANDS)

    def _mount_sensors(self) -> mounting.FixedFrames:
        """Any Imu topic may show how the magnetometer is mounted, even one whose gyro is not used."""
        gyro, magnetic = (next(iter(self.topics.of(role)), None) for role in ("gyro", "magnetic"))
        kinds = (IMU, *TRANSFORMS) if gyro or magnetic else TRANSFORMS
        wanted = [topic for topic, kind in self.kinds.items() if kind in kinds or topic == magnetic]
        sampled = self._storage.sample(wanted, _MESSAGES_SAMPLED) if wanted else {}
        imus = {topic: each for topic, each in sampled.items() if self.kinds[topic] == IMU}
        transforms = {topic: each for topic, each in sampled.items() if self.kinds[topic] in TRANSFORMS}
        frames, notes = mounting.FixedFrames(transforms, self._odometry_frame), []
        if gyro and (why := self._why_no_gyro(gyro, imus.get(gyro, []))):
            self.leave_out(gyro, why)
        elif gyro:
            to_robot, note = mounting.imu_mounting(gyro, imus[gyro], frames)
            self._gyro_to_robot = to_robot
            notes.append(note)
        if magnetic:
            messages = sampled.get(magnetic, [])
            frame = mounting.frame_of(messages[0]) if messages else ""
            to_robot, note = mounting.magnetometer_mounting(magnetic, frame, imus, frames, gyro)
            if (magnetometer := Magnetometer(magnetic, messages, to_robot)).channels:
                self.magnetometer = magnetometer
                notes += [note, magnetometer.note]
            else:
                self.leave_out(magnetic, "it holds no readings along the robot's axes")
        self._notes += filter(None, dict.fromkeys(notes))
        return frames

    def _leave_out_empty_channels(self) -> None:
        causes = dict.fromkeys(self.topics.of("channel"), "messages that do not decode")
        for topic, _, message in self._decoded(list(causes), Counter()):
            try:
                if topic in causes:
                    scalar_of(message, self.kinds[topic])
                    del causes[topic]
            except ValueError as cause:
                causes[topic] = str(cause)
            if not causes:
                return
        for topic, why in causes.items():
            self.leave_out(topic, f"it has only {why}")

    def _why_no_gyro(self, topic: str, sampled: Sequence[Any]) -> str | None:
        if all(message.angular_velocity_covariance[0] == mounting.UNREPORTED for message in sampled):
            return "it says that it has no turn rates" if sampled else "its messages do not decode"
        rates = (mounting.xyz(each.angular_velocity) for _, _, each in self._decoded([topic], Counter()))
        if self._storage.is_whole and not any(rate.any() for rate in rates):
            return "its turn rates are all 0"
        return None

    def _turn_rate_rad_s(self, imu: Any) -> float:
        if imu.angular_velocity_covariance[0] == mounting.UNREPORTED:
            raise ValueError("messages with no turn rate")
        return finite(mounting.in_robot_axes(self._gyro_to_robot, mounting.xyz(imu.angular_velocity))[2])


def _fix(plane: TangentPlane | None, place: Located) -> Fix:
    if plane is None:
        raise ValueError("messages with no fix")
    x_m, y_m = plane.to_metres(np.array([place[1:3]]))[0].tolist()
    if not math.hypot(x_m, y_m) <= MAX_DISTANCE_M:
        raise ValueError("fixes too far from the origin")
    return Fix(place.time_s, x_m, y_m, place.sigma_m)
