"""Simulated sensor networks in the Sensors paper's model, and the cases that its studies compare."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from calibration.papers.results import rms
from calibration.survey.fuse.algorithm import Fused, fuse_steps
from calibration.survey.fuse.model import Model, Reading, Step
from hostlink.model.estimates import Floats
from onboard.field.model.prior import Hypothesis, alpha_and_kappa, laplacian, trend_basis

TRUE, NOISY, UNCERTAIN, DISCARDED = "Case 1: true", "Case 2: noisy", "Case 3: uncertain", "Case 4: discarded"


@dataclass(frozen=True)
class Spot:
    """Where a sample was taken, where it was measured to be, and what is known of it."""

    true: Floats
    measured: Floats
    candidates: Floats
    priors: Floats

    @classmethod
    def exact(cls, position: Floats) -> "Spot":
        return cls(position, position, position[None], np.ones(1))

    @classmethod
    def in_cell(cls, corner: Floats, side: float, share: Floats, rng: np.random.Generator) -> "Spot":
        """Measured `share` of the way across a square, and truly at a corner with the odds of the thesis's Fig. 4.3."""
        steps = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
        priors = np.prod(np.where(steps, share, 1 - share), axis=1)
        candidates = corner + side * steps
        return cls(candidates[rng.choice(4, p=priors)], np.rint(corner + side * share), candidates, priors)


class Network:
    """One realisation of a model's field over several steps, and of the readings at the given spots."""

    def __init__(self, model: Model, truth: Hypothesis, spots: Sequence[Sequence[Spot]], rng: np.random.Generator):
        assert model.trend is not None and not model.persist
        self.model, lattice, trend = model, model.lattice, model.trend
        alpha, kappa = alpha_and_kappa(lattice.spacing_m, truth)
        root = sparse.csc_matrix(math.sqrt(kappa) * (laplacian(lattice) + alpha * sparse.identity(lattice.size)))
        gmrfs = spsolve(root, rng.standard_normal((lattice.size, len(spots)))).reshape(lattice.size, -1).T
        betas = [trend.sigma * rng.standard_normal(len(trend.centres))]
        for _ in spots:
            betas.append(trend.decay * betas[-1] + trend.noise * rng.standard_normal(len(trend.centres)))
        self.betas = np.array(betas[1:])
        self.fields = gmrfs + self.betas @ trend_basis(lattice.points(), trend).T
        self._samples = [
            [(spot, float(field[lattice.nearest(spot.true)[0]] + truth.noise * rng.standard_normal())) for spot in step]
            for field, step in zip(self.fields, spots, strict=True)
        ]

    def fuse(self, case: str, order: int = 1, first: int | None = None) -> list[Fused]:
        """Every step's result, from the `first` so many samples of each."""
        as_reading: Callable[[Spot, float], Reading] = {
            TRUE: lambda spot, value: Reading.exact(value, spot.true),
            NOISY: lambda spot, value: Reading.exact(value, spot.measured),
        }.get(case, lambda spot, value: Reading(value, spot.candidates, spot.priors))
        steps = [
            Step(
                number, [as_reading(*each) for each in samples[:first] if case != DISCARDED or len(each[0].priors) == 1]
            )
            for number, samples in enumerate(self._samples, 1)
        ]
        return list(fuse_steps(self.model, steps, order))

    def error(self, results: Sequence[Fused]) -> float:
        """The RMS error of the map, over all sites and steps."""
        return rms(np.array([fused.mean for fused in results]) - self.fields)

    def grid(self, values: Floats) -> Floats:
        return values.reshape(self.model.lattice.ny, self.model.lattice.nx)
