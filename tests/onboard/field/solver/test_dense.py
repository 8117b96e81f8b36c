"""The sparse Cholesky kernels, against the same systems written out as dense matrices."""

import numpy as np
import pytest

from hostlink.model.errors import RunError
from onboard.field.solver import store as stores
from onboard.field.solver.layout import Sizing, window_shape
from onboard.field.solver.store import Store
from tests.onboard.field.oracle import dense_precision
from tests.onboard.field.support import HYPOTHESES, lattice_of

ROOM = 4
# Columns, rows, whether it is a torus, the reach, the border variables and the channels.
SHAPES = [
    (6, 5, False, 3, 1, 1),
    (27, 24, False, 3, 1, 2),
    (25, 19, True, 3, 2, 1),
    (70, 7, True, 2, 0, 1),
    (2, 170, False, 4, 3, 3),
]


class System:
    """A `Store`, and each hypothesis's precision Q and b = Q mu as dense arrays, whose border comes first."""

    def __init__(self, nx, ny, torus, reach, border, channels, caches=None):
        self.lattice, self.reach, self.border, self.channels = lattice_of(nx, ny, torus), reach, border, channels
        self.rng = np.random.default_rng(nx)
        self.store = Store(self.lattice, 2, (border, channels), reach, Sizing(ROOM, caches), [])
        self.store.use(HYPOTHESES[:2], (), 2)
        self.clear()

    def clear(self):
        size, border = self.border + self.lattice.size, self.border
        self.precisions, self.b = np.zeros((2, size, size)), np.zeros((2, size, self.channels))
        for h in range(2):
            self.store.clear(h)
            self.store.corner[h] = np.eye(border + self.channels, border) * (np.arange(border) + 0.5)
            self.precisions[h, :border, :border] = self.store.corner[h, :border]
            self.precisions[h, border:, border:] = dense_precision(self.lattice, HYPOTHESES[h])
        self.store.find_homes()

    def box(self, columns, rows):
        """The columns and rows of a box of sites at a random place, left unwrapped on a torus."""
        counts, shape = np.array([self.lattice.nx, self.lattice.ny]), np.array([columns, rows])
        shape = np.minimum(shape, counts)
        first = self.rng.integers(np.where(self.lattice.torus & (shape < counts), counts, counts - shape + 1))
        return first + np.array([(x, y) for y, x in np.ndindex(*shape[::-1])])

    def numbers(self, sites):
        return sites[:, 1] % self.lattice.ny * self.lattice.nx + sites[:, 0] % self.lattice.nx

    def add(self, count, scale=1.0):
        """Add random information that couples some sites within reach of one another with the border."""
        for _ in range(count):
            sites = self.rng.permutation(self.box(self.reach + 1, self.reach + 1))[: self.rng.integers(1, 9)]
            rows = np.r_[self.border + self.numbers(sites), : self.border]
            roots = self.rng.normal(size=(2, len(rows), 2))
            added, b = scale * roots @ roots.swapaxes(1, 2), self.rng.normal(size=(2, self.channels, len(rows)))
            self.store.add(sites, np.concatenate([added, b], axis=1))
            self.precisions[:, rows[:, None], rows] += added
            self.b[:, rows] += b.swapaxes(1, 2)

    def window(self, h, most_sites):
        """Return the store's last answer, how many calls it took, and the window's rows, covariance and mean."""
        sites = self.numbers(self.box(*window_shape(self.lattice, self.reach, ROOM)))
        rows = np.r_[: self.border, self.border + sites]
        covariance, mean = np.full((len(rows), len(rows)), np.nan), np.full((self.channels, len(rows)), np.nan)
        calls = 1
        while (valid := self.store.window(h, sites, covariance, mean, most_sites)) is None:
            calls += 1
        return valid, calls, rows, covariance, mean

    def check_windows(self, most_sites=10**6):
        """Return the most calls that a window took."""
        most_calls = 0
        for h, inverse in enumerate(np.linalg.inv(self.precisions)):
            for _ in range(4):
                valid, calls, rows, covariance, mean = self.window(h, most_sites)
                assert valid
                np.testing.assert_allclose(np.triu(covariance), np.triu(inverse[np.ix_(rows, rows)]), atol=1e-10)
                np.testing.assert_allclose(mean.T, inverse[rows] @ self.b[h], atol=1e-9)
                most_calls = max(most_calls, calls)
        return most_calls


@pytest.mark.parametrize("shape", SHAPES)
def test_the_whole_solve_gives_the_inverses_diagonal_the_solutions_and_the_schur_complement(shape):
    system = System(*shape)
    system.add(120)
    border, store = system.border, system.store
    for h, (precision, b) in enumerate(zip(system.precisions, system.b, strict=True)):
        variance, solved, corner = stores.solve(store.tree, store.entries[h], store.corner[h])
        inverse, extras = np.linalg.inv(precision[border:, border:]), np.hstack([precision[:, :border], b])
        np.testing.assert_allclose(variance, inverse.diagonal(), atol=1e-11)
        np.testing.assert_allclose(solved, inverse @ extras[border:], atol=1e-10)
        expected = extras[:border].T - extras[border:].T @ inverse @ extras[border:, :border]
        np.testing.assert_allclose(corner, expected, atol=1e-9)


def test_a_solve_for_some_sites_gives_those_and_skips_others():
    system = System(*SHAPES[1])
    system.add(120)
    wanted, own = system.numbers(system.box(5, 5)), (system.store.tree, system.store.entries[0], system.store.corner[0])
    whole, part = stores.solve(*own), stores.solve(*own, wanted)
    np.testing.assert_equal((part[0][wanted], part[1][wanted], part[2]), (whole[0][wanted], whole[1][wanted], whole[2]))
    assert np.isnan(part[0]).any()


@pytest.mark.parametrize("caches", [None, 1])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_window_is_the_dense_marginal_as_cached_eliminations_go_out_of_date(shape, caches):
    system = System(*shape, caches)
    for count in (0, 2, 60, 1):
        system.add(count)
        system.check_windows()
    system.clear()
    system.add(1)
    system.check_windows()


def test_an_elimination_in_pieces_gives_the_same_window():
    system = System(*SHAPES[1])
    system.add(100)
    assert system.check_windows(most_sites=20) > 2


@pytest.mark.parametrize("caches", [None, 1])
def test_a_hypothesis_that_takes_anothers_place_keeps_its_own_system(caches):
    system = System(*SHAPES[1], caches)
    system.add(60)
    system.check_windows()
    system.store.use(HYPOTHESES[1:2], [1], 1)
    system.precisions, system.b = system.precisions[1:], system.b[1:]
    system.check_windows()


def test_a_precision_that_is_not_positive_definite_is_reported_and_spoils_nothing_else():
    system = System(*SHAPES[1])
    system.add(30, scale=-50.0)
    assert np.linalg.eigvalsh(system.precisions[0])[0] < 0
    assert not system.window(0, 10**6)[0]
    with pytest.raises(RunError, match="precision"):
        stores.solve(system.store.tree, system.store.entries[0], system.store.corner[0])
    system.clear()
    system.check_windows()
