"""What a bag leaves to be worked out, since it has no config: where the robot starts, a spacing, and the origin."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hostlink.formats.bags.bag import Bag
from hostlink.formats.bags.messages import Located
from hostlink.formats.common.odometry import Pose
from hostlink.formats.gps.earth import MAX_DISTANCE_M, TangentPlane
from hostlink.model.estimates import Floats
from hostlink.model.events import Drive
from onboard.localisation.settings import START_KEYS
from onboard.maths import se2
from onboard.replay.spacing import Thinned, spacing_for
from onboard.replay.start_guess import start_among_fixes

_FASTEST_M_S = 100.0


def layout_tables(bag: Bag, given: Mapping[str, Any]) -> dict[str, Any]:
    """`[start]` and a boundless `[area]`, to lie under the user's own, whose keys are in `given` and are kept to."""
    times_s, track, fixes = _read(bag)
    first = bag.first_pose() or Pose(0.0, 0.0, 0.0)
    start: dict[str, Any] = {"x": first.x_m, "y": first.y_m, "heading": first.heading_rad, "unknown": list(START_KEYS)}
    area: dict[str, Any] = {}
    placed = np.empty(0, complex)
    if len(fixes):
        origin = given.get("origin") or np.median(fixes[:5, 1:3], axis=0)
        plane = TangentPlane(*origin)
        fixes = fixes[np.hypot(*plane.to_metres(fixes[:, 1:3]).T) <= MAX_DISTANCE_M]
    if len(fixes):
        placed = se2.as_points(plane.to_metres(fixes[:, 1:3]))
        reckoned = np.interp(fixes[:, 0], times_s, track)
        start = start_among_fixes(fixes[:, 0], reckoned, placed, float(np.median(fixes[:, 3])), given.get("heading"))
        if "origin" not in given:  # the map's (0, 0) is then put so that the start is at 0, or where [start] says
            shift = complex(start["x"] - given.get("x", 0.0), start["y"] - given.get("y", 0.0))
            area["origin"] = np.round(plane.to_degrees(np.array([[shift.real, shift.imag]]))[0], 9).tolist()
            start, placed = start | {"x": 0.0, "y": 0.0}, placed - shift
        good = fixes[:, 3] <= 3 * np.median(fixes[:, 3])
        reach_m = 3 * np.abs(placed - np.median(placed.real) - 1j * np.median(placed.imag))
        placed = placed[good & (reach_m <= 10 * np.quantile(reach_m, 0.95))]
    if given.keys() & {"x", "y", "heading"}:  # a stated start is as sure as in any run
        start.pop("sigma", None)
        start = {
            key: given.get(key, value)
            for key, value in start.items()
            if key != "heading_sigma" or "heading" not in given
        }
    track = complex(start["x"], start["y"]) + track * np.exp(1j * start["heading"])
    # Over a long drive the fixes show its size better than odometry that drifts.
    covered = len(fixes) > 1 and np.ptp(fixes[:, 0]) > 0.9 * np.ptp(times_s)
    points = se2.as_pairs(np.concatenate([track[:1] if covered else track, placed]))
    return {"start": start, "area": area | {"spacing": spacing_for(points)}}


def _read(bag: Bag) -> tuple[Floats, se2.Points, Floats]:
    """The dead-reckoned track from a pose of 0, with its times, and the fixes as rows of `Located`."""
    track, fixes = Thinned(), Thinned()
    place, heading_rad, held = 0j, 0.0, None
    for event in bag.motion_and_fixes():
        if isinstance(event, Located):
            fixes.add(event)
            continue
        if held and _plausible(held):
            duration_s = max(event.time_s - held.time_s, 0.0)
            turn_rad = held.turn_rate_rad_s * duration_s
            step = complex(*se2.arc_step(heading_rad, duration_s, turn_rad))
            place, heading_rad = place + step * complex(held.speed_m_s, held.sideways_m_s), heading_rad + turn_rad
        track.add((event.time_s, place.real, place.imag))
        held = event
    rows = np.array([*track.rows, (held.time_s if held else 0.0, place.real, place.imag)])
    return rows[:, 0], se2.as_points(rows[:, 1:]), np.array(fixes.rows).reshape(-1, 4)


def _plausible(drive: Drive) -> bool:
    return max(abs(drive.speed_m_s), abs(drive.sideways_m_s), abs(drive.turn_rate_rad_s)) <= _FASTEST_M_S
