"""The image properties of the thesis's section 3.2, from a panorama's cells. None depends on the heading."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from onboard.vision.settings import PROPERTY_COUNTS
from onboard.vision.unwrap import COLUMNS, ROWS

Array = NDArray[np.float64]

HISTOGRAM_TOP = 2.5  # the last bin, in units of the mean brightness
WAVELET_WIDTHS = (64, 32, 16, 8, 4, 2)  # in columns
WAVELET_BANDS = 4


def fft_magnitudes(cells: Array) -> Array:
    """Eq. 3.1: the amplitude of each harmonic of the brightness round the ring, from the first."""
    return np.asarray(np.abs(np.fft.rfft(cells.sum(axis=0))[1:]) * (2 / cells.size))


def histogram(cells: Array) -> Array:
    """The share of cells at each brightness. A cell counts in its two nearest bins, so the shares vary smoothly."""
    bins = PROPERTY_COUNTS["histogram"]
    place = np.minimum(cells.ravel() * ((bins - 1) / (HISTOGRAM_TOP * cells.mean())), bins - 1 - 1e-9)
    lower = place.astype(np.intp)
    upper_share = place - lower
    return (np.bincount(lower, 1 - upper_share, bins) + np.bincount(lower + 1, upper_share, bins)) / cells.size


def _haar_power(width: int) -> Array:
    wavelet = np.repeat([1.0, -1.0], width // 2) / width
    power = np.abs(np.fft.rfft(wavelet, COLUMNS)) ** 2
    power[1:-1] *= 2  # each stands for its negative frequency too
    return np.asarray(power / COLUMNS**2)


_HAAR_POWER = np.array([_haar_power(width) for width in WAVELET_WIDTHS])


def wavelet_energies(cells: Array) -> Array:
    """The RMS Haar coefficient over all shifts (by Parseval's theorem), since single ones turn with the robot.

    First each width for the whole height, then for each of four bands, then two differences between bands.
    """
    bands = cells.reshape(WAVELET_BANDS, ROWS // WAVELET_BANDS, COLUMNS).mean(axis=1)
    lines = np.vstack([bands.mean(axis=0), bands])
    along = np.abs(np.fft.rfft(lines)) ** 2 @ _HAAR_POWER.T
    across = np.array([bands[0] + bands[1] - bands[2] - bands[3], bands[0] - bands[1] + bands[2] - bands[3]]) / 4
    return np.sqrt(np.concatenate([along.ravel(), (across**2).mean(axis=1)]))


PROPERTIES: dict[str, Callable[[Array], Array]] = {
    "fft": fft_magnitudes,
    "histogram": histogram,
    "wavelet": wavelet_energies,
}
