"""Learning the marker's colours and shape: at a pixel that the user names, or from what moves."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from calibration.fits.ceiling.marker import COLOUR_BITS, Blob, Marker, Mask, blobs_in, colour_codes
from calibration.fits.ceiling.pictures import Pixels

SAME_COLOUR = 45.0  # as a distance between RGB colours
MARKER_LIGHTS = np.linspace(0.75, 1.25, 11)
FLOOR_LIGHTS = np.linspace(0.55, 1.15, 13)  # down to a shadow
RARE = 0.005  # a colour with less than this share of a region is noise
LARGEST = 0.25  # of the picture's shorter side, across the marker
LEAST_ROUNDNESS = 0.3
MOST_TRIED = 12
_LEVEL = 1 << (8 - COLOUR_BITS)


def marker_at(pixels: Pixels, column: int, row: int) -> Marker | None:
    """The patch of one colour round a pixel, if it is small and stands out."""
    around = pixels[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2].reshape(-1, 3)
    labels, _ = ndimage.label(np.linalg.norm(pixels - np.median(around, axis=0), axis=2) < SAME_COLOUR)
    blobs = blobs_in(labels == labels[row, column]) if labels[row, column] else []
    return _learn(pixels, *blobs[0]) if blobs else None


def moving_marker(pictures: Sequence[Pixels]) -> Marker | None:
    """Of the small things that move, the one most often seen whole. A person's outline changes, or comes and goes."""
    if len(pictures) < 3:
        return None
    background = np.median(pictures, axis=0).astype(np.float32)
    markers: list[Marker] = []
    for pixels in pictures[:: len(pictures) // 8 + 1]:
        light = np.median((pixels[::8, ::8] + 1.0) / (background[::8, ::8] + 1))
        changed = np.linalg.norm(pixels - np.float32(light) * background, axis=2) > SAME_COLOUR
        for region in blobs_in(ndimage.binary_opening(changed))[:6]:
            marker = _learn(pixels, *region)
            if marker and len(markers) < MOST_TRIED and not any(_same(marker, other) for other in markers):
                markers.append(marker)
    scores = [_sightings(marker, pictures) for marker in markers]
    if not markers or max(scores) < max(0.4 * len(pictures), 3):
        return None
    # Of those seen about as often, the smallest: a robot is smaller than whoever walks with it.
    often = [marker for marker, score in zip(markers, scores, strict=True) if score >= 0.7 * max(scores)]
    return min(often, key=lambda marker: marker.blob.area)


def _learn(pixels: Pixels, blob: Blob, own: Mask, box: tuple) -> Marker | None:
    """The colours of a region that the floor round it does not have, in any likely light."""
    if 2 * blob.axes[1] > LARGEST * min(pixels.shape[:2]):
        return None
    reach = int(2 * blob.axes[1]) + 6
    window = tuple(slice(max(side.start - reach, 0), side.stop + reach) for side in box)
    region = np.zeros(pixels.shape[:2], bool)
    region[box] = own
    region, near = region[window], pixels[window]
    inside, floor = (
        near[ndimage.binary_erosion(region, iterations=2)],
        near[~ndimage.binary_dilation(region, iterations=3)],
    )
    if not (len(inside) and len(floor)):
        return None
    from_floor = _distances(floor, FLOOR_LIGHTS)
    distinct = inside[from_floor[colour_codes(inside)] > SAME_COLOUR / 2]
    if len(distinct) < len(inside) / 4:
        return None
    from_marker = _distances(distinct, MARKER_LIGHTS)
    colours = (from_marker < SAME_COLOUR) & (from_marker < from_floor)
    seen = [
        each for each in Marker(colours, blob).blobs(pixels) if np.hypot(*(each.centre - blob.centre)) < blob.axes[1]
    ]
    return Marker(colours, seen[0]) if seen and seen[0].axes[0] > LEAST_ROUNDNESS * seen[0].axes[1] else None


def _distances(samples: Pixels, lights: np.ndarray) -> np.ndarray:
    """From every colour code to the nearest of the samples' usual colours, under any of these lights."""
    _, first, counts = np.unique(colour_codes(samples), return_index=True, return_counts=True)
    usual = samples[first[counts >= min(RARE * len(samples), counts.max() / 4)]]
    absent = np.ones(1 << 3 * COLOUR_BITS, bool)
    absent[colour_codes((usual * lights[:, None, None]).clip(0, 255).astype(np.uint8))] = False
    return np.asarray(ndimage.distance_transform_edt(absent.reshape((1 << COLOUR_BITS,) * 3)).ravel() * _LEVEL)


def _alike(one: Blob, other: Blob) -> bool:
    return bool(np.abs(one.shape - other.shape).max() < 0.5 + 0.05 * one.shape[1])


def _same(one: Marker, other: Marker) -> bool:
    return _alike(one.blob, other.blob) and (one.colours & other.colours).sum() > 0.5 * one.colours.sum()


def _sightings(marker: Marker, pictures: Sequence[Pixels]) -> int:
    """In how many pictures it is seen with its shape; or 0, if it never leaves its place."""
    seen = [[blob.centre for blob in marker.blobs(pixels) if _alike(blob, marker.blob)] for pixels in pictures]
    stays = [
        any(np.hypot(*(centre - marker.blob.centre)) < 2 * marker.blob.axes[1] for centre in each) for each in seen
    ]
    count = sum(map(bool, seen))
    return count if count - sum(stays) >= 2 else 0
