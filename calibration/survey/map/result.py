"""Everything that `map` finds, and its summary."""

import argparse
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from calibration.survey.map.contours import Contours, check_levels
from calibration.survey.map.grid import cells_within, grid_over, near_readings
from calibration.survey.map.preparation import Preparation
from calibration.survey.map.readings_table import Readings
from calibration.survey.map.surface import Field, Surface
from calibration.survey.map.totals import totals
from calibration.survey.map.validation import cross_validate
from calibration.survey.results import Probes
from hostlink.formats.common.units import split_unit
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats

if TYPE_CHECKING:
    from calibration.survey.map.boundary import Boundary

_FEW_PLACES = 15
_SHORE_STEP_CELLS = 2
_MOST_PREDICTED = 5000  # readings at which the model is evaluated; past this, residuals are against the raster


class MapResult:
    """Computed on construction. Too many cells or contours are refused before the fit."""

    def __init__(self, prepared: Preparation, boundary: "Boundary | None", args: argparse.Namespace) -> None:
        self._prepared, self.boundary, self._args = prepared, boundary, args
        place, scale = prepared.survey.place, prepared.survey.scale
        grid = grid_over(prepared.positions_m, args.spacing, place.unit_m if place else 1.0, boundary)
        if boundary:
            cells, self._reach_m = cells_within(grid, boundary, prepared.positions_m, args.reach), args.reach
        elif args.reach is not None:
            cells, self._reach_m = near_readings(grid, prepared.positions_m, 0.0, args.reach)
        check_levels(float(np.ptp(np.quantile(scale.back(prepared.values), [0.1, 0.9]))), args.contours or math.inf)

        self._model = model = prepared.fit(self._shore(grid.spacing_m))
        self.survey, positions_m, values = prepared.survey, prepared.positions_m, prepared.values
        self.name, noise = split_unit(self.survey.title)[0], model.reading_noise()
        self.validation = cross_validate(model, positions_m, values, prepared.track, scale)
        self._crossings = met = prepared.crossings(float(np.median(noise)))
        widening = self.validation.widening if self.validation else 1.0
        pass_sd, lines = (met["pass_sd"], int(met["lines"])) if met else (0.0, 1)
        self._field = Field(model, prepared.corrections, scale, not self.survey.sigma_assumed, widening, pass_sd, lines)

        if not boundary and args.reach is None:
            cells, self._reach_m = near_readings(grid, self.survey.positions_m, model.distance_at(0.5), None)
        few = len(values) <= _MOST_PREDICTED
        known = np.append(values, args.shore or 0.0)
        self.surface = surface = Surface(
            self._field, grid, cells, bool(boundary), known, positions_m[: few * len(values)]
        )
        layers = surface.mean, surface.sd
        mean, sd = surface.others if few else (surface.interpolated(layer, positions_m) for layer in layers)
        self.readings = Readings.beside(self.survey, positions_m, values, mean, sd, noise)
        self.contours = Contours.of(grid, surface.layer(surface.values), args.contours)

    def probes(self, points_m: Floats, values: Floats) -> Probes:
        found = self._field.at(points_m)
        return Probes(values, found.mean, found.sd, self._model.noise, self.survey.scale)

    def warnings(self) -> Iterator[str]:
        yield from self.survey.cautions
        if 1 < (places := self._model.places) < _FEW_PLACES:
            yield f"there are only {places} places, too few to learn the field's scale, so the error bars are rough"
        yield from self.readings.warnings()
        yield from self.validation.warnings() if self.validation else ()

    def summary(self) -> dict[str, Any]:
        survey, prepared, model = self.survey, self._prepared, self._model
        area_m2 = self.boundary.area.area if self.boundary and self._args.reach is None else None
        return {
            "value": survey.title,
            "units": {self.name: survey.unit} if survey.unit else {},
            "files": [path.name for path in survey.paths],
            "readings": len(prepared.values),
            "places": model.places,
            "track": prepared.track is not None,
            "corrections_sought": not self._args.no_corrections,
            "corrections": prepared.corrections.applied,
            "gauge": prepared.gauge,
            "totals": totals(self.surface, area_m2, survey.place),
            "crossings": self._crossings,
            "contradicted": int(self.readings.contradicted.sum()),
            "method": "exact" if model.exact else "tiled",
            "spacing_m": self.surface.grid.spacing_m,
            "reach_m": self._reach_m,
            "contour_step": self.contours.step,
            "hyperparameters": {
                "sigma": model.sigma,
                "noise": model.noise,
                "half_correlation_m": model.distance_at(0.5),
                "smoothness": model.smoothness,
                "anisotropy": model.frame.ratio,
                "long_axis_deg": math.degrees(model.frame.angle_rad),
                "independent_position_share": model.position_share,
                "rough_ground": model.has_rough_ground,
            },
            "cross_validation": self.validation and self.validation.scores(),
        }

    def _shore(self, spacing_m: float) -> tuple[Floats, float] | None:
        value, scale = self._args.shore, self._prepared.survey.scale
        if value is None or not self.boundary:
            return None
        if scale.log and value + scale.offset <= 0:
            raise InputError(f"--log needs positive values, but --shore is {value:g}")
        return self.boundary.points_along(_SHORE_STEP_CELLS * spacing_m), float(scale.forward(np.array(value)))
