import numpy as np
import pytest

from calibration.fits.ceiling.homography import to_floor
from onboard.config import load_config
from tests.calibration.fits import known
from tests.calibration.fits.ceiling_scene import pixels_of

CORNERS_M = [(0.2, 0.2), (2.8, 0.2), (2.8, 2.8), (0.2, 2.8)]


@pytest.fixture
def marked(calibrate, tmp_path):
    def run(floor_m, pixels=None, **options):
        rows = np.hstack([pixels_of(floor_m) if pixels is None else pixels, floor_m])
        return calibrate("ceiling", known.write_table(tmp_path / "marks.csv", "u,v,x,y", rows), **options)

    return run


def test_four_marks_give_the_map_and_say_what_they_cannot_check(marked, tmp_path):
    outcome = marked(CORNERS_M, drawn=True)
    assert outcome.says("taken unchecked from the marks")
    assert outcome.says("Add two more")
    homography = np.array(load_config([tmp_path / "ceiling.toml"]).ceiling.homography)
    elsewhere_m = np.random.default_rng(0).uniform(0, 3, (20, 2))
    assert to_floor(homography, pixels_of(elsewhere_m)) == pytest.approx(elsewhere_m, abs=1e-5)


def test_marks_that_determine_nothing_are_refused(marked):
    assert marked(CORNERS_M[:3]).refuses("3 marks, where 4 to 1000 are needed")
    assert marked([(k, 0.5 * k) for k in range(5)]).refuses("nearly on one line")
    assert marked([(0, 0), (1, 0), (2, 0), (1, 2)]).refuses("nearly on one line")
    assert marked(CORNERS_M, pixels_of(CORNERS_M)[[1, 0, 2, 3]]).refuses("two may be swapped")


@pytest.mark.parametrize("wrong", [0, 2, 3, 4])
def test_a_mistyped_mark_is_named_by_its_line(marked, wrong):
    floor_m = np.array([*CORNERS_M, (1.5, 1.5), (1.5, 0.2), (0.2, 1.2), (2.6, 1.9)])
    pixels = pixels_of(floor_m)
    floor_m[wrong, 0] += 0.4
    assert marked(floor_m, pixels).says(f"without the mark on line {wrong + 2}.")


def test_marks_saved_by_a_spreadsheet_read_like_clean_ones(marked, calibrate, tmp_path):
    clean = marked(CORNERS_M).tables
    lines = (tmp_path / "marks.csv").read_text().replace(",", ";").replace(".", ",").upper().splitlines()
    (tmp_path / "saved.csv").write_text("\r\n".join(["Floor marks", *lines, ";;;", ""]), encoding="utf-16")
    assert calibrate("ceiling", tmp_path / "saved.csv").tables == clean


def test_a_drive_says_which_scale_it_took_on_trust(calibrate, tmp_path):
    outcome = calibrate(*known.ceiling_and_wheels(tmp_path / "run", seed=2)[0])
    assert outcome.says("taken unchecked from the robot's commanded speed, to 2.0%")
    (tmp_path / "run" / "track.csv").unlink()
    assert calibrate("ceiling", tmp_path / "run").refuses("make one with `fieldslap track`")


def test_the_map_gives_the_wheels_their_scale(marked, calibrate, tmp_path):
    marked(CORNERS_M)
    run = tmp_path / "run"
    known.write_track(run, known.drive(run, without=["motion", "truth.csv"], motion=known.SLUGGISH, duration_s=30))
    outcome = calibrate("wheels", run, "--config", tmp_path / "ceiling.toml")
    assert outcome.tables["motion"]["speed_gain"] == pytest.approx(0.9, abs=0.015)


def test_never_writes_over_the_settings_that_it_was_given(command, tmp_path):
    settings = tmp_path / "run.toml"
    settings.write_text("# mine")
    assert command("calibrate", "ceiling", "marks.csv", "--out", settings).refuses("name a new file")
    assert command("calibrate", "ceiling", "marks.csv", "--out", tmp_path / "marks.csv").refuses("ends in .toml")
    assert settings.read_text() == "# mine"
