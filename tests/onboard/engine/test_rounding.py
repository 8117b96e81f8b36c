"""Rounding error, which differs from one processor to the next, must not change a map."""

import dataclasses

import numpy as np
import pytest

from hostlink.model.events import Drive
from onboard.sim.room import FIELDS
from onboard.sim.simulation import Scenario, Simulation
from tests.onboard.support import Outcome


@pytest.mark.parametrize("seed", range(4))
def test_an_error_in_the_last_digits_of_the_commands_changes_no_map(seed):
    simulation = Simulation(Scenario(seed=seed, duration_s=70.0, size_m=(2.4, 2.4), route="eight", fields=FIELDS[1:2]))
    events, rng = list(simulation.events()), np.random.default_rng(seed)
    nudged = [
        dataclasses.replace(event, speed_m_s=event.speed_m_s * (1 + 1e-14 * rng.normal()))
        if isinstance(event, Drive)
        else event
        for event in events
    ]
    tables = {"area": {"spacing": simulation.scenario.spacing_m}} if seed % 2 else {}
    first, second = (Outcome(simulation, each, tables) for each in (events, nudged))
    np.testing.assert_allclose(second.positions_m, first.positions_m, atol=1e-8)
    assert np.nanmax(np.abs(second.map.mean - first.map.mean) / first.map.sd) < 1e-4
    np.testing.assert_allclose(second.map.sd, first.map.sd, rtol=1e-4)
