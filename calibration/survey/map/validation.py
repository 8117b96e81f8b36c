"""What leaving out blocks of readings says about how far to trust the map."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from calibration.gp.model import HeldOut
from calibration.survey.readings import Scale
from calibration.survey.results import Probes

_TOO_FEW_WITHIN = 0.88
_LEAST_READINGS = 40
_WIDENINGS = np.geomspace(1, 5, 34)
_LEAST_EXPLAINED = 0.1


@dataclass(frozen=True)
class Validation:
    probes: Probes  # with their standard deviations widened
    blocks: int
    block_m: float
    widening: float  # of the map's error bars, where the model's own held too few readings
    within_before: float

    @classmethod
    def of(cls, held_out: HeldOut, scale: Scale) -> "Validation":
        probes = Probes(held_out.values, held_out.mean, held_out.sd, held_out.noise, scale)
        within, widening = probes.scores()["within_95"], 1.0
        if within < _TOO_FEW_WITHIN and len(probes.values) >= _LEAST_READINGS:
            enough = (each for each in _WIDENINGS if replace(probes, sd=each * probes.sd).scores()["within_95"] >= 0.94)
            widening = float(next(enough, _WIDENINGS[-1]))
        return cls(replace(probes, sd=widening * probes.sd), held_out.blocks, held_out.block_m, widening, within)

    @property
    def explained(self) -> float:
        """The share of the readings' variance, on the scale that was fitted."""
        variance = float(self.probes.values.var())
        return 1 - float(np.mean((self.probes.mean - self.probes.values) ** 2)) / variance if variance else 0.0

    def scores(self) -> dict[str, float]:
        own = {"blocks": self.blocks, "block_m": self.block_m, "explained": self.explained, "widening": self.widening}
        return self.probes.scores() | own

    def warnings(self) -> Iterator[str]:
        if self.widening > 1:
            yield (
                f"the model's 95% intervals held only {self.within_before:.0%} of the readings that were left out, so"
                f" the error bars were widened {self.widening:.2g} times"
            )
        if self.explained < _LEAST_EXPLAINED and np.ptp(self.probes.values):
            yield (
                f"across gaps of {self.block_m:.3g} m the map predicts little better than the mean; trust it only"
                " near readings"
            )

    def __str__(self) -> str:
        scores = self.probes.scores()
        return (
            f"{self.blocks} blocks of {self.block_m:.3g} m were left out in turn: RMSE {scores['rmse']:.3g},"
            f" {max(self.explained, 0):.0%} of the variance explained, {scores['within_95']:.0%} within the 95%"
            " interval"
        )
