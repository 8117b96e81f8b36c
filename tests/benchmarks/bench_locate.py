"""The visual map on real frames: its learning time, and a query's cost."""

import argparse
import io
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from calibration.fits import command as calibrate
from calibration.fits.inputs import Recorded
from calibration.fits.visual.map import load_map
from tests.benchmarks.ratios import report, seconds
from tests.support import SHARED

RUN = SHARED / "data" / "omnicam"
ROUNDS, MOST_LEARNING_S = 7, 60


def decode(image):
    Image.open(io.BytesIO(image)).load()


def speed(images):
    parser = argparse.ArgumentParser()
    calibrate.add_arguments(parser)
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "visual.toml"
        learning_s = seconds(calibrate.main, parser.parse_args(["visual", str(RUN), "--out", str(out)]))
        visual_map = load_map(out)
    print(f"\nthe whole command: {learning_s:.1f} s (target: under {MOST_LEARNING_S})")
    rounds = [
        [np.mean([seconds(work, image) for image in images]) for work in (visual_map.locate, decode)]
        for _ in range(ROUNDS)
    ]
    return report("a query / decoding its JPEG", *zip(*rounds, strict=True), at_most=5) and learning_s < MOST_LEARNING_S


def main():
    if not RUN.is_dir():
        print(f"skipped: the recording is not in {RUN}")
        return False
    return not speed([frame.image for frame in Recorded(RUN, []).frames()])


if __name__ == "__main__":
    sys.exit(main())
