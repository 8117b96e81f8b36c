import numpy as np
import pytest

from onboard.devices.clock import ClockMap, LineClock


def mapped(device_s, arrival_s):
    clock = ClockMap()
    return np.array([clock.to_host(*pair) for pair in zip(device_s, arrival_s, strict=True)])


@pytest.mark.parametrize("drift", [-0.005, 0.0, 0.005])
def test_ten_minutes_of_drift_and_jitter_leave_milliseconds(drift):
    sent_s = 5000 + 0.06 * np.arange(10_000)
    arrival_s = np.maximum.accumulate(sent_s + 0.002 + np.random.default_rng(0).exponential(0.01, sent_s.size))
    errors_s = mapped(np.floor((sent_s - 4990) * (1 + drift) * 1000) / 1000, arrival_s) - sent_s
    assert errors_s.min() >= 0 and np.median(errors_s) < 0.007 and errors_s[50:].max() < 0.02


def test_lines_that_queued_behind_a_stall_keep_their_spacing():
    sent_s = 0.06 * np.arange(200)
    arrival_s = np.where((sent_s > 3) & (sent_s < 6), 6, sent_s)
    assert np.abs(mapped(sent_s, arrival_s) - sent_s).max() < 0.035


def test_a_clock_that_paused_is_caught_up_with():
    sent_s = 0.06 * np.arange(200)
    arrival_s = sent_s + 30 * (sent_s > 3)
    assert mapped(sent_s, arrival_s)[100:] == pytest.approx(arrival_s[100:])


def test_lines_with_no_time_share_that_of_their_burst_or_of_the_stamped_line_before():
    clock = LineClock()
    arrivals_s = [0.0, 0.06, 0.12, 2.0, 2.003, 2.006, 4.0, 4.1]
    assert [clock.time_s(None, each, False) for each in arrivals_s] == [0.0, 0.06, 0.12, 2.0, 2.0, 2.0, 4.0, 4.0]
    clock.time_s(100.0, 10.0, True)
    assert clock.time_s(100.0, 10.2, False) == clock.time_s(None, 10.2, False) == pytest.approx(10.0)
