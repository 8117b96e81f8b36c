"""`map` from files as they come, with GDAL as the reader of what it writes."""

import csv
import datetime
import functools
import operator
import zipfile

import numpy as np
import openpyxl
import pytest
import tifffile
from pyproj import Geod

from calibration.survey.map.validation import Validation
from fieldslap.cli import main
from hostlink.formats.results.files import read_summary
from hostlink.formats.tables import read_columns
from tests.calibration.survey.surveys import as_csv, gdal, on_earth, raster_info, raster_peak, smooth, values_at

HOME = (-71.3, 48.2)
PEAK_M = np.array([62.0, -27.0])
RNG = np.random.default_rng(0)
POINTS_M = RNG.uniform((-100, -70), (100, 70), (40, 2))
DEGREES = np.round(on_earth(HOME, POINTS_M) * 6e5) / 6e5  # to the ten thousandth of a minute that NMEA has
ROWS = [
    (*place, round(value, 2))
    for place, value in zip(DEGREES.tolist(), (smooth(POINTS_M) + RNG.normal(0, 0.1, 40)).tolist(), strict=True)
]
MAP = ("map", "survey", "--value", "depth", "--spacing", 8)


def lines(header, spell, end="\n"):
    return header + "".join(spell(number, *row) + end for number, row in enumerate(ROWS))


def packed(degrees, digits):
    return f"{int(abs(degrees)):0{digits}d}{abs(degrees) % 1 * 60:07.4f}"


def dms(degrees, sides):
    minutes, seconds = divmod(round(abs(degrees) * 3600, 3), 60)
    return f"{minutes // 60:.0f}°{minutes % 60:.0f}\u2032{seconds:.3f}\u2033{sides[degrees < 0]}"


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}"


def nmea(number, lon, lat, depth):
    place = f"{packed(lat, 2)},N,{packed(lon, 3)},W"
    bodies = [
        f"GNRMC,1200{number:02d},A,{place},0,0,010525,,,A",
        f"GNGGA,1200{number:02d},{place},1,08,1.0,10,M,,,,",
        f"SDDBT,,f,{depth},M,,F",
        f"SDDPT,{depth + 0.4:.2f},0.0",
        "YXMTW,12.5,C",
    ]
    return "\r\n".join(f"[12:00:{number:02d}] {sentence(body)}" for body in bodies)


def workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the trip"])
    sheet = book.create_sheet("Soundings")
    for row in (["Lake survey, 1 May"], [], [None, "When", "Latitude", "Longitude", "Depth (m)"]):
        sheet.append(row)
    for number, (lon, lat, depth) in enumerate(ROWS):
        sheet.append([None, datetime.datetime(2025, 5, 1, 12, 0, number), lat, lon, depth])
    book.save(path)


CLEAN = lines("lon,lat,sigma,depth\n", lambda _, lon, lat, depth: f"{lon},{lat},3,{depth}")
GPX = '<?xml version="1.0"?>\n<gpx xmlns:g="urn:g"><wpt lat="1" lon="1"><name>Home</name></wpt><trk><trkseg>'
SAVED = {
    "a German spreadsheet": lines(
        "Messung;;\r\nBreitengrad;Längengrad;Depth [m];Datum\r\n",
        lambda _, lon, lat, depth: f"{lat};{lon};{depth};01/02/2025".replace(".", ","),
        "\r\n",
    ).encode("cp1252"),
    "a phone": lines(
        "time,locationLatitude(WGS84),locationLongitude(WGS84),verticalAccuracy,horizontalAccuracy,x,y,depth\n",
        lambda number, lon, lat, depth: (
            f"{1714557600123456789 + number},{lat},{lon},9,3.0,{number % 7},{number % 5},{depth}"
        ),
    ).encode("utf-16"),
    "a logger": lines(
        "millis\tsats\tlat\tN/S\tlng\tE/W\thAcc_cm\tdepth_m\n1\t0\t0.0\tN\t0.0\tE\t0\t4\n2\t0\t4800.0\tN\t7100.0\tW\t300\t4\n",
        lambda number, lon, lat, depth: f"{number}\t8\t{packed(lat, 2)}\tN\t{packed(lon, 3)}\tW\t300\t{depth}",
    )
    + f"50\t8\t{packed(48.2, 2)}\tN\t{packed(71.3, 3)}\tW\t300\t-9999\n",
    "degrees, minutes and seconds": lines(
        "Lat,Long,depth\n", lambda _, lon, lat, depth: f"{dms(lat, 'NS')},{dms(lon, 'EW')},{depth}"
    ),
    "units in the cells": lines("lat,lon,accuracy,depth\n", lambda _, lon, lat, depth: f"{lat},{lon},300cm,{depth} m"),
    "a stray fix and gaps": CLEAN + "2.35,48.85,3,5\n,,3,5\nINVALID,INVALID,,5\n-71.3,48.2,3,\n",
    "readings between fixes": lines(
        "t,lat,lon,depth\n",
        lambda n, lon, lat, depth: f"{3 * n},{lat},{lon},\n{3 * n + 1},,,{depth}\n{3 * n + 2},{lat},{lon},",
    ),
    "NMEA": lines(sentence("GPGGA,,,,,,0,00,,,,,,,") + "\n" + sentence("SDDBT,,f,9,M,,F") + "\n", nmea)
    + "$SDDBT,,f,77,M,,F*00\n",
    "GPX": lines(
        GPX,
        lambda _, lon, lat, depth: (
            f'<trkpt lat="{lat}" lon="{lon}"><ele>1</ele>'
            f"<extensions><g:x><g:depth>{depth}</g:depth></g:x></extensions></trkpt>"
        ),
        "",
    )
    + '<trkpt lat="48',
    "a workbook": workbook,
}


@pytest.fixture
def mapped(command, tmp_path, monkeypatch):
    """Runs `map` on a file with no suffix, and draws no report."""
    monkeypatch.setattr("calibration.survey.map.report.write_report", lambda *_: None)

    def run(content, *words):
        path = tmp_path / "survey"
        if callable(content):
            content(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return command(*(words or MAP))

    return run


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """The clean file's raster and origin."""
    folder = tmp_path_factory.mktemp("clean")
    (folder / "survey").write_text(CLEAN)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("calibration.survey.map.report.write_report", lambda *_: None)
        assert main(["map", str(folder / "survey"), *map(str, MAP[2:]), "--out", str(folder)]) == 0
    return tifffile.imread(folder / "field.tif"), read_summary(folder / "summary.json")["origin"]


@pytest.mark.parametrize("name", SAVED)
def test_a_survey_gives_the_same_raster_however_it_was_saved(mapped, clean, name):
    expected, origin = clean
    result = mapped(SAVED[name])
    assert result.summary["readings"] == 40 and result.summary["origin"] == pytest.approx(origin, abs=2e-7)
    np.testing.assert_allclose(tifffile.imread(result.folder / "field.tif"), expected, atol=2e-3)


def test_it_says_what_it_took_and_left_out(tmp_path, capsys):
    (tmp_path / "log.txt").write_text(SAVED["a logger"])
    assert main(["map", str(tmp_path / "log.txt"), "--value", "depth", "--out", str(tmp_path / "out")]) == 0
    said, page = capsys.readouterr().out, (tmp_path / "out/report.html").read_text()
    for words in ("value: depth_m", "longitude: lng", "position sigma: hAcc_cm", "no position fix: 2", "code -9999: 1"):
        assert words in said
    assert page.count("<img") == 3 and "How far to trust it" in page


def test_with_no_accuracy_it_states_the_sigma_and_with_no_value_it_lists_the_columns(mapped):
    assert "3 m" in (note := mapped(SAVED["GPX"]).summary["columns"]["position sigma"]) and "assumed" in note
    result = mapped(SAVED["NMEA"], "map", "survey")
    assert result.code == 2 and result.stderr.rstrip().endswith("--value: depth (m), temperature (C)")


def test_hemisphere_letters_count_after_a_long_wait_for_a_fix(mapped):
    waiting = "lat,lon,NS,EW,depth\n" + ",,,,5\n" * 500
    summary = mapped(lines(waiting, lambda _, lon, lat, depth: f"{lat},{-lon},N,W,{depth}")).summary
    assert summary["origin"]["lon"] == pytest.approx(-71.3, abs=1e-3)
    assert summary["counts"] == {"rows with no position fix": 500}


def test_several_sensors_are_told_from_a_network_of_one_kind(mapped):
    network = lines("id,lon,lat,value\n", lambda n, lon, lat, z: f"s{n},{lon},{lat},{z}\ns{n},{lon},{lat},{z + 0.1}")
    assert "--where" not in " ".join(mapped(network, *MAP, "--value", "value").summary["warnings"])
    scan = lines("MAC,lon,lat,RSSI\n", lambda _, lon, lat, z: f"a,{lon},{lat},{z - 60}\nb,{lon},{lat},{-70 - z}")
    assert "a (40 rows), b (40 rows)" in mapped(scan, *MAP, "--value", "rssi").summary["warnings"][0]


def hill(points_m):
    return 10 * np.exp(-np.sum((points_m - PEAK_M) ** 2, axis=1) / (2 * 30**2))


@pytest.mark.parametrize(
    ("origin", "crs"),
    [
        (HOME, None),
        ((151.2, -33.9), None),
        ((179.9997, -16.8), None),
        ((15.6, 78.2), None),
        ((151.2, -33.9), "EPSG:32756"),
        ((-74.0, 40.7), "EPSG:2263"),  # in survey feet
        ((174.8, -41.3), "EPSG:2193"),  # whose first axis is north
    ],
)
def test_gdal_finds_a_peak_within_a_cell_of_its_place(mapped, origin, crs):
    points_m = np.random.default_rng(1).uniform((-100, -90), (130, 70), (100, 2))
    places, words = on_earth(origin, points_m), ["--position-sigma", 0]
    if crs:
        asked = "".join(f"{lon} {lat}\n" for lon, lat in places)
        places = np.loadtxt(gdal("gdaltransform", "-s_srs", "EPSG:4326", "-t_srs", crs, given=asked).splitlines())[
            :, :2
        ]
        words += ["--crs", crs]
    table = as_csv("Easting,Northing,z" if crs else "lon,lat,z", np.column_stack([places, hill(points_m)]))
    result = mapped(table, "map", "survey", "--value", "z", *words)
    path, peak = result.folder / "field.tif", on_earth(origin, PEAK_M)[0]
    assert Geod(ellps="WGS84").inv(*raster_peak(path), *peak)[2] < result.summary["spacing_m"] <= 4
    assert values_at(path, peak) == pytest.approx(10, abs=0.1) and 0 < values_at(path, peak, band=2) < 0.1
    info = raster_info(path)
    assert [band["description"] for band in info["bands"]] == ["z", "z_sd"]
    assert not crs or info["coordinateSystem"]["wkt"].endswith(f'ID["EPSG",{crs[5:]}]]')


def test_ground_far_from_every_reading_is_no_data_in_the_raster_and_its_export(mapped, tmp_path):
    along = np.linspace(0, 300, 100)
    points_m = np.concatenate([np.column_stack([along, 0 * along]), np.column_stack([0 * along, along])])
    result = mapped(
        as_csv("lon,lat,depth", np.column_stack([on_earth(HOME, points_m), smooth(points_m)])),
        *MAP,
        "--position-sigma",
        0,
    )
    assert main(["export", str(result.folder), "--out", str(tmp_path / "export"), "--format", "tif"]) == 0
    for path in (result.folder / "field.tif", tmp_path / "export/field.tif"):
        near, far = values_at(path, on_earth(HOME, [(152, 0), (200, 200)]))
        assert near == pytest.approx(smooth(np.array([[152, 0]]))[0], abs=0.3) and np.isnan(far)
        assert raster_info(path)["bands"][0]["noDataValue"] == "NaN"


def test_a_thin_track_gets_a_warning_and_error_bars_that_grow_away_from_it(mapped):
    along = np.linspace(0, 2000, 300)
    points_m = np.column_stack([along, 3 * np.sin(along / 90)])
    result = mapped(as_csv("x,y,depth", np.column_stack([points_m, smooth(points_m) + RNG.normal(0, 0.1, 300)])))
    field = result.table()
    assert "one thin line" in result.summary["warnings"][0]
    assert np.median(field["depth_sd"][np.abs(field["y"]) > 30]) > 3 * np.median(field["depth_sd"][field["y"] == 0])


def test_log_gives_positive_results_in_the_readings_units_with_an_interval(mapped):
    rng = np.random.default_rng(0)
    points_m = rng.uniform(0, 300, (250, 2))
    table = as_csv("x,y,depth", np.column_stack([points_m, np.exp(smooth(points_m) + rng.normal(0, 0.2, 250))]))
    assert "--log" in mapped(table).summary["warnings"][0]
    field = mapped(table, *MAP, "--log").table()
    true = np.exp(smooth(np.column_stack([field["x"], field["y"]])))
    assert field["depth"].min() > 0 and np.median(np.abs(field["depth"] / true - 1)) < 0.1
    assert np.mean((field["depth_low"] <= true) & (true <= field["depth_high"])) > 0.9


def test_error_bars_that_fail_cross_validation_are_widened(mapped, monkeypatch):
    sound, judge = mapped(CLEAN).table()["depth_sd"], Validation.of

    def worse(probes, *others):
        probes.values[:] += 2 * (probes.values - probes.mean)
        return judge(probes, *others)

    monkeypatch.setattr(Validation, "of", worse)
    result = mapped(CLEAN)
    scores = result.summary["cross_validation"]
    assert scores["widening"] > 2 and "widened" in " ".join(result.summary["warnings"])
    assert result.table()["depth_sd"] == pytest.approx(scores["widening"] * sound)


def test_text_from_a_file_stays_text(tmp_path, capsys, caplog):
    name = "=cmd|<img src=x onerror=1>$\\frac$\x1b[31m&"
    text = lines(
        f"lon,lat,{name},sensor\n",
        lambda n, lon, lat, depth: f"{lon},{lat},{depth},<b>\x1b\n{lon},{lat},{depth + 9},@A1",
    )
    (tmp_path / "a.csv").write_text(text)
    assert main(["map", str(tmp_path / "a.csv"), "--value", name, "--spacing", "20", "--out", str(tmp_path)]) == 0
    said, page = capsys.readouterr().out, (tmp_path / "report.html").read_text()
    assert "\x1b" not in said + page and "\\x1b[31m" in said
    assert "<img src=x" not in page and "<b>" not in page and "&lt;img src=x" in page and "&lt;b&gt;" in page
    with (tmp_path / "field.csv").open() as file:
        assert [title[:5] for title in next(csv.reader(file))[2:4]] == ["'=cmd"] * 2
    assert raster_info(tmp_path / "field.tif")["bands"][0]["description"] == name.replace("\x1b", "\\x1b")


def two_sheets(path):
    workbook(path)
    book = openpyxl.load_workbook(path.rename(path.with_suffix(".xlsx")))
    book.copy_worksheet(book["Soundings"]).title = "Again"
    book.save(path)


def stray_cell(path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(path)


def padded_zip(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2 << 20))


@pytest.mark.parametrize(
    ("content", "words", "cause"),
    [
        (two_sheets, (), "the sheets Soundings, Again each hold a table; choose one with --sheet"),
        (workbook, ("--sheet", "Sounding"), "did you mean Soundings?"),
        (stray_cell, (), "past the limit of 20,000,000 cells"),
        (padded_zip, (), "unpacks to more than the limit"),
        ('<!DOCTYPE gpx [<!ENTITY a "b">]><gpx></gpx>', (), "declares XML entities"),
        (SAVED["GPX"].replace("<ele>1", "<ele>&", 9).replace("<ele>&", "<ele>1", 8), (), "not valid GPX"),
        ("<gpx></gpx>", (), "no track points"),
        (sentence("SDDBT,,f,9,M,,F") + "\n", (), "has no positions"),
        ('{"type": "FeatureCollection"}', (), "XML or JSON"),
        ("start_lat,start_lon,end_lat,end_lon,depth\n1,2,3,4,5\n", (), "choose with --column lon=NAME"),
        ("lat,lon,depth\n4812.06,7117.98,5\n", (), "--column 'lon=lon (ddmm)'"),
        ("lat,lon,depth\n151.2,-33.9,5\n", (), "swapped"),
        ("lat,lon,depth (m),depth (ft)\n1,2,3,10\n", (), "two columns are named depth"),
        ("lat,lon,depth\n0,0,5\n", (), "no row is left to map: 1 rows with no position fix"),
        ("48.2,-71.3,5\n", (), "no header row"),
        (CLEAN, ("--where", "sigma=4"), "no row has sigma=4; it has 3 (40 rows)"),
        (CLEAN, ("--crs", "EPSG:1"), "not a known coordinate system"),
        (CLEAN, ("--spacing", "0.01"), "past the limit of 4,000,000"),
        (CLEAN.replace(",3,", ",3,-"), ("--log",), "--log needs positive values"),
        ("x,y,depth\n" + "1,1,1\n" * 2_000_001, (), "limit of 2,000,000 lines"),
    ],
    ids=range(20),
)
def test_what_cannot_be_mapped_is_refused_by_its_cause(mapped, monkeypatch, content, words, cause):
    monkeypatch.setattr("hostlink.formats.tables.workbook.MAX_UNPACKED_BYTES", 1 << 20)
    result = mapped(content, *MAP, *words)
    assert result.code == 2 and cause in result.stderr.splitlines()[-1]
    assert not result.folder.exists()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (two_sheets, ("--sheet", "again")),
        (
            lines("", lambda _, lon, lat, depth: f"a {lat} {lon} {depth}"),
            ("--column", "lat=2", "--column", "lon=3", "--value", 4),
        ),
        (
            lines("a,b,depth\n", lambda _, lon, lat, depth: f"{lat * 1e7:.0f},{lon * 1e7:.0f},{depth}"),
            ("--column", "lat=a (e7)", "--column", "lon=b (e7)"),
        ),
        (lines("x,y,depth\n", lambda _, lon, lat, depth: f"{lon},{lat},{depth}"), ("--crs", "EPSG:4326")),
        (CLEAN + "-71.3,48.2,3,0\n", ("--nodata", 0)),
    ],
    ids=range(5),
)
def test_a_flag_settles_it(mapped, clean, content, words):
    origin = clean[1]
    summary = mapped(content, *MAP, *words).summary
    assert summary["readings"] == 40 and summary["origin"] == pytest.approx(origin, abs=2e-7)


@pytest.mark.parametrize(
    "rows", ["1,1,5", "1,1,5\n2,1,6", "1,1,5\n2,1,5\n1,2,5\n3,3,5", "1,1,1e14\n1,1.000001,-1e14\n9e5,1,0"]
)
def test_next_to_nothing_still_gives_a_finite_map(mapped, rows):
    field = mapped(f"x,y,z\n{rows}\n", "map", "survey", "--value", "z").folder / "field.csv"
    assert np.isfinite(list(read_columns(field, ["z", "z_sd"]).values())).all()
