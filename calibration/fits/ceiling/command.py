"""`fieldslap calibrate ceiling`."""

import argparse
import dataclasses
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from calibration.fits.ceiling.homography import Degenerate, FloorMap, fit_homography, metres_per_pixel, to_floor
from calibration.fits.inputs import Recorded, Reference, names
from calibration.fits.results import CalibrationResult, Comparison, Number, rounded
from calibration.fits.wheels.calibrated import Calibrated
from calibration.fits.wheels.whole_path import from_start
from hostlink.formats.tables import read_columns
from hostlink.formats.tables.roles import Naming
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from hostlink.report import plots
from onboard.maths.se2 import Points, align, as_pairs, as_points, best_similarity, wrap_all

MOST_MARKS = 1000
MOST_SUSPECTS = 20
MOST_POINTS = 5000  # of a track; more are thinned
INDEPENDENT_S = 1.0  # a tracker's errors run together for about this long
MOST_DRIFT_RAD = 0.1  # dead reckoning is used until its heading may have drifted this far
DRAWS = 200


def calibrate(drives: Sequence[Recorded], args: argparse.Namespace) -> CalibrationResult:
    if not drives:
        return _from_marks(args.runs[0], dict(args.column))
    tracks = [_track(drive) for drive in drives]
    known = [drive.reference(["truth", "fixes"]) for drive in drives]
    if all(known):
        return _from_known_paths(drives, tracks, [path for path in known if path])
    return _from_wheels(drives, tracks)


def _track(drive: Recorded) -> Reference:
    if track := drive.table("track"):
        return track
    raise InputError(f"{drive.path}: no track.csv; make one with `fieldslap track`, or give a table of u,v,x,y marks")


def _from_marks(path: Path, columns: dict[str, str]) -> CalibrationResult:
    marks = read_columns(path, ("u", "v", "x", "y"), naming=Naming(columns, quantities={"x": "length", "y": "length"}))
    pixels, floor_m = (np.column_stack([marks[name] for name in pair]) for pair in ("uv", "xy"))
    advice = "mark four or more points spread over the floor, such as a rectangle's corners and its middle"
    if not 4 <= len(pixels) <= MOST_MARKS:
        raise InputError(f"{path}: {len(pixels)} marks, where 4 to {MOST_MARKS} are needed; {advice}")
    try:
        floor_map = fit_homography(pixels, floor_m)
    except Degenerate as error:
        raise InputError(f"{path}: the marks do not determine the map: {error}; {advice}") from error
    result = _result(floor_map, pixels, floor_m, left_out=_left_out(pixels, floor_m, np.arange(len(pixels))))
    result.notes.append("The scale and the frame are taken unchecked from the marks' x and y.")
    errors_px = _distances(floor_map.homography, pixels, floor_m) / metres_per_pixel(floor_map.homography, pixels[0])
    if len(pixels) == 4:
        result.warnings.append(
            "Four marks always fit exactly, so a wrong one cannot show, and the uncertainty assumes that each is "
            "good to a pixel. Add two more to check them."
        )
    elif errors_px.max() > 5:
        result.warnings.append(
            f"The marks are up to {errors_px.max():.0f} pixels from the fit: one is wrong, or the lens distorts."
        )
        if len(pixels) > 5:  # any four fit exactly
            line = marks.lines[_odd_one(pixels, floor_m, np.argsort(-errors_px)[:MOST_SUSPECTS])]
            result.warnings[-1] += f" The others agree best without the mark on line {line}."
    return result


def _odd_one(pixels: Floats, floor_m: Floats, suspects: Iterable[int]) -> int:
    """A wrong mark at a corner drags the map along, so that its own error need not be the largest."""

    def error_without(mark: int) -> float:
        others = np.delete(pixels, mark, axis=0), np.delete(floor_m, mark, axis=0)
        try:
            return _rms(_distances(fit_homography(*others).homography, *others))
        except Degenerate:
            return np.inf

    return min(suspects, key=error_without)


def _from_known_paths(
    drives: Sequence[Recorded], tracks: Sequence[Reference], known: Sequence[Reference]
) -> CalibrationResult:
    pairs = np.vstack(
        [np.hstack([track.at(path.times_s), path.points]) for track, path in zip(tracks, known, strict=True)]
    )
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    if len(pairs) < 10:
        raise InputError(f"{names(drives)}: track.csv and {known[0].source} share too few times; put both on one clock")
    pixels, floor_m = np.hsplit(pairs[:: len(pairs) // MOST_POINTS + 1], 2)
    duration_s = sum(np.ptp(track.times_s) for track in tracks)
    try:
        floor_map = fit_homography(pixels, floor_m, int(np.clip(duration_s / INDEPENDENT_S, 5, len(pixels))))
    except Degenerate as error:
        raise InputError(
            f"{names(drives)}: the track's points do not determine the map: {error}; "
            "drive with turns, all over the floor"
        ) from error
    stretches = np.arange(len(pixels)) * 8 // len(pixels)
    result = _result(floor_map, pixels, floor_m, left_out=_left_out(pixels, floor_m, stretches))
    result.notes.append(f"The scale and the frame are taken unchecked from {known[0].source}.")
    return result


def _from_wheels(drives: Sequence[Recorded], tracks: Sequence[Reference]) -> CalibrationResult:
    """The SLAP paper's section IV: the pixel track moved, turned and scaled onto the path that the wheels give."""
    model = Calibrated(drives, tracks)
    course, start, noise = model.paths[0].course, model.starts[0], model.fit.noise
    scale, mirrored = model.from_pixels
    odometry = course.odometry
    moved_s = odometry.moved_s(model.parameters, course.times_s)
    usable = moved_s <= max((MOST_DRIFT_RAD / (noise.heading_noise or 1e-6)) ** 2, moved_s[0] + 15)
    times_s, moved_s, seen = course.times_s[usable], moved_s[usable], course.points[usable]
    corners = np.array([0, 1, 1j]) * scale  # where pixels (0, 0), (1, 0) and (0, 1) are in the frame of `seen`

    def homography(path: Points) -> Floats:
        factor = best_similarity(seen, path)
        origin, along_u, along_v = path.mean() + factor * ((corners.conj() if mirrored else corners) - seen.mean())
        columns = np.array([along_u - origin, along_v - origin, origin])
        return np.array([columns.real, columns.imag, [0, 0, 1]])

    # The map's uncertainty: the same fit on paths that the robot might as well have taken.
    rng = np.random.default_rng(0)
    scale_sd = drives[0].config.motion.speed_scale_sigma or noise.speed_scale_sigma
    elapsed_s, turning_s = np.diff(times_s, prepend=odometry.times_s[0]), np.diff(moved_s, prepend=0)
    drawn = []
    for parameters in rng.multivariate_normal(model.parameters, model.covariance, DRAWS, check_valid="ignore"):
        steps = np.diff(odometry.reckon(parameters, times_s, rng.normal(0, noise.turn_bias_sigma)), prepend=0)
        turned_rad = rng.normal(0, start.heading_sigma) + np.cumsum(rng.normal(0, noise.heading_noise * turning_s**0.5))
        steps *= np.exp(1j * turned_rad) * rng.normal(1, scale_sd)
        steps += as_points(rng.normal(0, noise.position_noise, (len(steps), 2))) * elapsed_s**0.5
        drawn.append(homography(from_start(course, np.cumsum(steps), start) + complex(*rng.normal(0, start.sigma, 2))))
    reckoned = from_start(course, odometry.reckon(model.parameters, times_s), start)
    best = homography(reckoned)
    floor_map = FloorMap(best, best + (np.array(drawn) - best) / np.sqrt(DRAWS))

    pixels = as_pairs((seen.conj() if mirrored else seen) / scale)
    uncalibrated = odometry.reckon(model.nominal, times_s)
    before = np.abs(align(seen, uncalibrated, scaled=True) - uncalibrated)
    result = _result(floor_map, pixels, as_pairs(reckoned), before=("with the wheels as configured", before))
    assumed_size = "[wheels] diameters" if model.kind == "ticks" else "commanded speed"
    result.warnings.append(
        f"The scale is taken unchecked from the robot's {assumed_size}, to {scale_sd:.1%}, and the frame from "
        f"{drives[0].name}'s [start]. The camera is taken to look straight down. Four or more marks measured on "
        "the floor would settle all three."
    )
    return result


def _distances(homography: Floats, pixels: Floats, floor_m: Floats) -> Floats:
    return np.asarray(np.hypot(*(to_floor(homography, pixels) - floor_m).T))


def _left_out(pixels: Floats, floor_m: Floats, groups: np.ndarray) -> Floats:
    """The errors of each group's points under the map that the others give, where they give one."""
    errors = [np.empty(0)]
    for group in np.unique(groups)[:: groups.max() // 50 + 1] if len(pixels) > 4 else ():
        out = groups == group
        try:
            others = fit_homography(pixels[~out], floor_m[~out])
        except Degenerate:
            continue
        errors.append(_distances(others.homography, pixels[out], floor_m[out]))
    return np.concatenate(errors)


def _result(
    floor_map: FloorMap,
    pixels: Floats,
    floor_m: Floats,
    left_out: Floats | None = None,
    before: tuple[str, Floats] | None = None,
) -> CalibrationResult:
    middle = pixels.mean(axis=0).round()
    floor_map = dataclasses.replace(
        floor_map, homography=floor_map.homography / (floor_map.homography[2] @ [*middle, 1])
    )
    homography = floor_map.homography
    scale = metres_per_pixel(homography, middle)
    place = "at pixel ({:g}, {:g})".format(*middle)
    numbers = {f"scale {place}": Number(scale, floor_map.scale_sd(middle), "m/px")}
    for name, value, sd in zip("xy", to_floor(homography, middle), floor_map.sd(middle), strict=True):
        numbers[f"{name} {place}"] = Number(value, sd, "m")
    turns_rad = [_direction(each, middle) for each in (homography, *floor_map.variations)]
    turn_sd = float(np.linalg.norm(wrap_all(np.array(turns_rad[1:]) - turns_rad[0])))
    numbers["heading of the picture's u axis"] = Number(turns_rad[0], turn_sd, "rad")

    if before is None:
        seen, known = as_points(pixels), as_points(floor_m)
        plain = (np.abs(align(each, known, scaled=True) - known) for each in (seen, seen.conj()))
        before = ("as if the camera looked straight down", min(plain, key=_rms))
    after = _distances(homography, pixels, floor_m)
    rows: list[Any] = [(f"before: {before[0]}", _rms(before[1])), ("after", _rms(after))]
    if left_out is not None and len(left_out):
        rows.append(("after, on points left out of the fit", _rms(left_out)))
    # A fix is off by the map's error and by the tracker's, which is about a pixel.
    sigma_m = float(np.sqrt(np.mean(floor_map.sd(pixels) ** 2) + scale**2))
    table = {"homography": [[rounded(entry, 12) for entry in row] for row in homography], "sigma": rounded(sigma_m, 2)}
    result = CalibrationResult(
        {"ceiling": table}, numbers, [Comparison("RMSE on the floor (m)", ("map", "RMSE"), rows)]
    )
    result.notes.append(f"Fixes made through this map will carry a sigma of {table['sigma']} m.")
    result.figures.append((_figure(floor_map, pixels, floor_m), "The map to the floor, and its uncertainty."))
    return result


def _direction(homography: Floats, pixel: Floats) -> float:
    along_x, along_y = to_floor(homography, pixel + np.array([1.0, 0.0])) - to_floor(homography, pixel)
    return float(np.arctan2(along_y, along_x))


def _rms(errors: Floats) -> float:
    return round(float(np.sqrt(np.mean(errors**2))), 9)


def _figure(floor_map: FloorMap, pixels: Floats, floor_m: Floats) -> Figure:
    figure, (floor, picture) = plots.new_figure(1, 2, (10.0, 4.2))
    size = 8 if len(pixels) < 50 else 3
    floor.plot(*floor_m.T, "o", color=plots.GREY, markersize=size, label="on the floor")
    floor.plot(*to_floor(floor_map.homography, pixels).T, "+", color=plots.BLUE, markersize=size, label="from pixels")
    floor.set_title("Floor")
    floor.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
    plots.floor_axes(floor)
    margin = 0.1 * np.ptp(pixels, axis=0).max()
    u, v = np.meshgrid(*np.linspace(pixels.min(axis=0) - margin, pixels.max(axis=0) + margin, 40).T)
    sd_m = np.sqrt(np.mean(floor_map.sd(np.stack([u, v], axis=-1)) ** 2, axis=-1))
    figure.colorbar(picture.contourf(u, v, sd_m, cmap=plots.SD_COLOURS), label="standard deviation (m)")
    picture.plot(*pixels.T, ".", color=plots.SKY, markersize=size)
    picture.set(title="Picture", xlabel="u (px)", ylabel="v (px)", aspect="equal", ylim=(v.max(), v.min()))
    return figure
