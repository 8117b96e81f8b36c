"""Telling the counts of lost data from those of events that lost none. A cause is only text once it is on the link."""

from collections.abc import Mapping

# How an incident's cause begins. Any other cause is a drop, so that a new one is never played down.
_INCIDENTS = (
    "readings whose position was spread",
    "remembered samples replaced",
    "stored views replaced",
    "frames in which the wheels spun",
    "frames left out while the robot stood still",
    "hypotheses restarted",
    "times the robot was lost",
    "long loops closed",
    "tiles that could not be",
    "poses overruled",
    "poses out of time order",
    "board resets",
    "board text lines",
    "board header lines",
    "board motion set aside",
    "board faults",
    "gps faults",
    "gps reports that add nothing",
    "mavlink faults",
    "autopilot reboots",
    "restarts of the ROS clock",
    "camera faults",
    "checkpoints ",
    "connections ",
    "hosts dropped",
    "link faults",
)


def drops_and_incidents(counts: Mapping[str, int]) -> tuple[dict[str, int], dict[str, int]]:
    counted = sorted((cause, count) for cause, count in counts.items() if count)
    incidents = {cause: count for cause, count in counted if cause.startswith(_INCIDENTS)}
    return {cause: count for cause, count in counted if cause not in incidents}, incidents
