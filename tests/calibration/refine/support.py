"""Refining simulated events in memory, and scoring the outcome against the truth."""

import dataclasses
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from calibration.refine.choice import solve
from calibration.refine.first_pass import FirstPass
from calibration.refine.mapping import make_map, make_site_map
from calibration.refine.poses import RefinedPoses
from calibration.refine.smoother import Smoother
from onboard.config import load_config
from onboard.engine.step import Engine
from onboard.sim.simulation import Scenario, Simulation

# A lap takes about 33 s.
SCENARIO = Scenario(seed=3, duration_s=70.0, size_m=(2.4, 2.4), spacing_m=0.2, route="eight")


def simulate(**changes):
    return Simulation(dataclasses.replace(SCENARIO, **changes))


def run_first_pass(simulation, events=None, tables=None):
    first_pass = FirstPass(Engine(load_config([], simulation.tables() | (tables or {}))))
    for event in simulation.events() if events is None else events:
        first_pass.step(event)
    return first_pass


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


class Refined:
    """`true_time` maps the events' clock to the simulation's, for a drive with a piece cut out."""

    def __init__(self, simulation, events=None, tables=None, true_time=lambda time_s: time_s):
        first_pass = run_first_pass(simulation, events, tables)
        engine, online = first_pass.engine, first_pass.estimates.rows
        self.simulation, self.engine, self._views = simulation, engine, first_pass.views()
        self.smoother = Smoother(first_pass.drive(), engine.maps.spacing_m, engine.config.field.persist)
        self.solution = solve(self.smoother)
        self.poses = RefinedPoses(self.smoother, self.solution, online, engine.maps.covers)
        estimates = list(self.poses.of_run(0))
        self.times_s, self.states = online["time_s"], np.array([str(each.state) for each in estimates])
        self.true_m = simulation.robot.pose_at(true_time(self.times_s))[:, :2]
        misses_m = np.array([(each.x_m, each.y_m) for each in estimates]) - self.true_m
        self.errors_m = np.hypot(*misses_m.T)
        self.online_errors_m = np.abs(online["online_m"] - self.true_m @ (1, 1j))
        covariances_m2 = np.array([[(p.var_x_m2, p.cov_xy_m2), (p.cov_xy_m2, p.var_y_m2)] for p in estimates])
        self.nees = np.einsum("ni,nij,nj->n", misses_m, np.linalg.inv(covariances_m2), misses_m)

    @cached_property
    def mapped(self):
        site = make_site_map(self.smoother, self.solution, *self._views)
        maps, counts = make_map(self.smoother, self.solution, site, self.engine.config)
        return maps.snapshot().summary(), counts, maps.warnings()

    def map_misses(self, field=None):
        """Each channel's misses and deviations (channel, site) in its sigmas, within a cell of the true track."""
        field, room = field or self.mapped[0], self.simulation.room
        sites_m = np.stack(np.meshgrid(field.x_m, field.y_m), axis=-1)
        near = cKDTree(self.true_m).query(sites_m)[0] < self.simulation.scenario.spacing_m
        true = np.array([room.field(name, sites_m[near]) for name in field.channels])
        sigmas = np.array([[spec.sigma] for name in field.channels for spec in room.fields if spec.name == name])
        return (field.mean[:, near] - true) / sigmas, field.sd[:, near] / sigmas
