"""How a lost robot finds itself on the real recordings: from a start that is 1 m off, and after being picked up."""

import dataclasses
import math
import sys

import numpy as np

from onboard.engine.step import Engine
from onboard.replay.sources import open_source
from tests.onboard.support import cut
from tests.studies.findings import DATA, Finding, run_study

RETURNS = [f"omnicam-return-{draw}" for draw in "abc"]
TARGET_M = 0.15
FOUND_CELLS = 3


def surveyed(*names):
    """A function that gives a new engine with the map of these runs."""
    sources = [open_source(DATA / name) for name in names]
    first = Engine(sources[0].config)
    for source in sources:
        for event in source.events():
            first.step(event)
    first.flush()
    saved = first.snapshot().arrays()

    def engine():
        new = Engine(sources[0].config)
        new.restore(saved)
        return new

    return engine


def score(engine, events, name, true_time=lambda time_s: time_s):
    """Each pose's time, error and whether it was lost."""
    poses = [pose for event in events if (pose := engine.step(event))]
    times_s, x_m, y_m = np.array([(pose.time_s, pose.x_m, pose.y_m) for pose in poses]).T
    truth = np.genfromtxt(DATA / name / "truth.csv", delimiter=",", names=True)
    true_x_m, true_y_m = (np.interp(true_time(times_s), truth["t"], truth[axis]) for axis in "xy")
    return times_s, np.hypot(x_m - true_x_m, y_m - true_y_m), np.array([pose.state == "lost" for pose in poses])


def wide_start(engine, name, bearing_rad):
    session, start, *events = open_source(DATA / name).events()
    x_m, y_m = start.x_m + math.cos(bearing_rad), start.y_m + math.sin(bearing_rad)
    wide = dataclasses.replace(start, x_m=x_m, y_m=y_m, sigma_m=1.0)
    times_s, errors_m, lost = score(engine(), [session, wide, *events], name)
    return times_s[lost][-1] - times_s[0], math.sqrt(np.mean(errors_m[len(errors_m) // 2 :] ** 2))


def pick_up(engine, name, share):
    """A sixth of the drive is cut out. Whether it said that it was lost, and whether it ended near the truth."""
    source = open_source(DATA / name, fixes=False)
    events = list(source.events())
    length_s = events[-1].time_s - events[0].time_s
    from_s, gap_s = events[0].time_s + share * length_s, length_s / 6
    _, errors_m, lost = score(engine(), cut(events, from_s, from_s + gap_s), name, lambda t: t + gap_s * (t >= from_s))
    return lost.any(), np.median(errors_m[-len(errors_m) // 10 :]) < FOUND_CELLS * source.config.area.spacing


def wide_starts(_):
    mirror = surveyed("omnicam-survey")
    starts = np.array([wide_start(mirror, name, 0.5 + turn * math.pi / 2) for name in RETURNS for turn in range(4)])
    (soonest_s, best_m), (latest_s, worst_m) = starts.min(axis=0), starts.max(axis=0)
    return Finding(
        "The real `omnicam` return drives, on the survey's map, from a stated start that is 1 m off.",
        ("Starts", "Found after", "RMSE over the last half"),
        [(len(starts), f"{soonest_s:.0f} to {latest_s:.0f} s", f"{best_m:.3f} to {worst_m:.3f} m")],
        {f"within {TARGET_M} m from every start": worst_m <= TARGET_M},
    )


def pick_ups(_):
    rows = []
    for site, surveys, names in (
        ("`omnicam`", ["omnicam-survey"], RETURNS),
        ("`floor`", ["floor-a1", "floor-a2", "floor-a3"], [f"floor-{draw}4" for draw in "abc"]),
    ):
        engine = surveyed(*surveys)
        outcomes = [pick_up(engine, name, share) for name in names for share in (0.2, 0.4)]
        rows.append((site, len(outcomes), *np.sum(outcomes, axis=0)))
    return Finding(
        "Real drives on a saved map, with no fixes. A sixth of each is cut out, as if the robot had been picked up.",
        ("Recording", "Pick-ups", "Reported as lost", f"Ended within {FOUND_CELLS} cells"),
        rows,
        {},
    )


if __name__ == "__main__":
    sys.exit(run_study("lost", __doc__, wide_starts, pick_ups, needs_data=True))
