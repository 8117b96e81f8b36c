"""What the node publishes: the pose, the `map` to `odom` transform (REP 105), each channel's map, and diagnostics."""

import array
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped, Quaternion, TransformStamped
from nav_msgs.msg import OccupancyGrid
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header

from hostlink.formats.bags.live import LiveReader
from hostlink.formats.bags.storage import TRANSFORMS
from hostlink.formats.common.odometry import Pose
from hostlink.model.estimates import Estimate, Grade, MapSummary
from onboard.ros.geometry import cloud_points, composed, inverse, shades, topic_names
from onboard.ros.listener import message_class
from onboard.service.health import Health
from onboard.service.loop import LiveLoop

_LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_TRANSFORM_AHEAD_S = 0.2  # it changes slowly, and listeners cannot look up a time past its stamp
_LEAST_STEP_S = 1e-6
_CLOUD_FIELDS = ("x", "y", "z", "intensity", "sd")  # RViz colours a cloud by its intensity
_DIAGNOSTICS = "diagnostic_msgs/msg/Diagnostic"


class Publishers:
    """Its methods run on the node's thread. They read only what the loop never changes once it is made."""

    def __init__(self, node: Any, map_frame: str, sends_tf: bool, warn: Callable[[str], None]) -> None:
        self._node, self._map_frame = node, map_frame
        self._pose = node.create_publisher(PoseWithCovarianceStamped, "~/pose", 10)
        self._correction = node.create_publisher(TransformStamped, "~/map_to_odom", 10)
        self._tf = self._optional(TRANSFORMS[0], "/tf", warn) if sends_tf else None
        self._diagnostics = self._optional(f"{_DIAGNOSTICS}Array", "/diagnostics", warn)
        self._maps: dict[str, tuple[Any, Any]] = {}
        self._estimate: Estimate | None = None
        self._summary: MapSummary | None = None
        self._map_from_odom: Pose | None = None
        self._sent: tuple[float, Pose] | None = None  # the last transform, and the time then
        self._stamp_s = 0.0

    def publish_pose(self, loop: LiveLoop, reader: LiveReader) -> None:
        estimate, shift_s = loop.engine.estimate, reader.clock.shift_s
        if estimate and estimate is not self._estimate:
            self._estimate, pose = estimate, Pose(estimate.x_m, estimate.y_m, estimate.heading_rad)
            self._pose.publish(_pose_message(self._header(estimate.time_s - shift_s), estimate))
            odometry = reader.odometry.at(estimate.time_s)
            self._map_from_odom = odometry and composed(pose, inverse(odometry))
        if self._map_from_odom and reader.odometry.frame not in ("", self._map_frame):
            self._publish_transform(self._map_from_odom, reader.odometry.frame, self._now_s(reader))

    def _publish_transform(self, map_from_odom: Pose, odometry_frame: str, now_s: float) -> None:
        """Listeners refuse a stamp that is repeated, as it would be while a simulator is paused."""
        is_paused = self._sent is not None and now_s == self._sent[0]
        if self._sent == (now_s, map_from_odom):
            return
        self._stamp_s = self._stamp_s + _LEAST_STEP_S if is_paused else now_s + _TRANSFORM_AHEAD_S
        self._sent = now_s, map_from_odom
        message = TransformStamped(header=self._header(self._stamp_s), child_frame_id=odometry_frame)
        message.transform.translation.x, message.transform.translation.y = map_from_odom[:2]
        message.transform.rotation = _quaternion(map_from_odom.heading_rad)
        self._correction.publish(message)
        if self._tf:
            self._tf.publish(self._tf.msg_type(transforms=[message]))

    def publish_maps(self, loop: LiveLoop, reader: LiveReader) -> None:
        if (summary := loop.summary) is None or summary is self._summary or not summary.mean.size:
            return
        self._summary, header = summary, self._header(self._now_s(reader))
        for channel, name in enumerate(topic_names(summary.channels)):
            if name not in self._maps:
                grid = self._node.create_publisher(OccupancyGrid, f"~/map/{name}", _LATCHED)
                self._maps[name] = grid, self._node.create_publisher(PointCloud2, f"~/cloud/{name}", _LATCHED)
            self._maps[name][0].publish(_grid_message(header, summary, channel, loop.config.map_area.spacing))
            self._maps[name][1].publish(_cloud_message(header, summary, channel))

    def publish_diagnostics(self, loop: LiveLoop, reader: LiveReader) -> None:
        if self._diagnostics:
            statuses = _statuses(self._node.get_name(), loop.health)
            self._diagnostics.publish(
                self._diagnostics.msg_type(header=self._header(self._now_s(reader)), status=statuses)
            )

    def _optional(self, kind: str, topic: str, warn: Callable[[str], None]) -> Any:
        if (message_type := message_class(kind)) is None:
            warn(f"nothing is published on {topic}, since the package {kind.partition('/')[0]} is not installed")
            return None
        return self._node.create_publisher(message_type, topic, 10)

    def _now_s(self, reader: LiveReader) -> float:
        """On the clock of the robot's stamps, which is the node's unless a bag is played with no /clock."""
        return reader.clock.now_s(self._node.get_clock().now().nanoseconds / 1e9) - reader.clock.shift_s

    def _header(self, stamp_s: float) -> Header:
        return Header(stamp=Time(nanoseconds=round(max(stamp_s, 0.0) * 1e9)).to_msg(), frame_id=self._map_frame)


def _quaternion(heading_rad: float) -> Quaternion:
    return Quaternion(z=math.sin(heading_rad / 2), w=math.cos(heading_rad / 2))


def _pose_message(header: Header, estimate: Estimate) -> PoseWithCovarianceStamped:
    message, covariance = PoseWithCovarianceStamped(header=header), np.zeros((6, 6))
    message.pose.pose.position.x, message.pose.pose.position.y = estimate.x_m, estimate.y_m
    message.pose.pose.orientation = _quaternion(estimate.heading_rad)
    covariance[:2, :2] = (estimate.var_x_m2, estimate.cov_xy_m2), (estimate.cov_xy_m2, estimate.var_y_m2)
    covariance[5, 5] = estimate.var_heading_rad2
    message.pose.covariance = covariance.ravel()
    return message


def _grid_message(header: Header, summary: MapSummary, channel: int, spacing_m: float) -> OccupancyGrid:
    """A grid's origin is its first cell's corner, and a site is at a cell's centre."""
    message = OccupancyGrid(header=header, data=array.array("b", shades(summary.mean[channel]).tobytes()))
    info = message.info
    info.map_load_time, info.width, info.height = header.stamp, len(summary.x_m), len(summary.y_m)
    info.resolution = float(summary.x_m[1] - summary.x_m[0]) if info.width > 1 else spacing_m
    info.origin.position.x = float(summary.x_m[0]) - info.resolution / 2
    info.origin.position.y = float(summary.y_m[0]) - info.resolution / 2
    return message


def _cloud_message(header: Header, summary: MapSummary, channel: int) -> PointCloud2:
    points = cloud_points(summary, channel)
    message = PointCloud2(header=header, height=1, width=len(points), is_dense=True)
    message.fields = [
        PointField(name=name, offset=points.itemsize * number, datatype=PointField.FLOAT32, count=1)
        for number, name in enumerate(_CLOUD_FIELDS)
    ]
    message.point_step, message.row_step = points.itemsize * len(_CLOUD_FIELDS), points.nbytes
    message.data = array.array("B", points.tobytes())
    return message


def _statuses(node_name: str, health: Health) -> list[Any]:
    """One for the estimator's verdict, and one for the inputs and the service."""
    status, value = message_class(f"{_DIAGNOSTICS}Status"), message_class("diagnostic_msgs/msg/KeyValue")
    level = {Grade.GOOD: status.OK, Grade.DOUBTFUL: status.WARN, Grade.FAILED: status.ERROR}[health.verdict.grade]
    estimator = status(
        level=level,
        name=f"{node_name}: estimator",
        message=str(health.verdict),
        hardware_id="none",
    )
    faults = [each.detail for each in health.devices.values() if not each.ok] + health.faults
    service = status(name=f"{node_name}: inputs", message="; ".join(faults) or "working", hardware_id="none")
    service.level = status.ERROR if faults else status.OK
    pairs = [*(("warning", warning) for warning in health.warnings), *health.counts.items()]
    service.values = [value(key=key, value=str(said)) for key, said in pairs if said]
    return [estimator, service]
