"""A survey's values: codes for no data, rows of other sensors, and the scale on which they are fitted."""

import fnmatch
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from calibration.survey.columns import QUANTITY_TITLES, is_label
from hostlink.formats.common.units import split_unit, unit_factor
from hostlink.formats.tables import Columns
from hostlink.formats.tables.roles import words
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats

_NINES = [float(text) for digits in range(3, 9) for text in ("9" * digits, "9" * digits + ".9", "9" * digits + ".99")]
NO_DATA_CODES = (
    *_NINES,
    *(-code for code in _NINES),
    -99.0,
    -99.9,
    -127.0,
    -999.25,
    -8888.0,
    -32768.0,
    -32767.0,
    32767.0,
    65535.0,
    -(2.0**31),
    2.0**32 - 1,
)

_PLAIN_TITLES = re.compile(r"(sensor |measured |data )?(values?|val|readings?|measurement|result|data|level)")
_LABEL_ROWS = 20_000
_MOST_LISTED = 12
_SKEWED = 1.0


@dataclass(frozen=True)
class Scale:
    """The values themselves, or with `log` the logarithms of the values plus `offset`, which lets 0 be a reading."""

    log: bool = False
    offset: float = 0.0

    @classmethod
    def logarithmic(cls, tables: Sequence[Columns], title: str) -> "Scale":
        values = np.concatenate([table["value"] for table in tables])
        if values.min() < 0 or values.max() == 0:
            lowest = min(tables, key=lambda table: table["value"].min())
            cause = f"--log needs positive values, but {title} is {values.min():g}; --nodata drops a code"
            raise lowest.error(int(np.argmin(lowest["value"])), cause)
        return cls(True, 0.0 if values.min() > 0 else float(values[values > 0].min()) / 2)

    def forward(self, values: Floats) -> Floats:
        return np.log(np.maximum(values + self.offset, 1e-300)) if self.log else values

    def back(self, fitted: Floats) -> Floats:
        return np.maximum(np.exp(np.minimum(fitted, 300)) - self.offset, 0.0) if self.log else fitted

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """The mean and standard deviation in the readings' own units, from those on this scale."""
        if not self.log:
            return mean, sd
        middle = self.back(mean + sd**2 / 2)
        return middle, (middle + self.offset) * np.sqrt(np.expm1(np.minimum(sd**2, 300)))


def to_unit(path: Path, own: str | None, unit: str | None) -> float:
    """What converts a file's values to the survey's unit. Only lengths are converted."""
    if not own or not unit or own.casefold() == unit.casefold():
        return 1.0
    own_m, unit_m = unit_factor(own, "length"), unit_factor(unit, "length")
    if not (own_m and unit_m):
        raise InputError(f"{path}: its values are in {own} and an earlier file's in {unit}; convert one")
    return own_m / unit_m


def no_data_codes(values: Floats) -> list[float]:
    """The usual codes that are among these values, and far from all the real ones."""
    coded = np.isin(values, NO_DATA_CODES)
    real = values[~coded & np.isfinite(values)]
    if not len(real):
        return []
    low, high = real.min(), real.max()
    reach = max(high - low, 0.1 * max(abs(low), abs(high)))
    codes = np.unique(values[coded]).tolist()
    return [code for code in codes if not low - reach <= code <= high + reach or code < 0 <= low]


def matching(cells: NDArray[Any], texts: Sequence[str]) -> NDArray[np.bool_]:
    """Which cells match one of `--where`'s texts, in any letter case or as the same number."""

    def fits(cell: str, text: str) -> bool:
        try:
            return float(cell) == float(text) or cell == text
        except ValueError:
            return fnmatch.fnmatchcase(cell.casefold(), re.sub(r"[\[?]", r"[\g<0>]", text.casefold()))

    kept = {cell for cell in set(cells) if any(fits(cell, text) for text in texts)}
    return np.array([cell in kept for cell in cells], bool)


def listed(cells: NDArray[Any]) -> str:
    kinds = Counter(cells.tolist())
    more = f" and {len(kinds) - _MOST_LISTED:,} more" if len(kinds) > _MOST_LISTED else ""
    return (
        ", ".join(f"{cell[:40] or 'empty'} ({count:,} rows)" for cell, count in kinds.most_common(_MOST_LISTED)) + more
    )


def mixture_warnings(columns: Columns, positions_m: Floats, labels: dict[str, str], title: str) -> Iterator[str]:
    """Whether the rows are of several sensors, by the columns in `labels`, which holds their titles by role.

    Sensors of one kind at different places are a survey. Sensors that share their places and disagree are not.
    """
    rows = slice(_LABEL_ROWS)
    values, positions_m = columns["value"][rows], positions_m[rows]
    if not labels or len(values) < 4:
        return
    shaken_m = positions_m + np.random.default_rng(0).normal(0, 1e-7, positions_m.shape)  # a tree is slow on repeats
    gaps_m, nearest = KDTree(shaken_m).query(shaken_m, 2)
    cautions = []
    for role, label in labels.items():
        cells = columns[role]
        _, groups, sizes = np.unique(cells[rows], return_inverse=True, return_counts=True)
        residuals = values - (np.bincount(groups, values) / sizes)[groups]
        differ = residuals @ residuals / max(len(values) - len(sizes), 1) < 0.5 * values.var()
        beside_another = groups != groups[nearest[:, 1]]
        mingled = beside_another.mean() > 0.6 * (1 - np.sum((sizes / len(groups)) ** 2))  # as often as by chance
        together = np.mean(beside_another & (gaps_m[:, 1] < 1e-5)) > 0.3
        quantities = QUANTITY_TITLES.fullmatch(words(label)) and len(set(cells) - {""}) > 1
        if quantities or (len(sizes) > 1 and mingled and (differ or (together and is_label(label)))):
            first = Counter(cells.tolist()).most_common(1)[0][0][:40]
            caution = f"column {label} tells several kinds of reading apart: {listed(cells)}"
            caution += f"; pick one, as in --where '{label}={first}'"
            certain = quantities or (is_label(label) and (differ or "name" in words(label)))
            if certain and _PLAIN_TITLES.fullmatch(words(split_unit(title)[0])):
                raise InputError(f"{columns.path}: {caution}, or keep them all with --where '{label}=*'")
            cautions.append(caution)
    yield from cautions[:1]


def value_warnings(columns: Columns, title: str, scale: Scale) -> Iterator[str]:
    values = columns["value"]
    if len(values) > 1 and not np.ptp(values):
        yield f"every reading of {title} is {values[0]:g}, so the map is flat"
    if len(values) < 10 or not np.ptp(values):
        return
    fitted = scale.forward(values)
    low, high = np.quantile(fitted, [0.02, 0.98], method="lower")
    row = int(np.argmax(np.maximum(low - fitted, fitted - high)))
    if high > low and max(low - fitted[row], fitted[row] - high) > 10 * (high - low):
        yield (
            f"line {columns.lines[row]}: {title} is {values[row]:g}, far from the other readings; if that means no"
            f" reading, give --nodata {values[row]:g}"
        )
    if not scale.log and values.min() >= 0 and values.std() > 0.5 * values.mean() and (skew := _skew(values)) > _SKEWED:
        logs = Scale.logarithmic([columns], title).forward(values)
        if abs(_skew(logs)) < skew:
            yield (
                f"{title} is positive and skewed, so the map may dip below zero and its error bars mislead; give --log"
            )


def _skew(values: Floats) -> float:
    return float(np.mean(((values - values.mean()) / values.std()) ** 3))
