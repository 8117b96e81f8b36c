"""The visual map's error on real frames, with every block of them held out in turn."""

import sys

import numpy as np
from msgspec.structs import replace

from calibration.fits.inputs import Recorded
from calibration.fits.mirror.command import settled_mirror
from calibration.fits.visual.learn import Split, blocked_split, errors_of, learn, rms
from onboard.vision.features import FeatureExtractor
from onboard.vision.settings import FeatureSettings
from tests.studies.findings import DATA, Finding, run_study

FFT = FeatureSettings(tuple(f"fft{index + 1}" for index in range(32)), learn_mask=False)
BLOCK = 12


def every_block(_):
    """The blocked split tests one block in eight. Here each takes its turn."""
    drive = Recorded(DATA / "omnicam", [])
    frames = list(drive.frames())
    mirror, points_m = settled_mirror([drive]), drive.positions(None).at(np.array([frame.time_s for frame in frames]))

    def tested(properties, split):
        model = learn(properties, points_m, split, len(FFT.channels))
        errors_m = errors_of(model.locate(split.test, model.selected), points_m[split.test])
        return errors_m, np.full(len(errors_m), model.nearest_neighbour_rmse())

    masked, bare = (
        np.array([extractor.extract(frame.image) for frame in frames])
        for extractor in (FeatureExtractor(mirror, FFT), FeatureExtractor(replace(mirror, mask=None), FFT))
    )
    turns = []
    for shift in range(0, 8 * BLOCK, BLOCK):
        parts = (part[part >= shift] - shift for part in blocked_split(len(frames) + shift, BLOCK))
        turns.append(tested(masked, Split(*parts)))
    errors_m, nearest_m = np.hstack(turns)
    cases = {
        "The visual map, every block in turn": errors_m,
        "The same, one split": turns[0][0],
        "That split with no mask": tested(bare, blocked_split(len(frames), BLOCK))[0],
    }
    rows = [(name, f"{rms(each):.3f} m", f"{np.median(each):.3f} m") for name, each in cases.items()]
    return Finding(
        f"Position from one real `omnicam` frame. One block of {BLOCK} frames in eight is held out.",
        ("Method", "RMSE", "Median"),
        [*rows, ("The nearest neighbour, every block in turn", f"{rms(nearest_m):.3f} m", "")],
        {},
    )


if __name__ == "__main__":
    sys.exit(run_study("locate", __doc__, every_block, needs_data=True))
