"""Encoded images."""

import io

from PIL import Image


def image_format(image: bytes) -> str:
    return "png" if image.startswith(b"\x89PNG") else "jpeg"


def encode_jpeg(picture: Image.Image, quality: int) -> bytes:
    encoded = io.BytesIO()
    picture.save(encoded, "JPEG", quality=quality)
    return encoded.getvalue()
