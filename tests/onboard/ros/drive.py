"""A simulated ROS robot whose odometry drifts, on a simulator's clock that begins near 0."""

import math

import numpy as np

from tests.hostlink.formats.bags.support import Said

SPACING_M = 0.25  # what both the node and `replay` choose for a drive this small
RADIUS_M, SPEED_M_S, TURN_GAIN = 2.0, 0.6, 1.06


def said(topic, kind, time_s, delay_s=0.0, **fields):
    stamp_ns = round((100 + time_s) * 1e9)
    return Said(topic, kind, stamp_ns + round(delay_s * 1e9), stamp_ns, fields)


def drive(seconds=60, seed=0):
    """It circles. Returns its messages, and the odometry's times, places and headings."""
    rng, times_s = np.random.default_rng(seed), np.arange(10 * seconds) / 10
    true_rad = SPEED_M_S / RADIUS_M * times_s
    sensors = RADIUS_M * 1j * (1 - np.exp(1j * true_rad)) + (0.1 - 0.05j) * np.exp(1j * true_rad)
    headings_rad = 1.0 + TURN_GAIN * true_rad
    places = 7 - 2j + RADIUS_M / TURN_GAIN * 1j * (np.exp(1j) - np.exp(1j * headings_rad))
    mounting = [("base_link", "probe", (0.0, 0.0, 0.0, 1.0), (0.1, -0.05, 0.2))]
    messages = [said("/tf_static", "tf2_msgs/TFMessage", 0.0, transforms=mounting)]
    for number, (time_s, place, heading_rad, at) in enumerate(zip(times_s, places, headings_rad, sensors, strict=True)):
        fields = {"header.frame_id": "odom", "child_frame_id": "base_link"}
        fields |= {"pose.pose.position.x": place.real, "pose.pose.position.y": place.imag}
        fields |= {
            "pose.pose.orientation.z": math.sin(heading_rad / 2),
            "pose.pose.orientation.w": math.cos(heading_rad / 2),
        }
        messages.append(said("/odom", "nav_msgs/Odometry", time_s, 0.01, **fields))
        if number % 2 == 0:
            temperature = 20 + 2 * math.sin(1.5 * at.real) + math.cos(2 * at.imag) + rng.normal(0, 0.05)
            light = 300 + 50 * math.cos(1.1 * at.real - at.imag) + 30 * math.sin(2 * at.imag) + rng.normal(0, 1)
            fields = {"header.frame_id": "probe", "temperature": temperature}
            messages.append(said("/temp", "sensor_msgs/Temperature", time_s, 0.12, **fields))
            messages.append(said("/light", "sensor_msgs/Illuminance", time_s, 0.03, illuminance=light))
    return messages, (100 + times_s, places, headings_rad)
