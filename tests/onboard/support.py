"""Driving the engine through simulated events, damaging them, and scoring the outcome against the truth."""

import dataclasses
import io
from functools import cached_property

import numpy as np
from PIL import Image, ImageDraw
from scipy.spatial import cKDTree

from hostlink.model.events import Frame, Sample
from onboard.config import load_config
from onboard.engine.step import Engine
from onboard.maths.se2 import wrap_all

CHI2_95 = 5.991  # two degrees of freedom


class Outcome:
    """`true_time` maps the events' clock to the simulation's, for a drive with a piece cut out."""

    def __init__(
        self,
        simulation,
        events=None,
        tables=None,
        estimator="slap",
        true_time=lambda time_s: time_s,
        engine=None,
        flush=True,
    ):
        self.simulation = simulation
        self.engine = engine or Engine(load_config([], simulation.tables() | (tables or {})), estimator)
        events = simulation.events() if events is None else events
        self.poses = [pose for event in events if (pose := self.engine.step(event))]
        if flush:
            self.engine.flush()
        self.times_s = np.array([pose.time_s for pose in self.poses])
        self.states = np.array([str(pose.state) for pose in self.poses])
        self.true_m = simulation.robot.pose_at(true_time(self.times_s))[:, :2]
        self.positions_m = np.array([(pose.x_m, pose.y_m) for pose in self.poses])
        true_rad = simulation.robot.pose_at(true_time(self.times_s))[:, 2]
        self.heading_errors_rad = np.abs(wrap_all(np.array([pose.heading_rad for pose in self.poses]) - true_rad))
        self.covariances_m2 = np.array([[(p.var_x_m2, p.cov_xy_m2), (p.cov_xy_m2, p.var_y_m2)] for p in self.poses])
        misses_m = self.positions_m - self.true_m
        self.errors_m = np.hypot(*misses_m.T)
        self.sigmas_m = np.sqrt(np.trace(self.covariances_m2, axis1=1, axis2=2))
        self.nees = np.einsum("ni,nij,nj->n", misses_m, np.linalg.inv(self.covariances_m2), misses_m)

    def during(self, from_s=-np.inf, to_s=np.inf):
        return (self.times_s >= from_s) & (self.times_s < to_s)

    def rmse_m(self, from_s=-np.inf, to_s=np.inf):
        return np.sqrt(np.mean(self.errors_m[self.during(from_s, to_s)] ** 2))

    def states_in(self, from_s=-np.inf, to_s=np.inf):
        return set(self.states[self.during(from_s, to_s)])

    def largest_unlabelled_jump_m(self):
        """How far a step between two dead-reckoned poses differs in length from the wheels' own step."""
        reckoned_m = np.array([(pose.reckoned_x_m, pose.reckoned_y_m) for pose in self.poses])
        steps_m, wheels_m = (np.hypot(*np.diff(each, axis=0).T) for each in (self.positions_m, reckoned_m))
        return np.abs(steps_m - wheels_m)[self.states[1:] == "dead-reckoning"].max(initial=0.0)

    @cached_property
    def map(self):
        return self.engine.snapshot().summary()

    @cached_property
    def sites_m(self):
        return np.stack(np.meshgrid(self.map.x_m, self.map.y_m), axis=-1)

    @cached_property
    def near_track(self):
        """The sites within a cell of where the robot truly drove."""
        return cKDTree(self.true_m).query(self.sites_m)[0] < self.simulation.scenario.spacing_m

    def channel(self, name):
        number = self.map.channels.index(name)
        return self.map.mean[number], self.map.sd[number]

    def map_misses(self, name):
        return self.channel(name)[0] - self.simulation.room.field(name, self.sites_m)

    def map_rmse(self, name):
        return np.sqrt(np.mean(self.map_misses(name)[self.near_track] ** 2))


def altered(events, name, change):
    """The events with each reading of one channel replaced by change(time_s, value)."""
    for event in events:
        if isinstance(event, Sample):
            yield Sample(event.time_s, event.values | {name: change(event.time_s, event.values[name])})
        else:
            yield event


def with_person(events, mirror, from_s, to_s):
    """The events with a dark figure that fills a sixth of the mirror for a while, and walks round it."""
    (column, row), (_, outer) = mirror.centre, mirror.radii
    for event in events:
        if isinstance(event, Frame) and from_s <= event.time_s < to_s:
            picture, encoded = Image.open(io.BytesIO(event.image)).convert("RGB"), io.BytesIO()
            from_deg = 20 * (event.time_s - from_s)
            box = (column - outer, row - outer, column + outer, row + outer)
            ImageDraw.Draw(picture).pieslice(box, from_deg, from_deg + 60, fill=(15, 15, 25))
            picture.save(encoded, "JPEG", quality=80)
            event = dataclasses.replace(event, image=encoded.getvalue())
        yield event


def shifted(event, by_s):
    return dataclasses.replace(event, time_s=event.time_s + by_s)


def cut(events, from_s, to_s, between=()):
    """The robot is picked up at one time and put down where it would have been at another."""
    events = list(events)
    later = [shifted(event, from_s - to_s) for event in events if event.time_s >= to_s]
    return [*(event for event in events if event.time_s < from_s), *between, *later]
