"""The mirror as a gyro and a compass."""

import dataclasses
import io
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageFilter
from scipy import ndimage

from hostlink.model.events import Frame
from onboard.engine.step import Engine
from onboard.localisation import tuning
from onboard.localisation.sensors.camera.visual_heading import WHEEL_SPIN
from onboard.localisation.settings import MotionSettings
from onboard.maths.se2 import wrap
from onboard.sim.mirror import MirrorSpec
from onboard.sim.simulation import Scenario, Simulation
from onboard.vision.alignment import COLUMN_RAD, Aligner, as_view
from onboard.vision.features import FeatureExtractor
from onboard.vision.settings import FeatureSettings, MirrorSettings
from tests.onboard.support import Outcome, with_person

BAD_WHEELS = MotionSettings(position_noise=0.003, heading_noise=0.08, speed_scale_sigma=0.01, turn_bias_sigma=0.02)
SCENARIO = Scenario(
    seed=2, duration_s=42.0, size_m=(2.4, 2.4), spacing_m=0.2, route="eight", motion=BAD_WHEELS, fields=(), frames=True
)


@cache
def drive(**changes):
    simulation = Simulation(dataclasses.replace(SCENARIO, **changes))
    return simulation, list(simulation.events())


@cache
def outcome_of(**changes):
    return Outcome(*drive(**changes))


def repainted(events, paint, from_s=-np.inf, to_s=np.inf):
    for event in events:
        if isinstance(event, Frame) and from_s <= event.time_s < to_s:
            paint(event).save(encoded := io.BytesIO(), "PNG", compress_level=0)
            event = Frame(event.time_s, encoded.getvalue())
        yield event


def picture(frame):
    return Image.open(io.BytesIO(frame.image))


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 10**6), st.floats(-3.1, 3.1), st.floats(-0.05, 0.05))
def test_alignment_finds_a_turn_behind_a_body_and_beside_a_near_wall(seed, turn_rad, parallax_rad):
    rng, mask = np.random.default_rng(seed), np.zeros((16, 128), bool)
    scene = 100 * np.exp(3 * ndimage.gaussian_filter(rng.standard_normal((16, 128)), (1, 1.5), mode="wrap"))
    columns, mask[:, 40:60] = np.arange(128), True
    along = np.sin((columns + 0.5) * COLUMN_RAD - 1.0)
    shifts = (turn_rad + parallax_rad * along * (1 + 0.5 * along)) / COLUMN_RAD
    before = ndimage.map_coordinates(
        scene, np.meshgrid(np.arange(16), columns + shifts, indexing="ij"), mode="grid-wrap"
    )
    aligner = Aligner(mask)
    first, second = (aligner.prepare(as_view(np.where(mask, 250.0, each.clip(0, 255)))) for each in (before, scene))
    alignment = aligner.align(first, second, aligner.search(first, second)[0])
    turn = aligner.refine(first, second, alignment, (1.0 + turn_rad / 2, 0.02))
    assert abs(wrap(turn.turn_rad - turn_rad)) < 0.003 + 0.3 * abs(parallax_rad)
    assert abs(alignment.parallax_rad) == pytest.approx(abs(parallax_rad), abs=0.012)
    assert alignment.likeness > 0.8


@pytest.mark.parametrize(
    ("changes", "sign", "delay_s"),
    [({}, -1, 0.0), ({"mirror": MirrorSpec(flipped=True), "frame_delay_s": 0.4}, 1, 0.4)],
)
def test_the_sign_mask_and_delay_are_learnt_and_the_heading_holds(changes, sign, delay_s):
    outcome = outcome_of(**changes)
    reckoned_m = np.array([(pose.reckoned_x_m, pose.reckoned_y_m) for pose in outcome.poses]) - outcome.true_m
    learnt = outcome.engine.learnt()["sensors"]
    assert learnt["image_sign"] == sign
    assert learnt["camera_delay"] == pytest.approx(delay_s, abs=0.15)
    assert outcome.rmse_m() < 0.4 * np.sqrt(2 * np.mean(reckoned_m**2))
    assert outcome.heading_errors_rad[outcome.during(10)].mean() < 0.15
    assert outcome.nees.mean() < 6


@pytest.mark.parametrize("fault", ["dark", "blurred", "blank", "noise", "person"])
def test_a_spoilt_frame_moves_nothing(fault):
    (simulation, events), rng = drive(), np.random.default_rng(0)
    paints = {
        "dark": lambda frame: Image.fromarray(
            np.uint8(np.asarray(picture(frame)) * 0.01 + rng.uniform(0, 6, (240, 320, 1)))
        ),
        "blurred": lambda frame: picture(frame).filter(ImageFilter.GaussianBlur(8)),
        "blank": lambda frame: Image.new("RGB", (320, 240), (128, 128, 128)),
        "noise": lambda frame: Image.fromarray(rng.integers(0, 256, (240, 320, 3), np.uint8)),
    }
    events = [event for event in events if event.time_s < 19]
    events = (
        with_person(events, SCENARIO.mirror, 15, 16) if fault == "person" else repainted(events, paints[fault], 15, 16)
    )
    spoilt, clean = Outcome(simulation, events), outcome_of()
    assert np.abs(spoilt.positions_m - clean.positions_m[: len(spoilt.poses)]).max() < 0.08
    assert spoilt.heading_errors_rad[-1] < clean.heading_errors_rad[len(spoilt.poses) - 1] + 0.15
    assert not spoilt.engine.counts[WHEEL_SPIN]


def test_wheels_that_spin_while_the_view_stands_do_not_move_the_pose():
    simulation, events = drive(spins_s=((14.0, 22.0),), duration_s=26.0)
    outcome = Outcome(simulation, events)
    assert outcome.engine.counts[WHEEL_SPIN] > 20
    assert outcome.errors_m[outcome.during(17)].max() < outcome.errors_m[outcome.during(13, 14)].max() + 0.2
    assert not any("stuck" in warning for warning in outcome.engine.warnings())
    meanwhile = Outcome(simulation, [event for event in events if event.time_s < 18])
    assert any("the view stands still" in warning for warning in meanwhile.engine.warnings())
    assert not outcome_of().engine.counts[WHEEL_SPIN]


@pytest.mark.parametrize(("size", "mirror"), [((360, 60), None), ((200, 100), {"unwrapped": True})])
def test_ready_made_panoramas_serve_as_a_mirror_does(size, mirror):
    simulation, events = drive()
    extractor = FeatureExtractor(MirrorSettings(SCENARIO.mirror.centre, SCENARIO.mirror.radii), FeatureSettings())

    def unwrapped(frame):
        extractor.extract(frame.image)
        return Image.fromarray(extractor.panorama).resize(size)

    outcome = Outcome(
        simulation, repainted([each for each in events if each.time_s < 20], unwrapped), {"mirror": mirror}
    )
    assert outcome.engine.learnt()["sensors"]["image_sign"] == -1
    assert outcome.rmse_m() < outcome_of().rmse_m(to_s=20) + 0.05
    assert not any("guessed" in warning for warning in outcome.engine.warnings())


def test_stored_views_are_bounded(monkeypatch):
    monkeypatch.setattr(tuning, "VIEWS", 24)
    outcome = Outcome(*drive())
    assert outcome.engine.localiser.camera.views.anchors.size == 24
    assert outcome.engine.counts["stored views replaced for lack of room"] > 10
    assert outcome.rmse_m() < 2 * outcome_of().rmse_m()


def test_views_from_a_checkpoint_give_the_heading_on_a_return():
    simulation, events = drive()
    engine = Engine(outcome_of().engine.config)
    engine.restore(outcome_of().engine.snapshot().arrays())
    start = simulation.robot.start
    engine.step(dataclasses.replace(engine.start, heading_rad=start.heading + 0.45, heading_sigma_rad=0.45))
    poses = [pose for event in events if event.time_s < 1.0 and (pose := engine.step(event))]
    assert abs(wrap(poses[-1].heading_rad - simulation.robot.pose_at(poses[-1].time_s)[2])) < 0.15
    assert poses[-1].var_heading_rad2 < 0.12**2
