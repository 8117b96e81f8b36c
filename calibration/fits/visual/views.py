"""Whole panoramas from the mapped drive. A few features can fit any room; a panorama fits only its own place."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.vision.alignment import Aligner, View
from onboard.vision.mask import Mask

MOST_VIEWS = 200
_HARMONICS = 20  # the coarse band has no finer detail


class BestView(NamedTuple):
    x_m: float
    y_m: float
    likeness: float  # the correlation at the best turn


class KnownViews:
    def __init__(self, views: NDArray[np.uint8], points_m: Floats, mask: Mask) -> None:
        self.views, self.points_m, self._aligner = views, points_m, Aligner(mask)
        self._spectra = np.stack([self._aligner.spectrum(view)[:_HARMONICS].conj() for view in views], axis=1)
        turns = self._aligner.correlating[:_HARMONICS]
        self._turns = np.vstack([turns.real, -turns.imag]).astype(np.float32)

    def best(self, view: View) -> BestView:
        products = (self._spectra @ self._aligner.spectrum(view)[:_HARMONICS, :, None])[:, :, 0]
        scores = np.vstack([products.real, products.imag]).T.astype(np.float32) @ self._turns
        number = int(scores.argmax()) // scores.shape[1]
        x_m, y_m = self.points_m[number].tolist()
        return BestView(x_m, y_m, float(scores[number].max()))
