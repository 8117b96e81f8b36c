"""One Gauss-Newton step of the sensors' calibration, from how each block of samples differs from earlier passes.

The poses are given, but each block may shift as a whole. So an error of the track, which moves every channel alike,
does not pass for an error of one sensor. A term is used only where the evidence supports it.
"""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.frontend.sampler import CLOCK
from onboard.localisation.calibration.model import Calibration, Term
from onboard.localisation.calibration.selection import select
from onboard.localisation.calibration.terms import Effect, Readings, Sensor
from onboard.localisation.vecchia.blocks import BLOCK, OLD, Samples
from onboard.localisation.vecchia.prediction import FIELD_WEIGHT, Linearised
from onboard.maths.se2 import Points

APART_SIGMA_M = 0.25  # of a sensor's place among the others, if it sits apart

_SHIFT_CELLS = 0.6  # the deviation of a block's place among earlier passes, after loop closure
_OTHER_DAY_NATS = -1.0  # the log odds of an offset from an earlier visit's map, which another sensor may have made
# Each effect's log prior odds, and its deviation if it is there. For an offset, that is in the channel's own spread.
_PRIORS = {
    Effect.POSITION: (-2.0, APART_SIGMA_M),
    Effect.LAG: (-2.0, 2.0),
    Effect.LOAD: (-2.0, 0.7),
    Effect.TURNING: (-4.0, 0.4),
    Effect.SOFT_IRON: (-2.0, 0.1),
    Effect.OFFSET: (_OTHER_DAY_NATS, 1.5),
    Effect.GAIN: (-2.0, 0.3),
    Effect.DRIFT: (-2.0, 1.0),
}
_EARLY_NATS = -6.0  # only wrong time stamps make a lag negative; at a steady speed, a sensor further ahead looks alike
_KEPT_NATS = 2.0  # hysteresis, since every change of a term rebuilds a map
_CERTAIN_NATS = 1e6  # a vector always has a hard iron
_MOST_GAIN_ERROR = 0.7  # beyond this a step is not trusted, and a gain of 0 would erase the readings


class Candidate(NamedTuple):
    effect: Effect
    visit: int | None


class Fitted(NamedTuple):
    """Of one sensor."""

    terms: dict[Candidate, Term | None]  # None for one that the evidence does not support
    variances: dict[tuple[Effect, int | None], float]  # of each one's error, as a mean over its parts


class _Design(NamedTuple):
    """Whitened and weighted, by block and row."""

    residuals: Floats
    by_shift: Floats  # (block, row, 2), in the shift's prior deviations


def offset_variances() -> list[float]:
    """Of a later visit's constant and turning offsets before any evidence, in the channel's spread squared."""
    return [_PRIORS[effect][1] ** 2 / (1 + math.exp(-_OTHER_DAY_NATS)) for effect in (Effect.OFFSET, Effect.TURNING)]


def candidates(
    calibration: Calibration, sensor: Sensor, left_out: Collection[Effect], of_camera: bool
) -> list[Candidate]:
    """A camera's features only have the terms of a visit: its delay and mount are learnt from its views."""
    own = [Effect.TURNING, Effect.POSITION, Effect.LAG, Effect.LOAD, *[Effect.SOFT_IRON] * (sensor.vector is not None)]
    stated = [effect for effect, term in calibration.terms_of(sensor, None).items() if term.stated]
    found = [Candidate(effect, None) for effect in own if effect not in stated and not of_camera]
    for number, visit in enumerate(calibration.visits):
        found += [Candidate(Effect.OFFSET, number)] * (not visit.is_first)
        found += [Candidate(Effect.GAIN, number)] * (sensor.name in visit.units)
        found.append(Candidate(Effect.DRIFT, number))
    return [each for each in found if each.effect not in left_out]


def apply_terms(calibration: Calibration, sensor: Sensor, fitted: Fitted) -> complex:
    """Returns what to add to a vector's hard iron, which is state of the caller's."""
    for (effect, visit), term in fitted.terms.items():
        own = calibration.terms_of(sensor, visit)
        own.pop(effect, None)
        if term:
            own[effect] = term
    calibration.unseen[sensor.name] = {effect: math.sqrt(each) for (effect, _), each in fitted.variances.items()}
    iron = calibration.terms_of(sensor, None).pop(Effect.TURNING, None) if sensor.vector is not None else None
    return complex(*iron.value) if iron else 0j


def fit_terms(
    calibration: Calibration,
    wanted: Mapping[Sensor, list[Candidate]],
    readings: Readings,
    samples: Samples,
    predictions: Mapping[int, Linearised],
    spacing_m: float,
) -> dict[Sensor, Fitted]:
    """`samples` are the `readings` under the present calibration, and each channel has a prediction of some blocks.

    The sensors take turns, each given the others' newest terms.
    """
    blocks = next(iter(predictions.values())).blocks
    weights = samples.weights / FIELD_WEIGHT
    moving = _SHIFT_CELLS * spacing_m * (np.arange(blocks.shape[1]) >= OLD)[None, :, None] * np.array([1, 1j])
    designs = {key: _Design(*each.whitened(weights[key], None, moving)) for key, each in predictions.items()}
    shift_covariances = np.linalg.inv(
        np.eye(2) + sum(each.by_shift.swapaxes(1, 2) @ each.by_shift for each in designs.values())
    )
    for number, visit in enumerate(calibration.visits):
        visit.ended_s = float(readings.conditions[readings.visits == number, CLOCK].max(initial=visit.began_s))
    fitted = {}
    for sensor, own in wanted.items():
        if not own:
            continue
        slopes = [_slopes(calibration, sensor, each, readings, samples, blocks) for each in own]
        sigmas = np.concatenate([np.full(each[0].shape[2], each[2]) for each in slopes])
        groups = np.split(np.arange(len(sigmas)), np.cumsum([each[0].shape[2] for each in slopes])[:-1])
        by_value, by_place = (np.concatenate([each[kind] for each in slopes], axis=2) * sigmas for kind in (0, 1))
        by_term = {
            channel: predictions[channel].whitened(weights[channel], part / samples.scales[channel], by_place)[1]
            for channel, part in zip(sensor.channels, (by_value.real, by_value.imag), strict=False)
        }
        information, gradient = _normal_equations(designs, by_term, np.asarray(shift_covariances, np.float64))
        now = np.zeros(len(sigmas))
        for candidate, group in zip(own, groups, strict=True):
            if term := calibration.terms_of(sensor, candidate.visit).get(candidate.effect):
                now[group] = term.value / sigmas[group]
        prior_nats = np.array([_prior_nats(calibration, sensor, each.effect) for each in own])
        prior_nats += [_KEPT_NATS * now[group].any() for group in groups]
        chosen, mean, covariance = select(information, information @ now - gradient, groups, prior_nats)
        if early := [each for each in chosen if own[each].effect is Effect.LAG and mean[groups[each][0]] < 0.0]:
            prior_nats[early] += _EARLY_NATS
            chosen, mean, covariance = select(information, information @ now - gradient, groups, prior_nats)
        fitted[sensor] = result = Fitted({}, {})
        for number, (candidate, group) in enumerate(zip(own, groups, strict=True)):
            value, spread = mean[group] * sigmas[group], covariance[np.ix_(group, group)] * sigmas[group[0]] ** 2
            if candidate.effect is Effect.GAIN:
                value = np.clip(value, -2 * _MOST_GAIN_ERROR, _MOST_GAIN_ERROR)
            result.terms[candidate] = Term(value.tolist(), spread.tolist()) if number in chosen else None
            result.variances[candidate] = float(spread.diagonal().mean())
        for channel, slope in by_term.items():
            designs[channel].residuals[:] += slope @ (mean - now)
    return fitted


def _prior_nats(calibration: Calibration, sensor: Sensor, effect: Effect) -> float:
    if effect is Effect.TURNING and sensor.vector is not None:
        return _CERTAIN_NATS
    return _OTHER_DAY_NATS if effect is Effect.TURNING and not calibration.visits[0].is_first else _PRIORS[effect][0]


def _normal_equations(
    designs: Mapping[int, _Design], by_term: Mapping[int, Floats], shift_covariances: Floats
) -> tuple[Floats, Floats]:
    """In one sensor's terms, with each block's shift marginalised out."""
    shift_gradients = sum(each.by_shift.swapaxes(1, 2) @ each.residuals[:, :, None] for each in designs.values())
    cross = np.sum([designs[channel].by_shift.swapaxes(1, 2) @ slope for channel, slope in by_term.items()], axis=0)
    rows = np.concatenate([slope.reshape(-1, slope.shape[2]) for slope in by_term.values()])
    residuals = np.concatenate([designs[channel].residuals.ravel() for channel in by_term])
    explained = (shift_covariances @ cross).reshape(-1, rows.shape[1])
    information = rows.T @ rows - cross.reshape(explained.shape).T @ explained
    return information, rows.T @ residuals - explained.T @ np.ravel(shift_gradients)


def _slopes(
    calibration: Calibration,
    sensor: Sensor,
    candidate: Candidate,
    readings: Readings,
    samples: Samples,
    blocks: Indices,
) -> tuple[Points, Points, float]:
    """Of the corrected values, in the map's frame, and of their places, (block, sample, size); and the prior sigma.

    A lag and a gain multiply the readings themselves, whose noise would bias a fit towards none. So their slopes here
    come from the earlier samples: a lag as a shift along the track, and a gain as a scaling of the other visits.
    """
    effect, visit = candidate
    sigma, room = _PRIORS[effect][1], np.nan_to_num(sensor.read(samples.values * samples.scales + samples.middles))
    if effect is Effect.POSITION:
        places_m = (readings.axes[:, None] * np.array([1, 1j]))[blocks]
        return np.zeros_like(places_m), places_m, sigma
    if effect is Effect.LAG:
        turned = 1j * readings.turn_rates_rad_s * room * (sensor.vector is not None)
        return -turned[blocks, None], -_lagged(readings.velocities_m_s, samples.clocks_s, sigma)[blocks, None], sigma
    if effect is Effect.GAIN:
        within = 1.0 * (readings.visits == visit)[blocks]
        from_mean = room - calibration.visits[visit or 0].units[sensor.name].mean
        values = (from_mean[blocks] * (within[:, -BLOCK, None] - within))[:, :, None]
        return values, np.zeros_like(values), sigma
    values = -calibration.slopes(effect, sensor, readings, visit)
    if sensor.vector is not None:
        values = values * np.exp(1j * readings.headings_rad)[:, None]
    if effect is not Effect.SOFT_IRON:
        sigma *= math.sqrt(np.mean(samples.scales[list(sensor.channels)] ** 2))
    if effect is Effect.LOAD:
        sigma /= max(float(np.abs(readings.velocities_m_s).max()), 1e-3)
    return values[blocks], np.zeros((*blocks.shape, values.shape[1]), complex), sigma


def _lagged(values: Points, clocks_s: Floats, lag_s: float) -> Points:
    """As a sensor with this first-order lag would follow them."""
    lagged, kept = values.tolist(), np.exp(-np.abs(np.diff(clocks_s)) / lag_s).tolist()
    for row, share in enumerate(kept, 1):
        lagged[row] += share * (lagged[row - 1] - lagged[row])
    return np.array(lagged, complex)
