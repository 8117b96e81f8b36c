"""The gyro's, the compass's and the camera's measurements as rows of the least-squares problem."""

import numpy as np
from scipy import sparse

from calibration.refine.chain import Chain, Residuals
from calibration.refine.drive import Drive
from hostlink.model.estimates import Floats
from onboard.localisation import tuning
from onboard.maths.se2 import as_pairs, wrap_all

_OFFSET_SIGMA_RAD = 10.0  # the compass's offset could be anything
_IRON_SHARE = 0.2  # of the readings: how far a hard iron may be from the online one, which stays if the field is unused


class HeadingRows:
    """Each is linear in the state, but for the wrapping of angles."""

    def __init__(self, drive: Drive, chain: Chain) -> None:
        gyro, bearings, views, turns = (
            getattr(drive.headings, name) for name in ("gyro_turns", "bearings", "views", "view_turns")
        )
        gyro_nodes = chain.node_of(np.array([gyro["first"], gyro["second"]]))
        self.view_nodes, pairs = chain.node_of(views["moment"]), np.array([turns["first"], turns["second"]])
        self.links = np.hstack([gyro_nodes, self.view_nodes[pairs]])  # the nodes that some row joins
        bias, gain, offset, cosine, sine = range(chain.first_sensor, chain.first_iron)
        view_sigmas_rad, read_rad = np.sqrt(views["variance_rad2"])[pairs], bearings["heading_rad"]
        compass_nodes, compass_offset_rad = chain.node_of(bearings["moment"]), 0.0
        if len(bearings):  # the state holds the offset from this, which keeps it clear of the wrap
            compass_offset_rad = read_rad[0] - drive.legs["online_rad"][bearings["moment"][0]]

        def rows(entries: list, columns: list) -> sparse.csr_matrix:
            return chain.matrix(
                *(np.column_stack(np.broadcast_arrays(*each, columns[0])[:-1]) for each in (entries, columns))
            )

        self._jacobian = sparse.vstack(
            [
                rows([-1.0, 1.0, gyro["duration_s"], gyro["gained_rad"]], [*(3 * gyro_nodes + 2), bias, gain]),
                rows([1.0, 1.0, np.cos(read_rad), np.sin(read_rad)], [3 * compass_nodes + 2, offset, cosine, sine]),
                rows(
                    [-1.0, 1.0, -view_sigmas_rad[0], view_sigmas_rad[1]],
                    [*(3 * self.view_nodes[pairs] + 2), *(chain.first_view + pairs)],
                ),
            ],
            format="csr",
        )
        robot_turns_rad = turns["turn_rad"] - np.diff(views["offset_rad"][pairs], axis=0)[0]
        self._measured_rad = np.r_[gyro["turn_rad"], read_rad - compass_offset_rad, robot_turns_rad]
        self._sigmas_rad = np.sqrt(np.r_[gyro["variance_rad2"], bearings["variance_rad2"], turns["variance_rad2"]])
        irons = np.full(chain.first_view - chain.first_iron, _IRON_SHARE * _vector_size(drive))
        sigmas = np.r_[
            tuning.GYRO_SIGMAS, _OFFSET_SIGMA_RAD, [tuning.COMPASS_TURNING_RAD] * 2, irons, np.ones(len(views))
        ]
        self._expected = np.zeros(chain.size)
        self._expected[chain.first_iron : chain.first_view] = as_pairs(drive.channels.hard_irons).ravel()
        self._priors = sparse.csr_matrix(sparse.diags(1 / sigmas, chain.first_sensor, (len(sigmas), chain.size)))

    def residuals(self, state: Floats) -> Residuals:
        """With Huber's loss, and the priors of the sensors' own states."""
        white, limit = wrap_all(self._jacobian @ state - self._measured_rad) / self._sigmas_rad, tuning.OUTLIER_SIGMAS
        sizes, priors = np.maximum(np.abs(white), limit), self._priors @ (state - self._expected)
        weights = np.sqrt(limit / sizes)
        cost = float(np.sum(np.minimum(white**2, limit**2) / 2 + limit * (sizes - limit)) + priors @ priors / 2)
        jacobian = sparse.vstack(
            [self._jacobian.multiply((weights / self._sigmas_rad)[:, None]), self._priors], format="csr"
        )
        return Residuals(jacobian, np.r_[weights * white, priors], cost)


def _vector_size(drive: Drive) -> float:
    parts = [part for _, *pair in drive.channels.vectors.pairs() for part in pair]
    return float(np.nan_to_num(np.abs(drive.channels.values[:, parts])).max(initial=0.0)) or 1.0
