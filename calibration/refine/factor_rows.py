"""The engine's factors as rows of the least-squares problem. Nothing here knows of any one sensor."""

from collections.abc import Sequence

import numpy as np

from calibration.refine.block_variables import BlockVariables
from calibration.refine.chain import Chain
from calibration.refine.drive import DriveLog, Factors, Rows
from calibration.refine.variables import Residuals
from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.localisation.state.blocks import Block
from onboard.localisation.state.motion import HEADING


class FactorRows:
    """It adds the factors' blocks to the chain's variables, and an error of heading for each view."""

    def __init__(self, drive: DriveLog, chain: Chain) -> None:
        self._drive, self._chain = drive, chain
        read: dict[Block, list[Floats]] = {}
        for factors in drive.factors:
            for block in factors.stacked.blocks:
                read.setdefault(block, []).append(self._clocks_s(factors))
        self.blocks = {
            block.name: BlockVariables(chain.variables, block, np.concatenate(each)) for block, each in read.items()
        }
        self._view_errors = chain.variables.add(len(drive.views), 1)  # in their prior deviations

    def begin(self, state: Floats) -> None:
        """Give the constant blocks the online estimator's values, since some are angles that wrap."""
        for name, variables in self.blocks.items():
            if variables.block.is_constant and name in self._drive.blocks:
                state[variables.columns] = self._drive.blocks[name][0]

    def residuals(self, state: Floats) -> list[Residuals]:
        errors = state[self._view_errors[:, 0]]
        unit = self._chain.variables.matrix(np.ones(self._view_errors.shape), self._view_errors)
        priors = [Residuals(unit, errors, float(errors @ errors) / 2), *(b.prior(state) for b in self.blocks.values())]
        return [*(self.rows(state, factors)[0] for factors in self._drive.factors), *priors]

    def rows(self, state: Floats, factors: Factors) -> tuple[Residuals, Floats]:
        """Under the factors' robust loss; and each factor's squared residual, in its deviations."""
        stacked, count = factors.stacked, factors.poses.shape[1]
        poses = [self._pose(state, each) for each in factors.poses]
        block_columns = [self.blocks[block.name].at(self._clocks_s(factors)) for block in stacked.blocks]
        residuals, jacobians = stacked.residual(*(pose[0] for pose in poses), *(state[each] for each in block_columns))
        rows = residuals.shape[1]
        jacobians = [np.broadcast_to(each, (count, rows, each.shape[-1])) for each in jacobians]
        variances = np.array(stacked.variance, float)
        for number, (_, _, slopes, wander_m2) in enumerate(poses):
            variances = variances + wander_m2 * (jacobians[number][:, :, :2] ** 2).sum(axis=(1, 2)) / rows
            jacobians[number] = jacobians[number] @ slopes
        squares = (residuals**2).sum(axis=1) / variances
        weights, costs = stacked.loss.smoother_terms(squares)
        roots = np.sqrt(weights / variances)[:, None]
        entries = (roots[:, None] * np.concatenate(jacobians, axis=2)).reshape(count * rows, -1)
        columns = _joined([*(pose[1] for pose in poses), *block_columns]).repeat(rows, axis=0)
        jacobian = self._chain.variables.matrix(entries, columns)
        return Residuals(jacobian, (roots * residuals).ravel(), float(costs.sum())), squares

    def _clocks_s(self, factors: Factors) -> Floats:
        return np.asarray(self._drive.clock_s[np.ceil(factors.poses["moment"][-1]).astype(np.int64)])

    def _pose(self, state: Floats, keys: Rows) -> tuple[Floats, Indices, Floats, Floats]:
        """As `Chain.poses_at`, for a view's pose too."""
        poses, columns, slopes, wander_m2 = self._chain.poses_at(state, keys["moment"])
        if (seen := keys["view"] >= 0).any():
            views, error_columns = self._drive.views[keys["view"]], self._view_errors[keys["view"]]
            sigmas_rad = np.sqrt(views["variance_rad2"]) * seen
            poses[:, HEADING] += views["offset_rad"] * seen + sigmas_rad * state[error_columns[:, 0]]
            columns = _joined([columns, error_columns])
            slopes = np.concatenate([slopes, sigmas_rad[:, None, None] * np.eye(3)[:, HEADING:]], axis=2)
        saved = np.isfinite(keys["saved_rad"])
        poses[saved, HEADING], slopes[saved] = keys["saved_rad"][saved], 0.0
        return poses, columns, slopes, wander_m2


def _joined(columns: Sequence[Indices]) -> Indices:
    return np.concatenate(columns, axis=1)
