"""The mirror from many frames: the rim stays put and is round, the room changes, and the robot's own parts do not."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from hostlink.model.estimates import Floats
from onboard.vision.mask import FIRST_VIEWS, MaskLearner, still_cells
from onboard.vision.ring import (
    SECTORS,
    Edges,
    band_around,
    find_centre,
    find_edges,
    radial_lines,
    refine_centre,
    to_polar,
)
from onboard.vision.unwrap import COLUMNS, ROWS

OPEN_SHARE = 0.65  # of a circle must see the room for it to be part of the ring
LEAST_CHANGE = 4.0  # grey levels; below it, frames differ only by their noise
FINE_SIDE_PX = 360
EDGE_SD_PX = 0.5  # an edge is not placed better than this, however many pixels agree
HARMONICS = 32
TURN_STEPS = 256  # round the circle, before the peak is interpolated
_EMPHASIS = np.sqrt(np.arange(HARMONICS + 1))  # edges place a turn better than broad shading does

Spectrum = NDArray[np.complex128]


class NoMirror(ValueError):
    """The frames do not determine the mirror. The message says what would."""


@dataclass(frozen=True)
class MirrorFit:
    """In pixels of the frames as given."""

    centre: Floats
    centre_sd: Floats
    radii: tuple[float, float]
    radii_sd: Floats
    mask: NDArray[np.bool_] | None  # (ROWS, COLUMNS); None if the robot turned too little
    change: Floats  # each pixel's standard deviation over the frames


def fit_mirror(frames: NDArray[np.uint8]) -> MirrorFit:
    """`frames` is (count, rows, columns) of grey levels."""
    edges = _fine_edges(frames.mean(axis=0))
    centre = find_centre(edges)
    if centre is None:
        raise NoMirror("no mirror in view: the frames share no circular rim; aim the camera so that it sees all of it")
    change = _change(frames)
    profile = _open_change(radial_lines(change, centre))
    if profile.max() < max(LEAST_CHANGE, 2 * np.quantile(profile[profile > 0], 0.1) if profile.any() else 0):
        raise NoMirror(
            "the view in the mirror never changes, as if the robot never moved, so the room cannot be told "
            "from the robot; drive it through one full turn"
        )
    centre, centre_sd = _rim_centre(edges, centre, _radii(profile)[1])
    lines = radial_lines(change, centre)
    radii = _radii(_open_change(lines))
    # The radii as each half of the circle would have them: their spread is how far the ring is from round.
    halves = [np.roll(lines, -start, axis=1)[:, : lines.shape[1] // 2] for start in range(0, lines.shape[1], 32)]
    others = np.array([_radii(np.quantile(half, OPEN_SHARE, axis=1)) for half in halves])
    radii_sd = np.hypot(np.median(np.abs(others - radii), axis=0), 1.0)
    return MirrorFit(centre, centre_sd, radii, radii_sd, _mask(frames, change, centre, radii), change)


def turn_spectrum(cells: Floats) -> Spectrum:
    """What `turn_match` compares, from a FeatureExtractor's `cells`."""
    spectrum = np.fft.rfft(cells)[:, : HARMONICS + 1] * _EMPHASIS
    return np.asarray(spectrum / (np.linalg.norm(spectrum) or 1.0))


def turn_match(before: Spectrum, after: Spectrum) -> float:
    """How well two views match once one is turned by the best angle (1 is perfect)."""
    match = np.fft.irfft((after * before.conj()).sum(axis=0), TURN_STEPS) * (TURN_STEPS / 2)
    peak = int(match.argmax())
    left, top, right = match[peak - 1], match[peak], match[(peak + 1) % TURN_STEPS]
    offset = 0.5 * (right - left) / max(2 * top - left - right, 1e-12)
    return float(top + 0.25 * (right - left) * offset)


def _fine_edges(picture: Floats) -> Edges:
    """Found on an enlarged copy, since in a small one the smoothing runs a rim's close edges together."""
    fine = ndimage.zoom(picture, max(FINE_SIDE_PX / min(picture.shape), 1.0), mode="nearest", grid_mode=True)
    edges = find_edges(fine)
    return edges._replace(points=(edges.points + 0.5) * np.divide(picture.shape, fine.shape)[::-1] - 0.5)


def _change(frames: NDArray[np.uint8]) -> Floats:
    """With the camera's exposure divided out, as the steadiest of the brighter pixels tell it."""
    few = frames[:, ::4, ::4].reshape(len(frames), -1) + 1.0
    few = few[:, few.mean(axis=0) >= np.quantile(few.mean(axis=0), 0.7)]
    unsteady = (few / few.mean(axis=1, keepdims=True)).std(axis=0) / few.mean(axis=0)
    gains = few[:, unsteady <= np.quantile(unsteady, 0.3)].mean(axis=1)
    levelled = frames * (gains.mean() / gains).astype(np.float32)[:, None, None]
    return np.asarray(levelled.std(axis=0), np.float64)


def _open_change(lines: Floats) -> Floats:
    return np.asarray(np.quantile(lines, 1 - OPEN_SHARE, axis=1))


def _radii(profile: Floats) -> tuple[float, float]:
    """Each end of the band of change, placed by the level just inside it, since a floor changes less than walls."""
    smooth = ndimage.uniform_filter1d(profile, 3)
    inner, outer = map(int, band_around(smooth, int(smooth.argmax()), 0.25 * smooth.max()))
    band = profile[inner:outer]
    depth = max(len(band) // 4, 1)
    return (
        float(inner + np.argmax(band >= 0.7 * band[:depth].max())),
        float(outer - np.argmax(band[::-1] >= 0.7 * band[-depth:].max())),
    )


def _rim_centre(edges: Edges, centre: Floats, outer: float) -> tuple[Floats, Floats]:
    """From the edges near the rim alone, since a lens or a housing may be off its axis. Sectors give a jackknife."""
    rim = edges.only(np.abs(np.hypot(*(edges.points - centre).T) / outer - 1) < 0.2)
    if np.count_nonzero(np.bincount(rim.sectors(centre)) >= 10) < 0.65 * SECTORS:
        rim = edges
    refined = refine_centre(rim, centre)
    others = np.array([refine_centre(rim.only(rim.sectors(refined) != left), refined) for left in range(SECTORS)])
    return refined, np.hypot(others.std(axis=0) * np.sqrt(SECTORS - 1), EDGE_SD_PX)


def _mask(
    frames: NDArray[np.uint8], change: Floats, centre: Floats, radii: tuple[float, float]
) -> NDArray[np.bool_] | None:
    learner = MaskLearner()
    for frame in frames:
        learner.add(np.nan_to_num(to_polar(frame.astype(float), centre, radii, ROWS, COLUMNS)) + 1)
    if learner.views < FIRST_VIEWS:
        return None
    return still_cells(np.nan_to_num(to_polar(change, centre, radii, ROWS, COLUMNS)))
