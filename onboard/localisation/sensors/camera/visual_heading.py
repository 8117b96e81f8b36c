"""The camera as a gyro, from each keyframe to the next, and as a compass, against the stored views of earlier passes.

Until the mask and the image's sign are known, pairs of keyframes wait. They are tied to cloned poses, so they can
correct the track afterwards. The first turns set the direction of the whole map, so they are measured a second time
once the mask has settled.
"""

import math
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hostlink.model.estimates import Floats
from onboard.frontend.tuning import LONGEST_HOLD_S
from onboard.localisation import tuning
from onboard.localisation.log import Log, ViewTaken
from onboard.localisation.sensors.camera.mount import CameraMount
from onboard.localisation.sensors.camera.view_store import ViewStore
from onboard.localisation.sensors.camera.wheel_spin import Progress, WheelSpin
from onboard.localisation.sensors.headings import admit_slip
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.clones import ClonePool
from onboard.localisation.state.factors import OF_HEADING, Factor
from onboard.localisation.state.motion import HEADING, Leg
from onboard.localisation.state.update import update
from onboard.maths.se2 import wrap, wrap_all
from onboard.vision.alignment import Aligner, Alignment, Prepared, View
from onboard.vision.mask import FIRST_VIEWS, Mask

UNALIGNED = "frames too dark, blurred or changed to measure a turn"
WHEEL_SPIN = "frames in which the wheels spun and the view stood still"


@dataclass(frozen=True)
class ViewTurn(Factor):
    """The turn from one stored view to another."""

    turn_rad: float

    def residual(self, *values: Floats) -> tuple[Floats, list[Floats]]:
        first, second = values
        turned_rad = second[..., HEADING] - first[..., HEADING]
        return wrap_all(turned_rad - self.turn_rad)[..., None], [-OF_HEADING, OF_HEADING]


class Keyframe(NamedTuple):
    row: int
    number: int
    clock_s: float
    distance_m: float  # by the wheels, forward less backward
    travelled_m: float
    turns_rad: Floats  # the wheels' whole turn up to the frame, for each delay


class VisualHeading:
    def __init__(self, bank: FilterBank, pool: ClonePool, spacing_m: float, log: Log, counts: Counter[str]) -> None:
        self._bank, self._spacing_m, self._log, self._counts = bank, spacing_m, log, counts
        self.turns_measured = 0
        self.views, self.mount, self.spin = ViewStore(bank, pool, counts), CameraMount(), WheelSpin()
        self._aligner: Aligner | None = None
        self._unlearnt: deque[tuple[Keyframe, Keyframe]] = deque(maxlen=tuning.WAITING_KEYFRAMES)  # for the mask
        self._unused: deque[tuple[Keyframe, Keyframe]] = deque(maxlen=tuning.WAITING_KEYFRAMES)  # for the sign
        self._provisional: deque[tuple[Keyframe, Keyframe]] = deque(maxlen=tuning.WAITING_KEYFRAMES)
        self._settled = False  # whether the mask and the direction of travel are well known
        self._history: deque[tuple[float, float]] = deque([(0.0, 0.0)], maxlen=512)  # the clock and the wheels' turn
        self._distance_m = 0.0
        self.restart()

    def restart(self) -> None:
        """Odometry does not join the next frame to the last."""
        self._key: Keyframe | None = None
        self._prepared: Prepared | None = None  # the keyframe's view
        self._pass_from = self.views.added + 1  # views before this one are of earlier passes, however recent
        self._missed = 0
        self._obstructed_s = -math.inf
        self._redundant = False  # whether a stored view shows the same as the keyframe
        self._image_turn_rad, self._parallax_rad = 0.0, 0j  # summed up to the keyframe
        self.spin.restart()

    @property
    def obstructed(self) -> bool:
        """Whether something has lately hidden part of the view, as a passer-by does."""
        return self._bank.clock_s - self._obstructed_s < tuning.OBSTRUCTED_S

    def forget(self) -> None:
        self.views.forget_since(0)
        self.restart()

    def remount(self) -> None:
        """Frames will come from another camera."""
        self.forget()
        self.mount = CameraMount()

    def follow(self, leg: Leg) -> None:
        """Call after the bank has taken a leg."""
        self._distance_m += leg.distance_m
        if len(self._history) > 1 and self._bank.clock_s - self._history[-2][0] < 0.01:
            self._history.pop()
        self._history.append((self._bank.clock_s, self._bank.turned_rad))

    def take(
        self,
        view: View,
        mask: Mask,
        mask_views: float,
        turns_ahead_rad: Callable[[Floats], Floats],
        placed: bool,
        blocked: bool,
    ) -> float:
        """Take in a frame. Returns the distance that the wheels have falsely claimed, which the caller must take back.

        `mask_views` is how many views the mask was learnt from, `placed` says that the robot knows where it is,
        and `blocked` that the frame's features jumped, as when someone walks past.
        """
        bank = self._bank
        clocks_s, history_rad = np.array(self._history).T
        turns_rad = np.interp(bank.clock_s - tuning.DELAYS_S, clocks_s, history_rad)
        turns_rad += turns_ahead_rad(np.maximum(-tuning.DELAYS_S, 0.0))
        if mask_views < FIRST_VIEWS:
            if self._key is None or self._wheels_moved(self._key, turns_rad, 0.5):
                self._add_keyframe(view, turns_rad, self._unlearnt)
            return 0.0
        if self._aligner is None or self._aligner.mask is not mask:
            self._aligner, self._prepared = Aligner(mask), None
        self._settled = mask_views >= tuning.SETTLED_VIEWS and self.views.added >= tuning.SETTLED_KEYFRAMES
        while self._settled and self._provisional:
            self._unused.append(self._provisional.popleft())
        self._catch_up(self._aligner)
        if blocked and self._key and not self._wheels_moved(self._key, turns_rad, tuning.OVERDUE_SHARE):
            self._counts[UNALIGNED] += 1
            return 0.0
        return self._track(self._aligner, view, turns_rad, placed)

    def _track(self, aligner: Aligner, view: View, turns_rad: Floats, placed: bool) -> float:
        key, seen = self._key, aligner.prepare(view)
        first = self._prepared = key and (self._prepared or aligner.prepare(self.views.views[key.row]))
        alignment = self._align(aligner, first, seen, turns_rad - key.turns_rad) if key and first else None
        if key is None or first is None or alignment is None:
            self._counts[UNALIGNED] += key is not None
            self._missed += 1
            self.spin.restart()
            if key is None or (self._missed >= tuning.MISSED_FRAMES and self._wheels_moved(key, turns_rad, 0.5)):
                self._look_back(aligner, seen, self._add_keyframe(view, turns_rad), placed)
            return 0.0
        self._check_view(alignment)
        if self._is_disturbed(key, alignment) and not self._wheels_moved(key, turns_rad, tuning.OVERDUE_SHARE):
            self._counts[UNALIGNED] += 1
            self.spin.restart()
            return 0.0
        self._missed, clock_s = 0, self._bank.clock_s
        image = self._image_turn_rad + alignment.turn_rad, self._parallax_rad + alignment.parallax_rad
        false_m = self.spin.false_distance_m(Progress(clock_s, self._distance_m, *image), self.mount.parallax_rad_m)
        self._counts[WHEEL_SPIN] += bool(false_m)
        if not false_m and self._is_new(key, alignment, turns_rad):
            self._image_turn_rad, self._parallax_rad = image
            new = self._add_keyframe(view, turns_rad, None if self.mount.sign else self._unused)
            self._join(aligner, (key, new), (first, seen), alignment, learn=True, use=bool(self.mount.sign))
            self._look_back(aligner, seen, new, placed)
        return false_m

    def _align(self, aligner: Aligner, first: Prepared, second: Prepared, wheels_rad: Floats) -> Alignment | None:
        """Near the turn that the wheels expect; failing that, at any turn at which the views are much alike."""
        if abs(math.log(second.sharpness / first.sharpness)) > math.log(tuning.SHARPNESS_RATIO):
            return None
        expected_rad, variance_rad2 = self.mount.heading_offset(wheels_rad)
        reach_rad = tuning.SEARCH_RAD + 3 * math.sqrt(variance_rad2) + (0.0 if self.mount.sign else abs(expected_rad))
        for reach, least in ((reach_rad, tuning.LEAST_LIKENESS), (math.pi, tuning.SURE_LIKENESS)):
            guess_rad, _ = aligner.search(first, second, self.mount.sign * expected_rad, reach)
            alignment = aligner.align(first, second, guess_rad)
            if (
                self.mount.sign
                and abs(wrap(self.mount.sign * alignment.turn_rad - expected_rad)) > tuning.CAMERA_SLIP_RAD
            ):
                rival = aligner.align(
                    first, second, self.mount.sign * expected_rad
                )  # a passer-by may have won the search
                alignment = max(alignment, rival, key=lambda each: each.agreement)
            if alignment.likeness >= least and alignment.agreement >= tuning.AGREEMENT_SHARE * alignment.likeness:
                return alignment
        return None

    def _check_view(self, alignment: Alignment) -> None:
        """Most sectors agree and the whole does not, when one of the two views has something in the way."""
        if alignment.agreement > max(alignment.likeness + tuning.OBSTRUCTED_GAP, tuning.OBSTRUCTED_AGREEMENT):
            self._obstructed_s = self._bank.clock_s

    def _is_disturbed(self, key: Keyframe, alignment: Alignment) -> bool:
        """Whether the view has moved far more than driving explains, so that something in it must be moving."""
        expected_rad = self.mount.parallax_rad_m * (self._bank.travelled_m - key.travelled_m)
        most_rad = tuning.MOST_PARALLAX_RATIO * expected_rad + tuning.PARALLAX_SHARE * abs(alignment.turn_rad)
        return bool(self.mount.parallax_rad_m) and abs(alignment.parallax_rad) > most_rad + tuning.STILL_VIEW_RAD

    def _is_new(self, key: Keyframe, alignment: Alignment, turns_rad: Floats) -> bool:
        expected_rad, variance_rad2 = self.mount.heading_offset(turns_rad - key.turns_rad)
        unexplained_rad = abs(self.mount.sign * alignment.turn_rad - expected_rad) - 3 * math.sqrt(variance_rad2)
        if abs(alignment.turn_rad) > tuning.KEYFRAME_TURN_RAD or (
            self.mount.sign and unexplained_rad > tuning.CAMERA_SLIP_RAD
        ):
            return True
        if not self._wheels_moved(key, turns_rad, 0.05):
            return False  # whatever changed the view, it was not the robot
        changed = (
            abs(alignment.parallax_rad) > tuning.KEYFRAME_PARALLAX_RAD or alignment.likeness < tuning.SURE_LIKENESS
        )
        return changed or self._wheels_moved(key, turns_rad, tuning.OVERDUE_SHARE)

    def _wheels_moved(self, key: Keyframe, turns_rad: Floats, share: float) -> bool:
        """Whether they claim this share of the usual way between keyframes."""
        turn_rad, driven_m = (
            abs(self.mount.heading_offset(turns_rad - key.turns_rad)[0]),
            self._bank.travelled_m - key.travelled_m,
        )
        return max(turn_rad / tuning.KEYFRAME_TURN_RAD, driven_m / (tuning.KEYFRAME_CELLS * self._spacing_m)) > share

    def _add_keyframe(
        self, view: View, turns_rad: Floats, waiting: deque[tuple[Keyframe, Keyframe]] | None = None
    ) -> Keyframe:
        bank, before = self._bank, self._key
        from_robot_rad = turns_rad - bank.turned_rad
        row = self.views.add(view, *self.mount.heading_offset(from_robot_rad), [before.row] if before else [])
        self._key = key = Keyframe(row, self.views.added, bank.clock_s, self._distance_m, bank.travelled_m, turns_rad)
        self._log(ViewTaken(key.number, from_robot_rad))
        if before and self._redundant:
            self.views.release(before.row)
        self._prepared, self._missed, self._redundant = None, 0, False
        if before and waiting is not None:
            self._counts["keyframes that waited too long for a first turn"] += len(waiting) == waiting.maxlen
            waiting.append((before, key))
        return key

    def _catch_up(self, aligner: Aligner) -> None:
        """Work through a few of the pairs that have waited: first to learn from them, then to use them."""
        for _ in range(tuning.KEYFRAMES_A_STEP):
            learn = bool(self._unlearnt)
            if not (learn or (self._unused and self.mount.sign)):
                return
            pair = self._unlearnt.pop() if learn else self._unused.popleft()
            if any(key.row >= self.views.anchors.size or self.views.numbers[key.row] != key.number for key in pair):
                continue
            first, second = (aligner.prepare(self.views.views[key.row]) for key in pair)
            if alignment := self._align(aligner, first, second, pair[1].turns_rad - pair[0].turns_rad):
                self._join(aligner, pair, (first, second), alignment, learn, use=not learn)
                if learn:
                    self._unused.appendleft(pair)

    def _join(
        self,
        aligner: Aligner,
        pair: tuple[Keyframe, Keyframe],
        views: tuple[Prepared, Prepared],
        alignment: Alignment,
        learn: bool,
        use: bool,
    ) -> None:
        """Measure the turn between two keyframes in a row."""
        (first, second), parallax_rad = pair, abs(alignment.parallax_rad)
        distance_m, duration_s = second.distance_m - first.distance_m, second.clock_s - first.clock_s
        along_axis = abs(distance_m) > 0.9 * (second.travelled_m - first.travelled_m)
        turn = aligner.refine(*views, alignment, self.mount.ahead if along_axis else None)
        if learn and self.spin.still_for_s(second.clock_s) <= duration_s / 2:
            self.mount.learn_turn(turn.turn_rad, second.turns_rad - first.turns_rad)
            if (
                along_axis
                and abs(distance_m) > tuning.KEYFRAME_CELLS * self._spacing_m / 20
                and parallax_rad > tuning.STILL_VIEW_RAD
            ):
                self.mount.learn_drive(parallax_rad, turn.direction_rad, distance_m)
        if use:
            if not self._settled:
                self._provisional.append(pair)
            # A passer-by who is in both views is followed as if the robot had turned.
            is_clear = self._bank.clock_s - self._obstructed_s > LONGEST_HOLD_S
            agrees = alignment.agreement >= max(tuning.SLIP_LIKENESS, tuning.SLIP_AGREEMENT_SHARE * alignment.likeness)
            sure = second is self._key and agrees and is_clear
            self._measure(
                first.row, second.row, turn.turn_rad, turn.sigma_rad, parallax_rad, duration_s if sure else None
            )

    def _look_back(self, aligner: Aligner, seen: Prepared, key: Keyframe, placed: bool) -> None:
        """Measure the heading against the stored view that is most like this one."""
        self._prepared, views, sign = seen, self.views, self.mount.sign
        if not (placed and sign and self.mount.parallax_rad_m):
            return
        pose, before = self._bank.leader, max(self._pass_from, key.number - tuning.OWN_PASS_KEYFRAMES)
        tried = []
        for row in views.near(tuning.VIEW_PARALLAX_RAD / self.mount.parallax_rad_m, before).tolist():
            (_, _, then_rad), (_, _, now_rad) = views.anchors.poses([row, key.row])
            then, stored = pose.heading_of(int(views.anchors.clones[row])), aligner.prepare(views.views[row])
            variance_rad2 = (
                pose.covariance[then, then] + pose.covariance[HEADING, HEADING] - 2 * pose.covariance[then, HEADING]
            )
            reach_rad = tuning.SEARCH_RAD + 3 * math.sqrt(max(variance_rad2, 0.0))
            guess_rad, score = aligner.search(stored, seen, sign * wrap(now_rad - then_rad), reach_rad)
            tried.append((score, row, guess_rad, stored))
        if not tried:
            return
        _, row, guess_rad, stored = max(tried, key=lambda each: each[:2])
        alignment = aligner.align(stored, seen, guess_rad)
        self._check_view(alignment)
        if (
            min(alignment.likeness, alignment.agreement) >= tuning.VIEW_LIKENESS
            and (parallax_rad := abs(alignment.parallax_rad)) < tuning.VIEW_PARALLAX_RAD
        ):
            turn = aligner.refine(stored, seen, alignment, None)
            self._measure(row, key.row, turn.turn_rad, turn.sigma_rad, parallax_rad, slip_s=None)
            self._redundant = parallax_rad < tuning.KEYFRAME_PARALLAX_RAD and alignment.likeness >= tuning.SURE_LIKENESS

    def _measure(
        self, first: int, second: int, image_rad: float, sigma_rad: float, parallax_rad: float, slip_s: float | None
    ) -> None:
        """Give the filters the turn between two stored views. With `slip_s`, it may show a slip within that time."""
        bank = self._bank
        if bank.leader.heading_is_measured:
            return
        variance_rad2 = (tuning.TURN_SIGMAS * sigma_rad) ** 2 + (tuning.PARALLAX_SHARE * parallax_rad) ** 2
        variance_rad2 *= 1.0 if self._settled else tuning.PROVISIONAL_SIGMAS**2
        then, now = self.views.viewpoint(first), self.views.viewpoint(second)
        self._log(factor := ViewTurn((then, now), (), variance_rad2, self.mount.sign * image_rad))
        self.turns_measured += 1
        if then.clone == now.clone:
            return
        headings, slip = [HEADING, bank.leader.heading_of(now.clone)], None
        if slip_s is not None:
            slip = partial(admit_slip, bank, self._log, slip_s, headings, tuning.CAMERA_SLIP_RAD)
        merged_rad2 = float(self.views.anchors.loose_rad2[[first, second]].sum())
        update(bank, factor, evidence=tuning.HEADING_TEMPERING, extra_variance=merged_rad2, on_outlier=slip)
