"""A map with no bounds on the host: from the robot's link through `capture` to every file and export."""

import base64
import dataclasses
import io
import json
import tomllib
import zlib
from contextlib import closing

import msgpack
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from PIL import Image

from fieldslap.cli import main
from hostlink.formats.results.files import read_field_csv, write_field_csv
from hostlink.model.estimates import MapSummary
from hostlink.model.events import Drive, Session
from hostlink.model.sparse_maps import thinned
from hostlink.next_sample import best_next_sample
from hostlink.recording.reader import Recording
from hostlink.recording.records import Malformed, MapRecord, decode_map_or_health, encode_map
from hostlink.report import run_figures
from hostlink.report.colours import NO_DATA
from hostlink.report.track import thinned_poses
from tests.calibration.survey.surveys import on_earth, values_at
from tests.hostlink.building import SPACING_M, assert_same_sites, building, poses, truth
from tests.hostlink.export.test_export import checked_topics, gdal
from tests.hostlink.link.support import read_csv
from tests.hostlink.support import started_link

FIELD = building()
ORIGIN = (11.5, 48.1)
CORRIDOR_M, EAST_CORRIDOR_M, COURTYARD_M = (-40.0, -10.0), (20.0, -10.0), (-20.0, -10.0)


@pytest.fixture(scope="module")
def captured(tmp_path_factory):
    """The robot has no [area], until its first fix gives it an origin."""
    folder = tmp_path_factory.mktemp("unbounded")
    with closing(started_link(folder / "robot")) as link:
        for event in (Session(0, {}), Drive(0, 1, 0), Session(0, {"area": {"spacing": 0.25, "origin": ORIGIN}})):
            link.record(event)
        for pose in poses():
            link.record(Drive(pose.time_s + 1, 1, 0))
            link.publish_pose(pose, 0.001)
        link.publish_map(FIELD)
        assert main(["capture", link.endpoint, "--out", str(folder / "out"), "--seconds", "0"]) == 0
    return folder / "out"


@pytest.fixture(scope="module")
def exported(captured):
    out = captured.with_name("export")
    words = ["export", captured.with_name("robot"), "--out", out, "--format", "csv", "tif", "asc", "mcap", "run"]
    assert main(list(map(str, words))) == 0
    return out


def test_the_table_holds_only_mapped_sites_and_reads_back(captured, exported):
    rows = read_csv(captured / "field.csv")
    assert len(rows) == np.isfinite(FIELD.mean[0]).sum() < FIELD.mean[0].size / 2
    assert all((row["radio"] == row["radio_sd"] == "") == (float(row["x"]) > 0) and row["temp"] for row in rows)
    assert_same_sites(read_field_csv(captured / "field.csv"), FIELD)
    assert (exported / "field.csv").read_text() == (captured / "field.csv").read_text()
    assert f"{len(rows):,} mapped sites, 0.4 m apart" in (captured / "report.html").read_text()


def test_a_table_of_two_far_rooms_and_an_empty_channel_reads_back(tmp_path):
    mean = FIELD.mean.copy()
    mean[:, :, 20:-25] = mean[1] = np.nan
    field = dataclasses.replace(FIELD, mean=mean, sd=FIELD.sd + 0 * mean)
    write_field_csv(tmp_path / "field.csv", field)
    assert_same_sites(read_field_csv(tmp_path / "field.csv"), field)


def test_a_table_of_channels_with_no_site_yet_reads_back(tmp_path):
    write_field_csv(tmp_path / "field.csv", dataclasses.replace(FIELD, mean=np.nan * FIELD.mean, sd=np.nan * FIELD.sd))
    held = read_field_csv(tmp_path / "field.csv")
    assert held.channels == FIELD.channels and np.isnan(held.mean).all()


def test_gdal_finds_the_corridors_on_the_earth_and_no_data_between(captured, exported):
    summary = json.loads((captured / "summary.json").read_text())
    assert summary["origin"] == {"lon": 11.5, "lat": 48.1} and summary["rasters"] == ["temp.tif", "bx.tif", "radio.tif"]
    degrees = on_earth(ORIGIN, np.array([CORRIDOR_M, EAST_CORRIDOR_M, COURTYARD_M]))
    for folder in (captured, exported):
        expected = [truth(*CORRIDOR_M)[2], np.nan, np.nan]
        assert values_at(folder / "radio.tif", degrees) == pytest.approx(expected, nan_ok=True)
    asked = "".join(f"{x_m} {y_m}\n" for x_m, y_m in (EAST_CORRIDOR_M, COURTYARD_M))
    found = gdal("gdallocationinfo", "-valonly", "-geoloc", exported / "temp-mean.asc", input=asked).split()
    assert list(map(float, found)) == pytest.approx([truth(*EAST_CORRIDOR_M)[0], -1e300])


def test_foxglove_gets_the_grid_in_its_place_with_its_blanks(exported):
    grid = checked_topics(exported / "foxglove.mcap")["/map/bx"][-1]
    cells = np.frombuffer(base64.b64decode(grid["data"]), "<f4").reshape(-1, grid["column_count"], 2)
    corner_m = np.array([grid["pose"]["position"][axis] for axis in "xy"])
    columns, rows = ((np.array([CORRIDOR_M, COURTYARD_M]) - corner_m) // grid["cell_size"]["x"]).astype(int).T
    assert cells[rows, columns, 0] == pytest.approx([truth(*CORRIDOR_M)[1], np.nan], nan_ok=True)


def test_a_late_origin_and_no_area_before_it_are_one_run(exported):
    assert tomllib.loads((exported / "run/run.toml").read_text())["area"]["origin"] == list(ORIGIN)
    assert not (exported / "run-2").exists()


def test_a_record_spends_little_on_unmapped_sites_and_loses_nothing(captured):
    for folder in (captured, captured.with_name("robot")):
        held = Recording(folder).newest(MapRecord).summary()
        assert np.array_equal(held.mean, FIELD.mean, equal_nan=True) and held.hypotheses == FIELD.hypotheses
    large = building(1000, scale=3)
    assert len(encode_map(0.0, large, exact=True)) < 17 * np.isfinite(large.mean).sum() < 3 * large.mean.size


@pytest.mark.parametrize("mask", [b"", b"not deflated", zlib.compress(b"\xff"), zlib.compress(bytes(1 << 22))], ids=len)
def test_a_record_whose_mask_does_not_fit_is_malformed(mask):
    record = msgpack.unpackb(encode_map(0.0, building(0), exact=True))
    with pytest.raises(Malformed):
        decode_map_or_health(msgpack.packb([*record[:-1], mask]))


def test_the_figures_show_unmapped_ground_as_blank(tmp_path):
    def colours(chart):
        drawing, (x, y, frame) = chart.drawing(), chart.placed()
        picture = np.asarray(Image.open(io.BytesIO(drawing.png(1)))) / 255
        across, up = np.transpose([(-38.4, -10.0), COURTYARD_M])
        columns = frame.left + x.shares(across) * (frame.right - frame.left)
        rows = frame.bottom - y.shares(up) * (frame.bottom - frame.top)
        return picture[rows.astype(int), columns.astype(int)]

    track = thinned_poses(((1, pose) for pose in poses()), tmp_path, 1000)
    corridor, courtyard = colours(run_figures.track_chart(track, FIELD))
    assert corridor == pytest.approx(to_rgb(run_figures.MAPPED_SHADE), abs=0.01) and courtyard.min() == 1
    _, _, chart = next(run_figures.map_charts(FIELD, track, {}, 1))
    corridor, courtyard = colours(chart)
    assert corridor.min() < 0.5 and courtyard == pytest.approx(to_rgb(NO_DATA), abs=0.01)
    assert chart.placed()[0].limits == pytest.approx((-43.0, 23.0))


def test_the_next_sample_is_on_mapped_ground_even_down_a_long_tunnel():
    x_m, y_m = best_next_sample(FIELD, 2)
    assert FIELD.sd[2, FIELD.y_m == y_m, FIELD.x_m == x_m] > 0.9 * np.nanmax(FIELD.sd[2])
    sd = np.full((1, 16, 60_000), np.nan)
    sd[0, 4:9], sd[0, 5:8, 41_000:41_003] = 1.0, 3.0
    tunnel = MapSummary(np.arange(60_000.0), np.arange(16.0), ("a",), sd, sd)
    assert best_next_sample(tunnel, 0) == (41_001, 6)
    assert best_next_sample(dataclasses.replace(tunnel, sd=np.nan * sd), 0) is None


def test_the_next_sample_is_between_the_tracks_and_not_beyond_them():
    sites_m = np.arange(-3, 9.01, 0.25)
    x_m, y_m = np.meshgrid(sites_m, sites_m)
    beyond_m = (np.abs(x_m - 3) - 3).clip(0)
    from_lanes_m = np.hypot(beyond_m, np.abs(y_m[..., None] - np.array([0, 1, 4, 5])).min(axis=-1))
    sd = np.where(from_lanes_m <= 2.5, np.tanh(from_lanes_m / 2) + 0.05, np.nan)[None]
    x_m, y_m = best_next_sample(MapSummary(sites_m, sites_m, ("a",), sd, sd), 0)
    assert -0.5 <= x_m <= 6.5 and y_m == 2.5


def test_thinning_loses_no_corridor_and_stays_put_as_the_map_grows():
    early, late = (thinned(building(driven_m), 7, SPACING_M) for driven_m in (25, 200))
    assert np.isin(early.x_m.round(6), late.x_m.round(6)).all() and np.isin(early.y_m.round(6), late.y_m.round(6)).all()
    coarse = thinned(FIELD, 25, SPACING_M)
    for pose in poses():
        row, column = np.abs(coarse.y_m - pose.y_m).argmin(), np.abs(coarse.x_m - pose.x_m).argmin()
        assert abs(coarse.mean[0, row, column] - 20) < 2
    assert np.isnan(coarse.mean[0]).any()
