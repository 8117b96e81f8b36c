"""A `sensor_msgs/Image` as an encoded frame."""

import io
from typing import Any

import numpy as np
from PIL import Image

# Each encoding's bytes a pixel, and which of them are red, green and blue, or grey.
_LAYOUTS = {
    **dict.fromkeys(("mono8", "8uc1"), (1, [0])),
    "rgb8": (3, [0, 1, 2]),
    **dict.fromkeys(("bgr8", "8uc3"), (3, [2, 1, 0])),
    "rgba8": (4, [0, 1, 2]),
    **dict.fromkeys(("bgra8", "8uc4"), (4, [2, 1, 0])),
    **dict.fromkeys(("yuv422", "uyvy"), (2, [1])),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (2, [0])),
    **dict.fromkeys(("nv12", "nv21", "nv24"), (1, [0])),
}


def encode_image(message: Any) -> bytes:
    """As a BMP, which is quick and loses nothing. YUV and Bayer images become grey. ValueError names what is wrong."""
    encoding = message.encoding.lower()
    bayer = encoding.startswith("bayer") and encoding.endswith("8")
    layouts = _LAYOUTS | {"mono16": (2, [0 if message.is_bigendian else 1])} | ({encoding: (1, [0])} if bayer else {})
    if encoding not in layouts:
        raise ValueError(f"images in the encoding {encoding[:20]}")
    (size, colours), height, width, step = layouts[encoding], message.height, message.width, message.step
    if min(height, width) < 2 or step < width * size or len(message.data) < height * step:
        raise ValueError("images whose size does not fit their data")
    pixels = message.data[: height * step].reshape(height, step)[:, : width * size].reshape(height, width, size)
    picture = Image.fromarray(np.ascontiguousarray(pixels[:, :, colours if len(colours) > 1 else colours[0]]))
    encoded = io.BytesIO()
    (picture.reduce(2).resize(picture.size) if bayer else picture).save(encoded, "BMP")
    return encoded.getvalue()
