"""Loop closure: correcting the pose by aligning the newest samples with those of earlier passes."""

import numpy as np

from onboard.localisation import tuning
from onboard.localisation.loop_closure.alignment_grid import AlignmentUpdate
from onboard.localisation.loop_closure.first_passes import FirstPasses
from onboard.localisation.loop_closure.match import Match, Trail, match_trail, old_samples
from onboard.localisation.samples.channel_model import ChannelModel
from onboard.localisation.samples.store import SampleStore
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.clones import ClonePool
from onboard.localisation.state.filter import PoseFilter
from onboard.localisation.state.motion import HEADING
from onboard.localisation.vecchia.prediction import FIELD_WEIGHT
from onboard.localisation.verdict import WIDER, Evidence
from onboard.runtime.saved_attributes import SavedAttributes

_PROVING_BLOCKS = 2 * tuning.CHECK_SAMPLES // tuning.BLOCK_SAMPLES  # as many as the longest check has
_CLOSE_REPEATABILITY = 0.7  # of late, above which a channel is expected to fit the map


class LoopClosure:
    """A block grows by a sample at a time, and the leader matches it afresh now and then, in place of its last match.

    So each sample counts once, and a guess made on two samples does not bind the match of eight. The other filters
    match only whole blocks.
    """

    SAVED = SavedAttributes(
        _block=int,
        _match=Match | None,
        _applied=AlignmentUpdate | None,
        on_old_ground=bool,
        confirmed=int,
        contradictions=int,
        _agreeing=list[tuple[float, int]],
    )

    def __init__(self, bank: FilterBank, pool: ClonePool, store: SampleStore, model: ChannelModel) -> None:
        self._bank, self._pool, self._store, self._model = bank, pool, store, model
        self.first_passes = FirstPasses(store, model.spacing_m)
        self._block = 0
        self._match: Match | None = None
        self._applied: AlignmentUpdate | None = None
        self.mismatched = False  # whether the newest match fitted much worse than was expected
        # The `evidence_nats` and `newest_old` of the newest blocks that have all matched, the newest first.
        self._agreeing: list[tuple[float, int]] = []
        self.confirmed = 0  # the number of the newest sample whose block earlier passes have borne out
        self.contradictions = 0  # revisits in a row that an earlier visit's samples have not borne out
        self.on_old_ground = False  # whether earlier passes predicted the newest samples

    @property
    def open(self) -> bool:
        """Whether the leader holds a match that the others have not had."""
        return self._applied is not None

    @property
    def next_sample(self) -> int:
        """Which of its block the next sample will be, from 1."""
        return self._block + 1

    @property
    def is_match_due(self) -> bool:
        """At the next sample. While blocks match well, the pose strays little within one, and can wait longer."""
        is_steady = len(self._agreeing) > 1 and self._agreeing[0][0] > tuning.FOUND_NATS
        return self.next_sample % (tuning.MATCHED_EVERY * (1 + is_steady)) == 0

    def proves_place(self, samples: int) -> bool:
        """Whether whole blocks among so many of the newest samples match as well as a search must to find the robot.

        They must have read only older samples, since a robot that was moved soon agrees with its own new ones.
        """
        blocks = self._agreeing[: max(samples - self._block, 0) // tuning.BLOCK_SAMPLES]
        last_sure = self._store.added - samples - tuning.BLOCK_SAMPLES
        return sum(nats for nats, newest_old in blocks if newest_old <= last_sure) > tuning.FOUND_NATS

    def hold_clones(self) -> None:
        """Those that the open match reads must keep their meaning."""
        self._pool.hold(self, self._applied.clones if self._applied else ())

    def pass_over(self) -> None:
        """In place of `withdraw` and `match`: the last match stands for one more sample."""
        self._block += 1

    def withdraw(self) -> None:
        """Take the open block's match out of the pose."""
        if self._applied:
            self._applied.undo(self._bank.leader)
        self._let_go()

    def restart(self) -> None:
        """Let the open block's match stand, and begin a new block."""
        if self._match:
            self._model.take_match(self._match.pass_weights, self._match.repeating_nats)
        self._let_go()
        self._block = 0

    def match(self, evidence: Evidence) -> bool:
        """Call once for each new sample in the store. True if a match told much of the pose."""
        bank, model = self._bank, self._model
        self._block += 1
        is_whole = self._block == tuning.BLOCK_SAMPLES
        poses, matches = self._match_all(Trail.newest(self._store, self._block))
        # Whether the field repeats is one question for all the filters. If only some took a match, they would win.
        logs = bank.evidence[[pose.number for pose in poses]]
        nats = np.logaddexp.reduce(logs + list(map(_repeating_nats, matches))) - np.logaddexp.reduce(logs)
        repeats = bool(model.evidence_nats + nats >= tuning.REPEATING_NATS)
        if is_whole and not bank.learning:
            self._test_stated_motion(matches[0], evidence)
        applied = [
            self._apply(pose, match, is_whole) if repeats else None for pose, match in zip(poses, matches, strict=True)
        ]
        self._match, self._applied = matches[row := poses.index(bank.leader)], applied[row]
        corrected = self._applied is not None and self._applied.information_nats >= tuning.AIDING_NATS
        self.mismatched = self._is_mismatch(self._match)
        self.on_old_ground = self._match is not None and self._match.evidence_nats > 0.0
        self.hold_clones()
        if is_whole:
            self._match = _pooled(poses, matches, bank, repeats, float(nats))
            self._note_revisit(self._match, evidence)
            self.restart()
            self.first_passes.take_block()
            self._match_first_passes()
        return corrected

    def _note_revisit(self, match: Match | None, evidence: Evidence) -> None:
        nats, newest_old = (match.evidence_nats, match.newest_old) if match else (0.0, 0)
        self._agreeing = [(nats, newest_old), *self._agreeing][:_PROVING_BLOCKS] if nats > tuning.COMPARED_NATS else []
        if nats > tuning.REPEATING_NATS:
            self.confirmed = self._store.added
        if match and match.beside:
            contrary, saved = match.evidence_nats < 0.0, match.beside <= self._store.visit_after
            # On another site's map nothing clashes for long: the channels only seem to have stopped repeating.
            is_loose = min(weights[-1] for weights in match.pass_weights.values()) > 1 - tuning.SUSPECTING_REPEATABILITY
            should_fit = saved and self._model.peak_repeatability[list(match.pass_weights)].max() > _CLOSE_REPEATABILITY
            contrary |= bool(should_fit and is_loose)
            self.contradictions = (self.contradictions + 1) * bool(should_fit and contrary)
            evidence.revisits += 1
            evidence.contrary_revisits += contrary
            evidence.saved_revisits += saved
            evidence.contrary_saved_revisits += contrary and saved

    def _match_first_passes(self) -> None:
        """They wait while a long loop may yet be undone. Only a field that repeats closely bears being used twice."""
        if self._bank.reserve or self._model.repeatability.max() <= _CLOSE_REPEATABILITY:
            return
        for trail in self.first_passes.take_due():
            for pose, match in zip(*self._match_all(trail), strict=True):
                self._apply(pose, match, stands=True)

    def _match_all(self, trail: Trail) -> tuple[list[PoseFilter], list[Match | None]]:
        """The filters that take a trail, and their matches. Only the leader takes less than a whole block.

        Scores compare only if they come from much the same old samples. So all read the leader's, where it has plainly
        found its place. Elsewhere a filter that is sure of its place looks less far, and would miss what distant
        samples say of a smooth field. It then reads the best match's.
        """
        leader, task = self._bank.leader, (self._store, self._model, trail)
        own = match_trail(leader, *task, old := old_samples(leader, *task))
        if trail.block < tuning.BLOCK_SAMPLES:
            return [leader], [own]
        poses = self._bank.contenders(leader_fits=own is not None and own.evidence_nats > tuning.FOUND_NATS)
        if own and own.beside and own.evidence_nats > tuning.REPEATING_NATS:
            return poses, [own if pose is leader else match_trail(pose, *task, old, own) for pose in poses]
        olds = [old if pose is leader else old_samples(pose, *task) for pose in poses]
        matches = [own if pose is leader else match_trail(pose, *task, olds[row]) for row, pose in enumerate(poses)]
        best = int(np.argmax(nats := [_predictive_nats(match) for match in matches]))
        for row, pose in enumerate(poses):
            if nats[best] > tuning.COMPARED_NATS and len(olds[row]) < len(olds[best]) / 2:
                matches[row] = match_trail(pose, *task, olds[best])
        return poses, matches

    def _test_stated_motion(self, match: Match | None, evidence: Evidence) -> None:
        """With no noisier filter to take over, only the verdict can show that the odometry is worse than was stated."""
        if match and match.beside:
            task = self._bank.leader.scaled(WIDER**2), self._store, self._model, Trail.newest(self._store, self._block)
            wider = match_trail(*task, old_samples(*task))
            evidence.stated_revisits += 1
            evidence.stated_nats += min(_predictive_nats(match) - _predictive_nats(wider), tuning.MOST_NATS_AT_ONCE)

    def _apply(self, pose: PoseFilter, match: Match | None, stands: bool) -> AlignmentUpdate | None:
        """A match moves the pose only if it tells enough. Unless it `stands`, it stays linear, to be withdrawn."""
        if match is None:
            return None
        if match.update.shrinkage < tuning.AIDING_SHRINKAGE and match.update.information_nats < tuning.AIDING_NATS:
            return None
        cross, weighted_innovation, _ = correction = match.update.correction
        if stands and np.abs(cross[pose.axis(HEADING)] @ weighted_innovation).max() > tuning.ARC_RAD:
            self._pool.turn_offsets(pose, pose.correct_along_arcs(*correction))
        else:
            pose.correct(*correction)
        return match.update

    def _is_mismatch(self, match: Match | None) -> bool:
        if match is None:
            return False
        fall = np.mean(
            [after[-1] - self._model.pass_weights[channel, -1] for channel, after in match.pass_weights.items()]
        )
        return bool(fall > tuning.MISMATCH_REPEATABILITY or match.evidence_nats < np.log(tuning.MISMATCH_ODDS))

    def _let_go(self) -> None:
        self._match = self._applied = None
        self.hold_clones()


def _repeating_nats(match: Match | None) -> float:
    return match.repeating_nats if match else 0.0


def _predictive_nats(match: Match | None) -> float:
    """At even odds, the old samples have nothing to say of the block."""
    return float(np.logaddexp(match.predictive_nats if match else 0.0, 0.0))


def _pooled(
    poses: list[PoseFilter], matches: list[Match | None], bank: FilterBank, repeats: bool, repeating_nats: float
) -> Match | None:
    """Weigh the filters by their matches of one block. Returns the likeliest's, with what they all say of the field."""
    if repeats:
        nats = np.array([_predictive_nats(match) for match in matches])
        most_nats = max(tuning.MOST_NATS_AT_ONCE, nats.max() / 2)  # a strong match is seldom an outlier
        # Each filter has the old samples in slightly other places, and that luck recurs whenever they are read.
        bank.weigh_some(poses, FIELD_WEIGHT * nats, most_nats)
    logs = bank.evidence[[pose.number for pose in poses]] + [
        0.0 if repeats else _repeating_nats(match) for match in matches
    ]
    if (best := matches[int(logs.argmax())]) is None:
        return None
    weighted = [(np.exp(log - logs.max()), each.pass_weights) for log, each in zip(logs, matches, strict=True) if each]
    sums = {key: sum(weight * own[key] for weight, own in weighted if key in own) for key in best.pass_weights}
    pass_weights = {channel: each / np.sum(each) for channel, each in sums.items()}
    return best._replace(pass_weights=pass_weights, repeating_nats=repeating_nats)
