import csv
import io
import shutil

import numpy as np
import pytest
from PIL import Image
from scipy import stats

from calibration.fits.visual.learn import PASS_VARIANCE, backward_selection, predict, whiten
from calibration.fits.visual.map import FeatureMaps, Grid
from fieldslap.cli import main
from onboard.sim.mirror import MirrorSpec
from onboard.sim.simulation import Scenario, Simulation
from onboard.vision.properties import PROPERTIES
from tests.calibration.fits import known

ROOM = {"room_seed": 0, "size_m": (2.0, 2.0), "mirror": MirrorSpec(body_rad=None)}
GRID = Grid(np.linspace(0, 2, 21), np.linspace(0, 1, 11))
PLACES_M = np.stack(np.meshgrid(GRID.x_m, GRID.y_m), axis=-1).reshape(-1, 2)


@pytest.mark.parametrize("kind", PROPERTIES)
def test_no_property_depends_on_the_heading(kind):
    cells = np.random.default_rng(0).uniform(0.2, 2, (16, 128))
    assert PROPERTIES[kind](np.roll(cells, 37, axis=1)) == pytest.approx(PROPERTIES[kind](cells))


def test_whitened_features_are_uncorrelated_and_leave_out_what_never_varies():
    rng = np.random.default_rng(0)
    properties = 5 + rng.normal(size=(60, 4)) @ rng.normal(size=(4, 6))
    means, weights = whiten(properties, 6)
    assert np.cov((properties - means) @ weights.T, rowvar=False) == pytest.approx(np.eye(4))


def test_the_maps_and_the_likelihood_are_the_textbook_ones():
    rng = np.random.default_rng(0)
    points_m, features = np.column_stack([np.linspace(0, 2, 15), rng.uniform(0, 1, 15)]), rng.normal(size=(15, 2))
    hyperparameters, seen = np.array([(1.2, 0.3, 0.5, 0.2), (0.8, 0.5, 0.3, 0.9)]), np.array([0.7, -0.4])
    expected = 0
    for values, value, (sigma, noise, *lengths_m) in zip(features.T, seen, hyperparameters, strict=True):
        own, cross = (
            sigma**2 * np.exp(-0.5 * (((each[:, None] - points_m) / lengths_m) ** 2).sum(axis=2))
            for each in (points_m, PLACES_M)
        )
        gain = cross @ np.linalg.inv(own + noise**2 * np.eye(15))
        variance = sigma**2 + noise**2 + PASS_VARIANCE - (gain * cross).sum(axis=1)
        expected += stats.norm.logpdf(value, gain @ values, np.sqrt(variance))
    location = predict(GRID, points_m, features, hyperparameters).locate(seen)
    assert location.log_likelihood.ravel() == pytest.approx(expected - expected.max(), abs=1e-3)
    assert location[:2] == pytest.approx(PLACES_M[expected.argmax()], abs=0.05)


def test_selection_drops_the_feature_that_misleads():
    x_m, y_m = PLACES_M.T
    maps = FeatureMaps(GRID, np.float32([x_m, 2 - x_m, y_m]), np.full((3, len(x_m)), 0.01, np.float32))
    points_m = np.random.default_rng(0).uniform(0.1, 0.9, (20, 2))
    ranking, errors_m = backward_selection(maps, points_m[:, [0, 0, 1]], points_m)
    assert (ranking[-1], errors_m.argmin()) == (1, 1)


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    """A run folder of lanes with its visual.toml."""
    folder = tmp_path_factory.mktemp("room")
    known.drive(folder, frames=True, route="mow", duration_s=66, frame_period_s=0.4, **ROOM)
    assert main(["calibrate", "visual", str(folder), "--count", "12", "--out", str(folder / "visual.toml")]) == 0
    return folder


def located(outcome):
    return list(csv.DictReader(io.StringIO(outcome.out)))


def test_locates_the_images_of_another_drive_within_their_sigmas(room, command, tmp_path):
    other, rng = Simulation(Scenario(seed=5, duration_s=30, **ROOM)), np.random.default_rng(0)
    times_s = np.arange(0.5, 30)
    paths = [tmp_path / f"{time_s}.jpg" for time_s in times_s]
    for path, time_s in zip(paths, times_s, strict=True):
        path.write_bytes(other.take_frame(time_s, rng))
    rows = located(command("locate", *paths, "--map", room / "visual.toml"))
    found = np.array([[row["x"], row["y"], row["sigma"]] for row in rows], float)
    errors_m = np.hypot(*(found[:, :2] - other.robot.pose_at(times_s)[:, :2]).T)
    assert np.median(errors_m) < 0.12
    assert np.mean(errors_m < 2.45 * found[:, 2]) >= 0.85

    assert command("locate", paths[0], "--map", room / "visual.npz", "--plot", tmp_path / "floor.png").code == 0
    assert Image.open(tmp_path / "floor.png").width > 500


def test_images_from_another_room_are_not_familiar(room, command, tmp_path):
    elsewhere = Simulation(Scenario(duration_s=20, **(ROOM | {"room_seed": 7})))
    for time_s in range(20):
        (tmp_path / f"{time_s}.jpg").write_bytes(elsewhere.take_frame(time_s, np.random.default_rng(0)))

    def familiar(images):
        return np.mean(
            [row["familiar"] == "yes" for row in located(command("locate", *images, "--map", room / "visual.toml"))]
        )

    assert familiar(tmp_path.iterdir()) <= 0.1
    assert familiar((room / "frames").iterdir()) > 0.9


def test_the_selected_features_are_the_robots_channels(room, command, tmp_path):
    assert command("replay", room, "--config", room / "visual.toml", "--out", tmp_path).code == 0
    names = (tmp_path / "field.csv").read_text().partition("\n")[0].split(",")[2::2]
    assert len(names) == 4
    assert all(name.startswith("visual") for name in names)


def test_bad_images_and_maps_are_named(room, command, tmp_path):
    good, text, cut = room / "frames" / "00003.jpg", tmp_path / "notes.jpg", tmp_path / "cut.npz"
    text.write_text("not an image")
    cut.write_bytes((room / "visual.npz").read_bytes()[:5000])
    assert command("locate", text, "--map", room / "visual.toml").refuses("notes.jpg: not a JPEG")
    assert len(located(command("locate", text, good, "--map", room / "visual.toml"))) == 1
    assert command("locate", good, "--map", cut).refuses("cut.npz: not a map")
    assert command("locate", good, "--map", room / "run.toml").refuses("`fieldslap calibrate visual` writes a map")


def test_says_what_the_frames_cannot_tell(room, calibrate, tmp_path):
    run, mirror = shutil.copytree(room, tmp_path / "run"), ("--config", room / "visual.toml")
    known.write_table(run / "truth.csv", "t,x,y", [(time_s, 1, 1) for time_s in range(70)])
    assert calibrate("visual", run, *mirror).refuses("never moved from its place")
    known.write_table(run / "truth.csv", "t,x,y", [(time_s, time_s, 1) for time_s in range(5)])
    assert calibrate("visual", run, *mirror).refuses("where 40 or more are needed; drive the floor in lanes")
    assert calibrate("visual", run, "--count", 99).refuses("--count 99: must be from 1 to")


def test_real_frames_on_the_blocked_split(calibrate, shared_data):
    outcome = calibrate("visual", shared_data / "omnicam")
    assert outcome.says("split in blocks of 12")
    nearest_neighbour, _, _, _, selected, *_ = outcome.row("fft")
    assert selected <= 0.085 < nearest_neighbour
