"""Loop closure: correcting the pose by aligning the newest samples with those of earlier passes."""

import math

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.lattice import Indices
from onboard.localisation import tuning
from onboard.localisation.alignment_grid import AlignmentGrid, AlignmentUpdate
from onboard.localisation.channel_model import ChannelModel
from onboard.localisation.filter import PoseFilter
from onboard.localisation.kernels import FREEDOM, LEVEL_VARIANCE, match_scores, nearby, pass_covariance
from onboard.localisation.sample_store import SampleStore

_IMPOSSIBLE_NATS = -100.0  # as good as minus infinity, but safe to add and subtract


class LoopClosure:
    """A block grows by a sample at a time, and is matched afresh each time in place of its last match.

    So each sample counts once, and a guess made on two samples does not bind the match of eight.
    """

    def __init__(self, pose: PoseFilter, store: SampleStore, model: ChannelModel) -> None:
        self._pose, self._store, self._model = pose, store, model
        self._block = 0
        self._update: AlignmentUpdate | None = None
        self._repeatability: tuple[list[int], Floats] | None = None
        self._aided_s = -math.inf
        self.mismatched = False  # whether the newest match fitted much worse than was expected

    @property
    def aiding(self) -> bool:
        """Whether the field has made the pose surer lately."""
        return self._pose.clock_s - self._aided_s <= tuning.AIDED_S

    def withdraw(self) -> None:
        """Take the open block's match out of the pose. It must be out before any clone is reused."""
        if self._update:
            self._update.undo(self._pose)
        self._update = self._repeatability = None

    def _close_block(self) -> None:
        """Let the open block's match stand."""
        if self._repeatability:
            self._model.set_repeatability(*self._repeatability)
        self._update = self._repeatability = None
        self._block = 0

    def restart(self) -> None:
        self._close_block()
        self._aided_s = -math.inf

    def match(self) -> None:
        """Call once for each new sample in the store."""
        store, spacing_m = self._store, self._model.spacing_m
        self._block += 1
        self.mismatched = False
        trail = store.trail[-self._block - tuning.CONTEXT_SAMPLES :]
        given = len(trail) - self._block
        old = self._old_samples(trail)
        read = np.isfinite(store.values[trail[given:]]).any(axis=0) & np.isfinite(store.values[old]).any(axis=0)
        if len(trail) > 1 and (channels := self._model.usable(read)):
            grid = AlignmentGrid(self._pose, store, trail, old, spacing_m)
            self._weigh(grid, channels, self._scores(grid, channels, np.concatenate([old, trail]), given))
        if self._block == tuning.BLOCK_SAMPLES:
            self._close_block()

    def _old_samples(self, trail: list[int]) -> Indices:
        store, spacing_m, used = self._store, self._model.spacing_m, slice(self._store.size)
        sigmas_m = np.sqrt(self._pose.variances_from_m2(int(store.clones[trail[-1]])))
        return nearby(
            store.clones[used],
            store.offsets_m[used],
            store.along_m[used],
            store.along_m[trail[0]] - tuning.OWN_PASS_CELLS * spacing_m,
            self._pose.clone_positions_m,
            tuning.REACH_CELLS * spacing_m + tuning.REACH_SIGMAS * sigmas_m,
            store.positions_m(trail),
            tuning.MOST_OLD_SAMPLES,
        )

    def _scores(self, grid: AlignmentGrid, channels: list[int], rows: Indices, given: int) -> Floats:
        """Log ratios (channel, pass model, node) of the trail's likelihood with the old samples and without."""
        store, model = self._store, self._model
        old = grid.distances_m.shape[1]
        places_m = store.positions_m(rows)
        pairs = np.empty((4, len(rows), len(rows)))
        pairs[0] = np.hypot(_gaps(places_m[:, 0]), _gaps(places_m[:, 1]))
        pairs[1] = _gaps(store.along_m[rows])
        pairs[2] = np.cos(_gaps(store.headings_rad[rows]))
        pairs[3] = LEVEL_VARIANCE
        drift_variance = model.drift_variance(places_m[-1])
        blur_m2 = np.sqrt(np.outer(grid.blur_m2, grid.blur_m2))
        scores = np.empty((len(channels), len(tuning.PASS_MODELS), len(grid.log_priors)))
        for number, channel in enumerate(channels):
            fitted = model.hyperparameters[channel]
            values = (store.values[rows, channel] - fitted.mean) / fitted.sigma
            if drift_variance:
                pairs[3] = _drifting_level(_gaps(store.clocks_s[rows]) * drift_variance / fitted.sigma**2)
            missing = np.isnan(values)
            values[missing] = 0.0
            for kind, passes in enumerate(tuning.PASS_MODELS):
                length_m = passes.smoothing * fitted.length_m
                pass_length_m = passes.pass_cells * model.spacing_m + passes.pass_lengths * fitted.length_m
                covariance, gains, levels = pass_covariance(
                    pairs, length_m, passes.heading_gain, passes.heading_level, passes.pass_sigma, pass_length_m
                )
                # An unresolved shift times the slope, whose variance is 3 over the length squared, acts as noise.
                covariance[old:, old:] += 3 / length_m**2 * blur_m2 * np.exp(-((pairs[1, old:, old:] / length_m) ** 2))
                covariance.flat[:: len(rows) + 1] += model.noise(channel) ** 2 + 1e8 * missing
                scores[number, kind] = match_scores(
                    grid.distances_m,
                    covariance,
                    gains[old:, :old].copy(),
                    levels[old:, :old].copy(),
                    values,
                    length_m,
                    given,
                    FREEDOM,
                )
        # A wide turn, being linearised, stretches the trail, and the covariance of such an alignment can fail.
        return np.where(np.isfinite(scores), scores, _IMPOSSIBLE_NATS)

    def _weigh(self, grid: AlignmentGrid, channels: list[int], scores: Floats) -> None:
        repeatability = self._model.repeatability[channels, None]
        close, loose = scores[:, 0] + np.log(repeatability), scores[:, 1] + np.log1p(-repeatability)
        either = np.logaddexp(close, loose)
        matched = grid.log_priors + tuning.TEMPERING * either.sum(axis=0)
        # At even odds the old samples have nothing to say, which leaves the prior as it is.
        top = max(float(matched.max()), 0.0)
        weights, unmatched = np.exp(matched - top), np.exp(grid.log_priors - top)
        total = weights.sum() + unmatched.sum()
        self._update = grid.apply((weights + unmatched) / total)
        shares = np.exp(matched - matched.max())
        self._repeatability = channels, np.exp(close - either) @ shares / shares.sum()
        fall = np.mean(repeatability[:, 0] - self._repeatability[1])
        unlikely = weights.sum() < tuning.MISMATCH_ODDS * unmatched.sum()
        self.mismatched = bool(fall > tuning.MISMATCH_REPEATABILITY or unlikely)
        if self._update.shrinkage > tuning.AIDING_SHRINKAGE:
            self._aided_s = self._pose.clock_s


def _gaps(values: Floats) -> Floats:
    return np.asarray(np.abs(values[:, None] - values))


def _drifting_level(drifts: Floats) -> Floats:
    """The covariance of a level that wanders by these variances between samples, as a slowly reverting process."""
    variance = LEVEL_VARIANCE + float(drifts.max())
    return np.asarray(variance * np.exp(-drifts / (2 * variance)))
