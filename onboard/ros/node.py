"""The ROS node on a thread of its own, which joins the subscriptions and the publishers to the service's loop."""

import logging
import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.signals import SignalHandlerOptions

from hostlink.formats.bags.live import LiveReader
from hostlink.formats.bags.messages import pose_of
from hostlink.formats.bags.mounting import frame_of
from hostlink.model.errors import InputError
from hostlink.model.events import Event, Start
from onboard.ros.geometry import composed, inverse
from onboard.ros.listener import Listener
from onboard.ros.publishers import Publishers
from onboard.service.inbox import Inbox
from onboard.service.loop import LiveLoop

log = logging.getLogger(__name__)

NODE_NAME = "fieldslap"

_POSE_EVERY_S, _TOPICS_EVERY_S, _SLOW_EVERY_S = 0.05, 0.2, 1.0
_LAST_MESSAGES_S = 0.3
_UNSTATED_SIGMAS = 0.5, math.radians(15)  # of an initial pose with no covariance; RViz sends the same


class RosTimeInbox(Inbox):
    """Its events are on the robot's ROS clock, which may be simulated, and so faster or slower than this computer's."""

    def __init__(self, now_s: Callable[[], float]) -> None:
        super().__init__()
        self._now_s = now_s

    def earliest_s(self) -> float:
        """Only a message can say that time has passed, so no unprompted pose may run ahead of them."""
        return -math.inf

    def put(self, event: Event, wait: bool = True) -> None:
        """The loop passes on hosts' fixes without waiting, and those are on this computer's monotonic clock."""
        if not wait:
            event = replace(event, time_s=event.time_s - time.monotonic() + self._now_s())
        super().put(event, wait)


class RosNode:
    def __init__(
        self, ros_args: Sequence[str], named: Sequence[tuple[str, str]], map_frame: str, sends_tf: bool
    ) -> None:
        try:
            rclpy.init(args=[NODE_NAME, "--ros-args", *ros_args], signal_handler_options=SignalHandlerOptions.NO)
        except RuntimeError as error:
            raise InputError(f"--ros-args: {' '.join(str(error).split())}") from None
        self._node = rclpy.create_node(NODE_NAME)
        self.listener = Listener(self._node, named)
        self.stopping = False  # a signal handler sets this, so it is no Event, which has a lock
        self.failure: Exception | None = None
        self._publishers = Publishers(self._node, map_frame, sends_tf, self.listener.warn)
        self._map_frame = map_frame
        self._loop: LiveLoop | None = None
        self._initial_pose: Any = None
        self._node.create_subscription(PoseWithCovarianceStamped, "initialpose", self._take_initial_pose, 1)
        self._thread = threading.Thread(target=self._run, name="ros", daemon=True)
        self._thread.start()

    def now_s(self) -> float:
        assert self.listener.reader
        return self.listener.reader.clock.now_s(self._node.get_clock().now().nanoseconds / 1e9)

    def serve(self, loop: LiveLoop) -> None:
        """Publish what this loop finds from now on."""
        self._loop = loop

    def is_listening(self) -> bool:
        return self._thread.is_alive()

    def close(self) -> None:
        self.stopping = True
        self._thread.join(5.0)
        if not self._thread.is_alive():
            self._node.destroy_node()
            rclpy.shutdown()

    def _run(self) -> None:
        try:
            self._spin()
            with self.listener.lock:
                self.listener.finish()
        except Exception as error:  # the main thread raises it, once it has written the result
            self.failure = error

    def _spin(self) -> None:
        """ROS's timers would stop with a simulator's clock, so these jobs go by the computer's."""
        executor = SingleThreadedExecutor()
        executor.add_node(self._node)
        jobs = [(self._look_around, _TOPICS_EVERY_S), (self._publish_pose, _POSE_EVERY_S)]
        jobs += [(self._publish_the_rest, _SLOW_EVERY_S)]
        due_s, stop_s = [0.0] * len(jobs), math.inf
        while (now_s := time.monotonic()) < stop_s:
            if self.stopping:
                stop_s = min(stop_s, now_s + _LAST_MESSAGES_S)
            for number, (job, interval_s) in enumerate(jobs):
                if now_s >= due_s[number]:
                    due_s[number] = now_s + interval_s
                    job()
            executor.spin_once(timeout_sec=_POSE_EVERY_S)

    def _look_around(self) -> None:
        if not self._node.get_parameter("use_sim_time").value and self._node.count_publishers("/clock"):
            log.info("following the simulated time of /clock")
            self._node.set_parameters([Parameter("use_sim_time", value=True)])
        self.listener.look_for_topics()

    def _publish_pose(self) -> None:
        if (loop := self._loop) and (reader := self.listener.reader):
            if self._initial_pose is not None:
                self._set_pose(loop, reader)
            self._publishers.publish_pose(loop, reader)

    def _publish_the_rest(self) -> None:
        if (loop := self._loop) and (reader := self.listener.reader):
            self._publishers.publish_maps(loop, reader)
            self._publishers.publish_diagnostics(loop, reader)

    def _take_initial_pose(self, message: Any) -> None:
        if frame_of(message) not in ("", self._map_frame) or pose_of(message) is None:
            self.listener.tally["initial poses that are not finite, or not in the map's frame"] += 1
            log.warning("an initial pose is ignored: it must be finite, and in the frame %s", self._map_frame)
        else:
            self._initial_pose = message

    def _set_pose(self, loop: LiveLoop, reader: LiveReader) -> None:
        """The pose is the robot's now, and the estimator is a little behind, so the odometry takes it back."""
        message, odometry, now = self._initial_pose, reader.odometry, reader.odometry.at(math.inf)
        stated, covariance = pose_of(message), message.pose.covariance
        assert stated
        variances = zip((max(covariance[0], covariance[7]), covariance[35]), _UNSTATED_SIGMAS, strict=True)
        sigma_m, sigma_rad = (math.sqrt(each) if 0 < each < 1e12 else usual for each, usual in variances)

        def start(time_s: float) -> Start:
            then = odometry.at(time_s)
            pose = composed(stated, composed(inverse(now), then)) if now and then else stated
            return Start(time_s, *pose, sigma_m, min(sigma_rad, math.pi))

        try:
            loop.command(start)
        except TimeoutError:  # the loop is busy, so it is tried again
            return
        self._initial_pose = None
        log.info("the pose is set to x %.2f m, y %.2f m, heading %.2f rad", *stated)
