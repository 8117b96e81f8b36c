"""A clock that jumps, fixes from nowhere, and a gyro in the wrong unit."""

import dataclasses
import math

import numpy as np
import pytest

from calibration.refine.job import refine
from fieldslap import Mapper
from hostlink.formats.tables import read_columns
from hostlink.model.events import Fix, Gyro
from onboard.engine.clock_jumps import JUMPS
from onboard.localisation.sensors.fix_jumps import UNREACHABLE
from onboard.replay.command import replay
from onboard.sim.room import FIELDS
from onboard.sim.simulation import HeadingSensor, Scenario, Simulation
from tests.onboard.support import CHI2_95, Outcome, shifted
from tests.simulated_runs import write_simulation

ROOM = Scenario(duration_s=45.0, size_m=(2.4, 2.4), spacing_m=0.2, route="eight", fields=FIELDS[1:2])
NO_BOUNDS = {"area": {"spacing": 0.2}}


def simulate(**changes):
    return Simulation(dataclasses.replace(ROOM, **changes))


def write_tables(run, **tables):
    """Each is a header and its columns."""
    run.mkdir()
    for name, (header, *columns) in tables.items():
        np.savetxt(run / f"{name}.csv", np.column_stack(columns), "%.15g", ",", header=header, comments="")
    return run


def edit_table(path, change):
    header = path.read_text().splitlines()[0]
    np.savetxt(path, change(np.loadtxt(path, delimiter=",", skiprows=1)), "%.15g", ",", header=header, comments="")


def summary_of(command, run):
    out = run.with_name("out")
    return replay([run], out, [], True, "slap") if command == "replay" else refine([run], out)


class TestClockJumps:
    @pytest.mark.parametrize("odometry", ["commands", "ticks"])
    @pytest.mark.parametrize(("jump_s", "at_s"), [(3600.0, 20.0), (1.7e9, 20.0), (3600.0, 0.5)])
    def test_a_jump_is_named_and_no_motion_is_invented(self, jump_s, at_s, odometry):
        simulation = simulate(odometry=odometry)
        events = [shifted(event, jump_s * (event.time_s >= at_s)) for event in simulation.events()]
        outcome = Outcome(simulation, events, true_time=lambda time_s: time_s - jump_s * (time_s >= at_s))
        assert outcome.engine.counts[JUMPS] == 1
        assert any(f"clock jumps forward by {jump_s:,.0f} s" in warning for warning in outcome.engine.warnings())
        assert np.abs(outcome.positions_m - Outcome(simulation).positions_m).max() < 0.05

    def test_a_second_jump_of_the_same_length_is_one_too(self):
        simulation = simulate()
        events = [shifted(event, 3600.0 * (event.time_s // 15)) for event in simulation.events()]
        outcome = Outcome(simulation, events, true_time=lambda time_s: time_s % 3600)
        assert outcome.engine.counts[JUMPS] >= 2
        assert np.abs(outcome.positions_m - Outcome(simulation).positions_m).max() < 0.05

    @pytest.mark.parametrize(("to_s", "jumps"), [(25, 0), (35, 1)])
    def test_after_a_short_silence_the_error_bars_allow_for_a_robot_that_drove_on(self, to_s, jumps):
        simulation = simulate()
        outcome = Outcome(simulation, [event for event in simulation.events() if not 10 <= event.time_s < to_s])
        assert outcome.engine.counts[JUMPS] == jumps
        assert outcome.nees[outcome.during(to_s, to_s + 2)].max() < CHI2_95

    def test_after_a_long_pause_the_first_fix_says_that_the_robot_drove_on(self):
        mapper = Mapper({"start": {"x": 0.0, "heading": 0.0}})
        for second in (*range(30), 630):
            mapper.drive(second, 0.5)
            mapper.fix(second, 0.5 * second, 0.0, 0.5)
        assert mapper.sample(630).x_m == pytest.approx(315.0, abs=0.5)

    @pytest.mark.parametrize(("burst", "gaps_lost"), [(1, 0), (4, 1)])
    def test_a_slow_loggers_commands_hold(self, burst, gaps_lost):
        mapper = Mapper({"area": {"spacing": 50.0}})
        for step in range(6):
            poses = [mapper.sample(900.0 * step + number) for number in range(burst)]
            mapper.drive(900.0 * step + burst, 0.5)
            mapper.drive(900.0 * step + burst + 10, 0.5)
        assert poses[-1].x_m == pytest.approx(450.0 * (5 - gaps_lost), abs=10)

    def test_a_jump_is_seen_in_the_readings_where_commands_come_only_when_they_change(self):
        mapper = Mapper({})
        mapper.drive(0.0, 0.2)
        poses = [mapper.sample(step + 3600.0 * (step > 250), {"a": math.sin(step / 9)}) for step in range(301)]
        assert poses[-1].x_m == pytest.approx(60.0, abs=0.01)

    @pytest.mark.parametrize("command", ["replay", "refine"])
    @pytest.mark.parametrize("drove_on", [True, False])
    def test_odometry_poses_count_across_a_pause_or_a_jump(self, tmp_path, command, drove_on):
        times_s = np.r_[0:10:0.2, 310:320:0.2]
        x_m = 0.5 * (times_s if drove_on else np.r_[0:20:0.2])
        run = write_tables(
            tmp_path / "run",
            commands=("t,x,y,heading", times_s, x_m, 0 * x_m, 0 * x_m),
            samples=("t,a", times_s, np.sin(x_m)),
            truth=("t,x,y", times_s, x_m, 0 * x_m),
        )
        summary = summary_of(command, run)
        assert summary["errors"]["max_m"] < 0.1
        assert any("clock jumps" in warning for warning in summary["warnings"]) != drove_on

    def test_an_ellipse_too_long_for_its_digits_still_takes_a_fix(self):
        mapper = Mapper({"start": {"x": 0.0, "heading": 0.7}})
        mapper.drive(0.0, 0.5)
        for time_s in (8e4, 1e6, 1e7, 1e8, 1.7e9):
            mapper.sample(time_s)
        mapper.fix(1.7e9, 1.0, 2.0, 0.01)
        assert math.isfinite(mapper.sample(1.7e9).var_x_m2)

    def test_a_command_still_holds_where_inputs_are_sparse_or_only_the_readings_pause(self):
        sparse, paused = Mapper({}), Mapper({})
        sparse.drive(0.0, 0.1)
        assert [sparse.sample(100.0 * step).x_m for step in range(8)][-1] == pytest.approx(70.0)
        for step in range(1000):
            paused.drive(step / 10, 0.1)
            if step < 100:
                paused.sample(step / 10, {"a": step})
        assert paused.sample(100.0).x_m == pytest.approx(10.0)
        assert JUMPS not in sparse.counts | paused.counts

    @pytest.mark.parametrize("command", ["replay", "refine"])
    def test_both_commands_name_it(self, tmp_path, command):
        write_simulation(simulate(duration_s=20.0, fix_sigma_m=0.1), run := tmp_path / "run")
        for path in run.glob("*.csv"):
            edit_table(path, lambda rows: np.c_[rows[:, 0] + 1.7e9 * (rows[:, 0] >= 10), rows[:, 1:]])
        summary = summary_of(command, run)
        assert any("clock jumps" in warning for warning in summary["warnings"])
        assert summary["errors"]["rmse_m"] < 0.1

    def test_fixes_that_begin_when_the_clock_is_set_place_the_poses_before(self, tmp_path):
        times_s = np.r_[0:10:0.2, 1.7e9 + np.r_[10:30:0.2]]
        y_m, fixed = 7 + 0.5 * np.r_[0:30:0.2], slice(50, None, 5)
        run = write_tables(
            tmp_path / "run",
            commands=("t,v,omega", times_s, 0 * y_m + 0.5, 0 * y_m),
            samples=("t,a", times_s, np.sin(y_m)),
            fixes=("t,x,y,sigma", times_s[fixed], 0 * y_m[fixed], y_m[fixed], 0 * y_m[fixed] + 0.1),
            truth=("t,x,y", times_s, 0 * y_m, y_m),
        )
        assert summary_of("replay", run)["errors"]["max_m"] < 0.1


class TestFarFixes:
    simulation = simulate(fix_sigma_m=0.1, duration_s=60.0)

    def outcome(self, by_m, from_s, to_s, **tables):
        events = [
            dataclasses.replace(event, x_m=event.x_m + by_m)
            if isinstance(event, Fix) and from_s <= event.time_s < to_s
            else event
            for event in self.simulation.events()
        ]
        return Outcome(self.simulation, events, NO_BOUNDS | tables)

    @pytest.mark.parametrize(("by_m", "from_s"), [(1e5, 30.0), (400.0, 30.0), (1e5, 0.0)])
    def test_they_are_refused_and_the_map_is_whole(self, by_m, from_s):
        outcome, clean = self.outcome(by_m, from_s, from_s + 12), self.outcome(0.0, 0.0, 0.0)
        assert outcome.engine.counts[UNREACHABLE] in (11, 12)
        assert outcome.errors_m.max() < 0.4
        assert np.isfinite(outcome.map.mean).sum() == pytest.approx(np.isfinite(clean.map.mean).sum(), rel=0.05)

    def test_a_glitch_that_outlasted_a_stated_start_is_left_as_soon_as_it_ends(self):
        outcome = self.outcome(1e5, 0.0, 20.0)
        assert outcome.nees[outcome.during(20)].mean() < 4 and outcome.rmse_m(35) < 0.15

    def test_if_the_first_fixes_were_the_wrong_ones_the_map_follows_the_rest_in_one_piece(self):
        outcome = self.outcome(1e5, 0.0, 10.0, start={})
        assert outcome.rmse_m(45) < 0.15
        assert outcome.nees[outcome.during(20, 45)].max() < CHI2_95  # while either run of fixes may be the right one
        assert any("stayed there" in warning for warning in outcome.engine.warnings())
        assert np.ptp(outcome.map.x_m) < 20
        assert outcome.engine.localiser.store.size > 100

    @pytest.mark.parametrize(("first", "count"), [(0, 1), (0, 8), (5, 8)])
    def test_a_run_on_disk_outvotes_a_glitch_among_its_first_fixes(self, tmp_path, first, count):
        write_simulation(simulate(fix_sigma_m=0.1, duration_s=30.0), run := tmp_path / "run")
        (run / "run.toml").write_text("area.spacing = 0.2")
        edit_table(
            run / "fixes.csv",
            lambda rows: rows + np.outer(np.isin(rows[:, 0], rows[first:][:count, 0]), [0, 1e5, 0, 0]),
        )
        summary = summary_of("replay", run)
        assert summary["errors"]["max_m"] < 0.4
        assert np.ptp(read_columns(tmp_path / "out/field.csv", ["x"])["x"]) < 10
        assert not any("[start]" in warning for warning in summary["warnings"])

    def test_a_fast_vehicle_is_followed_through_a_tunnel(self):
        mapper = Mapper({"area": {"spacing": 20.0}})
        for second in (*range(30), *range(90, 120)):
            mapper.fix(second, 30.0 * second, 0.0, 2.0)
            pose = mapper.sample(second)
            assert second < 5 or pose.x_m == pytest.approx(30.0 * second, abs=3 * 2.0)
        assert UNREACHABLE not in mapper.counts


class TestGyroInDegrees:
    @staticmethod
    def outcomes(sensor, factor):
        for seed in range(4):
            simulation = simulate(seed=seed, gyro=sensor, route="weave", state_motion=seed % 2 == 0)
            events = [
                Gyro(event.time_s, factor * event.turn_rate_rad_s, True) if isinstance(event, Gyro) else event
                for event in simulation.events()
                if factor or not isinstance(event, Gyro)
            ]
            yield Outcome(simulation, events, estimator="odometry")

    @pytest.mark.parametrize(
        "sensor", [HeadingSensor(0.002, 0.003), HeadingSensor(0.0, 0.0001)], ids=["usual", "quiet"]
    )
    def test_its_unit_is_recognised_and_it_does_as_well_as_in_radians(self, sensor):
        degrees, radians, none = (list(self.outcomes(sensor, factor)) for factor in (math.degrees(1.0), 1.0, 0.0))
        assert all(any("deg/s" in warning for warning in each.engine.warnings()) for each in degrees)
        assert not any("gyro" in warning for each in radians for warning in each.engine.warnings())
        errors_m = [np.mean([each.rmse_m() for each in outcomes]) for outcomes in (degrees, radians, none)]
        assert errors_m[0] < 1.2 * max(errors_m[1:])

    @pytest.mark.parametrize(
        ("title", "factor", "used"),
        [("gyro (rad/s)", 1.0, True), ("gyro (deg/s)", 57.3, True), ("gyro", 57.3, False)],
    )
    def test_a_shaky_one_that_alone_tells_of_turns_is_used_if_its_unit_is_known(self, tmp_path, title, factor, used):
        times_s = np.r_[0:20:0.05]
        readings = 0.4 * ((times_s >= 10) & (times_s < 15)) + np.random.default_rng(0).normal(0, 0.04, len(times_s))
        run = write_tables(
            tmp_path / "run",
            commands=("t,v,omega", times_s, 0.4 * (times_s > 2), 0 * times_s),
            samples=(f"t,a,{title}", times_s, np.sin(times_s), factor * readings),
        )
        warnings = summary_of("replay", run)["warnings"]
        heading_rad = read_columns(tmp_path / "out/poses.csv", ["heading"])["heading"][-1]
        assert heading_rad == pytest.approx(2.0 * used, abs=0.3)
        assert any("state its unit" in warning for warning in warnings) != used

    def test_one_in_a_chips_raw_counts_has_no_effect(self):
        sensor = HeadingSensor(0.002, 0.003)
        for counts, none in zip(
            self.outcomes(sensor, 131 * math.degrees(1.0)), self.outcomes(sensor, 0.0), strict=True
        ):
            assert counts.poses == none.poses
            assert any("gyro" in warning for warning in counts.engine.warnings())
