"""The Sensors paper's Algorithm 2, of which Algorithm 1 is the case where every position is exact."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.special import softmax

from calibration.progress import progress
from calibration.survey.fuse.belief import Belief, Layout
from calibration.survey.fuse.limits import DEFAULT_COMBINATIONS
from calibration.survey.fuse.model import Model, Reading, Step
from hostlink.model.estimates import Floats
from onboard.runtime import heap

HOPELESS_WEIGHT = 1e-50
UNSEEN_WEIGHT = 1e-10  # a hypothesis this unlikely leaves the first ten digits of the map as they are


@dataclass(frozen=True)
class Fused:
    """What is known at one step, from the readings up to it."""

    step: int
    mean: Floats  # (sites,)
    variance: Floats
    weights: Floats  # of the hypotheses
    coefficients: Floats  # the mean of the trend's beta
    posteriors: dict[Reading, Floats]  # over the candidates of each uncertain sample of the last m steps
    order_cut: bool = False  # fewer than m steps were summed jointly
    one_by_one: bool = False  # a step's own samples were not summed jointly
    narrowed: int = 0  # samples whose candidates were drawn in to fit the sparse map


def fuse_steps(
    model: Model, steps: Sequence[Step], order: int = 1, max_combinations: int = DEFAULT_COMBINATIONS
) -> Iterator[Fused]:
    """Each step's result sums over the positions of its last `order` steps, from the summary made before them."""
    layout = Layout(model, [reading for step in steps for reading in step.readings])
    first = _Window({index: Belief(layout, hypothesis) for index, hypothesis in enumerate(model.hypotheses)})
    windows = deque([first])  # oldest first; each began from one step's summary and ends `order` steps later
    for index, step in enumerate(steps):
        elapsed = step.number - steps[index - 1].number if index else 1
        for window in windows:
            window.take(layout, step.readings, elapsed, max_combinations)
        ended = windows.popleft() if index + 1 >= order or index + 1 == len(steps) else first.copy()
        yield ended.summarise(step.number, len(model.hypotheses))
        if index + order < len(steps):
            windows.append(_Window(ended.beliefs))


def beliefs_held(step_count: int, order: int) -> int:
    """The most beliefs for one hypothesis that `fuse_steps` holds at once."""
    return 1 if order == 1 else min(order, max(step_count - order, 0)) + 2


def count_combinations(readings: Sequence[Reading], limit: int) -> int:
    """Of these samples' positions, or one more than `limit` if there are more."""
    combinations = 1
    for reading in readings:
        combinations = min(combinations * len(reading.priors), limit + 1)
    return combinations


class _Window:
    """The beliefs of all hypotheses over a stretch of steps whose uncertain positions are still open."""

    def __init__(self, beliefs: dict[int, Belief]) -> None:
        self.beliefs = beliefs
        self.combinations = 1
        self.order_cut = self.one_by_one = False

    def copy(self) -> "_Window":
        twin = _Window({index: belief.copy() for index, belief in self.beliefs.items()})
        twin.order_cut, twin.one_by_one = self.order_cut, self.one_by_one
        return twin

    def take(self, layout: Layout, readings: Sequence[Reading], elapsed: int, max_combinations: int) -> None:
        exact = [reading for reading in readings if len(reading.priors) == 1]
        uncertain = [reading for reading in readings if len(reading.priors) > 1]
        combinations = count_combinations(uncertain, max_combinations)
        for belief in progress(self.beliefs.values(), "hypotheses"):
            belief.advance(elapsed)
            belief.observe(exact)
        if not uncertain:
            return
        if self.combinations > 1 and self.combinations * combinations > max_combinations:
            self.order_cut, self.combinations = True, 1
            for belief in self.beliefs.values():
                belief.resolve()
        if combinations <= max_combinations or len(uncertain) == 1:
            self.combinations *= combinations
            H = layout.observation_matrix(uncertain)
            for belief in self.beliefs.values():
                belief.defer(uncertain, H)
        else:
            uncertain.sort(key=lambda reading: float(f"{reading.variance_m2():.4g}"))  # ties keep the table's order
            self._take_one_by_one(layout, uncertain)

    def summarise(self, step: int, hypothesis_count: int) -> Fused:
        """Theorem 1 over the hypotheses, once each has summed over the positions."""
        beliefs = list(self.beliefs.values())
        for belief in progress(beliefs, "hypotheses"):
            belief.resolve()
        w = self._weights()
        means, variances = np.array([belief.field() for belief in beliefs]).transpose(1, 0, 2)
        mean = w @ means
        weights = np.zeros(hypothesis_count)
        weights[list(self.beliefs)] = w
        posteriors = {key: w @ [belief.posteriors[key] for belief in beliefs] for key in beliefs[0].posteriors}
        for belief in beliefs:
            belief.posteriors.clear()
        coefficients = w @ [belief.coefficients() for belief in beliefs]
        variance = w @ (variances + (means - mean) ** 2)
        return Fused(step, mean, variance, weights, coefficients, posteriors, self.order_cut, self.one_by_one)

    def _take_one_by_one(self, layout: Layout, readings: Sequence[Reading]) -> None:
        """Corollary 1 for each sample in turn, as on the robot. Being approximate anyway, it drops lost causes."""
        with heap.importing():
            from calibration.survey.fuse.one_by_one import Schedule, Sweep  # loads numba

        self.one_by_one, schedule = True, Schedule(layout, readings)
        sweeps = {
            index: Sweep(belief, schedule, with_field=layout.model.persist or weight > UNSEEN_WEIGHT)
            for (index, belief), weight in zip(self.beliefs.items(), self._weights(), strict=True)
        }
        for turn in progress(schedule, "samples"):
            hopeful = softmax([sweep.log_weight for sweep in sweeps.values()]) > HOPELESS_WEIGHT
            sweeps = dict(compress(sweeps.items(), hopeful))
            for sweep in sweeps.values():
                sweep.take(turn)
        self.beliefs = {index: self.beliefs[index] for index in sweeps}
        weights = softmax([sweep.log_weight for sweep in sweeps.values()])
        for belief, sweep, weight in zip(self.beliefs.values(), sweeps.values(), weights, strict=True):
            if weight > UNSEEN_WEIGHT and not sweep.with_field:  # it has come back, so its map is needed after all
                sweep = Sweep(belief, schedule, with_field=True)
                for turn in schedule:
                    sweep.take(turn)
            sweep.finish()

    def _weights(self) -> Floats:
        return softmax([belief.log_weight for belief in self.beliefs.values()])
