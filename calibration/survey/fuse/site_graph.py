"""The sites on which fields are solved while tracks are aligned: a whole lattice, or its part near the tracks."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices, Lattice
from onboard.field.model.prior import laplacian

BLOCK_CELLS = 4  # sites are taken in squares of this side
LEAST_REACH_CELLS, MOST_REACH_CELLS = 8, 32
REACH_SIGMAS = 3.0  # how far aligning may move a sample


class SiteGraph:
    """`sites` are those of the lattice that are kept, in rising order; by default, all."""

    def __init__(self, lattice: Lattice, sites: Indices | None = None) -> None:
        self.lattice = lattice
        self._sites: Indices = np.arange(lattice.size) if sites is None else sites
        self.size = len(self._sites)

    @classmethod
    def near(cls, positions_m: Floats, covariances_m2: Floats, spacing_m: float) -> "SiteGraph":
        """Its size follows the length of the tracks, and not the rectangle round them."""
        block_m = BLOCK_CELLS * spacing_m
        sd_cells = np.sqrt(np.trace(covariances_m2, axis1=1, axis2=2) / 2) / spacing_m
        reach_cells = min(LEAST_REACH_CELLS + REACH_SIGMAS * float(sd_cells.max()), MOST_REACH_CELLS)
        reach = math.ceil(reach_cells / BLOCK_CELLS)
        blocks = np.floor(positions_m / block_m).astype(np.int64)
        first = blocks.min(axis=0) - reach
        nx, ny = (BLOCK_CELLS * (blocks.max(axis=0) + reach + 1 - first)).tolist()
        steps = np.array([BLOCK_CELLS, BLOCK_CELLS * nx])
        corners = np.unique((blocks - first) @ steps)
        for step in steps:
            corners = np.unique(corners[:, None] + step * np.arange(-reach, reach + 1))
        within = np.arange(BLOCK_CELLS) + nx * np.arange(BLOCK_CELLS)[:, None]
        lattice = Lattice((first[0] * block_m, first[1] * block_m), spacing_m, nx, ny)
        return cls(lattice, np.unique(corners[:, None] + within.ravel()))

    @cached_property
    def laplacian(self) -> sparse.csr_matrix:
        """The graph Laplacian, in which a site's neighbours are those of its four that are kept."""
        if self.size == self.lattice.size:
            return laplacian(self.lattice)
        nx, own = self.lattice.nx, np.arange(self.size)
        (east, has_east), (north, has_north) = (self._find(self._sites + step) for step in (1, nx))
        has_east &= self._sites % nx < nx - 1
        ends = np.r_[own[has_east], own[has_north]], np.r_[east[has_east], north[has_north]]
        links = sparse.csr_matrix((np.ones(len(ends[0])), ends), (self.size, self.size))
        links += links.T
        return sparse.csr_matrix(sparse.diags(links @ np.ones(self.size)) - links)

    def interpolation(self, points_m: Floats) -> sparse.csr_matrix:
        """What gives a field's values at these points. Off the graph, the nearest kept site stands in."""
        corners, weights = self.lattice.bilinear(points_m)
        sites = corners.ravel()
        columns, kept = self._find(sites)
        if not kept.all():
            columns[~kept] = self._tree.query(np.column_stack(np.divmod(sites[~kept], self.lattice.nx)))[1]
        starts = 4 * np.arange(len(points_m) + 1)
        return sparse.csr_matrix((weights.ravel(), columns, starts), (len(points_m), self.size))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(np.column_stack(np.divmod(self._sites, self.lattice.nx)))

    def _find(self, sites: Indices) -> tuple[Indices, NDArray[np.bool_]]:
        """Where each site is among the kept ones, and whether it is."""
        places = np.minimum(np.searchsorted(self._sites, sites), self.size - 1)
        return places, self._sites[places] == sites
