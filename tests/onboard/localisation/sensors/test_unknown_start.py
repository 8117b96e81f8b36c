"""A start that nobody stated is the origin only if nothing else defines the frame."""

import dataclasses
import math

import numpy as np
import pytest
import tomli_w

from calibration.refine.job import refine
from fieldslap import Mapper
from hostlink.model.errors import InputError
from hostlink.model.estimates import PoseState
from hostlink.model.events import Drive, Fix, Start
from onboard.config import load_config
from onboard.engine.step import Engine
from onboard.localisation.state.blocks import Block, Kind
from onboard.localisation.state.filter import FIRST_CLONE, PoseFilter
from onboard.localisation.state.motion import DRIFT_X
from onboard.replay.command import replay
from onboard.saved_map.file import read_map
from onboard.sim.room import FIELDS, MAGNETOMETER
from onboard.sim.simulation import HeadingSensor, Scenario, Simulation
from tests.onboard.support import CHI2_95, Outcome
from tests.simulated_runs import write_simulation

ROOM = Scenario(duration_s=50.0, size_m=(2.4, 2.4), spacing_m=0.2, route="eight", fields=FIELDS[1:], fix_sigma_m=0.1)


class Unstated(Simulation):
    """Its config has no bounds, and only the `stated` keys of `[start]`."""

    def __init__(self, seed, stated=(), **changes):
        super().__init__(dataclasses.replace(ROOM, seed=seed, **changes))
        self.stated = stated

    def tables(self):
        tables = super().tables() | {"area": {"spacing": 0.2}}
        start = tables.pop("start")
        return tables | ({"start": {key: start[key] for key in self.stated}} if self.stated else {})


def fixes_from(simulation, from_s):
    return [event for event in simulation.events() if not isinstance(event, Fix) or event.time_s >= from_s]


@pytest.mark.parametrize("stated", [(), ("x", "y"), ("heading",)])
def test_fixes_find_what_is_left_out_with_honest_error_bars(stated):
    outcomes = [Outcome(Unstated(seed, stated)) for seed in range(4)]
    known = [Outcome(Unstated(seed, ("x", "y", "heading"))) for seed in range(4)]
    assert np.mean([each.nees[each.during(1.1)] < CHI2_95 for each in outcomes]) > 0.9
    assert np.mean([each.rmse_m(15) for each in outcomes]) < 1.3 * np.mean([each.rmse_m(15) for each in known])
    assert max(each.heading_errors_rad[each.during(15)].mean() for each in outcomes) < 0.15


def test_fixes_that_begin_late_move_the_whole_map_and_turn_its_vectors():
    sensors = {"gyro": HeadingSensor(0.02, 0.01), "compass": HeadingSensor(1.0, 0.05)}
    simulation = Unstated(1, duration_s=80.0, fields=MAGNETOMETER, hard_iron=9 - 14j, **sensors)
    assert abs(simulation.robot.start.heading) > 0.5
    outcome = Outcome(simulation, fixes_from(simulation, 40.0))
    assert outcome.rmse_m(55) < 0.1
    assert outcome.states_in(55) <= {"fixes", "field-aided"}
    on_track = [(x_m, y_m) for x_m, y_m in outcome.true_m[::20]]
    for spec in MAGNETOMETER:
        mapped = [
            outcome.channel(spec.name)[0][np.abs(outcome.map.y_m - y).argmin(), np.abs(outcome.map.x_m - x).argmin()]
            for x, y in on_track
        ]
        assert np.sqrt(np.mean((mapped - simulation.room.field(spec.name, np.array(on_track))) ** 2)) < 0.6 * spec.sigma


def test_a_wild_first_fix_and_a_long_wait_do_not_set_the_frame():
    mapper, rng = Mapper({}), np.random.default_rng(0)
    mapper.drive(0.0, 0.0)
    mapper.fix(0.0, 30.0, -20.0, 1.0)
    for second in range(1, 200):
        mapper.drive(second, 1.0 * (second >= 100))
        mapper.fix(second, 5.0 + rng.normal(), 7.0 + max(second - 100, 0) + rng.normal(), 1.0)
        pose = mapper.sample(second)
        if second == 99:
            assert math.dist((pose.x_m, pose.y_m), (5.0, 7.0)) < 0.5
            assert pose.var_heading_rad2 > 1.0
    assert math.dist((pose.x_m, pose.y_m), (5.0, 106.0)) < 1.5
    assert pose.heading_rad == pytest.approx(math.pi / 2, abs=0.1)


def test_a_sensor_with_no_odometry_begins_at_its_first_fix():
    mapper = Mapper({"area": {"x": [5e5, 5e5 + 50], "y": [4e6, 4e6 + 50], "spacing": 2.0}})
    for second in range(30):
        mapper.fix(second, 5e5 + 10 + second, 4e6 + 10, 0.5)
        pose = mapper.sample(second, {"depth": math.sin(second / 5)})
        assert math.dist((pose.x_m, pose.y_m), (5e5 + 10 + second, 4e6 + 10)) < 1.0
    assert pose.mapping


def test_with_nothing_else_the_start_is_the_origin(tmp_path):
    mapper = Mapper({})
    mapper.drive(0.0, 0.5)
    pose = mapper.sample(0.0)
    assert (pose.x_m, pose.y_m, pose.heading_rad) == (0.0, 0.0, 0.0)
    assert pose.var_x_m2 == pytest.approx(0.01**2, rel=0.6)
    write_simulation(Unstated(0, fix_sigma_m=None, duration_s=2.0), tmp_path / "run")
    (tmp_path / "run/run.toml").write_text("[area]\nx = [5.0, 8.0]\ny = [5.0, 8.0]")
    with pytest.raises(InputError, match=r"start: \(0, 0\) is outside"):
        replay([tmp_path / "run"], tmp_path / "out", [], True, "slap")


@pytest.mark.parametrize("command", ["replay", "refine"])
def test_a_run_on_disk_is_placed_from_its_first_pose(tmp_path, command):
    write_simulation(Unstated(2, duration_s=30.0), run := tmp_path / "run")
    header, *rows = (run / "fixes.csv").read_text().splitlines()
    (run / "fixes.csv").write_text("\n".join([header, *rows[5:]]))
    summary = (
        replay([run], tmp_path / "out", [], True, "slap") if command == "replay" else refine([run], tmp_path / "out")
    )
    assert summary["errors"]["rmse_m"] < 0.15
    assert not any("truth.csv begins" in warning for warning in summary["warnings"])


def test_a_second_day_that_starts_elsewhere_is_lost_until_it_knows_the_place(tmp_path):
    first, second = (
        Unstated(seed, ("x", "y", "heading"), room_seed=5, fix_sigma_m=None, duration_s=70.0) for seed in (0, 1)
    )
    write_simulation(first, tmp_path / "day1")
    write_simulation(second, day2 := tmp_path / "day2")
    (day2 / "run.toml").write_text(
        tomli_w.dumps({name: own for name, own in second.tables().items() if name != "start"})
    )
    replay([tmp_path / "day1", day2], tmp_path / "out", [], True, "slap")
    poses = np.genfromtxt(tmp_path / "out/poses.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    poses = poses[len(list(first.samples())) :]
    errors_m = np.hypot(*(second.robot.pose_at(poses["t"])[:, :2] - np.column_stack([poses["x"], poses["y"]])).T)
    assert poses["state"][0] == "lost"
    assert poses["state"][-1] != "lost"
    assert errors_m[poses["state"] != "lost"].max() < 0.4


@pytest.mark.parametrize("first_has_fixes", [True, False])
def test_a_second_day_on_other_ground_is_placed_by_its_fixes_and_leaves_the_first_days_map(tmp_path, first_has_fixes):
    write_simulation(Unstated(0, duration_s=20.0, fix_sigma_m=2.5 if first_has_fixes else None), tmp_path / "day1")
    write_simulation(Unstated(1, duration_s=20.0), day2 := tmp_path / "day2")
    for name in ("fixes.csv", "truth.csv"):
        header, *rows = (line.split(",") for line in (day2 / name).read_text().splitlines())
        rows = [[t, repr(float(x) + 70.0), *rest] for t, x, *rest in rows]
        (day2 / name).write_text("\n".join(map(",".join, [header, *rows])))
    summary = replay([tmp_path / "day1", day2], tmp_path / "out", [], True, "slap")
    assert summary["errors"]["runs"][1]["max_m"] < 0.4
    east_m = read_map(tmp_path / "out").ground.samples.poses[:, 0]
    assert np.abs(east_m[:20]).max() < 10 and np.abs(east_m[-20:] - 71).max() < 2


@pytest.mark.parametrize("start", [{"x": 1.0, "y": 1.0, "sigma": 0.05}, {"heading": 1.0, "heading_sigma": 0.05}])
def test_a_sigma_does_not_make_the_rest_of_a_start_known(tmp_path, start):
    write_simulation(Unstated(0, fix_sigma_m=None, duration_s=20.0), tmp_path / "run")
    replay([tmp_path / "run"], tmp_path / "site", [], True, "slap")
    assert Mapper({"start": start}, saved_map=tmp_path / "site").sample(0.0).state == PoseState.LOST


def test_a_log_that_was_split_goes_on_from_where_its_odometry_was():
    simulation = Unstated(0, fix_sigma_m=None, duration_s=20.0)
    engine = Engine(load_config([], simulation.tables()))
    last = [pose for event in simulation.events() if (pose := engine.step(event))][-1]
    engine.step(Drive(20.0, 0.0))
    engine.step(Start(20.0, last.reckoned_x_m, last.reckoned_y_m, last.heading_rad, unknown=("position", "heading")))
    assert engine.localiser.state != PoseState.LOST
    engine.step(Start(20.0, 0.0, 0.0, 0.0, unknown=("position", "heading")))
    assert engine.localiser.state == PoseState.LOST


def test_moving_and_anchoring_the_frame_match_sampled_states():
    """Each sampled state is moved by the written-out rigid transform, and its moments are taken."""
    rng, pose = np.random.default_rng(0), PoseFilter(2)
    poses = [0, *range(FIRST_CLONE, len(pose.mean), 3)]
    blocks = {kind: Block(kind, (1.0,) * size, kind=kind) for kind, size in zip(Kind, (2, 4, 3, 1), strict=True)}
    for block in blocks.values():
        pose.use(block)
    size, count = len(pose.mean), 200_000
    root = 1e-3 * rng.normal(size=(size, size)) / math.sqrt(size)
    pose.mean[:], pose.covariance[:] = 3 * rng.normal(size=size), root @ root.T
    states = pose.mean + rng.normal(size=(count, size)) @ root.T
    poses.append(pose.states(blocks[Kind.POSE])[0])
    vectors = [DRIFT_X, *pose.states(blocks[Kind.VECTORS])[::2]]

    def move(turns_rad, shifts_m):
        for x in poses + vectors:
            moved = (states[:, x] + 1j * states[:, x + 1]) * np.exp(1j * turns_rad) + shifts_m * (x in poses)
            states[:, x], states[:, x + 1] = moved.real, moved.imag
        for heading in [x + 2 for x in poses]:
            states[:, heading] += turns_rad
        states[:, pose.states(blocks[Kind.HEADING_OFFSET])[0]] -= turns_rad

    pose.move_frame(2.0, 40 - 7j)
    move(np.full(count, 2.0), 40 - 7j)
    covariance = np.array([[4.0, 1.0, 0.5], [1.0, 2.0, 0.0], [0.5, 0.0, 1.0]]) * 1e-6
    pose.anchor(covariance)
    wanted = rng.multivariate_normal(pose.mean[:3], covariance, count)
    turns_rad = wanted[:, 2] - states[:, 2]
    move(turns_rad, wanted[:, :2] @ (1, 1j) - states[:, :2] @ (1, 1j) * np.exp(1j * turns_rad))
    sigmas = np.sqrt(pose.covariance.diagonal())
    assert np.abs((states.mean(axis=0) - pose.mean) / sigmas).max() < 0.02
    assert np.abs((np.cov(states.T) - pose.covariance) / np.outer(sigmas, sigmas)).max() < 0.02
