"""Following the robot, or a marker on it, by its colours, and knowing when it is not wholly in view."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from calibration.fits.ceiling.pictures import Pixels
from hostlink.model.estimates import Floats

Mask = NDArray[np.bool_]

COLOUR_BITS = 5  # of each of red, green and blue
LEAST_AREA_PX = 20
RADIUS_TOLERANCE_PX = 0.6  # cover that takes this much off the radius moves the centre twice as far
OUTLINE_TOLERANCE_PX, OUTLINE_TOLERANCE = 0.5, 0.06  # of each axis; the share is for a turn seen at a slant
SIZE_CHANGE = 0.5  # the most that perspective changes the size, relatively, over the picture's width
FASTEST = 1.0  # picture widths a second
STEADY_PICTURES = 3  # before a marker that was hidden is believed again
MOST_BLOBS = 64
HIDDEN, SEVERAL, UNSURE = "hidden or out of view", "among look-alikes", "just back in view"


class Blob(NamedTuple):
    centre: Floats  # column and row
    axes: Floats  # the semi-axes of the ellipse with the same moments, the shorter first
    area: float

    @property
    def shape(self) -> Floats:
        """The semi-axes, and the radius of a disc of the same area."""
        return np.append(self.axes, math.sqrt(self.area / math.pi))


def colour_codes(pixels: np.ndarray) -> NDArray[np.uint16]:
    """Each colour's place in a table of all colours."""
    coarse = (pixels >> (8 - COLOUR_BITS)).astype(np.uint16)
    return np.asarray((coarse[..., 0] << 2 * COLOUR_BITS) | (coarse[..., 1] << COLOUR_BITS) | coarse[..., 2])


def blobs_in(
    mask: Mask, least_area: float = LEAST_AREA_PX, most_area: float = math.inf
) -> list[tuple[Blob, Mask, tuple]]:
    """The largest connected regions with their holes filled, each with its own mask and where that lies.

    One that touches the picture's border may be cut, and is left out.
    """
    labels, _ = ndimage.label(mask, np.ones((3, 3)))
    areas = np.bincount(labels[mask], minlength=1)
    wanted = np.flatnonzero((areas >= least_area) & (areas <= most_area))
    wanted = wanted[np.argsort(-areas[wanted])[:MOST_BLOBS]]
    boxes = ndimage.find_objects(labels, int(wanted.max())) if len(wanted) else []
    found = []
    for label in wanted:
        rows, columns = box = boxes[label - 1]
        if rows.start == 0 or columns.start == 0 or rows.stop == mask.shape[0] or columns.stop == mask.shape[1]:
            continue
        own = ndimage.binary_fill_holes(labels[box] == label)
        points = np.argwhere(own)[:, ::-1] + (columns.start, rows.start)
        axes = 2 * np.sqrt(np.linalg.eigvalsh(np.cov(points.T, bias=True)).clip(0))
        found.append((Blob(points.mean(axis=0), axes, len(points)), own, box))
    return found


@dataclass(frozen=True)
class Marker:
    colours: Mask  # by colour code
    blob: Blob  # as it was seen when it was learnt

    def blobs(self, pixels: Pixels) -> list[Blob]:
        """Whatever has its colours and roughly its size."""
        mask = self.colours[colour_codes(pixels)]
        return [blob for blob, _, _ in blobs_in(mask, self.blob.area / 4, 4 * self.blob.area)]


class MarkerTracker:
    """Gives a position only for a blob of the marker's shape that the marker could have reached."""

    def __init__(self, marker: Marker) -> None:
        self.counts: Counter[str] = Counter()  # of pictures with no position, by cause
        self._marker = marker
        self._centre, self._shape = marker.blob.centre, marker.blob.shape
        self._seen_s = -math.inf
        self._tracking = False
        self._others: list[Floats] = []  # where look-alikes were while the marker was somewhere else
        self._trial: list[Blob] = []

    def step(self, time_s: float, pixels: Pixels) -> Floats | None:
        """The marker's column and row."""
        blobs, width = self._marker.blobs(pixels), pixels.shape[1]
        near_px = 2 * self._shape[1]
        reach_px = near_px + FASTEST * width * (time_s - self._seen_s)
        if self._seen_s == -math.inf and (here := [blob for blob in blobs if _apart(blob, self._centre) < near_px]):
            reach_px = _apart(here[0], self._centre)  # it is where it was learnt, whatever else looks like it
        alike = [blob for blob in blobs if self._has_shape(blob, _apart(blob, self._centre) / width)]
        fitting = []
        for blob in alike:
            moved_px = _apart(blob, self._centre)
            if index := [k for k, other in enumerate(self._others) if _apart(blob, other) < min(near_px, moved_px)]:
                self._others[index[0]] = blob.centre
            elif moved_px <= reach_px:
                fitting.append(blob)
        if len(fitting) != 1:
            self._tracking, self._trial = False, []
            self.counts[SEVERAL if fitting else HIDDEN] += 1
            return None
        blob = fitting[0]
        if not (self._tracking or self._is_steady(blob)):
            self.counts[UNSURE] += 1
            return None
        # The size follows perspective only as fast as travel can explain, so that slow cover cannot wear it down.
        allowed = self._shape * SIZE_CHANGE * _apart(blob, self._centre) / width
        self._shape = self._shape + np.clip(blob.shape - self._shape, -allowed, allowed)
        self._centre, self._seen_s, self._tracking = blob.centre, time_s, True
        self._others = [other.centre for other in blobs if other is not blob and _about_as_large(other, blob)]
        return blob.centre

    def _has_shape(self, blob: Blob, moved_widths: float) -> bool:
        """Travel may explain another size, but not another outline."""
        radius_px, grown = self._shape[2], blob.shape[2] / self._shape[2]
        sized = abs(grown - 1) <= RADIUS_TOLERANCE_PX / radius_px + SIZE_CHANGE * moved_widths
        bent_px = np.abs(blob.axes / grown - self._shape[:2]).max()
        return bool(sized and bent_px <= OUTLINE_TOLERANCE_PX + OUTLINE_TOLERANCE * radius_px)

    def _is_steady(self, blob: Blob) -> bool:
        """Something that comes out from under cover is still growing."""
        self._trial = [*self._trial[1 - STEADY_PICTURES :], blob]
        change_px = np.ptp([each.shape for each in self._trial], axis=0).max()
        return len(self._trial) == STEADY_PICTURES and change_px < RADIUS_TOLERANCE_PX


def _about_as_large(one: Blob, other: Blob) -> bool:
    return bool(abs(math.log(one.area / other.area)) < SIZE_CHANGE)


def _apart(blob: Blob, point: Floats) -> float:
    return float(np.hypot(*(blob.centre - point)))
