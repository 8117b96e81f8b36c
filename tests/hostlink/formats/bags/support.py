"""Bags for tests: ROS 1 by ROS's own `rosbag`, and ROS 2 by rosbags."""

import functools
import pickle
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from tests.support import require

DEBIAN_PYTHON = "/usr/bin/python3"
KINDS = ("ros1", "sqlite", "mcap")


class Said(NamedTuple):
    topic: str
    kind: str
    logged_ns: int
    stamp_ns: int
    fields: dict  # by dotted path


@functools.cache
def has_rosbag():
    code = "import rosbag, nav_msgs.msg, sensor_msgs.msg"
    return (
        Path(DEBIAN_PYTHON).exists() and not subprocess.run([DEBIAN_PYTHON, "-I", "-c", code], check=False).returncode
    )


def write_bag(folder, kind, messages, compression="none"):
    messages = sorted(messages, key=lambda said: said.logged_ns)
    folder.mkdir(exist_ok=True)
    if kind == "ros1":
        require(has_rosbag(), "needs Debian's python3-rosbag, python3-nav-msgs and python3-sensor-msgs")
        words = [DEBIAN_PYTHON, "-I", Path(__file__).with_name("ros1_writer.py"), folder / "drive.bag", compression]
        subprocess.run(words, input=pickle.dumps(list(map(tuple, messages))), check=True)
        return folder / "drive.bag"
    types, connections = _types(), {}
    plugin = StoragePlugin.MCAP if kind == "mcap" else StoragePlugin.SQLITE3
    writer = Writer(folder / kind, version=9, storage_plugin=plugin)
    if compression != "none":
        writer.set_compression(CompressionMode[compression], CompressionFormat.ZSTD)
    with writer:
        for topic, short, logged_ns, stamp_ns, fields in messages:
            name = short.replace("/", "/msg/")
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, name, typestore=types)
            message = _blank(name)
            if hasattr(message, "header"):
                message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp_ns, 10**9)
            for path, value in fields.items():
                *parents, last = path.split(".")
                value = np.frombuffer(value, np.uint8) if isinstance(value, bytes) else value
                value = list(map(_transform, value)) if path == "transforms" else _array_if_list(value)
                setattr(functools.reduce(getattr, parents, message), last, value)
            writer.write(connections[topic], logged_ns, types.serialize_cdr(message, name))
    return folder / kind


def _array_if_list(value):
    return np.array(value) if isinstance(value, list) else value


def _transform(link):
    """From the parent's name, the child's, a quaternion and perhaps an offset."""
    stamped = _blank("geometry_msgs/msg/TransformStamped")
    turn = stamped.transform.rotation
    stamped.header.frame_id, stamped.child_frame_id, (turn.x, turn.y, turn.z, turn.w), *offset = link
    shift = stamped.transform.translation
    shift.x, shift.y, shift.z = offset[0] if offset else (0, 0, 0)
    return stamped


@functools.cache
def _types():
    return get_typestore(Stores.ROS2_JAZZY)


def _blank(name):
    def zero(kind, details):
        if kind == Nodetype.NAME:
            return _blank(details)
        if kind == Nodetype.BASE:
            return "" if details[0] == "string" else 0
        if kind == Nodetype.SEQUENCE and details[0][0] == Nodetype.NAME:
            return []
        return np.zeros(details[1], details[0][1][0])

    return _types().types[name](*(zero(*field) for _, field in _types().fielddefs[name][1]))
