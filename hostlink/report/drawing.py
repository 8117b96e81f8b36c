"""Lines, dots, text and rasters on a sheet, written as SVG or PNG. Places are in pixels, with y down."""

import base64
import html
import io
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageColor, ImageDraw, ImageFont

from hostlink.model.errors import printable
from hostlink.model.estimates import Floats
from hostlink.report.colours import INK, WHITE

FONT_PX = 12
_STEPS_A_PIXEL = 8  # an SVG's paths are in whole steps, which is short to write
_FARTHEST_PX = 1e6  # renderers drop a line that ends much further off the sheet
_THIN_PX = 4  # a line so thin shows no gap at a bend
_OVERSAMPLING = 2  # Pillow does not smooth its lines


class Box(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float


@dataclass(frozen=True)
class Stroke:
    """A line through (N, 2) points that breaks at NaN. A point that stands alone is a dot as wide as the line."""

    points: Floats
    colour: str
    width: float
    opacity: float = 1.0

    @cached_property
    def pieces(self) -> list[Floats]:
        known = np.flatnonzero(np.isfinite(self.points).all(axis=1))
        points = self.points[known].clip(-_FARTHEST_PX, _FARTHEST_PX)
        return np.split(points, np.flatnonzero(np.diff(known) > 1) + 1) if len(known) else []

    def svg(self) -> str:
        points = self.points
        known = np.isfinite(points[:, 0] + points[:, 1])
        begins = (known & ~np.r_[False, known[:-1]])[known]
        steps = np.rint(_STEPS_A_PIXEL * points[known].clip(-_FARTHEST_PX, _FARTHEST_PX)).astype(int)
        moves = np.diff(steps, axis=0, prepend=[[0, 0]])
        path = "".join(
            f"m{x} {y}l0 0" if begun else f" {x} {y}"
            for (x, y), begun in zip(moves.tolist(), begins.tolist(), strict=True)
            if begun or x or y
        )
        style = f'stroke="{self.colour}" stroke-width="{_STEPS_A_PIXEL * self.width:g}" opacity="{self.opacity:g}"'
        return f'<path transform="scale({1 / _STEPS_A_PIXEL})" fill="none" {style} d="{path}"/>'

    def paint(self, sheet: Image.Image, scale: float) -> None:
        width, points = max(round(self.width * scale), 1), scale * np.concatenate([np.empty((0, 2)), *self.pieces])
        corner, size = _covering(
            sheet, points.min(axis=0, initial=np.inf) - width, points.max(axis=0, initial=0) + width
        )
        mask = Image.new("L", size)
        pen, level = ImageDraw.Draw(mask), round(255 * self.opacity)
        joint = "curve" if width > _THIN_PX else None
        flat, start = (points - corner).ravel().tolist(), 0
        for piece in self.pieces:
            own, start = flat[start : start + piece.size], start + piece.size
            if len(piece) > 1:
                pen.line(own, level, width, joint)
            else:
                pen.ellipse((own[0] - width / 2, own[1] - width / 2, own[0] + width / 2, own[1] + width / 2), level)
        sheet.paste(self.colour, corner, mask)


class Text(NamedTuple):
    """`y` is the middle of its line. Upright text reads from the bottom up."""

    x: float
    y: float
    text: str
    anchor: Literal["start", "middle", "end"] = "middle"
    bold: bool = False
    upright: bool = False

    def svg(self) -> str:
        place = f'transform="translate({self.x:.1f} {self.y:.1f}){" rotate(-90)" * self.upright}" dy=".35em"'
        weight = ' font-weight="bold"' * self.bold
        return f'<text {place} text-anchor="{self.anchor}"{weight}>{html.escape(printable(self.text))}</text>'

    def paint(self, sheet: Image.Image, scale: float) -> None:
        font, text = _font(self.bold, round(FONT_PX * scale)), printable(self.text)
        length, height = round(font.getlength(text)) + 2, round(1.5 * FONT_PX * scale)
        mask = Image.new("L", (length, height))
        ImageDraw.Draw(mask).text((1, height / 2), text, 255, font, anchor="lm")
        before = {"start": 0.0, "middle": length / 2, "end": length}[self.anchor]
        corner = (-height / 2, before - length) if self.upright else (-before, -height / 2)
        place = round(self.x * scale + corner[0]), round(self.y * scale + corner[1])
        sheet.paste(INK, place, mask.rotate(90, expand=True) if self.upright else mask)


class Raster(NamedTuple):
    """(row, column, RGBA) with its first row at the top, stretched over a box with no smoothing."""

    pixels: NDArray[np.uint8]
    box: Box

    def svg(self) -> str:
        left, top, right, bottom = self.box
        source = base64.b64encode(_png(Image.fromarray(self.pixels))).decode()
        place = f'x="{left:.2f}" y="{top:.2f}" width="{right - left:.2f}" height="{bottom - top:.2f}"'
        style = 'preserveAspectRatio="none" style="image-rendering:pixelated"'
        return f'<image {place} {style} href="data:image/png;base64,{source}"/>'

    def paint(self, sheet: Image.Image, scale: float) -> None:
        left, top, right, bottom = (scale * edge for edge in self.box)
        across, down = self.pixels.shape[1] / (right - left), self.pixels.shape[0] / (bottom - top)
        corner, size = _covering(sheet, np.array([left, top]), np.array([right, bottom]))
        to_pixels = (across, 0, (corner[0] - left) * across, 0, down, (corner[1] - top) * down)
        placed = Image.fromarray(self.pixels).transform(size, Image.Transform.AFFINE, to_pixels)
        sheet.paste(placed, corner, placed)


def _covering(sheet: Image.Image, low: Floats, high: Floats) -> tuple[tuple[int, int], tuple[int, int]]:
    """The corner and size of the part of the sheet between these points. Painting only that is much quicker."""
    (left, top), (right, bottom) = np.clip([np.floor(low), np.ceil(high)], 0, sheet.size).astype(int).tolist()
    return (left, top), (max(right - left, 1), max(bottom - top, 1))


def filled(box: Box, colour: str) -> Raster:
    return Raster(np.array([[ImageColor.getcolor(colour, "RGBA")]], np.uint8), box)


Mark = Stroke | Text | Raster


@dataclass
class Drawing:
    """The marks `inside` are drawn first, and cut off at the `frame`."""

    width: int
    height: int
    frame: Box
    inside: list[Mark] = field(default_factory=list)
    around: list[Mark] = field(default_factory=list)

    def svg(self) -> bytes:
        left, top, right, bottom = self.frame
        return "".join(
            [
                f'<svg xmlns="http://www.w3.org/2000/svg" width="{self.width}" height="{self.height}"',
                f' viewBox="0 0 {self.width} {self.height}" fill="{INK}"',
                ' stroke-linecap="round" stroke-linejoin="round"',
                f' font-size="{FONT_PX}" font-family="system-ui, sans-serif"><clipPath id="frame">',
                f'<rect x="{left:.2f}" y="{top:.2f}" width="{right - left:.2f}" height="{bottom - top:.2f}"/>',
                '</clipPath><g clip-path="url(#frame)">',
                *(mark.svg() for mark in self.inside),
                "</g>",
                *(mark.svg() for mark in self.around),
                "</svg>",
            ]
        ).encode()

    def png(self, scale: float) -> bytes:
        scale *= _OVERSAMPLING
        sheet = Image.new("RGB", (round(self.width * scale), round(self.height * scale)), WHITE)
        if self.inside:
            inside = sheet.copy()
            for mark in self.inside:
                mark.paint(inside, scale)
            left, top, right, bottom = (round(scale * edge) for edge in self.frame)
            sheet.paste(inside.crop((left, top, right, bottom)), (left, top))
        for mark in self.around:
            mark.paint(sheet, scale)
        return _png(sheet.reduce(_OVERSAMPLING))


def _png(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "PNG", compress_level=3)
    return buffer.getvalue()


@cache
def _font(bold: bool, size_px: int) -> ImageFont.FreeTypeFont:
    """The one that matplotlib ships, which has the signs that units need."""
    package = find_spec("matplotlib")
    assert package is not None and package.origin is not None
    folder = Path(package.origin).parent / "mpl-data" / "fonts" / "ttf"
    return ImageFont.truetype(str(folder / f"DejaVuSans{'-Bold' * bold}.ttf"), size_px)
