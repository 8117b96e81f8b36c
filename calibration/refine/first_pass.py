"""The first pass: the robot's own engine reads the events, and what it sees and concludes is noted down."""

import math
from bisect import bisect_right
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from numpy.typing import NDArray

from calibration.refine.drive import ESTIMATE, FIX, LEG, SAMPLE, Beginning, Channels, Drive, Move, Rows
from calibration.refine.notes import MAX_LEGS, MAX_SAMPLES, HeadingNotes, Notes
from hostlink.model.estimates import Estimate, Floats, PoseState
from hostlink.model.events import Carried, Event, Fix, Frame, ResetMap, Session, Start
from onboard.engine.step import Engine
from onboard.field.model.lattice import Indices
from onboard.field.multichannel import MAX_CHANNELS
from onboard.frontend.vectors import VectorChannels
from onboard.localisation.samples.channel_model import PassCovariance
from onboard.localisation.samples.ground import Ground
from onboard.localisation.sensors.frame_alignment import FrameMove
from onboard.localisation.settings import MotionSettings
from onboard.localisation.state.motion import HEADING, Leg, calibration_sigmas, leg_variances
from onboard.localisation.tuning import CLOSE, PASS_MODELS
from onboard.maths.se2 import Points, wrap
from onboard.vision.features import BadFrame

_LEAP_SIGMAS, _LEAP_RAD = 4.0, 0.3  # a correction beyond these is a move, not slipping wheels
_CLOSE = 3.0 * np.array([passes is CLOSE for passes in PASS_MODELS])  # a drifting track makes any channel seem loose
_UNKNOWN_M = 1000.0  # the deviation of a start that only the fixes place
_NOTICED_WITHIN_SAMPLES = 16  # the relocaliser finds a move out this soon, as a rule


class FirstPass:
    """Steps a new engine, and keeps the odometry, fixes and samples that the smoother needs."""

    def __init__(self, engine: Engine, saved: Ground | None = None) -> None:
        self._saved = saved if saved and len(saved.samples.poses) else None  # what the engine has been given
        self.engine, self._bank, self._store = engine, engine.localiser.bank, engine.localiser.store
        engine.after_leg, engine.after_frame_move = self._note_leg, self._follow_frame
        self.run = 0  # the number of the run that is being read
        self.estimates = Notes(ESTIMATE, MAX_LEGS, "readings")
        self._legs = Notes(LEG, MAX_LEGS, "steps of motion")
        self._fixes = Notes(FIX, MAX_LEGS, "fixes")
        self._samples = Notes(SAMPLE, MAX_SAMPLES, "samples")
        self._values: list[Floats] = []
        self._rotors: list[Points] = []
        self._headings = HeadingNotes(engine.localiser.camera.views.added)
        self._motions: list[tuple[int, MotionSettings]] = []  # each from a moment on
        self._beginnings: list[tuple[int, Start]] = []  # with their moments
        self._moves: list[Move] = []
        self._epoch = 0
        self._in_store: dict[int, int] = {}  # samples, by their numbers in the store
        self._suspected: tuple[int, int] | None = None  # when the robot, now lost, may have been moved
        self._trusted = 0  # the last moment with a fix that agreed, or of a known move
        self._refused: int | None = None  # the first moment since then with one that did not
        self._motions.append((0, engine.config.motion))
        self._note_start()

    def preview(self, frame: Frame) -> None:
        """Learn which parts of the view are the robot's own, so that the first frames' features are like the last's."""
        with suppress(BadFrame):
            self.engine.front_end.channels.extractor.extract(frame.image)

    def step(self, event: Event) -> Estimate | None:
        engine = self.engine
        if isinstance(event, Session):
            engine.step(event)
            self._motions.append((self._legs.size, engine.config.motion))
            return None
        now_s = engine.predict(event.time_s)
        if isinstance(event, Start | Carried | ResetMap):
            self._close_suspicion(self._anywhere_m)
        if isinstance(event, ResetMap):
            self._read_store()
            self._epoch += 1
        was_lost, before, start, stored = self._lost, self._belief(), engine.start, self._store.added
        if estimate := engine.step(event):
            self._note_reading(estimate, was_lost, before)
            if self._store.added > stored:
                self._in_store[self._store.added] = self._samples.size - 1
        elif isinstance(event, Fix):
            self._note_fix(event, now_s - event.time_s, was_lost, before)
        elif isinstance(event, Start) or engine.start is not start:
            self._note_start()
        elif isinstance(event, Carried):
            self._note(Leg(0.0, 0.0, 0.0))
            self._suspected = self._now - 1, self._now
            if not self._lost:  # nothing will look for it
                self._close_suspicion(self._anywhere_m)
        for record in engine.localiser.records:
            self._headings.take(record, self._now, self._moment_ago, self._legs.rows)
        return estimate

    def drive(self) -> Drive:
        self._close_suspicion(self._anywhere_m)
        self._read_store()
        localiser, maps = self.engine.localiser, self.engine.maps
        model, names = localiser.model, list(maps.numbers)
        covariances = {
            channel: PassCovariance(
                *np.exp(
                    (model.pass_weights[channel] + _CLOSE) / (1 + _CLOSE.sum()) @ np.log(model.covariances([channel]))
                )
            )
            for channel in model.usable(np.ones(len(names), bool))
        }
        channels = Channels(
            maps.groups,
            np.array(self._values).reshape(-1, MAX_CHANNELS)[:, : len(names)],
            VectorChannels(SimpleNamespace(numbers=dict(maps.numbers)), self._store.vectors.names),
            np.array(self._rotors).reshape(len(self._rotors), len(self._store.vectors)),
            localiser.vectors.hard_irons,
            covariances,
            model.total_evidence_nats,
        )
        learnt = self._bank.learnt_motion() if self._bank.learning else None
        legs, beginnings = self._with_wheels_noise(learnt or MotionSettings())
        headings = self._headings.finish(localiser.camera.mount)
        rows, saved = (
            (legs, self._fixes.rows, self._samples.rows),
            self._saved and self._saved.with_channels(len(names)),
        )
        return Drive(*rows, channels, headings, beginnings, self._moves, self._epoch, learnt, saved)

    def views(self) -> tuple[Indices, NDArray[np.uint8]]:
        """The drive's own stored views, each with its place among the drive's `headings.views`."""
        store = self.engine.localiser.camera.views
        places = store.numbers[: store.anchors.size] - 1 - self._headings.saved_views
        return places[places >= 0], store.views[: len(places)][places >= 0]

    def warnings(self) -> list[str]:
        """Those of the engine's that do not depend on the online pose or map."""
        front_end = self.engine.front_end
        return (
            [f"{name} stuck at one value" for name in front_end.stuck_channels()]
            + self.engine.clock.warnings()
            + front_end.warnings()
            + self.engine.localiser.warnings()
        )

    def _with_wheels_noise(self, learnt: MotionSettings) -> tuple[Rows, list[Beginning]]:
        """The legs and beginnings, with the noise that was stated, or else that the whole drive has shown."""
        legs = self._legs.rows.copy()
        firsts = [first for first, _ in self._motions]
        # For each session: all its noise, and the part of it that was stated.
        motions = [(motion.with_learnt(learnt), motion.with_learnt(MotionSettings())) for _, motion in self._motions]
        for pair, part in zip(motions, np.split(legs, firsts[1:]), strict=True):
            claims = [Leg(row[0], row[1], row[2], None, row[3]) for row in part.tolist()]
            whole, stated = (np.reshape([leg_variances(motion, leg) for leg in claims], (-1, 2)).T for motion in pair)
            part["stated_m2"], part["stated_rad2"] = stated
            part["position_m2"] += whole[0] - stated[0]
            part["heading_rad2"] += whole[1] - stated[1]
        beginnings = []
        for moment, start in self._beginnings:
            whole, stated = map(calibration_sigmas, motions[bisect_right(firsts, moment) - 1])
            beginnings.append(Beginning(moment, start, whole, whole > stated))
        return legs, beginnings

    def _note_start(self) -> None:
        self._note(Leg(0.0, 0.0, 0.0))
        self._beginnings.append((self._now, self.engine.start))
        self._trusted, self._refused = self._now, None

    def _note_leg(self, leg: Leg) -> None:
        if leg == Leg(0.0, 0.0, 0.0):
            return
        parts, part = leg.parts()
        for _ in range(parts - 1):
            self._note(part)
        self._note(part._replace(heading_rad=leg.heading_rad, unseen=leg.unseen))

    def _follow_frame(self, move: FrameMove) -> None:
        """Fixes are finding the frame. All that was noted moves into it, and the starts become mere guesses."""
        legs, samples, estimates = self._legs.rows, self._samples.rows, self.estimates.rows
        for positions_m in (legs["online_m"], samples["online_m"], estimates["online_m"], estimates["reckoned_m"]):
            positions_m[:] = move.rotation * positions_m + move.shift_m
        legs["online_rad"] += move.turn_rad
        samples["online_rad"] += move.turn_rad
        samples["offset_m"] *= move.rotation
        self._beginnings = [(moment, _in_frame(start, move)) for moment, start in self._beginnings]
        self._refused = None

    def _note_reading(self, estimate: Estimate, was_lost: bool, before: Floats) -> None:
        sample, retractions = self.engine.screened[:2]
        for retraction in retractions:
            for values in self._values:
                retraction.apply(values[None])
        if sample:
            self._samples.add(before[0, HEADING], self._now, self._epoch, complex(*sample.offset_m), math.nan)
            self._values.append(sample.values.copy())
            self._rotors.append(sample.rotors)
        if was_lost:
            self._follow_search(before)
        elif self._lost:
            self._suspected = self._sharpest_change()
        sigma_m = math.sqrt(max(estimate.var_x_m2 + estimate.var_y_m2, 0.0))
        places_m = complex(estimate.x_m, estimate.y_m), complex(estimate.reckoned_x_m, estimate.reckoned_y_m)
        self.estimates.add(estimate.time_s, sigma_m, self._now, self.run, *places_m)

    def _note_fix(self, fix: Fix, age_s: float, was_lost: bool, before: Floats) -> None:
        if (moment := self._moment_ago(age_s)) is not None:
            self._fixes.add(moment, fix.sigma_m, complex(fix.x_m, fix.y_m))
        if was_lost:
            self._follow_search(before)
        elif np.array_equal(before, self._belief()):
            self._refused = self._now if self._refused is None else self._refused
        else:
            if self._refused is not None and (leap_m := self._leap_m(before)):
                self._add_move(self._trusted, self._refused, leap_m)
            self._trusted, self._refused = self._now, None

    @property
    def _lost(self) -> bool:
        return self.engine.localiser.state == PoseState.LOST

    @property
    def _now(self) -> int:
        return self._legs.size - 1

    @property
    def _anywhere_m(self) -> float:
        lattice = self.engine.maps.grid()
        return lattice.spacing_m * max(lattice.nx, lattice.ny) / 2

    def _note(self, leg: Leg) -> None:
        x_m, y_m, heading_rad = self._bank.leader.mean[:3].tolist()
        measured_rad = math.nan if leg.heading_rad is None else leg.heading_rad
        variances = *np.add(self._bank.carried_variances(leg.duration_s), leg.unseen), 0.0, 0.0
        online = heading_rad, complex(x_m, y_m), self._lost
        self._legs.add(*leg[:3], leg.sideways_m, measured_rad, *variances, *online)

    def _moment_ago(self, age_s: float) -> float | None:
        """None if the robot has been put somewhere else since."""
        moment, durations_s = self._now, self._legs.rows["duration_s"]
        while age_s > 1e-9:
            if moment == self._beginnings[-1][0]:
                return None
            if durations_s[moment] >= age_s:
                return float(moment - age_s / durations_s[moment])
            age_s, moment = age_s - durations_s[moment], moment - 1
        return moment

    def _belief(self) -> Floats:
        """Rows of the pose and its variances."""
        return np.array([self._bank.leader.mean[:3], self._bank.leader.covariance.diagonal()[:3]])

    def _leap_m(self, before: Floats) -> float:
        """How far the pose has just moved, if that is more than slipping wheels explain, and otherwise 0."""
        (dx_m, dy_m, turn_rad), (var_x_m2, var_y_m2, var_rad2) = (
            self._bank.leader.mean[:3] - before[0],
            np.abs(before[1]),
        )
        leap_m, spacing_m = math.hypot(dx_m, dy_m), self.engine.maps.spacing_m
        moved = leap_m > _LEAP_SIGMAS * math.sqrt((var_x_m2 + var_y_m2) / 2) + spacing_m
        turned = abs(wrap(turn_rad)) > _LEAP_SIGMAS * math.sqrt(var_rad2) + _LEAP_RAD
        return leap_m + spacing_m if moved or turned else 0.0

    def _follow_search(self, before: Floats) -> None:
        if leap_m := self._leap_m(before):
            self._close_suspicion(leap_m)
        if not self._lost:
            self._suspected, self._trusted, self._refused = None, self._now, None

    def _close_suspicion(self, distance_m: float) -> None:
        if self._suspected:
            self._add_move(*self._suspected, distance_m)
        self._suspected = None

    def _add_move(self, after: int, until: int, distance_m: float) -> None:
        after = max(after, self._beginnings[-1][0], self._moves[-1].until if self._moves else 0)
        if after < until:
            self._moves.append(Move(after, until, distance_m))
            self._legs.rows["lost"][until:] = True  # so it was, had it known

    def _sharpest_change(self) -> tuple[int, int]:
        """The moments of the two recent samples between which the readings changed most."""
        moments = self._samples.rows["moment"][-_NOTICED_WITHIN_SAMPLES:]
        changes = np.nan_to_num(np.abs(np.diff(self._values[-_NOTICED_WITHIN_SAMPLES:], axis=0)))
        scores = ((changes / (changes.mean(axis=0) + 1e-300)) ** 2).sum(axis=1)
        sharpest = int(np.argmax(scores * (moments[:-1] >= self._trusted) + 1e-9 * np.arange(len(scores))))
        return int(moments[sharpest]), int(moments[sharpest + 1])

    def _read_store(self) -> None:
        """The store's samples have moved with every later correction, so they lie better than the online track."""
        store, samples = self._store, self._samples.rows
        own = [row for row, number in enumerate(store.numbers[: store.size].tolist()) if number in self._in_store]
        numbers = [self._in_store[number] for number in store.numbers[own].tolist()]
        samples["online_m"][numbers] = store.positions_m(own) @ (1, 1j) - samples["offset_m"][numbers]


def _in_frame(start: Start, move: FrameMove) -> Start:
    """A position that the user stated stays, if only the heading is being found."""
    position_m = move.of(complex(start.x_m, start.y_m))
    if move.finds_position or start.unknown != ("heading",):
        start = replace(start, x_m=position_m.real, y_m=position_m.imag, sigma_m=_UNKNOWN_M)
    heading_sigma_rad = math.pi if "heading" in start.unknown or move.turn_rad else start.heading_sigma_rad
    return replace(start, heading_rad=start.heading_rad + move.turn_rad, heading_sigma_rad=heading_sigma_rad)
