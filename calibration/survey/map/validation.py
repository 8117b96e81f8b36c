"""What leaving out whole lines, or blocks of scattered readings, says about how far to trust the map."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibration.gp.model import Kriging
from calibration.gp.pooling import evenly
from calibration.progress import progress
from calibration.survey.map.grid import surveyed_area_m2
from calibration.survey.map.track import Track
from calibration.survey.readings import Scale
from calibration.survey.results import Probes
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices

_LEAST_LINES = 4
_FEWEST_BLOCKS, _MOST_PIECES, _READINGS_A_PIECE = 24, 48, 24
_PIECE_GAPS = 4  # the length of line that is predicted at once, in gaps between lines
_TOO_FEW_WITHIN = 0.88
_LEAST_READINGS = 40
_WIDENINGS = np.geomspace(1, 5, 34)
_LEAST_EXPLAINED = 0.1


@dataclass(frozen=True)
class Validation:
    probes: Probes  # with their standard deviations widened
    groups: int  # the lines or blocks that were left out
    block_m: float | None  # None for lines
    widening: float  # of the map's error bars, where the model's own held too few readings
    within_before: float

    @classmethod
    def of(cls, probes: Probes, groups: int, block_m: float | None) -> "Validation":
        within, widening = probes.scores()["within_95"], 1.0
        if within < _TOO_FEW_WITHIN and len(probes.values) >= _LEAST_READINGS:
            enough = (each for each in _WIDENINGS if replace(probes, sd=each * probes.sd).scores()["within_95"] >= 0.94)
            widening = float(next(enough, _WIDENINGS[-1]))
        return cls(replace(probes, sd=widening * probes.sd), groups, block_m, widening, within)

    @property
    def explained(self) -> float:
        """The share of the readings' variance, on the scale that was fitted."""
        variance = float(self.probes.values.var())
        return 1 - float(np.mean((self.probes.mean - self.probes.values) ** 2)) / variance if variance else 0.0

    def scores(self) -> dict[str, Any]:
        groups = {"blocks": self.groups, "block_m": self.block_m} if self.block_m else {"lines": self.groups}
        own = {"explained": self.explained, "widening": self.widening, "within_95_before_widening": self.within_before}
        return self.probes.scores() | groups | own

    def warnings(self) -> Iterator[str]:
        if self.widening > 1:
            yield (
                f"the model's 95% intervals held only {self.within_before:.0%} of the readings that were left out, so"
                f" the error bars were widened {self.widening:.2g} times"
            )
        if self.explained < _LEAST_EXPLAINED and np.ptp(self.probes.values):
            where = f"across gaps of {self.block_m:.3g} m" if self.block_m else "from one line to the next"
            yield f"{where} the map predicts little better than the mean; trust it only near readings"

    def __str__(self) -> str:
        groups = f"blocks of {self.block_m:.3g} m" if self.block_m else "whole lines"
        widened = f", and {self.probes.scores()['within_95']:.0%} once it was widened" * (self.widening > 1)
        return (
            f"{self.groups} {groups} were left out in turn: RMSE {self.probes.scores()['rmse']:.3g},"
            f" {max(self.explained, 0):.0%} of the variance explained, {self.within_before:.0%} within the 95%"
            f" interval{widened}"
        )


def cross_validate(
    model: Kriging, positions_m: Floats, values: Floats, track: Track | None, scale: Scale
) -> Validation | None:
    """Neighbours on the same pass would flatter the map. The kernel and the corrections are not refitted."""
    if model.places < 3:
        return None
    if track and len(np.unique(track.lines)) >= _LEAST_LINES:
        (groups, pieces), block_m = _by_lines(track, positions_m), None
    else:
        groups, block_m = _by_blocks(positions_m, model.places)
        pieces = groups
    # A piece is chosen as often as its readings would be, so that turns and corners count for little.
    sizes = np.bincount(pieces)
    chosen = np.argsort(np.random.default_rng(0).exponential(size=len(sizes)) / (sizes + 1e-9))
    parts, tried, noise = [], set(), model.reading_noise()
    for piece in progress(chosen[: min(_MOST_PIECES, np.count_nonzero(sizes))], "cross-validating"):
        rows = np.flatnonzero(pieces == piece)
        rows = rows[evenly(len(rows), _READINGS_A_PIECE)]
        if found := model.without(np.flatnonzero(groups == groups[rows[0]]), positions_m[rows]):
            parts.append([values[rows], *found, noise[rows]])
            tried.add(groups[rows[0]])
    if not parts:
        return None
    held_out, mean, sd, noise = np.hstack(parts)
    return Validation.of(Probes(held_out, mean, sd, noise, scale), len(tried), block_m)


def _by_lines(track: Track, positions_m: Floats) -> tuple[Indices, Indices]:
    """Each reading's line, and its piece of that line."""
    along_m = track.distances_m()
    piece_m = max(_PIECE_GAPS * surveyed_area_m2(positions_m) / (along_m[-1] or 1.0), 1e-9)
    begins = np.diff(along_m // piece_m, prepend=0) + np.diff(track.lines, prepend=track.lines[0]) > 0
    return track.by_row(track.lines), track.by_row(np.cumsum(begins))


def _by_blocks(positions_m: Floats, places: int) -> tuple[Indices, float]:
    """Each reading's square, of the largest size that gives enough of them, and that size."""
    offsets_m, side_m = positions_m - positions_m.min(axis=0), 1.000001 * np.ptp(positions_m, axis=0).max()
    for _ in range(24):
        side_m /= 2
        squares, numbers = np.unique((offsets_m // side_m).astype(np.int64) @ (1, 1 << 25), return_inverse=True)
        if len(squares) >= min(_FEWEST_BLOCKS, places):
            break
    return numbers, float(side_m)
