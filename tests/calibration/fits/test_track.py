import signal
import subprocess
import threading
import time

import numpy as np
import pytest
import tomli_w
from PIL import Image

from calibration.fits.ceiling.discovery import marker_at
from calibration.fits.ceiling.marker import MarkerTracker
from hostlink.model.events import Fix
from hostlink.recording.reader import Recording
from hostlink.recording.streams import FOLDER_NAME
from onboard.sim.rig import LiveRig, MjpegServer
from onboard.sim.simulation import Scenario, Simulation
from tests.calibration.fits.ceiling_scene import (
    RED,
    TO_PIXELS,
    Scene,
    Shape,
    jpeg,
    person,
    pixels_of,
    robot,
    write_video,
)
from tests.onboard.service.harness import Service, pose_in, wait_for
from tests.support import FIELDSLAP

RATE_HZ = 10
TIMES_S = np.arange(120) / RATE_HZ
POSES = Simulation(Scenario(duration_s=13, route="eight", speed_m_s=0.35)).robot.pose_at(TIMES_S)
MEETING = 60  # the frame in which the person stands over the robot


def walker(frame, **options):
    """Catches the robot up, keeps over it for a second, and walks on."""
    ahead_m = 0.08 * np.sign(frame - MEETING) * max(abs(frame - MEETING) - 5, 0)
    return person(POSES[frame, 0] + ahead_m, POSES[frame, 1] + 0.03, TIMES_S[frame], **options)


def read(path):
    return np.atleast_1d(np.genfromtxt(path, delimiter=",", names=True))


def errors_px(table, poses=POSES):
    frames = np.round(table["t"] * RATE_HZ).astype(int)
    return frames, np.hypot(*(np.column_stack([table["u"], table["v"]]) - pixels_of(poses[frames, :2])).T)


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    scene, path = Scene(), tmp_path_factory.mktemp("ceiling") / "drive.mp4"
    lights = 1 + 0.1 * np.sin(0.8 * TIMES_S)
    write_video(path, (scene.render(robot(*POSES[k]) + walker(k), lights[k]) for k in range(len(POSES))), RATE_HZ)
    return path


@pytest.fixture
def ceiling(tmp_path):
    path = tmp_path / "ceiling.toml"
    path.write_text(tomli_w.dumps({"ceiling": {"homography": np.linalg.inv(TO_PIXELS).tolist(), "sigma": 0.02}}))
    return path


@pytest.mark.parametrize("hint", [(), ("--at", *pixels_of(POSES[0, :2]) + 3)], ids=["found by motion", "pointed at"])
def test_stays_within_two_pixels_and_gives_no_fix_under_a_person(command, video, ceiling, tmp_path, hint):
    out = tmp_path / "fixes.csv"
    assert command("track", video, "--out", out, "--config", ceiling, *hint).says("hidden or out of view")
    table = read(out)
    frames, errors = errors_px(table)
    assert errors.max() < 2
    assert not np.isin(frames, range(MEETING - 5, MEETING + 6)).any()
    assert len(frames) > 80
    assert frames[-1] == len(POSES) - 1
    assert np.hypot(table["x"] - POSES[frames, 0], table["y"] - POSES[frames, 1]).max() < 0.025
    assert Image.open(out.with_suffix(".png")).width > 500


def follow(frames, start_m):
    frames = iter(frames)
    first = next(frames)
    tracker = MarkerTracker(marker_at(first, *pixels_of(start_m).round().astype(int)))
    return [tracker.step(number / RATE_HZ, frame) for number, frame in enumerate([first, *frames])]


def test_is_not_drawn_to_a_look_alike_or_to_a_shirt_of_its_colour():
    scene, shown = Scene(), range(35, 90)
    twin = Shape(POSES[MEETING, 0] - 0.2, POSES[MEETING, 1] - 0.8, (0.09, 0.09), RED)
    found = follow((scene.render([twin, *robot(*POSES[k]), *walker(k, shirt=RED)]) for k in shown), POSES[35, :2])
    errors = [np.hypot(*(at - pixels_of(POSES[k, :2]))) for k, at in zip(shown, found, strict=True) if at is not None]
    assert max(errors) < 2
    assert found[-1] is not None


def test_cover_that_creeps_over_a_parked_robot_never_moves_the_fix():
    scene = Scene()
    covers = (Shape(x_m, 1.5, (0.3, 0.3), (230, 230, 230), box=True) for x_m in np.linspace(1.05, 1.3, 50))
    found = follow((scene.render([*robot(1.5, 1.5, 0), cover]) for cover in covers), (1.5, 1.5))
    assert max(np.hypot(*(at - pixels_of((1.5, 1.5)))) for at in found if at is not None) < 2
    assert found[-1] is None


@pytest.fixture
def folder(tmp_path):
    """Frames at four times the size, numbered with no leading zeros, one of them cut short."""
    scene, folder = Scene(), tmp_path / "frames"
    folder.mkdir()
    for frame in range(12):
        large = np.asarray(Image.fromarray(scene.render(robot(*POSES[frame]))).resize((1920, 1440), Image.BILINEAR))
        (folder / f"frame{frame}.jpg").write_bytes(jpeg(large)[: 3000 if frame == 7 else None])
    return folder


def test_a_folder_of_large_frames(command, folder, tmp_path):
    out, at = tmp_path / "track.csv", 4 * pixels_of(POSES[0, :2])
    assert command("track", folder, "--out", out, "--at", *at).refuses("give --rate")
    assert command("track", folder, "--out", out, "--at", *at, "--rate", RATE_HZ).says("bad frames: 1")
    counted = read(out)
    assert counted.dtype.names == ("t", "u", "v")
    frames = np.round(counted["t"] * RATE_HZ).astype(int)
    assert np.abs(np.column_stack([counted["u"], counted["v"]]) - 4 * pixels_of(POSES[frames, :2]) - 1.5).max() < 2
    (folder / "frames.csv").write_text("t;image\n" + "".join(f"{k},5;frame{k}.jpg\n" for k in range(5)))
    assert command("track", folder, "--out", out, "--at", *at, "--offset", 100).code == 0
    assert read(out)["t"].tolist() == [102.5, 103.5, 104.5]


def test_refusals_name_the_cause_and_keep_an_earlier_table(command, video, ceiling, tmp_path):
    out, text, still = tmp_path / "track.csv", tmp_path / "notes.mp4", tmp_path / "still.mp4"
    assert command("track", video, "--seconds", 3, "--out", out).code == 0
    earlier = out.read_text()
    text.write_text("not a video")
    write_video(still, [Scene().render(robot(1, 1, 0))] * 8, RATE_HZ)
    for words, cause in [
        ((tmp_path / "absent.mp4",), "no such file"),
        ((text,), "not a video"),
        (("rtsp://admin:secret@camera.invalid/live",), "track: rtsp://camera.invalid/live: not an MJPEG stream"),
        ((still,), "found no robot moving"),
        ((video, "--at", 5000, 10), "outside the picture"),
        ((video, "--at", 30, 30), "no small patch"),
        ((video, "--rate", "nan"), "--rate must be a positive number"),
        ((video, "--robot", "127.0.0.1:0", "--config", ceiling), "needs a live camera"),
    ]:
        assert command("track", *words, "--out", out).refuses(cause), cause
    assert command("track", video, "--out", tmp_path / "fixes.csv").refuses("need a [ceiling]")
    assert out.read_text() == earlier


def test_fixes_from_a_stream_reach_a_live_robot(ceiling, tmp_path):
    """The robot is told a start 0.3 m from its true one, and only the ceiling camera can put that right."""
    simulation = Simulation(Scenario(duration_s=4, route="eight", fields=(), spacing_m=0.5))
    scene, camera, done = Scene(), MjpegServer(), threading.Event()
    with LiveRig(simulation, tmp_path) as rig:
        tables = rig.tables() | {"link": {"listen": "127.0.0.1:0"}, "state": {"dir": str(tmp_path / "state")}}
        tables["start"] |= {"x": tables["start"]["x"] + 0.3, "sigma": 0.3}
        tables["sensors"] = {"gps": {"position": [0.0, 0.0]}}  # parked, a wrong start looks like a marker off the axle

        def film():
            while not done.wait(0.1):
                now_s = time.monotonic()
                camera.publish(
                    jpeg(scene.render(robot(*simulation.robot.pose_at(max(now_s - rig.started_s, 0))))), now_s
                )

        def miss_m(time_s):
            pose = pose_in(service.ask("pose"))
            return np.hypot(*(pose[:2] - simulation.robot.pose_at(time_s)[:2])) if pose else np.inf

        threading.Thread(target=film, daemon=True).start()
        with Service(tmp_path, tables) as service:
            service.wait_ready()
            rig.switch_on()
            at, out = pixels_of(simulation.robot.pose_at(0)[:2]), tmp_path / "live.csv"
            words = ["track", camera.url, "--robot", service.endpoint, "--config", ceiling, "--at", *at, "--out", out]
            tracker = subprocess.Popen([*FIELDSLAP, *map(str, words)], stdout=subprocess.PIPE, text=True)
            try:
                wait_for(lambda: miss_m(0) < 0.03, "the first fixes")
                rig.drive()
                rig.finished.wait()
                wait_for(lambda: miss_m(10) < 0.05, "the pose at the end of the drive")
            finally:
                tracker.send_signal(signal.SIGINT)
                said = tracker.communicate(timeout=60)[0]
                done.set()
                camera.unplug()
            service.stop()
    assert tracker.returncode == 0
    assert "taken by the robot" in said
    recorded = [
        event.time_s for event in Recording(tmp_path / "state" / FOLDER_NAME).events() if isinstance(event, Fix)
    ]
    assert np.abs(read(out)["t"] - recorded[-1]).min() < 0.1  # the table is on the recording's clock
