"""What the Sensors paper's algorithms are given: the field's model, and steps of samples at uncertain positions."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Lattice
from onboard.field.model.prior import Hypothesis
from onboard.field.settings import TrendSettings
from onboard.maths.quadrature import HERMITE_NODES_1D, HERMITE_WEIGHTS_1D, grid_points, moments

NARROW_CELLS = 0.5  # a Gaussian position narrower than this is not resolved by the sites
WIDEST_CELLS = 1.5  # and a wider one than this takes only every second site, or third...
REACH_SIGMAS = 3.0


@dataclass(frozen=True)
class Model:
    """z_t = mean + F beta_t + eta_t (eq. 12). The mean is known if `mean_sd` is 0, and learnt otherwise."""

    lattice: Lattice
    hypotheses: list[Hypothesis]
    mean: float = 0.0
    mean_sd: float = 0.0
    trend: TrendSettings | None = None
    persist: bool = True


@dataclass(frozen=True, eq=False)
class Reading:
    """One sample: its value, and the places where it may have been taken (Assumption 6)."""

    value: float
    candidates: Floats  # (K, 2)
    priors: Floats  # (K,), positive, with a sum of 1
    name: str = ""

    @classmethod
    def exact(cls, value: float, position: Floats) -> "Reading":
        return cls(value, np.reshape(position, (1, 2)), np.ones(1))

    def variance_m2(self) -> float:
        """The position's mean squared distance from its mean, before the reading is known."""
        return float(np.trace(moments(self.candidates, self.priors)[1]))


@dataclass(frozen=True)
class Step:
    number: int
    readings: list[Reading]


def reach_of(lattice: Lattice, reading: Reading) -> int:
    """How many cells apart the sites lie that a sample's candidates touch."""
    cells = np.round(lattice.cells(reading.candidates), 9)
    return int(np.max(np.ceil(cells.max(axis=0)) - np.floor(cells.min(axis=0))))


def gaussian_candidates(lattice: Lattice, position_m: Floats, sd_m: Floats) -> tuple[Floats, Floats]:
    """Candidates within the area for a Gaussian position, and their probabilities. There may be none."""
    (x, x_mass), (y, y_mass) = (
        _along_axis((position_m[axis] - lattice.origin_m[axis]) / lattice.spacing_m, sd, count, lattice.torus)
        for axis, (sd, count) in enumerate(zip(sd_m / lattice.spacing_m, (lattice.nx, lattice.ny), strict=True))
    )
    if len(x) and len(y) and not sd_m.any():
        return np.array([position_m]), np.ones(1)
    cells = grid_points(x, y)
    mass = np.outer(y_mass, x_mass).ravel()
    kept = mass > mass.max(initial=0.0) * np.exp(-0.5 * REACH_SIGMAS**2)
    return lattice.origin_m + lattice.spacing_m * cells[kept], mass[kept] / mass[kept].sum()


def _along_axis(centre: float, sd: float, count: int, torus: bool) -> tuple[Floats, Floats]:
    """Nodes and masses on one axis, in cells. Each site stands for the half cell on either side of it."""
    low, high = -0.5, count - (0.0 if torus else 0.5)
    if not low - 2 * sd <= centre <= high + 2 * sd:
        return np.empty(0), np.empty(0)
    if sd == 0:
        return np.array([centre]), np.ones(1)
    if sd < NARROW_CELLS:  # three Gauss-Hermite nodes, read between the sites
        nodes = centre + sd * HERMITE_NODES_1D
        return nodes if torus else np.clip(nodes, 0, count - 1), HERMITE_WEIGHTS_1D
    sd = min(sd, 1e3 * count)  # already flat over the area
    stride = int(np.ceil(min(sd / WIDEST_CELLS, count / 11)))
    reach = int(np.ceil(min(REACH_SIGMAS * sd, count) / stride))
    nodes = np.rint(centre if torus else np.clip(centre, 0, count - 1)) + stride * np.arange(-reach, reach + 1)
    nodes = nodes[np.abs(nodes - centre) <= count / 2] if torus else nodes[(nodes >= 0) & (nodes < count)]
    return nodes, ndtr((nodes + stride / 2 - centre) / sd) - ndtr((nodes - stride / 2 - centre) / sd)  # eq. 7
