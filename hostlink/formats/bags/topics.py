"""Which of a bag's topics play which role, by their types and by `--topic`."""

import argparse
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hostlink.formats.bags.detect import TOPIC_ROLES
from hostlink.formats.common.settings import suggestion
from hostlink.formats.tables.roles import pair
from hostlink.model.errors import InputError

NONE = "none"
IMU, RANGE = "sensor_msgs/msg/Imu", "sensor_msgs/msg/Range"
COMMANDS = ("geometry_msgs/msg/Twist", "geometry_msgs/msg/TwistStamped")  # other speeds are measured ones
# The field that holds each scalar type's reading.
SCALARS = {
    "sensor_msgs/msg/Temperature": "temperature",
    "sensor_msgs/msg/RelativeHumidity": "relative_humidity",
    "sensor_msgs/msg/FluidPressure": "fluid_pressure",
    "sensor_msgs/msg/Illuminance": "illuminance",
    RANGE: "range",
    **{f"std_msgs/msg/Float{bits}": "data" for bits in (32, 64)},
    **{f"std_msgs/msg/{sign}Int{bits}": "data" for sign in ("", "U") for bits in (8, 16, 32, 64)},
}
UNITS = {
    "sensor_msgs/msg/Temperature": "°C",
    "sensor_msgs/msg/FluidPressure": "Pa",
    "sensor_msgs/msg/Illuminance": "lx",
    RANGE: "m",
}
ODOMETRY, COMPRESSED_IMAGE = "nav_msgs/msg/Odometry", "sensor_msgs/msg/CompressedImage"
# Each role's types. Those of an earlier row are taken before those of a later one.
_TYPES: dict[str, list[set[str]]] = {
    "motion": [{ODOMETRY}, {*COMMANDS, "geometry_msgs/msg/TwistWithCovarianceStamped"}],
    "gyro": [{IMU}],
    "fixes": [{"sensor_msgs/msg/NavSatFix"}],
    "frames": [{"sensor_msgs/msg/Image", COMPRESSED_IMAGE}],
    "magnetic": [{"sensor_msgs/msg/MagneticField"}],
    "channel": [set(SCALARS)],
}
_DEPTH_IMAGE = re.compile(r"depth|disparity", re.IGNORECASE)


@dataclass(frozen=True)
class Topics:
    roles: dict[str, str]  # by topic
    named: frozenset[str]  # the roles that the user settled

    def of(self, role: str) -> list[str]:
        return [topic for topic, own in self.roles.items() if own == role]


def add_topic_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--topic",
        type=pair("ROLE=TOPIC", lower=True),
        action="append",
        default=[],
        metavar="ROLE=TOPIC",
        help=f"the ROS topic that plays a role, or none; repeatable. Roles: {', '.join(TOPIC_ROLES)}",
    )


def role_of(kind: str) -> str | None:
    """The role that a topic of this type could play."""
    return next((role for role, rows in _TYPES.items() if any(kind in row for row in rows)), None)


def check_roles(named: Sequence[tuple[str, str]]) -> None:
    for role, _ in named:
        if role not in TOPIC_ROLES:
            raise InputError(f"--topic: {role} is no role in a bag; {suggestion(role, TOPIC_ROLES)}")


def choose_topics(path: Path, kinds: Mapping[str, str], named: Sequence[tuple[str, str]], fixes: bool) -> Topics:
    """`kinds` holds each topic's type. Only `channel` takes several topics."""
    check_roles(named)
    roles, doubts = dict[str, str](), []
    for role, rows in _TYPES.items():
        if wanted := [name for own, name in named if own == role]:
            topics = [_named(path, kinds, role, name) for name in wanted if name.casefold() != NONE]
        else:
            found = ([topic for topic in sorted(kinds) if kinds[topic] in row] for row in rows)
            topics = next(filter(None, found), [])
            topics = _cameras(topics) if role == "frames" else topics
        if role == "fixes" and not fixes:
            continue
        if len(topics) > 1 and role != "channel":
            doubts.append(f"{role} could be {' or '.join(topics)}: choose with --topic {role}=TOPIC, or {role}={NONE}")
        roles |= dict.fromkeys(topics, role)
    if doubts:
        raise InputError(f"{path}: {'; '.join(doubts)}")
    if not {"motion", "fixes"} & set(roles.values()):
        raise InputError(f"{path}: no Odometry, Twist or fixes, so the robot's motion is unknown; {listing(kinds)}")
    return Topics(roles, frozenset(role for role, _ in named))


def channel_name(topic: str) -> str:
    """`/imu/temp` gives `imu_temp`, which a TOML table can name without quotes."""
    return topic.strip("/").replace("/", "_") or "unnamed"


def listing(kinds: Mapping[str, str]) -> str:
    return "it has " + ", ".join(f"{topic} ({kinds[topic].rpartition('/')[2]})" for topic in sorted(kinds))[:2000]


def _named(path: Path, kinds: Mapping[str, str], role: str, name: str) -> str:
    topic = next((topic for topic in kinds if topic.strip("/") == name.strip("/")), None)
    if topic is None:
        raise InputError(f"{path}: --topic {role}={name}: no such topic has messages; {listing(kinds)}")
    if not any(kinds[topic] in row for row in _TYPES[role]):
        types = ", ".join(sorted(kind.rpartition("/")[2] for row in _TYPES[role] for kind in row))
        raise InputError(f"{path}: --topic {role}={name}: it is {kinds[topic]}, and {role} takes {types}")
    return topic


def _cameras(topics: Sequence[str]) -> list[str]:
    """Without depth images, or a compressed copy of a topic that is there itself."""
    copies = {f"{topic}/compressed" for topic in topics}
    return [topic for topic in topics if topic not in copies and not _DEPTH_IMAGE.search(topic)]
