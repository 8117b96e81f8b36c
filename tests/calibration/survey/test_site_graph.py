"""The part of a lattice that lies near the tracks."""

import numpy as np
import pytest

from calibration.survey.fuse.site_graph import SiteGraph
from onboard.field.model.lattice import Lattice
from onboard.field.model.prior import laplacian

LATTICE = Lattice((-2.0, 1.0), 0.5, 12, 9)


def test_the_laplacian_joins_just_the_neighbours_that_are_kept():
    sites = np.flatnonzero(np.random.default_rng(0).random(LATTICE.size) < 0.7)
    expected = laplacian(LATTICE).toarray()[np.ix_(sites, sites)]
    expected -= np.diag(expected.sum(axis=1))
    assert np.array_equal(SiteGraph(LATTICE, sites).laplacian.toarray(), expected)


def test_a_field_is_interpolated_on_the_ground_and_held_at_its_edge():
    points_m = LATTICE.points()
    sites = np.flatnonzero(points_m[:, 0] <= 1)
    values = SiteGraph(LATTICE, sites).interpolation(np.array([(0.2, 2.3), (3.0, 2.3)])) @ (points_m[sites] @ (1, 10))
    assert values == pytest.approx([23.2, 24.0])


def test_its_size_follows_the_track_and_it_reaches_as_far_as_a_sample_may_move():
    along_m = np.arange(-500, 500, 0.3)
    track_m = np.c_[along_m, along_m]
    sure, unsure = (SiteGraph.near(track_m, np.tile(sd_m**2 * np.eye(2), (len(track_m), 1, 1)), 0.5) for sd_m in (0, 2))
    assert sure.size < unsure.size < unsure.lattice.size / 15
    for graph, reach_m in ((sure, 3.4), (unsure, 9.4)):
        for side_m in (-reach_m, reach_m):
            at_m = track_m + np.array([side_m, -side_m])
            assert np.all(np.diff(np.sort(graph.interpolation(at_m).indices.reshape(-1, 4))) > 0)  # no stand-in
