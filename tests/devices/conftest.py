import pytest

from onboard.devices import board, camera, driver_process


@pytest.fixture(autouse=True)
def brisk_retries(monkeypatch):
    """Shortens the waits between tries. `tests.benchmarks.bench_recovery` stages the same faults with the real ones."""
    monkeypatch.setattr(board, "JUDGE_S", 0.1)
    monkeypatch.setattr(board, "BOOT_S", 1.3)
    monkeypatch.setattr(camera, "STREAM_RETRY_S", 0.1)
    monkeypatch.setattr(camera, "DRIVER_RETRY_S", 0.2)
    monkeypatch.setattr(driver_process, "STOP_S", 0.2)
