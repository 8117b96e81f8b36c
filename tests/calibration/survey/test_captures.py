"""`fuse` on robots' captures."""

import numpy as np
import pytest

from calibration.survey.fuse.captures import FORGOTTEN, NO_POSE, ChannelNumbers, read_capture
from hostlink.formats.results.files import read_field_csv
from hostlink.model.estimates import Estimate, PoseState
from hostlink.model.events import Carried, Drive, ResetMap, Sample, Session, Start
from onboard.frontend.outliers import JUMPED
from onboard.localisation.settings import MotionSettings
from onboard.sim.room import FIELDS, MAGNETOMETER, Room
from tests.calibration.survey import robots
from tests.calibration.survey.surveys import on_earth, values_at

ROOM = Room(0)
EXACT = {"position_noise": 0.001, "heading_noise": 0.001, "speed_scale_sigma": 0.0, "turn_bias_sigma": 0.0}
AREA = {"x": [0.0, 3.0], "y": [0.0, 3.0], "spacing": 0.25}


def walk(
    folder, name="temp", path=lambda s: (s, 1.5), offset=0.0, area=AREA, extra=(), posed=lambda time_s: True, first=None
):
    """A made-up robot that knows where it is, and reads the room's temperature along a line."""

    def estimate(event):
        if isinstance(event, Sample) and posed(event.time_s):
            place = path(event.time_s)
            return Estimate(event.time_s, *place, 0.0, 1e-4, 0.0, 1e-4, 1e-4, PoseState.FIXES, True, *place)

    times_s = np.linspace(0.05, 2.95, 59).tolist()
    samples = [Sample(time_s, {name: offset + float(ROOM.field("temp", path(time_s)))}) for time_s in times_s]
    if first is not None:
        samples[0] = Sample(times_s[0], {name: first})
    robots.record(
        folder,
        {"motion": EXACT} | ({"area": area} if area else {}),
        sorted([*samples, *extra], key=lambda event: event.time_s),
        estimate,
    )
    return folder


def fuse_three_robots(command, folder, seed):
    """The figures of three drives in the room of this seed."""
    options = {"room_seed": seed, "duration_s": 40.0, "spacing_m": 0.25, "fields": FIELDS[:2], "fix_sigma_m": 0.3}
    drives = [
        robots.drive(folder / route, seed=drive_seed, route=route, **options)
        for drive_seed, route in enumerate(robots.ROUTES, 3 * seed)
    ]
    room, points = drives[0][0].room, np.random.default_rng(0).uniform(0.5, 2.5, (40, 2))
    probe = "x,y,temp\n" + "".join(f"{x},{y},{room.field('temp', (x, y))}\n" for x, y in points)
    result = command("fuse", folder, "--probe", "probe.csv", probe=probe, pictures=seed == 0)
    assert not [warning for warning in result.summary["warnings"] if "disagrees" in warning]
    assert (result.folder / "report.html").read_text().count("<img") == 7
    return (
        *robots.score(room, read_field_csv(result.folder / "field.csv")),
        min(robots.score(room, own)[0] for _, own in drives),
        *robots.position_errors_m(result.folder, [simulation for simulation, _ in drives]),
        result.summary["probes"]["temp"]["rmse"],
    )


def test_three_robots_make_a_better_map_than_the_best_one_on_average(command, tmp_path):
    figures = [fuse_three_robots(command, tmp_path / f"lab{seed}", seed) for seed in range(6)]
    error, held, best_own_error, recorded_m, aligned_m, probe_rmse = np.mean(figures, axis=0)
    assert error < best_own_error
    assert held > 0.8
    assert aligned_m < 0.8 * recorded_m
    assert probe_rmse < 0.3 * FIELDS[0].sigma


def test_robots_with_other_areas_and_channels_share_one_map(command, tmp_path):
    walk(tmp_path / "a")
    walk(tmp_path / "b", "<b>", lambda s: (s + 1, 1.0), area={"x": [1.0, 4.0], "y": [0.0, 2.0], "spacing": 0.5})
    result = command("fuse", "a", "b", "--no-align")
    field, positions = result.table(), result.table("positions.csv")
    assert list(field) == ["x", "y", "temp", "temp_sd", "<b>", "<b>_sd"]
    assert (len(field["x"]), field["x"].max()) == (17 * 13, 4.0)
    driven = (field["y"] == 1.5) & (np.abs(field["x"] - 1.5) < 1.3)
    assert field["temp"][driven] == pytest.approx(ROOM.field("temp", np.c_[field["x"], field["y"]][driven]), abs=0.3)
    np.testing.assert_array_equal(positions["x"], positions["measured_x"])
    assert "<b>" not in (result.folder / "report.html").read_text()


def test_robots_with_no_bounds_are_aligned_and_mapped_as_within_bounds(command, tmp_path):
    options = {"room_seed": 3, "duration_s": 30.0, "spacing_m": 0.25, "fields": FIELDS[:1], "fix_sigma_m": 0.3}
    simulations = [
        robots.drive(tmp_path / "lab" / route, {"spacing": 0.25}, seed=seed, route=route, **options)[0]
        for seed, route in enumerate(robots.ROUTES[:2], 3)
    ]
    points = [*np.random.default_rng(0).uniform(0.5, 2.5, (40, 2)), (40, 1)]
    probe = "x,y,temp\n" + "".join(f"{x},{y},{simulations[0].room.field('temp', (x, y))}\n" for x, y in points)
    bounds = "[area]\nx = [0, 3]\ny = [0, 3]"
    bounded = command("fuse", "lab", "--probe", "probe.csv", "--config", "config.toml", probe=probe, config=bounds)
    rmse, (_, within_m) = (
        bounded.summary["probes"]["temp"]["rmse"],
        robots.position_errors_m(bounded.folder, simulations),
    )
    result = command("fuse", "lab", "--probe", "probe.csv")
    assert result.summary["counts"]["probes of temp on unmapped ground"] == 1
    recorded_m, aligned_m = robots.position_errors_m(result.folder, simulations)
    assert aligned_m < min(recorded_m, 1.1 * within_m) and result.summary["probes"]["temp"]["rmse"] < 1.1 * rmse


def test_a_loop_closure_is_carried_back_along_the_first_pass(command, tmp_path):
    motion = MotionSettings(position_noise=0.005, heading_noise=0.01, speed_scale_sigma=0.02, turn_bias_sigma=0.003)
    options = {"size_m": (9.0, 5.0), "spacing_m": 0.2, "speed_m_s": 0.6, "duration_s": 50.0, "fields": FIELDS[:1]}
    route = [(0.5, 0.5), (8.5, 0.5), (8.5, 4.5), (0.5, 4.5)]
    simulation, _ = robots.drive(tmp_path / "a", {"spacing": 0.2}, seed=1, route=route, motion=motion, **options)
    result = command("fuse", "a")
    assert result.summary["repaired"]
    placed = result.table("positions.csv")
    true_m = simulation.robot.pose_at(placed["t"])[:, :2]
    recorded_m, repaired_m = (
        np.hypot(*(np.c_[placed[f"{prefix}x"], placed[f"{prefix}y"]] - true_m).T) for prefix in ("measured_", "")
    )
    assert np.mean(repaired_m) < 0.7 * np.mean(recorded_m)


def test_one_robots_fixes_place_another_with_no_bounds_that_has_none(command, tmp_path):
    motion = MotionSettings(position_noise=0.005, heading_noise=0.02, speed_scale_sigma=0.03, turn_bias_sigma=0.01)
    options = {"room_seed": 1, "spacing_m": 0.2, "fields": FIELDS[:2], "motion": motion}
    robots.drive(tmp_path / "a", {"spacing": 0.2}, route="mow", duration_s=60.0, fix_sigma_m=0.03, **options)
    alone_m, together_m = [], []
    for seed in range(3):
        folder = tmp_path / f"b{seed}"
        simulation, _ = robots.drive(folder, {"spacing": 0.2}, seed=seed, route="eight", duration_s=20.0, **options)
        alone_m.append(robots.position_errors_m(command("fuse", folder).folder, [simulation], [folder.name])[1])
        result = command("fuse", "a", folder)
        assert result.summary["aligned"]
        together_m.append(robots.position_errors_m(result.folder, [simulation], [folder.name])[1])
    assert np.mean(together_m) < 0.5 * np.mean(alone_m)


def test_robots_with_other_hard_irons_are_aligned(command, tmp_path):
    options = {"room_seed": 2, "duration_s": 40.0, "spacing_m": 0.25, "fields": MAGNETOMETER, "fix_sigma_m": 0.3}
    simulations = [
        robots.drive(tmp_path / "lab" / route, seed=seed, route=route, hard_iron=iron, **options)[0]
        for seed, (route, iron) in enumerate(zip(robots.ROUTES, (30 + 10j, -20 + 25j, 0j), strict=True))
    ]
    errors = []
    for words in (["--no-align"], []):
        result = command("fuse", "lab", *words)
        errors.append(robots.score(simulations[0].room, read_field_csv(result.folder / "field.csv"))[0])
    recorded_m, aligned_m = robots.position_errors_m(result.folder, simulations)
    assert aligned_m < 0.8 * recorded_m and errors[1] < errors[0]


def test_a_robot_whose_start_is_far_less_sure_than_its_poses_gets_a_warning(command, tmp_path):
    walk(tmp_path / "a", extra=[Start(0.0, 0.0, 1.5, 0.0), Drive(0.0, 1.0)])
    walk(tmp_path / "b", name="gas", extra=[Start(0.0, 0.0, 1.5, 0.0, sigma_m=0.3), Drive(0.0, 1.0)])
    loose = [each for each in command("fuse", "a", "b").summary["warnings"] if "only to within" in each]
    assert len(loose) == 1 and loose[0].startswith("b is placed on the map only to within 0.4")


def test_samples_go_where_a_stated_sensor_was(command, tmp_path):
    walk(tmp_path / "a", extra=[Start(0.0, 0.0, 1.5, 0.0), Drive(0.0, 1.0)])
    result = command("fuse", "a", "--config", "config.toml", config="sensors.temp.position = [0.0, 0.3]")
    assert result.table("positions.csv")["y"] == pytest.approx(1.8, abs=0.01)


def test_what_cannot_be_replayed_stays_as_recorded_and_the_rest_is_refined(command, tmp_path):
    moving = [Start(0.0, 0.0, 1.5, 0.0), Drive(0.0, 1.0)]
    walk(tmp_path / "whole", extra=moving)
    walk(tmp_path / "reset", extra=[*moving, ResetMap(1.02)])
    walk(tmp_path / "wheelless")
    walk(tmp_path / "mapped", extra=[*moving, Session(2.99, {"area": AREA, "state": {"map_taken": "0123"}})])
    walk(tmp_path / "carried", name="gas", extra=[*moving, Carried(2.02)])
    result = command("fuse", "whole", "reset", "wheelless", "mapped", "carried")
    warnings, placed = str(result.summary["warnings"]), result.table("positions.csv")
    assert "wheelless is taken as recorded, and not aligned: its inputs do not replay" in warnings
    assert "mapped is taken as recorded, and not aligned: it began on a saved map" in warnings
    assert "samples of carried are taken as recorded" in warnings
    refined = ~np.isclose(placed["var_x"], 1e-4)
    assert set(placed["robot"][refined]) == {"whole", "reset", "carried"}
    assert placed["x"] == pytest.approx(placed["measured_x"], abs=0.05)
    assert result.summary["counts"] == {FORGOTTEN: 5}


def test_robots_far_apart_with_origins_of_their_own_share_a_map_of_only_their_ground(command, tmp_path):
    here, (there,) = (11.5, 48.1), on_earth((11.5, 48.1), np.array([(120.0, -90.0)])).tolist()
    moving = [Start(0.0, 0.0, 1.5, 0.0), Drive(0.0, 2.0)]
    located = Session(1.0, {"area": {"origin": here}, "motion": EXACT}), Drive(1.0, 2.0)
    walk(tmp_path / "a", path=lambda s: (2 * s, 1.5), area=None, extra=[*moving, *located])
    walk(tmp_path / "b", path=lambda s: (2 * s, 1.5), offset=1.0, area={"origin": there}, extra=moving)
    result = command("fuse", "a", "b")
    assert result.summary["origin"] == {"lon": 11.5, "lat": 48.1} and not result.summary["counts"]
    assert result.summary["repaired"] and "as recorded" not in str(result.summary["warnings"])
    assert len(result.table()["x"]) < 10_000
    found = values_at(result.folder / "field.tif", on_earth(here, np.array([(0.5, 1.5), (120.5, -88.5), (60, -45)])))
    assert found - ROOM.field("temp", (0.5, 1.5)) == pytest.approx([0, 1, np.nan], abs=0.3, nan_ok=True)
    walk(tmp_path / "c", area={"origin": (-58.4, -34.6)})
    assert "c: is too far from a" in command("fuse", "a", "c").stderr


def test_frames_are_mapped_as_the_robot_maps_them_and_do_not_move_the_track(command, tmp_path):
    _, own = robots.drive(tmp_path / "a", duration_s=8.0, spacing_m=0.5, fields=(), frames=True, fix_sigma_m=0.02)
    result = command("fuse", "a")
    assert not result.summary["aligned"] and "not aligned" in result.summary["warnings"][0]
    fused = read_field_csv(result.folder / "field.csv")
    assert fused.channels == own.channels
    assert np.all(np.abs(fused.mean - own.mean) < own.sd)


def test_a_robot_that_reads_otherwise_gets_a_warning(command, tmp_path):
    for name, offset in (("a", 0.0), ("b", 0.0), ("off", 3.0)):
        walk(tmp_path / name, offset=offset, area=AREA | {"spacing": 0.125})
    assert "disagrees" not in str(command("fuse", "a", "b").summary["warnings"])
    assert "off crosses the others' tracks, it disagrees" in str(command("fuse", "a", "off").summary["warnings"])


def test_forgotten_samples_and_readings_without_a_pose_are_counted(tmp_path):
    folder = walk(tmp_path / "a", extra=[ResetMap(1.02)], posed=lambda time_s: time_s < 2.52)
    capture = read_capture(folder, "a", [], ChannelNumbers())
    assert 1.0 < capture.track.times_s.min() < capture.track.times_s.max() < 2.52
    assert capture.counts == {FORGOTTEN: 5, NO_POSE: 9}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("a", "a/../a"), "given twice"),
        (("a", "missing"), "missing: no such file"),
        (("a", "probe.csv"), "give one table"),
        (("empty",), "not a folder written by `fieldslap capture`"),
        (("a", "blind"), "blind: holds no sample that can be mapped (59 readings whose pose"),
        (("a", "--order", 2), "--order applies to a table"),
        (("a", "--probe", "probe.csv"), "no probe within the area has a column for any of temp"),
        (("a", "--config", "config.toml"), "lie outside"),
    ],
)
def test_bad_captures_are_refused(command, tmp_path, words, cause):
    walk(tmp_path / "a")
    walk(tmp_path / "blind", posed=lambda time_s: False)
    (tmp_path / "empty").mkdir()
    result = command("fuse", *words, probe="x,y,value\n1,1,1\n", config="area.x = [10, 12]")
    assert result.code == 2 and cause in result.stderr.splitlines()[-1]
    assert not result.folder.exists()


def test_a_wild_first_reading_is_retracted_as_on_the_robot(command, tmp_path):
    walk(tmp_path / "clean")
    walk(tmp_path / "wild", first=-9999.0)
    clean = command("fuse", "clean").table()["temp"]
    result = command("fuse", "wild")
    assert result.code == 0, result.stderr
    assert np.abs(result.table()["temp"] - clean).max() < next(each.sigma for each in FIELDS if each.name == "temp")
    assert read_capture(tmp_path / "wild", "wild", [], ChannelNumbers()).counts[JUMPED] == 1


def test_a_vector_in_the_robots_frame_is_fused_in_the_rooms(tmp_path):
    options = {"duration_s": 40.0, "spacing_m": 0.25, "fix_sigma_m": 0.03}
    simulation, _ = robots.drive(tmp_path / "a", fields=MAGNETOMETER, hard_iron=30 + 10j, **options)
    track = read_capture(tmp_path / "a", "a", [], ChannelNumbers()).track
    for number, spec in enumerate(MAGNETOMETER):
        misses = track.values[:, number] - simulation.room.field(spec.name, track.positions_m)
        assert np.sqrt(np.mean(misses**2)) < 0.5 * spec.sigma
