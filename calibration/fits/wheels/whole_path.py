"""Whole drives from their start, with no correction: what a user sees, and what the SLAP paper's section IV fits."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize

from calibration.fits.wheels.fit import PIECE_NODES, Course, MotionFit, thinned
from hostlink.model.estimates import Floats
from onboard.localisation.settings import StartSettings
from onboard.maths.se2 import Points, align, best_turn_rad

MOST_SIGMAS = 4.5  # how far the whole-path fit may move the parameters from the most likely ones
START_TOLERANCE_M, START_TOLERANCE_RAD = 0.1, 0.25


@dataclasses.dataclass(frozen=True)
class WholePath:
    """A course, and how its two paths are compared.

    With a `start` the reckoned path begins there. Without one the known path is aligned with it, and if `scaled`,
    which is for pixels, resized as well.
    """

    course: Course
    start: StartSettings | None
    scaled: bool

    def paths(self, parameters: Floats) -> tuple[Points, Points]:
        """The reckoned path and the known one, as a config with these parameters would give them."""
        course = self.course
        reckoned = course.odometry.reckon(np.append(parameters[:-1], max(parameters[-1], 0.0)), course.times_s)
        if self.start is None:
            return reckoned, align(course.points, reckoned, self.scaled)
        return from_start(course, reckoned, self.start), course.points

    def errors(self, parameters: Floats) -> Floats:
        reckoned, known = self.paths(parameters)
        return np.abs(reckoned - known)


def from_start(course: Course, reckoned: Points, start: StartSettings) -> Points:
    heading_rad = 0.0 if course.odometry.kind == "heading" else start.heading
    return np.asarray(complex(start.x, start.y) + reckoned * np.exp(1j * heading_rad))


def begins_at(course: Course, parameters: Floats, start: StartSettings) -> bool:
    """Whether the known path is in the frame of `start`. A motion-capture system may have a frame of its own."""
    course = thinned(course)
    first = slice(PIECE_NODES // 2)
    reckoned = from_start(course, course.odometry.reckon(parameters, course.times_s[first]), start)
    near = abs(reckoned[0] - course.points[0]) < START_TOLERANCE_M + 3 * course.sigmas_m[0]
    return bool(near and abs(best_turn_rad(reckoned, course.points[first])) < START_TOLERANCE_RAD)


def rmse(paths: Sequence[WholePath], parameters: Floats) -> float:
    return float(np.sqrt(np.mean(np.concatenate([path.errors(parameters) for path in paths]) ** 2)))


def polish(paths: Sequence[WholePath], fit: MotionFit, rescaled: Callable[[Floats], Floats]) -> Floats:
    """Among the parameters that the likelihood allows, those with the least error over whole drives.

    A real robot's errors are not quite the model's, and the most likely parameters can leave a steady drift that
    short pieces hardly show.
    """
    variances, directions = np.linalg.eigh(fit.covariance)
    axes = directions * np.sqrt(variances.clip(0))

    def at(sigmas: Floats) -> Floats:
        return rescaled(fit.parameters + axes @ sigmas)

    def cost(sigmas: Floats) -> float:
        errors = np.concatenate([path.errors(at(sigmas)) for path in paths])
        capped = np.minimum(errors, 5 * np.median(errors))  # a tracker's glitch
        return float(np.log(np.mean(capped**2) + 1e-12) + 1e-3 * sigmas @ sigmas)

    none = np.zeros(len(variances))
    region = {"type": "ineq", "fun": lambda sigmas: MOST_SIGMAS**2 - sigmas @ sigmas}
    best = minimize(cost, none, method="SLSQP", constraints=[region], options={"eps": 1e-4}).x
    scatter_m = np.hypot(fit.noise.path_noise, np.median(np.concatenate([path.course.sigmas_m for path in paths])))
    too_noisy_to_judge = 2 * scatter_m > rmse(paths, at(best))
    return at(none if too_noisy_to_judge or not cost(best) < cost(none) else best)
