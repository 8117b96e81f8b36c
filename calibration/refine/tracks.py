"""Refined poses in memory, for the commands that need a track and no result folder."""

from collections.abc import Iterable
from typing import NamedTuple

from calibration.refine.choice import solve
from calibration.refine.first_pass import FirstPass
from calibration.refine.poses import RefinedPoses
from calibration.refine.smoother import Smoother
from hostlink.model.estimates import Estimate, Floats
from hostlink.model.events import Event
from onboard.engine.step import Engine


class RefinedTracks(NamedTuple):
    poses: list[list[Estimate]]  # for each run, one for each sample or frame
    arm_m: complex  # from the robot to the middle of its field sensors: forward, and left
    field_aided: bool  # whether the field shaped the tracks, and not odometry and fixes alone


def refine_tracks(engine: Engine, runs: Iterable[Iterable[Event]]) -> RefinedTracks:
    """Solve one or more runs together. The engine must be new."""
    first_pass = FirstPass(engine)
    for first_pass.run, events in enumerate(runs):
        for event in events:
            first_pass.step(event)
    smoother = Smoother(first_pass.drive(), engine.maps.spacing_m, engine.config.field.persist)
    solution = solve(smoother)
    poses = RefinedPoses(smoother, solution, first_pass.estimates.rows, engine.maps.covers)
    by_run = [list(poses.of_run(run)) for run in range(first_pass.run + 1)]
    return RefinedTracks(by_run, _mean_arm_m(smoother, solution.state), solution.field_share > 0.5)


def _mean_arm_m(smoother: Smoother, state: Floats) -> complex:
    """The channels share a lever arm, and each may sit apart from it. Only the sum of the two is well known."""
    channels = smoother.drive.channels
    apart_m, sensors = channels.calibration.arms_m(), channels.calibration.sensors()
    total_m = sum(apart_m.get(sensor.name, 0j) * len(sensor.channels) for sensor in sensors)
    return smoother.samples.arm_m(state) + total_m / max(channels.values.shape[1], 1)
