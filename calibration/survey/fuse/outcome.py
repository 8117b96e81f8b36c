"""What is kept of each step's result, for the summary and the report."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from calibration.survey.fuse.algorithm import Fused
from calibration.survey.fuse.kriged import Kriged
from calibration.survey.fuse.model import Model, Reading, Step
from calibration.survey.readings import Scale
from calibration.survey.results import Positions, Probes
from hostlink.model.estimates import Floats, WeightedHypothesis
from onboard.maths.quadrature import moments

NARROWED = "positions too wide for the sparse map were narrowed, with noise added to make up for it"
PICTURED_STEPS = 6
MISFIT_NOISES = 2.0  # under the model, readings lie within one noise of the map that they made
STRAY_MEAN_SIGMAS = 6.0
_BATCH = 256  # readings


class Outcome:
    def __init__(
        self,
        model: Model,
        steps: Sequence[Step],
        probes: Mapping[int, tuple[Floats, Floats]] | None,
        scale: Scale,
        kriging: Kriged | None,
        lattice_variance: float,
    ) -> None:
        """The results are the paper's, unless `kriging` made them. `lattice_variance` is added to the field's."""
        self._scale, self._kriging, self._lattice_variance = scale, kriging, lattice_variance
        self.model, self.steps = model, steps
        self.last: Fused
        self.pictured: list[Fused] = []
        self.weights: list[Floats] = []
        self.one_by_one: list[int] = []
        self.order_cut: list[int] = []
        self._narrowed = 0
        self._pictured = set(np.linspace(0, len(steps) - 1, PICTURED_STEPS).round().astype(int).tolist())
        self._posteriors: dict[Reading, Floats] = {}  # a later step's result replaces an earlier one's
        self._probes = probes or {}
        self._at_probes: list[Floats] = []
        self._residuals: list[float] = []

    def add(self, fused: Fused) -> None:
        """Take the results in the order of the steps."""
        index, interpolate = len(self.weights), self.model.lattice.interpolate
        self.last = fused
        self.weights.append(fused.weights)
        self._posteriors |= fused.posteriors
        self._narrowed += fused.narrowed
        if index in self._pictured:
            self.pictured.append(fused)
        if fused.one_by_one:
            self.one_by_one.append(fused.step)
        if fused.order_cut:
            self.order_cut.append(fused.step)
        readings = [] if self._kriging else self.steps[index].readings
        for first in range(0, len(readings), _BATCH):
            self._residuals += self._residuals_of(readings[first : first + _BATCH], fused.mean)
        if fused.step in self._probes:
            points_m, values = self._probes[fused.step]
            layers = (interpolate(layer, points_m) for layer in (fused.mean, self._sd(fused)))
            self._at_probes.append(np.array([values, *(self._kriging.predict(points_m) if self._kriging else layers)]))

    def layers(self, fused: Fused) -> tuple[Floats, Floats]:
        """The mean and standard deviation at each site, in the readings' own units."""
        return self._scale.moments(fused.mean, self._sd(fused))

    @property
    def noise(self) -> float:
        return self.model.hypotheses[0].noise

    def hypotheses(self) -> list[WeightedHypothesis]:
        pairs = zip(self.model.hypotheses, self.last.weights.tolist(), strict=True)
        return [WeightedHypothesis(*hypothesis, weight) for hypothesis, weight in pairs]

    def probes(self) -> Probes | None:
        if not self._at_probes:
            return None
        values, mean, sd = np.hstack(self._at_probes)
        noise = max(self.noise**2 - self._lattice_variance, 0.0) ** 0.5  # which `sd` holds already
        return Probes(values, mean, sd, noise, self._scale)

    def positions(self) -> Positions:
        numbers, readings = zip(*self._samples(), strict=True)
        means, covariances = zip(*(moments(one.candidates, self._posterior(one)) for one in readings), strict=True)
        given = [reading.priors @ reading.candidates for reading in readings]
        labels = {"step": numbers, "sample": [reading.name for reading in readings]}
        return Positions(labels, np.array(given), np.array(means), np.array(covariances))

    def candidates(self) -> Iterator[tuple[tuple[int, str], Floats]]:
        """The step and name of each sample at an uncertain position, with rows of x, y, prior and posterior."""
        for number, reading in self._samples():
            if reading in self._posteriors:
                rows = np.column_stack([reading.candidates, reading.priors, self._posteriors[reading]])
                yield (number, reading.name), rows

    def approximations(self, order: int, max_combinations: int, sparse: bool) -> Iterator[str]:
        """Each way in which the result is not the paper's at this order."""
        past = f"of {len(self.steps)} steps passed the limit of {max_combinations:,} combinations of positions, so"
        if self._lattice_variance:
            yield (
                f"approximate: the readings are dense, so {self._lattice_variance**0.5:.2g} was added to the noise"
                " and the"
                " error bars for the detail between the sites; a finer spacing lowers it, and --method paper"
                " leaves it out"
            )
        if self._narrowed:
            yield f"approximate: {self._narrowed:,} {NARROWED}"
        if sparse and self.model.trend and self.model.persist:
            yield "approximate: this large a lattice needs the sparse map, which thins out the trend's past"
        if sparse and self.one_by_one:
            yield "approximate: this large a lattice needs the sparse map, which takes uncertain samples one by one"
        elif self.one_by_one:
            yield f"approximate: {len(self.one_by_one)} {past} their uncertain samples were taken one by one"
        if self.order_cut:
            yield f"approximate: {len(self.order_cut)} {past} they used an order below {order}"

    def misfits(self) -> Iterator[str]:
        """Signs that the config does not describe these readings."""
        if self._kriging:
            return
        model, trend = self.model, self.model.trend
        scatter = float(np.sqrt(np.mean(np.square(self._residuals))))
        if scatter > MISFIT_NOISES * self.noise and len(self._residuals) >= 10:
            yield (
                f"the readings scatter by {scatter:.3g} about the map, but the noise is {self.noise:.3g}, so the error"
                " bars are too narrow; raise field.noise, or use a finer spacing"
            )
        first = [reading.value for reading in next(step.readings for step in self.steps if step.readings)]
        expected = max(np.hypot(hypothesis.sigma, hypothesis.noise) for hypothesis in model.hypotheses) + model.mean_sd
        expected += np.hypot(trend.sigma, trend.noise) * np.sqrt(len(trend.centres)) if trend else 0.0
        if abs(np.mean(first) - model.mean) > STRAY_MEAN_SIGMAS * expected:
            yield f"the readings start near {np.mean(first):.6g}, far from the mean of {model.mean:g}; set field.mean"

    def _residuals_of(self, readings: Sequence[Reading], mean: Floats) -> list[float]:
        mapped = self.model.lattice.interpolate(mean, np.concatenate([reading.candidates for reading in readings]))
        mapped *= np.concatenate([self._posterior(reading) for reading in readings])
        starts = np.cumsum([0, *(len(reading.priors) for reading in readings[:-1])])
        return list([reading.value for reading in readings] - np.add.reduceat(mapped, starts))

    def _sd(self, fused: Fused) -> Floats:
        return np.sqrt(fused.variance + self._lattice_variance)

    def _samples(self) -> Iterator[tuple[int, Reading]]:
        return ((step.number, reading) for step in self.steps for reading in step.readings)

    def _posterior(self, reading: Reading) -> Floats:
        return self._posteriors.get(reading, reading.priors)
