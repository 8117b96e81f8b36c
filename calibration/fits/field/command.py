"""`fieldslap calibrate field`."""

import argparse
import math
from array import array
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

from calibration.fits.field.fit import ASSUMED_PASS_ERROR, ChannelFit, Readings, fit_channel, held_out
from calibration.fits.inputs import LEAST_EXTENT_M, Recorded, Reference, ReferenceKind, check_moved, names, spread_along
from calibration.fits.results import CalibrationResult, Comparison, Number, rounded
from calibration.progress import progress
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from hostlink.model.events import Frame, Sample
from hostlink.report import plots
from onboard.config import Config
from onboard.field.model.prior import Hypothesis
from onboard.field.settings import MAX_CHANNELS, AreaSettings
from onboard.frontend.vectors import fit_hard_iron
from onboard.maths.matern import correlation_with_slope
from onboard.maths.se2 import as_points
from onboard.vision.features import FeatureExtractor

LEAST_READINGS = 30
FACING_S = 0.3  # either side of a reading, over which the way that the robot moves is taken
MOST_VALUES = 20_000_000
CELLS_A_LENGTH = 6
MOST_SUGGESTED_SITES = 10_000  # within bounds
MOST_SITES_ACROSS = 1000  # the drive, with no bounds
MOSTLY_NOISE = 0.7  # the share of the variance that lies between one reading and the next
VAGUE = 0.5  # a relative deviation past which a number is only a rough guide
LANES = "drive over more of the floor, in lanes that cross"


def calibrate(drives: Sequence[Recorded], args: argparse.Namespace) -> CalibrationResult:
    channels, of_camera, sources, position_sd_m = _read(drives, args.against)
    points_m = np.vstack([readings.points_m for readings in channels.values()])
    check_moved(drives, points_m)
    result, fits = CalibrationResult({}, {}, []), {}
    for name, readings in progress(list(channels.items()), "fitting channels"):
        if cause := _unfit(readings):
            result.warnings.append(f"Channel {name} {cause}.")
        else:
            fits[name] = fit_channel(readings, position_sd_m)
    if not fits:
        raise InputError(f"{names(drives)}: nothing can be fitted. {result.warnings[0]}")

    config = drives[0].config
    own_tables = {name: _channel_table(fit, listed=name not in of_camera) for name, fit in fits.items()}
    result.tables = {"area": {"spacing": _spacing_m(config.map_area, fits, points_m)}, "field": {"channel": own_tables}}
    rows: list[Any] = []
    for name, fit in fits.items():
        _describe(result, name, fit)
        rows += _errors(name, fit, config)
        result.figures.append((_figure(name, fit), f"{name}: the readings used, and how they differ with distance."))
    header = ("channel", "settings", "RMSE", "within 95% bounds")
    result.comparisons.append(Comparison("Stretches of the track predicted from the rest", header, rows))
    kernels = ", ".join(f"{_kernel(fit)} for {name}" for name, fit in fits.items())
    result.notes.append(f"Each length is that of the likeliest kernel: {kernels}.")
    if unsure := [name for name, fit in fits.items() if fit.cut]:
        result.warnings.append(
            f"The track is only good to {position_sd_m:.2g} m, too rough to compare one pass with another for "
            f"{', '.join(unsure)}. So the config's noise assumes that passes differ by {ASSUMED_PASS_ERROR:.0%} of "
            "sigma, and the errors above include the track's. A drive with good fixes would measure it."
        )
    if any(fit.pass_error for fit in fits.values()):
        result.notes.append(
            "A pass error is how two visits to one place differ, through the heading, the time or a wrong position. "
            "The config's noise includes it."
        )
    result.notes.append(
        f"Positions are from {sources}. The suggested spacing is {result.tables['area']['spacing']:g} m. "
        "The robot takes each mean as known: delete those lines for another site, or if a level shifts from day to day."
    )
    return result


def _read(
    drives: Sequence[Recorded], against: ReferenceKind | None
) -> tuple[dict[str, Readings], set[str], str, float]:
    """Each channel's readings that have a position; the camera's channels; the positions' source and deviation."""
    parts: dict[str, list[Floats]] = {}
    of_camera: set[str] = set()
    sources: dict[str, None] = {}
    total, position_sd_m = 0, 0.0
    for drive in drives:
        reference = drive.positions(against)
        sources[reference.source] = None
        position_sd_m = max(position_sd_m, float(np.median(reference.sigmas)))
        rows: dict[str, array[float]] = {}
        for time_s, values in progress(_values(drive, of_camera), "reading samples"):
            for name, value in values.items():
                rows.setdefault(name, array("d")).extend((time_s, value))
            if (total := total + len(values)) > MOST_VALUES or len(rows) > MAX_CHANNELS:
                raise InputError(f"{drive.path}: past the limit of {MAX_CHANNELS} channels or {MOST_VALUES:,} readings")
        for x, y in drive.config.vector_channels:
            _turn_into_room(drive, reference, rows, (x, y))
        for name, pairs in rows.items():
            times_s, values_read = np.reshape(pairs, (-1, 2)).T
            points_m = drive.placed(reference, times_s, "readings")
            table = np.column_stack([points_m, values_read])
            parts.setdefault(name, []).append(table[np.isfinite(table).all(axis=1)])
    if not parts:
        raise InputError(f"{names(drives)}: no samples or frames, so there is no field to fit")
    tables = {name: np.vstack(each) for name, each in parts.items()}
    if not any(map(len, tables.values())):
        raise InputError(f"{names(drives)}: no reading has a position in {next(iter(sources))}; put both on one clock")
    channels = {name: Readings(each[:, :2], each[:, 2]) for name, each in tables.items()}
    return channels, of_camera, " and ".join(sources), position_sd_m


def _turn_into_room(
    drive: Recorded, reference: Reference, rows: "dict[str, array[float]]", names: tuple[str, str]
) -> None:
    """Rewrite a vector's readings. The robot is taken to face the way that it moves, and not to reverse."""
    if not rows.keys() >= set(names):
        raise InputError(f"{drive.path}: [vectors] names {' and '.join(names)}, but they are not both read")
    (times_s, xs), (y_times_s, ys) = (np.reshape(rows[name], (-1, 2)).T for name in names)
    steps_m = as_points(reference.at(times_s + FACING_S) - reference.at(times_s - FACING_S))
    moving = np.abs(steps_m) > np.median(np.nan_to_num(np.abs(steps_m))) / 3
    times_s, turns = times_s[moving], np.exp(1j * np.angle(steps_m[moving]))
    turned = turns * (xs[moving] + 1j * np.interp(times_s, y_times_s, ys))
    room = turned - turns * fit_hard_iron(turned, turns)
    for name, values in zip(names, (room.real, room.imag), strict=True):
        rows[name] = array("d", np.column_stack([times_s, values]).ravel())


def _values(drive: Recorded, of_camera: set[str]) -> Iterator[tuple[float, dict[str, float]]]:
    """What the robot would map. Adds the names of the camera's channels to `of_camera`."""
    extractor = FeatureExtractor(drive.config.mirror, drive.config.features)
    for event in drive.events():
        if isinstance(event, Sample):
            yield event.time_s, event.values
        elif isinstance(event, Frame):
            with drive.skipping_if_bad(event):
                values = extractor.extract(event.image)
                of_camera.update(extractor.channels)
                yield event.time_s, dict(zip(extractor.channels, values.tolist(), strict=True))


def _unfit(readings: Readings) -> str:
    """Why these readings determine nothing, if so."""
    spread = spread_along(readings.points_m, 10 * LEAST_READINGS) if len(readings.values) else np.arange(0)
    if len(spread) < LEAST_READINGS or np.ptp(readings.points_m, axis=0).max() < LEAST_EXTENT_M:
        return f"was read at too few places, where {LEAST_READINGS} or more are needed; {LANES}"
    if np.ptp(readings.values[spread]) == 0:
        return f"is always {readings.values[spread[0]]:g}; check its sensor"
    return ""


def _channel_table(fit: ChannelFit, listed: bool) -> dict[str, Any]:
    """A camera's channels share one set of hypotheses, which the robot spreads round their lengths itself."""
    length_m, sigma, noise = (rounded(value, 3) for value in fit.for_map._replace(length_m=fit.own.length_m))
    table: dict[str, Any] = {"length": length_m, "sigma": sigma, "noise": noise, "mean": rounded(fit.mean, 8)}
    if listed:
        factor = min(max(math.exp(2 * fit.own_sd.length_m / fit.own.length_m), 1.5), 3.0)
        pairs = [(fit.for_map.length_m * scale, fit.for_map.sigma) for scale in (1 / factor, 1.0, factor)]
        pairs += [(length_m, sigma)] if 1.2 * length_m < pairs[0][0] else []
        table["hypotheses"] = [[rounded(value, 3) for value in pair] for pair in sorted(pairs)]
    return table


def _spacing_m(area: AreaSettings, fits: dict[str, ChannelFit], points_m: Floats) -> float:
    """Bounds are never suggested: they would hold the robot's map to the ground of this one drive."""
    extent_m = float(np.ptp(points_m, axis=0).max())
    finest_m = extent_m / MOST_SITES_ACROSS
    if area.bounded:
        finest_m = min(math.sqrt(np.ptp(area.ranges_m, axis=1).prod() / MOST_SUGGESTED_SITES), area.spacing)
    lengths_m = [
        min(2 * fit.own.length_m, fit.for_map.length_m) for fit in fits.values() if fit.for_map.noise < fit.own.sigma
    ]
    return rounded(max(min([*lengths_m, extent_m / 3]) / CELLS_A_LENGTH, finest_m), 2)


def _describe(result: CalibrationResult, name: str, fit: ChannelFit) -> None:
    for key, value, sd in zip(("length", "sigma", "noise"), fit.own, fit.own_sd, strict=True):
        result.numbers[f"{name} {key}"] = Number(value, sd, "m" if key == "length" else "")
    result.numbers[f"{name} mean"] = Number(fit.mean, fit.mean_sd)
    if fit.pass_error:
        result.numbers[f"{name} pass error"] = Number(fit.pass_error, fit.pass_error_sd)
    extent_m = np.ptp(fit.readings.points_m, axis=0).max()
    values = fit.readings.values
    if fit.for_map.noise > fit.own.sigma or np.mean(np.diff(values) ** 2) / 2 > MOSTLY_NOISE * values.var():
        result.warnings.append(
            f"Channel {name} is more noise than field here, so it will map poorly. Drive slower or further, "
            "and check that it does not depend on the heading or the time."
        )
    elif fit.own_sd.length_m > VAGUE * fit.own.length_m or fit.own.length_m > extent_m:
        result.warnings.append(f"The drive is too small to settle the length and sigma of {name}; {LANES}.")
    elif fit.own_sd.noise > VAGUE * fit.for_map.noise:
        result.warnings.append(f"The noise of {name} is too small to measure between these readings; drive slower.")
    if fit.spikes:
        result.notes.append(f"Readings of {name} ignored as spikes: {fit.spikes}.")


def _kernel(fit: ChannelFit) -> str:
    return "squared exponential" if math.isinf(fit.smoothness) else f"Matern {fit.smoothness:g}"


def _errors(name: str, fit: ChannelFit, config: Config) -> list[tuple[str, str, float, str]]:
    given, values = config.field.for_channel(name), fit.readings.values
    length_m, sigma = given.hypotheses[len(given.hypotheses) // 2] if given.hypotheses else (given.length, given.sigma)
    results = {"before: the mean alone": (values - values.mean(), values.std())}
    if length_m and sigma and given.noise:
        results = {"before: as configured": held_out(fit.readings, Hypothesis(length_m, sigma, given.noise))}
    results["after"] = held_out(fit.readings, fit.for_map)
    return [
        (name, label, float(np.sqrt(np.mean(errors**2))), f"{np.mean(np.abs(errors) < 1.96 * sd):.0%}")
        for label, (errors, sd) in results.items()
    ]


def _figure(name: str, fit: ChannelFit) -> Figure:
    figure, (floor, variogram) = plots.new_figure(1, 2, (10.0, 3.8))
    points_m, values = fit.readings.points_m, fit.readings.values
    figure.colorbar(floor.scatter(*points_m.T, c=values, s=9), label=plots.label(name))
    floor.set_title(plots.label(name))
    plots.floor_axes(floor)
    apart_m, halves = pdist(points_m), pdist(values[:, None], "sqeuclidean") / 2
    reach_m = min(2.5 * fit.own.length_m, float(np.quantile(apart_m, 0.8)))
    counts, sums, places = (
        np.histogram(apart_m, 20, (0, reach_m), weights=each)[0] for each in (None, halves, apart_m)
    )
    seen = counts > 0
    variogram.plot(places[seen] / counts[seen], np.sqrt(sums[seen] / counts[seen]), "o", color=plots.GREY, label="read")
    distances_m = np.linspace(0, reach_m, 200)
    alike = correlation_with_slope((distances_m / fit.own.length_m) ** 2, fit.smoothness)[0]
    variogram.plot(
        distances_m, np.sqrt(fit.own.sigma**2 * (1 - alike) + fit.for_map.noise**2), label=f"fit: {_kernel(fit)}"
    )
    variogram.set(title="Variogram", xlabel="distance (m)", ylabel="RMS difference / √2", ylim=(0, None))
    variogram.legend(loc="lower right")
    return figure
