"""Writes a bag with the library of ROS itself: PATH COMPRESSION, with pickled messages on standard input."""

import functools
import importlib
import pickle
import sys

import genpy
import genpy.dynamic
import rosbag
from geometry_msgs.msg import Quaternion, TransformStamped


@functools.cache
def transforms_type(kind):
    """Built from its definition, since tf2_msgs is a package of its own."""
    text = f"geometry_msgs/TransformStamped[] transforms\n{'=' * 80}\nMSG: geometry_msgs/TransformStamped\n"
    return genpy.dynamic.generate_dynamic(kind, text + TransformStamped._full_text)[kind]


def transform(parent, child, quaternion):
    stamped = TransformStamped(child_frame_id=child)
    stamped.header.frame_id, stamped.transform.rotation = parent, Quaternion(*quaternion)
    return stamped


with rosbag.Bag(sys.argv[1], "w", compression=sys.argv[2], chunk_threshold=20_000) as bag:
    for topic, kind, logged_ns, stamp_ns, fields in pickle.load(sys.stdin.buffer):
        package, name = kind.split("/")
        if "transforms" in fields:
            message = transforms_type(kind)([transform(*link) for link in fields.pop("transforms")])
        else:
            message = getattr(importlib.import_module(f"{package}.msg"), name)()
        if hasattr(message, "header"):
            message.header.stamp = genpy.Time(*divmod(stamp_ns, 10**9))
        for path, value in fields.items():
            *parents, last = path.split(".")
            setattr(functools.reduce(getattr, parents, message), last, value)
        bag.write(topic, message, genpy.Time(*divmod(logged_ns, 10**9)))
