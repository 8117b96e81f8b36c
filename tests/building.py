"""Simulated laps of a building's corridors, with drifting wheels, three channels and no fixes."""

from onboard.config import load_config
from onboard.engine.step import Engine
from onboard.localisation.settings import MotionSettings
from onboard.sim.room import FieldSpec
from onboard.sim.simulation import Scenario, Simulation

BUILDING_M, ROOM_M = (60.0, 30.0), (8.0, 5.0)
EKF_FIELD = 1.5, 8.0, 1.0  # the length, sigma and noise that the reduced-rank EKF is told
SPACING_M, SPEED_M_S = 0.4, 0.5
DRIFTING = MotionSettings(position_noise=0.01, heading_noise=0.002, speed_scale_sigma=0.02, turn_bias_sigma=0.0005)
FIELDS = tuple(FieldSpec(name, 0.0, 8.0, length_m, 0.3) for name, length_m in (("a", 1.5), ("b", 2.0), ("c", 1.2)))


class Laps(Simulation):
    """Its config has no bounds."""

    def __init__(self, size_m, laps=None, **options):
        width_m, depth_m = size_m
        inset_m = min(2.0, depth_m / 8)
        left, right, bottom, top = inset_m, width_m - inset_m, inset_m, depth_m - inset_m
        self.lap_s = 2 * (right - left + top - bottom) / SPEED_M_S
        settings = {
            "size_m": size_m,
            "spacing_m": SPACING_M,
            "route": [(left, bottom), (right, bottom), (right, top), (left, top)],
            "speed_m_s": SPEED_M_S,
            "motion": DRIFTING,
            "fields": FIELDS,
            "command_period_s": 0.2,
            "sample_period_s": 0.2,
        }
        super().__init__(Scenario(**settings | ({"duration_s": laps * self.lap_s} if laps else {}) | options))

    def tables(self):
        return super().tables() | {"area": {"spacing": self.scenario.spacing_m}}

    def engine(self):
        engine = Engine(load_config([], self.tables()), channels=[spec.name for spec in self.scenario.fields])
        engine.warm_up()
        return engine
