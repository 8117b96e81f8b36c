"""The refined pose at each moment for which the online estimator gave one."""

from collections.abc import Callable, Iterator

import numpy as np

from calibration.refine.choice import Solution
from calibration.refine.drive import Rows
from calibration.refine.smoother import Smoother
from hostlink.model.estimates import Estimate, Floats, PoseState
from onboard.maths.se2 import as_pairs, wrap_all

_FIX_NEAR_S = 5.0
_AIDED_SHARE = 0.8  # of the position's variance without the field


class RefinedPoses:
    def __init__(self, smoother: Smoother, solution: Solution, online: Rows, covers: Callable[[Floats], bool]) -> None:
        drive, chain, moments = smoother.drive, smoother.chain, online["moment"]
        self.online = online
        self.positions_m, headings_rad = (each[moments] for each in chain.track(solution.state))
        self._headings_rad = wrap_all(headings_rad)
        self._covariances = chain.covariances(solution.covariances, moments)
        self.sigmas_m = _sigmas_m(self._covariances)
        self.unaided_sigmas_m = _sigmas_m(chain.covariances(solution.unaided_covariances, moments))
        clock_s = drive.clock_s
        self.clocks_s = clock_s[moments]
        fixes, refused = smoother.fixes(solution.state)
        counted = fixes[~refused]
        fixed_s = np.sort(clock_s[np.ceil(counted).astype(np.int64)])
        fixed = np.diff(np.searchsorted(fixed_s, self.clocks_s[:, None] + (-_FIX_NEAR_S, _FIX_NEAR_S)))[:, 0] > 0
        aided = self.sigmas_m**2 < _AIDED_SHARE * self.unaided_sigmas_m**2
        self._lost = ~drive.placed()[moments]
        states = PoseState.LOST, PoseState.FIELD_AIDED, PoseState.FIXES
        self._states = np.select([self._lost, aided, fixed], [str(state) for state in states], "dead-reckoning")
        self._inside = np.array([covers(at) for at in as_pairs(self.positions_m)], bool)

    def of_run(self, run: int) -> Iterator[Estimate]:
        for row in np.flatnonzero(self.online["run"] == run):
            online, position_m = self.online[row], complex(self.positions_m[row])
            (var_x_m2, cov_xy_m2, _), (_, var_y_m2, _), (_, _, var_heading_rad2) = self._covariances[row].tolist()
            yield Estimate(
                float(online["time_s"]),
                position_m.real,
                position_m.imag,
                float(self._headings_rad[row]),
                var_x_m2,
                cov_xy_m2,
                var_y_m2,
                min(var_heading_rad2, np.pi**2),
                PoseState(self._states[row]),
                bool(self._inside[row] and not self._lost[row]),
                float(online["reckoned_m"].real),
                float(online["reckoned_m"].imag),
            )

    def warnings(self) -> list[str]:
        warnings = []
        if self._lost.any():
            warnings.append("the robot was moved and not found again, so part of the drive is not mapped")
        if (~self._inside & ~self._lost).any():
            warnings.append("the robot left the [area] for a while, and was not mapping there")
        return warnings


def _sigmas_m(covariances: Floats) -> Floats:
    """Each pose's expected root mean square position error."""
    return np.sqrt(covariances[:, 0, 0] + covariances[:, 1, 1])
