"""Whatever the drive, `Mapper` never raises, and every filter's covariance stays symmetric and positive."""

import dataclasses

import numpy as np
import pytest

from fieldslap import Mapper
from tests.onboard.awkward_drives import AwkwardDrive

ORDINARY = AwkwardDrive(0, 1.0, 1.0, 5.0, 0.05, None, 0.0, 0.0, None, None)
DRIVES = {
    "a large hard iron": ORDINARY,
    "outdoors with a GPS": dataclasses.replace(ORDINARY, size=5.0, iron=0.3, fix_sigma_m=2.0),
    "an iron that leaves the field few digits": AwkwardDrive(
        9, 1.0, 1e9, 3e3, 1e-3, None, 0, 3e4, "heading", {"learn": False}
    ),
} | {f"seed {seed}": AwkwardDrive.drawn(seed) for seed in range(16)}


def assert_is_a_covariance(covariance):
    np.testing.assert_array_equal(covariance, covariance.T)
    assert covariance.diagonal().min() >= 0.0
    used = covariance.diagonal() > 0.0
    sigmas = np.sqrt(covariance.diagonal()[used])
    assert np.linalg.eigvalsh(covariance[used][:, used] / np.outer(sigmas, sigmas))[0] > -1e-6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", DRIVES)
def test_a_drive(name):
    mapper, poses = Mapper(DRIVES[name].config), []
    for method, arguments in DRIVES[name].calls():
        if pose := getattr(mapper, method)(*arguments):
            poses.append(pose)
        if pose and len(poses) % 100 == 0:
            for each in mapper._engine.localiser.bank.filters:
                assert_is_a_covariance(each.covariance)
    for pose in poses:
        assert pose.var_x_m2 > 0.0
        assert pose.var_x_m2 * pose.var_y_m2 > pose.cov_xy_m2**2
    assert np.nanmin(mapper.map().sd) > 0.0
