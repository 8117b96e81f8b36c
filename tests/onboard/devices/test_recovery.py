import pytest

from tests.onboard.devices.faults import FAULTS, wait_for_recovery


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named_and_then_recovered_from(name, tmp_path):
    with FAULTS[name](tmp_path) as (device, events):
        wait_for_recovery(device, events)
        assert device.status().ok
