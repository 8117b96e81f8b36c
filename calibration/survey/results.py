"""The parts of a result folder that `map`, `fuse` and `regress` share."""

import logging
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from calibration.survey.readings import Scale
from calibration.survey.table import Survey
from hostlink.formats.gps.earth import Place
from hostlink.formats.tables import write_table
from hostlink.formats.tables.writer import text_cell
from hostlink.model.errors import printable
from hostlink.model.estimates import Floats

log = logging.getLogger(__name__)

Z_95 = 1.959964
MEDIAN_NORMAL = 0.6745  # of a unit normal's size
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Positions:
    """Where each sample was measured, and where the readings say that it was."""

    labels: Mapping[str, Sequence[Any]]  # the leading columns
    measured_m: Floats  # (samples, 2)
    corrected_m: Floats
    covariances_m2: Floats  # (samples, 2, 2)

    def write(self, path: Path, place: Place | None) -> None:
        columns = {**self.labels, "x": self.corrected_m[:, 0], "y": self.corrected_m[:, 1]}
        spread = self.covariances_m2
        columns |= {"var_x": spread[:, 0, 0], "cov_xy": spread[:, 0, 1], "var_y": spread[:, 1, 1]}
        columns |= {"measured_x": self.measured_m[:, 0], "measured_y": self.measured_m[:, 1]}
        write_columns(path, columns | degree_columns(self.corrected_m, place))


@dataclass(frozen=True)
class Probes:
    """Held-out readings, beside the map's mean and standard deviation at their places, all on `scale`."""

    values: Floats
    mean: Floats
    sd: Floats
    noise: float | Floats
    scale: Scale = Scale()  # noqa: RUF009 (it is frozen)

    def standardised_errors(self) -> Floats:
        return (self.mean - self.values) / np.hypot(self.sd, self.noise)

    def scores(self) -> dict[str, float]:
        """A probe is a reading, so its interval takes in the noise; the field's own interval is given beside it."""
        errors = self.mean - self.values
        return {
            "count": len(errors),
            "rmse": float(
                np.sqrt(np.mean((self.scale.moments(self.mean, self.sd)[0] - self.scale.back(self.values)) ** 2))
            ),
            "within_95": float(np.mean(np.abs(self.standardised_errors()) <= Z_95)),
            "within_95_without_noise": float(np.mean(np.abs(errors) <= Z_95 * self.sd)),
        }

    def __str__(self) -> str:
        scores = self.scores()
        return (
            f"{len(self.values):,} probes: RMSE {scores['rmse']:.4g}; {scores['within_95']:.1%} lie within the 95%"
            f" interval of a reading, and {scores['within_95_without_noise']:.1%} within that of the noise-free field"
        )


def degree_columns(points_m: Floats, place: Place | None) -> dict[str, Floats]:
    if place is None:
        return {}
    return dict(zip(("lon", "lat"), np.round(place.to_degrees(points_m), 9).T, strict=True))


def write_columns(path: Path, columns: Mapping[str, Any]) -> None:
    """As `write_table`, but several times as fast, since a JSON encoder spells the numbers."""
    write_table(path, list(columns), ())
    arrays = [np.asarray(column) for column in columns.values()]
    with path.open("ab") as file:
        for start in range(0, len(arrays[0]), _ROWS_AT_ONCE):
            cells = [_cells(array[start : start + _ROWS_AT_ONCE]) for array in arrays]
            file.write(b"\n".join(map(b",".join, zip(*cells, strict=True))) + b"\n")


def _cells(column: NDArray[Any]) -> list[bytes]:
    if column.dtype.kind in "fiu":
        text = msgspec.json.encode(column.tolist())[1:-1] + b","
        return text.replace(b"null", b"").replace(b".0,", b",").split(b",")[:-1]
    spelt = {}
    for text in set(column.tolist()):
        cell = text_cell(str(text))
        spelt[text] = ('"' + cell.replace('"', '""') + '"' if {",", '"'} & set(cell) else cell).encode()
    return [spelt[text] for text in column.tolist()]


def log_warnings(cautions: Iterable[str]) -> None:
    for caution in cautions:
        log.warning("warning: %s", caution)


def announce_reading(survey: Survey, counts: Mapping[str, int]) -> None:
    """Say what each column was taken for, and what was left out."""
    lines = [f"{len(survey.positions_m):,} rows from {survey.columns.path}"]
    lines += [f"  {meaning}: {column}" for meaning, column in survey.taken.items()]
    lines += [f"  left out, {cause}: {count:,}" for cause, count in counts.items()]
    print("\n".join(map(printable, lines)), flush=True)


def closing_entries(
    counts: Mapping[str, int], cautions: Sequence[str], started_s: float, survey: Survey | None
) -> dict[str, Any]:
    """How every summary.json ends. An `origin` or a `crs` says where on Earth x and y are, if that is known."""
    entries = {"counts": counts, "warnings": cautions, "timings": {"total_s": time.perf_counter() - started_s}}
    if survey is None:
        return entries
    return (
        entries | {"columns": survey.taken, "log": survey.scale.log} | (survey.place.entries() if survey.place else {})
    )
