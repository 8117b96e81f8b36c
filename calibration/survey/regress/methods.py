"""The names of the regression methods, and their limits."""

METHODS = {
    "auto": "hmc, or linearised for a large table",
    "hmc": "Hamiltonian Monte Carlo over the positions",
    "linearised": "simple Laplace, with the positions' remaining uncertainty added to the variance",
    "simple-laplace": "plain regression at the most probable positions",
    "mgf": "fully exponential Laplace, by the moment generating function",
    "three-point": "fully exponential Laplace, by the three-point estimate",
    "monte-carlo": "importance sampling from the measured positions",
    "qds1": "measured positions taken as exact",
    "qds2": "repeated readings and their positions averaged, then taken as exact",
    "qds2-noise": "qds2, with the noise that the position errors add",
}
FULLY_EXPONENTIAL = ("mgf", "three-point")
DEFAULT_DRAWS = {"hmc": 200, "monte-carlo": 1000}
MAX_DRAWS = 100_000
MAX_PLACES = 2000  # time grows with the cube of the places
MAX_PLACES_FULLY_EXPONENTIAL = 300  # and for these methods, does so again at every point
MAX_PLACES_DENSE = 400  # past this the fit is by blocks, and simple Laplace has a low rank if it can
MAX_PLACES_AUTO_HMC = 400
