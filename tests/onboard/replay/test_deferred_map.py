"""`replay` puts the map's work off, and must still give the map that the robot's own schedule gives."""

import numpy as np
import pytest

from hostlink.formats.results.files import read_field_csv
from onboard.config import load_config
from onboard.engine.step import Engine
from onboard.localisation import tuning
from onboard.localisation.settings import MotionSettings
from onboard.replay.command import make_engine, play, replay
from onboard.replay.sources import open_source
from onboard.sim.simulation import Scenario, Simulation
from tests.benchmarks.inputs import write_drive
from tests.onboard.support import cut

EXACT = MotionSettings(position_noise=1e-4, heading_noise=1e-4, speed_scale_sigma=0.0, turn_bias_sigma=0.0)


def both_maps(folder, config="", **scenario):
    configs = [folder / "config.toml"]
    configs[0].write_text(config)
    run = write_drive(folder, Simulation(Scenario(3, duration_s=60, **scenario)))
    summary = replay([run], folder / "out", configs, True, "odometry")
    source = open_source(run, configs)
    engine = make_engine([source], "odometry")
    play(source, engine.step)
    engine.flush()
    assert summary["timing"]["map_deferred"]
    return read_field_csv(folder / "out/field.csv", {}), engine.snapshot().summary()


def test_a_map_that_is_made_once_is_the_one_that_is_kept_up_on_the_way(tmp_path):
    once, kept_up = both_maps(tmp_path, fix_sigma_m=0.05)
    assert np.abs((once.mean - kept_up.mean) / kept_up.sd).mean() < 0.05
    assert once.sd == pytest.approx(kept_up.sd, rel=0.1)


def test_samples_that_make_room_for_others_have_entered_the_map_first(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "SAMPLE_CAPACITY", (48, 48))
    once, kept_up = both_maps(
        tmp_path, "[field]\nhypotheses = [[1.0, 3.0]]\nnoise = 0.2", motion=EXACT, start_sigma=1e-4
    )
    assert np.mean(once.sd / kept_up.sd) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("capacity", [100, 2048])
def test_every_stored_sample_reaches_a_deferred_map_though_the_robot_is_moved(capacity, monkeypatch):
    monkeypatch.setattr(tuning, "SAMPLE_CAPACITY", (capacity, capacity))
    simulation = Simulation(Scenario(3, duration_s=110))
    engine = Engine(load_config([], simulation.tables()))
    engine.maps.deferred = True
    for event in cut(simulation.events(), 70, 82):
        engine.step(event)
    engine.flush()
    store, table = engine.localiser.store, engine.maps.table
    assert store.size >= 100
    np.testing.assert_array_equal(table.numbers[: table.size], store.numbers[: store.size])
