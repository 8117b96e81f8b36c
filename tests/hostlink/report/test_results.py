"""The result folder: its numbers, its report, and what a failure leaves."""

import csv
import dataclasses
import json
import math
import re
import shutil
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
from matplotlib import colormaps

from hostlink.formats.board.lines import RESETS
from hostlink.formats.common.file_names import file_names
from hostlink.formats.results.files import RESULT_FILES, field_header, read_field_csv, read_poses, read_summary
from hostlink.formats.results.outputs import LIST_NAME
from hostlink.model.errors import InputError
from hostlink.model.estimates import MapSummary, PoseState
from hostlink.report import run_figures
from hostlink.report.colours import SCALES, STATE_COLOURS, colour_range
from hostlink.report.results import ResultWriter
from hostlink.report.track import Track
from onboard.field.gmrf.map import NARROWED
from tests.hostlink.support import ODD_NAME, POSES, contents, field, pose
from tests.test_layout import loaded_by

SHOWN_NAME = ODD_NAME.replace("\x1b", "\\x1b")


def test_the_tables_have_the_promised_columns_and_read_back_exactly(result):
    assert sorted(path.name for path in result.iterdir()) == sorted([*RESULT_FILES, LIST_NAME])
    assert (result / "poses.csv").read_text().startswith("t,x,y,heading,var_x,cov_xy,var_y,")
    assert [estimate for _, estimate in read_poses(result / "poses.csv")] == [pose(n) for n in range(POSES)]
    with (result / "field.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["x", "y", "temp", "temp_sd", f"'{SHOWN_NAME}", f"'{SHOWN_NAME}_sd"]
    assert len(rows) == 63 and all(float(row[2]) == float(row[0]) + 10 * float(row[1]) for row in rows)
    np.testing.assert_array_equal(read_field_csv(result / "field.csv").mean, field().mean)


def test_a_channel_cannot_take_another_column_s_name():
    header = field_header(["x", "a", "a_sd"])
    assert header == ["x", "y", "x_2", "x_2_sd", "a", "a_sd", "a_sd_2", "a_sd_2_sd"]


def test_the_summary_s_figures_are_those_worked_out_by_hand(result):
    summary = json.loads((result / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["version"], summary["poses"], summary["dropped"]) == (1, POSES, {ODD_NAME: 1234})
    assert summary["incidents"] == {NARROWED: 7, RESETS: 1}
    assert summary["states"] == dict.fromkeys(PoseState, 10)
    assert summary["distance_m"] == pytest.approx(39 * 2 * math.sin(0.125 / 2))
    assert summary["timing"]["median_step_s"] == pytest.approx(0.020, rel=0.011)
    assert [each["weight"] for each in summary["hypotheses"]["temp"]] == [0.75, 0.25]
    nees = 0.3**2 * np.linalg.inv([[0.0625, 0.015625], [0.015625, 0.03125]])[0, 0]
    expected = {"rmse_m": 0.3, "max_m": 0.3, "dead_reckoning_rmse_m": 0.05, "nees": nees, "inside_95": 1, "poses": 40}
    assert summary["errors"] == pytest.approx(expected)


def test_a_newer_summary_is_refused(tmp_path):
    (tmp_path / "summary.json").write_text('{"version": 2}')
    with pytest.raises(InputError, match="version 2 was written by a newer fieldslap"):
        read_summary(tmp_path / "summary.json")


def test_the_report_is_whole_on_its_own_fits_a_phone_and_keeps_names_as_text(result, tmp_path, browser):
    browser.get(shutil.copy(result / "report.html", tmp_path / "alone.html").as_uri())
    headings = ["Track", "Map and its uncertainty", "Hypothesis weights", "Step times", "What was dropped"]
    assert browser.texts("h2") == [*headings, "Also counted"]
    assert browser.js("[...document.images].map((image) => image.naturalWidth > 400)") == [True] * 8
    assert browser.js("performance.getEntriesByType('resource').length") == 0
    assert browser.texts("h1, .warning") == [SHOWN_NAME, SHOWN_NAME] and browser.title == SHOWN_NAME
    assert browser.texts("td")[-6:] == [SHOWN_NAME, "1,234", RESETS, "1", NARROWED, "7"]
    browser.screen(360, 740)
    assert browser.fits(360) and not browser.complaints()


def test_the_track_is_coloured_by_state_with_ellipses_that_hold_95_percent():
    with closing(Track()) as track:
        for number in range(POSES):
            track.add(pose(number))
        chart = run_figures.track_chart(track.thinned(100), field())
    lines = {each.label: each for each in chart.series}
    stretches = [lines[state] for state in PoseState]
    assert [line.colour for line in stretches] == [STATE_COLOURS[state] for state in PoseState]
    assert [(line.x[0], line.x[-1]) for line in stretches] == [
        (pose(max(n - 10, 0)).x_m, pose(n).x_m) for n in (9, 19, 29, 39)
    ]
    ellipse = next(each for each in chart.series if not each.label)
    offsets_m = np.column_stack([ellipse.x, ellipse.y]) - (pose(0).x_m, pose(0).y_m)
    squares = np.sum(offsets_m @ np.linalg.inv([[0.0625, 0.015625], [0.015625, 0.03125]]) * offsets_m, axis=1)
    assert squares == pytest.approx(5.991, abs=1e-3)  # chi-squared's 95th percentile, for two degrees of freedom
    assert [axis.label for axis in chart.placed()[:2]] == ["x (m)", "y (m)"] and "motion alone" in lines


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("poses", "field_map"),
    [
        ([], None),
        ([pose(0)], MapSummary(np.arange(2.0), np.arange(2.0), (), np.empty((0, 2, 2)), np.empty((0, 2, 2)))),
        (
            [dataclasses.replace(pose(n), x_m=5e5, y_m=5e6, var_x_m2=0, cov_xy_m2=0, var_y_m2=0) for n in (0, 1)],
            MapSummary(5e5 + np.arange(99.0), 5e6 + np.arange(2.0), ("a",), np.ones((1, 2, 99)), np.zeros((1, 2, 99))),
        ),
    ],
    ids=["nothing", "one pose and no channel", "parked in a flat corridor in UTM"],
)
def test_a_run_with_next_to_nothing_still_gets_its_report(result, tmp_path, poses, field_map):
    shutil.copytree(result, tmp_path, dirs_exist_ok=True)
    with ResultWriter(tmp_path, "little") as writer:
        for estimate in poses:
            writer.add(estimate)
        assert writer.finish(field_map, {})["poses"] == len(poses)
    assert "Nothing was dropped" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "field.csv").exists() == (field_map is not None)


def test_poses_are_written_in_fixed_memory(tmp_path):
    with ResultWriter(tmp_path, "long") as writer:
        tracemalloc.start()
        for number in range(3000):
            writer.add(pose(number), 0.001)
        held_bytes = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    assert held_bytes < 200_000  # the csv module's own buffer is most of this; 3000 poses would take 1 MB


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failure_at_the_last_file_leaves_the_earlier_result_whole(result, tmp_path, monkeypatch, failure):
    def fail(*_):
        raise failure

    out = shutil.copytree(result, tmp_path / "out")
    monkeypatch.setattr("hostlink.report.run_report.write_report", fail)
    for folder in (out, tmp_path / "new" / "deeper"):
        with pytest.raises(type(failure)), ResultWriter(folder, "doomed") as writer:
            writer.add(pose(3))
            writer.finish(field(5.0), {})
    assert contents(out) == contents(result) and not (tmp_path / "new").exists()


def test_foreign_names_become_distinct_harmless_file_names():
    names = file_names(["../../x", "X", "-rf", "NUL", "", "a/b", "a\\b", "温度", "n" * 300])
    assert names == ["x", "X-2", "rf", "_NUL", "unnamed", "a_b", "a_b-2", "温度", "n" * 60]


def test_each_run_has_its_own_errors(tmp_path):
    place = pose(0)
    truths = [{"t": [place.time_s], "x": [place.x_m + off], "y": [place.y_m]} for off in (3, 4)]
    with ResultWriter(tmp_path, "three") as writer:
        for name in "abc":
            writer.begin_run(name)
            writer.add(place)
        errors = writer.finish(None, {}, truth=[truths[0], None, truths[1]])["errors"]
    assert errors["rmse_m"] == pytest.approx(12.5**0.5)
    assert [run and (run["run"], run["rmse_m"]) for run in errors["runs"]] == [("a", 3), None, ("c", 4)]


def report_of(folder, error_m=0.0, **extra):
    """The report's text, from its title on."""
    truth = {"t": [pose(0).time_s], "x": [pose(0).x_m + error_m], "y": [pose(0).y_m]}
    with ResultWriter(folder, "drive") as writer:
        writer.add(pose(0))
        writer.finish(None, {}, ["see `fieldslap doctor`"], extra, truth)
    return (folder / "report.html").read_text().partition("</header>")[2].strip()


def test_the_verdict_comes_first_and_the_truth_can_overrule_it(tmp_path):
    good = report_of(tmp_path, verdict="good", reasons=[])
    assert good.startswith('<div class="verdict good">') and '"warning note">see <code>fieldslap doctor</code>' in good
    doubtful = report_of(tmp_path, verdict="doubtful", reasons=["<few> revisits"])
    assert doubtful.startswith('<div class="verdict doubtful">') and "<li>&lt;few&gt; revisits</li>" in doubtful
    wrong = report_of(tmp_path, error_m=5.0, verdict="good", reasons=[])
    assert wrong.startswith('<div class="verdict failed">') and "Only 0% of the poses" in wrong
    assert read_summary(tmp_path / "summary.json")["verdict"] == "good" and "verdict" not in report_of(tmp_path)


def test_sensors_are_a_table_whether_or_not_they_have_error_bars(tmp_path):
    gps = {"position": {"value": [0.25, -0.125], "sd": [0.01, 0.02]}, "lag": {"value": 0.5, "sd": 0.1}}
    text = report_of(tmp_path, sensors={"gps": gps, "gyro_bias": 0.002, "hard_iron": {"b": [12.0, -9.0]}})
    rows = [re.findall("<td>(.*?)</td>", row) for row in re.findall("<tr>(<td>.*?)</tr>", text)]
    assert rows == [
        ["gps", "position", "0.25, -0.125", "0.01, 0.02", "m"],
        ["gps", "lag", "0.5", "0.1", "s"],
        ["", "gyro bias", "0.002", "", "rad/s"],
        ["b", "hard iron", "12, -9", "", ""],
    ]


def test_a_result_is_written_without_matplotlib(tmp_path):
    code = f"""
from hostlink.report.results import ResultWriter
from tests.hostlink.support import field, pose
with ResultWriter({str(tmp_path)!r}, "drive") as writer:
    writer.add(pose(0), 0.001)
    writer.finish(field(), {{}})
"""
    assert "matplotlib" not in loaded_by(code) and (tmp_path / "report.html").read_text().count("<img") == 8


def test_the_colour_scales_are_matplotlibs_and_a_few_extremes_do_not_flatten_them():
    for layer, name in (("mean", "viridis"), ("sd", "magma")):
        assert SCALES[layer] == pytest.approx(colormaps[name](np.arange(256), bytes=True)[:, :3].astype(int), abs=6)
    values = np.linspace(0, 1, 1000)
    assert colour_range(values) == (0, 1) and colour_range(np.r_[values, 1e6, np.nan])[1] < 1.5
