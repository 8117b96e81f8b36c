"""Where each sensor is on the robot and how it is turned, from a bag's transforms and from gravity."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from hostlink.model.estimates import Floats

UNREPORTED = -1  # as a covariance's first element, it marks a quantity that the sensor lacks (REP 145)

_BASE_FRAMES = ("base_link", "base_footprint")
_GRAVITY_M_S2 = 9.81
_LEVEL_RAD = math.radians(10)  # a slope or an accelerometer's bias may tilt gravity this much
_CONTRADICTION_RAD = math.radians(30)
_MOST_DEPTH = 100
_FARTHEST_SENSOR_M = 100.0


class Mounting(NamedTuple):
    to_robot: Floats  # turns a vector from the sensor's axes into forward, left and up
    note: str = ""  # for the user, if it is partly a guess


ALIGNED = Mounting(np.eye(3))


def xyz(vector: Any) -> Floats:
    return np.array([vector.x, vector.y, vector.z], float)


def frame_of(message: Any) -> str:
    return str(message.header.frame_id).lstrip("/")


class _Link(NamedTuple):
    parent: str
    quaternion: tuple[float, ...]
    offset_m: tuple[float, ...]


class FixedFrames:
    """The transforms of `/tf_static`, and those of `/tf` that never change, which is how older robots publish them."""

    def __init__(self, messages: Mapping[str, Sequence[Any]], odometry_frame: str = "") -> None:
        """`messages` holds the transform topics' messages. `odometry_frame` is the one that the odometry follows."""
        heard: dict[str, list[_Link]] = {}
        static = {}
        for topic, batch in messages.items():
            for link in (link for message in batch for link in message.transforms):
                turn, child = link.transform.rotation, link.child_frame_id.lstrip("/")
                entry = _Link(frame_of(link), (turn.x, turn.y, turn.z, turn.w), tuple(xyz(link.transform.translation)))
                if not (0.5 < math.hypot(*entry.quaternion) < 2 and math.isfinite(sum(entry.offset_m))):
                    continue
                if topic.endswith("_static"):
                    static[child] = entry
                else:
                    heard.setdefault(child, []).append(entry)
        steady = {child: each[0] for child, each in heard.items() if len(each) > 1 and len(set(each)) == 1}
        self._parents = steady | static
        frames = sorted({*self._parents, *(link.parent for link in self._parents.values())})
        self._bases = [odometry_frame.lstrip("/")] if odometry_frame else []
        self._bases += [frame for base in _BASE_FRAMES for frame in frames if frame.rpartition("/")[2] == base]

    def to_robot(self, frame: str) -> Floats | None:
        """None if no fixed transforms lead from the frame to the robot's base."""
        transform = self._to_base(frame)
        return None if transform is None else transform[:3, :3]

    def position_m(self, frame: str) -> tuple[float, float] | None:
        """Forward and left of the base. Drivers put a sensor at the base when nobody has measured, so that is None."""
        transform = self._to_base(frame)
        if transform is None or not transform[:3, 3].any() or math.hypot(*transform[:2, 3]) > _FARTHEST_SENSOR_M:
            return None
        return float(transform[0, 3]), float(transform[1, 3])

    def _to_base(self, frame: str) -> Floats | None:
        root, to_root = self._to_root(frame)
        for base_root, base_to_root in map(self._to_root, self._bases):
            if base_root == root:
                return np.round(np.linalg.solve(base_to_root, to_root), 12)
        return None

    def _to_root(self, frame: str) -> tuple[str, Floats]:
        """The tree's root, and the homogeneous transform into it."""
        transform = np.eye(4)
        for _ in range(_MOST_DEPTH):  # a faulty tree may have a loop
            if (link := self._parents.get(frame)) is None:
                break
            step = np.eye(4)
            step[:3, :3], step[:3, 3] = Rotation.from_quat(link.quaternion).as_matrix(), link.offset_m
            frame, transform = link.parent, step @ transform
        return frame, transform


def imu_mounting(topic: str, messages: Sequence[Any], frames: FixedFrames) -> Mounting:
    """By the transforms, unless gravity contradicts them: many robots publish a placeholder."""
    stated, up = frames.to_robot(frame_of(messages[0])), _up(messages)
    if stated is not None and (up is None or stated[2] @ up > math.cos(_CONTRADICTION_RAD)):
        return Mounting(stated)
    if up is None:
        return ALIGNED
    index = int(np.argmax(np.abs(up)))
    if is_level := abs(up[index]) > math.cos(_LEVEL_RAD):
        up = np.eye(3)[index] * np.sign(up[index])
    if stated is None and up[2] == 1:
        return ALIGNED
    # Gravity cannot tell which way the sensor faces. Its x axis is taken to be forward, or else its y axis left.
    left = np.cross(up, (1, 0, 0)) if index else np.cross(up, np.cross((0, 1, 0), up))
    left /= np.linalg.norm(left)
    axis = f"{'-' if up[index] < 0 else ''}{'xyz'[index]}"
    note = f"gravity says that the {axis} axis of {topic} is {'up' if is_level else 'tilted up'}"
    note += "" if stated is None else ", though the bag's transforms do not"
    note += f"; it is read so, with its {'x axis forward' if index else 'y axis to the left'}"
    return Mounting(np.array([np.cross(left, up), left, up]), note)


def magnetometer_mounting(
    topic: str, frame: str, imus: Mapping[str, Sequence[Any]], frames: FixedFrames, gyro: str | None
) -> Mounting:
    """An IMU's data share one frame (REP 145). `imus` holds the Imu topics' messages, of which `gyro` is in use."""
    imu_topics = sorted(imus, key=lambda each: each != gyro)
    own = [each for each in imu_topics if frame_of(imus[each][0]) == frame]
    if not own and (stated := frames.to_robot(frame)) is not None:
        return Mounting(stated)
    namespace = topic.rpartition("/")[0]
    own = own or [each for each in imu_topics if not frame or (namespace and f"{each}/".startswith(f"{namespace}/"))]
    if own:
        return imu_mounting(own[0], imus[own[0]], frames)
    if any(not np.allclose(imu_mounting(each, imus[each], frames).to_robot, np.eye(3)) for each in imu_topics):
        return ALIGNED._replace(note=f"no transform says how {topic} is mounted, so its axes are taken as the robot's")
    return ALIGNED


def _up(messages: Sequence[Any]) -> Floats | None:
    """The unit vector that points up, in the sensor's axes. Some drivers report g, and not metres a second squared."""
    forces = [
        xyz(each.linear_acceleration) for each in messages if each.linear_acceleration_covariance[0] != UNREPORTED
    ]
    if not (forces := [force for force in forces if np.isfinite(force).all()]):
        return None
    force = np.median(forces, axis=0)
    size = math.hypot(*force)
    return force / size if 0.7 < size / _GRAVITY_M_S2 < 1.5 or 0.9 < size < 1.1 else None


def in_robot_axes(to_robot: Floats, vector: Floats) -> Floats:
    """A part is NaN if it depends much on an axis that the sensor does not report."""
    if (known := np.isfinite(vector)).all():
        return to_robot @ vector
    lacking = np.abs(to_robot[:, ~known]).max(axis=1) > math.sin(_LEVEL_RAD)
    return np.where(lacking, np.nan, to_robot[:, known] @ vector[known])
