"""Simulated drives whose sensors have the flaws of real ones, and drives on a saved map."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from hostlink.model.events import Sample
from onboard.config import configured_start, load_config
from onboard.engine.step import Engine
from onboard.localisation.settings import MotionSettings
from onboard.sim.room import FieldSpec
from onboard.sim.simulation import Scenario, Simulation

FIELDS = (
    FieldSpec("temp", 21.0, 1.5, 1.6, 0.05),
    FieldSpec("mag", 48.0, 6.0, 0.8, 0.3),
    FieldSpec("co2", 500, 40, 1.0, 2),
)
ENCODERS = MotionSettings(
    distance_noise=0.008, veer_noise=0.008, turn_noise=0.008, speed_scale_sigma=0.01, veer_sigma=0.003
)
# Two loops that share a side, each driven both ways.
_A, _B, _C, _D, _E, _F = (0.5, 0.5), (2.5, 0.5), (4.5, 0.5), (4.5, 3.0), (2.5, 3.0), (0.5, 3.0)
SITE = Scenario(
    duration_s=150.0,
    size_m=(5.0, 3.5),
    spacing_m=0.2,
    route=[_A, _B, _E, _F, _A, _C, _D, _E, _B, _A, _F, _D, _C, _B, _E, _F],
    speed_m_s=0.45,
    motion=ENCODERS,
    fields=FIELDS,
    command_period_s=0.1,
    sample_period_s=0.2,
)


@dataclass(frozen=True)
class Flaw:
    """Of one channel. Offsets are in its sigmas."""

    arm_m: complex = 0j
    lag_s: float = 0.0
    warm_up: float = 0.0
    turning: complex = 0j
    offset: float = 0.0
    gain: float = 1.0
    bump_m: complex | None = None  # where something has been put that changes the field


def simulate(seed, **changes):
    return Simulation(dataclasses.replace(SITE, seed=seed, **changes))


def true_field(simulation, spec, places_m, flaw):
    values = simulation.room.field(spec.name, np.stack([places_m.real, places_m.imag], axis=-1))
    return (
        values
        if flaw.bump_m is None
        else values + 3 * spec.sigma * np.exp(-(np.abs(places_m - flaw.bump_m) ** 2) / 0.3)
    )


def flawed_events(simulation, flaws):
    """`flaws` has a `Flaw` by channel."""
    events, rng = list(simulation.events()), np.random.default_rng([simulation.scenario.seed, 99])
    times_s = np.array([event.time_s for event in events if isinstance(event, Sample)])
    x_m, y_m, headings_rad = simulation.robot.pose_at(times_s).T
    axes, columns = np.exp(1j * headings_rad), {}
    for spec in simulation.scenario.fields:
        flaw = flaws.get(spec.name, Flaw())
        values = true_field(simulation, spec, x_m + 1j * y_m + flaw.arm_m * axes, flaw)
        if flaw.lag_s:
            step = simulation.scenario.sample_period_s / flaw.lag_s
            values = values[0] + lfilter([step / 2] * 2, [1 + step / 2, step / 2 - 1], values - values[0])
        offsets = flaw.offset - flaw.warm_up * np.expm1(-times_s / 80.0) + (axes * np.conj(flaw.turning)).real
        columns[spec.name] = iter(flaw.gain * (values + spec.sigma * offsets + rng.normal(0, spec.noise, len(values))))
    return [
        Sample(event.time_s, {name: float(next(column)) for name, column in columns.items()})
        if isinstance(event, Sample)
        else event
        for event in events
    ]


def engine_for(simulation, tables=None, saved=None, localise_only=False):
    """A table that is None is left out."""
    tables = {name: table for name, table in (simulation.tables() | (tables or {})).items() if table is not None}
    config = load_config([], tables)
    engine = Engine(config, localise_only=localise_only)
    if saved:
        engine.load_map(saved)
        engine.step(configured_start(config, 0.0))
    return engine


def saved_map_of(outcome):
    return outcome.engine.snapshot().saved_map()
