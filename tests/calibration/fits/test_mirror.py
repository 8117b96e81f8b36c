import io

import numpy as np
import pytest
from PIL import Image

from onboard.config import load_config
from onboard.sim.mirror import MirrorSpec
from onboard.sim.simulation import Scenario, Simulation
from onboard.vision.features import FeatureExtractor
from onboard.vision.mask import configured_mask
from onboard.vision.settings import FeatureSettings, MirrorSettings
from tests.calibration.fits import known

CAMERA = Simulation(Scenario(duration_s=1, fields=())).camera
RIM_CENTRE = np.array([149, 121])


def frames_folder(folder, images):
    folder.mkdir()
    for number, image in enumerate(images):
        (folder / f"{number}.jpg").write_bytes(image)
    (folder / "frames.csv").write_text("t,image\n" + "".join(f"{k},{k}.jpg\n" for k in range(len(images))))
    return folder


def jpeg(image):
    encoded = io.BytesIO()
    image.save(encoded, "JPEG", quality=90)
    return encoded.getvalue()


def views(poses):
    rng = np.random.default_rng(0)
    return [CAMERA.jpeg(*pose, rng) for pose in poses]


def test_the_mask_covers_the_robot_and_frees_the_onboard_features_of_the_heading(calibrate, tmp_path):
    outcome = calibrate(*known.mirror(tmp_path / "run", seed=2)[0], drawn=True)
    assert outcome.row("after")[0] < outcome.row("after, without the mask")[0]
    fitted = load_config([tmp_path / "mirror.toml"]).mirror
    hidden, spec = configured_mask(fitted).mean(axis=0), MirrorSpec()
    bearings_rad = (np.arange(len(hidden)) + 0.5) / len(hidden) * 2 * np.pi
    apart_rad = np.min([abs(bearings_rad - at) - width / 2 for at, width in (spec.body_rad, spec.strut_rad)], axis=0)
    assert hidden[apart_rad < -0.03].min() > 0.9
    assert hidden[apart_rad > 0.12].max() < 0.2

    turning = views((1.0, 1.2, heading_rad) for heading_rad in np.linspace(0, 6, 12))
    moving = views((x_m, y_m, 0.0) for x_m in (0.4, 1.5, 2.6) for y_m in (0.4, 1.1, 1.9, 2.6))

    def wobble(mask):
        """How much the features change with the heading, against how much with the place."""
        mirror = MirrorSettings(spec.centre, fitted.radii, mask=mask)
        extractor = FeatureExtractor(mirror, FeatureSettings(learn_mask=False))
        by_heading, by_place = (np.std([*map(extractor.extract, each)], axis=0) for each in (turning, moving))
        return np.mean(by_heading / by_place)

    assert wobble(fitted.mask) < 0.7 * wobble(None)


def test_says_what_the_frames_cannot_tell(calibrate, tmp_path):
    rng = np.random.default_rng(0)
    scenery = [jpeg(Image.fromarray(rng.integers(0, 255, (12, 16), np.uint8)).resize((320, 240))) for _ in range(12)]
    assert calibrate("mirror", frames_folder(tmp_path / "scenery", scenery)).refuses("no mirror in view")
    assert calibrate("mirror", frames_folder(tmp_path / "parked", views([(1, 1, 0)] * 12))).refuses("one full turn")
    assert calibrate("mirror", frames_folder(tmp_path / "broken", [b"text"] * 3)).refuses("no frames that can be read")
    assert not (tmp_path / "mirror.toml").exists()

    few = views((1 + step / 10, 1, step / 2) for step in range(6))
    outcome = calibrate("mirror", frames_folder(tmp_path / "few", [*few, few[0][:900]]))
    assert outcome.says("A drive with one full turn would give both")
    assert outcome.says("bad frames: 1")
    assert "mask" not in outcome.tables["mirror"]


@pytest.mark.parametrize(("scale", "shift"), [(1, (0, 0)), (1, (37, -18)), (0.5, (-20, 9)), (3.3, (14, 22))])
def test_finds_the_real_rim_with_no_hint(calibrate, shared_data, tmp_path, scale, shift):
    size, (right, down) = (round(320 * scale), round(240 * scale)), shift
    paths = sorted((shared_data / "omnicam" / "frames").iterdir())[::12]
    images = [jpeg(Image.open(path).crop((-right, -down, 320 - right, 240 - down)).resize(size)) for path in paths]
    centre = calibrate("mirror", frames_folder(tmp_path / "run", images)).tables["mirror"]["centre"]
    miss_px = np.hypot(*((np.array(centre) + 0.5) / scale - 0.5 - shift - RIM_CENTRE))
    assert miss_px < 3  # of the original's pixels
