"""The portable map: written by `replay`, `refine` and `Mapper`, and begun or localised on by each."""

import json
import shutil
import struct
from dataclasses import replace

import numpy as np
import pytest
import tomli_w

from fieldslap import InputError, Mapper
from fieldslap.cli import main
from hostlink.model.events import ResetMap, Sample
from onboard.config import configured_start, load_config
from onboard.engine.state import StateMismatch
from onboard.engine.step import Engine
from onboard.runtime.named_arrays import pack, unpack
from onboard.saved_map import file as map_file
from onboard.saved_map.file import MAP_NAME, decode_map, encode_map, read_map
from onboard.sim.room import FIELDS, MAGNETOMETER
from onboard.sim.simulation import Scenario, Simulation
from tests.simulated_runs import write_simulation
from tests.support import SHARED, require

SITE = {"room_seed": 3, "size_m": (4.0, 3.0), "spacing_m": 0.2, "speed_m_s": 0.5}
FIRST = Simulation(Scenario(seed=1, duration_s=70, route="mow", fix_sigma_m=0.05, **SITE))
SECOND = Simulation(Scenario(seed=2, duration_s=45, route="weave", **SITE))


def run_folder(folder, simulation, **changes):
    """With no bounds. A table that is None is left out."""
    write_simulation(simulation, folder)
    tables = simulation.tables() | {"area": {"spacing": 0.2}} | changes
    (folder / "run.toml").write_text(tomli_w.dumps({name: table for name, table in tables.items() if table}))
    return folder


def result(verb, run, out, *flags):
    assert main([verb, str(run), "--out", str(out), *map(str, flags)]) == 0
    return json.loads((out / "summary.json").read_text())


def poses(out):
    return np.genfromtxt(out / "poses.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    result("replay", run_folder(folder / "first", FIRST), folder / "map")
    return folder / "map"


def engine_on(saved, simulation, localise_only=False):
    config = saved.applied_to(load_config([], simulation.tables() | {"area": {}}), localise_only)
    engine = Engine(config, localise_only=localise_only)
    engine.load_map(saved)
    engine.step(configured_start(config, 0.0))
    return engine


@pytest.mark.parametrize("verb", ["replay", "refine"])
def test_a_run_with_no_area_localises_on_a_map_and_leaves_it_as_it_is(site, tmp_path, verb):
    run = run_folder(tmp_path / "second", SECOND, area=None)
    errors = result(verb, run, out := tmp_path / "out", "--map", site, "--localise-only")["errors"]
    assert errors["rmse_m"] < 0.08 < 0.5 * errors["dead_reckoning_rmse_m"] and errors["nees"] < 4
    for name in (MAP_NAME, "field.csv"):
        assert (out / name).read_bytes() == (site / name).read_bytes()
    assert not poses(out)["mapping"].any()


@pytest.mark.parametrize("verb", ["replay", "refine"])
def test_mapping_goes_on_from_a_map_and_its_result_is_one_too(site, tmp_path, verb):
    run = run_folder(tmp_path / "second", SECOND)
    assert result(verb, run, tmp_path / "more", "--map", site / MAP_NAME)["errors"]["rmse_m"] < 0.08
    before, after = (len(read_map(each).ground.samples.poses) for each in (site, tmp_path / "more"))
    assert after > before + 100
    sds = [
        np.median(np.genfromtxt(each / "field.csv", delimiter=",", names=True)["mag_sd"])
        for each in (site, tmp_path / "more")
    ]
    assert sds[1] < 1.05 * sds[0]
    again = result("replay", site.parent / "first", tmp_path / "again", "--map", tmp_path / "more", "--no-fixes")
    assert again["errors"]["rmse_m"] < 0.1


def test_a_robot_with_no_start_is_lost_until_it_finds_itself(site, tmp_path):
    result("replay", run_folder(tmp_path / "second", SECOND, start=None), tmp_path / "out", "--map", site)
    rows = poses(tmp_path / "out")
    lost = rows["state"] == "lost"
    assert lost[0] and not lost[len(lost) // 3 :].any() and not rows["mapping"][lost].any()
    errors_m = np.hypot(*(np.column_stack([rows["x"], rows["y"]]) - SECOND.robot.pose_at(rows["t"])[:, :2]).T)
    assert errors_m[~lost].max() < 0.35


def test_on_another_sites_map_it_stays_lost(site, tmp_path):
    elsewhere = Simulation(replace(SECOND.scenario, room_seed=4, duration_s=25))
    summary = result("replay", run_folder(tmp_path / "run", elsewhere, start=None), tmp_path / "out", "--map", site)
    assert summary["states"]["lost"] == summary["poses"]


def test_other_bounds_have_the_map_made_again_from_its_samples(site):
    saved, area = read_map(site), {"x": [-2.0, 6.0], "y": [-2.0, 5.0], "spacing": 0.2}
    engine = Engine(saved.applied_to(load_config([], {"area": area})))
    engine.load_map(saved)
    summary = engine.snapshot().summary()
    inside = np.ix_((summary.y_m > 0.5) & (summary.y_m < 2.5), (summary.x_m > 0.5) & (summary.x_m < 3.5))
    truth = FIRST.room.field("temp", np.stack(np.meshgrid(summary.x_m, summary.y_m), axis=-1))
    assert summary.x_m[0] == -2 and np.std((summary.mean[0] - truth)[inside]) < 0.2 * FIELDS[0].sigma


def test_stored_views_and_vectors_travel_and_a_restart_while_localising_loses_nothing():
    scenario = Scenario(duration_s=30, speed_m_s=0.6, frames=True, fields=MAGNETOMETER, hard_iron=9 - 4j, room_seed=5)
    first, second = Simulation(scenario), Simulation(replace(scenario, seed=6, route="eight", duration_s=16))
    maker = Engine(load_config([], first.tables()))
    for event in first.events():
        maker.step(event)
    saved = decode_map(encode_map(maker.flushed_snapshot().saved_map()), "it")
    assert len(saved.ground.views.poses) > 20 and abs(complex(*saved.ground.hard_irons[0]) - (9 - 4j)) < 2

    engine = engine_on(saved, second, localise_only=True)
    estimates = [pose for event in [*second.events(), ResetMap(99.0)] if (pose := engine.step(event))]
    truth = second.robot.pose_at(estimates[-1].time_s)
    assert np.hypot(estimates[-1].x_m - truth[0], estimates[-1].y_m - truth[1]) < 0.15
    mapping_again = Engine(engine.config)
    mapping_again.restore(engine.snapshot().arrays())
    for each in (engine, mapping_again):
        ground = each.snapshot().saved_map().ground
        np.testing.assert_allclose(ground.covariance, saved.ground.covariance, atol=1e-12)
        np.testing.assert_allclose(ground.samples.poses, saved.ground.samples.poses, atol=1e-9)
        np.testing.assert_array_equal(ground.views.views, saved.ground.views.views)


def test_a_mapper_saves_a_map_that_another_finds_itself_on(tmp_path):
    def drive(mapper, simulation):
        for event in simulation.events():
            if isinstance(event, Sample):
                pose = mapper.sample(event.time_s, event.values)
            elif hasattr(event, "speed_m_s"):
                mapper.drive(event.time_s, event.speed_m_s, event.turn_rate_rad_s)
            else:
                mapper.fix(event.time_s, event.x_m, event.y_m, event.sigma_m)
        return pose

    drive(first := Mapper(FIRST.tables()), FIRST)
    first.save_map(path := tmp_path / "site.fsmap")
    second = Mapper({"motion": SECOND.tables()["motion"]}, saved_map=path, localise_only=True)
    assert second.sample(0.0).state == "lost"
    pose = drive(second, SECOND)
    assert np.hypot(*(SECOND.robot.pose_at(pose.time_s)[:2] - (pose.x_m, pose.y_m))) < 0.15
    np.testing.assert_array_equal(second.map().mean, first.map().mean)


def repacked(data, change):
    arrays = unpack(data[12:], 1 << 30)
    change(arrays)
    return data[:12] + pack(arrays)


DAMAGE = {
    "is not a map file": lambda _: b"x,y,temp\n0,0,21\n",
    "is damaged: .*(checksum|corrupt)": lambda data: data[:5000] + bytes([data[5000] ^ 4]) + data[5001:],
    "is damaged": lambda data: data[:-900],
    "newer fieldslap": lambda data: data[:8] + struct.pack("<I", 2) + data[12:],
    "lacks poses": lambda data: repacked(data, lambda arrays: arrays.pop("ground/samples/poses")),
    "names a clone": lambda data: repacked(
        data, lambda each: each.update({"ground/samples/clones": each["ground/samples/clones"] + 999})
    ),
    "not finite": lambda data: repacked(
        data, lambda each: each.update({"ground/clone_poses": each["ground/clone_poses"] * np.nan})
    ),
    "covariance is not one": lambda data: repacked(
        data, lambda each: each.update({"ground/covariance": -each["ground/covariance"]})
    ),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_damaged_map_is_refused_with_the_cause(site, tmp_path, cause):
    (path := tmp_path / "site.fsmap").write_bytes(DAMAGE[cause]((site / MAP_NAME).read_bytes()))
    with pytest.raises(InputError, match=f"site.fsmap.*{cause}"):
        read_map(path)


def test_a_file_past_the_limit_and_a_folder_with_no_map_are_refused(site, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=f"no {MAP_NAME}"):
        read_map(tmp_path)
    monkeypatch.setattr(map_file, "MAX_MAP_BYTES", 1000)
    with pytest.raises(InputError, match="past a map's limit"):
        read_map(site)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"area": {"spacing": 0.1}}, "its spacing is 0.2"),
        ({"vectors": {"b": ["temp", "mag"]}}, "its [vectors] are none"),
    ],
)
def test_a_map_that_does_not_fit_is_refused_and_the_earlier_result_stays(site, tmp_path, capsys, changes, cause):
    out = shutil.copytree(site, tmp_path / "out")
    assert (
        main(["replay", str(run_folder(tmp_path / "run", SECOND, **changes)), "--out", str(out), "--map", str(site)])
        == 2
    )
    assert cause in capsys.readouterr().err and (out / MAP_NAME).read_bytes() == (site / MAP_NAME).read_bytes()


def test_a_run_with_none_of_the_maps_channels_and_localising_on_nothing_are_refused(site, tmp_path, capsys):
    run = run_folder(tmp_path / "run", Simulation(replace(SECOND.scenario, fields=MAGNETOMETER, duration_s=2)))
    assert main(["replay", str(run), "--out", str(tmp_path / "out"), "--map", str(site)]) == 2
    assert "its channels are temp, mag, light, and the run's are bx, by" in capsys.readouterr().err
    assert main(["replay", str(run), "--out", str(tmp_path / "out"), "--localise-only"]) == 2
    assert "--map" in capsys.readouterr().err


def test_an_engine_that_refuses_a_map_keeps_its_own(site):
    saved = read_map(site)
    engine = engine_on(saved, SECOND)
    before = engine.snapshot().arrays()
    with pytest.raises(StateMismatch):
        engine.load_map(replace(saved, learnt=saved.learnt | {"channels/pass_weights": np.zeros(7)}))
    after = engine.snapshot().arrays()
    assert all(np.array_equal(before[name], after[name], equal_nan=True) for name in before)


def test_a_real_drive_localises_on_the_refined_map_of_three_others(tmp_path):
    """The magnetometer and the truth are real, and the odometry is simulated."""
    require((SHARED / "data" / "floor-a4").is_dir(), "the real recordings are not in ../shared/data")
    *earlier, last = sorted((SHARED / "data").glob("floor-a[1-4]"))
    assert main(["refine", *map(str, earlier), "--no-fixes", "--out", str(tmp_path / "map")]) == 0
    summary = result("replay", last, tmp_path / "out", "--no-fixes", "--map", tmp_path / "map", "--localise-only")
    assert summary["errors"]["rmse_m"] <= 0.15
    assert (tmp_path / "out" / "field.csv").read_bytes() == (tmp_path / "map" / "field.csv").read_bytes()
