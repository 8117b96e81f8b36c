"""A robot's map on the Earth, as GDAL finds it in a result folder and in an export."""

import json

import numpy as np
import pytest

from fieldslap.cli import main
from hostlink.formats.results.files import read_field_csv
from hostlink.model.errors import InputError
from hostlink.model.estimates import MapSummary
from hostlink.report.results import ResultWriter
from tests.calibration.survey.surveys import gdal, on_earth, values_at

X_M, Y_M = np.arange(-20.0, 41, 2), np.arange(10.0, 51, 2)
SLOPE = X_M + 100 * Y_M[:, None]
PLACES_M = np.array([(-14, 16), (30, 44)])


def write(folder, origin, channels, mean=SLOPE):
    layers = np.array([mean + number for number in range(len(channels))])
    with pytest.MonkeyPatch.context() as patch, ResultWriter(folder, "placed") as writer:
        patch.setattr("hostlink.report.run_report.write_report", lambda *_: None)
        place = {"origin": dict(zip(("lon", "lat"), origin, strict=True))} if origin else {}
        writer.finish(MapSummary(X_M, Y_M, channels, layers, 0 * layers + 0.5), {}, extra=place)


def test_each_channel_has_a_raster_that_goes_when_the_result_is_replaced(tmp_path):
    (tmp_path / "mine.tif").touch()
    write(tmp_path, (-58.4, -34.6), ("temp", "../odd"))
    degrees = on_earth((-58.4, -34.6), PLACES_M)
    assert values_at(tmp_path / "temp.tif", degrees).tolist() == [1586, 4430]
    assert values_at(tmp_path / "odd.tif", degrees).tolist() == [1587, 4431]
    assert values_at(tmp_path / "odd.tif", degrees, band=2).tolist() == [0.5, 0.5]
    write(tmp_path, None, ("temp",))
    assert [path.name for path in tmp_path.glob("*.tif")] == ["mine.tif"]


@pytest.mark.parametrize(
    ("origin", "crs"), [((179.9999, -16.8), "EPSG:32760"), ((-74, 40.7), "EPSG:2263"), ((8, 47), "EPSG:4326")]
)
def test_an_export_carries_the_map_into_the_users_system(tmp_path, origin, crs):
    write(tmp_path / "result", origin, ("temp",))
    (tmp_path / "own.prj").write_text(gdal("gdalsrsinfo", "-o", "wkt_esri", crs))
    words = "export", tmp_path / "result", "--out", tmp_path / "out", "--format", "asc", "--prj", tmp_path / "own.prj"
    assert main(list(map(str, words))) == 0
    assert values_at(tmp_path / "out/temp-mean.asc", on_earth(origin, PLACES_M)) == pytest.approx([1586, 4430], abs=100)


def test_sites_with_no_data_are_left_out_of_field_csv_and_read_back_so(tmp_path):
    mean = np.where((X_M > 0) & (X_M < 20) | (Y_M[:, None] == 30), np.nan, SLOPE)
    write(tmp_path, None, ("temp",), mean)
    assert len((tmp_path / "field.csv").read_text().splitlines()) == 1 + np.isfinite(mean).sum()
    np.testing.assert_array_equal(read_field_csv(tmp_path / "field.csv").mean[0], mean)
    (tmp_path / "field.csv").write_text("x,y,a,a_sd\n0,0,1,1\n7,1,1,1\n3,8,1,1\n")
    with pytest.raises(InputError, match="not a map"):
        read_field_csv(tmp_path / "field.csv")


def test_units_reach_the_summary_and_gdal_and_an_export(tmp_path):
    def units(path):
        return [band.get("unit") for band in json.loads(gdal("gdalinfo", "-json", path))["bands"]]

    layers = np.array([SLOPE] * 3)
    with ResultWriter(tmp_path / "result", "placed") as writer:
        stated = {"origin": {"lon": 8, "lat": 47}, "units": {"b": "<nT>"}}
        summary = writer.finish(MapSummary(X_M, Y_M, ("a (°C)", "b", "c[1]"), layers, layers), {}, extra=stated)
    assert summary["units"] == {"a (°C)": "°C", "b": "<nT>"}
    assert main(["export", str(tmp_path / "result"), "--out", str(tmp_path / "out"), "--format", "tif"]) == 0
    for folder in ("result", "out"):
        found = [units(tmp_path / folder / name) for name in summary["rasters"]]
        assert found == [["°C", "°C"], ["<nT>", "<nT>"], [None, None]]
