"""The default estimator: ground that was mapped on an earlier pass corrects the pose, or shows that it is lost."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats, PoseState
from hostlink.model.events import Fix, Start
from onboard.compiling import compiled_apart
from onboard.field.multichannel import MultiChannelMap, section
from onboard.field.settings import TrendSettings
from onboard.localisation import kernels
from onboard.localisation import map_likelihood as resemblance
from onboard.localisation.channel_model import Character
from onboard.localisation.estimator import OdometryEstimator, prefixed
from onboard.localisation.loop_closure import Matcher
from onboard.localisation.motion import HEADING, ROBOT_STATES
from onboard.localisation.relocaliser import FOUND_CELLS, Found, Search
from onboard.localisation.settings import MotionSettings

WHILE_LOST = "samples taken while lost, not mapped"
TIMES_LOST = "times the robot was lost"

LEAST_SAMPLES_TO_SEARCH = 8
_WIDE_RAD = 0.5
_TRUSTED = 0.5
# The probability that the robot is where it believes: when a search begins, and at which it changes course.
_UNMOVED_IN_DOUBT, _UNMOVED_AFTER_REBOOT = 0.9, 0.6
_LOST_BELOW, _HOLD_BELOW, _CLEARED_ABOVE = 0.002, 0.7, 0.995
_DOUBT_SAMPLES = 24  # after these, a doubt that has not grown is dropped


class SlapEstimator(OdometryEstimator):
    """A surprise starts a search while all else goes on. The robot is lost only if that search turns against it."""

    def __init__(self, maps: MultiChannelMap, counts: Counter[str], trend: TrendSettings | None) -> None:
        super().__init__(maps, counts)
        self._character = Character(maps.lattice.spacing_m, trend)
        self._matcher = Matcher(self.pose, self.ledger, self._character)
        self._search: Search | None = None
        self._lost = False

    @property
    def state(self) -> PoseState:
        if self._lost:
            return PoseState.LOST
        return PoseState.FIELD_AIDED if self._matcher.aiding else super().state

    @property
    def covariance(self) -> Floats:
        return self._search.spread + super().covariance / 100 if self._search and self._lost else super().covariance

    def start(self, start: Start, motion: MotionSettings) -> None:
        super().start(start, motion)
        self._search, self._lost = None, False
        if start.sigma_m > FOUND_CELLS * self.maps.lattice.spacing_m or start.heading_sigma_rad > _WIDE_RAD:
            self._become_lost(unmoved=1.0)

    def carried(self) -> None:
        if self.ledger.size < LEAST_SAMPLES_TO_SEARCH:
            super().carried()
            return
        self.flush()
        self._screen.restart()
        self.gate.forget()
        self._become_lost(_UNMOVED_AFTER_REBOOT)

    def fix(self, fix: Fix, age_s: float) -> None:
        if search := self._search if self._lost else None:
            search.take_fix(fix, age_s)
        super().fix(fix, age_s)
        if search:
            search.follow_from_here()
            self._end_search(search)

    def reset_map(self) -> None:
        super().reset_map()
        self._character.clear()
        self._search, self._lost = None, False

    def arrays(self) -> dict[str, NDArray]:
        character = prefixed("character", self._character.arrays(len(self.maps.numbers)))
        return super().arrays() | character | {"lost": np.array(int(self._lost))}

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        super().restore(arrays)
        self._character.restore(section(arrays, "character"))
        self._search, self._lost = None, False
        if arrays["lost"]:
            self._become_lost(_LOST_BELOW)

    def _take(self, offset_m: Floats, values: Floats) -> None:
        if search := self._search:
            search.take_sample(offset_m, values)
            if not self._lost:
                self._judge(search)
        if search and self._lost:
            self.counts[WHILE_LOST] += 1
            self._end_search(search)
            return
        self._matcher.withdraw()
        self._remember(offset_m, values)
        self._character.learn(self.ledger, self._trail)
        self._matcher.match(self._trail)
        if self._search:
            self._search.follow_from_here()
        elif self._matcher.surprised:
            self._on_step()
        self._write_due()

    def _write_due(self) -> bool:
        return not (self._search and self._search.unmoved < _HOLD_BELOW) and super()._write_due()

    def _break_trail(self) -> None:
        self._matcher.restart()
        super()._break_trail()

    def _strike_out(self, channel: int, low: float, high: float) -> bool:
        if struck := super()._strike_out(channel, low, high):
            self._character.forget(channel)
        return struck

    def _on_step(self) -> None:
        """Only a channel that has been seen to repeat may speak against the wheels."""
        if not (self._search or self.gate.fresh) and self._character.best_trust.max() > _TRUSTED:
            self._search = self._new_search(_UNMOVED_IN_DOUBT, least_trust=0.0)

    def _new_search(self, unmoved: float, least_trust: float) -> Search | None:
        if self.ledger.size < LEAST_SAMPLES_TO_SEARCH:
            return None
        return Search(self.pose, self.ledger, self._character, self.maps, unmoved, least_trust)

    def _become_lost(self, unmoved: float) -> None:
        self._break_trail()
        self._search = self._new_search(unmoved, _TRUSTED)
        self._lost = self._search is not None
        self.counts[TIMES_LOST] += self._lost

    def _judge(self, search: Search) -> None:
        """Settle a doubt, if the search can."""
        unmoved = search.unmoved
        faded = search.samples >= (_DOUBT_SAMPLES if unmoved > _HOLD_BELOW else 2 * _DOUBT_SAMPLES)
        if self.gate.fresh or faded or unmoved > _CLEARED_ABOVE:
            self._search = None
        elif unmoved < _LOST_BELOW:
            self._matcher.withdraw()
            self._drop_waiting(WHILE_LOST)
            search.follow_from_here()
            self._lost = True
            self.counts[TIMES_LOST] += 1

    def _end_search(self, search: Search) -> None:
        found = search.found(self.gate.fresh)
        if search.unmoved < _HOLD_BELOW:
            if found is None:
                return
            self._place(found)
        elif found is None and search.unmoved < _CLEARED_ABOVE and search.samples < _DOUBT_SAMPLES:
            return
        self._search, self._lost = None, False
        self._break_trail()

    def _place(self, found: Found) -> None:
        """What has been learnt of the wheels stays."""
        pose = self.pose
        mean, covariance = pose.mean[:ROBOT_STATES].copy(), pose.covariance[:ROBOT_STATES, :ROBOT_STATES].copy()
        covariance[: HEADING + 1] = covariance[:, : HEADING + 1] = 0.0
        mean[: HEADING + 1], covariance[: HEADING + 1, : HEADING + 1] = found.pose, found.covariance
        gaps_m2 = ((self.ledger.positions_m(slice(self.ledger.size)) - found.pose[:2]) ** 2).sum(axis=1)
        pose.place(mean, covariance, int(self.ledger.knots[gaps_m2.argmin()]) if found.by_map else None)


@compiled_apart
def warm_up() -> None:
    """Compile the kernels, or load them from numba's cache."""
    kernels.warm_up()
    resemblance.warm_up()
