import io
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from onboard.devices.device import Cause
from onboard.devices.probe import probe_camera
from onboard.devices.settings import CameraSettings
from tests.onboard.devices.faults import camera_on, picamera2_double, video_pipe, wait_for_recovery
from tests.onboard.devices.support import wait_for_cause, wait_until


def calls(folder, name):
    rows = map(json.loads, (folder / "calls.jsonl").read_text().splitlines())
    return [value for called, value in rows if called == name]


def pixels(image):
    return np.asarray(Image.open(io.BytesIO(image)), dtype=int)


def test_picamera2_gives_the_whole_view_in_true_colour_with_a_locked_exposure(tmp_path):
    with picamera2_double(tmp_path) as condition, camera_on("picamera2", size=(640, 360)) as (camera, frames):
        wait_until(lambda: len(frames) > 5)  # more than it has buffers
        first = frames[0]
        condition.write_text("crashing")
        wait_for_cause(camera, Cause.FAILED)
        condition.write_text("well")
        wait_for_recovery(camera, frames)

    config = calls(tmp_path, "configure")[-1]
    assert config["sensor"] == {"output_size": [1640, 1232], "bit_depth": 10} and not config["queue"]
    assert calls(tmp_path, "set_controls")[0]["ScalerCrop"] == [0, 0, 3280, 2464]
    assert pixels(first.image).shape == (360, 480, 3)
    assert pixels(first.image)[9, 9] == pytest.approx([200, 90, 20], abs=4)

    lock, after_the_crash = (call for call in calls(tmp_path, "set_controls") if "ExposureTime" in call)
    settled = lock.pop("after frames")
    exposure_us = 10_000 + 100 * settled
    fixed = {"AeEnable": False, "AwbEnable": False, "AnalogueGain": 2.5, "ColourGains": [1.5, 1.75]}
    fixed["FrameDurationLimits"] = [33333, 33333]
    assert settled > 0 and lock == {**fixed, "ExposureTime": exposure_us}
    assert after_the_crash == {**lock, "after frames": 0}
    exposed_s = [frame["SensorTimestamp"] / 1e9 - exposure_us / 2e6 for frame in calls(tmp_path, "frame")[settled:]]
    assert np.abs(np.array(exposed_s) - first.time_s).min() < 1e-6


def test_a_mono_sensor_is_locked_without_colour_gains(tmp_path):
    with picamera2_double(tmp_path, "mono"):
        assert probe_camera(CameraSettings("picamera2", settle=0.0), seconds=40).image
    locked = calls(tmp_path, "set_controls")[-1]
    assert locked.keys() == {"after frames", "AeEnable", "ExposureTime", "AnalogueGain", "FrameDurationLimits"}


def test_the_hq_cameras_whole_view_is_found_in_the_memory_that_it_needs(tmp_path):
    with picamera2_double(tmp_path, "hq"):
        assert probe_camera(CameraSettings("picamera2", settle=0.0), seconds=40).image
    *trials, used = calls(tmp_path, "configure")
    assert used["sensor"] == {"output_size": [2028, 1520], "bit_depth": 12}
    assert max(trial["bytes"] for trial in trials) < used["bytes"] / 100


def test_focus_and_a_long_exposure_reach_the_sensor(tmp_path, capfd):
    with picamera2_double(tmp_path, "motor"):
        assert probe_camera(CameraSettings("picamera2", settle=0.0, exposure=0.1, focus=0.08), seconds=40).image
    assert calls(tmp_path, "set_controls")[-1].items() >= {"AfMode": 0, "LensPosition": 12.5}.items()
    assert {frame["ExposureTime"] for frame in calls(tmp_path, "frame")} == {100_000}
    assert "camera:" not in capfd.readouterr().err


def test_a_high_rate_shortens_the_frame_and_an_unset_focus_is_pointed_out(tmp_path, capfd):
    with picamera2_double(tmp_path, "motor"):
        assert probe_camera(CameraSettings("picamera2", settle=0.0, rate=60.0), seconds=40).image
    assert calls(tmp_path, "set_controls")[-1]["FrameDurationLimits"] == [16667, 16667]
    assert "set [camera] focus" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ("absent", Cause.ABSENT),
        ("busy", Cause.IN_USE),
        ("no heap", Cause.NO_DRIVER),
        ("denied", Cause.DENIED),
        ("full", Cause.NO_MEMORY),
        ("broken", Cause.FAILED),
    ],
)
def test_a_camera_that_cannot_be_opened_says_why(tmp_path, condition, cause):
    with picamera2_double(tmp_path, condition):
        assert probe_camera(CameraSettings("picamera2"), seconds=40).status.cause == cause


def test_a_numpy_clash_in_picamera2_names_its_fix(tmp_path, monkeypatch):
    (tmp_path / "picamera2.py").write_text("raise ValueError('numpy.dtype size changed')")
    monkeypatch.syspath_prepend(tmp_path)
    status = probe_camera(CameraSettings("picamera2"), seconds=40).status
    assert status.cause == Cause.NO_DRIVER and "numpy<2" in status.fix


def test_a_hung_driver_does_not_outlive_a_killed_service(tmp_path):
    script = (
        "import time\n"
        "from onboard.devices.cameras.camera import Camera, CameraSettings\n"
        "Camera(CameraSettings('picamera2', timeout=99.0), print).start()\n"
        "time.sleep(99)"
    )
    with picamera2_double(tmp_path, "frozen"):
        service = subprocess.Popen([sys.executable, "-c", f"import sys; sys.path[:] = {sys.path!r}\n{script}"])
    try:
        wait_until(lambda: (tmp_path / "calls.jsonl").exists() and calls(tmp_path, "pid"))
        driver = Path("/proc", str(calls(tmp_path, "pid")[0]), "stat")
    finally:
        service.kill()
        service.wait()

    def ended():
        try:
            return ") Z" in driver.read_text()
        except OSError:
            return True

    wait_until(ended)


def test_a_video_device_gives_true_colour_at_the_asked_rate(tmp_path):
    began_s = time.monotonic()
    with video_pipe(tmp_path / "video", (20, 90, 200)), camera_on(tmp_path / "video", rate=8.0) as (_, frames):
        wait_until(lambda: len(frames) >= 4)
    assert pixels(frames[0].image)[9, 9] == pytest.approx([20, 90, 200], abs=5)
    assert frames[0].time_s > began_s and frames[3].time_s - frames[0].time_s >= 2.5 / 8


def test_a_device_that_is_not_a_camera_is_refused_by_the_real_v4l2_reader():
    status = probe_camera(CameraSettings("/dev/null"), seconds=40).status
    assert status.cause == Cause.WRONG_FORMAT and "gives no video" in status.detail
