"""A robot's capture as samples, each at the position that the robot itself gave it."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from calibration.progress import progress
from calibration.survey.fuse.limits import MAX_SAMPLES
from hostlink.formats.common.settings import to_tables
from hostlink.formats.gps.earth import TangentPlane
from hostlink.model.errors import InputError
from hostlink.model.estimates import Estimate, Floats
from hostlink.model.events import Carried, Event, Frame, ResetMap, Sample, Session, Start
from hostlink.recording.reader import Recording, is_recording
from onboard.config import Config, load_config
from onboard.field.multichannel import Group
from onboard.field.settings import AreaSettings
from onboard.frontend.channels import LARGEST_READING
from onboard.frontend.front_end import FrontEnd
from onboard.frontend.outliers import JUMPED, Odometry
from onboard.frontend.vectors import fit_hard_iron
from onboard.maths.se2 import Points, wrap
from onboard.vision.features import FeatureExtractor

NO_POSE = "readings whose pose is missing from the capture"
NOT_MAPPING = "readings taken while lost or outside the robot's area"
FORGOTTEN = "samples from before the robot began a new map"
POSE_WITHIN_S = 0.5  # a reading that reached the robot late has the pose of that later moment


Taken = tuple[float, Floats, Floats, float, complex, complex, Floats]  # one row of a Track


@dataclass(frozen=True)
class Track:
    """One robot's samples, in the order taken."""

    times_s: Floats
    positions_m: Floats  # (samples, 2)
    covariances_m2: Floats  # (samples, 2, 2)
    headings_rad: Floats
    offsets_m: Points  # from the robot to the middle of the readings that the sample averages
    reckoned_m: Points  # the robot's position by odometry alone
    values: Floats  # (samples, MAX_CHANNELS), by channel number; NaN where missing


@dataclass(frozen=True)
class Capture:
    name: str
    path: Path
    config: Config  # of the robot's last start
    track: Track
    counts: Counter[str]
    map_began_s: float  # when the robot last began a new map
    hard_irons: list[dict[str, float]]  # for each start of the robot, by the vectors' channels
    site: TangentPlane | None = None  # the track's frame, if that is not the robot's own

    def to_site(self, points_m: Floats) -> Floats:
        """From the robot's own frame to the track's."""
        origin = self.config.map_area.origin
        return self.site.to_metres(TangentPlane(*origin).to_degrees(points_m)) if self.site and origin else points_m


class ChannelNumbers:
    """One numbering for all the robots' channels, as a MultiChannelMap has it when it adds `groups` in turn."""

    def __init__(self) -> None:
        self.groups: list[Group] = []
        self.numbers: dict[str, int] = {}

    def add(self, group: Group) -> None:
        self.numbers |= {name: number for number, name in enumerate(group, len(self.numbers))}
        self.groups.append(group)


def find_captures(paths: Sequence[Path]) -> list[Path]:
    """Each robot's folder. A capture of several robots holds one subfolder for each."""
    found = []
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        inside = sorted(each for each in path.iterdir() if each.is_dir()) if path.is_dir() else []
        robots = [path] if is_recording(path) else [each for each in inside if is_recording(each)]
        if not robots:
            advice = "`fieldslap replay RUN...` makes one map of run folders" if path.is_dir() else "give one table"
            raise InputError(f"{path}: not a folder written by `fieldslap capture`; {advice}")
        found += robots
    if twice := [path for path, count in Counter(path.resolve() for path in found).items() if count > 1]:
        raise InputError(f"{twice[0]}: is given twice, so its readings would count double")
    return found


def read_capture(path: Path, name: str, configs: Sequence[Path], channels: ChannelNumbers) -> Capture:
    """Readings pass through the robot's own front end. Frames are turned into features again."""
    counts: Counter[str] = Counter()
    samples: list[Taken] = []
    session: _Session | None = None
    map_began_s, hard_irons = -math.inf, []
    for event, pose in progress(_with_poses(Recording(path, counts)), f"reading {name}"):
        forget = isinstance(event, ResetMap)
        if isinstance(event, Session):
            if session:
                hard_irons.append(session.finish())
            earlier, session = session, _Session(event, path, configs, channels, counts)
            forget = earlier is not None and earlier.own_area != session.own_area
        elif session and isinstance(event, Start | Carried):
            session.restart()
        elif session and isinstance(event, Sample | Frame) and (taken := session.take(event, pose)):
            samples.append(taken)
            if len(samples) > MAX_SAMPLES:
                raise InputError(f"{path}: more samples than the limit of {MAX_SAMPLES:,}; use a wider area.spacing")
        if forget:
            counts[FORGOTTEN] += len(samples)
            samples.clear()
            map_began_s = event.time_s
    if session is None:
        raise InputError(f"{path}: the recording holds no inputs that can be read")
    hard_irons.append(session.finish())
    if not samples:
        causes = "; ".join(f"{count:,} {cause}" for cause, count in (+counts).items())
        raise InputError(f"{path}: holds no sample that can be mapped ({causes or 'the robot read no field'})")
    track = Track(*map(np.array, zip(*samples, strict=True)))
    return Capture(name, path, session.config, track, +counts, map_began_s, hard_irons)


def _with_poses(recording: Recording) -> Iterator[tuple[Event, Estimate | None]]:
    events, poses = recording.events(), recording.estimates()
    pose = next(poses, None)
    for event in events:
        while isinstance(event, Sample | Frame) and pose and pose.time_s < event.time_s - 1e-6:
            pose = next(poses, None)
        usable = pose and pose.time_s <= event.time_s + POSE_WITHIN_S and _is_sound(pose)
        yield event, pose if usable else None


def _is_sound(pose: Estimate) -> bool:
    numbers = [pose.x_m, pose.y_m, pose.heading_rad, pose.reckoned_x_m, pose.reckoned_y_m]
    numbers += [pose.var_x_m2, pose.cov_xy_m2, pose.var_y_m2, pose.var_heading_rad2]
    return all(abs(number) < LARGEST_READING for number in numbers) and min(pose.var_x_m2, pose.var_y_m2) >= 0


def _shaping(area: object) -> dict[str, object]:
    """What shapes the map, of a recorded `[area]` or none. A first fix adds an origin, and the map goes on."""
    return to_tables(AreaSettings()) | (area if isinstance(area, dict) else {}) | {"origin": None}


class _Session:
    """From one start of the robot to the next."""

    def __init__(
        self, event: Session, path: Path, configs: Sequence[Path], channels: ChannelNumbers, counts: Counter[str]
    ) -> None:
        self.config = load_config(configs, event.config, str(path))
        self.own_area = _shaping(event.config.get("area"))
        self._path, self._channels, self._counts = path, channels, counts
        extractor = FeatureExtractor(self.config.mirror, self.config.features)
        spacing_m = self.config.map_area.spacing
        self._front_end = FrontEnd(channels, extractor, spacing_m, counts, self.config.vector_channels)
        self._reckoned_m: tuple[float, float] | None = None
        self._travelled_m = self._heading_rad = 0.0
        self._values: list[Floats] = []  # of this session's samples, which share them
        self._facings: list[tuple[float, Points]] = []  # their headings and mean turns

    def finish(self) -> dict[str, float]:
        """Turn the samples' vectors into the room's frame. Returns their hard irons, which must be fitted."""
        if not (self._values and (vectors := self._front_end.vectors)):
            return {}
        values, (headings_rad, mean_turns) = np.array(self._values), map(np.array, zip(*self._facings, strict=True))
        turns, irons = np.exp(1j * headings_rad), np.zeros(len(vectors), complex)
        for vector, x, y in vectors.pairs():
            irons[vector] = fit_hard_iron(turns * (values[:, x] + 1j * values[:, y]), turns * mean_turns[:, vector])
        for shared, room in zip(self._values, vectors.to_room(values, mean_turns, headings_rad, irons), strict=True):
            shared[:] = room
        names = list(self._channels.numbers)
        return {
            names[channel]: float(part)
            for vector, x, y in vectors.pairs()
            for channel, part in ((x, irons[vector].real), (y, irons[vector].imag))
        }

    def restart(self) -> None:
        self._front_end.restart()
        self._reckoned_m = None

    def take(self, event: Sample | Frame, pose: Estimate | None) -> Taken | None:
        if isinstance(event, Frame):
            self._check_camera()
        if not (reading := self._front_end.channels.read(event)):
            return None
        if pose is None or not pose.mapping:
            self._counts[NOT_MAPPING if pose else NO_POSE] += 1
            self.restart()
            return None
        before_m, self._reckoned_m = self._reckoned_m, (pose.reckoned_x_m, pose.reckoned_y_m)
        self._travelled_m += math.dist(before_m or self._reckoned_m, self._reckoned_m)
        self._heading_rad += wrap(pose.heading_rad - self._heading_rad)
        position_m = np.array([pose.x_m, pose.y_m])
        odometry = Odometry(pose.time_s, self._travelled_m, self._heading_rad, position_m)
        sample, retractions = self._front_end.screen(reading, isinstance(event, Frame), odometry)[:2]
        for retraction in retractions:
            self._counts[JUMPED] += sum(retraction.apply(values[None]) for values in self._values)
        if sample is None:
            return None
        self._values.append(sample.values)
        self._facings.append((pose.heading_rad, sample.mean_turns))
        covariance_m2 = np.array([[pose.var_x_m2, pose.cov_xy_m2], [pose.cov_xy_m2, pose.var_y_m2]])
        place_m, offset_m, reckoned_m = (
            position_m + sample.offset_m,
            complex(*sample.offset_m),
            complex(*self._reckoned_m),
        )
        return pose.time_s, place_m, covariance_m2, pose.heading_rad, offset_m, reckoned_m, sample.values

    def _check_camera(self) -> None:
        group, channels = self._front_end.channels.of_camera, self._channels
        if group not in channels.groups and (shared := sorted(channels.numbers.keys() & set(group))):
            raise InputError(
                f"{self._path}: channel {shared[0]} was made with other [features] earlier; give one set with --config"
            )
