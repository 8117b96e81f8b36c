"""What the names on a page mean, for a reader who has not read the manual."""

import re
from collections.abc import Iterable

from hostlink.model.estimates import Grade

VERDICT_MEANINGS = {
    Grade.GOOD: "The estimator's check of itself found nothing wrong.",
    Grade.DOUBTFUL: "The track and the map may be further off than their error bars say.",
    Grade.FAILED: "Do not rely on the track or the map.",
}
_FEATURES = {
    r"fft(\d\d?)": "the strength of brightness that repeats {} times round the robot",
    r"histogram(\d\d?)": "the share of the view at brightness level {}",
    r"wavelet(\d\d?)": "the contrast of the view at one scale",
    r"redness": "how red the view is",
}


def channel_meaning(name: str, vectors: Iterable[tuple[str, str]] = ()) -> str:
    """A sentence for a camera's feature or a vector's part. Other channels are named by their owner, and get none."""
    for pair in vectors:
        if name in pair:
            map_axis, robot_axis = (("x", "forward"), ("y", "left"))[pair.index(name)]
            return f"Part of a vector: the map holds it along {map_axis}, and the sensor reads it {robot_axis}."
    for pattern, meaning in _FEATURES.items():
        if found := re.fullmatch(pattern, name):
            told = meaning.format(*found.groups()).replace(" 1 times", " once")
            return f"A camera feature, with no unit: {told}."
    return ""
