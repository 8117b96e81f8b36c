"""The public `Mapper`, and its example in the docs."""

import math
import re

import numpy as np
import pytest
import tomli_w

from fieldslap import InputError, Mapper, PoseState
from hostlink.formats.results.output_kinds import staged_result
from hostlink.model.events import Fix, Frame, Sample, Ticks
from onboard.saved_map.file import read_map
from onboard.sim.simulation import Scenario, Simulation
from tests.onboard.support import Outcome
from tests.support import ROOT

AREA = {"area": {"x": np.array([0.0, 2.0]), "y": (0, 2), "spacing": np.float64(0.25)}}


def test_the_example_in_the_docs(capsys):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "api.md").read_text(), re.DOTALL)
    exec(example, {})
    assert capsys.readouterr().out.startswith("(21, 21) ")


def test_it_gives_the_robots_own_estimates(tmp_path):
    simulation = Simulation(Scenario(duration_s=8.0, odometry="ticks", frames=True, fix_sigma_m=0.1))
    (tmp_path / "robot.toml").write_text(tomli_w.dumps(simulation.tables()))
    mapper, events, poses = Mapper(tmp_path / "robot.toml"), list(simulation.events()), []
    for event in events:
        match event:
            case Ticks(time_s, left, right):
                mapper.ticks(time_s, left, right)
            case Fix(time_s, x_m, y_m, sigma_m):
                mapper.fix(time_s, x_m, y_m, sigma_m)
            case Sample(time_s, values):
                poses.append(mapper.sample(time_s, values))
            case Frame(time_s, image):
                poses.append(mapper.frame(time_s, image))
    robot = Outcome(simulation, events)
    assert poses == robot.poses
    np.testing.assert_allclose(mapper.map().mean, robot.map.mean, rtol=1e-10, atol=1e-10)


def test_one_reading_makes_a_map_and_nan_is_a_missing_one():
    mapper = Mapper(AREA)
    mapper.place(0.0, 1.0, 1.0, 0.0)
    assert mapper.sample(0.0, {"temp": 21.0, "mag": math.nan}).state == PoseState.DEAD_RECKONING
    field = mapper.map()
    assert field.channels == ("temp",)
    np.testing.assert_allclose(field.mean, 21.0)
    assert field.sd[0, 4, 4] < field.sd[0, 0, 0]
    assert (mapper.counts, mapper.warnings) == ({}, [])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda mapper: mapper.drive(0.5, 0.0), "time runs backwards"),
        (lambda mapper: mapper.drive(1.5, math.nan), "speed_m_s must be finite"),
        (lambda mapper: mapper.sample(math.inf), "time_s must be finite"),
        (lambda mapper: mapper.sample(1.5, {"temp": "warm"}), "temp must be a number"),
        (lambda mapper: mapper.frame(1.5, np.zeros((4, 4))), "bytes of a JPEG or PNG"),
        (lambda mapper: mapper.fix(1.5, 0.0, 0.0, -1.0), "sigma_m must be finite and not negative"),
        (lambda mapper: mapper.fix(1.5, 1e300, 0.0, 1.0), "x_m must be within"),
        (lambda mapper: mapper.place(1.5, 0.0, -1e300, 0.0), "y_m must be within"),
        (lambda mapper: mapper.ticks(1.5, 0, 0), r"need a \[wheels\] table"),
    ],
)
def test_bad_input_names_its_cause_and_changes_nothing(call, cause):
    mapper = Mapper(AREA)
    mapper.drive(1.0, 0.5)
    with pytest.raises(InputError, match=cause):
        call(mapper)
    assert mapper.sample(1.2).x_m == pytest.approx(0.1)


def test_a_fix_with_a_huge_sigma_moves_nothing():
    mapper = Mapper({"start": {"x": 0.0, "heading": 0.0}})
    mapper.drive(1.0, 0.5)
    mapper.fix(1.1, 3.0, 3.0, 1e300)
    assert mapper.sample(1.2).x_m == pytest.approx(0.1)


@pytest.mark.parametrize(("lowest", "span"), [(0, 1 << 16), (-(1 << 15), 1 << 16), (0, 1 << 32)])
def test_ticks_that_wrap_count_on(lowest, span):
    mapper = Mapper({"wheels": {"track": 0.2, "diameters": [0.1 / math.pi] * 2, "ticks_per_turn": 1000}})
    for step in range(21):
        count = lowest + (span - 5000 + 500 * step) % span
        mapper.ticks(step / 10, count, count)
    assert mapper.sample(2.0).x_m == pytest.approx(1.0)


def mapped(metres, saved_map=None):
    mapper = Mapper({"start": {"x": 0.0, "heading": 0.0}}, saved_map=saved_map)
    mapper.drive(0.0, metres / 10)
    for step in range(100):
        mapper.sample(step / 10, {"a": math.sin(metres * step / 100)})
    return mapper


def test_a_saved_map_replaces_only_its_own_earlier_file_or_the_map_that_it_went_on_from(tmp_path):
    mapped(5).save_map(own := tmp_path / "own.fsmap")
    mapped(7).save_map(own)
    (copied := tmp_path / "copied.fsmap").write_bytes(own.read_bytes())
    (config := tmp_path / "robot.toml").write_text("mine")
    with staged_result(tmp_path / "result", ["map.fsmap"]) as stage:
        (stage / "map.fsmap").write_bytes(own.read_bytes())
    for path in (copied, config, tmp_path / "result/map.fsmap"):
        before = path.read_bytes()
        with pytest.raises(InputError, match="is in the way"):
            mapped(9).save_map(path)
        assert path.read_bytes() == before
    count = read_map(own).reading_counts()["a"]
    mapped(3, saved_map=copied).save_map(copied)
    own.write_bytes(copied.read_bytes())
    for path in (own, tmp_path / "result/map.fsmap"):
        mapped(3, saved_map=path).save_map(path)
        assert read_map(path).reading_counts()["a"] > count


def test_a_misspelt_key_gets_a_suggestion():
    with pytest.raises(InputError, match="position_noise"):
        Mapper(AREA | {"motion": {"position_nose": 0.1}})
