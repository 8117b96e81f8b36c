"""How `fuse` and `regress` take the tables that people give them."""

import numpy as np
import pytest

from hostlink.formats.gps.earth import TangentPlane

CONFIG = "[area]\nx = [0, 4]\ny = [0, 4]\nspacing = 1\n[field]\nhypotheses = [[2, 1]]\nnoise = 0.2\n"
WEIGHTS, SIGMAS = "step,sample,x,y,weight,value\n", "step,sample,x,y,sigma,value\n"
FUSE = ("fuse", "table.csv", "--config", "config.toml")
REGRESS = ("regress", "table.csv", "--at", "points.csv", "--method", "linearised")
FILES = {"config": CONFIG, "points": "x,y\n1,1\n"}
GOOD = SIGMAS + "0,a,1,1,0,5\n0,b,2,1,0.3,6\n0,c,3,3,1,4\n"


@pytest.mark.parametrize(
    ("words", "table", "cause"),
    [
        (FUSE, WEIGHTS + "0,a,1,1,1,5\n0,a,2,1,-1,5\n", "line 3: column weight must not be negative"),
        (FUSE, WEIGHTS + "0,a,1,1,0,5\n0,a,2,1,0,5\n", "line 2: every weight of sample a of step 0 is zero"),
        (FUSE, WEIGHTS + "0,a,1,1,1,5\n0,a,2,1,1,6\n", "line 3: the candidates of sample a of step 0 differ"),
        (FUSE, WEIGHTS + "0,a,1,1,1,5\n0,a,2,oops,1,5\n0,a,3,1,1,5\n", "line 3: column y"),
        (FUSE, WEIGHTS + "0,a,1,1,1,5\n0,a,2,1,,5\n", "line 3: column weight needs a number"),
        (FUSE, SIGMAS + "0,a,1,1,1,5\n0,a,2,1,1,5\n", "line 3: sample a of step 0 is also on line 2"),
        (FUSE, SIGMAS + "0.5,a,1,1,1,5\n", "line 2: column step must be a whole number"),
        (FUSE, SIGMAS + "0,a,100,1,0,5\n", "1 of 1 samples lie outside the [area]"),
        (FUSE, "step,sample,x,y,sgima,value\n0,a,1,1,1,5\n", "missing column sigma"),
        (REGRESS, SIGMAS + "0,a,1,1,-1,5\n", "line 2: column sigma must not be negative"),
        (REGRESS, "sample,x,y,sigma,value\na,1,1,1,5\nb,2,1,1,6\nTotal,3,2,2,11\n", "line 4: sample Total looks like"),
        (REGRESS, WEIGHTS + "0,a,1,1,1,5\n", "candidates with a weight are for `fuse`"),
        (REGRESS, SIGMAS + "0,a,1,1,1,5\n1,a,1,1,1,5\n", "regress maps one moment"),
        (REGRESS, SIGMAS + "0,a,1,1,0,5\n0,a,3,1,0,5\n", "line 3: sample a is too far from its place on line 2"),
        (REGRESS, "x,y,sigma,value\n-75.191,39.951,4,5\n-75.192,39.953,4,6\n", "look like degrees"),
        (REGRESS, "lon,lat,sigma,value\n-75,40,4,5\n10,95,4,6\n", "line 3: column lat: 95 is not in decimal degrees"),
        (REGRESS, "lon,lat,sigma,value\n-75,40,4,5\n2,1,4,6\n-75,40.1,4,5\n", "line 3: longitude 2, latitude 1 is"),
    ],
)
def test_bad_input_is_refused_in_one_line_and_leaves_earlier_output(command, tmp_path, words, table, cause):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/field.csv").write_text("earlier")
    result = command(*words, table=table, **FILES)
    assert result.code == 2
    assert "table.csv" in result.stderr and cause in result.stderr.splitlines()[-1]
    assert [(path.name, path.read_text()) for path in result.folder.iterdir()] == [("field.csv", "earlier")]


def test_what_cannot_be_used_is_counted_and_changes_nothing(command):
    clean = command(*FUSE, table=GOOD, **FILES).table()
    result = command(*FUSE, table=GOOD + "0,far,40,1,1,9\n0,bad,1,1,0,nan\n")
    assert result.summary["counts"] == {"samples outside the area": 1, "rows with no number for value": 1}
    np.testing.assert_array_equal(result.table()["value"], clean["value"])


def test_repeated_weightless_and_outside_candidates(command):
    plain = command(*FUSE, table=WEIGHTS + "0,a,1,1,2,5\n0,a,2,1,1,5\n0,b,1,1,1,7\n", **FILES).table()
    result = command(
        *FUSE, table=WEIGHTS + "0,a,1,1,5,5\n0,a,2,1,5,5\n0,a,1,1,5,5\n0,a,3,3,0,5\n0,a,9,9,1,5\n0,b,1,1,1,7\n"
    )
    assert result.summary["counts"] == {"candidates outside the area": 1}
    assert result.table()["value"] == pytest.approx(plain["value"])


def test_a_config_that_does_not_fit_the_readings_gets_a_warning(command):
    rows = "".join(f"0,{index},1,1,0,{1000 + index}\n" for index in range(12))
    warnings = command(*FUSE, table=SIGMAS + rows, config=CONFIG + "mean = 0\n").summary["warnings"]
    assert ["field.noise" in warnings[0], "field.mean" in warnings[1]] == [True, True]


def test_a_spreadsheet_s_file_reads_like_a_clean_one_and_names_stay_text(command, tmp_path):
    clean = command(*REGRESS, table=GOOD, **FILES).table()
    text = GOOD.replace(",", ";").replace(".", ",").replace(";a;", ";=1+1;").title().replace("\n", "\r\n")
    (tmp_path / "table.csv").write_bytes(text.encode("utf-16"))
    result = command(*REGRESS)
    assert result.table()["value"] == pytest.approx(clean["value"])
    assert result.table("positions.csv")["sample"][0] == "'=1+1"


def test_projection_matches_the_length_of_a_degree_and_inverts():
    projection = TangentPlane(10.0, 45.0)
    degrees = np.array([[10.01, 45.0], [10.0, 45.01], [14.0, 41.0]])
    metres = projection.to_metres(degrees)
    assert metres[:2] == pytest.approx(np.diag([788.47, 1111.32]), abs=0.06)  # WGS 84, at 45 degrees
    assert projection.to_degrees(metres) == pytest.approx(degrees, abs=1e-10)
    across = np.array([[179.999, 0.0], [-179.999, 0.0]])
    assert TangentPlane.around(across).to_metres(across)[:, 0] == pytest.approx([-111.32, 111.32], abs=0.01)


@pytest.mark.parametrize("words", [("fuse", "table.csv", "--config", "config.toml"), REGRESS])
def test_degrees_give_the_map_that_metres_give(command, words):
    rng = np.random.default_rng(0)
    metres, values = rng.uniform(0.5, 3.5, (12, 2)), rng.normal(size=12)
    degrees = TangentPlane(-75.2, 39.95).to_degrees(metres)
    fields = []
    for header, positions in (("x,y", metres), ("Longitude,Latitude", degrees)):
        table = f"{header},value\n" + "".join(f"{x},{y},{z}\n" for (x, y), z in zip(positions, values, strict=True))
        options = ("--position-sigma", 0.2, "--origin", -75.2, 39.95)
        fields.append(command(*words, *options, table=table, points=table, config=CONFIG).table())
    assert fields[1]["value"] == pytest.approx(fields[0]["value"], abs=1e-4)
    assert fields[1]["lon"] == pytest.approx(-75.2, abs=1e-4)


def test_points_in_degrees_need_readings_in_degrees(command):
    result = command(*REGRESS, table=GOOD, points="lon,lat\n1,1\n")
    assert result.code == 2 and "--origin" in result.stderr


def test_fuse_needs_no_config(command):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 300, (90, 2))
    values = 20 + 4 * np.sin(points / 60).sum(axis=1) + 0.1 * rng.normal(size=90)
    rows = [f"{x},{y},{value}\n" for (x, y), value in zip(np.add(points, (5e5, 4e6)), values, strict=True)]
    files = {"table": "x,y,value\n" + "".join(rows[:70]), "probe": "x,y,value\n" + "".join(rows[70:])}
    probes = command("fuse", "table.csv", "--position-sigma", 0, "--probe", "probe.csv", **files).summary["probes"]
    assert probes["rmse"] < 0.25 * values.std() and probes["within_95"] >= 0.85


def test_an_area_too_fine_for_memory_is_refused(command, monkeypatch):
    fine = CONFIG.replace("spacing = 1", "spacing = 0.01")
    rows = "".join(f"{index % 2},{index},{index % 20 / 5},{index // 20 / 5},0,1\n" for index in range(400))
    for name in ("calibration.survey.fuse.setup.machine_bytes", "onboard.field.budget.machine_bytes"):
        monkeypatch.setattr(name, lambda: 400_000_000)
    for order in (1, 2):
        result = command(*FUSE, "--order", order, table=SIGMAS + rows, config=fine)
        assert result.code == 2 and "a spacing of" in result.stderr


@pytest.mark.parametrize(
    ("area", "x_m", "y_m", "spacing_m"),
    [
        ("spacing = 50", (-50, 950), (-50, 650), 50),
        ("x = [-100, 500]\nspacing = 50", (-100, 500), (-50, 650), 50),
        ("x = [0, 1000]\ny = [0, 600]", (0, 1000), (0, 600), 25),
        ("origin = [11.5, 48.1]", (-25, 925), (-25, 625), 25),
    ],
)
def test_an_area_is_completed_round_the_samples(command, area, x_m, y_m, spacing_m):
    rows = "".join(f"{x},{y},0,{x / 300 + (y / 400) ** 2}\n" for x in (0, 300, 450, 900) for y in (0, 250, 600))
    result = command(*FUSE, table="x,y,sigma,value\n" + rows, config=f"[area]\n{area}")
    field = result.table()
    assert [(field[axis].min(), field[axis].max()) for axis in "xy"] == [x_m, y_m] and field["x"][1] == x_m[
        0
    ] + spacing_m
    assert "the [area] was completed" in str(result.summary["warnings"])
    assert (result.folder / "field.tif").exists() == ("lon" in field) == ("origin" in area)
