"""Each kind of survey file, saved in several ways, gives the plain table's readings in their places."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import zipfile
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pytest
from pyproj import Transformer

from calibration.survey.gauge import read_gauge
from calibration.survey.options import TableOptions
from calibration.survey.table import read_survey
from hostlink.model.errors import InputError
from tests.calibration.survey.surveys import on_earth
from tests.hostlink.formats.gps.test_nmea_streams import sentence

HOME = (-2.6, 52.4)
TRACK_M = np.array([(10.0 * lane, 2.0 * (step if lane % 2 else 19 - step)) for lane in range(3) for step in range(20)])
VALUES = np.round(20 + np.sin(np.arange(60)), 2).tolist()
ROWS = list(zip(*on_earth(HOME, TRACK_M).round(8).T.tolist(), VALUES, strict=True))
GRID = list(zip(*(TRACK_M + np.array([500_000, 5_800_000])).T.tolist(), VALUES, strict=True))
NOON_S = datetime(2024, 5, 13, 12, tzinfo=UTC).timestamp()


def lines(spell, rows=ROWS):
    return "".join(spell(number, *row) + "\n" for number, row in enumerate(rows))


def ddmm(degrees, digits):
    return f"{int(abs(degrees)):0{digits}d}{abs(degrees) % 1 * 60:09.6f}"


def geojson(points, **more):
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": point},
            "properties": {"é": np.nan, "v": value},
        }
        for point, value in zip(points, VALUES, strict=True)
    ]
    return json.dumps({"type": "FeatureCollection", **more, "features": features}, indent=1, ensure_ascii=False)


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        (entry := tarfile.TarInfo("a.csv")).size = len(content)
        archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


PLAIN = "lon,lat,v\n" + lines(lambda _, *row: ",".join(map(str, row)))
GEOSOFT = (
    "/ ------\n/ XYZ EXPORT [05/14/2024]\n/ DATABASE [.\\Área 1.gdb]\n/\n/   X   Y   UTCTIME  RADALT   MAG\n/=== ===\n"
    + lines(
        lambda n, x, y, value: (
            f"//Flight 1\n//Date 2024/05/13\n{'Tie' if n == 40 else 'Line'}  {n + 10}\n" * (n % 20 == 0)
            + f"  {x} {y} 12:00:{n:02d}.0  *  {value}"
        ),
        GRID,
    )
    + "  500000.0 5800000.0 12:01:00.0  *  *\n"
)
BRITISH = np.column_stack(Transformer.from_crs(4326, 27700, always_xy=True).transform(*np.array(ROWS).T[:2])).tolist()
KINDS = {
    "a conductivity meter": (
        "Cond.1",
        "Latitude\tLongitude\tTime\tCond.1[mS/m]\tInph.1[ppt]\tNote\n"
        + lines(lambda n, lon, lat, v: f"{ddmm(lat, 2)}N\t{ddmm(lon, 3)}W\t12:00:{n:02d}.50\t{v:.2f}\t1.50"),
    ),
    "AirCasting": (
        "PM2.5",
        ",,,Sensor_Name,Sensor_Name\n,,,AirBeam3-F,AirBeam3-PM2.5\n,,,Measurement_Units,Measurement_Units\n,,,F,µg/m³\n"
        "ObjectID,Latitude,Longitude,1:Measurement_Value,2:Measurement_Value\n"
        + lines(lambda n, lon, lat, v: f"{n},{lat},{lon},70,{v:.2f}"),
    ),
    "Geosoft": ("mag", GEOSOFT),
    "Geosoft with commas": ("MAG", "/X,Y,MAG\nLine,10,\n" + lines(lambda _, x, y, v: f"{x},{y},{v:.2f}", GRID)),
    "no header": ("3", lines(lambda _, x, y, v: f"{x} {y} {v:.2f}", GRID)),
    "no header, and decimal commas": ("z", lines(lambda _, x, y, v: f"{x} {y} {v:.2f}", GRID).replace(".", ",")),
    "GeoJSON": ("v", geojson([row[:2] for row in ROWS])),
    "GeoJSON on a grid": ("v", geojson(BRITISH, crs={"properties": {"name": "urn:ogc:def:crs:EPSG::27700"}})),
    "feet": ("depth", PLAIN.replace("lon,lat,v", "Longitude,Latitude,Depth_in_Feet")),
}
SAVED = {
    "as it is": str.encode,
    "Notepad": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "no last line end": lambda text: text.rstrip().encode(),
    "empty lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode(), preset=0),
    "bzip2": lambda text: bz2.compress(text.encode("utf-16")),
    "zip": lambda text: zipped({"day/a.txt": text, "__MACOSX/day/._a.txt": "x", "day/README.txt": "notes"}),
}


@pytest.fixture
def read(tmp_path):
    def read(content, value="v", **columns):
        (path := tmp_path / "survey").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_survey(path, TableOptions({"value": value, **columns}), Counter(), as_it_comes=True)

    return read


def assert_on_the_track(survey, rows=slice(None)):
    assert survey.columns["value"].tolist() == VALUES[rows]
    np.testing.assert_allclose(survey.positions_m - survey.positions_m[0], TRACK_M[rows] - TRACK_M[0], atol=0.02)
    if survey.place:
        assert survey.place.to_degrees(survey.positions_m[:1])[0] == pytest.approx(ROWS[0][:2], abs=2e-7)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_reads_alike_however_it_was_saved(read, kind, saved):
    value, text = KINDS[kind]
    assert_on_the_track(read(SAVED[saved](text), value))


def test_units_come_from_titles_and_from_the_rows_above(read):
    units = [read(text, value).unit for value, text in map(KINDS.get, ("a conductivity meter", "AirCasting", "feet"))]
    assert units == ["mS/m", "µg/m³", "ft"]


def test_geosoft_headings_give_each_row_its_line_and_date(read):
    survey = read(GEOSOFT, "MAG")
    assert survey.survey_lines.tolist() == ["Line 10"] * 20 + ["Line 30"] * 20 + ["Tie 50"] * 20
    assert (survey.times_s - NOON_S).tolist() == list(range(60))
    text = GEOSOFT.splitlines()
    assert [float(text[row - 1].split()[-1]) for row in survey.rows] == VALUES
    assert survey.left_out.rows.tolist() == [len(text)]


def test_degrees_and_minutes_said_of_one_coordinate_hold_for_both(read):
    text = "lat,lon,v\n" + lines(lambda _, lon, lat, v: f"{ddmm(lat, 2)},-{ddmm(lon, 3)},{v}")
    assert_on_the_track(read(text, lat="lat (ddmm)"))


@pytest.mark.parametrize("between", ["0.0,0.0", ",", "held"])
def test_readings_between_fixes_are_placed_by_time(read, between):
    def spell(number, lon, lat, value):
        fix = number % 20 in (0, 4, 8, 12, 16, 19)
        last = ROWS[number if fix else number // 4 * 4]
        place = f"{last[0]},{last[1]}" if fix or between == "held" else between
        return f"{place},{value},{1_700_000_000_000 + 250 * number}"

    assert_on_the_track(read("lon,lat,v,time\n" + lines(spell)))


def test_repeated_readings_at_scattered_stations_stay_there(read):
    stations = np.random.default_rng(0).uniform(0, 100, (30, 2)).round(1).repeat(2, axis=0)
    survey = read("x,y,v,time\n" + "".join(f"{x},{y},{n % 7},{n}\n" for n, (x, y) in enumerate(stations)))
    np.testing.assert_array_equal(survey.positions_m, stations)


def test_a_sounder_faster_than_its_gps_gets_places_and_dates(read):
    def spell(number, lon, lat, value):
        fix = f"GPRMC,1200{number // 2:02d},A,{ddmm(lat, 2)},N,{ddmm(lon, 3)},W,0,0,130524,,,A"
        return (sentence(fix) + "\n") * (number % 2 == 0) + sentence(f"SDDBT,,f,{value},M,,F")

    survey = read(lines(spell, ROWS[:19]), "depth")
    assert_on_the_track(survey, slice(19))
    assert (survey.times_s - NOON_S).tolist() == [number / 2 for number in range(19)]


def test_an_ardupilot_log_gives_its_depths(read):
    formats = (
        "FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns\nFMT, 200, 23, DPTH, QLLf, TimeUS,Lat,Lng,Depth\n"
    )
    survey = read(formats + lines(lambda n, lon, lat, v: f"DPTH, {n + 1}000000, {lat:.7f}, {lon:.7f}, {v}"), "depth")
    assert_on_the_track(survey)
    assert np.diff(survey.times_s) == pytest.approx(1) and survey.unit == "m"


@pytest.mark.parametrize("saved", ["gzip", "xz", "bzip2", "zip"])
def test_a_packed_file_past_the_limit_is_refused_before_its_end(read, monkeypatch, saved):
    monkeypatch.setattr("hostlink.formats.tables.input_file.MAX_UNPACKED_BYTES", 1 << 20)
    content = SAVED[saved](PLAIN + " " * (4 << 20))
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MB"):
        read(content if saved == "zip" else content[:-1])  # Unpacking all of it would find that its end is cut.


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lzma.compress(PLAIN.encode(), preset=0)[:-30], "archive that cannot be unpacked"),
        (zipped({"a.csv": PLAIN, "b.csv": PLAIN}), r"the archive holds 2 files \(a.csv, b.csv\)"),
        (tarred(PLAIN.encode()), "it is a tar archive"),
        (np.random.default_rng(0).bytes(5000), "a binary file of an unknown kind"),
        ('{"type": "Polygon", "coordinates": []}', "a polygon is for --boundary"),
        (KINDS["GeoJSON"][1][:-50], "not valid GeoJSON"),
        (lines(lambda n, x, y, v: f"{n} {x} {y} {v}", GRID), "no header row"),
    ],
    ids=range(7),
)
def test_what_cannot_be_read_is_refused_by_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content, "3")


@pytest.mark.parametrize(
    "text",
    [
        "time,level (m)\n2024-05-13T12:06:00Z,1.5\n2024-05-13T12:00:00Z,1.25\n2024-05-13T12:12:00Z,-9999\n",
        "Station 7\nDate Time, Water Level (m), Sigma\n2024-05-13 12:00,1.25,0.01\n2024-05-13 12:06,1.5,0.01\n",
        "Datum;Zeit;Pegel [m]\n13.05.2024;12:00;1,25\n13.05.2024;12:06;1,5\n",
        f"{NOON_S:.0f} 1.25m\n{NOON_S + 360:.0f} 1.5m\n",
    ],
    ids=range(4),
)
def test_a_gauge_reads_alike_however_it_was_saved(tmp_path, text):
    (tmp_path / "gauge").write_text(text)
    times_s, levels, clock, unit = read_gauge(tmp_path / "gauge")
    assert ((times_s - NOON_S).tolist(), levels.tolist(), clock, unit) == ([0, 360], [1.25, 1.5], "dates", "m")


@pytest.mark.parametrize("saved", ["as it is", "zip", "gzip"])
@pytest.mark.parametrize("kind", KINDS)
def test_damage_anywhere_gives_finite_rows_or_a_message(read, kind, saved):
    value, text = KINDS[kind]
    content, rng = SAVED[saved](text), np.random.default_rng(0)
    for _ in range(8):
        start, damage = rng.integers(len(content)), rng.choice(list(b'019e.,-/"*: \t\n\0\xff'), 4).astype(np.uint8)
        with suppress(InputError):
            survey = read(content[:start] + damage.tobytes() + content[start + rng.integers(8) :], value)
            assert np.isfinite(survey.positions_m).all() and np.isfinite(survey.columns["value"]).all()
