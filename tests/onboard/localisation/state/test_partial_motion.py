"""A noise that `[motion]` leaves out is learnt, and one that it states is kept."""

import numpy as np
import pytest

from fieldslap import Mapper
from hostlink.model.errors import InputError
from onboard.config import load_config
from onboard.localisation.settings import NOISE_KEYS
from onboard.sim.room import FIELDS
from onboard.sim.simulation import SLIPPING, Scenario, Simulation
from tests.onboard.support import CHI2_95, Outcome


def simulate(seed):
    room = {"size_m": (2.4, 2.4), "spacing_m": 0.2, "route": "eight", "fields": FIELDS[1:2]}
    return Simulation(Scenario(seed=seed, duration_s=60.0, motion=SLIPPING, state_motion=False, **room))


def test_a_table_with_only_a_lag_gives_what_no_table_gives():
    assert Outcome(simulate(0), tables={"motion": {"lag": 0.0}}).poses == Outcome(simulate(0)).poses


def test_one_stated_noise_does_not_make_the_others_zero():
    tables = {"motion": {"position_noise": SLIPPING.position_noise}}
    partial, plain = ([Outcome(simulate(seed), tables=own) for seed in range(5)] for own in (tables, {}))
    assert np.mean([each.rmse_m() for each in partial]) < 1.25 * np.mean([each.rmse_m() for each in plain])
    assert np.mean([each.nees < CHI2_95 for each in partial]) > 0.85
    learnt = partial[0].engine.learnt()["motion"]
    assert learnt["position_noise"] == SLIPPING.position_noise
    assert learnt["veer_noise"] > 0


def test_a_stated_noise_says_how_large_that_error_is_until_the_drive_shows_otherwise():
    stated = {"position_noise": 0.012, "heading_noise": 0.015, "turn_bias_sigma": 0.004}
    variances = []
    for motion in (stated | {"learn": False}, stated, {}):
        mapper = Mapper({"motion": motion})
        mapper.drive(0.0, 0.3)
        variances.append(mapper.sample(30.0).var_heading_rad2)
    assert variances[0] < variances[1] < 3 * variances[0] < variances[2]
    too_sure = {"motion": {"position_noise": 0.001, "heading_noise": 0.001}}
    wrong, plain = ([Outcome(simulate(seed), tables=own) for seed in range(5)] for own in (too_sure, {}))
    assert np.mean([each.rmse_m() for each in wrong]) < 1.5 * np.mean([each.rmse_m() for each in plain])


def test_a_zero_says_that_there_is_none():
    exact_heading = {key: 0 for key in NOISE_KEYS if key not in ("distance_noise", "speed_scale_sigma")}
    mapper = Mapper({"motion": exact_heading, "start": {"x": 0, "heading_sigma": 0}})
    mapper.drive(0.0, 0.3, 0.1)
    pose = mapper.sample(10.0)
    assert pose.var_heading_rad2 == 0
    assert pose.var_x_m2 > 0.02**2


def test_each_file_takes_what_it_states_off_the_list(tmp_path):
    files = [tmp_path / "robot.toml", tmp_path / "wheels.toml"]
    files[0].write_text("[motion]\nlag = 0.2\nturn_noise = 0")
    files[1].write_text("[motion]\nveer_sigma = 0.1")
    assert set(NOISE_KEYS) - set(load_config(files).motion.learnt_keys) == {"turn_noise", "veer_sigma"}
    with pytest.raises(InputError, match=r"motion\.learn"):
        load_config([], {"motion": {"learn": ["lag"]}})
