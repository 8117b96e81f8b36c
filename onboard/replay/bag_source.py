"""A ROS bag as the engine's events, with the config that it leaves to be worked out."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hostlink.formats.common.settings import read_toml
from hostlink.formats.runs.reader import find_config
from hostlink.model.errors import InputError
from hostlink.model.events import Event
from onboard.config import Config, load_config
from onboard.field.settings import MAX_CHANNELS
from onboard.localisation.settings import START_KEYS
from onboard.replay.pose_gaps import with_poses
from onboard.replay.source_base import Choices, Source, opened

if TYPE_CHECKING:
    from hostlink.formats.bags.bag import Bag

log = logging.getLogger(__name__)

_FRAMES_JUDGED = 20  # a camera's first may be blank


class BagSource(Source):
    def __init__(self, path: Path, configs: Sequence[Path], fixes: bool, choices: Choices) -> None:
        from hostlink.formats.bags.bag import Bag  # these load rosbags and pyproj
        from onboard.replay.bag_layout import layout_tables

        self._bag = bag = Bag(path, choices.topics, fixes)
        files = [*filter(None, [find_config(path)]), *configs]
        self.name, self.config_name = path.resolve().name, " + ".join(map(str, [path, *files]))
        stated = choices.on_map(load_config(files))  # a fault in them is then found before the bag is read through
        start = {key: value for file in files for key, value in read_toml(file).get("start", {}).items()}
        first = choices.first_area
        degrees = stated.map_area.origin or (first.origin if first else None)
        origin = {"origin": degrees} if degrees else {}
        tables = layout_tables(bag, start | origin)
        if first:
            tables["area"] |= {"spacing": first.spacing} | origin
        tables |= sensor_tables(bag)
        if choices.saved_map:
            del tables["area"]["spacing"]
        if choices.saved_map and not (start or origin):
            tables["area"].pop("origin", None)
        # Fixes say where on a map the robot starts, but only if that map's place on the Earth is known.
        if not (origin or choices.begins_the_map):
            pose = {key: tables["start"][key] for key in ("x", "y", "heading")}
            tables["start"] = pose | {"unknown": list(START_KEYS)}
        self.config = choices.on_map(load_config(files, tables, str(path)))
        self.channels, self.counts, self.has_fixes = bag.channels, bag.counts, bool(bag.topics.of("fixes"))
        self.has_frames, self.units = check_frames(bag, self.config), bag.units
        if len(self.channels) > MAX_CHANNELS - self.has_frames * len(self.config.features.channels):
            names = ", ".join(bag.topics.of("channel"))[:2000]
            raise InputError(
                f"{path}: past the limit of {MAX_CHANNELS} channels; choose with --topic channel=: {names}"
            )
        roles = ", ".join(f"{role} {topic}" for topic, role in bag.topics.roles.items())
        log.info("%s: %s", self.name, roles)

    def events(self) -> Iterator[Event]:
        from hostlink.formats.gps.earth import TangentPlane

        origin = self.config.area and self.config.area.origin
        events = self._bag.events(TangentPlane(*origin) if origin else None)
        return opened(self.config, events if self.channels or self.has_frames else with_poses(events))

    def progress(self) -> float:
        return self._bag.progress()

    def warnings(self) -> list[str]:
        if self.channels or self.has_frames:
            return self._bag.warnings()
        topics = ", ".join(sorted(self._bag.kinds))[:2000]
        return [*self._bag.warnings(), f"{self.name}: no topic to map, so there is only a track; it has {topics}"]


def sensor_tables(bag: "Bag") -> dict[str, Any]:
    """`[vectors]` and `[sensors]`, to lie under the user's own."""
    tables: dict[str, Any] = {}
    if bag.magnetometer and bag.magnetometer.horizontal:
        tables["vectors"] = {bag.magnetometer.name: bag.magnetometer.horizontal}
    if positions_m := bag.sensor_positions_m():
        tables["sensors"] = {name: {"position": position_m} for name, position_m in positions_m.items()}
    return tables


def check_frames(bag: "Bag", config: Config) -> bool:
    """Whether there are frames to map. An ordinary camera's change with the heading, so other channels oust it."""
    for topic in bag.topics.of("frames"):
        doubtful = bag.channels and "frames" not in bag.topics.named and config.mirror is None
        if doubtful and not any(_shows_all_round(frame.image) for frame in bag.first_frames(_FRAMES_JUDGED)[::-4]):
            bag.leave_out(topic, f"it shows no mirror or panorama; --topic frames={topic} maps it anyway")
    return bool(bag.topics.of("frames"))


def _shows_all_round(image: bytes) -> bool:
    from onboard.vision import decode, ring
    from onboard.vision.unwrap import LUMA, is_panorama

    try:
        picture = decode.open_image(image)
        size, shrink = picture.size, decode.shrink_for(min(picture.size), ring.ENOUGH_SIDE_PX)
        if is_panorama(size):
            return True
        return ring.guess_mirror(np.asarray(decode.decode_rgb(picture, shrink) @ LUMA, float), shrink, size) is not None
    except decode.BadFrame:
        return False
