"""A clock that jumps, fixes from nowhere, and a gyro in the wrong unit."""

import dataclasses
import math

import numpy as np
import pytest

from calibration.smoothing.refine.job import refine
from fieldslap import Mapper
from hostlink.model.events import Fix, Gyro
from onboard.clock_jumps import JUMPS
from onboard.localisation.fix_jumps import UNREACHABLE
from onboard.replay import replay
from onboard.sim.room import FIELDS
from onboard.sim.simulation import HeadingSensor, Scenario, Simulation
from tests.onboard.support import CHI2_95, Outcome, shifted
from tests.simulated_runs import write_simulation

ROOM = Scenario(duration_s=45.0, size_m=(2.4, 2.4), spacing_m=0.2, route="eight", fields=FIELDS[1:2])
NO_BOUNDS = {"area": {"spacing": 0.2}}


def simulate(**changes):
    return Simulation(dataclasses.replace(ROOM, **changes))


class TestClockJumps:
    @pytest.mark.parametrize("odometry", ["commands", "ticks"])
    @pytest.mark.parametrize("jump_s", [3600.0, 1.7e9])
    def test_a_jump_is_named_and_no_motion_is_invented(self, jump_s, odometry):
        simulation = simulate(odometry=odometry)
        events = [shifted(event, jump_s * (event.time_s >= 20)) for event in simulation.events()]
        outcome = Outcome(simulation, events, true_time=lambda time_s: time_s - jump_s * (time_s >= 20))
        assert outcome.engine.counts[JUMPS] == 1
        assert any(f"clock jumps forward by {jump_s:,.0f} s" in warning for warning in outcome.engine.warnings())
        assert np.abs(outcome.positions_m - Outcome(simulation).positions_m).max() < 0.05

    def test_after_a_short_silence_the_error_bars_allow_for_a_robot_that_drove_on(self):
        simulation = simulate()
        outcome = Outcome(simulation, [event for event in simulation.events() if not 10 <= event.time_s < 25])
        assert outcome.engine.counts[JUMPS] == 1
        assert outcome.nees[outcome.during(25, 27)].max() < CHI2_95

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
            header, *rows = (line.split(",") for line in path.read_text().splitlines())
            rows = [[repr(float(t) + 1.7e9 * (float(t) >= 10)), *rest] for t, *rest in rows]
            path.write_text("\n".join(map(",".join, [header, *rows])))
        out = tmp_path / "out"
        summary = replay([run], out, [], True, "slap") if command == "replay" else refine([run], out)
        assert any("clock jumps" in warning for warning in summary["warnings"])
        assert summary["errors"]["rmse_m"] < 0.1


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

    def test_if_the_first_fixes_were_the_wrong_ones_the_map_follows_the_rest_in_one_piece(self):
        outcome = self.outcome(1e5, 0.0, 10.0, start={})
        assert outcome.rmse_m(35) < 0.15
        assert np.ptp(outcome.map.x_m) < 20
        assert outcome.engine.localiser.store.size > 100

    def test_a_fast_vehicle_is_followed_through_a_tunnel(self):
        mapper = Mapper({"area": {"spacing": 20.0}})
        for second in (*range(30), *range(90, 120)):
            mapper.fix(second, 30.0 * second, 0.0, 2.0)
            pose = mapper.sample(second)
            assert second != 90 or pose.x_m == pytest.approx(2700.0, abs=1.0)
        assert UNREACHABLE not in mapper.counts


class TestGyroInDegrees:
    @staticmethod
    def outcomes(sensor, factor):
        for seed in range(4):
            simulation = simulate(seed=seed, gyro=sensor, route="weave", state_motion=seed % 2 == 0)
            events = [
                Gyro(event.time_s, factor * event.turn_rate_rad_s) if isinstance(event, Gyro) else event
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

    def test_one_in_a_chips_raw_counts_has_no_effect(self):
        sensor = HeadingSensor(0.002, 0.003)
        for counts, none in zip(
            self.outcomes(sensor, 131 * math.degrees(1.0)), self.outcomes(sensor, 0.0), strict=True
        ):
            assert counts.poses == none.poses
            assert any("gyro" in warning for warning in counts.engine.warnings())
