"""Growing tables for what the first pass notes down."""

import math
from collections.abc import Callable

import numpy as np

from calibration.refine.drive import BEARING, GYRO_TURN, VIEW, VIEW_TURN, Headings, Rows
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from onboard.localisation.sensors.camera.mount import CameraMount
from onboard.localisation.sensors.headings import Bearing, GyroRetracted, GyroTurn, Record, Slip, ViewTaken

MAX_LEGS = 4_000_000
MAX_SAMPLES = 100_000


class Notes:
    """Rows of one type, with room that doubles up to a limit."""

    def __init__(self, row: np.dtype, limit: int, what: str) -> None:
        self._rows, self._limit, self._what = np.zeros(256, row), limit, what
        self.size = 0

    @property
    def rows(self) -> Rows:
        return self._rows[: self.size]

    def add(self, *row: object) -> None:
        if self.size == self._limit:
            raise InputError(f"more than the limit of {self._limit:,} {self._what}; refine fewer runs at once")
        if self.size == len(self._rows):
            self._rows = np.concatenate([self._rows, np.zeros_like(self._rows)])
        self._rows[self.size] = row
        self.size += 1


class HeadingNotes:
    """The online estimator's measurements of heading, at the moments that they belong to."""

    def __init__(self, saved_views: int) -> None:
        self.saved_views = saved_views  # the drive's own are numbered on from these
        self._gyro_turns = Notes(GYRO_TURN, MAX_SAMPLES, "quarter seconds of gyro readings")
        self._bearings = Notes(BEARING, MAX_SAMPLES, "compass bearings")
        self._views = Notes(VIEW, MAX_SAMPLES, "keyframes")
        self._view_offsets_rad: list[Floats] = []  # for each delay, which is known best at the end
        self._view_turns: dict[tuple[int, int], tuple[float, float]] = {}  # a pair's last measurement is its best

    def take(self, record: Record, now: int, moment_ago: Callable[[float], float | None], legs: Rows) -> None:
        """A slip is added to the noise of the `legs`."""
        if isinstance(record, GyroTurn):
            if (then := moment_ago(record.duration_s)) is not None:
                self._gyro_turns.add(*record, round(then), now)
        elif isinstance(record, GyroRetracted):
            self._gyro_turns.size = 0
        elif isinstance(record, Slip):
            first = min(math.floor(moment_ago(record.duration_s) or now) + 1, now)
            legs["heading_rad2"][first:] += record.variance_rad2 / (now + 1 - first)
        elif isinstance(record, Bearing):
            self._bearings.add(*record, now)
        elif isinstance(record, ViewTaken):
            self._views.add(0.0, 0.0, now)
            self._view_offsets_rad.append(record.turns_rad)
        elif record.first > self.saved_views:
            first, second = (number - 1 - self.saved_views for number in (record.first, record.second))
            self._view_turns[first, second] = record.turn_rad, record.variance_rad2

    def finish(self, mount: CameraMount) -> Headings:
        views = self._views.rows
        for view, turns_rad in zip(views, self._view_offsets_rad, strict=True):
            view["offset_rad"], view["variance_rad2"] = mount.heading_offset(turns_rad)
        view_turns = np.array([(*turn, *pair) for pair, turn in self._view_turns.items()], VIEW_TURN)
        return Headings(self._gyro_turns.rows, self._bearings.rows, views, view_turns)
