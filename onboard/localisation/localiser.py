"""The localiser: a tracker that also keeps samples, closes loops with them, and searches for itself when it is lost."""

import math
from collections import Counter, deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from hostlink.model.events import Fix, Start
from onboard.field.multichannel import MultiChannelMap
from onboard.field.settings import TrendSettings
from onboard.frontend.front_end import FrontEnd
from onboard.frontend.outliers import Odometry, Retraction
from onboard.frontend.sampler import MEAN_TURN, FieldSample
from onboard.localisation import tuning
from onboard.localisation.calibration.mounts import Mounts
from onboard.localisation.calibration.online import SelfCalibration
from onboard.localisation.calibration.terms import Effect
from onboard.localisation.log import Mode, Remounted, Sampled
from onboard.localisation.loop_closure.closure import LoopClosure
from onboard.localisation.robot_guess import RobotGuess
from onboard.localisation.samples.channel_model import ChannelModel
from onboard.localisation.samples.map_writer import MapWriter
from onboard.localisation.samples.site_map import SiteMap, no_views
from onboard.localisation.samples.store import SampleStore
from onboard.localisation.search.long_loops import LongLoops
from onboard.localisation.search.relocaliser import TIMES_LOST, WHILE_LOST, Relocaliser
from onboard.localisation.sensors.camera.visual_heading import VisualHeading
from onboard.localisation.sensors.vector_sensors import VectorSensors
from onboard.localisation.settings import MotionSettings
from onboard.localisation.state.frame_move import FrameMove
from onboard.localisation.state.motion import Leg
from onboard.localisation.tracker import Tracker
from onboard.localisation.verdict import OTHER_SITE_SAMPLES, Evidence
from onboard.runtime.named_arrays import prefixed, section
from onboard.runtime.saved_attributes import SavedAttributes
from onboard.vision.alignment import as_view


class Localiser(Tracker):
    """Unless it `uses_field`, samples are only mapped, and never move the pose. Only `_enter` changes its mode."""

    SAVED = SavedAttributes(
        aided_s=float, awaits_fix=bool, evidence=Evidence, _sure_views=int, _on_saved_map=bool, _was_sure=bool
    )

    def __init__(
        self,
        maps: MultiChannelMap,
        front_end: FrontEnd,
        trend: TrendSettings | None,
        mounts: Mounts,
        uses_field: bool,
        counts: Counter[str],
    ) -> None:
        super().__init__(tuning.CLONES, maps, mounts, counts)
        self._front_end, self._uses_field = front_end, uses_field
        bank, pool = self.bank, self.pool
        self.mode = Mode.TRACKING
        self.store = store = SampleStore(bank, pool, maps.table, front_end.vectors, mounts.field_arm.block, counts)
        self.writer = MapWriter(bank, store, maps, counts)
        self.model = ChannelModel(maps, trend)
        self.camera = VisualHeading(bank, pool, maps.spacing_m, self.log, counts)
        self.vectors = VectorSensors(bank, store, self.model, steers=uses_field)
        # With a [trend], the user has said that a level which changes is the field's own.
        self.left_out = (Effect.OFFSET, Effect.GAIN, Effect.DRIFT) * bool(trend) if uses_field else tuple(Effect)
        self._self_calibration = SelfCalibration(
            bank, store, self.model, self.writer, self.vectors, self.log, self.left_out
        )
        self._loop_closure = LoopClosure(bank, pool, store, self.model)
        self._long_loops = LongLoops(bank, pool, store, self.model, counts)
        self._search = Relocaliser(bank, self.fixes, store, self.model, maps)
        self.fixed: SiteMap | None = None  # the map, if it must not change
        self._on_saved_map = False  # whose frame must then stay as it is
        self._sure_views = 0  # how many had been stored when it was last tracking
        self._was_sure = False  # whether only its readings made it lost, and its last samples may be misplaced
        self.set_mounts(mounts)

    @property
    def lost(self) -> bool:
        return self.mode is Mode.LOST

    @property
    def has_map(self) -> bool:
        return self.store.size >= tuning.BLOCK_SAMPLES

    @property
    def odometry(self) -> Odometry:
        bank = self.bank
        return Odometry(bank.clock_s, bank.travelled_m + bank.shifted_m, self.pose.heading_rad, bank.driven_m)

    @property
    def _placed(self) -> bool:
        """Whether the pose is sure enough for readings to be tied to it."""
        return not (self.lost or self._search.holds_samples)

    def advance(self, leg: Leg) -> None:
        super().advance(leg)
        self.camera.follow(leg)

    def choose_leader(self) -> None:
        """Not while the leader holds a match that the other filters have not had, or a search depends on it.

        A check gives way, though, to a filter that plainly explains the readings.
        """
        is_beaten = not self.lost and self.bank.evidence[self.pose.number] < -tuning.MOST_NATS_AT_ONCE
        if (self._placed or is_beaten) and not self._loop_closure.open:
            leader = self.pose
            self.bank.choose_leader()
            if self.pose is not leader and self.mode is Mode.CHECKING:  # the particles followed the old leader
                self._enter(Mode.CHECKING, max(self._search.unmoved, tuning.UNMOVED_ON_SUSPICION))

    def take_frame(self, turns_ahead_rad: Callable[[Floats], Floats], blocked: bool) -> float:
        """Take in the front end's newest frame. Returns the distance that spinning wheels have falsely claimed."""
        extractor, camera = self._front_end.channels.extractor, self.camera
        if not self._uses_field or extractor.grey is None:
            return 0.0
        view, turns = as_view(extractor.grey), camera.turns_measured
        false_m = camera.take(view, extractor.mask, extractor.mask_views, turns_ahead_rad, self._placed, blocked)
        if false_m or camera.turns_measured > turns:
            self.aided_s = self.bank.clock_s
        return false_m

    def retract(self, retraction: Retraction) -> None:
        """Take wild readings out of the samples, and out of all that was learnt from them."""
        self.log(retraction)
        if self.writer.retract(retraction):
            self.vectors.forget(retraction.channel)
            self.model.learn_afresh(self.store, retraction.channel)
            self._resume(self.lost, self._search.unmoved)

    def check_pose(self) -> None:
        """The readings suggest a move. Only a channel that has been seen to repeat may speak against the odometry."""
        repeats = self.model.peak_repeatability.max() > tuning.SUSPECTING_REPEATABILITY
        if repeats and self.mode is Mode.TRACKING and not self.fixes.fresh:
            self._enter(Mode.CHECKING, tuning.UNMOVED_ON_SUSPICION)

    def note_step(self) -> None:
        """A reading has jumped, as when the robot is moved. A false loop closure shows only by degrees."""
        self.bank.reserve = None
        self.check_pose()

    def take_vectors(self, readings: Mapping[int, complex]) -> None:
        """As a compass, on new ground. Elsewhere the field is no longer a fresh draw, and matches give the heading."""
        if self._placed and self._self_calibration.knows_units and not self._loop_closure.on_old_ground:
            self.vectors.take(readings, self._front_end.sampler.velocity_m_s)

    def take_sample(self, sample: FieldSample) -> None:
        """Give it to any search. Then, unless the robot is lost, keep it and match it with earlier passes."""
        sample.conditions[MEAN_TURN] *= self.bank.arm_share
        self.log(Sampled(sample, self.pose.heading_rad, self.store.added + 1))
        self._loop_closure.contradictions *= not self.fixes.fresh
        if self._self_calibration.check_units(sample, self.lost):
            self._resume(self.lost, self._search.unmoved)
        # A lost robot need not wait for its units, since other ones start the search again.
        if self.lost or (self.mode is Mode.CHECKING and self._self_calibration.knows_units):
            self._search.take_sample(sample)
        if self.mode is Mode.CHECKING and (mode := self._search.outcome()) is not Mode.CHECKING:
            self._end_check(mode)
        elif self._loop_closure.contradictions >= tuning.LOST_CONTRADICTIONS and not self.lost:
            self._end_check(Mode.LOST, tuning.LOST_BELOW)
        if self.mode is Mode.TRACKING:
            self._long_loops.age()
        self.evidence.samples += 1
        if self.lost:
            self._search_on()
        else:
            self._close_loop(sample)

    def update_map(self, spare: bool) -> None:
        """One step's work on the map; less, unless the step has time to `spare`."""
        self.writer.step(not self._search.holds_samples, spare)

    def set_mounts(self, mounts: Mounts) -> None:
        """The samples so far stay where the sensors were stated to be then."""
        self.bank.use(mounts.field_arm.block)
        if self.store.calibration.contradicts(mounts.terms, mounts.field_arm.stated_m):
            self.log(Remounted(self.store.calibration, self.store.arm_m()))
            self.store.freeze()
        super().set_mounts(mounts)
        self.store.arm = mounts.field_arm.block
        self.store.calibration.state(mounts.terms, mounts.field_arm.stated_m)

    def start(self, start: Start, motion: MotionSettings) -> Start:
        start = super().start(start, motion)
        wide_m = tuning.FOUND_CELLS * self.maps.spacing_m
        if self._uses_field and (start.sigma_m > wide_m or start.heading_sigma_rad > tuning.WIDE_START_RAD):
            self._break_trail()
            grid = self.maps.grid()
            anywhere = start.sigma_m >= tuning.ANYWHERE_SHARE * grid.spacing_m * math.hypot(grid.nx, grid.ny)
            self._enter(Mode.LOST, 0.0 if anywhere and start.heading_sigma_rad >= math.pi else 1.0)
        return start

    def doubt(self) -> None:
        super().doubt()
        self.note_step()

    def reset_map(self) -> None:
        self._break_trail()
        self._enter(Mode.TRACKING)
        self.store.clear()
        self._on_saved_map, self.store.calibration.earlier_arms = False, []
        self.writer.begin_on_saved()
        self.camera.forget()
        self.model.clear()
        self.evidence = Evidence()
        self._self_calibration.begin_visit()
        super().reset_map()

    def take_site_map(self, ground: SiteMap, fixed: bool) -> None:
        """Go on from a saved map's samples and views. A `fixed` one is taken as it stands."""
        self._loop_closure.withdraw()
        self._break_trail()
        self._enter(Mode.TRACKING)
        self.fixed, self._on_saved_map = ground if fixed else None, len(ground.samples.poses) > 0
        if self._on_saved_map:
            self.frame.cancel()
        ground = ground.with_clones(1 if fixed else tuning.CLONES)
        for pose in self.bank.filters:
            pose.replace_clones(ground.clone_poses, ground.covariance * (not fixed))
            pose.clock_s = max(pose.clock_s, float(ground.samples.clocks_s.max(initial=0.0)))
        self.pool.let_go()
        self.pool.hold(self, range(len(ground.clone_poses) * fixed))
        self.store.take(ground.samples, fixed)
        self.camera.views.take(ground.views if self._uses_field else no_views(), fixed)
        self.writer.begin_on_saved()
        self.evidence = Evidence()
        self._self_calibration.begin_visit()
        self.vectors.guess(ground.hard_irons)
        self.restart_sensors()

    def take_guess(self, guess: RobotGuess) -> None:
        """What the saved map that was just taken says of its robot."""
        guess.apply(self.bank, self.store, self.left_out, self.model.of_camera)

    def search_anywhere(self) -> None:
        """The robot is lost on a map that it has just been given."""
        self._enter(Mode.LOST, tuning.LOST_BELOW)

    def covariance(self) -> Floats:
        """A fixed map is taken as exact, so the error that it has there is added."""
        covariance = super().covariance()
        if self.fixed and len(self.fixed.clone_poses) and not self.fixes.fresh:
            clone = int(((self.fixed.clone_poses[:, :2] - self.pose.position_m) ** 2).sum(axis=1).argmin())
            covariance = covariance + self.fixed.covariance[3 * clone :, 3 * clone :][:3, :3]
        return covariance

    def warnings(self) -> list[str]:
        spinning = ["the wheels turn and the view stands still: the robot is stuck, or the camera has frozen"]
        return super().warnings() + spinning * self.camera.spin.spinning

    def arrays(self) -> dict[str, NDArray]:
        channels, arrays = len(self.maps.numbers), super().arrays()
        arrays["waiting"] = np.array(self.store.waiting, np.int64)
        arrays["progress"] = np.array([self.store.track_m])
        store, arm_m = self.store, self.pose.estimates()[self.store.arm.name]
        arrays["robot"] = RobotGuess.of(
            self.bank.odometry_weights, arm_m, store.calibration, store.last_clock_s
        ).array()
        arrays["screen"] = self._front_end.outliers.statistics(channels)
        arrays |= prefixed("ledger", self.store.arrays(channels)) | prefixed("vectors", self.vectors.arrays())
        if self._uses_field:
            arrays |= prefixed("character", self.model.arrays(channels))
            arrays |= prefixed("views", self.camera.views.arrays()) | prefixed("mount", self.camera.mount.arrays())
            arrays["lost"] = np.array(int(self.lost))
        return arrays | {"running/unmoved": np.array(self._search.unmoved)}

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self._loop_closure.withdraw()
        self._enter(Mode.TRACKING)
        super().restore(arrays)
        if "running/unmoved" in arrays:
            self.store.hold_clones()
            self._loop_closure.hold_clones()
        lost, sure_views = bool(arrays.get("lost", False)), self._sure_views
        self._resume(lost, float(arrays.get("running/unmoved", not lost)))
        self._sure_views = sure_views

    def _enter(self, mode: Mode, unmoved: float | None = None) -> None:
        """With `unmoved`, the probability that the pose is right, a new search begins. That needs a map."""
        if self.mode is Mode.TRACKING:
            self._sure_views = self.camera.views.added
        if mode is Mode.TRACKING or not self.has_map:
            mode = Mode.TRACKING
            self._search.end()
        elif unmoved is not None:
            self.writer.write_due()
            self._search.begin(unmoved, tuning.SUSPECTING_REPEATABILITY * (mode is Mode.LOST))
        if mode is not self.mode:
            self.counts[TIMES_LOST] += mode is Mode.LOST
            self.mode, self._was_sure, self.evidence.searched_samples = mode, False, 0
            self.log(mode)

    def _resume(self, lost: bool, unmoved: float) -> None:
        """Take up a search that was under way. Its particles are drawn anew, from the map as it is now."""
        if lost or unmoved < 1.0:
            kept = self.counts[TIMES_LOST], self._was_sure, self.evidence.searched_samples
            self._enter(
                Mode.LOST if lost else Mode.CHECKING, min(max(unmoved, tuning.LOST_BELOW), tuning.CLEARED_ABOVE)
            )
            self.counts[TIMES_LOST], self._was_sure, self.evidence.searched_samples = kept
        else:
            self._enter(Mode.TRACKING)

    def _end_check(self, mode: Mode, unmoved: float | None = None) -> None:
        if mode is Mode.LOST or (self._search.holds_samples and self.bank.reserve and not self.fixes.fresh):
            self._loop_closure.contradictions = 0
            self._loop_closure.withdraw()
            if self._long_loops.undo():
                self.evidence.moves += 1
                self._enter(Mode.CHECKING, tuning.UNMOVED_ON_SUSPICION)  # it may have been moved as well
                return
        # On a later visit, a search that ends where it began has probably met moved furniture.
        is_explained = self.fixes.fresh or (mode is Mode.LOST and not self.store.calibration.visits[0].is_first)
        self.evidence.suspected_moves += self._search.holds_samples and not is_explained
        self._enter(mode, unmoved)
        if self.lost:
            self._drop_waiting(WHILE_LOST)
            self._search.follow_correction()
            self._was_sure = True

    def _close_loop(self, sample: FieldSample) -> None:
        place = self._loop_closure.next_sample
        if matched := self._loop_closure.is_match_due:
            self._loop_closure.withdraw()
        self.writer.add(sample)
        if not self._self_calibration.knows_units:
            return
        if self._uses_field or self.store.vectors:
            self.model.learn(self.store, self.store.trail)
        self._self_calibration.step()
        if not matched:
            self._loop_closure.pass_over()
        elif self._uses_field:
            closed = place % tuning.LONG_LOOP_EVERY == 0 and self._long_loops.close(self.evidence)
            if self._loop_closure.match(self.evidence) or closed:
                self.aided_s = self.bank.clock_s
            self._search.follow_correction()
            if self._loop_closure.mismatched:
                self.check_pose()
            elif self.mode is Mode.CHECKING and self._loop_closure.proves_place(self._search.samples):
                self._enter(Mode.TRACKING)

    def _search_on(self) -> None:
        """After a sample that was taken while lost."""
        evidence, before, was_sure = self.evidence, self.belief(), self._was_sure
        self.counts[WHILE_LOST] += 1
        evidence.lost_samples += 1
        evidence.searched_samples += 1
        moved = self._conclude() and self.log_leap(before)
        if was_sure and (moved or evidence.searched_samples == OTHER_SITE_SAMPLES // 2):
            evidence.moves += moved
            self.writer.take_back(self._loop_closure.confirmed - tuning.BLOCK_SAMPLES)
            self._was_sure = False

    def _conclude(self) -> bool:
        """While lost: end the search, if it has an answer."""
        moved = self._search.holds_samples
        # Furniture that has moved since an earlier visit looks like the place where it was, but only for a few metres.
        may_have_changed = self._was_sure and not self.store.calibration.visits[0].is_first
        if not self._search.conclude(tuning.LOOK_ALIKE_SAMPLES if may_have_changed else 0):
            return False
        self._break_trail()
        self._self_calibration.note_found(by_map=not self.fixes.fresh)
        if moved:
            self.camera.views.forget_since(self._sure_views)
            self.restart_sensors()
        self._enter(Mode.TRACKING)
        return True

    @property
    def frame_may_move(self) -> bool:
        return not (self._on_saved_map or self.lost)

    def filter_covariance(self) -> Floats:
        """While lost it is the particles', and a little of the filter's keeps it regular."""
        covariance = self.bank.covariance()
        if self._placed:
            return covariance
        may_have_changed = (self._was_sure or not self.lost) and not self.store.calibration.visits[0].is_first
        moved = self._search.moved_rather_than_changed if may_have_changed else 1.0
        return np.asarray(moved * self._search.spread + covariance * (1.0 - 0.99 * moved * self.lost))

    def resolve_start(self, start: Start) -> Start:
        """With no map, fixes may find the frame. On one, what is unknown may be anything there."""
        if not self.has_map:
            self.frame.begin(start)
        elif start.unknown:
            if self.frame.has_fixes or start.from_fixes or not self._uses_field:
                self.frame_finder.settle()  # fixes must now place the robot, and not the map
            return replace(start, unknown=()) if start.from_fixes else self._search.start_on_map(start)
        return start

    def lose(self) -> None:
        if self._uses_field:
            self._enter(Mode.LOST, tuning.UNMOVED_AFTER_CARRYING)
        else:
            super().lose()

    def follow_frame(self, move: FrameMove) -> None:
        self._loop_closure.restart()
        self._enter(Mode.TRACKING)
        if move.turn_rad:
            self._front_end.sampler.restart()
            self.vectors.recount_all()
        self.writer.revise()
        self.maps.touch()
        super().follow_frame(move)

    def before_fix(self, fix: Fix, age_s: float) -> None:
        if self.lost:
            self._search.take_fix(fix, age_s)

    def after_fix(self, overruled: bool) -> None:
        if overruled:
            self._drop_waiting("samples dropped when fixes overruled the pose")
        super().after_fix(overruled)
        if self.lost:
            self._search.follow_correction()
            self._conclude()

    def restore_field(self, arrays: Mapping[str, NDArray]) -> None:
        self.store.restore(section(arrays, "ledger"))
        self.store.waiting = deque(arrays["waiting"].tolist())
        self.store.track_m = float(arrays["progress"][0])
        self.writer.begin_on_saved()
        self.vectors.restore(section(arrays, "vectors"))
        self._break_trail()
        self._front_end.outliers.restore(arrays["screen"])
        if self._uses_field:
            self.model.restore(section(arrays, "character"))
            self.camera.views.restore(section(arrays, "views"))
            self.camera.mount.restore(section(arrays, "mount"))
            self._sure_views = self.camera.views.added
        if not section(arrays, "running"):
            self._self_calibration.begin_visit()

    def parts(self) -> dict[str, Any]:
        """The camera has no running state: it takes a new keyframe, which costs one turn."""
        parts = {"store": self.store, "writer": self.writer, "model": self.model, "match": self._loop_closure}
        parts |= {"long_loops": self._long_loops, "sampler": self._front_end.sampler}
        parts["first_passes"] = self._loop_closure.first_passes
        parts |= {"calibration": self.store.calibration, "self_calibration": self._self_calibration}
        screens = self._front_end.outliers.parts(len(self.maps.numbers))
        return super().parts() | parts | prefixed("vectors", self.vectors.parts()) | prefixed("screen", screens)

    def leave(self) -> None:
        self.writer.write_waiting()
        self._break_trail()
        self._front_end.restart()
        if self.lost:
            self.camera.views.forget_since(self._sure_views)
        self._enter(Mode.TRACKING)
        self._self_calibration.begin_visit()
        super().leave()

    def restart_sensors(self) -> None:
        super().restart_sensors()
        self.camera.restart()
        self.vectors.restart()

    def _break_trail(self) -> None:
        self._loop_closure.restart()
        self.bank.reserve, self._loop_closure.contradictions = None, 0
        self.aided_s, self._loop_closure.on_old_ground = -math.inf, False
        self.store.break_trail()
        self._front_end.sampler.restart()

    def _drop_waiting(self, cause: str) -> None:
        """The pose was wrong, and so are the positions of the samples that are not in the map yet."""
        self._break_trail()
        self.store.drop_waiting(cause)
        self.writer.restart()
