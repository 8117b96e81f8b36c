"""One channel's length, sigma, noise and mean from its readings along a track."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from calibration.fits.field.likelihood import Fit, Process
from calibration.fits.inputs import spread_along, travelled_m
from hostlink.model.estimates import Floats
from onboard.field.model.prior import Hypothesis
from onboard.maths.matern import SQUARED_EXPONENTIAL

MOST_READINGS = 500  # in one likelihood, which is exact
MAP_SMOOTHNESS = 1.0
HANDICAP_NATS = {MAP_SMOOTHNESS: 0.0, 2.5: 2.0, SQUARED_EXPONENTIAL: 8.0}  # by smoothness: few fields are very smooth
SMOOTHNESS_TEMPERATURE = 3.0  # a real field has none of the three, so the likelihood's choice is too sure
PASS_ERROR_NATS = 6.0
LEAST_REVISITS = 6  # on a track that never meets itself, a pass error would pose as the field
MEAN_PRIOR = 10.0  # in standard deviations of the readings
STEPS_A_LENGTH = 3.0  # fewer, and the length cannot be told from noise
SPIKE_SIGMAS = 10.0  # well past what two passes over one place differ by
STRETCHES = 25
UNSURE_LENGTHS = 0.1  # positions less sure than this are compared only within each of
UNSURE_STRETCHES = 8
ASSUMED_PASS_ERROR = 0.1  # of sigma, where it then cannot be measured


@dataclass(frozen=True)
class Readings:
    points_m: Floats
    values: Floats

    def only(self, chosen: np.ndarray) -> "Readings":
        return Readings(self.points_m[chosen], self.values[chosen])


@dataclass(frozen=True)
class ChannelFit:
    """`own` describes the field at its most likely smoothness. `for_map` has the length with which the GMRF fits best.

    The map's noise also takes in `pass_error`, which neighbours on the track share but a second visit does not.
    """

    readings: Readings
    smoothness: float
    own: Hypothesis
    own_sd: Hypothesis
    for_map: Hypothesis
    mean: float
    mean_sd: float
    pass_error: float
    pass_error_sd: float
    spikes: int
    cut: bool  # whether the track was too unsure to compare one pass with another


class _Likelihood:
    """In units of the readings' own spread."""

    def __init__(self, readings: Readings, cut: bool) -> None:
        self.readings, self.cut = readings, cut
        self.level, self.spread = float(readings.values.mean()), float(readings.values.std()) or 1.0
        self.values = (readings.values - self.level) / self.spread
        self.guess = np.array([1.0, 0.1, np.ptp(readings.points_m, axis=0).max() / 4])
        self.process = self.process_of(MAP_SMOOTHNESS)
        self.fit = self.process.fit(self.values, self.guess, [self.guess * (1, 1, scale) for scale in (0.1, 0.4, 1.5)])

    def process_of(self, smoothness: float, along_m: Floats | None = None) -> Process:
        process = Process([self.readings.points_m], smoothness, MEAN_PRIOR, along_m)
        if self.cut:
            process.cut(UNSURE_STRETCHES)
        return process

    def spikes(self) -> np.ndarray:
        """Readings far from what all the others predict, and further than their neighbours, whom they mislead."""
        precision = self.process.precision(self.fit.hyperparameters)
        scores = np.abs(precision @ self.values) / np.sqrt(np.diag(precision))
        padded = np.pad(scores, 1)
        limit = SPIKE_SIGMAS * max(1.48 * np.median(scores), 0.7)
        return np.asarray((scores > limit) & (scores >= np.maximum(padded[:-2], padded[2:])))


def fit_channel(readings: Readings, position_sd_m: float = 0.0) -> ChannelFit:
    """An unsure track has the right shape over a short way, but its passes do not meet where they seem to."""
    if position_sd_m and position_sd_m > UNSURE_LENGTHS * (fit := _fit(readings, cut=True)).own.length_m:
        return fit
    return _fit(readings, cut=False)


def _fit(readings: Readings, cut: bool) -> ChannelFit:
    likelihood = _resolved(readings, cut)
    spikes = 0
    for _ in range(3):  # a large spike hides the smaller ones
        if not (wild := likelihood.spikes()).any():
            break
        spikes += int(wild.sum())
        likelihood = _Likelihood(likelihood.readings.only(~wild), cut)
    points_m, values, spread = likelihood.readings.points_m, likelihood.values, likelihood.spread
    guess, along_m = likelihood.guess, None
    process, fit, smoothness_log_sd = _likeliest_smoothness(likelihood, likelihood.process, likelihood.fit, guess)
    if not cut and _revisits(points_m) >= LEAST_REVISITS:
        rival = likelihood.process_of(process.smoothness, travelled_m(points_m))
        starts = [np.append(fit.hyperparameters, (scale * fit.hyperparameters[2], 0.2)) for scale in (0.3, 1.0)]
        guess = np.append(guess, (guess[2], 0.1))
        rival_fit = rival.fit(values, guess, starts)
        if rival_fit.log_likelihood > fit.log_likelihood + PASS_ERROR_NATS:
            along_m = travelled_m(points_m)
            process, fit, smoothness_log_sd = _likeliest_smoothness(likelihood, rival, rival_fit, guess, along_m)

    best = fit.hyperparameters
    sd = best * np.hypot(process.log_sd(best), smoothness_log_sd)
    for_map = likelihood.process_of(MAP_SMOOTHNESS, along_m).fit(values, best, only=2).hyperparameters
    pass_error, pass_sd = (0.0, 0.0) if along_m is None else (best[-1], sd[-1])
    own, own_sd = (Hypothesis(each[2], spread * each[0], spread * each[1]) for each in (best, sd))
    weights = MEAN_PRIOR**2 * process.precision(best).sum(axis=0)
    return ChannelFit(
        likelihood.readings,
        process.smoothness,
        own,
        own_sd,
        for_map=Hypothesis(
            for_map[2], own.sigma, np.hypot(own.noise, ASSUMED_PASS_ERROR * own.sigma if cut else spread * pass_error)
        ),
        mean=likelihood.level + spread * float(weights @ values),
        mean_sd=spread * MEAN_PRIOR * float(np.sqrt(max(1 - weights.sum(), 0.0))),
        pass_error=spread * pass_error,
        pass_error_sd=spread * pass_sd,
        spikes=spikes,
        cut=cut,
    )


def _revisits(points_m: Floats) -> int:
    """How many readings lie within two steps of one that was taken much earlier."""
    along_m = travelled_m(points_m)
    step_m = along_m[-1] / len(along_m)
    again = (cdist(points_m, points_m) < 2 * step_m) & (np.subtract.outer(along_m, along_m) > 20 * step_m)
    return int(again.any(axis=1).sum())


def _likeliest_smoothness(
    likelihood: _Likelihood, known: Process, known_fit: Fit, guess: Floats, along_m: Floats | None = None
) -> tuple[Process, Fit, Floats]:
    """Given the fit at one; and how far the others, by their weights, would move each hyperparameter's logarithm."""
    processes, fits = [known], [known_fit]
    for smoothness in (each for each in HANDICAP_NATS if each != known.smoothness):
        start = fits[-1].hyperparameters.copy()
        start[:2] = min(start[0], 1.0), max(start[1], 0.05)
        start[2] *= 0.6 if smoothness > processes[-1].smoothness else 1.7
        processes.append(likelihood.process_of(smoothness, along_m))
        fits.append(processes[-1].fit(likelihood.values, guess, [start]))
    scores = np.array([fit.log_likelihood for fit in fits]) - [HANDICAP_NATS[each.smoothness] for each in processes]
    best = int(scores.argmax())
    moves = np.log([fit.hyperparameters / fits[best].hyperparameters for fit in fits])
    return processes[best], fits[best], np.sqrt(softmax(scores / SMOOTHNESS_TEMPERATURE) @ moves**2)


def _resolved(readings: Readings, cut: bool) -> _Likelihood:
    """Readings from all along the track; or, where those are too far apart to show the length, from its first part."""
    while True:
        likelihood = _Likelihood(readings.only(spread_along(readings.points_m, MOST_READINGS)), cut)
        step_m = travelled_m(readings.points_m)[-1] / len(likelihood.values)
        _, noise, length_m = likelihood.fit.hyperparameters[:3]
        if len(readings.values) < 1.5 * MOST_READINGS or (length_m > STEPS_A_LENGTH * step_m and noise < 0.7):
            return likelihood
        shorter = readings.only(np.arange(max(len(readings.values) // 4, MOST_READINGS)))
        if len(spread_along(shorter.points_m, MOST_READINGS)) < MOST_READINGS / 4 or np.ptp(shorter.values) == 0:
            return likelihood  # the robot was parked then
        readings = shorter


def held_out(readings: Readings, hypothesis: Hypothesis) -> tuple[Floats, Floats]:
    """Each reading's error and its stated deviation, when its stretch of track is predicted from the others."""
    process = Process([readings.points_m / hypothesis.length_m], MAP_SMOOTHNESS, MEAN_PRIOR)
    precision = process.precision(np.array([1.0, hypothesis.noise / hypothesis.sigma, 1.0]))
    weights = precision @ (readings.values - readings.values.mean())
    errors, variances = [], []
    for stretch in np.array_split(np.arange(len(weights)), min(STRETCHES, len(weights))):
        covariance = np.linalg.inv(precision[np.ix_(stretch, stretch)])
        errors.append(covariance @ weights[stretch])
        variances.append(np.diag(covariance))
    return np.concatenate(errors), hypothesis.sigma * np.sqrt(np.concatenate(variances))
