"""The default estimator: ground that was mapped on an earlier pass corrects the pose, or shows that it is lost."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hostlink.estimates import Floats, PoseState
from hostlink.events import Fix, Start
from onboard.field.atlas import Atlas, section
from onboard.field.settings import TrendSettings
from onboard.pose.character import Character
from onboard.pose.estimator import OdometryEstimator, prefixed
from onboard.pose.matcher import OWN_PASS_CELLS, Matcher
from onboard.pose.motion import HEADING, ROBOT_STATES
from onboard.pose.resemblance import resemblance
from onboard.pose.search import FOUND_CELLS, Found, Search
from onboard.pose.settings import MotionSettings

WHILE_LOST = "samples taken while lost, not mapped"
TIMES_LOST = "times the robot was lost"

LEAST_SAMPLES_TO_SEARCH = 8
_WIDE_RAD = 0.5
# Doubt is a cumulative sum (CUSUM) of the evidence, in nats, that the robot is not where it believes.
_HOLD_NATS, _LOST_NATS = 2.0, 10.0
_MOST_NATS_A_SAMPLE = 2.5
_STEP_NATS = 5.0
_FADE_NATS = 0.3
_UNMOVED_AFTER_REBOOT, _UNMOVED_AFTER_MISFIT = 0.6, 0.05


class SlapEstimator(OdometryEstimator):
    def __init__(self, atlas: Atlas, counts: Counter[str], trend: TrendSettings | None) -> None:
        super().__init__(atlas, counts)
        self._character = Character(atlas.lattice.spacing_m, trend)
        self._matcher = Matcher(self.pose, self.ledger, self._character)
        self._search: Search | None = None
        self._doubt_nats = 0.0

    @property
    def state(self) -> PoseState:
        if self._search:
            return PoseState.LOST
        return PoseState.FIELD_AIDED if self._matcher.aiding else super().state

    @property
    def covariance(self) -> Floats:
        return self._search.spread + super().covariance / 100 if self._search else super().covariance

    def start(self, start: Start, motion: MotionSettings) -> None:
        super().start(start, motion)
        self._search, self._doubt_nats = None, 0.0
        if start.sigma_m > FOUND_CELLS * self.atlas.lattice.spacing_m or start.heading_sigma_rad > _WIDE_RAD:
            self._begin_search(unmoved=1.0)

    def carried(self) -> None:
        if self.ledger.size < LEAST_SAMPLES_TO_SEARCH:
            super().carried()
            return
        self.flush()
        self._screen.restart()
        self.gate.forget()
        self._begin_search(_UNMOVED_AFTER_REBOOT)

    def fix(self, fix: Fix, age_s: float) -> None:
        if search := self._search:
            search.take_fix(fix, age_s)
        super().fix(fix, age_s)
        if search:
            search.follow_from_here()
            self._end_search(search)

    def reset_map(self) -> None:
        super().reset_map()
        self._character.clear()
        self._search, self._doubt_nats = None, 0.0

    def arrays(self) -> dict[str, NDArray]:
        character = prefixed("character", self._character.arrays(len(self.atlas.numbers)))
        return super().arrays() | character | {"lost": np.array(int(self._search is not None))}

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        super().restore(arrays)
        self._character.restore(section(arrays, "character"))
        self._search, self._doubt_nats = None, 0.0
        if arrays["lost"]:
            self._begin_search(_UNMOVED_AFTER_MISFIT)

    def _take(self, offset_m: Floats, values: Floats) -> None:
        if search := self._search:
            self.counts[WHILE_LOST] += 1
            search.take_sample(offset_m, values)
            self._end_search(search)
            return
        self._matcher.withdraw()
        self._remember(offset_m, values)
        self._character.learn(self.ledger, self._trail)
        self._matcher.match(self._trail)
        misfit_nats = min(-self._fit_nats(), _MOST_NATS_A_SAMPLE)
        self._doubt_nats = 0.0 if self.gate.fresh else max(self._doubt_nats + misfit_nats - _FADE_NATS, 0.0)
        if self._doubt_nats >= _LOST_NATS:
            self._matcher.withdraw()
            self._drop_waiting(WHILE_LOST)
            self._begin_search(_UNMOVED_AFTER_MISFIT)
        self._write_due()

    def _fit_nats(self) -> float:
        """How well the newest sample agrees with the nearest one of an earlier pass that is in the map."""
        ledger, newest, spacing_m = self.ledger, self._trail[-1], self.atlas.lattice.spacing_m
        used = slice(ledger.size)
        gaps_m = ledger.positions_m(used) - ledger.positions_m([newest])
        unsure_m2 = 2 * self.pose.variances_from_m2(int(ledger.knots[newest]))[ledger.knots[used]]
        gaps_m2 = gaps_m[:, 0] ** 2 + gaps_m[:, 1] ** 2 + unsure_m2
        gaps_m2[ledger.along_m[used] > ledger.along_m[newest] - 2 * OWN_PASS_CELLS * spacing_m] = np.inf
        gaps_m2[list(self._waiting)] = np.inf
        nearest = gaps_m2.argmin(keepdims=True)
        if not np.isfinite(gaps_m2[nearest[0]]):
            return 0.0
        return float(
            resemblance(ledger, self._character, ledger.values[newest], self.pose.clock_s, nearest, gaps_m2[nearest])[0]
        )

    def _write_due(self) -> bool:
        return self._doubt_nats < _HOLD_NATS and super()._write_due()

    def _break_trail(self) -> None:
        self._matcher.restart()
        super()._break_trail()

    def _on_step(self) -> None:
        if self._search is None:
            if self._doubt_nats < _HOLD_NATS:
                self.flush()
            self._doubt_nats = max(self._doubt_nats, _STEP_NATS)
        super()._on_step()

    def _begin_search(self, unmoved: float) -> None:
        self._break_trail()
        self._doubt_nats = 0.0
        if self.ledger.size >= LEAST_SAMPLES_TO_SEARCH:
            self.counts[TIMES_LOST] += 1
            self._search = Search(self.pose, self.ledger, self._character, self.atlas.lattice, unmoved)

    def _end_search(self, search: Search) -> None:
        if found := search.found(self.gate.fresh):
            self._place(found)
        elif not search.is_unmoved:
            return
        self._search = None
        self._break_trail()

    def _place(self, found: Found) -> None:
        """What has been learnt of the wheels stays."""
        pose = self.pose
        mean, covariance = pose.mean[:ROBOT_STATES].copy(), pose.covariance[:ROBOT_STATES, :ROBOT_STATES].copy()
        covariance[: HEADING + 1] = covariance[:, : HEADING + 1] = 0.0
        mean[: HEADING + 1], covariance[: HEADING + 1, : HEADING + 1] = found.pose, found.covariance
        pose.place(mean, covariance, None if found.beside is None else int(self.ledger.knots[found.beside]))
