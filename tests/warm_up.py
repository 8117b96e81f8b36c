"""Fill numba's cache once, before the tests start many processes that need it."""

from calibration.refine.smoother import warm_up as warm_up_refining
from onboard.field.gmrf.map import warm_up as warm_up_field
from onboard.localisation.samples.kernels import warm_up as warm_up_localising
from onboard.localisation.state.prediction import warm_up as warm_up_prediction

if __name__ == "__main__":
    warm_up_field()
    warm_up_localising()
    warm_up_prediction()
    warm_up_refining()
