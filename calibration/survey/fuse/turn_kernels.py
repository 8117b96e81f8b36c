"""One sample's reading and update of a covariance, of which only the upper triangle's first rows are kept.

Shapes: K candidates, J variables that they touch, and N variables that are followed, which are the first.
The covariance's rows may be of single precision.
"""

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.gmrf.update import combine, downdate, gather
from onboard.field.model.lattice import Indices
from onboard.field.solver.lapack import kernel
from onboard.runtime.compiling import compiled_apart


@kernel
def read(rows: NDArray, mean: Floats, touched: Indices, H: Floats) -> tuple[Floats, Floats, NDArray]:
    """The field's mean and variance at the candidates, and its covariance (K, N) with the variables. H is (K, J)."""
    gathered, cross = np.empty((len(touched), len(mean)), rows.dtype), np.empty((len(H), len(mean)), rows.dtype)
    means, variances = np.empty(len(H)), np.empty(len(H))
    gather(rows, touched, gathered)
    for k in range(len(H)):
        combine(H[k], gathered, cross[k])
        means[k] = variances[k] = 0.0
        for j in range(len(touched)):
            if H[k, j] != 0:
                means[k] += H[k, j] * mean[touched[j]]
                variances[k] += H[k, j] * cross[k, touched[j]]
    return means, variances, cross


@kernel
def absorb(rows: NDArray, mean: Floats, variance: Floats, cross: NDArray, g: Floats, G: Floats) -> None:
    """The mean rises by cross^T g, and the covariance falls by cross^T (g g^T - diag G) cross."""
    shift, weighted = np.empty(len(mean)), np.empty(cross.shape, rows.dtype)
    combine(g, cross, shift)
    for i in range(len(mean)):
        mean[i] += shift[i]
    for k in range(len(g)):
        gain, curvature, source, target = g[k], G[k], cross[k], weighted[k]
        for i in range(len(mean)):
            target[i] = gain * shift[i] - curvature * source[i]
        for i in range(len(mean)):
            variance[i] -= target[i] * source[i]
    downdate(rows, cross, weighted)


@compiled_apart
def warm_up() -> None:
    """Compile the kernels, or load them from numba's cache."""
    for rows in (np.ones((1, 1)), np.ones((1, 1), np.float32)):
        g, G, cross = read(rows, np.ones(1), np.zeros(1, np.int64), np.ones((1, 1)))
        absorb(rows, np.ones(1), np.ones(1), cross, g, G)
