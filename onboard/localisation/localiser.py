"""The parts that keep the pose, and what each event asks of them."""

import math
from collections import Counter, deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats, PoseState
from hostlink.model.events import Fix, Start
from onboard.field.multichannel import MAX_CHANNELS, MultiChannelMap
from onboard.field.settings import TrendSettings
from onboard.frontend.front_end import FrontEnd, Screened
from onboard.frontend.outliers import Odometry
from onboard.frontend.sampler import FieldSample, Reading
from onboard.localisation import paper, tuning
from onboard.localisation.loop_closure.closure import LoopClosure
from onboard.localisation.samples.channel_model import ChannelModel
from onboard.localisation.samples.ground import Ground, no_views
from onboard.localisation.samples.map_writer import OUTSIDE, MapWriter
from onboard.localisation.samples.store import SampleStore
from onboard.localisation.search.long_loops import LongLoops
from onboard.localisation.search.relocaliser import WHILE_LOST, Relocaliser
from onboard.localisation.sensors.camera.visual_heading import VisualHeading
from onboard.localisation.sensors.compass import CompassFusion
from onboard.localisation.sensors.fix_jumps import UNREACHABLE, FixJumps, Verdict
from onboard.localisation.sensors.fixes import FixGate
from onboard.localisation.sensors.frame_alignment import FrameMove
from onboard.localisation.sensors.frame_finder import FrameFinder
from onboard.localisation.sensors.gyro import GyroFusion
from onboard.localisation.sensors.headings import Record, ViewTurn
from onboard.localisation.sensors.vector_sensors import VectorSensors
from onboard.localisation.settings import MotionSettings
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.clones import ClonePool
from onboard.localisation.state.filter import PoseFilter
from onboard.localisation.state.motion import HEADING, Leg
from onboard.runtime.named_arrays import prefixed, section
from onboard.runtime.saved_attributes import SavedAttributes, restore_running_state, running_state
from onboard.vision.alignment import as_view


class Localiser:
    """`kind` is `slap`, `odometry`, for which the field never moves the pose, or `paper`, which keeps no samples."""

    SAVED = SavedAttributes(_aided_s=float, _sure_views=int, _on_saved_map=bool, _awaits_fix=bool)

    def __init__(
        self, kind: str, maps: MultiChannelMap, front_end: FrontEnd, trend: TrendSettings | None, counts: Counter[str]
    ) -> None:
        self._maps, self._front_end, self._counts = maps, front_end, counts
        self.keeps_samples, self._uses_field = kind != "paper", kind == "slap"
        spacing_m = maps.spacing_m
        self.records: list[Record] = []  # the heading measurements of the newest event
        self.bank = bank = FilterBank(tuning.CLONES if self.keeps_samples else 0)
        self._pool = pool = ClonePool(bank, spacing_m)
        self.store = store = SampleStore(bank, pool, maps.table, front_end.vectors, counts)
        self.writer = MapWriter(bank, store, maps, counts)
        self.model = ChannelModel(maps, trend)
        self.gyro, self.compass = GyroFusion(bank, self.records, counts), CompassFusion(bank, self.records, counts)
        self.camera = VisualHeading(bank, pool, spacing_m, self.records, counts)
        self.vectors = VectorSensors(bank, store, self.model, self.writer, steers=self._uses_field)
        self._gate, self._jumps = FixGate(bank, counts), FixJumps()
        self._frame_finder = FrameFinder(bank, pool, self._gate, counts)
        self.frame = self._frame_finder.alignment
        self._on_saved_map = False  # whose frame must then stay as it is
        self._awaits_fix = False  # to say whether the robot moved during a jump of the clock
        self._loop_closure = LoopClosure(bank, pool, store, self.model)
        self._long_loops = LongLoops(bank, pool, store, self.model, counts)
        self.relocaliser = Relocaliser(bank, self._gate, store, self.model, maps, counts)
        self._aided_s = -math.inf
        self.fixed: Ground | None = None  # the map, if it must not change
        self._reckoned_m = np.zeros(2)  # where the last estimate, moved on by the wheels, has the robot
        self._sure_views = 0  # how many had been stored when the pose was last beyond doubt

    @property
    def pose(self) -> PoseFilter:
        return self.bank.leader

    @property
    def state(self) -> PoseState:
        if self.relocaliser.lost:
            return PoseState.LOST
        if self.bank.clock_s - self._aided_s <= tuning.AIDED_S:
            return PoseState.FIELD_AIDED
        return PoseState.FIXES if self._gate.fresh else PoseState.DEAD_RECKONING

    @property
    def odometry(self) -> Odometry:
        bank = self.bank
        return Odometry(bank.clock_s, bank.travelled_m + bank.shifted_m, self.pose.heading_rad, bank.driven_m)

    def advance(self, leg: Leg) -> None:
        self._reckoned_m -= self.pose.position_m
        self.bank.advance(leg)
        self._reckoned_m += self.pose.position_m
        self.camera.follow(leg)

    def settle(self) -> None:
        """End an event."""
        if not (self._loop_closure.open or self.relocaliser.lost or self.relocaliser.holds_samples):
            leader = self.pose
            self.bank.elect()
            if self.pose is not leader:  # other wheels may explain whatever was being checked
                self.relocaliser.cancel()
        if not self.relocaliser.searching:
            self._sure_views = self.camera.views.added
        if self._gate.fresh:
            self._reckoned_m[:] = self.pose.position_m

    def note_jump(self) -> None:
        """Call before a pose is reported. Whatever but a fix has moved it since the last shows in the state."""
        if math.dist(self._reckoned_m, self.pose.position_m) > tuning.JUMP_M:
            self._aided_s = self.bank.clock_s
        self._reckoned_m[:] = self.pose.position_m

    def see(self, turns_ahead_rad: Callable[[Floats], Floats], blocked: bool) -> float:
        """Take in the front end's newest frame. Returns the distance that spinning wheels have falsely claimed."""
        extractor = self._front_end.channels.extractor
        if not self._uses_field or extractor.grey is None:
            return 0.0
        placed = not (self.relocaliser.holds_samples or self.relocaliser.lost)
        false_m = self.camera.take(
            as_view(extractor.grey), extractor.mask, extractor.mask_views, turns_ahead_rad, placed, blocked
        )
        if false_m or any(isinstance(record, ViewTurn) for record in self.records):
            self._aided_s = self.bank.clock_s
        return false_m

    def heed(self, screened: Screened) -> None:
        """Act on what the outlier filter found, and on the vectors that it passed."""
        for retraction in screened.retractions:
            if self.writer.retract(retraction):
                self.vectors.forget(retraction.channel)
                self.model.learn_afresh(self.store, retraction.channel)
                self.relocaliser.resume(self.relocaliser.lost, self.relocaliser.unmoved)
        if screened.stepped:
            self.relocaliser.suspect()
        if not (self.relocaliser.lost or self.relocaliser.holds_samples):
            self.vectors.take(screened.vectors)

    def relocalise(self, sample: FieldSample) -> bool:
        """True if the robot was lost, and so the sample has no place."""
        if self.relocaliser.take_sample(sample):
            self._loop_closure.withdraw()
            self._drop_waiting(WHILE_LOST)
            self.relocaliser.follow_correction()
        if not self.relocaliser.lost:
            return False
        self._counts[WHILE_LOST] += 1
        self._conclude()
        return True

    def close_loop(self, sample: FieldSample) -> None:
        """Keep the sample, and match it with earlier passes."""
        place = self._loop_closure.next_sample
        if matched := self.bank.learning or place not in tuning.UNMATCHED_SAMPLES:
            self._loop_closure.withdraw()
        self.writer.add(sample)
        if self._uses_field or self.store.vectors:
            self.model.learn(self.store, self.store.trail)
        if not matched:
            self._loop_closure.pass_over()
        elif self._uses_field:
            closed = place % tuning.LONG_LOOP_EVERY == 0 and self._long_loops.close()
            if self._loop_closure.match() or closed:
                self._aided_s = self.bank.clock_s
            self.relocaliser.follow_correction()
            if self._loop_closure.mismatched:
                self.relocaliser.suspect()

    def update_map(self, spare: bool) -> None:
        """One step's work on the map; less, unless the step has time to `spare`."""
        if self.keeps_samples:
            self.writer.step(not self.relocaliser.holds_samples, spare)

    def paper_update(self, reading: Reading) -> None:
        """The SLAP paper's step: every reading corrects the pose against the map, and enters it at once."""
        pose, vectors = self.pose, self._front_end.vectors
        if not self._maps.covers(pose.position_m):
            self._counts[OUTSIDE] += 1
            return
        values, plain = np.full((1, MAX_CHANNELS), np.nan), np.zeros(len(vectors), complex)
        values[0, list(reading)] = list(reading.values())
        readings = self._maps.readings(vectors.to_room(values, plain[None], pose.mean[[HEADING]], plain)[0])
        pose.set_position(*paper.correct(pose.position_m, pose.position_covariance_m2, readings))
        self._aided_s = self.bank.clock_s

    def unseen_motion(self, fix: Fix) -> Leg | None:
        """If the first fix after a jump of the clock disagrees, the robot drove on: a leg that allows for that."""
        awaited, self._awaits_fix = self._awaits_fix, False
        if not awaited or self.frame.unknown or self.relocaliser.lost:
            return None
        moved_m2 = math.dist((fix.x_m, fix.y_m), self.pose.position_m) ** 2
        least_m2 = float(np.linalg.eigvalsh(self.pose.position_covariance_m2)[0])
        if moved_m2 <= tuning.FIX_GATE * (least_m2 + fix.sigma_m**2):
            return None
        return Leg(0.0, 0.0, 0.0, unseen=(moved_m2, math.pi**2 / 3))

    def fix(self, fix: Fix, age_s: float, has_odometry: bool) -> FrameMove | None:
        """Returns how the whole track and map have moved, if this fix has helped to find their frame."""
        if (verdict := self._jumps.judge(fix, self.bank.clock_s)) is Verdict.REFUSED:
            self._counts[UNREACHABLE] += 1
            return None
        if verdict is Verdict.NEW_FRAME and self.keeps_samples and not (self._on_saved_map or self.relocaliser.lost):
            self.frame.begin(Start(0.0, 0.0, 0.0, 0.0, unknown=("position", "heading")))
        if self.relocaliser.lost:
            self.frame.cancel()  # the robot is not on the track that fixes would be fitted to
        if self._frame_finder.wants(fix, has_odometry):
            return self._align_frame(fix, age_s, has_odometry)
        self.relocaliser.take_fix(fix, age_s)
        if self._gate.apply(fix, age_s):
            self._drop_waiting("samples dropped when fixes overruled the pose")
            self._restart_sensors()
        if self.relocaliser.lost:
            self.relocaliser.follow_correction()
            self._conclude()
        return None

    def start(self, start: Start, motion: MotionSettings) -> Start:
        """Returns the start as it was taken: on a map, what is unknown of it may be anything there."""
        self._leave()
        self.bank.set_motion(motion)
        if "position" not in start.unknown:
            self._jumps.trust_stated(start, self.bank.clock_s)
        elif start.from_fixes:
            self._jumps.trust_guess(start, self.bank.clock_s)
        if not self.relocaliser.has_map:
            self.frame.begin(start if self.keeps_samples else replace(start, unknown=()))
        elif start.unknown:
            if self.frame.has_fixes or start.from_fixes or not self._uses_field:
                self._frame_finder.settle()  # fixes must now place the robot, and not the map
            start = replace(start, unknown=()) if start.from_fixes else self._somewhere_on_map(start)
        self.bank.restart(self.frame.within(start))
        self._reckoned_m[:] = self.pose.position_m
        wide_m = tuning.FOUND_CELLS * self._maps.spacing_m
        if self._uses_field and (start.sigma_m > wide_m or start.heading_sigma_rad > tuning.WIDE_START_RAD):
            self._break_trail()
            grid = self._maps.grid()
            anywhere = start.sigma_m >= tuning.ANYWHERE_SHARE * grid.spacing_m * math.hypot(grid.nx, grid.ny)
            self.relocaliser.lose(unmoved=0.0 if anywhere and start.heading_sigma_rad >= math.pi else 1.0)
        return start

    def doubt(self) -> None:
        """The robot may have gone anywhere, though it probably has not."""
        self._jumps.restart()
        self._awaits_fix = True
        self.relocaliser.suspect()

    def carried(self) -> None:
        self._leave()
        if self.frame.has_fixes:
            self._frame_finder.settle()
        if self._uses_field:
            self.relocaliser.lose(tuning.UNMOVED_AFTER_CARRYING)
            return
        lattice = self._maps.grid()
        for pose in self.bank.filters:
            pose.widen(lattice.spacing_m * max(lattice.nx, lattice.ny) / 2, 1.0)

    def reset_map(self) -> None:
        self._break_trail()
        self.relocaliser.cancel()
        self.store.clear()
        self._on_saved_map = False
        self.writer.begin_on_saved()
        self.camera.forget()
        self.model.clear()
        self._maps.reset()

    def take_ground(self, ground: Ground, fixed: bool) -> None:
        """Go on from a saved map's samples and views. A `fixed` one is taken as it stands."""
        self._loop_closure.withdraw()
        self._break_trail()
        lost = self.relocaliser.lost
        self.relocaliser.cancel()
        self.fixed, self._on_saved_map = ground if fixed else None, len(ground.samples.poses) > 0
        if self._on_saved_map:
            self.frame.cancel()
        ground = ground.with_clones(1 if fixed else tuning.CLONES)
        for pose in self.bank.filters:
            pose.replace_clones(ground.clone_poses, ground.covariance * (not fixed))
            pose.clock_s = max(pose.clock_s, float(ground.samples.clocks_s.max(initial=0.0)))
        self._pool.let_go()
        self._pool.hold(self, range(len(ground.clone_poses) * fixed))
        self.store.take(ground.samples, fixed)
        self.camera.views.take(ground.views if self._uses_field else no_views(), fixed)
        self._sure_views = self.camera.views.added
        self.writer.begin_on_saved()
        self.vectors.guess(ground.hard_irons)
        self._restart_sensors()
        if lost:
            self.relocaliser.lose(tuning.LOST_BELOW)

    def covariance(self) -> Floats:
        """Of x, y and heading. A fixed map is taken as exact, so the error that it has there is added."""
        covariance = self.relocaliser.covariance() + self._jumps.covariance()
        covariance = covariance + self.frame.covariance(complex(*self.pose.position_m), self.pose.covariance)
        if self.fixed and len(self.fixed.clone_poses) and not self._gate.fresh:
            clone = int(((self.fixed.clone_poses[:, :2] - self.pose.position_m) ** 2).sum(axis=1).argmin())
            covariance = covariance + self.fixed.covariance[3 * clone :, 3 * clone :][:3, :3]
        return covariance

    def warnings(self) -> list[str]:
        spinning = ["the wheels turn and the view stands still: the robot is stuck, or the camera has frozen"]
        perfect = ["[motion] says that the odometry has no error at all; to learn it, write learn = true"]
        unturned = ["the fixes do not show the robot's heading yet, so the map may be turned: drive further"]
        return (
            perfect * self.pose.motion.claims_perfection
            + unturned * (self.frame.has_fixes and self.relocaliser.has_map)
            + self._jumps.warnings()
            + spinning * self.camera.spin.spinning
            + self.gyro.unit.warnings()
            + self.compass.check.warnings()
        )

    def arrays(self) -> dict[str, NDArray]:
        """By the names that checkpoints use."""
        channels, arrays = len(self._maps.numbers), prefixed("pose", self.bank.arrays())
        if self.keeps_samples:
            arrays["waiting"] = np.array(self.store.waiting, np.int64)
            arrays["progress"] = np.array([self.store.track_m])
            arrays["screen"] = self._front_end.outliers.statistics(channels)
            arrays |= prefixed("ledger", self.store.arrays(channels))
            arrays |= prefixed("vectors", self.vectors.arrays())
        if self._uses_field:
            arrays |= prefixed("character", self.model.arrays(channels))
            arrays |= prefixed("views", self.camera.views.arrays()) | prefixed("mount", self.camera.mount.arrays())
            arrays["lost"] = np.array(int(self.relocaliser.lost))
        running = running_state(self._parts()) | prefixed("rivals", self.bank.rival_arrays(self._pool.sizes))
        return arrays | prefixed("running", running | {"unmoved": np.array(self.relocaliser.unmoved)})

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        """A state of version 3 or before has no running part, and goes on as after a break in the track."""
        self._loop_closure.withdraw()
        self.bank.restore(section(arrays, "pose"))
        self._gate.forget()
        self._jumps.restart()
        self.frame.cancel()
        if self.keeps_samples:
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
        self._restart_sensors()
        if running := section(arrays, "running"):
            self.bank.restore_rivals(section(running, "rivals"))
            restore_running_state(self._parts(), running)
            self.store.hold_clones()
            self._loop_closure.hold_clones()
        self._reckoned_m[:] = self.pose.position_m
        lost = bool(arrays.get("lost", False))
        self.relocaliser.resume(lost, float(running.get("unmoved", not lost)))

    def _parts(self) -> dict[str, Any]:
        """All that has a running state. The camera has none: it takes a new keyframe, which costs one turn."""
        parts = {"localiser": self, "bank": self.bank, "gate": self._gate, "jumps": self._jumps, "frame": self.frame}
        parts |= {"store": self.store, "writer": self.writer, "model": self.model, "match": self._loop_closure}
        parts["long_loops"] = self._long_loops
        parts["sampler"], channels = self._front_end.sampler, len(self._maps.numbers)
        groups = {"gyro": self.gyro.parts(), "compass": self.compass.parts(), "vectors": self.vectors.parts()}
        groups["screen"] = self._front_end.outliers.parts(channels)
        return parts | {f"{group}/{name}": part for group, own in groups.items() for name, part in own.items()}

    def _align_frame(self, fix: Fix, age_s: float, has_odometry: bool) -> FrameMove | None:
        if move := self._frame_finder.take(fix, age_s, has_odometry):
            self._loop_closure.restart()
            self.relocaliser.cancel()
            if move.turn_rad:
                self._front_end.sampler.restart()
                self.vectors.remap_all()
            self.writer.revise()
            self._maps.touch()
        return move

    def _somewhere_on_map(self, start: Start) -> Start:
        places_m = self.store.positions_m(slice(self.store.size))
        if "position" in start.unknown:
            x_m, y_m = ((places_m.min(axis=0) + places_m.max(axis=0)) / 2).tolist()
            sigma_m = math.hypot(*np.ptp(places_m, axis=0)) / 2 + 4 * self._maps.spacing_m
            start = replace(start, x_m=x_m, y_m=y_m, sigma_m=sigma_m)
        return replace(
            start, heading_sigma_rad=math.pi if "heading" in start.unknown else start.heading_sigma_rad, unknown=()
        )

    def _conclude(self) -> None:
        """While lost: end the search, if it has an answer."""
        moved = self.relocaliser.holds_samples
        if self.relocaliser.conclude():
            self._break_trail()
            if moved:
                self.camera.views.forget_since(self._sure_views)
                self._restart_sensors()

    def _leave(self) -> None:
        """The robot is about to be somewhere else."""
        self.writer.write_waiting()
        self._break_trail()
        self._front_end.restart()
        self._gate.forget()
        self._jumps.restart()
        if self.relocaliser.lost:
            self.camera.views.forget_since(self._sure_views)
        self.relocaliser.cancel()
        self._restart_sensors()

    def _restart_sensors(self) -> None:
        for sensor in (self.gyro, self.compass, self.camera, self.vectors):
            sensor.restart()

    def _break_trail(self) -> None:
        self._loop_closure.restart()
        self._aided_s = -math.inf
        self.store.break_trail()
        self._front_end.sampler.restart()

    def _drop_waiting(self, cause: str) -> None:
        """The pose was wrong, and so are the positions of the samples that are not in the map yet."""
        self._break_trail()
        self.store.drop_waiting(cause)
        self.writer.restart()
