"""Seeded drives for `Mapper`, each a random mix of what real robots do to an estimator."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

STEP_S = 0.2


@dataclass(frozen=True)
class AwkwardDrive:
    seed: int
    size: float  # 1 indoors; outdoors the speed, the spacing and the field's length are this many times larger
    unit: float  # of the magnetometer: 1e-6 for teslas, 1e3 for nanoteslas
    iron: float  # the hard iron over the Earth's field
    anomaly: float  # the field's variation over the Earth's field
    fix_sigma_m: float | None
    offset_m: float  # of the frame's origin, as in a projected grid
    stop_s: float
    heading_sensor: str | None
    motion: dict | None

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)

        def one_of(*choices):
            return choices[rng.integers(len(choices))]

        exact = {"learn": False}
        return cls(
            seed,
            one_of(1.0, 1.0, 5.0, 40.0),
            one_of(1.0, 1e-6, 1e3, 1e9),
            one_of(0.3, 5.0, 100.0, 3000.0),
            one_of(0.001, 0.05, 0.4),
            one_of(None, None, 0.0, 0.01, 2.0, 30.0),
            one_of(0.0, 0.0, 5e6),
            one_of(0.0, 20.0, 3e4),
            one_of(None, "gyro", "compass", "heading"),
            one_of(None, None, {"lag": 0.1}, exact, exact | {"heading_noise": 0.3, "position_noise": 0.3}),
        )

    @property
    def config(self):
        found_by_fixes = self.fix_sigma_m is not None and self.seed % 2
        start = {} if found_by_fixes else {"x": self.offset_m, "y": self.offset_m, "heading": 0.0}
        tables = {"area": {"spacing": 0.25 * self.size}, "start": start, "vectors": {"mag": ["mx", "my"]}}
        return tables | ({"motion": self.motion} if self.motion else {})

    def calls(self, steps=300):
        """The name and arguments of each call of a Mapper's methods, for laps of a bend with one stop."""
        rng = np.random.default_rng([self.seed, 1])
        waves, phases = rng.normal(size=(3, 30, 2)) / self.size, rng.uniform(0, math.tau, (3, 30))
        place_m, heading_rad, time_s, stop = 0j, 0.0, 0.0, rng.integers(steps)
        for step in range(steps):
            parked = self.stop_s and stop <= step < stop + 40
            speed_m_s, turn_rad_s = (0.0, 0.0) if parked else (0.4 * self.size, 0.35 * (step > 15))
            claimed = np.multiply((speed_m_s, turn_rad_s), 1.02 + 0.03 * rng.normal(size=2)).tolist()
            yield "drive", (time_s, *claimed, heading_rad if self.heading_sensor == "heading" else None)
            if self.heading_sensor == "gyro":
                yield "gyro", (time_s, turn_rad_s + 0.01 + 0.003 * rng.normal())
            elif self.heading_sensor == "compass":
                yield "compass", (time_s, (1.0 - heading_rad + 0.03 * rng.normal()) % math.tau)
            if self.fix_sigma_m is not None and step % 5 == 0:
                fix_m = self.offset_m + np.array([place_m.real, place_m.imag]) + self.fix_sigma_m * rng.normal(size=2)
                yield "fix", (time_s, *fix_m.tolist(), self.fix_sigma_m)
            east, north, heat = np.cos(waves @ (place_m.real, place_m.imag) + phases).sum(axis=1) / math.sqrt(15)
            room = 1 + self.anomaly * complex(east + 0.03 * rng.normal(), north + 0.03 * rng.normal())
            read = 20 * self.unit * (room * cmath.rect(1.0, -heading_rad) + self.iron)
            yield "sample", (time_s, {"mx": read.real, "my": read.imag, "heat": 1e4 * self.unit * (20 + heat)})
            place_m += speed_m_s * STEP_S * cmath.rect(1.0, heading_rad + turn_rad_s * STEP_S / 2)
            heading_rad += turn_rad_s * STEP_S
            time_s += self.stop_s / 40 if parked else STEP_S
