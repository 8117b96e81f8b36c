"""The motion model's parameters and noises, by maximum likelihood against a known path.

Dead reckoning's errors add up, so a plain fit of two paths would count one early slip again at every later point.
Here each drive is cut into pieces with a free starting pose, and a piece's errors get the covariance that the
`[motion]` noises imply. The parameters are fitted under that covariance, and the noises by the likelihood that is
left when the parameters are integrated out.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import least_squares, minimize

from calibration.fits.wheels.odometry import Odometry
from hostlink.model.estimates import Floats
from onboard.maths.se2 import Points, best_rotation

NODE_S = 0.45  # the known path is thinned to about this spacing
ROUGH_NODES, PIECE_NODES = 8, 64  # in a piece: short ones first, which have no false minima
MOST_NODES = 2500
LAG_STARTS_S = (0.0, 0.5, 1.0, 2.0)
SIZE_PRIOR, LAG_PRIOR_S = 0.5, 1.0  # deviations about the configured values; the first is relative
NOISE_PRIOR = 2.0  # of each noise's logarithm
OUTLIER_SIGMAS = 5.0
SLIPS = 4  # numbers for each drive: speed scale, turn bias, and drift in x and y


class Noise(NamedTuple):
    """The `[motion]` keys, and the known path's own scatter in metres. A zero is held at zero."""

    position_noise: float
    heading_noise: float
    path_noise: float
    speed_scale_sigma: float
    turn_bias_sigma: float
    drift_sigma: float


@dataclass(frozen=True)
class Course:
    """A drive's odometry beside the path that it really took."""

    odometry: Odometry
    times_s: Floats
    points: Points
    sigmas_m: Floats


@dataclass(frozen=True)
class MotionFit:
    parameters: Floats
    covariance: Floats
    noise: Noise
    noise_log_sd: Floats  # NOISE_PRIOR where the data say nothing
    outliers: int


class Piece:
    """A stretch of one course."""

    def __init__(self, drive: int, course: Course, nodes: NDArray[np.intp]) -> None:
        self.drive, self.nodes = drive, nodes
        self.times_s, self.points = course.times_s[nodes], course.points[nodes]
        self.variances = np.tile(course.sigmas_m[nodes] ** 2, 2)
        self.outlier_variances = np.zeros_like(self.variances)

    def linearise(self, reckoned: Points, moved_s: Floats) -> None:
        """Shape the errors about this path: x of each node, then y."""
        path = (reckoned - reckoned[0]) * best_rotation(reckoned, self.points)
        elapsed_s = self.times_s - self.times_s[0]
        # A turn made between two nodes swings every later node about the point between them.
        swings = 1j * np.tril(path[:, None] - (path[1:] + path[:-1]) / 2, -1) * np.sqrt(np.diff(moved_s))
        swings = _stacked(swings)
        self._by_position = np.kron(np.eye(2), np.minimum.outer(elapsed_s, elapsed_s))
        self._by_heading = swings @ swings.T
        self.by_pose = _stacked(np.column_stack([np.ones(len(path)), np.full(len(path), 1j), 1j * path]))

    def covariance(self, noise: Noise) -> Floats:
        covariance = noise.position_noise**2 * self._by_position + noise.heading_noise**2 * self._by_heading
        covariance.flat[:: len(covariance) + 1] += noise.path_noise**2 + self.variances + self.outlier_variances
        return np.asarray(covariance)

    def whiten(self, noise: Noise, columns: Floats) -> tuple[Floats, float]:
        """Columns of errors made independent, less what the starting pose explains; and half the log determinant."""
        factor = cholesky(self.covariance(noise), lower=True, check_finite=False)
        white = solve_triangular(factor, np.hstack([self.by_pose, columns]), lower=True, check_finite=False)
        pose, white = white[:, :3], white[:, 3:]
        normal = pose.T @ pose + 1e-2 * np.eye(3)  # a parked robot's heading is free
        half_log = np.log(np.diag(factor)).sum() + np.linalg.slogdet(normal)[1] / 2
        return white - pose @ np.linalg.solve(normal, pose.T @ white), float(half_log)


class Problem:
    """The unknowns are the parameters, then each drive's slips."""

    def __init__(self, courses: Sequence[Course], nominal: Floats, nodes: int) -> None:
        self.courses, self.nominal = courses, nominal
        self.centre = np.concatenate([nominal, np.zeros(SLIPS * len(courses))])
        self._parameter_sd = np.append(SIZE_PRIOR * np.abs(nominal[:-1]), LAG_PRIOR_S)
        pieces = [
            Piece(drive, course, part)
            for drive, course in enumerate(courses)
            for part in np.array_split(np.arange(len(course.times_s)), -(-len(course.times_s) // nodes))
        ]
        self.pieces = pieces[:: -(-sum(len(piece.nodes) for piece in pieces) // MOST_NODES)]

    def prior_sd(self, noise: Noise) -> Floats:
        slip = np.array([noise.speed_scale_sigma, noise.turn_bias_sigma, noise.drift_sigma, noise.drift_sigma])
        return np.concatenate([self._parameter_sd, np.tile(slip, len(self.courses))])

    def split(self, unknowns: Floats) -> tuple[Floats, Floats]:
        return unknowns[: len(self.nominal)], unknowns[len(self.nominal) :].reshape(-1, SLIPS)

    def errors(self, unknowns: Floats, only: int | None = None) -> list[Floats]:
        """Each piece's known path less its reckoned one, aligned with it; empty outside drive `only`."""
        parameters, slips = self.split(unknowns)
        paths = [
            self._path(drive, parameters, slip) if only in (None, drive) else None for drive, slip in enumerate(slips)
        ]
        errors = []
        for piece in self.pieces:
            if (path := paths[piece.drive]) is None:
                errors.append(np.empty(0))
                continue
            reckoned = path[piece.nodes]
            known = piece.points - complex(*slips[piece.drive, 2:]) * (piece.times_s - piece.times_s[0])
            errors.append(
                _stacked(known - known.mean() - (reckoned - reckoned.mean()) * best_rotation(reckoned, known))
            )
        return errors

    def linearise(self, unknowns: Floats) -> None:
        parameters, slips = self.split(unknowns)
        paths = [self._path(drive, parameters, slip) for drive, slip in enumerate(slips)]
        moved_s = [course.odometry.moved_s(parameters, course.times_s) for course in self.courses]
        for piece in self.pieces:
            piece.linearise(paths[piece.drive][piece.nodes], moved_s[piece.drive][piece.nodes])

    def columns(self, unknowns: Floats, free: NDArray[np.intp]) -> list[Floats]:
        """For each piece, its errors' derivatives by the free unknowns, and then the errors."""
        base = self.errors(unknowns)
        tables = [np.zeros((2 * len(piece.nodes), len(free) + 1)) for piece in self.pieces]
        for column, index in enumerate(free):
            # The lag's step is long, since a path's derivative by it has a kink at every command.
            step = 5e-3 if index == len(self.nominal) - 1 else 1e-6 * (abs(self.centre[index]) or 0.1)
            drive = (index - len(self.nominal)) // SLIPS
            moved = self.errors(unknowns + step * (np.arange(len(unknowns)) == index), drive if drive >= 0 else None)
            for table, before, after in zip(tables, base, moved, strict=True):
                table[:, -1] = before
                if after.size:
                    table[:, column] = (after - before) / step
        return tables

    def solve(self, unknowns: Floats, noise: Noise, held: Sequence[int] = ()) -> tuple[Floats, Floats, float]:
        """The best unknowns under this noise, their covariance, and the misfit."""
        free = self.free(noise, held)
        prior_sd = self.prior_sd(noise)[free]
        self.linearise(unknowns)
        whiteners = [piece.whiten(noise, np.eye(2 * len(piece.nodes)))[0] for piece in self.pieces]

        def at(scaled: Floats) -> Floats:
            moved = self.centre.copy()
            moved[free] += scaled * prior_sd
            return moved

        def residuals(scaled: Floats) -> Floats:
            return np.concatenate([*map(np.dot, whiteners, self.errors(at(scaled))), scaled])

        def jacobian(scaled: Floats) -> Floats:
            rows = np.vstack(list(map(np.dot, whiteners, self.columns(at(scaled), free))))
            return np.vstack([rows[:, :-1] * prior_sd, np.eye(len(free))])

        to_zero = np.where(free < len(self.nominal) - 1, 0.98 / SIZE_PRIOR, np.inf)  # a size keeps its sign
        negative = self.centre[free] < 0
        lowest, highest = np.where(negative, -np.inf, -to_zero), np.where(negative, to_zero, np.inf)
        start = np.clip((unknowns - self.centre)[free] / prior_sd, lowest, highest)
        fit = least_squares(residuals, start, jacobian, (lowest, highest), ftol=1e-5, max_nfev=25)
        covariance = np.zeros((len(unknowns), len(unknowns)))
        covariance[np.ix_(free, free)] = np.linalg.inv(fit.jac.T @ fit.jac) * np.outer(prior_sd, prior_sd)
        return at(fit.x), covariance, float(fit.cost)

    def fit_noise(self, unknowns: Floats, noise: Noise, guess: Noise) -> tuple[Noise, Floats]:
        """The noises, with a weak prior about `guess`, and the deviation of each one's logarithm."""
        free, fitted = self.free(noise), np.flatnonzero(guess)
        self.linearise(unknowns)
        tables = self.columns(unknowns, free)
        for table in tables:  # the errors as they would be at the prior's centre, were the model linear
            table[:, -1] += table[:, :-1] @ (self.centre - unknowns)[free]
        centre = np.log(np.array(guess)[fitted])
        sums: dict[tuple[float, ...], tuple[Floats, float]] = {}

        def noise_at(logs: Floats) -> Noise:
            values = np.zeros(len(guess))
            values[fitted] = np.exp(logs)
            return Noise(*values.tolist())

        def cost(logs: Floats) -> float:
            trial = noise_at(logs)
            if trial[:3] not in sums:  # the slips' sigmas do not change the pieces' covariances
                whitened = [piece.whiten(trial, table) for piece, table in zip(self.pieces, tables, strict=True)]
                white = np.vstack([rows for rows, _ in whitened])
                sums[trial[:3]] = white.T @ white, sum(half_log for _, half_log in whitened)
            products, half_log = sums[trial[:3]]
            sd = self.prior_sd(trial)[free]
            factor = cho_factor(products[:-1, :-1] * np.outer(sd, sd) + np.eye(len(free)))
            pull = products[:-1, -1] * sd
            # A known path may be exact, and scatter that the prior lent it would be taken from the position noise.
            away = np.where(fitted == Noise._fields.index("path_noise"), (logs - centre).clip(0), logs - centre)
            misfit = products[-1, -1] - pull @ cho_solve(factor, pull) + away @ away / NOISE_PRIOR**2
            return float(misfit / 2 + half_log + np.log(np.diag(factor[0])).sum())

        bounds = [(middle - 6, middle + 6) for middle in centre]
        options = {"eps": 1e-4, "ftol": 1e-6, "maxiter": 30}
        logs = minimize(cost, np.log(np.array(noise)[fitted]), method="L-BFGS-B", bounds=bounds, options=options).x
        log_sd = np.zeros(len(guess))
        log_sd[fitted] = np.sqrt(np.diag(np.linalg.inv(_curvature(cost, logs))))
        return noise_at(logs), log_sd

    def reject_outliers(self, unknowns: Floats, noise: Noise) -> int:
        """Give no weight to nodes far from where their neighbours put them, the worst first."""
        self.linearise(unknowns)
        for piece, errors in zip(self.pieces, self.errors(unknowns), strict=True):
            for _ in range(len(piece.nodes) // 8):
                white = piece.whiten(noise, np.eye(2 * len(piece.nodes)))[0]
                scores = np.abs(white.T @ (white @ errors)) / (np.linalg.norm(white, axis=0) + 1e-12)
                if scores.max() < OUTLIER_SIGMAS * max(1.0, 1.48 * float(np.median(scores))):
                    break
                worst = scores.argmax() % len(piece.nodes)
                piece.outlier_variances[worst :: len(piece.nodes)] = 1e6 * piece.covariance(noise)[worst, worst] + 1
        return sum(int(np.count_nonzero(piece.outlier_variances)) // 2 for piece in self.pieces)

    def free(self, noise: Noise, held: Sequence[int] = ()) -> NDArray[np.intp]:
        return np.setdiff1d(np.flatnonzero(self.prior_sd(noise)), held).astype(np.intp)

    def _path(self, drive: int, parameters: Floats, slip: Floats) -> Points:
        course = self.courses[drive]
        return np.asarray((1 + slip[0]) * course.odometry.reckon(parameters, course.times_s, slip[1]))


def thinned(course: Course) -> Course:
    kept = np.unique((course.times_s - course.times_s[0]) // NODE_S, return_index=True)[1]
    return dataclasses.replace(
        course, times_s=course.times_s[kept], points=course.points[kept], sigmas_m=course.sigmas_m[kept]
    )


def rough_fit(courses: Sequence[Course], nominal: Floats, guess: Noise) -> tuple[Floats, float]:
    """Parameters near enough to start from, and a misfit by which two readings of one path can be compared."""
    problem = Problem([thinned(course) for course in courses], nominal, ROUGH_NODES)
    noise = guess._replace(speed_scale_sigma=0.0, turn_bias_sigma=0.0, drift_sigma=0.0)
    starts = [problem.centre.copy() for _ in LAG_STARTS_S]
    for start, lag_s in zip(starts, LAG_STARTS_S, strict=True):
        start[len(nominal) - 1] = lag_s
    start = min(starts, key=lambda start: np.abs(np.concatenate(problem.errors(start))).sum())
    unknowns = problem.solve(start, noise)[0]
    problem.reject_outliers(unknowns, noise)
    unknowns, _, misfit = problem.solve(unknowns, noise)
    return problem.split(unknowns)[0], misfit


def fit_motion(
    courses: Sequence[Course], nominal: Floats, start: Floats, guess: Noise, held: Sequence[int] = (), rounds: int = 2
) -> MotionFit:
    """Parameters in `held` stay nominal. With no rounds, the noise stays at `guess`."""
    problem = Problem([thinned(course) for course in courses], nominal, PIECE_NODES)
    unknowns = np.concatenate([start, problem.centre[len(start) :]])
    noise, log_sd = guess, np.zeros(len(guess))
    outliers = problem.reject_outliers(unknowns, noise)
    unknowns, covariance, _ = problem.solve(unknowns, noise, held)
    for _ in range(rounds):
        noise, log_sd = problem.fit_noise(unknowns, noise, guess)
        outliers = problem.reject_outliers(unknowns, noise)
        unknowns, covariance, _ = problem.solve(unknowns, noise, held)
    return MotionFit(problem.split(unknowns)[0], covariance[: len(start), : len(start)], noise, log_sd, outliers)


def _stacked(points: Points) -> Floats:
    return np.concatenate([points.real, points.imag])


def _curvature(cost: Callable[[Floats], float], at: Floats, step: float = 0.1) -> Floats:
    """The Hessian by differences, never flatter than the prior."""
    moves = step * np.eye(len(at))
    centre, up, down = cost(at), [cost(at + move) for move in moves], [cost(at - move) for move in moves]
    hessian = np.diag(np.add(up, down) - 2 * centre)
    for row, column in zip(*np.tril_indices(len(at), -1), strict=True):
        mixed = cost(at + moves[row] + moves[column]) - up[row] - up[column] + centre
        hessian[row, column] = hessian[column, row] = mixed
    values, vectors = np.linalg.eigh(hessian / step**2)
    return np.asarray(vectors * values.clip(NOISE_PRIOR**-2) @ vectors.T)
