"""readings.csv: every row of the survey beside the map, and why it was left out if it was."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calibration.survey.map.surface import Surface
from calibration.survey.results import MEDIAN_NORMAL, degree_columns, write_columns
from calibration.survey.table import Survey
from hostlink.model.estimates import Floats

NAME = "readings.csv"
SPIKE, CONTRADICTED = "a spike", "the map contradicts it"
_CONTRADICTED_SIGMAS = 5.0
_MOST_NAMED = 5


@dataclass(frozen=True)
class Readings:
    """The rows that were mapped. `survey` holds them as they were read."""

    survey: Survey
    positions_m: Floats  # corrected
    values: Floats  # corrected, and on the fitted scale
    mapped: Floats  # the map there, on that scale
    contradicted: NDArray[np.bool_]

    @classmethod
    def beside(
        cls, survey: Survey, positions_m: Floats, values: Floats, mapped: Floats, sd: Floats, noise: Floats
    ) -> "Readings":
        sigmas = np.nan_to_num(np.abs(values - mapped) / np.hypot(sd, noise))
        # Where cells are too coarse to follow the readings, all residuals are larger than the noise.
        usual = max(float(np.median(sigmas)) / MEDIAN_NORMAL, 1.0)
        return cls(survey, positions_m, values, mapped, sigmas > _CONTRADICTED_SIGMAS * usual)

    def warnings(self) -> Iterator[str]:
        survey, back = self.survey, self.survey.scale.back
        if len(rows := np.flatnonzero(self.contradicted)):
            worst = rows[np.argsort(-np.abs(self.values - self.mapped)[rows])][:_MOST_NAMED]
            named = [
                f"{row_name(survey, survey.files[row], survey.rows[row])} reads {back(self.values[row]):.4g} where the"
                f" map has {back(self.mapped[row]):.4g}"
                for row in worst
            ]
            yield f"the map contradicts {len(rows):,} of the readings, which {NAME} marks: {'; '.join(named)}"

    def write(self, path: Path, surface: Surface) -> None:
        survey, left, back = self.survey, self.survey.left_out, self.survey.scale.back
        blank = np.full(len(left.rows), np.nan)
        positions_m, files = np.concatenate([survey.positions_m, left.positions_m]), np.append(survey.files, left.files)
        columns: dict[str, Any] = {"file": files + 1} if len(survey.paths) > 1 else {}
        columns |= {"row": np.append(survey.rows, left.rows)}
        if survey.times_s is not None:
            columns["t"] = np.append(survey.times_s, left.times_s)
        columns |= {"x": positions_m[:, 0].round(4), "y": positions_m[:, 1].round(4)}
        columns |= degree_columns(positions_m, survey.place)
        if (self.positions_m != survey.positions_m).any():
            for name, axis in zip(("corrected_x", "corrected_y"), self.positions_m.T, strict=True):
                columns[name] = np.append(axis.round(4), blank)
        decimals = 6 - int(np.floor(np.log10(np.ptp(back(self.values)) or 1.0)))
        residuals = np.append(
            back(self.values) - surface.in_units(self.mapped),
            left.values - surface.interpolated(surface.values, left.positions_m),
        )
        as_read = back(survey.columns["value"])
        columns["value"] = np.append(as_read.round(decimals + 4) if survey.scale.log else as_read, left.values)
        columns |= {
            "corrected": np.append(back(self.values).round(decimals), blank),
            "residual": residuals.round(decimals),
        }
        columns["left_out"] = np.append(np.full(len(survey.rows), "", object), left.reasons)
        columns["note"] = np.array(["", CONTRADICTED], object)[np.append(self.contradicted, np.zeros(len(blank), int))]
        order = np.lexsort((columns["row"], files)) if len(blank) else slice(None)
        write_columns(path, {name: column[order] for name, column in columns.items()})


def row_name(survey: Survey, file: int, row: int) -> str:
    return f"{survey.paths[file].name} line {row}" if len(survey.paths) > 1 else f"line {row}"
