"""From drives to a calibrated motion model, refusing what they cannot determine."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from calibration.fits.inputs import Recorded, Reference, names
from calibration.fits.wheels.fit import Course, MotionFit, Noise, fit_motion, rough_fit, thinned
from calibration.fits.wheels.odometry import NAMES, configured, read_odometry
from calibration.fits.wheels.whole_path import WholePath, begins_at, polish
from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from onboard.localisation.settings import UNCALIBRATED, MotionSettings, StartSettings
from onboard.maths.se2 import as_points

MOST_DRIVES = 20
LEAST_NODES = 8
LEAST_TURN_RAD = 0.5
WORST_SIZE_SD, WORST_LAG_SD_S = 0.1, 0.3  # a number known less well than this is not written; the first is relative
WORST_BAND_SD = 0.05  # of full power
TURNING_DRIVE = "drive a figure of eight, with straight stretches and full turns both ways"


class Calibrated:
    """`parameters` are those of NAMES, with `covariance`; those in `held` could not be determined.

    `configured` are as the config had them, and `nominal` are the centre of the prior.
    """

    def __init__(self, drives: Sequence[Recorded], references: Sequence[Reference]) -> None:
        self._source = names(drives)
        if len(drives) > MOST_DRIVES:
            raise InputError(f"{len(drives)} runs are more than the limit of {MOST_DRIVES} for one fit")
        courses = [_course(drive, reference) for drive, reference in zip(drives, references, strict=True)]
        self.kind, self.in_pixels = courses[0].odometry.kind, references[0].in_pixels
        if any(course.odometry.kind != self.kind for course in courses):
            raise InputError(f"{self._source}: the runs give motion in different forms; calibrate each form apart")
        if any(reference.in_pixels != self.in_pixels for reference in references):
            raise InputError(f"{self._source}: some paths are in pixels and some in metres; choose with --against")
        self.nominal = configured(self.kind, drives[0].config)
        if not self.nominal[:-1].all():
            raise InputError(f"{self._source}: a [motion] gain of 0 cannot be a starting point; leave it out")
        self._check_motion(courses)
        self.configured = self.nominal
        if self.kind == "pwm" and not self.in_pixels:
            self.nominal = _at_known_speed(courses, self.nominal)
        self._guess = _guess(drives[0].config.motion, self.kind == "heading")
        self.no_dead_band = False  # the fit found one below 0
        self.from_pixels = (1.0, False)  # metres a pixel, and whether the picture shows the floor mirrored
        courses, start = self._orient(courses)
        self.fit = fit_motion(courses, self.nominal, start, self._guess)
        if self.in_pixels:
            courses = self._rescale(courses)
        self.held: list[int] = []
        if self.kind == "pwm":
            self._settle_dead_band(courses)
        self.held = sorted({*self.held, *self._undetermined()})
        if self.held:
            self.fit = self._refit(courses)
        self.starts = [_start(drive, course) for drive, course in zip(drives, courses, strict=True)]
        self.paths = [self._whole_path(course, start) for course, start in zip(courses, self.starts, strict=True)]
        self.parameters = polish(self.paths, self.fit, self._rescaled)
        self.covariance = self._covariance()

    def without(self, drive: int) -> Floats:
        """The parameters as the other drives alone give them."""
        others = self.paths[:drive] + self.paths[drive + 1 :]
        return polish(others, self._refit([path.course for path in others]), self._rescaled)

    def _refit(self, courses: Sequence[Course]) -> MotionFit:
        fit = fit_motion(courses, self.nominal, self.fit.parameters, self.fit.noise, self.held, rounds=0)
        return dataclasses.replace(fit, noise_log_sd=self.fit.noise_log_sd)

    def _settle_dead_band(self, courses: Sequence[Course]) -> None:
        """One level of command cannot tell it from the top speed, so it is held before that is judged."""
        index = NAMES["pwm"].index("live band")
        self.no_dead_band = self.fit.parameters[index] > 1 and self.fit.covariance[index, index] < WORST_BAND_SD**2
        if self.no_dead_band:
            self.nominal = np.where(np.arange(len(self.nominal)) == index, 1.0, self.nominal)
        if self.no_dead_band or self.fit.covariance[index, index] >= WORST_BAND_SD**2:
            self.held = [index]
            self.fit = self._refit(courses)

    def _whole_path(self, course: Course, start: StartSettings) -> WholePath:
        in_frame = not self.in_pixels and begins_at(course, self.fit.parameters, start)
        return WholePath(course, start if in_frame else None, self.in_pixels)

    def _check_motion(self, courses: Sequence[Course]) -> None:
        legs = [course.odometry.legs(self.nominal) for course in courses]
        travelled_m = sum(np.abs(distance_m).sum() for distance_m, _ in legs)
        spread = max(np.abs(course.points - course.points.mean()).max() for course in courses)
        if travelled_m < 0.1 or spread < (3.0 if self.in_pixels else 0.03):
            raise InputError(f"{self._source}: the robot never moved from its place; {TURNING_DRIVE}")
        if self.kind != "heading" and sum(np.abs(turn_rad).sum() for _, turn_rad in legs) < LEAST_TURN_RAD:
            raise self._no_turns()

    def _no_turns(self) -> InputError:
        unknown = "the track" if self.kind in ("ticks", "pwm") else "the turn gains"
        return InputError(
            f"{self._source}: too few turns, or too noisy a path, to determine {unknown}; {TURNING_DRIVE}"
        )

    def _orient(self, courses: Sequence[Course]) -> tuple[list[Course], Floats]:
        """Courses in metres with y to the left, and parameters to start from."""
        scale = 1.0
        if self.in_pixels:
            nodes = [thinned(course) for course in courses]
            reckoned_m = sum(_length(course.odometry.reckon(self.nominal, course.times_s)) for course in nodes)
            scale = reckoned_m / (sum(_length(course.points) for course in nodes) or 1.0)
            self._guess = self._guess._replace(path_noise=scale / 2)
        plain = [dataclasses.replace(course, points=course.points * scale) for course in courses]
        mirrored = [dataclasses.replace(course, points=course.points.conj()) for course in plain]
        (start, misfit), (other_start, other_misfit) = (
            rough_fit(each, self.nominal, self._guess) for each in (plain, mirrored)
        )
        if self.in_pixels:
            self.from_pixels = (scale, other_misfit < misfit)
            return (mirrored, other_start) if other_misfit < misfit else (plain, start)
        if 2 * other_misfit + 25 < misfit:
            fix = "swap the left and right columns" if self.kind in ("ticks", "pwm") else "change the sign of the turns"
            raise InputError(f"{self._source}: the robot turns the other way than it reports (y is to its left); {fix}")
        return plain, start

    def _rescale(self, courses: Sequence[Course]) -> list[Course]:
        """Pixels have no scale, so what the fit found for the robot's speed goes to theirs."""
        ratio = self._speed_ratio(self.fit.parameters)
        self.from_pixels = (self.from_pixels[0] / ratio, self.from_pixels[1])
        courses = [dataclasses.replace(course, points=course.points / ratio) for course in courses]
        self.fit = fit_motion(courses, self.nominal, self._rescaled(self.fit.parameters), self._guess, rounds=1)
        return courses

    def _speed_ratio(self, parameters: Floats) -> float:
        count = 2 if self.kind == "ticks" else 1
        return float(parameters[:count].sum() / self.nominal[:count].sum())

    def _rescaled(self, parameters: Floats) -> Floats:
        """With pixels, the same shape of path at the configured speed."""
        lengths = np.arange(len(parameters)) < {"ticks": 3, "pwm": 2}.get(self.kind, 1)
        return np.where(lengths & self.in_pixels, parameters / self._speed_ratio(parameters), parameters)

    def _likely_covariance(self) -> Floats:
        parameters = self.fit.parameters
        steps = 1e-7 * np.eye(len(parameters))
        jacobian = np.array([self._rescaled(parameters + step) - self._rescaled(parameters) for step in steps]).T / 1e-7
        return np.asarray(jacobian @ self.fit.covariance @ jacobian.T)

    def _covariance(self) -> Floats:
        """Widened by how far the whole-path fit moved."""
        moved = self.parameters - self._rescaled(self.fit.parameters)
        return self._likely_covariance() + np.outer(moved, moved)

    def _undetermined(self) -> list[int]:
        limits = np.append(WORST_SIZE_SD * np.abs(self.nominal[:-1]), WORST_LAG_SD_S)
        held = np.flatnonzero(np.diag(self._likely_covariance()) > limits**2).tolist()
        unknown = {NAMES[self.kind][index] for index in held}
        if "track" in unknown or {"left turn gain", "right turn gain"} <= unknown:
            raise self._no_turns()
        if unknown & {"speed gain", "top speed", "left diameter", "right diameter"}:
            raise InputError(f"{self._source}: the known path is too noisy for so short a drive; drive further")
        return list(held)


def _course(drive: Recorded, reference: Reference) -> Course:
    span_s = (reference.times_s[0], reference.times_s[-1])
    odometry = read_odometry(drive.events(frames=False), drive.config, span_s, str(drive.path))
    during = (reference.times_s >= odometry.times_s[0]) & (reference.times_s <= odometry.times_s[-1])
    course = Course(odometry, reference.times_s[during], as_points(reference.points)[during], reference.sigmas[during])
    if not during.any() or len(thinned(course).times_s) < LEAST_NODES:
        raise InputError(
            f"{drive.path}: {reference.source} covers too little of the commands' time; "
            "put both on one clock, and drive for half a minute or more"
        )
    return course


def _start(drive: Recorded, course: Course) -> StartSettings:
    put = course.odometry.start
    return (
        StartSettings(put.x_m, put.y_m, put.heading_rad, put.sigma_m, put.heading_sigma_rad)
        if put
        else drive.config.start
    )


def _at_known_speed(courses: Sequence[Course], parameters: Floats) -> Floats:
    """With the top speed that gives the known paths' length, since few users know their robot's."""
    nodes = [thinned(course) for course in courses]
    reckoned_m = sum(_length(course.odometry.reckon(parameters, course.times_s)) for course in nodes)
    ratio = sum(_length(course.points) for course in nodes) / reckoned_m if reckoned_m else 1.0
    return np.concatenate([parameters[:1] * ratio, parameters[1:]])


def _guess(motion: MotionSettings, measured_heading: bool) -> Noise:
    """Where each noise starts, and stays if the drives say nothing of it."""
    stated = MotionSettings() if motion is UNCALIBRATED else motion
    return Noise(
        position_noise=stated.position_noise or 0.005,
        heading_noise=0.0 if measured_heading else stated.heading_noise or 0.01,
        path_noise=0.003,
        speed_scale_sigma=stated.speed_scale_sigma or 0.005,
        turn_bias_sigma=0.0 if measured_heading else stated.turn_bias_sigma or 0.0005,
        drift_sigma=stated.drift_sigma or (0.002 if measured_heading else 0.0),
    )


def _length(points: np.ndarray) -> float:
    """Over strides long enough that jitter adds little."""
    return float(np.abs(np.diff(points[::3])).sum())
