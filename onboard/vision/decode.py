"""Decoding a camera's picture, no larger than it is needed."""

import io
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, UnidentifiedImageError

Box = tuple[int, int, int, int]  # the first column and row, and one past the last of each

MAX_IMAGE_BYTES = 32 << 20
MAX_IMAGE_PIXELS = 20_000_000
FORMATS = ("JPEG", "PNG", "BMP", "PPM")
_DAMAGE = (OSError, ValueError, SyntaxError, EOFError)  # Pillow's parsers raise all of these


class BadFrame(ValueError):
    """A frame that gives no features. The message is the cause."""


def read_image(path: Path) -> bytes:
    """A file's bytes, but no more than it takes for `open_image` to refuse one past the limit."""
    try:
        with path.open("rb") as file:
            return file.read(MAX_IMAGE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise BadFrame(getattr(error, "strerror", None) or str(error)) from error


def open_image(encoded: bytes) -> Image.Image:
    """Read only the header, so that an image past the limits is refused before any work."""
    if len(encoded) > MAX_IMAGE_BYTES:
        raise BadFrame(f"larger than the limit of {MAX_IMAGE_BYTES >> 20} MB for an image")
    too_many = f"more than the limit of {MAX_IMAGE_PIXELS // 10**6} million pixels"
    try:
        image = Image.open(io.BytesIO(encoded), formats=FORMATS)
    except (Image.DecompressionBombError, Image.DecompressionBombWarning) as error:
        raise BadFrame(too_many) from error
    except UnidentifiedImageError as error:
        raise BadFrame("not a JPEG, PNG, BMP or PPM image") from error
    except _DAMAGE as error:
        raise BadFrame("the image is cut short or damaged") from error
    if image.width * image.height > MAX_IMAGE_PIXELS:
        raise BadFrame(too_many)
    return image


def decode_rgb(image: Image.Image, shrink: int = 1, box: Box | None = None) -> NDArray[np.uint8]:
    """Pixels (rows, columns, 3), each the mean of a square of side `shrink`, which is a power of two.

    `box` picks some of those pixels.
    """
    width, height = image.size
    try:
        if shrink > 1:
            # A JPEG shrinks by up to 8 inside its decoder, which is far cheaper than decoding all of it.
            image.draft("RGB", (max(width // shrink, 1), max(height // shrink, 1)))
        if image.mode.startswith("I"):  # 16-bit grey, which Pillow would clip
            image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
        if image.mode != "RGB":
            image = image.convert("RGB")
        if (remaining := shrink // round(width / image.width)) > 1:
            image = image.reduce(remaining)
        image.load()
    except _DAMAGE as error:
        raise BadFrame("the image is cut short or damaged") from error
    return np.asarray(image.crop(box) if box else image)


def shrink_for(length_px: float, enough_px: float) -> int:
    """The largest power of two that leaves a length at least `enough_px` long."""
    return 1 << max(int(length_px / enough_px).bit_length() - 1, 0)


# Pillow would warn about some of the images that the lower limit above refuses anyway.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)
