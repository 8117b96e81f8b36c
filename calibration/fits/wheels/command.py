"""`fieldslap calibrate wheels`."""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from calibration.fits.inputs import Recorded, Reference, ReferenceKind
from calibration.fits.results import CalibrationResult, Comparison, Number, rounded
from calibration.fits.wheels.calibrated import TURNING_DRIVE, Calibrated
from calibration.fits.wheels.fit import NOISE_PRIOR
from calibration.fits.wheels.odometry import GUESSED_MOTORS, NAMES
from calibration.fits.wheels.whole_path import WholePath, rmse
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from hostlink.report import plots
from onboard.localisation.settings import MAX_LAG_S
from onboard.maths.se2 import align

UNITS = {"lag": "s", "track": "m", "top speed": "m/s"}
NOISE_UNITS = {
    "position_noise": "m/sqrt(s)",
    "heading_noise": "rad/sqrt(s)",
    "speed_scale_sigma": "",
    "turn_bias_sigma": "rad/s",
    "drift_sigma": "m/s",
}


def calibrate(drives: Sequence[Recorded], args: argparse.Namespace) -> CalibrationResult:
    references = [_reference(drive, args.against) for drive in drives]
    model = Calibrated(drives, references)
    full_pwm = (drives[0].config.motors or GUESSED_MOTORS).full_pwm
    numbers = _parameter_numbers(model, full_pwm) | _noise_numbers(model)
    motion: dict[str, Any] = {key: rounded(numbers[key].value, 3) for key in NOISE_UNITS}
    *sizes, lag_s = (rounded(value) for value in model.parameters)
    motion["lag"] = round(min(max(lag_s, 0.0), MAX_LAG_S), 4)
    tables = {"motion": motion}
    if model.kind == "ticks" and (wheels := drives[0].config.wheels):
        tables["wheels"] = {"track": sizes[2], "diameters": sizes[:2], "ticks_per_turn": wheels.ticks_per_turn}
    elif model.kind == "pwm":
        deadband = rounded(numbers["dead band"].value, 4)
        tables["motors"] = {"track": sizes[1], "top_speed": sizes[0], "full_pwm": full_pwm, "deadband": deadband}
        motion |= {"speed_gain": 1.0, "turn_gains": [1.0, 1.0]}  # any earlier gains are part of those now
    else:
        motion |= {"speed_gain": sizes[0]} | ({"turn_gains": sizes[1:]} if sizes[1:] else {})
    errors = _errors(drives, references, model)
    result = CalibrationResult(tables, numbers, [errors])
    if len(drives) > 1 and float(errors.rows[-1][-1]) > float(errors.rows[-1][-3]):
        result.warnings.append(
            "A run left out of the fit is no better for it: these drives differ from one another by more than the "
            "settings were wrong. Keep your sizes and gains, and take only the noises."
        )
    _explain(result, model)
    for drive, reference, path in zip(drives, references, model.paths, strict=True):
        caption = f"{drive.name}: dead reckoning before and after, against {reference.source}."
        result.figures.append((_figure(drive.name, path, model), caption))
    return result


def _reference(drive: Recorded, against: ReferenceKind | None) -> Reference:
    if found := drive.reference([against] if against else ["truth", "track", "fixes"]):
        return found
    wanted = f"{against}.csv" if against else "truth.csv, track.csv or fixes.csv"
    raise InputError(f"{drive.path}: no {wanted}, so the path is unknown; `fieldslap track` makes one from a video")


def _parameter_numbers(model: Calibrated, full_pwm: float) -> dict[str, Number]:
    numbers = {}
    for index, name in enumerate(NAMES[model.kind]):
        fitted = index not in model.held and not (model.in_pixels and name in ("speed gain", "top speed"))
        sd = float(np.sqrt(model.covariance[index, index])) if fitted else None
        value = float(model.parameters[index])
        if name == "live band":
            numbers["dead band"] = Number(max(1 - value, 0.0) * full_pwm, sd and sd * full_pwm)
        else:
            numbers[name] = Number(value, sd, UNITS.get(name, "m" if model.kind == "ticks" else ""))
    return numbers


def _noise_numbers(model: Calibrated) -> dict[str, Number]:
    """The robot's two sigmas also cover this calibration's uncertainty, which the estimator goes on to reduce."""
    noise = model.fit.noise._asdict()
    log_sd = dict(zip(noise, model.fit.noise_log_sd.tolist(), strict=True))

    def speed_and_turn(parameters: Floats) -> Floats:
        odometries = [path.course.odometry for path in model.paths]
        distance_m, turn_rad = np.hstack([odometry.legs(parameters) for odometry in odometries])
        return np.array([np.log(np.abs(distance_m).sum()), turn_rad.sum() / sum(o.moving_s.sum() for o in odometries)])

    steps = 1e-7 * np.eye(len(model.parameters))
    slopes = np.array([speed_and_turn(model.parameters + step) - speed_and_turn(model.parameters) for step in steps])
    sigmas = np.sqrt(np.diag(slopes.T @ model.covariance @ slopes).clip(0)) / 1e-7
    calibration_sd = dict(zip(("speed_scale_sigma", "turn_bias_sigma"), sigmas.tolist(), strict=True))
    numbers = {}
    for key, unit in NOISE_UNITS.items():
        value = float(np.hypot(noise[key], calibration_sd.get(key, 0.0)))
        learnt = 0 < log_sd[key] < 0.75 * NOISE_PRIOR
        numbers[key] = Number(value, noise[key] * float(np.expm1(log_sd[key])) if learnt else None, unit)
    return numbers


def _errors(drives: Sequence[Recorded], references: Sequence[Reference], model: Calibrated) -> Comparison:
    plain = np.append(model.configured[:-1], 0.0)
    settings = {"with no lag": plain} if model.configured[-1] else {}
    settings |= {"before": model.configured, "after": model.parameters}
    rows: list[list[Any]] = [
        [drive.name, reference.source, *(rmse([path], each) for each in settings.values())]
        for drive, reference, path in zip(drives, references, model.paths, strict=True)
    ]
    header = ["run", "against", *settings]
    if len(drives) > 1:
        left_out = [path.errors(model.without(index)) for index, path in enumerate(model.paths)]
        rows.append(["all", "", *(rmse(model.paths, each) for each in settings.values())])
        for row, errors in zip(rows, [*left_out, np.concatenate(left_out)], strict=True):
            row.append(float(np.sqrt(np.mean(errors**2))))
        header.append("when left out of the fit")
    return Comparison("Position RMSE of dead reckoning over whole drives (m)", header, rows)


def _explain(result: CalibrationResult, model: Calibrated) -> None:
    numbers = result.numbers
    for index in model.held:
        name = NAMES[model.kind][index]
        if name == "live band":
            levels = "These drives do not determine the dead band, which stays as it was; drive both slowly and fast."
            found = "The dead band fits best below 0, so it is held at 0."
            (result.notes if model.no_dead_band else result.warnings).append(found if model.no_dead_band else levels)
            continue
        drive = "drive with sharp starts, stops and turns" if name == "lag" else TURNING_DRIVE
        result.warnings.append(f"These drives do not determine the {name}, which stays as it was; {drive}.")
    if model.in_pixels:
        assumed = "the wheels' mean diameter" if model.kind == "ticks" else f"the {NAMES[model.kind][0]}"
        result.warnings.append(
            f"Pixels have no scale, so {assumed} was assumed correct, and every length here shares its error. "
            "To find it, give a --config from `fieldslap calibrate ceiling` on marks measured on the floor."
        )
    if numbers["lag"].value < -max(3 * (numbers["lag"].sd or 0.0), 0.01):
        result.notes.append("A negative lag is an offset between the two clocks, so the config has a lag of 0.")
    if any(path.start is None for path in model.paths):
        result.notes.append("A known path that is not in the frame of [start] is aligned with the reckoned one.")
    if len(model.paths) == 1:
        result.notes.append(
            "The error after is on the drive that was fitted, so it flatters. Give two or more drives for the error "
            "on one left out, and to measure how the speed scale and turn bias vary from drive to drive."
        )
    if model.fit.outliers:
        result.notes.append(f"{model.fit.outliers} points of the known path were ignored as outliers.")


def _figure(name: str, path: WholePath, model: Calibrated) -> Figure:
    figure, (floor, timeline) = plots.new_figure(1, 2, (10.0, 3.8))
    few = slice(None, None, len(path.course.times_s) // 3000 + 1)
    known = path.paths(model.parameters)[1]
    floor.plot(known.real[few], known.imag[few], color=plots.GREY, linewidth=3, label="known")
    for label, parameters, colour in (
        ("before", model.configured, plots.ORANGE),
        ("after", model.parameters, plots.BLUE),
    ):
        reckoned = path.paths(parameters)[0]
        reckoned = align(reckoned, known) if path.start is None else reckoned
        floor.plot(reckoned.real[few], reckoned.imag[few], color=colour, label=label)
        timeline.plot(path.course.times_s[few] - path.course.times_s[0], path.errors(parameters)[few], color=colour)
    floor.set_title(plots.label(name))
    plots.floor_axes(floor)
    timeline.set(title="Position error", xlabel="time (s)", ylabel="m", ylim=(0, None))
    timeline.legend(*floor.get_legend_handles_labels(), ncols=3)
    return figure
