"""The pose from motion, measured headings and fixes: what the localiser and the paper's filter share."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats, PoseState
from hostlink.model.events import Fix, Start
from onboard.field.multichannel import MultiChannelMap
from onboard.localisation import tuning
from onboard.localisation.calibration.mounts import Mounts
from onboard.localisation.log import Drove, FixChecked, Jumped, Log, PickedUp, Started
from onboard.localisation.sensors.compass import CompassFusion
from onboard.localisation.sensors.fix_jumps import UNREACHABLE, FixJumps, Reach
from onboard.localisation.sensors.fixes import GATED, OVERRULED, TOO_LATE, FixGate
from onboard.localisation.sensors.frame_finder import FrameFinder
from onboard.localisation.sensors.gyro import GyroFusion
from onboard.localisation.settings import MotionSettings
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.clones import ClonePool
from onboard.localisation.state.filter import PoseFilter
from onboard.localisation.state.frame_move import FrameMove
from onboard.localisation.state.motion import HEADING, Leg
from onboard.localisation.verdict import Evidence
from onboard.maths.se2 import wrap
from onboard.runtime.named_arrays import prefixed, section
from onboard.runtime.saved_attributes import SavedAttributes, restore_running_state, running_state

_LEAP_SIGMAS, _LEAP_RAD = 4.0, 0.3  # a correction beyond these means that the robot was moved


class Tracker:
    """It keeps no samples. A subclass adds the field, and overrides the methods that must then do more."""

    SAVED = SavedAttributes(aided_s=float, awaits_fix=bool, evidence=Evidence)

    def __init__(self, clones: int, maps: MultiChannelMap, mounts: Mounts, counts: Counter[str]) -> None:
        self.maps, self.mounts, self.counts = maps, mounts, counts
        self.log, self.evidence = Log(), Evidence()
        self.bank = bank = FilterBank(clones)
        self.pool = ClonePool(bank, maps.spacing_m)
        self.gyro, self.compass = GyroFusion(bank, self.log, counts), CompassFusion(bank, self.log, counts)
        self.fixes, self.fix_jumps = FixGate(bank, mounts.gps_arm, counts), FixJumps()
        self.frame_finder = FrameFinder(bank, self.pool, self.fixes, counts)
        self.frame = self.frame_finder.alignment
        self.awaits_fix = False  # to say whether the robot moved during a jump of the clock
        self.aided_s = -math.inf
        self._predicted_m = np.zeros(2)  # the last reported position, moved on by odometry alone

    @property
    def pose(self) -> PoseFilter:
        return self.bank.leader

    @property
    def lost(self) -> bool:
        return False

    @property
    def has_map(self) -> bool:
        """Whether there is one to search."""
        return False

    @property
    def state(self) -> PoseState:
        if self.lost:
            return PoseState.LOST
        if self.bank.clock_s - self.aided_s <= tuning.AIDED_S:
            return PoseState.FIELD_AIDED
        return PoseState.FIXES if self.fixes.fresh else PoseState.DEAD_RECKONING

    def report(self) -> tuple[Floats, Floats, PoseState]:
        """The pose, its covariance and its state. A correction since the last report, but for a fix's, is an aid."""
        pose = self.pose.reported_mean()[:3]
        if not self.fixes.fresh and math.dist(self._predicted_m, pose[:2]) > tuning.JUMP_M:
            self.aided_s = self.bank.clock_s
        self._predicted_m[:] = pose[:2]
        return pose, self.covariance(), self.state

    def covariance(self) -> Floats:
        """Of x, y and heading."""
        frame = self.frame.covariance(complex(*self.pose.position_m), self.pose.covariance)
        return np.asarray(self.filter_covariance() + self.fix_jumps.covariance() + frame)

    def advance(self, leg: Leg) -> None:
        self._predicted_m -= self.pose.position_m
        self.bank.advance(leg)
        self._predicted_m += self.pose.position_m
        if self.log.listener:
            self.log(Drove(leg, self.pose.mean[:3].copy(), self.bank.unmeasured_variances(leg.duration_s)))

    def choose_leader(self) -> None:
        """Call after each event."""
        self.bank.choose_leader()

    def set_motion(self, motion: MotionSettings) -> None:
        self.bank.set_motion(motion)
        self.log(motion)

    def set_mounts(self, mounts: Mounts) -> None:
        """A lever arm that is now stated, or no longer is, forgets what was learnt of it."""
        self.mounts, self.fixes.arm = mounts, mounts.gps_arm
        for block in (mounts.field_arm.block, mounts.gps_arm.block):
            for pose in self.bank.filters:
                if pose.has(block) and pose.block_covariance(block).any() != any(block.sigmas):
                    pose.reset(pose.states(block), block.sigmas)

    def start(self, start: Start, motion: MotionSettings) -> Start:
        """Put the robot somewhere. Returns the start as it was taken."""
        self.leave()
        self.bank.set_motion(motion)
        if "position" not in start.unknown:
            self.fix_jumps.trust_stated(start, self.bank.clock_s)
        elif start.from_fixes:
            self.fix_jumps.trust_guess(start, self.bank.clock_s)
        start = self.resolve_start(start)
        self.bank.restart(self.frame.within(start))
        self._predicted_m[:] = self.pose.position_m
        self.log(Started(start, self.pose.mean[:3].copy()))
        return start

    def doubt(self) -> None:
        """The robot may have gone anywhere, though it probably has not."""
        self.fix_jumps.restart()
        self.awaits_fix = True

    def carried(self) -> None:
        """The robot may have been moved anywhere."""
        self.leave()
        if self.frame.has_fixes:
            self.frame_finder.settle()
        self.lose()
        self.log(PickedUp(searched=self.lost))

    def unseen_motion(self, fix: Fix) -> Leg | None:
        """If the first fix after a jump of the clock disagrees, the robot drove on: a leg that allows for that."""
        awaited, self.awaits_fix = self.awaits_fix, False
        if not awaited or self.frame.unknown or self.lost:
            return None
        moved_m2 = math.dist((fix.x_m, fix.y_m), self.pose.position_m) ** 2
        least_m2 = float(np.linalg.eigvalsh(self.pose.position_covariance_m2)[0])
        if moved_m2 <= tuning.FIX_GATE * (least_m2 + fix.sigma_m**2):
            return None
        return Leg(0.0, 0.0, 0.0, unseen=(moved_m2, math.pi**2 / 3))

    def take_fix(self, fix: Fix, age_s: float, has_odometry: bool) -> FrameMove | None:
        """Returns how the whole track and map have moved, if this fix has helped to find their frame."""
        age_s += self.mounts.gps_lag_s
        self.log(factor := self.fixes.factor(fix, age_s))  # a smoother judges every fix for itself
        if (reach := self.fix_jumps.judge(fix, self.bank.clock_s)) is Reach.REFUSED:
            self.counts[UNREACHABLE] += 1
            self._note_fix(agreed=False)
            return None
        if reach is Reach.NEW_FRAME and self.frame_may_move:
            self.frame.begin(Start(0.0, 0.0, 0.0, 0.0, unknown=("position", "heading")))
        if self.lost:
            self.frame.cancel()  # the robot is not on the track that fixes would be fitted to
        if self.frame_finder.wants(fix, has_odometry):
            if move := self.frame_finder.take(fix, age_s, has_odometry):
                self.follow_frame(move)
            return move
        if has_odometry:
            self.bank.expect_current()
        self.before_fix(fix, age_s)
        before = self.belief()
        outcome = self.fixes.apply(factor, age_s)
        self.after_fix(overruled=outcome == OVERRULED)
        if outcome == OVERRULED or (before[2] and not self.lost):
            self.log_leap(before)
        self.evidence.moves += outcome == OVERRULED and not before[2]
        self.evidence.late_fixes += outcome == TOO_LATE
        if outcome != TOO_LATE:
            self._note_fix(agreed=outcome != GATED)
        return None

    def reset_map(self) -> None:
        self.aided_s = -math.inf
        self.maps.reset()

    def warnings(self) -> list[str]:
        perfect = ["[motion] says that the odometry has no error at all; to learn it, write learn = true"]
        unturned = ["the fixes do not show the robot's heading yet, so the map may be turned: drive further"]
        return (
            perfect * self.pose.motion.claims_perfection
            + unturned * (self.frame.has_fixes and self.has_map)
            + self.fix_jumps.warnings()
            + self.gyro.unit.warnings()
            + self.compass.check.warnings()
        )

    def arrays(self) -> dict[str, NDArray]:
        """By the names that checkpoints use."""
        running = running_state(self.parts()) | prefixed("rivals", self.bank.rival_arrays(self.pool.sizes))
        return prefixed("pose", self.bank.arrays()) | prefixed("running", running)

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        """A migrated state has no running part, and goes on as after a break in the track."""
        self.bank.restore(section(arrays, "pose"))
        self.fixes.forget()
        self.fix_jumps.restart()
        self.frame.cancel()
        self.restore_field(arrays)
        self.restart_sensors()
        if running := section(arrays, "running"):
            self.bank.restore_rivals(section(running, "rivals"))
            restore_running_state(self.parts(), running)
        self.bank.set_motion(self.bank.motion)  # with the noise that a gyro has shown
        self.set_mounts(self.mounts)
        self._predicted_m[:] = self.pose.position_m

    def parts(self) -> dict[str, Any]:
        """All that has a running state, by name."""
        parts = {"localiser": self, "bank": self.bank, "gate": self.fixes, "jumps": self.fix_jumps, "frame": self.frame}
        return parts | prefixed("gyro", self.gyro.parts()) | prefixed("compass", self.compass.parts())

    def _note_fix(self, agreed: bool) -> None:
        self.log(FixChecked(agreed))
        if not self.lost:
            self.evidence.fixes += 1
            self.evidence.refused_fixes += not agreed

    def belief(self) -> tuple[Floats, Floats, bool]:
        return self.pose.mean[:3].copy(), np.abs(self.pose.covariance.diagonal()[:3]), self.lost

    def log_leap(self, before: tuple[Floats, Floats, bool]) -> bool:
        """If the pose has moved further since that `belief` than errors of the odometry explain. True if so."""
        (pose, variances, _), spacing_m = before, self.maps.spacing_m
        leap_m, turn_rad = math.dist(self.pose.position_m, pose[:2]), wrap(self.pose.heading_rad - pose[HEADING])
        moved = leap_m > _LEAP_SIGMAS * math.sqrt(variances[:2].mean()) + spacing_m
        if leapt := moved or abs(turn_rad) > _LEAP_SIGMAS * math.sqrt(variances[HEADING]) + _LEAP_RAD:
            self.log(Jumped(leap_m + spacing_m))
        return leapt

    # What follows is for a subclass to extend.

    @property
    def frame_may_move(self) -> bool:
        """Whether fixes in another frame may move all that has been mapped."""
        return False

    def filter_covariance(self) -> Floats:
        return self.bank.covariance()

    def resolve_start(self, start: Start) -> Start:
        """Decide how what is unknown of a start will be found. Here it is not."""
        self.frame.cancel()
        return start

    def lose(self) -> None:
        lattice = self.maps.grid()
        for pose in self.bank.filters:
            pose.widen(lattice.spacing_m * max(lattice.nx, lattice.ny) / 2, 1.0)

    def follow_frame(self, move: FrameMove) -> None:
        self.log(move)

    def before_fix(self, fix: Fix, age_s: float) -> None:
        """The filters are about to take a fix."""

    def after_fix(self, overruled: bool) -> None:
        if overruled:
            self.restart_sensors()

    def restore_field(self, arrays: Mapping[str, NDArray]) -> None:
        """The filters are restored, and the running state is not yet."""

    def leave(self) -> None:
        """The robot is about to be somewhere else."""
        self.aided_s = -math.inf
        self.fixes.forget()
        self.fix_jumps.restart()
        self.restart_sensors()

    def restart_sensors(self) -> None:
        self.gyro.restart()
        self.compass.restart()
