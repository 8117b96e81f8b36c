"""Finding where a site has changed between visits, as when furniture is moved.

Where a visit contradicts the earlier ones over a patch, and agrees with them before and after it, the newer visit is
right. The earlier samples there are dropped, since an average of the two would be true of neither day.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.localisation.calibration.terms import Sensor
from onboard.localisation.vecchia.blocks import BLOCK, Samples
from onboard.localisation.vecchia.prediction import Hyperparameters, Pairs, Prediction
from onboard.maths.se2 import Points

REPLACED = "readings of an earlier visit replaced where the site has changed"

_KNOWN_SHARE = 0.5  # of a channel's sigma: where earlier visits predict it worse, they say nothing either way
_CONTRARY_SIGMAS, _CONTRARY_SPREADS = 4.0, 0.4  # a reading must be off by both
_MEDIAN_STEP_SIGMAS = 0.954  # between two draws of white noise
_CONTRARY_SAMPLES = 3  # in one block, so that a spike changes nothing
_AGREEING_SHARE = 0.5  # of the blocks. With fewer, it is the pose or the calibration that is wrong
_PATCH_CELLS = 5.0  # round a contrary sample; the change reaches past the track, where the new visit has not been


def changed_places(
    samples: Samples, blocks: Indices, visits: Indices, hyper: Mapping[int, Hyperparameters], sensors: Sequence[Sensor]
) -> dict[Sensor, Indices]:
    """For each sensor, the blocks' own samples that contradict earlier visits."""
    of_earlier = (blocks >= 0) & (visits[blocks] < visits[blocks[:, -BLOCK, None]])
    blocks = np.where(of_earlier | (np.arange(blocks.shape[1]) >= blocks.shape[1] - BLOCK), blocks, -1)
    blocks = blocks[of_earlier.any(axis=1)]
    if not len(blocks):
        return {}
    pairs, found = Pairs(samples, blocks), {}
    for sensor in sensors:
        known, contrary = np.zeros((2, len(blocks), BLOCK), bool)
        for channel in sensor.channels:
            misses, sigmas = Prediction(pairs, channel, hyper[channel]).misses()
            known |= (predicted := sigmas < _KNOWN_SHARE * hyper[channel].sigma)
            sigmas = np.maximum(sigmas, _noise(misses, predicted))
            contrary |= predicted & (np.abs(misses) > np.maximum(_CONTRARY_SIGMAS * sigmas, _CONTRARY_SPREADS))
        changed = contrary.sum(axis=1) >= _CONTRARY_SAMPLES
        agrees = (known.sum(axis=1) > BLOCK / 2) & ~contrary.any(axis=1)
        if agrees.sum() > _AGREEING_SHARE * (agrees | changed).sum():
            changed[np.flatnonzero(agrees)[-1] :] = False  # until the visit agrees again, the robot may be lost
            if changed.any():
                found[sensor] = blocks[changed, -BLOCK:][contrary[changed]]
    return found


def _noise(misses: Floats, known: NDArray[np.bool_]) -> float:
    """The newer visit's own, from neighbouring misses, which a change would move together. Its sensor may be worse."""
    steps = np.diff(misses, axis=1)[known[:, 1:] & known[:, :-1]]
    return float(np.median(np.abs(steps)) / _MEDIAN_STEP_SIGMAS) if len(steps) else 0.0


def outdated(places_m: Points, visits: Indices, changed_m: Points, by: Indices, spacing_m: float) -> Indices:
    """Which samples lie by a changed place, and are of a visit before the one that it was found `by`."""
    near = np.zeros(len(places_m), bool)
    for place_m, visit in zip(changed_m.tolist(), by.tolist(), strict=True):
        near |= (np.abs(places_m - place_m) < _PATCH_CELLS * spacing_m) & (visits < visit)
    return np.flatnonzero(near)
