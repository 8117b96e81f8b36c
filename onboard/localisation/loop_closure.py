"""Correcting the pose by laying the newest samples on those of earlier passes."""

import math

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.lattice import Indices
from onboard.frontend.sampler import SAMPLE_CELLS
from onboard.localisation.alignment_grid import Nudge, Placings
from onboard.localisation.channel_model import REPEATABILITIES, Character
from onboard.localisation.filter import PoseFilter
from onboard.localisation.kernels import LEVEL_VARIANCE, match_scores, nearby, pass_covariance
from onboard.localisation.sample_store import Ledger

BLOCK_SAMPLES = 8
CONTEXT_SAMPLES = 2  # from the block before: they are conditioned on, so that their evidence does not count twice
OWN_PASS_CELLS = 6 * SAMPLE_CELLS  # samples this close behind share the trail's errors, so they are no evidence
_MOST_OLD = 32
_REACH_CELLS = 2.5
_REACH_SIGMAS = 2.5
_FREEDOM = 5.0
_TEMPER = 0.7  # channels are scored as if independent, and old samples are used more than once
_AIDING_SHRINKAGE, _AIDED_S = 0.1, 5.0
_HOPELESS_NATS = -100.0
_SURPRISING_TRUST, _SURPRISING_ODDS = 0.25, 0.2


class Matcher:
    """A block grows by a sample at a time, and is matched afresh each time in place of its last match.

    So each sample counts once, and a guess made on two samples does not bind the match of eight.
    """

    def __init__(self, pose: PoseFilter, ledger: Ledger, character: Character) -> None:
        self._pose, self._ledger, self._character = pose, ledger, character
        self._block = 0
        self._nudge: Nudge | None = None
        self._trust: tuple[list[int], Floats] | None = None
        self._aided_s = -math.inf
        self.surprised = False  # whether the newest match fitted much worse than was expected

    @property
    def aiding(self) -> bool:
        """Whether the field has made the pose surer lately."""
        return self._pose.clock_s - self._aided_s <= _AIDED_S

    def withdraw(self) -> None:
        """Take the open block's match out of the pose. It must be out before any knot is reused."""
        if self._nudge:
            self._nudge.undo(self._pose)
        self._nudge = self._trust = None

    def close_block(self) -> None:
        """Let the open block's match stand."""
        if self._trust:
            self._character.set_trust(*self._trust)
        self._nudge = self._trust = None
        self._block = 0

    def restart(self) -> None:
        self.close_block()
        self._aided_s = -math.inf

    def match(self, trail: list[int]) -> None:
        """The last sample of `trail` is new."""
        ledger, spacing_m = self._ledger, self._character.spacing_m
        self._block += 1
        self.surprised = False
        trail = trail[-self._block - CONTEXT_SAMPLES :]
        given = len(trail) - self._block
        old = self._old_samples(trail)
        read = np.isfinite(ledger.values[trail[given:]]).any(axis=0) & np.isfinite(ledger.values[old]).any(axis=0)
        if len(trail) > 1 and (channels := self._character.usable(read)):
            placings = Placings(self._pose, ledger, trail, old, spacing_m)
            self._weigh(placings, channels, self._scores(placings, channels, np.concatenate([old, trail]), given))
        if self._block == BLOCK_SAMPLES:
            self.close_block()

    def _old_samples(self, trail: list[int]) -> Indices:
        ledger, spacing_m, used = self._ledger, self._character.spacing_m, slice(self._ledger.size)
        sigmas_m = np.sqrt(self._pose.variances_from_m2(int(ledger.knots[trail[-1]])))
        return nearby(
            ledger.knots[used],
            ledger.offsets_m[used],
            ledger.along_m[used],
            ledger.along_m[trail[0]] - OWN_PASS_CELLS * spacing_m,
            self._pose.knot_positions_m,
            _REACH_CELLS * spacing_m + _REACH_SIGMAS * sigmas_m,
            ledger.positions_m(trail),
            _MOST_OLD,
        )

    def _scores(self, placings: Placings, channels: list[int], rows: Indices, given: int) -> Floats:
        """Log ratios (channel, repeatability, node) of the trail's likelihood with the old samples and without."""
        ledger, character = self._ledger, self._character
        old = placings.distances_m.shape[1]
        places_m = ledger.positions_m(rows)
        pairs = np.empty((4, len(rows), len(rows)))
        pairs[0] = np.hypot(_gaps(places_m[:, 0]), _gaps(places_m[:, 1]))
        pairs[1], pairs[2], pairs[3] = (
            _gaps(ledger.along_m[rows]),
            np.cos(_gaps(ledger.headings_rad[rows])),
            LEVEL_VARIANCE,
        )
        drift_variance = character.drift_variance(places_m[-1])
        blur_m2 = np.sqrt(np.outer(placings.blur_m2, placings.blur_m2))
        scores = np.empty((len(channels), len(REPEATABILITIES), len(placings.log_priors)))
        for number, channel in enumerate(channels):
            texture = character.textures[channel]
            values = (ledger.values[rows, channel] - texture.mean) / texture.sigma
            if drift_variance:
                pairs[3] = _drifting_level(_gaps(ledger.clocks_s[rows]) * drift_variance / texture.sigma**2)
            missing = np.isnan(values)
            values[missing] = 0.0
            for kind, model in enumerate(REPEATABILITIES):
                length_m = model.smoothing * texture.length_m
                pass_length_m = model.pass_cells * character.spacing_m + model.pass_lengths * texture.length_m
                covariance, gains, levels = pass_covariance(
                    pairs, length_m, model.heading_gain, model.heading_level, model.pass_sigma, pass_length_m
                )
                # An unresolved shift times the slope, whose variance is 3 over the length squared, acts as noise.
                covariance[old:, old:] += 3 / length_m**2 * blur_m2 * np.exp(-((pairs[1, old:, old:] / length_m) ** 2))
                covariance.flat[:: len(rows) + 1] += character.noise(channel) ** 2 + 1e8 * missing
                scores[number, kind] = match_scores(
                    placings.distances_m,
                    covariance,
                    gains[old:, :old].copy(),
                    levels[old:, :old].copy(),
                    values,
                    length_m,
                    given,
                    _FREEDOM,
                )
        # A wide turn, being linearised, stretches the trail, and the covariance of such a placing can fail.
        return np.where(np.isfinite(scores), scores, _HOPELESS_NATS)

    def _weigh(self, placings: Placings, channels: list[int], scores: Floats) -> None:
        trust = self._character.trust[channels, None]
        tight, loose = scores[:, 0] + np.log(trust), scores[:, 1] + np.log1p(-trust)
        either = np.logaddexp(tight, loose)
        matched = placings.log_priors + _TEMPER * either.sum(axis=0)
        # At even odds the old samples have nothing to say, which leaves the prior as it is.
        top = max(float(matched.max()), 0.0)
        weights, unmatched = np.exp(matched - top), np.exp(placings.log_priors - top)
        total = weights.sum() + unmatched.sum()
        self._nudge = placings.apply((weights + unmatched) / total)
        shares = np.exp(matched - matched.max())
        self._trust = channels, np.exp(tight - either) @ shares / shares.sum()
        lost_trust = np.mean(trust[:, 0] - self._trust[1])
        self.surprised = bool(lost_trust > _SURPRISING_TRUST or weights.sum() < _SURPRISING_ODDS * unmatched.sum())
        if self._nudge.shrinkage > _AIDING_SHRINKAGE:
            self._aided_s = self._pose.clock_s


def _gaps(values: Floats) -> Floats:
    return np.asarray(np.abs(values[:, None] - values))


def _drifting_level(drifts: Floats) -> Floats:
    """The covariance of a level that wanders by these variances between samples, as a slowly reverting process."""
    variance = LEVEL_VARIANCE + float(drifts.max())
    return np.asarray(variance * np.exp(-drifts / (2 * variance)))
