"""Writes a bag with the library of ROS itself: PATH COMPRESSION, with pickled messages on standard input."""

import functools
import importlib
import pickle
import sys

import genpy
import rosbag

with rosbag.Bag(sys.argv[1], "w", compression=sys.argv[2], chunk_threshold=20_000) as bag:
    for topic, kind, logged_ns, stamp_ns, fields in pickle.load(sys.stdin.buffer):
        package, name = kind.split("/")
        message = getattr(importlib.import_module(f"{package}.msg"), name)()
        if hasattr(message, "header"):
            message.header.stamp = genpy.Time(*divmod(stamp_ns, 10**9))
        for path, value in fields.items():
            *parents, last = path.split(".")
            setattr(functools.reduce(getattr, parents, message), last, value)
        bag.write(topic, message, genpy.Time(*divmod(logged_ns, 10**9)))
