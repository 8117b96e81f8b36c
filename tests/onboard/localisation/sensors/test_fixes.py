"""Fixes whose error lasts, as a real receiver's does."""

import dataclasses

import numpy as np
import pytest

from hostlink.model.events import Drive, Fix
from tests.calibration.refine.support import Refined
from tests.onboard.engine.test_restarts import begun, driven, simulate, track
from tests.onboard.support import CHI2_95, Outcome

SIGMA_M = 0.3


def drive(seed, memory_s):
    """With no field, and an error of the stated size that is correlated over this time."""
    simulation, rng = simulate(seed, fix_sigma_m=SIGMA_M, duration_s=90.0), np.random.default_rng(seed)
    error_m, kept, events = rng.normal(0, SIGMA_M, 2), np.exp(-1 / memory_s), []
    for event in simulation.events():
        if isinstance(event, Fix):
            error_m = kept * error_m + np.sqrt(1 - kept**2) * rng.normal(0, SIGMA_M, 2)
            x_m, y_m = (simulation.robot.pose_at(event.time_s)[:2] + error_m).tolist()
            event = dataclasses.replace(event, x_m=x_m, y_m=y_m)
        events.append(dataclasses.replace(event, values={}) if hasattr(event, "values") else event)
    return simulation, events


@pytest.mark.parametrize("estimate", [Outcome, Refined])
def test_the_ellipse_holds_an_error_that_lasts(estimate):
    nees = np.concatenate([estimate(*drive(seed, 60.0)).nees for seed in range(8)])
    assert np.mean(nees < CHI2_95) > 0.85


@pytest.mark.parametrize(("memory_s", "least", "most"), [(0.01, 0.9, 1.0), (60.0, 0.0, 0.1)])
def test_the_white_share_is_learnt(memory_s, least, most):
    shares = [Outcome(*drive(seed, memory_s)).engine.localiser.fixes.white_share for seed in range(4)]
    assert least <= np.mean(shares) <= most


def test_a_checkpoint_keeps_the_shared_error():
    simulation, events = drive(0, 60.0)
    commands = [index for index, event in enumerate(events) if isinstance(event, Drive)]
    unbroken, broken = (driven(begun(simulation.tables()), events, at)[1] for at in ((), commands[300::300]))
    np.testing.assert_allclose(track(broken), track(unbroken), atol=1e-6)
