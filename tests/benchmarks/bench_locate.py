"""The visual map on real frames: its learning time and query cost, and with --every-block its error on all frames."""

import argparse
import io
import os
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from msgspec.structs import replace
from PIL import Image

from calibration.fits import command as calibrate
from calibration.fits.inputs import Recorded
from calibration.fits.mirror.command import settled_mirror
from calibration.fits.visual.learn import Split, blocked_split, errors_of, learn, rms
from calibration.fits.visual.map import load_map
from onboard.vision.features import FeatureExtractor
from onboard.vision.settings import FeatureSettings
from tests.benchmarks.ratios import report, seconds
from tests.support import SHARED

RUN = SHARED / "data" / "omnicam"
FFT = FeatureSettings(tuple(f"fft{index + 1}" for index in range(32)), learn_mask=False)
BLOCK, ROUNDS, MOST_LEARNING_S = 12, 7, 60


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


def accuracy(drive, frames):
    """The blocked split tests one block in eight. Here each takes its turn."""
    mirror, points_m = settled_mirror([drive]), drive.positions(None).at(np.array([frame.time_s for frame in frames]))

    def tested(properties, split):
        model = learn(properties, points_m, split, len(FFT.channels))
        errors_m = errors_of(model.locate(split.test, model.selected), points_m[split.test])
        return errors_m, np.full(len(errors_m), model.nearest_neighbour_rmse())

    masked, bare = (
        np.array([extractor.extract(frame.image) for frame in frames])
        for extractor in (FeatureExtractor(mirror, FFT), FeatureExtractor(replace(mirror, mask=None), FFT))
    )
    print(f"the blocked split with no mask: RMSE {rms(tested(bare, blocked_split(len(frames), BLOCK))[0]):.3f} m")
    turns = []
    for shift in range(0, 8 * BLOCK, BLOCK):
        parts = (part[part >= shift] - shift for part in blocked_split(len(frames) + shift, BLOCK))
        turns.append(tested(masked, Split(*parts)))
    errors_m, nearest_m = np.hstack(turns)
    each = ", ".join(f"{rms(turn[0]):.3f}" for turn in turns)
    print(f"every block in turn: RMSE {rms(errors_m):.3f} m ({each}), median {np.median(errors_m):.3f} m")
    print(f"nearest neighbour on the same: RMSE {rms(nearest_m):.3f} m")


def main(words):
    if not RUN.is_dir():
        print(f"skipped: the recording is not in {RUN}")
        return False
    drive = Recorded(RUN, [])
    frames = list(drive.frames())
    met = speed([frame.image for frame in frames])
    if "--every-block" in words:
        accuracy(drive, frames)
    return not met


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
