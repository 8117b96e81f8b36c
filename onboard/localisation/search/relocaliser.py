"""Relocalisation: deciding that the robot is lost, and finding it again on the map."""

from collections import Counter

import numpy as np

from hostlink.model.estimates import Floats
from hostlink.model.events import Fix
from onboard.field.multichannel import MultiChannelMap
from onboard.frontend.sampler import FieldSample
from onboard.localisation import tuning
from onboard.localisation.samples.channel_model import ChannelModel
from onboard.localisation.samples.store import SampleStore
from onboard.localisation.search.map_likelihood import MapLikelihood
from onboard.localisation.search.particle_filter import Found, ParticleFilter
from onboard.localisation.sensors.fixes import FixGate
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.motion import HEADING, ROBOT_STATES

WHILE_LOST = "samples taken while lost, not mapped"
TIMES_LOST = "times the robot was lost"


class Relocaliser:
    """A mismatch starts a check while all else goes on. The robot is lost only if that check turns against it."""

    def __init__(
        self,
        bank: FilterBank,
        gate: FixGate,
        store: SampleStore,
        model: ChannelModel,
        maps: MultiChannelMap,
        counts: Counter[str],
    ) -> None:
        self._bank, self._gate, self._store = bank, gate, store
        self._model, self._maps, self._counts = model, maps, counts
        self._particles: ParticleFilter | None = None
        self.lost = False

    @property
    def has_map(self) -> bool:
        return self._store.size >= tuning.BLOCK_SAMPLES

    @property
    def searching(self) -> bool:
        return self._particles is not None

    @property
    def holds_samples(self) -> bool:
        """Whether the pose is too uncertain for samples to enter the map."""
        return self._particles is not None and self._particles.unmoved < tuning.HOLD_BELOW

    @property
    def unmoved(self) -> float:
        """The probability that the pose filter is right. It is 1 if nothing has put that in doubt."""
        return self._particles.unmoved if self._particles else 1.0

    def resume(self, lost: bool, unmoved: float) -> None:
        """Take up a search that was under way. Its particles are drawn anew, from the map as it is now."""
        self.cancel()
        if lost or unmoved < 1.0:
            least_repeatability = tuning.SUSPECTING_REPEATABILITY * lost
            self._begin(min(max(unmoved, tuning.LOST_BELOW), tuning.CLEARED_ABOVE), least_repeatability)
            self.lost = lost and self.searching

    def covariance(self) -> Floats:
        """Of x, y and heading. While lost, it is the particles'; a little of the filter's keeps it regular."""
        covariance = self._bank.covariance()
        return self._particles.spread + covariance / 100 if self._particles and self.lost else covariance

    def cancel(self) -> None:
        self._particles, self.lost = None, False

    def suspect(self) -> None:
        """The readings suggest a move. Only a channel that has been seen to repeat may speak against the wheels."""
        repeats = self._model.peak_repeatability.max() > tuning.SUSPECTING_REPEATABILITY
        if repeats and not (self._particles or self._gate.fresh):
            self._begin(tuning.UNMOVED_ON_SUSPICION, least_repeatability=0.0)

    def lose(self, unmoved: float) -> None:
        """The robot is lost, if there is a map to be lost on. With probability `unmoved` it is where it believes."""
        self._begin(unmoved, tuning.SUSPECTING_REPEATABILITY)
        self.lost = self._particles is not None
        self._counts[TIMES_LOST] += self.lost

    def take_sample(self, sample: FieldSample) -> bool:
        """True if this sample shows the robot to be lost."""
        if (particles := self._particles) is None:
            return False
        particles.take_sample(sample)
        if self.lost:
            return False
        faded = particles.samples >= tuning.CHECK_SAMPLES * (2 if self.holds_samples else 1)
        if self._gate.fresh or faded or particles.unmoved > tuning.CLEARED_ABOVE:
            self._particles = None
        elif particles.unmoved < tuning.LOST_BELOW:
            self.lost = True
            self._counts[TIMES_LOST] += 1
        return self.lost

    def take_fix(self, fix: Fix, age_s: float) -> None:
        """Call before the pose filter takes the fix."""
        if self._particles and self.lost:
            self._particles.take_fix(fix, age_s)

    def follow_correction(self) -> None:
        """The pose filter was corrected, and that jump is not motion."""
        if self._particles:
            self._particles.follow_correction()

    def conclude(self) -> bool:
        """While lost: end the search if it has an answer, and give that to the pose filter. True if it ended."""
        particles = self._particles
        assert particles is not None
        found = particles.found(self._gate.fresh)
        if self.holds_samples:
            if found is None:
                return False
            self._place(found)
        elif found is None and particles.unmoved < tuning.CLEARED_ABOVE and particles.samples < tuning.CHECK_SAMPLES:
            return False
        self.cancel()
        return True

    def _begin(self, unmoved: float, least_repeatability: float) -> None:
        self._particles = None
        if self.has_map:
            grid, channels = self._maps.grid(), self._model.usable(np.ones(len(self._maps.numbers), bool))
            survey = self._maps.survey(grid)[:, channels]
            likelihood = MapLikelihood(grid, survey, channels, self._model, tuning.PARTICLES, least_repeatability)
            self._particles = ParticleFilter(self._bank, self._store, self._maps.spacing_m, likelihood, unmoved)

    def _place(self, found: Found) -> None:
        """What has been learnt of the wheels stays."""
        store = self._store
        gaps_m2 = ((store.positions_m(slice(store.size)) - found.pose[:2]) ** 2).sum(axis=1)
        nearest, leaders = [int(gaps_m2.argmin())], store.anchors.poses([int(gaps_m2.argmin())])[0]
        for pose in self._bank.filters:
            mean, covariance = pose.mean[:ROBOT_STATES].copy(), pose.covariance[:ROBOT_STATES, :ROBOT_STATES].copy()
            covariance[: HEADING + 1] = covariance[:, : HEADING + 1] = 0.0
            mean[: HEADING + 1], covariance[: HEADING + 1, : HEADING + 1] = found.pose, found.covariance
            if found.by_map:  # which is the leader's; each other filter has that ground somewhere else
                mean[: HEADING + 1] += store.anchors.poses(nearest, pose)[0] - leaders
            pose.place(mean, covariance, int(store.anchors.clones[nearest[0]]) if found.by_map else None)
