"""A bank of pose filters, one for each hypothesis of how good the wheels are. Stated noise is the same in them all.

Every filter takes every measurement, and gains evidence by its predictive likelihood. The likeliest is the *leader*:
its pose is reported and mapped. One that falls far behind is begun again from the leader, so that it can come back.
"""

import math
from collections.abc import Mapping, Sequence

import msgspec
import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from hostlink.model.events import Start
from onboard.localisation import tuning
from onboard.localisation.settings import NOISE_KEYS, UNCALIBRATED, MotionSettings
from onboard.localisation.state.blocks import Block, Kind
from onboard.localisation.state.current import SHEAR, speed_sigma_m_s
from onboard.localisation.state.filter import PoseFilter
from onboard.localisation.state.hypotheses import HYPOTHESES, LEVELS, ON_FOOT, prior_weights
from onboard.localisation.state.motion import (
    DRIFT_X,
    DRIFT_Y,
    HEADING,
    ROBOT_STATES,
    TURN_BIAS,
    TURN_SCALE,
    VEER,
    Leg,
    calibration_sigmas,
    leg_variances,
)
from onboard.maths.se2 import wrap
from onboard.runtime.saved_attributes import SavedAttributes

MOST_FILTERS = len(HYPOTHESES)
_SAME_ROBOT = 0.8  # the probability that a saved map was made by this robot, or one like it
_SAVED_WEIGHT = 1e-3  # the probability that a filter needs to be kept in a checkpoint
# A gyro tells the odometry's turning noise far more finely than the hypotheses differ.
_TURN_NOISES = {
    "veer_noise": np.geomspace(HYPOTHESES[0].noise.veer_noise, HYPOTHESES[LEVELS - 1].noise.veer_noise, 13),
    "turn_noise": np.geomspace(HYPOTHESES[0].noise.turn_noise, HYPOTHESES[LEVELS - 1].noise.turn_noise, 13),
}


def student_score(squares: float, log_determinant: float, dimensions: int) -> float:
    """An innovation's log likelihood with heavy tails, up to a constant, from its squared sigmas and its covariance."""
    return -(log_determinant + (tuning.FREEDOM + dimensions) * math.log1p(squares / tuning.FREEDOM)) / 2


def _level(pose: PoseFilter) -> int:
    return HYPOTHESES[pose.number].level


class FilterBank:
    """With no clones there are no loop closures to learn from, and the wheels are taken to be `UNCALIBRATED`."""

    SAVED = SavedAttributes(
        turned_rad=float,
        shifted_m=float,
        driven_m=np.ndarray,
        weighed=int,
        has_fixes=bool,
        _current_m_s=float,
        _top_speed_m_s=float,
        _turn_level_nats=np.ndarray,
    )

    def __init__(self, clones: int) -> None:
        self.clones = clones
        self.leader = PoseFilter(clones)
        self.filters = [self.leader]
        self.reserve: PoseFilter | None = None  # one that was spared a correction; it never leads, nor is given up
        self.evidence = np.zeros(1)  # log probabilities, of which the greatest is 0
        self._weight_sums = np.ones(1)  # over all the measurements, of which the later count for more
        self.weighed = 0  # measurements that have told of the wheels
        self.offsets: list[Floats] = []  # others' arrays with a row for each filter, which follow it when it is copied
        self.travelled_m = 0.0
        self.turned_rad = 0.0  # as the wheels claim
        self.shifted_m = 0.0  # how far fixes have moved a robot whose wheels stood
        self.driven_m = np.zeros(2)  # the sum of the predicted steps, which no correction disturbs
        self.without_odometry = False  # whether the pose follows fixes alone, there being no wheels
        self.motion, self.has_fixes = MotionSettings(), False
        self._may_walk = False  # whether a saved map says that its maker did
        self._top_speed_m_s = self._current_m_s = 0.0  # by the odometry, and the deviation of a current that it gives
        self._turn_level_nats = np.zeros(0)  # of each level of the odometry's turning noise, once a gyro has told of it

    @property
    def clock_s(self) -> float:
        return self.leader.clock_s

    @property
    def weights(self) -> Floats:
        weights = np.exp(self.evidence)
        return np.asarray(weights / weights.sum())

    @property
    def learning(self) -> bool:
        return len(self.filters) > 1

    def contenders(self, leader_fits: bool) -> list[PoseFilter]:
        """Those that are worth a match. One that is far behind, and two levels from the leader, can wait its turn.

        The filter between them would lead first. But unless the `leader_fits`, a much noisier one may be needed now.
        With a gyro they differ mostly in steady errors, which only a filter's own long record shows.
        """
        if len(self._turn_level_nats):
            return list(self.filters)
        level = _level(self.leader)
        is_near = range(level - 1, level + 2 if leader_fits else LEVELS)
        return [
            pose
            for pose, nats in zip(self.filters, self.evidence.tolist(), strict=True)
            if nats > -tuning.BEGUN_AGAIN_NATS
            or pose.number in is_near
            or pose.number >= LEVELS
            or pose is self.reserve
        ]

    def set_motion(self, motion: MotionSettings) -> None:
        """What has been learnt of the odometry's noise stays, so long as it is still to be learnt."""
        self.motion, motions = motion, [motion.with_learnt(each.noise) for each in HYPOTHESES]
        count = MOST_FILTERS if self.has_fixes and "drift_sigma" in motion.learnt_keys else LEVELS + self._may_walk
        if not self.clones or (count < MOST_FILTERS and len(set(motions)) == 1):
            count = 1
        begun = self._resize(prior_weights(motion, HYPOTHESES[:count]))
        for pose, own, hypothesis in zip(self.filters, motions, HYPOTHESES, strict=False):
            pose.current = hypothesis.current
            own = msgspec.structs.replace(own, drift_sigma=self._current_m_s) if pose.current else own
            pose.motion = own if self.clones else motion.with_learnt(UNCALIBRATED)
        for pose in begun:
            if pose.current:
                self.use(SHEAR)
                self._follow_leader(pose)
        self._share_turn_noise()

    @property
    def odometry_weights(self) -> list[float]:
        """Of the hypotheses of its noise, over the drive; none, if nothing has told of them."""
        if not self.weighed or self.without_odometry:
            return []
        sums = np.bincount([_level(pose) if pose.current else pose.number for pose in self.filters], self._weight_sums)
        return list((sums / sums.sum()).tolist())

    def guess_weights(self, weights: Sequence[float]) -> None:
        """Another drive's `odometry_weights`, which are probably of this robot."""
        if not self.learning or self.weighed:
            return
        guess = np.pad(np.array(weights, float), (0, MOST_FILTERS))[:MOST_FILTERS]
        if guess[ON_FOOT] > guess.sum() / LEVELS:
            self._may_walk = True
            self.set_motion(self.motion)
        if (guess := guess[: len(self.filters)]).any():
            priors = (1 - _SAME_ROBOT) * self.weights + _SAME_ROBOT * guess / guess.sum()
            self.evidence = np.log(priors / priors.max())
            self._weight_sums, self.leader = self.weights, self.filters[int(priors.argmax())]

    def expect_current(self) -> None:
        """A fix has come, so the robot is probably outdoors, and a current would show."""
        sigma_m_s = speed_sigma_m_s(self._top_speed_m_s)
        if not self.has_fixes or sigma_m_s > self._current_m_s:
            for pose in (pose for pose in self.filters if pose.current):
                pose.add_noise([DRIFT_X, DRIFT_Y], sigma_m_s**2 - self._current_m_s**2)
            self.has_fixes, self._current_m_s = True, sigma_m_s
            self.set_motion(self.motion)

    def learn_turn_noise(self, leg: Leg, innovation_rad: float, variance_rad2: float) -> None:
        """From the leader's innovation of a gyro's turn over a leg.

        A gyro shows the odometry's white noise at once, but not its steady errors, which its own bias hides. So all the
        filters take the noise that it shows, and go on differing in those.
        """
        if not self.learning:
            return
        rest_rad2 = max(variance_rad2 - leg_variances(self.leader.motion, leg)[1], 1e-12)
        stated_rad2 = leg_variances(self.motion.with_learnt(MotionSettings()), leg)[1]
        amounts = np.isin(list(_TURN_NOISES), self.motion.learnt_keys) * np.array([leg.length_m, abs(leg.turn_rad)])
        variances = rest_rad2 + stated_rad2 + amounts @ np.square(list(_TURN_NOISES.values()))
        # The filters need a variance, which is more than the square of Student's scale.
        scales_rad2 = (variances * (1 - 2 / tuning.FREEDOM)).tolist()
        scores = np.array([student_score(innovation_rad**2 / each, math.log(each), 1) for each in scales_rad2])
        nats = (self._turn_level_nats if len(self._turn_level_nats) else 0.0) + tuning.HEADING_TEMPERING * scores
        self._turn_level_nats = np.maximum(nats - nats.max(), -tuning.GIVEN_UP_NATS)
        self._share_turn_noise()

    def _share_turn_noise(self) -> None:
        if self.learning and len(self._turn_level_nats):
            weights = np.exp(self._turn_level_nats) / np.exp(self._turn_level_nats).sum()
            learnt = self.motion.learnt_keys
            noises = {key: math.sqrt(weights @ levels**2) for key, levels in _TURN_NOISES.items() if key in learnt}
            for pose in self.filters:
                pose.motion = msgspec.structs.replace(pose.motion, **noises)

    def _resize(self, priors: Floats) -> list[PoseFilter]:
        """To as many filters as there are priors. Returns the new ones, which are copies of the leader."""
        count, leader = len(priors), self.leader
        if count == len(self.filters):
            return []
        self.reserve = self.reserve if count > len(self.filters) else None
        kept = min(len(self.filters), count) * (self.learning and count > 1)
        begun = [PoseFilter(self.clones, number) for number in range(kept, count)]
        for pose in begun:
            self._copy(leader, pose)
        logs = np.r_[np.log(self.weights[:kept] + 1e-300), np.log(priors[kept:])]
        self.filters, self.evidence = self.filters[:kept] + begun, logs - logs.max()
        self._weight_sums = np.r_[self._weight_sums[:kept], self.weights[kept:]]
        if leader not in self.filters:  # the middle hypothesis is the least wrong, whichever turns out to be right
            self.leader = self.filters[int(np.searchsorted(np.cumsum(self.weights), 0.5))]
        return begun

    def use(self, block: Block) -> None:
        """Allocate a block in every filter, if it is not there yet."""
        for pose in self.filters:
            pose.use(block)

    def hold_pose(self, block: Block) -> None:
        """Copy the present pose into a block, for a later factor's `Held` key."""
        for pose in self.filters:
            pose.use(block)
            pose.hold_pose(block)

    def restart(self, start: Start) -> None:
        self.without_odometry = False
        for pose in self.filters:
            pose.restart(start, pose.motion)

    def set_without_odometry(self, carried: bool) -> None:
        if carried != self.without_odometry and self.learning:
            self.without_odometry = carried
            for pose in self.filters:
                pose.set_free_motion(tuning.CARRIED_ACCELERATIONS[_level(pose)] * carried)

    def advance(self, leg: Leg) -> None:
        before_m = self.leader.position_m.copy()
        heading_rad2 = self.unmeasured_variances(leg.duration_s)[1]
        for pose in self.filters:
            pose.advance(leg)
            if heading_rad2:
                pose.add_noise([HEADING], heading_rad2)
        self.turned_rad += leg.turn_rad
        self._top_speed_m_s = max(self._top_speed_m_s, leg.length_m / max(leg.duration_s, 0.05))
        self.driven_m += self.leader.position_m - before_m
        self.travelled_m += math.dist(before_m, self.leader.position_m) if self.without_odometry else leg.length_m

    def unmeasured_variances(self, duration_s: float) -> tuple[float, float]:
        """With no wheels: the random walks in position and heading that are most like the motion of late."""
        if not self.without_odometry:
            return 0.0, 0.0
        speed_m2_s2 = float(self.leader.mean[DRIFT_X] ** 2 + self.leader.mean[DRIFT_Y] ** 2)
        unsure_m2_s2 = 2 * float(self.leader.covariance[DRIFT_X, DRIFT_X])
        # Until it is plainly under way, it may be a parked robot whose board has yet to speak.
        turn_noise = tuning.CARRIED_TURN_NOISE * (speed_m2_s2 > tuning.OUTLIER_SIGMAS**2 * unsure_m2_s2)
        return (speed_m2_s2 + unsure_m2_s2) * tuning.CARRIED_STRAIGHT_S * duration_s, turn_noise**2 * duration_s

    @property
    def arm_share(self) -> float:
        """Of a lever arm, what is left on average: none, if neither odometry nor a compass says which way it points."""
        return float(not self.without_odometry or bool(self.leader.of_kind(Kind.HEADING_OFFSET)))

    def unseen_reach_m(self, duration_s: float) -> float:
        """With no wheels: how far the sensor may have gone unseen."""
        speed_m_s = math.hypot(*self.leader.mean[[DRIFT_X, DRIFT_Y]], tuning.CARRIED_SPEED_M_S)
        return speed_m_s * min(duration_s, tuning.LONGEST_CARRIED_S)

    def weigh(self, log_likelihoods: Sequence[float] | Floats, most_nats: float = tuning.MOST_NATS_AT_ONCE) -> None:
        """Take in each filter's log likelihood of one measurement. It may be an outlier, so its cost is capped."""
        if self.learning:
            self.evidence += np.maximum(np.subtract(log_likelihoods, max(log_likelihoods)), -most_nats)
            self.evidence -= self.evidence.max()
            self._weight_sums += self.weights * math.sqrt(self._weight_sums.sum())
            self.weighed += 1

    def weigh_some(self, poses: Sequence[PoseFilter], log_likelihoods: Floats, most_nats: float) -> None:
        """`weigh`, for a measurement that only the `contenders` took. The others begin again from the leader."""
        nats = np.full(len(self.filters), -math.inf)
        nats[[pose.number for pose in poses]] = log_likelihoods
        self.weigh(nats, most_nats)
        for pose in self.filters:
            if pose not in poses:
                self._begin_again(pose)

    def choose_leader(self) -> None:
        """Call when all the filters have taken the same measurements."""
        if not self.learning:
            return
        rivals = [pose for pose in self.filters if pose is not self.reserve]
        nats, leading = self.evidence.tolist(), self.leader.number
        for number in range(len(nats)):
            nats[number] -= tuning.LEADER_NATS[number > leading] * (number != leading)
        self.leader = leader = max(rivals, key=lambda pose: nats[pose.number])
        for pose in rivals:
            if self.evidence[pose.number] < -tuning.GIVEN_UP_NATS and pose is not leader:
                self._begin_again(pose)

    def keep_reserve(self) -> None:
        """Before a correction that may have to be undone: the least likely filter keeps the leader's belief."""
        if self.learning and self.reserve is None:
            others = (pose for pose in self.filters if pose is not self.leader)
            self.reserve = min(others, key=lambda pose: self.evidence[pose.number])
            self._follow_leader(self.reserve)
            self.evidence[self.reserve.number] = -tuning.GIVEN_UP_NATS

    def fall_back(self) -> None:
        """Every filter takes up the belief of the `reserve`."""
        assert self.reserve is not None
        leader, self.leader = self.leader, self.reserve
        for pose in self.filters:
            self._follow_leader(pose)
        self.leader, self.reserve = leader, None

    def covariance(self) -> Floats:
        """Of x, y and heading about the leader's, over all the hypotheses."""
        if not self.learning:
            return self.leader.reported_covariance()
        covariance = np.zeros((3, 3))
        for pose, weight in zip(self.filters, self.weights.tolist(), strict=True):
            if weight > 1e-5:
                apart = pose.mean[:3] - self.leader.mean[:3]
                apart[HEADING] = wrap(apart[HEADING])
                covariance += weight * (pose.reported_covariance() + apart[:, None] * apart)
        return tuning.LEARNT_WIDENING * covariance

    def learnt_motion(self) -> MotionSettings:
        """Each learnt key is the hypotheses' geometric mean over the drive, with sigmas that hold the biases found."""
        noises = np.array([[getattr(pose.motion, key) for key in NOISE_KEYS] for pose in self.filters])
        means = dict(
            zip(NOISE_KEYS, np.exp(self._weight_sums @ np.log(noises + 1e-300) / self._weight_sums.sum()), strict=True)
        )
        for key, state in (("turn_bias_sigma", TURN_BIAS), ("turn_scale_sigma", TURN_SCALE), ("veer_sigma", VEER)):
            means[key] = math.hypot(means[key], self.leader.mean[state])
        means["drift_sigma"] = self.leader.motion.drift_sigma
        rounded = {key: float(f"{mean:.2g}") * bool(mean > 1e-9) for key, mean in means.items()}
        return self.leader.motion.with_learnt(msgspec.structs.replace(self.leader.motion, **rounded))

    def arrays(self) -> dict[str, NDArray]:
        """The leader's. Without `rival_arrays`, the others begin again from it."""
        evidence = self.evidence if self.learning else np.zeros(0)
        progress = np.array([self.clock_s, self.travelled_m, self.leader.heading_is_measured])
        return self.leader.arrays() | {"progress": progress, "evidence": evidence.copy()}

    def rival_arrays(self, sizes: Sequence[int]) -> dict[str, NDArray]:
        """Of the other filters that have a chance, given how many rows of each of the `offsets` are in use.

        Each is as large as the leader, and one with no chance would soon be begun again from it anyway.
        """
        leader = self.leader
        numbers = [
            pose.number for pose in self.filters if pose is not leader and self.weights[pose.number] > _SAVED_WEIGHT
        ]
        rivals = [self.filters[number].arrays() for number in numbers]
        arrays = {name: np.array([rival[name] for rival in rivals]) for name in ("mean", "covariance")}
        for table, (offsets, size) in enumerate(zip(self.offsets, sizes, strict=True)):
            arrays[f"offsets/{table}"] = (offsets[numbers, :size] - offsets[leader.number, :size]).astype(np.float32)
        own = {"numbers": [leader.number, *numbers], "weight_sums": self._weight_sums, "carried": self.without_odometry}
        return arrays | {name: np.array(value) for name, value in own.items()}

    def restore_rivals(self, arrays: Mapping[str, NDArray]) -> None:
        """Call after `restore`, and after the leader's `offsets` are restored into all their rows."""
        if len(arrays["weight_sums"]) != len(self.filters):
            return
        (leading, *numbers), self._weight_sums = arrays["numbers"].tolist(), arrays["weight_sums"].copy()
        self._copy(self.leader, self.filters[leading])
        self.leader, self.without_odometry = self.filters[leading], bool(arrays["carried"])
        for pose in self.filters:
            pose.acceleration_noise = tuning.CARRIED_ACCELERATIONS[_level(pose)] * self.without_odometry
            self._follow_leader(pose)
        blocks = {"blocks": self.leader.arrays()["blocks"]}
        for rival, number in enumerate(numbers):
            self.filters[number].restore({name: arrays[name][rival] for name in ("mean", "covariance")} | blocks)
            for table, offsets in enumerate(self.offsets):
                differences = arrays[f"offsets/{table}"][rival]
                offsets[number, : len(differences)] += differences

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self.has_fixes = len(arrays["evidence"]) == MOST_FILTERS
        self._may_walk = len(arrays["evidence"]) == ON_FOOT + 1
        self.set_motion(self.motion)
        if len(arrays["evidence"]) == len(self.filters):
            self.evidence[:] = arrays["evidence"]
            self._weight_sums = self.weights
        self.leader = leader = self.filters[int(self.evidence.argmax())]
        leader.clock_s, self.travelled_m, measured = arrays["progress"].tolist()
        leader.heading_is_measured = bool(measured)
        leader.restore(arrays)
        if len(self.filters) == MOST_FILTERS:
            leader.use(SHEAR)
        self.without_odometry = False
        for pose in self.filters:
            pose.acceleration_noise = 0.0
            self._follow_leader(pose)

    def _begin_again(self, pose: PoseFilter) -> None:
        self._follow_leader(pose)
        self.evidence[pose.number] = -tuning.BEGUN_AGAIN_NATS - max(abs(_level(pose) - _level(self.leader)), 1)

    def _follow_leader(self, pose: PoseFilter) -> None:
        self._copy(self.leader, pose)
        # Worse wheels than the leader's may have biases that it ruled out.
        more = calibration_sigmas(pose.motion) ** 2 - calibration_sigmas(self.leader.motion) ** 2
        pose.add_noise(range(TURN_BIAS, ROBOT_STATES), np.maximum(more, 0.0))
        if bool(pose.current) != bool(self.leader.current):
            pose.forget_current()

    def _copy(self, source: PoseFilter, target: PoseFilter) -> None:
        target.copy(source)
        for offsets in self.offsets:
            offsets[target.number] = offsets[source.number]
