"""`fieldslap calibrate mirror`."""

import argparse
import contextlib
import io
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from msgspec.structs import replace
from numpy.typing import NDArray
from PIL import Image

from calibration.fits.inputs import Recorded, names
from calibration.fits.mirror.fit import MirrorFit, NoMirror, fit_mirror, turn_match, turn_spectrum
from calibration.fits.results import CalibrationResult, Comparison, Number
from hostlink.formats.common.settings import to_tables
from hostlink.model.errors import InputError
from hostlink.report import plots
from onboard.vision.decode import BadFrame, decode_rgb, open_image, shrink_for
from onboard.vision.features import FeatureExtractor
from onboard.vision.mask import mask_settings
from onboard.vision.ring import ENOUGH_SIDE_PX
from onboard.vision.settings import FeatureSettings, MirrorSettings
from onboard.vision.unwrap import COLUMNS, LUMA, ROWS, is_panorama, polar_grid

MOST_FRAMES = 240  # between half of this and all of it are kept, evenly spread


def calibrate(drives: Sequence[Recorded], args: argparse.Namespace) -> CalibrationResult:
    pictures, size, shrink = _spread_frames(drives)
    if ((given := drives[0].config.mirror) and given.unwrapped) or (given is None and is_panorama(size)):
        raise InputError(f"{names(drives)}: the frames are panoramas already, so there is no mirror to fit")
    fit, mirror = _fitted(drives, pictures, size, shrink)
    (column, row), radii = mirror.centre, mirror.radii
    deviations = (np.concatenate([fit.centre_sd, fit.radii_sd]) * shrink).tolist()
    values = {"centre column": column, "centre row": row, "inner radius": radii[0], "outer radius": radii[1]}
    numbers = {name: Number(value, sd, "px") for (name, value), sd in zip(values.items(), deviations, strict=True)}

    hint = drives[0].config.mirror
    settings = {
        "before: the given [mirror]" if hint else "before: the middle of the frame": hint
        or replace(mirror, centre=(size[0] / 2, size[1] / 2), mask=None),
        "after, without the mask": replace(mirror, mask=None),
        "after": mirror,
    }
    encoded = [_encoded(picture) for picture in pictures]
    rows: list[Any] = [(name, _mismatch(encoded, _shrunk(each, shrink))) for name, each in settings.items()]
    title = "What a pure turn leaves unexplained between successive views (0 is nothing, 1 is all)"
    result = CalibrationResult(
        {"mirror": to_tables(mirror)}, numbers, [Comparison(title, ("settings", "mismatch"), rows)]
    )
    if fit.mask is None:
        result.warnings.append(
            "The robot turned too little to tell its own parts from the room, so there is no mask and the radii "
            "are rough. A drive with one full turn would give both. Until then the robot learns a mask as it goes."
        )
    else:
        result.notes.append(f"The mask hides {fit.mask.mean():.0%} of the ring. {len(pictures)} frames were used.")
    caption = "The ring, with the mask in orange. The room should fill it, and orange should cover the robot's parts."
    result.figures.append((_figure(pictures[len(pictures) // 2], fit, shrink), caption))
    return result


def settled_mirror(drives: Sequence[Recorded]) -> MirrorSettings:
    """The configured mirror with a size and a mask, or a fitted one, so that features mean the same in every frame."""
    given = drives[0].config.mirror
    if given and given.mask and given.size:
        return given
    pictures, size, shrink = _spread_frames(drives)
    if given is None and is_panorama(size):
        given = MirrorSettings(unwrapped=True)
    if given is None:
        return _fitted(drives, pictures, size, shrink)[1]
    given = replace(given, size=given.size or size)
    extractor = FeatureExtractor(given, FeatureSettings())
    for picture in pictures:
        with contextlib.suppress(BadFrame):  # counted when the features are read
            extractor.extract(_encoded(picture))
    radii = (0.0, float(size[1])) if given.unwrapped else given.radii
    return replace(given, mask=given.mask or (mask_settings(extractor.mask, radii) if extractor.masked else None))


def _fitted(
    drives: Sequence[Recorded], pictures: Sequence[NDArray[np.uint8]], size: tuple[int, int], shrink: int
) -> tuple[MirrorFit, MirrorSettings]:
    try:
        fit = fit_mirror(np.array([(picture @ LUMA).round() for picture in pictures], np.uint8))
    except NoMirror as error:
        raise InputError(f"{names(drives)}: {error}") from error
    column, row = ((fit.centre + 0.5) * shrink - 0.5).round(2).tolist()
    radii = (fit.radii[0] * shrink, fit.radii[1] * shrink)
    return fit, MirrorSettings((column, row), radii, size, None if fit.mask is None else mask_settings(fit.mask, radii))


def _spread_frames(drives: Sequence[Recorded]) -> tuple[list[NDArray[np.uint8]], tuple[int, int], int]:
    """Frames from all along the drives, shrunk; their size as given; and by how much they were shrunk."""
    pictures: list[NDArray[np.uint8]] = []
    size, shrink, stride, waited = None, 1, 1, 0
    for drive in drives:
        for frame in drive.frames():
            if (waited := waited + 1) < stride:
                continue
            with drive.skipping_if_bad(frame):
                image = open_image(frame.image)
                own_size, own_shrink = image.size, shrink_for(min(image.size), ENOUGH_SIDE_PX)
                if size and own_size != size:
                    raise BadFrame("{} x {} pixels, where the first frame has {} x {}".format(*own_size, *size))
                pictures.append(decode_rgb(image, own_shrink))
                size, shrink, waited = own_size, own_shrink, 0
            if len(pictures) > MOST_FRAMES:
                pictures, stride = pictures[::2], 2 * stride
    if size is None:
        raise InputError(f"{names(drives)}: no frames that can be read; record a drive with the mirror camera on")
    return pictures, size, shrink


def _shrunk(mirror: MirrorSettings, shrink: int) -> MirrorSettings:
    if mirror.size:  # scales itself
        return mirror
    (column, row), (inner, outer) = mirror.centre, mirror.radii
    return MirrorSettings(((column + 0.5) / shrink - 0.5, (row + 0.5) / shrink - 0.5), (inner / shrink, outer / shrink))


def _encoded(picture: NDArray[np.uint8]) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(picture).save(buffer, "PPM")
    return buffer.getvalue()


def _mismatch(images: Sequence[bytes], mirror: MirrorSettings) -> float:
    """Over the quarter of the steps that change the view most, which are the turns."""
    extractor = FeatureExtractor(mirror, FeatureSettings(learn_mask=False))
    spectra = []
    for image in images:
        with contextlib.suppress(BadFrame):
            extractor.extract(image)
            assert extractor.cells is not None
            spectra.append(turn_spectrum(extractor.cells))
    if len(spectra) < 2:
        return np.nan
    turns = np.argsort([np.vdot(before, after).real for before, after in itertools.pairwise(spectra)])
    return 1 - float(np.mean([turn_match(*spectra[step : step + 2]) for step in turns[: len(turns) // 4 + 1]]))


def _figure(picture: NDArray[np.uint8], fit: MirrorFit, shrink: int) -> Figure:
    figure, panels = plots.new_figure(1, 2, (10.0, 4.0))
    extent = (-0.5, picture.shape[1] * shrink - 0.5, picture.shape[0] * shrink - 0.5, -0.5)
    centre = tuple((fit.centre + 0.5) * shrink - 0.5)
    radii = (fit.radii[0] * shrink, fit.radii[1] * shrink)
    panels[0].imshow(picture, extent=extent)
    figure.colorbar(panels[1].imshow(fit.change, extent=extent), label="standard deviation (grey levels)", shrink=0.8)
    for axes, title in zip(panels, ("One frame", "What changes as the robot drives"), strict=True):
        for radius in radii:
            axes.add_patch(Circle(centre, radius, fill=False, color=plots.SKY))
        axes.plot(*centre, "+", color=plots.SKY)
        axes.set(title=title, xlabel="column (px)", ylabel="row (px)", xlim=extent[:2], ylim=extent[2:])
    if fit.mask is not None:
        column, row = polar_grid(centre, radii, ROWS, COLUMNS)
        panels[0].plot(column[fit.mask], row[fit.mask], ".", color=plots.ORANGE, markersize=2)
    return figure
