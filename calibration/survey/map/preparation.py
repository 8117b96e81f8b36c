"""From a survey as it was read to the readings that are mapped: screened, levelled, corrected and fitted."""

import argparse
import logging
import math
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from calibration.gp.model import Kriging
from calibration.survey.map.corrections import Corrections, find_corrections
from calibration.survey.map.crossings import Crossings
from calibration.survey.map.levelling import levels_at_readings
from calibration.survey.map.readings_table import SPIKE, row_name
from calibration.survey.map.spikes import find_dropouts, find_spikes
from calibration.survey.map.track import Track
from calibration.survey.table import Survey
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats

if TYPE_CHECKING:
    from calibration.survey.map.boundary import Boundary

log = logging.getLogger(__name__)


class Preparation:
    """`survey` keeps the values as they were read. `values` and `positions_m` are the same rows, corrected."""

    def __init__(
        self, survey: Survey, args: argparse.Namespace, boundary: "Boundary | None", counts: Counter[str]
    ) -> None:
        self.survey, self._counts, self._corrects = survey, counts, not args.no_corrections
        self.values, self.positions_m, scale = survey.columns["value"], survey.positions_m, survey.scale
        self.track = Track.of(survey.positions_m, survey.times_s, survey.files)
        self.corrections = Corrections.none(len(self.values))
        self.gauge: dict[str, Any] | None = None
        if args.range:
            low, high = scale.forward(np.array(args.range))
            self._leave_out((self.values < low) | (self.values > high), "outside --range")
        if boundary and args.shore is not None:
            self._leave_out(~boundary.contains(self.positions_m), "beyond the shore")
        if self._corrects and self.track:
            self._leave_out(find_dropouts(scale.back(self.values), self.track), SPIKE)
        if self._corrects:
            self._leave_out(find_spikes(self.positions_m, self.values, self.track), SPIKE)
        if args.level:
            self._subtract(levels_at_readings(args.level, self.survey))

    def fit(self, shore: tuple[Floats, float] | None) -> Kriging:
        if self._corrects:
            self.corrections = found = find_corrections(self.track, self.positions_m, self.values)
            self.positions_m, self.values = self.positions_m + found.shifts_m, self.values - found.offsets
        model = Kriging(
            self.positions_m,
            self.survey.circular_sd_m(),
            self.values,
            shown=True,
            most_independent_m=self.track.jitter_m if self.track else math.inf,
            known=shore,
            drops_spikes=self._corrects,
        )
        self._leave_out(~model.kept, SPIKE)
        return model

    def crossings(self, noise: float) -> dict[str, float] | None:
        """How the passes disagree, in the readings' units. `pass_sd` is on the fitted scale, as `noise` is."""
        if not self.track or not (before := Crossings.of(self.track, self.survey.positions_m)):
            return None
        after = Crossings.of(self.track, self.positions_m) if self.corrections.shifts_m.any() else before
        back = self.survey.scale.back
        rms_before, rms_after = before.rms(back(self.survey.columns["value"])), after.rms(back(self.values))
        shared = {"pass_sd": after.pass_sd(self.values, noise), "lines": len(np.unique(self.track.lines))}
        return {"count": len(before), "rms_before": rms_before, "rms_after": rms_after} | shared

    def _subtract(self, levels: Floats) -> None:
        self._leave_out(np.isnan(levels), "at times with no --level")
        levels, scale = levels[~np.isnan(levels)], self.survey.scale
        lowered = scale.back(self.values) - levels
        if scale.log and lowered.min() + scale.offset <= 0:
            raise InputError(f"--log needs positive values, but subtracting --level leaves {lowered.min():g}")
        self.values, self.gauge = scale.forward(lowered), {"low": levels.min(), "high": levels.max()}

    def _leave_out(self, rows: NDArray[np.bool_], reason: str) -> None:
        if not rows.any():
            return
        survey = self.survey
        if rows.all():
            raise InputError(f"{survey.paths[0]}: no row is left to map: all {len(rows):,} are {reason}")
        named = [row_name(survey, survey.files[row], survey.rows[row]) for row in np.flatnonzero(rows)[:3]]
        log.info("left out, %s: %s", reason, ", ".join(named + ["..."] * int(rows.sum() > 3)))
        self._counts["spikes" if reason == SPIKE else f"rows {reason}"] += int(rows.sum())
        self.survey, self.track = survey.without(rows, reason), self.track and self.track.without(rows)
        self.values, self.positions_m = self.values[~rows], self.positions_m[~rows]
