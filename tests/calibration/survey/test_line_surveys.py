"""`map` on surveys in lines: what it corrects, what it leaves out, and what it must leave alone."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calibration.survey.map.corrections import find_corrections
from calibration.survey.map.crossings import Crossings
from calibration.survey.map.spikes import find_dropouts, find_spikes
from calibration.survey.map.track import Track
from tests.calibration.survey.line_surveys import NOISE, START_S, drive, lanes, random_field
from tests.calibration.survey.surveys import as_csv

MAP = ("map", "table.csv", "--value", "depth", "--spacing", 2.5)


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("calibration.survey.map.report.write_report", lambda *_: None)


def points(places):
    return np.column_stack([places.real, places.imag])


def track_of(places, times_s=None):
    return Track.of(points(places), times_s, np.zeros(len(places), int))


def readings(result):
    with (result.folder / "readings.csv").open() as file:
        return list(csv.DictReader(file))


def assert_is_right(survey, result, rmse=0.03):
    errors, sd = survey.errors(result.table())
    assert np.sqrt(np.mean(errors**2)) < rmse and np.mean(np.abs(errors) < 1.96 * sd) > 0.85 and sd.mean() < 2 * rmse


@pytest.mark.parametrize(
    ("flaws", "expected"),
    [
        ((), {}),
        (("lag",), {"lag_s": 1.5}),
        (("heading",), {"heading_offset": 0.25}),
        (("two days",), {"level": 0.5}),
        (("spikes", "lag", "heading", "tide"), {"lag_s": 1.5, "heading_offset": 0.25, "level": 0.6}),
    ],
)
def test_each_flaw_is_found_with_its_size_and_no_other(command, flaws, expected):
    survey = drive(0, flaws)
    result = command(*MAP, table=survey.table())
    found = result.summary["corrections"]
    assert found.keys() == expected.keys() and result.summary["warnings"] == []
    for name, size in expected.items():
        assert abs(found[name]["value"] - size) < 4 * found[name]["sd"] < 0.25 * size
    assert_is_right(survey, result)
    if "tide" in flaws:
        crossings = result.summary["crossings"]
        assert crossings["count"] > 20 and crossings["rms_after"] < 0.08 < 0.3 < crossings["rms_before"]


def test_rows_in_order_serve_for_times_and_shuffled_rows_need_them(command):
    survey = drive(1, ["lag"])
    assert command(*MAP, table=survey.table(timed=False)).summary["corrections"]["lag_rows"]["value"] == pytest.approx(
        1.5, abs=0.1
    )
    shuffled = np.random.default_rng(0).permutation(len(survey.places))
    assert "lag_s" in command(*MAP, table=survey.table(shuffled)).summary["corrections"]
    summary = command(*MAP, table=survey.table(shuffled, timed=False)).summary
    assert summary["corrections"] == {} and not summary["track"]


def test_two_files_with_no_times_are_levelled_and_named(command):
    survey = drive(2, ["two days"])
    later = survey.times_s > 80_000
    files = {"table": survey.table(~later, False, "depth (m)"), "next": survey.table(later, False, "depth (m)")}
    result = command("map", "table.csv", "next.csv", *MAP[2:], **files)
    assert result.summary["corrections"]["level"]["steps"] and result.summary["units"] == {"depth": "m"}
    assert [row["file"] for row in readings(result)] == np.where(later, "2", "1").tolist()
    assert_is_right(survey, result)


def test_no_corrections_maps_the_flaws_and_the_check_by_lines_shows_them(command):
    survey = drive(0, ["tide", "spikes"])
    summary = command(*MAP, "--no-corrections", table=survey.table()).summary
    assert summary["corrections"] == {} and summary["readings"] == len(survey.places)
    summary = command(*MAP, "--no-corrections", table=drive(0, ["tide"]).table()).summary
    assert summary["cross_validation"]["lines"] > 10 and summary["cross_validation"]["rmse"] > 0.15
    assert summary["crossings"]["rms_after"] == summary["crossings"]["rms_before"] > 0.3


def test_ridges_along_the_lanes_and_a_regional_slope_are_ground_and_not_a_level():
    for seed in range(3):
        bumps = random_field(seed, 11)
        survey = drive(seed, field=lambda at, bumps=bumps: bumps(at) + 0.1 * at.real + np.sin(at.real / 4))
        track = track_of(survey.places, survey.times_s)
        assert find_corrections(track, points(survey.places), survey.values).applied == {}


@pytest.mark.parametrize("angle_deg", [35, 150])
def test_ridges_at_an_angle_are_followed_from_lane_to_lane(command, angle_deg):
    survey = drive(0, field=random_field(0, 6, 7, np.radians(angle_deg)), side_m=140, gap_m=20)
    result = command(*MAP, table=survey.table())
    assert result.summary["hyperparameters"]["long_axis_deg"] == pytest.approx(angle_deg, abs=3)
    assert result.summary["corrections"] == {}
    assert_is_right(survey, result, 0.05)


def test_ground_between_wide_lanes_is_mapped_with_wide_bars(command):
    survey = drive(0, field=random_field(0, 3), gap_m=15, step_m=1)
    errors, sd = survey.errors(command(*MAP, table=survey.table()).table())
    assert len(errors) == 21**2 and sd.max() > 0.7 and np.mean(np.abs(errors) < 1.96 * sd) > 0.85


def test_a_fine_ripple_across_wide_lanes_is_neither_a_direction_nor_a_lag(command):
    bumps = random_field(1, 4)
    survey = drive(1, field=lambda at: bumps(at) + 0.1 * np.cos(at.imag + 0.4 * at.real), side_m=84, gap_m=12, step_m=1)
    summary = command(*MAP, table=survey.table()).summary
    assert summary["hyperparameters"]["anisotropy"] == 1 and summary["corrections"] == {}


def test_a_rock_is_kept_with_wider_bars_around_it_and_spikes_are_named(command):
    floor = random_field(0, 40)
    survey = drive(0, field=lambda at: floor(at) - 5 * np.exp(-(abs(at - 30 - 30j) ** 2) / 10), gap_m=10, step_m=1.5)
    spikes = [20, 21, 100, 250]
    result = command(*MAP, table=survey.plus(np.bincount(spikes, [9, 9, -6, 5], len(survey.places))).table())
    table, rows = result.table(), readings(result)
    sd = {x + 1j * y: each for x, y, each in zip(table["x"], table["y"], table["depth_sd"], strict=True)}
    least = result.summary["totals"]["least"]
    assert (least["x"], least["y"]) == (30, 30) and least["value"] == pytest.approx(
        survey.field(np.array([30 + 30j]))[0], abs=0.15
    )
    assert sd[35 + 30j] > 3 * sd[5 + 10j] and result.summary["corrections"] == {}
    assert [int(row["row"]) - 2 for row in rows if row["left_out"] == "a spike"] == spikes
    assert len(rows) == len(survey.places) and float(rows[100]["residual"]) == pytest.approx(-6, abs=0.3)


def test_a_small_spike_among_scattered_points_goes_too(command):
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 60, (300, 2))
    values = random_field(0, 15)(places @ (1, 1j)) + rng.normal(0, 0.03, 300) + np.bincount([5, 9], [0.6, 30], 300)
    result = command(*MAP, table=as_csv("x,y,depth", np.column_stack([places, values])))
    assert [row["row"] for row in readings(result) if row["left_out"]] == ["7", "11"]


def test_a_scattered_reading_with_a_flank_beside_it_is_no_spike():
    places = np.random.default_rng(0).uniform(0, 100, (300, 2))
    places[:2], values = [(50, 50), (52, 50)], np.random.default_rng(1).normal(8, 0.03, 300)
    values[:3] -= 4, 1, 4
    assert np.flatnonzero(find_spikes(places, values, None)).tolist() == [2]


def test_a_lost_bottom_goes_and_a_pinnacle_that_two_passes_saw_stays():
    survey = drive(0, ["tide"], field=random_field(0, 30))
    track, values = track_of(survey.places), survey.values.copy()
    seen = np.flatnonzero(abs(survey.places - 20 - 20j) < 0.1)
    values[40:47], values[seen] = 0, 3
    assert len(seen) == 2 and np.flatnonzero(find_dropouts(values, track)).tolist() == list(range(40, 47))
    assert not find_spikes(points(survey.places), values, track).any()
    values[seen[0]] = survey.values[seen[0]]
    assert np.flatnonzero(find_spikes(points(survey.places), values, track)).tolist() == [seen[1]]


def test_a_reading_that_the_map_contradicts_is_named(command):
    survey = drive(0)
    twice = replace(survey, places=np.append(survey.places, survey.places[50]), times_s=np.append(survey.times_s, 999))
    result = command(
        *MAP, "--no-corrections", table=replace(twice, values=np.append(survey.values, survey.values[50] + 1.5)).table()
    )
    assert f"line {len(twice.places) + 1} reads" in " ".join(result.summary["warnings"])
    assert readings(result)[-1]["note"] == "the map contradicts it"


def test_range_keeps_only_such_values(command):
    survey = drive(0)
    rows = readings(command(*MAP, "--range", 9, 11, table=survey.table()))
    assert [row["left_out"] == "outside --range" for row in rows] == (abs(survey.values - 10) > 1).tolist()


def test_a_gauge_is_subtracted_however_it_was_saved(command):
    survey, ticks_s = drive(0, side_m=30), np.arange(-60, 200, 20)
    tide = np.round(1 + 0.5 * np.sin(ticks_s / 50), 2)
    table = survey.plus(np.interp(survey.times_s, ticks_s, tide)).table(title="depth (m)")
    moments = (START_S + ticks_s).astype("datetime64[s]").tolist()
    saved = [
        as_csv("time,level", np.column_stack([START_S + ticks_s, tide])),
        "Date Time, Water Level (cm), Sigma\n"
        + "".join(f"{t}, {100 * v:.0f}, 1\n" for t, v in zip(moments, tide, strict=True)),
        "Pegel\r\n\r\nDatum;Zeit;Stand\r\n"
        + "".join(f"{t:%d.%m.%Y;%H:%M:%S};{str(v).replace('.', ',')}\r\n" for t, v in zip(moments, tide, strict=True)),
        "time\ttide\n" + "".join(f"{t:%H:%M:%S}\t{v}\n" for t, v in zip(moments, tide, strict=True)),
    ]
    for gauge in saved:
        result = command(*MAP, "--level", "gauge.csv", table=table, gauge=gauge)
        assert [float(row["corrected"]) for row in readings(result)] == pytest.approx(survey.values, abs=1e-5)
    late = as_csv("time,level", np.column_stack([START_S + 3600 + ticks_s, tide]))
    assert "one time zone" in command(*MAP, "--level", "gauge.csv", gauge=late).stderr
    assert "needs the time" in command(*MAP, "--level", "gauge.csv", table=survey.table(timed=False)).stderr


def test_passes_that_disagree_beyond_any_correction_widen_the_bars(command):
    survey = drive(0, ["tide"], field=random_field(0, 30))
    offsets = np.random.default_rng(0).normal(0, 0.3, 100)[track_of(survey.places).lines]
    result = command(*MAP, table=survey.plus(offsets).table())
    errors, sd = survey.errors(result.table())
    assert result.summary["crossings"]["pass_sd"] > NOISE and np.mean(np.abs(errors) < 1.96 * sd) > 0.8


def test_crossings_are_counted_once_each_and_compared_there():
    first = lanes(40, 10, 1)
    places = np.append(first, 1j * lanes(30, 10, 1).conj() + 5 + 5j)
    crossings = Crossings.of(track_of(places), points(places))
    values = places.real + 2 * places.imag + 3 * (np.arange(len(places)) >= len(first))
    inner = np.abs(np.interp(crossings.passes[0], np.arange(len(places)), places.real) - 20) < 15
    assert inner.sum() == 3 * 4 and crossings.rms(values) == pytest.approx(3)


def test_a_repeated_fix_gives_a_steady_speed():
    places = lanes(40, 10, 0.2)
    track = track_of(places[np.arange(len(places)) // 10 * 10], np.arange(len(places)) / 10)
    assert np.quantile(np.hypot(*track.velocities_m.T), [0.35, 0.95]) == pytest.approx(2, rel=0.05)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(40, 3000), st.booleans())
def test_scattered_points_are_no_track_even_if_sorted(count, by_x):
    places = np.random.default_rng(count).uniform(0, 100, (count, 2)) @ (1, 1j)
    assert track_of(np.sort(places) if by_x else places, np.arange(count, dtype=float)) is None


@pytest.mark.parametrize("shape", ["one line", "there and back", "parked", "circle", "constant"])
def test_odd_tracks_give_a_finite_map(command, shape):
    along, rng = np.linspace(0, 100, 120), np.random.default_rng(0)
    places = {
        "one line": along + 0j,
        "there and back": np.append(along, along[::-1]) + 0j,
        "parked": np.append(rng.normal(0, 0.05, (150, 2)) @ (1, 1j), lanes(40, 10, 1)),
        "circle": 30 * np.exp(1j * along / 5),
        "constant": lanes(40, 10, 2),
    }[shape]
    values = (
        random_field(0, 15)(places) + rng.normal(0, 0.03, len(places)) if shape != "constant" else 5 + 0 * places.real
    )
    result = command(*MAP, table=as_csv("x,y,depth", np.column_stack([points(places), values])))
    assert np.isfinite(list(result.table().values())).all() and result.summary["corrections"] == {}
