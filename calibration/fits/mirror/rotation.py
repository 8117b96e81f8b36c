"""How far the panorama turned between two frames: the mirror as a gyro."""

import math

import numpy as np
from numpy.typing import NDArray

from onboard.maths.se2 import wrap

HARMONICS = 32
STEPS = 256  # round the circle, before the peak is interpolated
_EMPHASIS = np.sqrt(np.arange(HARMONICS + 1))  # edges place a turn better than broad shading does

Spectrum = NDArray[np.complex128]


def turn_spectrum(cells: NDArray[np.float64]) -> Spectrum:
    """What `rotation` compares, from a FeatureExtractor's `cells`."""
    spectrum = np.fft.rfft(cells)[:, : HARMONICS + 1] * _EMPHASIS
    return np.asarray(spectrum / (np.linalg.norm(spectrum) or 1.0))


def rotation(before: Spectrum, after: Spectrum) -> tuple[float, float]:
    """The angle that the room turned counter-clockwise in the picture, and the match at that angle (1 is perfect).

    The robot turned by this angle or by its negative: which one depends on how the camera and mirror are mounted.
    """
    match = np.fft.irfft((after * before.conj()).sum(axis=0), STEPS) * (STEPS / 2)
    peak = int(match.argmax())
    left, top, right = match[peak - 1], match[peak], match[(peak + 1) % STEPS]
    offset = 0.5 * (right - left) / max(2 * top - left - right, 1e-12)
    return wrap((peak + offset) * math.tau / STEPS), float(top + 0.25 * (right - left) * offset)
