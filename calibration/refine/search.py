"""A multi-start search for the posterior's local modes.

The first start is the online track. A stretch of it may lie too far from the other passes to be drawn in, so the climb
is repeated with a looser field. If it had diverged, the likeliest cause is a turn bias, which bends a whole run.
So each run that the field has not clearly constrained is restarted with other biases.
"""

from dataclasses import dataclass

import numpy as np

from calibration.progress import progress
from calibration.refine.smoother import Smoother, TrackFit
from hostlink.model.estimates import Floats
from onboard.localisation.vecchia.prediction import Hyperparameters

_MOST_STEPS = 16
_CALIBRATED_EVERY = 2  # steps
_BIASES = (-2.8, -2.0, -1.2, -0.4, 0.4, 1.2, 2.0, 2.8)  # in prior deviations
_BENT_CELLS = 4.0  # a bias that cannot move a run further than this hides nothing
_RESTART_STEPS = 4
_RESTARTS_FOLLOWED = 2
_PINNED_NATS, _PROMISING_NATS, _BETTER_NATS = 60.0, 12.0, 5.0
_FREED_NATS = 20.0  # more than a second climb gains on the same peak
_SAME_PEAK_CELLS = 1.5  # a track that the looser field moves by less would only climb back
_LOOSE_SIGMAS = 0.35
_SWEEPS = 2
_RESCALINGS = 2
_FIRST_NOISE_SCALE = 3.0  # odometry that is trusted too much keeps the track from the peak that would show its noise
_MOST_READINGS = 16_000  # summed over the tries of runs, each of which works through every reading many times


@dataclass(frozen=True)
class Peak:
    fit: TrackFit
    cost: float


def find_peaks(smoother: Smoother) -> tuple[list[Peak], Floats]:
    """The best comes first. Also returns the smoother's `plain`, at the noise that was learnt."""
    if smoother.drive.learnt:
        smoother.chain.noise_scale = _FIRST_NOISE_SCALE
    peaks = [_climb(smoother, smoother.learnt(smoother.like_online()), calibrates=True)]
    if smoother.samples.follow_changes(peaks[0].fit.state, peaks[0].fit.hyper):
        peaks = [_climb(smoother, peaks[0].fit, calibrates=True)]
    for _ in range(_RESCALINGS):
        if not smoother.rescale_noise(fit := peaks[0].fit):
            peaks = [Peak(fit, smoother.cost(fit))]
            break
        peaks = [_climb(smoother, fit, calibrates=True)]
    plain = smoother.plain()
    tries = _MOST_READINGS // smoother.readings
    drawn = _stepped(smoother, _loosened(peaks[0].fit)) if tries else peaks[0].fit
    if smoother.largest_move_cells(drawn.state - peaks[0].fit.state) > _SAME_PEAK_CELLS:
        freed = _climb(smoother, drawn)
        peaks = [freed] if freed.cost < peaks[0].cost - _FREED_NATS else peaks
    biased = [smoother.with_turn_bias(plain, deviations) for deviations in _BIASES] if tries else []
    runs = [run for run in range(len(smoother.drive.beginnings)) if biased and _can_bend(smoother, biased, run)]
    tried_at: dict[int, float] = {}
    for run in progress(runs * _SWEEPS, "trying other turn biases"):
        best = peaks[0]
        if not tries or best.cost > tried_at.get(run, np.inf) - _BETTER_NATS:
            continue
        if (restarts := _restarts(smoother, best.fit, biased, run)) is not None:
            tries -= 1
            peaks = sorted(peaks + [_climb(smoother, restart) for restart in restarts], key=lambda peak: peak.cost)
        tried_at[run] = peaks[0].cost
    return peaks, plain


def _climb(smoother: Smoother, fit: TrackFit, calibrates: bool = False) -> Peak:
    """No climb `calibrates` the sensors once there are rival peaks, so that all their costs are of the same values."""
    last, settled = None, False
    for step in progress(range(_MOST_STEPS), "refining the track", calibrates):
        if calibrated := calibrates and (settled or step % _CALIBRATED_EVERY == 1):
            fit = TrackFit(smoother.samples.calibrate(fit.state, fit.hyper), fit.hyper)
        last = smoother.step(fit, last)
        fit, settled = smoother.learnt(fit.state + last.change, fit.hyper, steps=1), last.settled
        if settled and (calibrated or not calibrates):
            break
    return Peak(fit, smoother.cost(fit))


def _can_bend(smoother: Smoother, biased: list[Floats], run: int) -> bool:
    change, own = np.zeros(smoother.chain.size), smoother.chain.variables_of(run)
    change[own] = (biased[-1] - biased[0])[own]
    return bool(np.abs(smoother.chain.poses(change)[:, :2]).max() > 2 * _BENT_CELLS * smoother.spacing_m)


def _restarts(smoother: Smoother, best: TrackFit, biased: list[Floats], run: int) -> list[TrackFit] | None:
    """The most promising fits with one run curled otherwise, or None if that run is pinned down."""
    hyper = _loosened(best).hyper
    own = np.isin(np.arange(smoother.chain.size), smoother.chain.variables_of(run))
    restarts = [TrackFit(np.where(own, other, best.state), hyper) for other in biased]
    to_beat = smoother.cost(TrackFit(best.state, hyper))
    restarts = [restart for restart in restarts if smoother.cost(restart) < to_beat + _PINNED_NATS]
    if not restarts:
        return None
    restarts = [_stepped(smoother, restart) for restart in restarts]
    costs = np.array([smoother.cost(restart) for restart in restarts])
    return [restarts[k] for k in np.argsort(costs)[:_RESTARTS_FOLLOWED] if costs[k] < to_beat + _PROMISING_NATS]


def _stepped(smoother: Smoother, fit: TrackFit) -> TrackFit:
    """A few steps on, with the same hyperparameters."""
    last = None
    for _ in range(_RESTART_STEPS):
        last = smoother.step(fit, last)
        fit = TrackFit(fit.state + last.change, fit.hyper)
    return fit


def _loosened(fit: TrackFit) -> TrackFit:
    """Passes may then differ widely, so that one is drawn to another from further off."""

    def loosen(hyper: Hyperparameters) -> Hyperparameters:
        sigma = max(hyper.pass_sigma, _LOOSE_SIGMAS * hyper.sigma)
        return hyper._replace(pass_sigma=sigma, pass_length_m=hyper.length_m, stretch_plus=0.0, stretch_cross=0.0)

    return TrackFit(fit.state, {channel: loosen(own) for channel, own in fit.hyper.items()})
