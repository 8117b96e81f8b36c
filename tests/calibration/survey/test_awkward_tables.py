"""The shared tables that `fuse` and `regress` once misread or refused, each with its right result."""

import numpy as np
import pytest

from fieldslap.cli import main
from tests.calibration.survey.surveys import raster_info, values_at
from tests.support import SHARED, require

CASES = SHARED / "cases/files"
THREE = ("--position-sigma", 3)
HOME = {"lon": -71.2987, "lat": 48.2007}


@pytest.fixture(params=["regress", "fuse", "map"])
def run(request, command, monkeypatch):
    require(CASES.is_dir(), "the cases are not in ../shared")
    for name in (
        "map.report.write_report",
        "fuse.table_job.write_table_report",
        "figures.add_maps",
        "figures.add_positions",
    ):
        monkeypatch.setattr(f"calibration.survey.{name}", lambda *_: None)
    monkeypatch.setattr("calibration.survey.fuse.setup.area_around.__defaults__", (100,))
    own = {"regress": ["--method", "linearised"], "fuse": [], "map": ["--spacing", 10]}[request.param]

    def run(case, *words, file="table.csv"):
        value = ["--value", "value"] * (request.param == "map" and "--value" not in words and file != "boat.log")
        value += ["--value", "depth"] * (request.param == "map" and file == "boat.log")
        return command(request.param, CASES / case / file, *own, *value, *words)

    return run


def values(result):
    return list(result.table().values())[3 if "step" in result.table() else 2]


@pytest.mark.parametrize(
    ("case", "words", "left_out"),
    [
        ("xy-are-sensor-axes", THREE, {}),
        ("hemisphere-column", THREE, {}),
        ("own-column-names", ("--value", "rssi"), {}),
        ("long-format", (*THREE, "--where", "sensor_name=pm25"), {"rows with another sensor_name": 20}),
        ("lat-in-x", (*THREE, "--column", "lat=x", "--column", "lon=y"), {}),
        ("no-fix-rows", (), {"rows with no position fix": 2}),
        ("sparse-value", (), {"rows with no number for value": 80}),
        ("empty-sigma-cell", (), {"rows with no number for sigma": 2}),
    ],
)
def test_it_is_mapped_in_its_place_with_what_was_left_out_counted(run, case, words, left_out):
    summary = run(case, *words).summary
    assert summary["origin"] == pytest.approx(HOME, abs=2e-4) and summary["counts"] == left_out
    assert case != "own-column-names" or summary["columns"]["position sigma"] == "AccuracyMeters"


@pytest.mark.parametrize(
    ("case", "words", "cause"),
    [
        ("degrees-as-xy", (), "say which is which: --column lon=X --column lat=Y, or --column lon=Y --column lat=X"),
        ("lat-in-x", (), "say which is which"),
        ("long-format", (), "temp (20 rows), pm25 (20 rows); pick one, as in --where 'sensor_name=temp'"),
        ("misleading-hint", ("--value", "value"), "choose from altitude, speed"),
    ],
)
def test_it_asks(run, case, words, cause):
    result = run(case, *THREE, *words)
    assert result.code == 2 and cause in result.stderr


def test_swapped_degrees_are_not_mapped_in_silence(run):
    assert "in Antarctica" in " ".join(run("lat-in-x", *THREE, file="after-advice.csv").summary["warnings"])


def test_a_sigma_in_centimetres_gives_the_result_of_one_in_metres(run):
    np.testing.assert_array_equal(values(run("sigma-unit")), values(run("sigma-unit", file="reference.csv")))


def test_a_no_data_code_is_left_out_and_named(run, caplog):
    mapped = values(run("nodata-9999"))
    assert mapped.min() > 0 and mapped.max() < 10 and "line 19: rows with the no-data code -9999" in caplog.text


def test_a_sensor_that_never_moved_gives_a_warning_and_no_pattern(run):
    result = run("stationary-sensor")
    assert np.ptp(values(result)) < 1e-3 and "never moved" in " ".join(result.summary["warnings"])


def test_skewed_values_get_a_warning_and_log_keeps_the_map_positive(run):
    assert "give --log" in " ".join(run("skewed-positive").summary["warnings"])
    mapped = values(run("skewed-positive", "--log"))
    assert mapped.min() > 0 and 1 < np.median(mapped) < 20


def test_an_nmea_log_gives_a_depth_map(run):
    result = run("nmea-log", *THREE, file="boat.log")
    assert values_at(result.folder / "field.tif", (-71.299363, 48.200887)) == pytest.approx(5.89, abs=0.4)


@pytest.mark.parametrize("prj", [(), ("--prj", CASES / "lonlat-export/utm19.prj")])
def test_an_export_of_degrees_lies_in_its_place(run, tmp_path, prj):
    result = run("lonlat-export")
    assert main(["export", str(result.folder), "--out", "export", "--format", "asc", "tif", *map(str, prj)]) == 0
    for path in (tmp_path / "export/value-mean.asc", tmp_path / "export/field.tif", result.folder / "field.tif"):
        corners = np.array(raster_info(path)["wgs84Extent"]["coordinates"][0][:4])
        assert corners.mean(axis=0) == pytest.approx(list(HOME.values()), abs=3e-4)
        assert values_at(path, (-71.297843, 48.200921)) == pytest.approx(2.42, abs=0.4)
    assert ("UTM zone 19N" in raster_info(tmp_path / "export/value-sd.asc")["coordinateSystem"]["wkt"]) == bool(prj)
