"""Errors that a track shows by itself: a sensor's lag, an offset with the heading, and a level that changes.

All are fitted together with the field, on blocks of neighbouring lines. Each block has a quadratic trend of its own,
so only disagreement between close readings is evidence, and never the shape of the ground.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from calibration.gp.fitting import detail_variance, with_direction
from calibration.gp.likelihood import LAG, Block, Effects, Evaluation, Fit, Likelihood, term_lengths
from calibration.gp.pooling import Pools, compact_groups, evenly
from calibration.survey.map.crossings import ENOUGH_CROSSINGS, Crossings
from calibration.survey.map.grid import surveyed_area_m2
from calibration.survey.map.track import Track
from hostlink.model.estimates import Floats

_LEAST_LINES, _LEAST_BINS = 2, 40
_BINS_A_GAP, _BLOCK = 6, 80  # so that a block spans three or four lines
_EVEN_BLOCKS, _REVISITED_BLOCKS = 28, 20
_KNOTS = 48  # of the level, over the whole survey
_SIZES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # trial deviations of an effect, in those of the readings
_FIRST_SIZE = 0.5  # of every effect, while the kernel is fitted
_DRIFT_SPANS = (1.0, 0.4, 0.15, 0.06)  # trial time scales, as shares of the longest outing
_DRIFT_LINES = 3  # the fewest in such a time, since a faster drift looks like ridges along the lines
_EVIDENCE = 8.0  # the gain in log likelihood for which an effect is applied
_LAG_SIGMAS, _FEW_BLOCKS = 4.0, 4.0
_LEAST_LAG, _SMALL_LAG = 0.05, 0.1  # in halves of the gap between lines: one that matters, and one that could be ridges
_BETTER_CROSSINGS = 0.9
_WELL_KNOWN = 0.2  # the most that a drift's deviation may be, over its size, where no crossings confirm it
_SCALE_FREEDOM = 10.0
_DOUBT_NEIGHBOURS, _DOUBT_DIRECTIONS = 4, 8


@dataclass(frozen=True)
class Corrections:
    """What to add to each reading's position and to subtract from its value, and how well those are known."""

    shifts_m: Floats
    offsets: Floats
    applied: dict[str, dict[str, Any]] = field(default_factory=dict)  # as summary.json has them
    shift_sd_m: float = 0.0  # along an axis
    places_m: Floats | None = None
    errors: Floats | None = None  # (places, any): the offsets' errors there are these times independent unit normals

    @classmethod
    def none(cls, count: int) -> "Corrections":
        return cls(np.broadcast_to(0.0, (count, 2)), np.broadcast_to(0.0, count))

    def errors_at(self, points_m: Floats) -> Floats:
        """As `errors`, for the map, which takes on the error of the readings nearest to a point."""
        if self.places_m is None or self.errors is None:
            return np.zeros((len(points_m), 0))
        gaps_m, near = KDTree(self.places_m).query(points_m, _DOUBT_NEIGHBOURS)
        weights = 1 / (gaps_m + 0.1 * gaps_m[:, -1:] + 1e-12) ** 2
        weights /= weights.sum(axis=1, keepdims=True)
        return np.sum(
            [weight[:, None] * self.errors[rows] for weight, rows in zip(weights.T, near.T, strict=True)], axis=0
        )


def find_corrections(track: Track | None, positions_m: Floats, values: Floats) -> Corrections:
    if track is None or track.lines[-1] - track.lines[0] + 1 < _LEAST_LINES or not np.ptp(values):
        return Corrections.none(len(values))
    bins = _Bins(track, positions_m, values)
    if len(bins.pools) < _LEAST_BINS:
        return Corrections.none(len(values))
    return _Search(track, bins, positions_m, values).corrections()


class _Bins:
    """Short runs of readings along each line, which never mix two passes, and the columns of the linear effects.

    The effects are the offset's two components, then the level at each knot of a piecewise linear curve.
    """

    def __init__(self, track: Track, positions_m: Floats, values: Floats) -> None:
        along_m = track.distances_m()
        self.extent_m = float(np.ptp(positions_m, axis=0).max())
        self.gap_m = surveyed_area_m2(positions_m) / (along_m[-1] or self.extent_m)
        numbers = np.floor(along_m * _BINS_A_GAP / self.gap_m)
        starts = np.flatnonzero(np.diff(numbers, prepend=-1) + np.diff(track.lines, prepend=track.lines[0]))
        self.scale, self.centre_m = float(values.std()), positions_m.mean(axis=0)
        standard = (values[track.rows] - values.mean()) / self.scale
        self.pools = Pools.of(positions_m[track.rows] - self.centre_m, 0 * standard, standard).pooled(starts)
        self.step_m = along_m[-1] / len(starts) or self.extent_m
        self.speed = float(np.median(np.hypot(*track.velocities_m[track.headings.any(axis=1)].T)))
        self.lag_unit = max(self.gap_m / 2, self.step_m) / self.speed  # of the clock

        def mean(column: Floats) -> Floats:
            return (np.add.reduceat(column, starts).T / self.pools.weights).T

        self.clock, self.outings, self.velocities_m = mean(track.clock), track.outings[starts], mean(track.velocities_m)
        knots = []
        for outing in np.unique(track.outings):
            first, last = track.clock[track.outings == outing][[0, -1]]
            knots.append(np.linspace(first, last, 2 + int(_KNOTS * (last - first) / np.ptp(track.clock))))
        self.knots = np.concatenate(knots)
        self.knot_outings = np.repeat(np.arange(len(knots)), list(map(len, knots)))
        self.longest_outing = max(np.ptp(each) for each in knots)
        self.line_duration = float(np.median(np.bincount(track.lines, np.diff(track.clock, prepend=0))[track.lines]))
        hats = [np.interp(self.clock, self.knots, unit) for unit in np.eye(len(self.knots))]
        self.effects = np.column_stack([mean(track.headings), *hats])

    def blocks(self) -> list[Block]:
        """Of a large survey: some from all over, and some of those that hold the most distant times."""
        groups = compact_groups(self.pools.positions_m, _BLOCK)
        if len(groups) > _EVEN_BLOCKS + _REVISITED_BLOCKS:
            spans = [len(set(self.outings[rows])) + np.ptp(self.clock[rows]) / self.clock[-1] for rows in groups]
            revisited = np.flatnonzero(spans >= np.sort(spans)[-min(3 * _REVISITED_BLOCKS, len(spans) // 3)])
            chosen = np.union1d(evenly(len(groups), _EVEN_BLOCKS), revisited[evenly(len(revisited), _REVISITED_BLOCKS)])
            groups = [groups[index] for index in chosen]
        velocities_m = self.lag_unit * self.velocities_m
        return [Block(self.pools[rows], velocities_m[rows], self.effects[rows], has_trend=True) for rows in groups]

    def priors(self) -> dict[str, list[Floats]]:
        """For each kind of effect that the survey could show, the trial covariances at unit size."""
        together, apart = self.knot_outings[:, None] == self.knot_outings, np.abs(self.knots[:, None] - self.knots)
        spans = [span * self.longest_outing for span in _DRIFT_SPANS]
        radii = [math.sqrt(5) * apart / span for span in spans if span > _DRIFT_LINES * self.line_duration]
        levels = {
            "drift": [together * (1 + radius + radius**2 / 3) * np.exp(-radius) for radius in radii],
            "steps": [1.0 * together] * bool(self.knot_outings[-1]),
        }
        priors = {kind: [np.pad(shape, (2, 0)) for shape in shapes] for kind, shapes in levels.items() if shapes}
        return priors | {"heading": [np.pad(np.eye(2), (0, len(self.knots)))]}


class _Search:
    """Everything is fitted at once. Then each effect is dropped unless the evidence for it stands."""

    def __init__(self, track: Track, bins: _Bins, positions_m: Floats, values: Floats) -> None:
        self._track, self._bins, self._positions_m, self._values = track, bins, positions_m, values
        self._blocks, self._lengths = bins.blocks(), term_lengths(bins.step_m, bins.extent_m)
        self._shapes = bins.priors()
        self._priors = {kind: _FIRST_SIZE**2 * np.mean(shapes, axis=0) for kind, shapes in self._shapes.items()}

    def corrections(self) -> Corrections:
        fit, likelihood = self._fit_everything(), self._likelihood()
        lag_sd, blocks = self._lag_sd(likelihood.at(fit))
        # Like Student's t, the test is stricter where the evidence comes from only a few blocks.
        lags = bool(abs(fit.parameters[LAG]) > max(_LAG_SIGMAS * (1 + _FEW_BLOCKS / blocks) * lag_sd, _LEAST_LAG))
        without = likelihood.maximise(fit.with_values(LAG, 0.0))
        # A few fine ripples can line up by chance from one line to the next, so the larger features must show it too.
        if lags and (detail := detail_variance(self._blocks, fit.kernel(self._lengths))):
            lags = likelihood.coarse_cost(fit, detail) < likelihood.coarse_cost(without, detail) - _EVIDENCE
        fit = fit if lags else without
        moments = likelihood.at(fit).moments
        for kind in list(self._priors):
            self._choose(kind, moments)
        if "drift" in self._priors and not self._drift_is_confirmed(fit, moments):
            del self._priors["drift"]
            for kind in list(self._priors):
                self._choose(kind, moments)
        if not (lags or self._priors):
            return Corrections.none(len(self._values))
        likelihood = self._likelihood()
        fit = likelihood.maximise(fit, lag=lags)
        evaluation = likelihood.at(fit)
        return self._result(fit, self._lag_sd(evaluation)[0] if lags else None, self._effects(evaluation.moments))

    def _prior(self, without: str = "") -> Floats:
        zero = 0 * self._shapes["heading"][0]
        return sum((prior for kind, prior in self._priors.items() if kind != without), zero)

    def _likelihood(self) -> Likelihood:
        return Likelihood(self._blocks, self._lengths, 0.0, self._prior())

    def _lag_sd(self, evaluation: Evaluation) -> tuple[float, float]:
        """By the model, or by leaving out each block in turn if that gives more. And how many blocks it rests on."""
        gradients, informations = (each.ravel() for each in evaluation.scores(np.array([LAG]))[:2])
        total = informations.sum() + 1e-9
        changes = (gradients - informations * gradients.sum() / total) / (total - informations + 1e-9)
        return math.sqrt(max(1 / total, np.sum(changes**2))), total**2 / (np.sum(informations**2) + 1e-18)

    def _effects(self, moments: Floats, without: str = "") -> Effects:
        return Effects.of(moments.sum(axis=0), self._prior(without))

    def _fit_everything(self) -> Fit:
        likelihood = self._likelihood()
        guess = likelihood.first_guess()
        fit = likelihood.maximise(guess, lag=True)
        # Ridges that cross the lines at an angle also put neighbouring lines out of step, and can pass for a lag.
        starts = [fit]
        if abs(fit.parameters[LAG]) > _SMALL_LAG:
            starts.append(likelihood.maximise(guess))
        fit = min(
            (with_direction(likelihood, self._blocks, each, lag=True) for each in starts), key=lambda end: end.cost
        )
        # A block of rough ground, such as a rock's, must not outvote the others.
        evaluation = likelihood.at(fit)
        for index, (solved, alpha) in enumerate(zip(evaluation.solved, evaluation.alphas, strict=True)):
            squares = np.sum((alpha @ solved.factor) ** 2)
            self._blocks[index] = replace(
                self._blocks[index], scale=(squares + _SCALE_FREEDOM) / (len(alpha) + _SCALE_FREEDOM)
            )
        return self._likelihood().maximise(fit, lag=True)

    def _choose(self, kind: str, moments: Floats) -> None:
        """Take the likeliest size and time scale of this effect, or drop it."""
        others, total = self._prior(without=kind), moments.sum(axis=0)
        trials = [size**2 * shape for shape in self._shapes[kind] for size in _SIZES]
        best = min(trials, key=lambda trial: Effects.of(total, others + trial).cost)

        def gain(moments: Floats) -> float:
            return Effects.of(moments, others).cost - Effects.of(moments, others + best).cost

        # An effect of the whole track must not rest on one block. Two outings may meet in only one.
        spread = kind == "steps" or len(moments) < 4
        if gain(total) > _EVIDENCE and (spread or all(gain(total - own) > _EVIDENCE / 2 for own in moments)):
            self._priors[kind] = best
        else:
            del self._priors[kind]

    def _drift_is_confirmed(self, fit: Fit, moments: Floats) -> bool:
        """A false drift would erase real ground, so the crossings must bear it out, or it must be very well known."""
        effects, plain = self._effects(moments), self._effects(moments, without="drift")
        crossings = Crossings.of(self._track, self._positions_m + self._shifts_m(fit))
        if len(crossings) >= ENOUGH_CROSSINGS:
            after, before = (crossings.rms(self._values - self._offsets(each.mean)) for each in (effects, plain))
            return after < _BETTER_CROSSINGS * before
        columns = self._centred_effects()
        variance = np.mean(np.sum(columns @ (effects.covariance - plain.covariance) * columns, axis=1))
        return bool(variance < _WELL_KNOWN**2 * np.var(columns @ (effects.mean - plain.mean)))

    def _centred_effects(self) -> Floats:
        """The datum is the mean level over the readings."""
        bins = self._bins
        return bins.effects - np.append([0, 0], np.average(bins.effects[:, 2:], 0, bins.pools.weights))

    def _shifts_m(self, fit: Fit) -> Floats:
        return self._track.by_row(-fit.parameters[LAG] * self._bins.lag_unit * self._track.velocities_m)

    def _offsets(self, effects: Floats) -> Floats:
        levels = np.interp(self._track.clock, self._bins.knots, effects[2:])
        return self._bins.scale * self._track.by_row(self._track.headings @ effects[:2] + levels - levels.mean())

    def _result(self, fit: Fit, lag_sd: float | None, effects: Effects) -> Corrections:
        bins, applied = self._bins, dict[str, dict[str, Any]]()

        def entry(contrast: Floats) -> dict[str, Any]:
            sd = math.sqrt(max(float(contrast @ effects.covariance @ contrast), 0.0))
            return {"value": bins.scale * float(contrast @ effects.mean), "sd": bins.scale * sd}

        if lag_sd is not None:
            lag = float(fit.parameters[LAG]) * bins.lag_unit
            sizes = {"value": lag, "sd": lag_sd * bins.lag_unit, "distance_m": lag * bins.speed}
            applied["lag_s" if self._track.timed else "lag_rows"] = sizes
        if "heading" in self._priors:
            # Lines that all run one way and back show only the component along them.
            east, north = shown = np.cov(bins.effects[:, :2].T) @ effects.mean[:2]
            bearing = {"bearing_deg": math.degrees(math.atan2(east, north)) % 360}
            applied["heading_offset"] = entry(np.pad(shown / np.hypot(east, north), (0, len(bins.knots)))) | bearing
        if self._priors.keys() & {"drift", "steps"}:
            ends = np.eye(len(effects.mean))[2:][[np.argmax(effects.mean[2:]), np.argmin(effects.mean[2:])]]
            kinds = {"drifts": "drift" in self._priors, "steps": "steps" in self._priors}
            applied["level"] = entry(ends[0] - ends[1]) | kinds
        shift_sd_m = (lag_sd or 0.0) * bins.lag_unit * bins.speed / math.sqrt(2)
        found = Corrections(self._shifts_m(fit), self._offsets(effects.mean), applied, shift_sd_m)
        if not self._priors:
            return found
        variances, directions = np.linalg.eigh(effects.covariance)
        errors = self._centred_effects() @ (directions * np.sqrt(variances.clip(0)))
        largest = np.linalg.eigh(errors.T @ errors)[1][:, -_DOUBT_DIRECTIONS:]
        return replace(found, places_m=bins.pools.positions_m + bins.centre_m, errors=bins.scale * errors @ largest)
