"""Relocalisation: deciding that the robot is lost, and finding it again on the map."""

import math
from dataclasses import replace

import numpy as np

from hostlink.model.estimates import Floats
from hostlink.model.events import Fix, Start
from onboard.field.multichannel import MultiChannelMap
from onboard.frontend.sampler import FieldSample
from onboard.localisation import tuning
from onboard.localisation.log import Mode
from onboard.localisation.samples.channel_model import ChannelModel
from onboard.localisation.samples.store import SampleStore
from onboard.localisation.search.map_likelihood import MapLikelihood
from onboard.localisation.search.particle_filter import Found, ParticleFilter
from onboard.localisation.sensors.fixes import FixGate
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.motion import HEADING, ROBOT_STATES

WHILE_LOST = "samples taken while lost, not mapped"
TIMES_LOST = "times the robot was lost"

_PATCH_SAMPLES = tuning.BLOCK_SAMPLES  # the mean length of a patch that has changed, as by a piece of furniture


class Relocaliser:
    """One search at a time. The localiser begins and ends it, as its mode changes."""

    def __init__(
        self, bank: FilterBank, gate: FixGate, store: SampleStore, model: ChannelModel, maps: MultiChannelMap
    ) -> None:
        self._bank, self._gate, self._store, self._model, self._maps = bank, gate, store, model, maps
        self._particles: ParticleFilter | None = None

    @property
    def unmoved(self) -> float:
        """The probability that the pose filter is right. It is 1 if there is no search."""
        return self._particles.unmoved if self._particles else 1.0

    @property
    def holds_samples(self) -> bool:
        """Whether the pose is too uncertain for samples to enter the map."""
        return self.unmoved < tuning.HOLD_BELOW

    @property
    def samples(self) -> int:
        return self._searching.samples

    @property
    def spread(self) -> Floats:
        """The particles' second moments of x, y and heading, about the filter's pose."""
        return self._searching.spread

    @property
    def moved_rather_than_changed(self) -> float:
        """On an earlier visit's map, the chance that a mismatch this long is a move, and not a changed patch."""
        odds = tuning.UNMOVED_ON_SUSPICION / (1.0 - tuning.UNMOVED_ON_SUSPICION)
        return 1.0 / (1.0 + odds * math.exp(-self._searching.samples / _PATCH_SAMPLES))

    @property
    def _searching(self) -> ParticleFilter:
        assert self._particles is not None
        return self._particles

    def begin(self, unmoved: float, least_repeatability: float) -> None:
        grid, channels = self._maps.grid(), self._model.usable(np.ones(len(self._maps.numbers), bool))
        survey = self._maps.survey(grid)[:, channels]
        likelihood = MapLikelihood(grid, survey, channels, self._model, tuning.PARTICLES, least_repeatability)
        self._particles = ParticleFilter(self._bank, self._store, self._maps.spacing_m, likelihood, unmoved)

    def end(self) -> None:
        self._particles = None

    def start_on_map(self, start: Start) -> Start:
        """A start whose unknown parts are as wide as the map."""
        places_m = self._store.positions_m(self._store.mapped)
        if "position" in start.unknown:
            x_m, y_m = ((places_m.min(axis=0) + places_m.max(axis=0)) / 2).tolist()
            sigma_m = math.hypot(*np.ptp(places_m, axis=0)) / 2 + 4 * self._maps.spacing_m
            start = replace(start, x_m=x_m, y_m=y_m, sigma_m=sigma_m)
        heading_sigma_rad = math.pi if "heading" in start.unknown else start.heading_sigma_rad
        return replace(start, heading_sigma_rad=heading_sigma_rad, unknown=())

    def take_sample(self, sample: FieldSample) -> None:
        self._searching.take_sample(sample)

    def take_fix(self, fix: Fix, age_s: float) -> None:
        """Call before the pose filter takes the fix."""
        self._searching.take_fix(fix, age_s)

    def follow_correction(self) -> None:
        """The pose filter was corrected, and that jump is not motion."""
        if self._particles:
            self._particles.follow_correction()

    def outcome(self) -> Mode:
        """Of a check so far. On an earlier visit's map it runs its course, since moved furniture is soon passed."""
        particles = self._searching
        faded = particles.samples >= tuning.CHECK_SAMPLES * (2 if self.holds_samples else 1)
        if self._gate.fresh or particles.unmoved > tuning.CLEARED_ABOVE:
            return Mode.TRACKING
        lost_below = tuning.LOST_BELOW * self._store.calibration.visits[0].is_first
        if particles.unmoved < (tuning.LOST_AT_LAST_BELOW if faded else lost_below):
            return Mode.LOST
        return Mode.TRACKING if faded else Mode.CHECKING

    def conclude(self, least_samples: int) -> bool:
        """While lost: whether the search has an answer. If the robot was moved, the pose filter is given it.

        The map alone must bear another place out over `least_samples`.
        """
        particles = self._searching
        found = particles.found(self._gate.fresh, least_samples * self.holds_samples)
        if not self.holds_samples:
            return bool(found or particles.unmoved >= tuning.CLEARED_ABOVE or particles.samples >= tuning.CHECK_SAMPLES)
        if found:
            self._place(found)
        return found is not None

    def _place(self, found: Found) -> None:
        """What has been learnt of the wheels stays."""
        store = self._store
        gaps_m2 = ((store.positions_m(store.mapped) - found.pose[:2]) ** 2).sum(axis=1)
        nearest, leaders = [int(gaps_m2.argmin())], store.anchors.poses([int(gaps_m2.argmin())])[0]
        for pose in self._bank.filters:
            mean, covariance = pose.mean[:ROBOT_STATES].copy(), pose.covariance[:ROBOT_STATES, :ROBOT_STATES].copy()
            covariance[: HEADING + 1] = covariance[:, : HEADING + 1] = 0.0
            mean[: HEADING + 1], covariance[: HEADING + 1, : HEADING + 1] = found.pose, found.covariance
            if found.by_map:  # which is the leader's; each other filter has that ground somewhere else
                mean[: HEADING + 1] += store.anchors.poses(nearest, pose)[0] - leaders
            pose.place(mean, covariance, int(store.anchors.clones[nearest[0]]) if found.by_map else None)
