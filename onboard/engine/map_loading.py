"""Giving the engine's parts a saved map. All that can be refused is checked before anything changes."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hostlink.model.errors import InputError
from onboard.config import Config
from onboard.engine.state import StateMismatch
from onboard.field.multichannel import MAX_CHANNELS, MultiChannelMap
from onboard.frontend.front_end import FrontEnd
from onboard.localisation.localiser import Localiser
from onboard.localisation.robot_guess import RobotGuess
from onboard.localisation.samples.channel_model import ChannelModel
from onboard.localisation.samples.site_map import no_views
from onboard.localisation.sensors.camera.mount import CameraMount
from onboard.runtime.named_arrays import section
from onboard.saved_map.file import SavedMap
from onboard.vision.features import FeatureExtractor

OTHER_CAMERA = "views of the saved map left out, being another camera's"


def load_map(
    saved: SavedMap,
    config: Config,
    maps: MultiChannelMap,
    front_end: FrontEnd,
    localiser: Localiser,
    fixed: bool,
    counts: Counter[str],
) -> None:
    """See `Engine.load_map`."""
    try:
        _check(saved, config, maps)
    except KeyError as error:
        raise StateMismatch(f"it lacks {error.args[0]}") from error
    except (ValueError, TypeError, IndexError, InputError) as error:
        raise StateMismatch(str(error)) from error
    has_lattices = _take_lattices(saved, maps)
    front_end.renumber()

    # Another camera may be turned on its mount, and the views would then give it false headings.
    ground, mount, extractor = saved.ground, section(saved.learnt, "mount"), front_end.channels.extractor
    if saved.config.mirror != config.mirror or not mount:
        counts[OTHER_CAMERA] += len(ground.views.poses)
        ground = replace(ground, views=no_views())
    elif len(ground.views.poses) or saved.reading_counts().get(saved.config.features.channels[0]):
        localiser.camera.mount.restore(mount)
        if not extractor.mask_views:  # the features depend on the mask, which it would otherwise have to learn
            extractor.restore(section(saved.learnt, "vision"))

    localiser.take_site_map(ground, fixed and has_lattices)
    localiser.take_guess(RobotGuess.from_array(saved.learnt["robot"]) if "robot" in saved.learnt else RobotGuess())
    if channels := section(saved.learnt, "channels"):
        localiser.model.restore(channels)
    else:
        localiser.model.learn_afresh(localiser.store)
    if not has_lattices:
        localiser.writer.flush()
        localiser.take_site_map(ground, fixed)


def _check(saved: SavedMap, config: Config, maps: MultiChannelMap) -> None:
    if cause := saved.mismatch(config):
        raise ValueError(cause)
    groups = [*saved.groups, *(group for group in maps.groups if not set(group) & set(saved.channels))]
    if sum(map(len, groups)) > MAX_CHANNELS:
        raise ValueError(f"its channels and the robot's are more than the limit of {MAX_CHANNELS}")
    maps.check_fits(groups or [("",)])
    if not all(np.isfinite(array).all() for array in saved.learnt.values()):
        raise ValueError("what it has learnt holds numbers that are not finite")
    _try_learnt(saved.learnt, saved.config, maps)


def _try_learnt(learnt: Mapping[str, NDArray], config: Config, maps: MultiChannelMap) -> None:
    """On spare parts."""
    if channels := section(learnt, "channels"):
        ChannelModel(maps, None).restore(channels)
    if "robot" in learnt:
        RobotGuess.from_array(learnt["robot"])
    if mount := section(learnt, "mount"):
        CameraMount().restore(mount)
        FeatureExtractor(config.mirror, config.features).restore(section(learnt, "vision"))


def _take_lattices(saved: SavedMap, maps: MultiChannelMap) -> bool:
    """False if it has none that fit, and the maps were begun empty."""
    with suppress(ValueError, KeyError, TypeError):
        maps.restore(saved.groups, saved.lattices)
        return True
    maps.restore(saved.groups, None)
    return False
