"""Collecting the engine's factors by class, each with the moments of the poses that it reads."""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from calibration.refine.drive import FACTOR_POSE, VIEW, Factors, Rows
from calibration.refine.growing_table import MAX_FACTORS, MAX_SAMPLES, GrowingTable, check_room
from hostlink.model.estimates import Floats
from onboard.localisation.log import ViewTaken
from onboard.localisation.sensors.camera.mount import CameraMount
from onboard.localisation.state.factors import Factor, Held, PoseKey, Viewpoint

_Pose = tuple[float, int, float]  # a row of FACTOR_POSE
_NUMBERS_FROM = 2  # a factor's first fields are its keys


class FactorTable:
    """`moment_ago` gives the moment that was so many seconds ago, or None if the robot was put elsewhere since."""

    def __init__(self, moment_ago: Callable[[float], float | None]) -> None:
        self._moment_ago = moment_ago
        self._by_class: dict[type[Factor], dict[object, tuple[Factor, list[_Pose]]]] = {}
        self._views = GrowingTable(VIEW, MAX_SAMPLES, "keyframes")
        self._view_turns_rad: list[Floats] = []  # for each delay, which is known best at the end
        self.view_rows: dict[int, int] = {}  # by the views' numbers
        self._count = 0

    def add(self, factor: Factor) -> None:
        check_room(self._count, MAX_FACTORS, "fixes and measurements of heading")
        self._count += 1
        poses = [pose for key in factor.poses if (pose := self._pose(key))]
        if len(poses) == len(factor.poses):
            # Two views may be compared twice, and the later measurement is the better one.
            views = tuple(key.number for key in factor.poses if isinstance(key, Viewpoint))
            self._by_class.setdefault(type(factor), {})[views or self._count] = factor, poses

    def add_view(self, view: ViewTaken, moment: int) -> None:
        self.view_rows[view.number] = self._views.size
        self._views.add(0.0, 0.0, moment)
        self._view_turns_rad.append(view.turns_rad)

    def withdraw(self, kind: type[Factor]) -> None:
        self._by_class.pop(kind, None)

    def factors(self) -> list[Factors]:
        return [_stacked(list(rows.values())) for rows in self._by_class.values()]

    def views(self, mount: CameraMount) -> Rows:
        views = self._views.rows
        for view, turns_rad in zip(views, self._view_turns_rad, strict=True):
            view["offset_rad"], view["variance_rad2"] = mount.heading_offset(turns_rad)
        return views

    def _pose(self, key: PoseKey) -> _Pose | None:
        if not isinstance(key, Viewpoint):
            moment = self._moment_ago(key.age_s)
            return None if moment is None else (round(moment) if isinstance(key, Held) else moment, -1, math.nan)
        if key.saved_heading_rad is not None:
            return self._moment_ago(0.0) or 0.0, -1, key.saved_heading_rad
        row = self.view_rows[key.number]
        return int(self._views.rows["moment"][row]), row, math.nan


def _stacked(rows: list[tuple[Factor, list[_Pose]]]) -> Factors:
    last = rows[-1][0]
    numbers: dict[str, Any] = {
        field.name: np.array([getattr(factor, field.name) for factor, _ in rows])
        for field in fields(last)[_NUMBERS_FROM:]
    }
    return Factors(replace(last, **numbers).in_hindsight(), np.array([poses for _, poses in rows], FACTOR_POSE).T)
