"""Run with real rclpy, in a network namespace: it starts `fieldslap ros`, plays a bag to it, and notes what comes back.

Its argument is a JSON file of what to do, beside which it writes heard.json.
"""

import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import OccupancyGrid
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time
from rosbags.rosbag2 import Reader
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2

from hostlink.formats.bags.storage import TRANSFORMS, decode
from onboard.ros.listener import message_class

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
FIELDSLAP = [sys.executable, "-m", "fieldslap"]

folder, plan = Path(sys.argv[1]).parent, json.loads(Path(sys.argv[1]).read_text())
rclpy.init()
node, latest, heard = rclpy.create_node("robot"), {}, {}


def keep(name, kind, topic, qos=10, raw=False):
    node.create_subscription(kind, topic, lambda message: latest.update({name: message}), qos, raw=raw)


def spin_until(condition, timeout_s=200):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline_s and process.poll() is None, log.read_text()
        rclpy.spin_once(node, timeout_sec=0.002)


def seconds(header):
    return header.stamp.sec + header.stamp.nanosec / 1e9


def planar(header, place, turn):
    return {"t": seconds(header), "frame": header.frame_id, "pose": [place.x, place.y, 2 * np.arctan2(turn.z, turn.w)]}


def transform(link):
    return planar(link.header, link.transform.translation, link.transform.rotation) | {"child": link.child_frame_id}


def watched(endpoint):
    """What the live page is told, once it has a map."""
    with subprocess.Popen([*FIELDSLAP, "watch", endpoint], stdout=subprocess.PIPE, text=True) as watch:
        url, status = re.search(r"http://\S+", watch.stdout.readline())[0].rstrip("/"), {}

        def has_map():
            with build_opener(ProxyHandler({})).open(f"{url}/api/status") as answer:
                status.update(json.load(answer))
            time.sleep(0.1)
            return status["pose"] and status["map"] is not None

        try:
            spin_until(has_map, 60)
        finally:
            watch.kill()
    return status


def play(messages):
    began_s, first_ns = time.monotonic(), messages[0][1]
    for topic, logged_ns, data in messages:
        due_s = began_s + (logged_ns - first_ns) / 1e9 / plan["rate"]
        spin_until(lambda: time.monotonic() >= due_s)  # noqa: B023
        if clock:
            clock.publish(Clock(clock=Time(nanoseconds=logged_ns).to_msg()))
        publishers[topic].publish(data)


with Reader(plan["bag"]) as bag:
    kinds = {each.topic: message_class(each.msgtype) for each in bag.connections}
    messages = [(each.topic, logged_ns, bytes(data)) for each, logged_ns, data in bag.messages() if kinds[each.topic]]
publishers = {
    topic: node.create_publisher(kind, topic, LATCHED if topic == "/tf_static" else 1000)
    for topic, kind in kinds.items()
    if kind
}
clock = plan["clock"] and node.create_publisher(Clock, "/clock", 10)
for topic, _, data in messages:
    if topic == "/tf_static":  # before the node starts, as on a robot
        publishers[topic].publish(data)
messages = [each for each in messages if each[0] != "/tf_static"]
initial_pose = node.create_publisher(PoseWithCovarianceStamped, "/initialpose", 1)
keep("pose", PoseWithCovarianceStamped, "/fieldslap/pose")
keep("map_to_odom", TransformStamped, "/fieldslap/map_to_odom")
keep("diagnostics", DiagnosticArray, "/diagnostics")
if tf_message := message_class(TRANSFORMS[0]):
    keep("tf", tf_message, "/tf", raw=True)

log = folder / "node.log"
with log.open("w") as file:
    process = subprocess.Popen([*FIELDSLAP, "ros", *plan["flags"]], stderr=file)
try:
    spin_until(lambda: all(each.get_subscription_count() for each in filter(None, (clock, *publishers.values()))))
    play(messages[:20])
    spin_until(lambda: "ready" in log.read_text())
    play(messages[20:])
    spin_until(lambda: "pose" in latest and seconds(latest["pose"].header) > messages[-1][1] / 1e9 - 1.0)
    if stated := plan.get("initial_pose"):
        message = PoseWithCovarianceStamped()
        message.header.frame_id, turn = "map", message.pose.pose.orientation
        message.pose.pose.position.x, message.pose.pose.position.y = stated[:2]
        turn.z, turn.w = np.sin(stated[2] / 2), np.cos(stated[2] / 2)
        message.pose.covariance[[0, 7, 35]] = 0.04
        initial_pose.publish(message)
        spin_until(lambda: abs(latest["pose"].pose.pose.position.x - stated[0]) < 1, 20)
    if plan["capture"]:
        endpoint = re.search(r"listening on (\S+)", log.read_text())[1]
        subprocess.run([*FIELDSLAP, "capture", endpoint, "--out", plan["capture"], "--seconds", "2"], check=True)
        heard["watched"] = watched(endpoint)
    keep("grid", OccupancyGrid, "/fieldslap/map/temp", LATCHED)  # late, as when RViz is opened
    keep("cloud", PointCloud2, "/fieldslap/cloud/temp", LATCHED)
    rest_s = time.monotonic() + 0.5
    spin_until(lambda: time.monotonic() > rest_s and {"grid", "cloud", "diagnostics", "map_to_odom"} <= latest.keys())
    process.send_signal(signal.SIGINT)
    heard["code"] = process.wait(100)
finally:
    process.kill()

pose, grid, cloud = latest["pose"], latest["grid"], latest["cloud"]
heard["pose"] = planar(pose.header, pose.pose.pose.position, pose.pose.pose.orientation)
heard["covariance"] = pose.pose.covariance.tolist()
heard["map_to_odom"] = transform(latest["map_to_odom"])
heard["tf"] = "tf" in latest and transform(decode(TRANSFORMS[0], latest["tf"]).transforms[0])
heard["grid"] = np.reshape(grid.data, (grid.info.height, grid.info.width)).tolist()
heard["grid_corner"] = [grid.info.origin.position.x, grid.info.origin.position.y, grid.info.resolution]
heard["cloud"] = np.frombuffer(cloud.data, "<f4").reshape(cloud.width, -1).tolist()
heard["diagnostics"] = {each.name: [each.level[0], each.message] for each in latest["diagnostics"].status}
(folder / "heard.json").write_text(json.dumps(heard))
