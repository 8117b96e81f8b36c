"""A run folder, a ROS bag or a recording, as the engine's events with the user's config files laid over its own."""

import logging
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from hostlink.formats.bags.detect import is_bag
from hostlink.formats.runs import find_config, open_run
from hostlink.formats.settings import read_toml, to_tables
from hostlink.formats.tables import Columns
from hostlink.model.errors import InputError
from hostlink.model.events import Event, Fix, Session, Start
from hostlink.recording.reader import Recording, is_recording
from onboard.config import Config, configured_start, load_config
from onboard.field.settings import MAX_CHANNELS, AreaSettings
from onboard.localisation.settings import StartSettings
from onboard.map_file import SavedMap

log = logging.getLogger(__name__)

_FRAMES_JUDGED = 20  # a camera's first may be blank
_NEAR_START_M = 0.2
_BRISK_M_S = 1.0  # allowed for the time before a truth begins


class Source(ABC):
    name: str
    config: Config
    config_name: str  # for errors
    counts: Counter[str]
    channels: tuple[str, ...] = ()  # those known before the events are read
    lists_channels = True  # whether those are all
    has_frames = False
    truth: Columns | None = None  # for scoring only
    _later_origin: tuple[float, float] | None = None  # a robot's receiver may give it only in a later session

    @abstractmethod
    def events(self) -> Iterator[Event]:
        """A Session and a Start come first."""

    @abstractmethod
    def progress(self) -> float:
        """From 0 to 1."""

    def warnings(self) -> list[str]:
        return []

    def place(self) -> dict[str, Any]:
        """For a result's summary: where on the Earth the map's (0, 0) is, if that is known."""
        origin = self._later_origin or (self.config.area and self.config.area.origin)
        return {"origin": {"lon": origin[0], "lat": origin[1]}} if origin else {}


@dataclass(frozen=True)
class Choices:
    """The pairs of `--column` and `--topic`, the map of `--map`, and `--localise-only`."""

    columns: Sequence[tuple[str, str]] = ()
    topics: Sequence[tuple[str, str]] = ()
    saved_map: SavedMap | None = None
    localise_only: bool = False
    first_area: AreaSettings | None = None  # of the run that this one follows; a bag takes its spacing and origin

    def on_map(self, config: Config, files: Sequence[Path] | None = None) -> Config:
        """With any saved map's tables. If no one of the config's `files` has a `[start]`, the robot may be anywhere."""
        if self.saved_map is None:
            return config
        if files is not None and not any("start" in read_toml(file) for file in files):
            start = self.saved_map.unknown_start(0.0)
            anywhere = StartSettings(start.x_m, start.y_m, start.heading_rad, start.sigma_m, start.heading_sigma_rad)
            config = msgspec.structs.replace(config, start=anywhere)
        return self.saved_map.applied_to(config, self.localise_only)


class _RunFolder(Source):
    def __init__(self, path: Path, configs: Sequence[Path], fixes: bool, choices: Choices) -> None:
        files = [*filter(None, [find_config(path)]), *configs]
        config = choices.on_map(load_config(files))
        self._run, self._fixes = open_run(path, to_tables(config), choices.columns), fixes
        self._run.check_complete()
        if not (self._run.has_commands or fixes):
            raise InputError(f"{path}: no commands.csv, so with --no-fixes the robot's motion is unknown")
        self.name, self.config_name = self._run.name, " + ".join(map(str, files)) or f"{path}: no run.toml or --config"
        if first := self._run.first_pose():  # the track is then in the odometry's frame, unless [start] says otherwise
            config = load_config(files, {"start": {"x": first.x_m, "y": first.y_m, "heading": first.heading_rad}})
        self.config, self.counts = choices.on_map(config, files), self._run.counts
        self.channels, self.has_frames = self._run.channels, self._run.has_frames
        self._warnings = list(self._run.warnings)
        self._far_start: list[str] = []
        try:
            self.truth = self._run.truth()
        except InputError as error:
            self._warnings.append(f"not scored: {error}")

    def events(self) -> Iterator[Event]:
        events = self._run.events(fixes=self._fixes, prefer_ticks=self.config.wheels is not None)
        events = _opened(self.config, events)
        opening = list(islice(events, 2))
        if opening and isinstance(opening[1], Start):
            self._far_start = _far_start(self.name, opening[1], self.truth)
        return chain(opening, events)

    def progress(self) -> float:
        return self._run.progress()

    def warnings(self) -> list[str]:
        return self._warnings + self._far_start


class _Bag(Source):
    def __init__(self, path: Path, configs: Sequence[Path], fixes: bool, choices: Choices) -> None:
        from hostlink.formats.bags.bag import Bag  # these load rosbags and pyproj
        from onboard.bag_layout import layout_tables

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
        if bag.vector:
            tables["vectors"] = {bag.vector[0].removesuffix("_x"): bag.vector[:2]}
        if choices.saved_map:
            del tables["area"]["spacing"]
        # Fixes say where on a saved map the robot starts, but only if that map's place on the Earth is known.
        placed = bool(start or (origin and "sigma" in tables["start"]))
        if choices.saved_map and not placed:
            tables["area"].pop("origin", None)
        self.config = choices.on_map(load_config(files, tables, str(path)), None if placed else files)
        self.channels, self.counts = bag.channels, bag.counts
        self.has_frames = self._check_frames()
        if not (self.channels or self.has_frames):
            raise InputError(f"{path}: no topic to map; it has {', '.join(sorted(bag.kinds))[:2000]}")
        if len(self.channels) > MAX_CHANNELS - self.has_frames * len(self.config.features.channels):
            names = ", ".join(bag.topics.of("channel"))[:2000]
            raise InputError(
                f"{path}: past the limit of {MAX_CHANNELS} channels; choose with --topic channel=: {names}"
            )
        roles = ", ".join(f"{role} {topic}" for topic, role in bag.topics.roles.items())
        log.info("%s: %s", self.name, roles)

    def events(self) -> Iterator[Event]:
        from hostlink.formats.earth import TangentPlane

        origin = self.config.area and self.config.area.origin
        return _opened(self.config, self._bag.events(TangentPlane(*origin) if origin else None))

    def progress(self) -> float:
        return self._bag.progress()

    def warnings(self) -> list[str]:
        return self._bag.warnings()

    def _check_frames(self) -> bool:
        """An ordinary camera's features change with the heading, and would mislead where there are other channels."""
        bag = self._bag
        for topic in bag.topics.of("frames"):
            doubtful = self.channels and "frames" not in bag.topics.named and self.config.mirror is None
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


def _opened(config: Config, events: Iterator[Event]) -> Iterator[Event]:
    if (first := next(events, None)) is None:
        return events
    return chain((Session(first.time_s, to_tables(config)), configured_start(config, first.time_s), first), events)


class _Recorded(Source):
    lists_channels = False

    def __init__(self, path: Path, configs: Sequence[Path], fixes: bool, choices: Choices) -> None:
        self._path, self._configs, self._fixes, self._choices = path, configs, fixes, choices
        self.name, self.config_name = path.resolve().name, " + ".join(map(str, [path, *configs]))
        self.counts = Counter()
        self._maps_taken: set[str | None] = set()
        self._recording = Recording(path, self.counts)
        first = next(self._sessions_overlaid(Recording(path)), None)
        if not isinstance(first, Session):
            raise InputError(f"{path}: the recording holds no inputs that can be read")
        self.config = load_config((), first.config, self.config_name)
        # The channels then get the robot's numbers. Another order rounds differently, and the tracks part in time.
        self.has_frames = self.config.camera.source != "none"

    def events(self) -> Iterator[Event]:
        events = self._sessions_overlaid(self._recording)
        opening = list(islice(events, 2))
        if not isinstance(opening[-1], Start):  # the robot's own, if the recording holds one, must be the only one
            opening.insert(1, configured_start(self.config, opening[0].time_s))
        return chain(opening, events)

    def progress(self) -> float:
        return self._recording.progress()

    def warnings(self) -> list[str]:
        warnings = list(map(str, self._recording.gaps))
        if len(self._maps_taken) > 1:
            warnings.append("the robot took a saved map part of the way through, so replay the parts one by one")
        elif any(self._maps_taken) and self._choices.saved_map is None:
            warnings.append("the robot began on a saved map, which the recording does not hold; give it with --map")
        return [f"{self.name}: {warning}" for warning in warnings]

    def _sessions_overlaid(self, recording: Recording) -> Iterator[Event]:
        for event in recording.events():
            if isinstance(event, Session):
                config = self._choices.on_map(load_config(self._configs, event.config, str(self._path)))
                if len(self._maps_taken) < 2:
                    self._maps_taken.add(config.state.map_taken)
                self._later_origin = (config.area and config.area.origin) or self._later_origin
                yield Session(event.time_s, to_tables(config))
            elif self._fixes or not isinstance(event, Fix):
                yield event


def _far_start(name: str, start: Start, truth: Columns | None) -> list[str]:
    """A warning if the truth does not begin where the robot is said to, since every error then holds the offset."""
    if truth is None or start.time_s > truth["t"][-1]:
        return []
    x_m, y_m = (float(np.interp(start.time_s, truth["t"], truth[axis])) for axis in "xy")
    unseen_m = _BRISK_M_S * max(truth["t"][0] - start.time_s, 0.0)
    if (gap_m := math.hypot(x_m - start.x_m, y_m - start.y_m)) <= _NEAR_START_M + 4 * start.sigma_m + unseen_m:
        return []
    return [
        f"{name}: truth.csv begins at ({x_m:.6g}, {y_m:.6g}), {gap_m:.3g} m from the [start] at ({start.x_m:g},"
        f" {start.y_m:g}), so the errors are mostly that offset; set [start] x, y and heading"
    ]


def open_source(path: Path, configs: Sequence[Path] = (), fixes: bool = True, choices: Choices | None = None) -> Source:
    if is_bag(path):
        return _Bag(path, configs, fixes, choices or Choices())
    if is_recording(path):
        return _Recorded(path, configs, fixes, choices or Choices())
    return _RunFolder(path, configs, fixes, choices or Choices())


def open_sources(paths: Sequence[Path], configs: Sequence[Path], fixes: bool, choices: Choices | None) -> list[Source]:
    """Runs that go into one map."""
    first = open_source(paths[0], configs, fixes, choices)
    later = replace(choices or Choices(), first_area=first.config.map_area)
    return [first, *(open_source(path, configs, fixes, later) for path in paths[1:])]
