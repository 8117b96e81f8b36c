"""A Pi camera's exposure lasts as long as the map that was made with it."""

import contextlib
import json
from pathlib import Path

import pytest

from hostlink.recording.reader import Recording
from onboard.devices.settings import CameraSettings, ExposureSettings
from onboard.saved_map.file import read_map
from onboard.service.exposure import KeptExposure
from tests.onboard.devices.faults import picamera2_double
from tests.onboard.service.harness import CirclingBoard, Service, pose_in, robot_tables, wait_for
from tests.support import ROOT

DOUBLE = Path(__file__).parents[1] / "devices/double"
SAVED = ExposureSettings(0.01, 2.5, (1.5, 1.75), 0.08)


def locks(folder):
    """Each time that the double's exposure was fixed: in microseconds, and whether it had settled first."""
    rows = map(json.loads, (folder / "calls.jsonl").read_text().splitlines(keepends=True)[:-1])
    calls = [value for name, value in rows if name == "set_controls" and "ExposureTime" in value]
    return [(call["ExposureTime"], call["after frames"] > 0) for call in calls]


def test_the_service_uses_its_maps_exposure_after_a_restart_and_settles_again_for_a_new_map(tmp_path):
    tables, paths = robot_tables(tmp_path, camera={"source": "picamera2", "settle": 0.2}), f"{DOUBLE}:{ROOT}"
    with picamera2_double(tmp_path), contextlib.closing(CirclingBoard(tmp_path / "board")) as board:
        with Service(tmp_path, tables, PYTHONPATH=paths) as service:
            service.wait_ready()
            wait_for(lambda: "camera     ok" in service.ask("status"), "frames")
            board.speed_m_s = 1.0
            wait_for(lambda: pose_in(service.ask("pose"))[1] > 1.5, "a drive")
            board.speed_m_s = 0.0
            assert service.stop() == 0
        ((exposure_us, settled),) = locks(tmp_path)
        locked = ExposureSettings(exposure_us / 1e6, 2.5, (1.5, 1.75))
        assert settled and read_map(service.state_dir).config.camera.exposure_settings == locked
        assert Recording(service.state_dir).last_config()["camera"]["exposure"] == locked.exposure

        with Service(tmp_path, tables, PYTHONPATH=paths) as service:
            service.wait_ready()
            wait_for(lambda: "camera     ok" in service.ask("status"), "frames")
            assert locks(tmp_path)[1:] == [(exposure_us, False)]
            service.ask("reset map", "yes")
            assert wait_for(lambda: locks(tmp_path)[2:], "a new lock")[0][1]


@pytest.mark.parametrize(
    ("has_map", "boot", "kept"), [(True, "next", True), (False, "same", True), (False, "next", False)]
)
def test_it_outlasts_a_reboot_only_once_there_is_a_map(tmp_path, has_map, boot, kept):
    configured = CameraSettings("picamera2")
    first = KeptExposure(configured, tmp_path, "same")
    first.adopt(SAVED)
    assert first.follow(has_map)
    first.save()
    assert not first.follow(has_map)
    assert KeptExposure(configured, tmp_path, boot).settings.exposure_settings == (
        SAVED if kept else ExposureSettings()
    )


@pytest.mark.parametrize(
    ("keys", "used"),
    [
        ({"focus": 0.2}, ExposureSettings(0.01, 2.5, (1.5, 1.75), 0.2)),
        ({"exposure": 0.01}, SAVED),
        ({"exposure": 0.03}, ExposureSettings(0.03, None, (1.5, 1.75), 0.08)),
    ],
)
def test_the_configs_own_keys_come_first(keys, used):
    assert CameraSettings("picamera2", **keys).with_exposure(SAVED).exposure_settings == used


def test_a_damaged_file_only_gives_a_warning(tmp_path, caplog):
    (tmp_path / "exposure.json").write_bytes(b"\xff{")
    assert not KeptExposure(CameraSettings("picamera2"), tmp_path, "boot").is_saved and "cannot read" in caplog.text
