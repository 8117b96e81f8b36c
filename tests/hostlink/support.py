"""A made-up drive whose every number a test can work out for itself."""

import io
import math

import numpy as np
from PIL import Image

from hostlink.link.protocol.settings import LinkSettings
from hostlink.link.robot.link import RobotLink
from hostlink.model.estimates import Estimate, MapSummary, PoseState, WeightedHypothesis
from hostlink.model.events import Drive, Fix, Frame, Sample, Session, Start

# Markup, a spreadsheet formula, a path, a terminal's escape and a matplotlib formula that does not parse.
ODD_NAME = '=<img src=x onerror="document.title=1">/../\x1b[2J$\\frac$'
CONFIG = {
    "area": {"x": [-1.0, 3.0], "y": [2.0, 5.0], "spacing": 0.5},
    "start": {"x": 2.0, "y": 3.5},
    "camera": {"source": "http://ann:secret@127.0.0.1:1/"},
}
START_S, STEP_S, POSES = 100.0, 0.25, 40
X_M, Y_M = np.arange(-1, 3.1, 0.5), np.arange(2, 5.1, 0.5)


def pose(number):
    """Round a circle of 1 m about (1, 3.5), ten poses in each state."""
    angle, state = 0.125 * number, list(PoseState)[number // 10 % 4]
    x_m, y_m = 1 + math.cos(angle), 3.5 + math.sin(angle)
    covariance = (0.0625, 0.015625, 0.03125, 0.25)
    time_s, heading_rad = START_S + STEP_S * number, math.remainder(angle + math.pi / 2, math.tau)
    return Estimate(time_s, x_m, y_m, heading_rad, *covariance, state, state != PoseState.LOST, x_m + 0.25, y_m)


def field(offset=0.0):
    """temp is x + 10 y + `offset`, and is least known about (2, 3). The other channel is a pressure with a hole."""
    x_m, y_m = np.meshgrid(X_M, Y_M)
    mean = np.array([x_m + 10 * y_m + offset, 101_325 + x_m / 1000])
    sd = np.array([0.1 + np.exp(-((x_m - 2) ** 2) - (y_m - 3) ** 2), np.full_like(x_m, 0.5)])
    mean[1, 0, 0] = np.nan
    hypotheses = [WeightedHypothesis(1.0, 2.0, 0.25, 0.75), WeightedHypothesis(3.0, 2.0, 0.25, 0.25)]
    return MapSummary(X_M, Y_M, ("temp", ODD_NAME), mean, sd, {"temp": hypotheses, ODD_NAME: hypotheses})


def jpeg(width):
    buffer = io.BytesIO()
    Image.new("RGB", (width, 8), "teal").save(buffer, "JPEG")
    return buffer.getvalue()


def inputs(number):
    """Every tenth step has a fix, and a frame as many pixels wide as its number plus 8."""
    time_s = pose(number).time_s
    drive, sample = Drive(time_s, 0.5, 0.5), Sample(time_s, {"temp": 20 + number / 3, ODD_NAME: 1.0})
    if number % 10:
        return [drive, sample]
    return [drive, Fix(time_s, 1.0, 3.0, 0.5), sample, Frame(time_s, jpeg(8 + number))]


def started_link(state_dir, address="127.0.0.1:0"):
    link = RobotLink(LinkSettings(listen=address), state_dir)
    link.start()
    return link


def drive(link, numbers, offset=0.0):
    """One session of the robot's, from a start at its first pose."""
    first = pose(numbers[0])
    link.record(Session(first.time_s, CONFIG))
    link.record(Start(first.time_s, first.x_m, first.y_m, first.heading_rad))
    for number in numbers:
        for event in inputs(number):
            link.record(event)
        link.publish_pose(pose(number), 0.001)
    link.publish_map(field(offset))
    board = {"ok": False, "detail": ODD_NAME, "fix": "plug it in"}
    link.publish_health({"counts": {ODD_NAME: 1234}, "warnings": [ODD_NAME], "devices": {"board": board}})


def contents(folder):
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}
