"""The parts that keep the pose, and what each event asks of them."""

from collections import Counter, deque
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import PoseState
from hostlink.model.events import Fix, Start
from onboard.field.multichannel import MAX_CHANNELS, MultiChannelMap
from onboard.field.settings import TrendSettings
from onboard.frontend.front_end import FrontEnd, Screened
from onboard.frontend.outliers import Odometry
from onboard.frontend.sampler import FieldSample, Reading
from onboard.localisation import paper, tuning
from onboard.localisation.channel_model import ChannelModel
from onboard.localisation.filter import PoseFilter
from onboard.localisation.fixes import FixGate
from onboard.localisation.loop_closure import LoopClosure
from onboard.localisation.map_writer import OUTSIDE, MapWriter
from onboard.localisation.motion import HEADING
from onboard.localisation.relocaliser import WHILE_LOST, Relocaliser
from onboard.localisation.sample_store import SampleStore
from onboard.localisation.settings import MotionSettings
from onboard.named_arrays import prefixed, section


class Localiser:
    """`kind` is `slap`, `odometry`, for which the field never moves the pose, or `paper`, which keeps no samples."""

    def __init__(
        self, kind: str, maps: MultiChannelMap, front_end: FrontEnd, trend: TrendSettings | None, counts: Counter[str]
    ) -> None:
        self._maps, self._front_end, self._counts = maps, front_end, counts
        self.keeps_samples, self._uses_field = kind != "paper", kind == "slap"
        self._paper_aided = False
        self.pose = pose = PoseFilter(tuning.CLONES if self.keeps_samples else 0)
        self.store = store = SampleStore(pose, maps.lattice, counts)
        self.writer = MapWriter(pose, store, maps, counts)
        self._gate = FixGate(pose, counts)
        self._model = ChannelModel(maps.lattice.spacing_m, trend)
        self._loop_closure = LoopClosure(pose, store, self._model)
        self.relocaliser = Relocaliser(pose, self._gate, store, self._model, maps, counts)

    @property
    def state(self) -> PoseState:
        if self.relocaliser.lost:
            return PoseState.LOST
        if self._loop_closure.aiding or self._paper_aided:
            return PoseState.FIELD_AIDED
        return PoseState.FIXES if self._gate.fresh else PoseState.DEAD_RECKONING

    @property
    def odometry(self) -> Odometry:
        pose = self.pose
        return Odometry(pose.clock_s, pose.travelled_m, float(pose.mean[HEADING]), pose.driven_m)

    def heed(self, screened: Screened) -> None:
        """Act on what the outlier filter found."""
        for retraction in screened.retractions:
            if self.writer.retract(retraction):
                self._model.forget(retraction.channel)
        if screened.stepped:
            self.relocaliser.suspect()

    def relocalise(self, sample: FieldSample) -> bool:
        """True if the robot was lost, and so the sample has no place."""
        if self.relocaliser.take_sample(sample):
            self._loop_closure.withdraw()
            self._drop_waiting(WHILE_LOST)
            self.relocaliser.follow_correction()
        if not self.relocaliser.lost:
            return False
        self._counts[WHILE_LOST] += 1
        if self.relocaliser.conclude():
            self._break_trail()
        return True

    def close_loop(self, sample: FieldSample) -> None:
        """Keep the sample, and match it with earlier passes."""
        self._loop_closure.withdraw()
        self.writer.add(sample)
        if self._uses_field:
            self._model.learn(self.store)
            self._loop_closure.match()
            self.relocaliser.follow_correction()
            if self._loop_closure.mismatched:
                self.relocaliser.suspect()

    def update_map(self) -> bool:
        """True if a sample was due."""
        return not self.relocaliser.holds_samples and self.writer.write_due()

    def paper_update(self, reading: Reading) -> None:
        """The SLAP paper's step: every reading corrects the pose against the map, and enters it at once."""
        pose = self.pose
        self._paper_aided = self._maps.covers(pose.position_m)
        if not self._paper_aided:
            self._counts[OUTSIDE] += 1
            return
        values = np.full(MAX_CHANNELS, np.nan)
        values[list(reading)] = list(reading.values())
        pose.set_position(*paper.correct(pose.position_m, pose.position_covariance_m2, self._maps.readings(values)))

    def fix(self, fix: Fix, age_s: float) -> None:
        self.relocaliser.take_fix(fix, age_s)
        if self._gate.apply(fix, age_s):
            self._drop_waiting("samples dropped when fixes overruled the pose")
        if self.relocaliser.lost:
            self.relocaliser.follow_correction()
            if self.relocaliser.conclude():
                self._break_trail()

    def start(self, start: Start, motion: MotionSettings) -> None:
        self._leave()
        self.pose.restart(start, motion)
        wide_m = tuning.FOUND_CELLS * self._maps.lattice.spacing_m
        if self._uses_field and (start.sigma_m > wide_m or start.heading_sigma_rad > tuning.WIDE_START_RAD):
            self._break_trail()
            self.relocaliser.lose(unmoved=1.0)

    def carried(self) -> None:
        self._leave()
        if self._uses_field:
            self.relocaliser.lose(tuning.UNMOVED_AFTER_CARRYING)
        else:
            lattice = self._maps.lattice
            self.pose.widen(lattice.spacing_m * max(lattice.nx, lattice.ny) / 2, 1.0)

    def reset_map(self) -> None:
        self._break_trail()
        self.relocaliser.cancel()
        self.store.clear()
        self._model.clear()
        self._maps.reset()

    def arrays(self) -> dict[str, NDArray]:
        """By the names that checkpoints use."""
        channels, arrays = len(self._maps.numbers), prefixed("pose", self.pose.arrays())
        if self.keeps_samples:
            arrays["waiting"] = np.array(self.store.waiting, np.int64)
            arrays["progress"] = np.array([self.store.track_m, self.writer.mapped_s])
            arrays["screen"] = self._front_end.outliers.statistics(channels)
            arrays |= prefixed("ledger", self.store.arrays(channels))
        if self._uses_field:
            arrays |= prefixed("character", self._model.arrays(channels))
            arrays["lost"] = np.array(int(self.relocaliser.lost))
        return arrays

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self.pose.restore(section(arrays, "pose"))
        self._gate.forget()
        self.relocaliser.cancel()
        if self.keeps_samples:
            self.store.restore(section(arrays, "ledger"))
            self.store.waiting = deque(arrays["waiting"].tolist())
            self.store.track_m, self.writer.mapped_s = arrays["progress"].tolist()
            self._break_trail()
            self._front_end.outliers.restore(arrays["screen"])
        if self._uses_field:
            self._model.restore(section(arrays, "character"))
            if arrays["lost"]:
                self._break_trail()
                self.relocaliser.lose(tuning.LOST_BELOW)

    def _leave(self) -> None:
        """The robot is about to be somewhere else."""
        self.writer.flush()
        self._break_trail()
        self._front_end.restart()
        self._gate.forget()
        self.relocaliser.cancel()

    def _break_trail(self) -> None:
        self._loop_closure.restart()
        self.store.break_trail()
        self._front_end.sampler.restart()

    def _drop_waiting(self, cause: str) -> None:
        """The pose was wrong, and so are the positions of the samples that are not in the map yet."""
        self._break_trail()
        self.store.drop_waiting(cause)
