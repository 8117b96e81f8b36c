import pytest

from onboard.devices.board import reader as board
from onboard.devices.cameras import camera, driver_process
from onboard.devices.gps import receiver as gps
from tests.onboard.devices import faults


@pytest.fixture(autouse=True)
def brisk_retries(monkeypatch):
    """Shortens the waits between tries. `tests.benchmarks.bench_recovery` stages the same faults with the real ones."""
    monkeypatch.setattr(faults, "BOARD_SETTINGS", {"timeout": 0.3})
    monkeypatch.setattr(faults, "HANGING_CAMERA_SETTINGS", {"timeout": 0.5})
    monkeypatch.setattr(faults, "CAMERA_SETTINGS", {"rate": 30.0, "settle": 0.1})
    monkeypatch.setattr(faults, "GPS_SETTINGS", {"timeout": 1.0})
    monkeypatch.setattr(gps, "BAUD_TRIAL_S", 0.4)
    monkeypatch.setattr(board, "CHECK_INTERVAL_S", 0.1)
    monkeypatch.setattr(board, "BOOT_S", 1.3)
    monkeypatch.setattr(camera, "STREAM_RETRY_S", 0.1)
    monkeypatch.setattr(camera, "DRIVER_RETRY_S", 0.2)
    monkeypatch.setattr(driver_process, "STOP_S", 0.2)
