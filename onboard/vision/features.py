"""From a mirror frame to the channels that the robot maps."""

import importlib
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from onboard.vision.decode import BadFrame, decode_rgb, open_image, shrink_for
from onboard.vision.mask import FIRST_VIEWS, Filler, MaskLearner, configured_mask
from onboard.vision.properties import PROPERTIES
from onboard.vision.settings import PROPERTY_COUNTS, FeatureSettings, MirrorSettings, split_property
from onboard.vision.unwrap import (
    COLUMNS,
    LUMA,
    ROWS,
    Resampler,
    Unwrapper,
    grey_cells,
    is_panorama,
    make_unwrapper,
    red_cells,
)

__all__ = ["BadFrame", "FeatureExtractor"]

LEAST_CONTRAST = 0.25  # grey levels round the ring; below it the lens is covered or the room is dark
DARK_CONTRAST = 3.0  # grey levels over a whole frame
GUESSED_RADII = (0.2, 0.35)  # of a frame's shorter side
_PANORAMA = MirrorSettings(unwrapped=True)


class FeatureExtractor:
    """Gives one value for each of `channels` from an encoded frame. `panorama` is the newest, unwrapped."""

    def __init__(self, mirror: MirrorSettings | None, features: FeatureSettings) -> None:
        self.channels = features.channels
        self.panorama: NDArray[np.uint8] | None = None
        self.cells: NDArray[np.float64] | None = None  # the newest (rows, columns), filled in and normalised
        self.grey: NDArray[np.float64] | None = None  # the same as it was seen, unless that frame was bad
        self.mirror = mirror  # if none is given, it is found in the first good frame
        self._guessing = mirror is None
        self._features = features
        self._kinds, self._weights, self._offsets = _linear_map(features)
        self._unwrapper: Unwrapper | Resampler | None = None
        self._learner = MaskLearner() if features.learn_mask and not (mirror and mirror.mask) else None
        self.mask = np.zeros((ROWS, COLUMNS), bool)
        self._filler = Filler(self.mask)
        self._make_filler()

    def extract(self, image: bytes) -> NDArray[np.float64]:
        """The channels' values, (C,). Raises BadFrame, having learnt nothing from it."""
        self.grey = None
        picture = open_image(image)
        self.mirror = self.mirror or (_PANORAMA if is_panorama(picture.size) else _guess_mirror(image))
        unwrapper = self._unwrapper
        if unwrapper is None or unwrapper.size != picture.size:
            unwrapper = make_unwrapper(self.mirror, picture.size)
        panorama = unwrapper.unwrap(decode_rgb(picture, unwrapper.shrink, unwrapper.box))
        if unwrapper is not self._unwrapper:
            self._unwrapper = unwrapper
            self._make_filler()
        self.panorama = panorama
        grey = grey_cells(panorama)
        cells = self._filler.fill(grey)
        around = cells.sum(axis=0) / ROWS
        brightness = around.sum() / COLUMNS
        around -= brightness
        contrast = np.sqrt(around @ around / COLUMNS)
        if contrast < LEAST_CONTRAST and self._kinds != ["redness"]:
            raise BadFrame("the mirror's ring is blank: too dark, too bright or covered")
        if contrast >= LEAST_CONTRAST:
            self.grey = grey
            self.cells = cells = cells / (contrast if self._features.normalise == "contrast" else brightness)
        values = [
            [self._filler.fill(red_cells(panorama)).mean()] if kind == "redness" else PROPERTIES[kind](cells)
            for kind in self._kinds
        ]
        if self._learner and contrast >= LEAST_CONTRAST and self._learner.add(grey):
            self._make_filler()
        return np.asarray(self._weights @ np.concatenate(values) - self._offsets)

    @property
    def masked(self) -> bool:
        """Whether the robot's own parts are known yet. Until then, they make features depend on the heading."""
        return self._learner is None or self._learner.views >= FIRST_VIEWS

    @property
    def mask_views(self) -> float:
        """How many different views the mask rests on; infinitely many if it is not to be learnt."""
        return self._learner.views if self._learner else np.inf

    def warnings(self) -> list[str]:
        """What the user should know about these features, once a frame has come."""
        if not (self._guessing and self.mirror) or self.mirror.unwrapped:
            return []
        (column, row), (inner, outer) = self.mirror.centre, self.mirror.radii
        return [
            f"no [mirror] table, so the ring was guessed from one frame (centre [{column:.0f}, {row:.0f}], "
            f"radii [{inner:.0f}, {outer:.0f}]); `fieldslap calibrate mirror` does better"
        ]

    def warm_up(self) -> None:
        """Load the decoders and transforms now, so that the first frame is not slow."""
        Image.preinit()
        if self.mirror is None:
            importlib.import_module("onboard.vision.ring")
        for compute in PROPERTIES.values():
            compute(np.ones((ROWS, COLUMNS)))

    def arrays(self) -> dict[str, np.ndarray]:
        """A copy of what has been learnt."""
        learner = self._learner or MaskLearner()
        guess = self.mirror if self._guessing else None
        return {
            "guess": np.array([*guess.centre, *guess.radii, *guess.size] if guess and guess.size else [0.0] * 6),
            "views": np.array(learner.views),
            "last_view": learner.last_view.copy(),
            "squared_change": learner.squared_change.copy(),
        }

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Take up `arrays()`. Raises ValueError, changing nothing, if they are not those."""
        for name, own in self.arrays().items():
            if name not in arrays or arrays[name].shape != own.shape or not np.isfinite(arrays[name]).all():
                raise ValueError(f"the learnt mask's {name} is missing or damaged")
        column, row, inner, outer, width, height = arrays["guess"].tolist()
        if self._guessing and outer:
            self.mirror = MirrorSettings((column, row), (inner, outer), (int(width), int(height)))
            self._unwrapper = None
        if self._learner:
            self._learner.views = int(arrays["views"])
            self._learner.last_view = np.array(arrays["last_view"], float)
            self._learner.squared_change = np.array(arrays["squared_change"], float)
            self._make_filler()

    def _make_filler(self) -> None:
        """`mask` stays the same object while its cells do, so that what others have made from it is kept."""
        mask = configured_mask(self.mirror) if self.mirror else np.zeros((ROWS, COLUMNS), bool)
        if self._learner:
            mask |= self._learner.mask()
        if self._unwrapper:
            mask |= self._unwrapper.outside
        if not np.array_equal(mask, self.mask):
            self.mask, self._filler = mask, Filler(mask)


def _guess_mirror(image: bytes) -> MirrorSettings:
    """The ring that the frame shows; failing that, one about its middle."""
    from onboard.vision.ring import ENOUGH_SIDE_PX, guess_mirror  # slow to import, and seldom needed

    picture = open_image(image)
    width, height = size = picture.size
    shrink = shrink_for(min(size), ENOUGH_SIDE_PX)
    grey = np.asarray(decode_rgb(picture, shrink) @ LUMA, np.float64)
    if grey.std() < DARK_CONTRAST:  # a camera that is still starting must not settle the guess
        raise BadFrame("blank, so the mirror cannot be found in it")
    inner, outer = (share * min(size) for share in GUESSED_RADII)
    return guess_mirror(grey, shrink, size) or MirrorSettings(((width - 1) / 2, (height - 1) / 2), (inner, outer), size)


def _linear_map(features: FeatureSettings) -> tuple[list[str], NDArray[np.float64], NDArray[np.float64]]:
    """The kinds of property needed, and each channel as weights over all of theirs, less an offset."""
    mix = features.mix
    terms = [
        list(zip(mix.properties, mix.weights[name], mix.means, strict=True))
        if mix and name in mix.weights
        else [(name, 1.0, 0.0)]
        for name in features.channels
    ]
    kinds = sorted({split_property(name)[0] for channel in terms for name, _, _ in channel})
    starts = np.cumsum([0] + [PROPERTY_COUNTS.get(kind, 1) for kind in kinds])
    weights, offsets = np.zeros((len(terms), starts[-1])), np.zeros(len(terms))
    for row, channel in enumerate(terms):
        for name, weight, mean in channel:
            kind, index = split_property(name)
            weights[row, starts[kinds.index(kind)] + index] += weight
            offsets[row] += weight * mean
    return kinds, weights, offsets
