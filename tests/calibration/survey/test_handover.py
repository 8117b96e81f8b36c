"""`map`'s boundary, totals, contours and picture, with GDAL as the reader of what it writes."""

import gzip
import json
import shutil

import numpy as np
import pytest
from PIL import Image

from tests.calibration.survey.line_surveys import LAKE_SHORE, drive, lake
from tests.calibration.survey.surveys import as_csv, gdal, on_earth, values_at

HOME = (11.4, 47.9)
MAP = ("map", "table.csv", "--value", "depth")
OUTER = np.array([(-5, -5), (25, -5), (25, 35), (35, 35), (35, -5), (85, -5), (85, 65), (-5, 65), (-5, -5)], float)
ISLAND = np.array([(5, 45), (5, 55), (15, 55), (15, 45), (5, 45)], float)
POLYGON = {"type": "Polygon", "coordinates": [on_earth(HOME, ring).round(9).tolist() for ring in (OUTER, ISLAND)]}


def feature(geometry):
    return {"type": "Feature", "properties": {"name": "Süd"}, "geometry": geometry}


@pytest.fixture
def table():
    survey = drive(0, gap_m=10, step_m=4)
    degrees = on_earth(HOME, np.column_stack([survey.places.real, survey.places.imag]))
    return as_csv("lon,lat,depth (m)", np.column_stack([degrees, survey.values]))


@pytest.fixture
def bounded(command, table, tmp_path, monkeypatch):
    monkeypatch.setattr("calibration.survey.map.report.write_report", lambda *_: None)

    def run(name, content=None, *words):
        if content is not None:
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
        return command(*MAP, "--origin", *HOME, "--spacing", 2, "--boundary", name, *words, table=table)

    return run


def test_the_map_fills_a_boundary_and_stops_there_however_it_was_saved(bounded):
    result = bounded("shore.geojson", POLYGON)
    field = result.table()
    x, y = np.meshgrid(np.arange(-4, 85, 2), np.arange(-4, 65, 2))
    wet = ~((abs(x - 30) < 5) & (y < 35)) & ~((abs(x - 10) < 5) & (abs(y - 50) < 5))
    assert sorted(zip(field["x"], field["y"], strict=True)) == sorted(zip(x[wet], y[wet], strict=True))
    assert result.summary["totals"]["area"] == pytest.approx(90 * 70 - 10 * 40 - 10 * 10, rel=1e-4)
    collection = {"type": "FeatureCollection", "features": [feature(None), feature(POLYGON)]}
    rings = {
        "type": "MultiLineString",
        "coordinates": [[[*point, 0] for point in ring] for ring in POLYGON["coordinates"]],
    }
    saved = {
        "windows.json": json.dumps(collection, indent=1, ensure_ascii=False).replace("\n", "\r\n").encode("utf-16"),
        "packed.geojson.gz": gzip.compress(json.dumps(feature(POLYGON), ensure_ascii=False).encode("cp1252")),
        "lines.geojson": rings,
    }
    for name in ("utm.shp", "utm.geojson"):
        gdal("ogr2ogr", "-t_srs", "EPSG:32632", name, "shore.geojson")
    gdal("ogr2ogr", "shore.kml", "shore.geojson")
    for name in (*saved, "utm.shp", "utm.geojson", "shore.kml"):
        other = bounded(name, saved.get(name)).table()
        np.testing.assert_array_equal(
            [other["x"], other["y"], other["depth"]], [field["x"], field["y"], field["depth"]]
        )


def test_a_table_of_corners_is_a_boundary(bounded):
    corners = as_csv("Latitude,Longitude", on_earth(HOME, OUTER[:-1])[:, ::-1]).encode()
    assert bounded("corners.csv", corners).summary["totals"]["area"] == pytest.approx(90 * 70 - 10 * 40, rel=1e-3)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            {"type": "Polygon", "coordinates": [on_earth(HOME, [(0, 0), (50, 50), (50, 0), (0, 50), (0, 0)]).tolist()]},
            "self-intersection at 11.4",
        ),
        ({"type": "Polygon", "coordinates": [on_earth(HOME, OUTER)[:, ::-1].tolist()]}, "longitude"),
        ({"type": "Polygon", "coordinates": [(OUTER + 5e5).tolist()]}, "names no other system"),
        ({"type": "Polygon", "coordinates": [[HOME, HOME]]}, "not valid GeoJSON"),
        ({"type": "Point", "coordinates": HOME}, "holds points"),
        ({"type": "LineString", "coordinates": on_earth(HOME, OUTER[:4]).tolist()}, "lines that do not close"),
        ({"type": "FeatureCollection", "features": []}, "holds nothing"),
        ({"features": []}, "no member 'type'"),
        (b'{"type": "Polygon", "coord', "not valid GeoJSON"),
        (b"the shore", "nor a vector file"),
        (None, "No such file"),
    ],
    ids=range(11),
)
def test_a_bad_boundary_is_refused_by_its_cause(bounded, content, cause):
    result = bounded("shore.geojson", content)
    assert result.code == 2 and cause in result.stderr and not result.folder.exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("--shore", 0), "needs --boundary"),
        (("--range", 2, 1), "lower value first"),
        (("--contours", 1e-4), "limit of 500"),
    ],
)
def test_a_bad_flag_is_refused(command, table, words, cause):
    assert cause in command(*MAP, *words, table=table).stderr


def test_a_lake_has_no_negative_depth_and_its_shore_and_volume_are_held(command, tmp_path):
    survey, volume = lake(0)
    assert command(*MAP, "--reach", 20, table=survey.table()).table()["depth"].min() >= 0
    (tmp_path / "shore.json").write_text(json.dumps({"type": "Polygon", "coordinates": [LAKE_SHORE]}))
    result = command(*MAP, "--boundary", "shore.json", "--shore", 0)
    field, totals = result.table(), result.summary["totals"]
    places = field["x"] + 1j * field["y"]
    rim, true = abs(places - 60 - 60j) > 59.5, survey.field(places)
    assert np.abs(field["depth"] - true)[rim].max() < 0.05 and field["depth"].min() >= 0
    assert abs(totals["volume"]["value"] - volume) < 3 * totals["volume"]["sd"] < 0.01 * volume
    assert totals["volume"]["value"] == pytest.approx(totals["area"] * totals["mean"]["value"])
    assert totals["greatest"]["low"] < true.max() < totals["greatest"]["high"] < true.max() + 0.5


def test_gdal_reads_the_contours_and_they_lie_on_the_raster(command, table):
    result = command(*MAP, "--contours", 0.5, table=table)
    features = json.loads(gdal("ogr2ogr", "-f", "GeoJSON", "/vsistdout/", result.folder / "contours.geojson"))[
        "features"
    ]
    depths = result.table()["depth"]
    levels = {each["properties"]["level"] for each in features}
    assert levels == {level for level in np.arange(0, 20, 0.5) if depths.min() < level < depths.max()}
    lines = [(each["properties"]["level"], point) for each in features for point in each["geometry"]["coordinates"]]
    errors = values_at(result.folder / "field.tif", [point for _, point in lines]) - [level for level, _ in lines]
    assert np.abs(errors).max() < 0.15 and abs(errors.mean()) < 0.01  # a cell of 1 m, on slopes of up to 0.3


def test_the_picture_is_not_one_flat_colour_for_a_few_extreme_values_and_the_outputs_are_ours(command, tmp_path):
    survey = drive(0, step_m=1)
    table = survey.plus(500 * np.exp(-(abs(survey.places - 30 - 30j) ** 2) / 4)).table()
    result = command(*MAP, table=table, pictures=True)
    pixels = np.asarray(Image.open(result.folder / "map.png"))[200:800, 200:800].reshape(-1, 3)
    assert np.unique(pixels, axis=0, return_counts=True)[1].max() < 0.2 * len(pixels)
    page = (result.folder / "report.html").read_text()
    assert page.index("Volume") < page.index("orrected") < page.index("<img")
    assert command(*MAP).code == 0
    shutil.copy(tmp_path / "table.csv", result.folder / "readings.csv")
    assert "readings.csv: is in the way" in command(*MAP).stderr
