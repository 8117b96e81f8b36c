"""What the page is shown of one robot, live or saved, in bounded memory. Any thread may ask."""

import math
import threading
import time
from abc import abstractmethod
from collections.abc import Container, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import msgspec

from hostlink.cleanup import Closable
from hostlink.dashboard.condition import Condition, Doing, Link, live_condition, saved_condition
from hostlink.dashboard.degrees import degrees_near, tangent_plane
from hostlink.dashboard.timeline import PoseRow, Timeline, Trail
from hostlink.formats.common.units import split_unit
from hostlink.formats.results.files import channel_units, grid_spacing
from hostlink.link.host.client import RobotClient
from hostlink.link.protocol.keys import Pairing
from hostlink.link.protocol.messages import Readings
from hostlink.model.errors import InputError, printable
from hostlink.model.estimates import STATES, MapSummary
from hostlink.model.events import Frame, Sample
from hostlink.model.health import HealthReport, fitting_fields
from hostlink.model.sparse_maps import mapped_sites, thinned
from hostlink.recording.records import MAX_MAP_CELLS, MapRecord, decode_map_or_health, encode_map
from hostlink.recording.saved import Saved
from hostlink.report.meanings import channel_meaning

HISTORY_POSES = 20_000  # asked of a robot that was driving before `watch` began
READING_LASTS_S = 10.0  # in a recording, an older reading is not shown as the latest

_TimedReadings = dict[str, tuple[float, float]]  # by channel: the time and the value


@dataclass(frozen=True)
class Moment:
    """Maps and pictures go by revision, so that the page fetches one only when it has changed."""

    pose: PoseRow | None
    health: HealthReport
    readings: Readings | None
    degrees: dict[str, Any] | None
    map: int | None
    picture: int | None
    map_time_s: float | None = None  # of a saved map that has one
    only_final_map: bool = False


@dataclass(frozen=True)
class Channel:
    name: str
    label: str  # the name without its unit
    unit: str
    meaning: str


class Feed(Closable):
    """`at` is a row of a saved trail, or None for its end. A live robot has only now."""

    def __init__(self, name: str) -> None:
        self.name = printable(name)
        self.trail = Trail()

    @abstractmethod
    def link(self) -> Link | None:
        """None for what is saved."""

    @abstractmethod
    def condition(self, at: int | None) -> Condition: ...

    @abstractmethod
    def moment(self, at: int | None) -> Moment: ...

    @abstractmethod
    def channels(self, names: Sequence[str]) -> list[Channel]: ...

    @abstractmethod
    def map(self, revision: int) -> MapSummary | None: ...

    @abstractmethod
    def picture(self, revision: int) -> bytes | None: ...


class LiveFeed(Feed):
    def __init__(self, address: str, name: str = "", pairing: Pairing | None = None) -> None:
        self._client = RobotClient(address, history=HISTORY_POSES, panorama=True, readings=True, pairing=pairing)
        super().__init__(name or self._client.address)
        self._pose_heard_s: float | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._follow, name=f"trail {self.name}", daemon=True)
        self._client.start()
        self._thread.start()

    def link(self) -> Link:
        client = self._client
        pose, map_time_s = client.state.pose, client.state.map_time_s
        pose_age_s = None if self._pose_heard_s is None else time.monotonic() - self._pose_heard_s
        map_lag_s = None if pose is None or map_time_s is None else pose.time_s - map_time_s
        return Link(client.connected, client.problem, client.age_s, pose_age_s, map_lag_s)

    def condition(self, at: int | None) -> Condition:
        pose, field = self._client.state.pose, self._client.state.map
        doing = Doing(pose.state, pose.mapping) if pose else None
        return live_condition(self.link(), doing, self._health(), has_channels=field is None or bool(field.channels))

    def moment(self, at: int | None) -> Moment:
        client, state = self._client, self._client.state
        pose, health = PoseRow.of(state.pose, -1) if state.pose else self.trail.last, self._health()
        last = self.trail.last  # whose position is finite
        return Moment(
            pose,
            _with_counts(health, "host", client.counts),
            state.readings,
            degrees_near(tangent_plane(health.origin), last.x_m, last.y_m) if health.origin and last else None,
            None if state.map is None else state.map_revision,
            None if client.panorama is None else client.panorama_revision,
        )

    def channels(self, names: Sequence[str]) -> list[Channel]:
        readings, health = self._client.state.readings, self._health()
        return _channels(names, channel_units(names, health.units), health, readings.values if readings else ())

    def map(self, revision: int) -> MapSummary | None:
        return self._client.state.map

    def picture(self, revision: int) -> bytes | None:
        return self._client.panorama

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._client.close()

    def _health(self) -> HealthReport:
        return fitting_fields(self._client.state.health, HealthReport)

    def _follow(self) -> None:
        newest = None
        while not self._closing.is_set():
            for pose in self._client.take_poses(0.2):
                self.trail.add(pose)
            if self._client.state.pose is not newest:  # a backlog of old poses does not make the data fresh
                newest, self._pose_heard_s = self._client.state.pose, time.monotonic()


class SavedFeed(Feed):
    def __init__(self, saved: Saved) -> None:
        super().__init__(saved.name)
        self._saved, self._place = saved, saved.place()
        self._middle_m = (0.0, 0.0)
        self._sensed: _TimedReadings = {}
        span_s = self._read_poses()
        with ExitStack() as stack:
            self._maps = stack.enter_context(closing(Timeline(_map_record, span_s)))
            self._frames = stack.enter_context(closing(Timeline[bytes](bytes, span_s)))
            self._readings = stack.enter_context(closing(Timeline[_TimedReadings](msgspec.msgpack.encode, span_s)))
            self._reports = stack.enter_context(closing(Timeline(_health_record, span_s)))
            self._read_moments()
            if self.trail.last is None and not self._maps:
                raise InputError(f"{saved.path}: it holds no poses or map; for a run, `fieldslap replay` makes them")
            self._files = stack.pop_all()
        self._last_health = self._health(math.inf)

    def link(self) -> None:
        return None

    def condition(self, at: int | None) -> Condition:
        """The faults are those of that time, and the verdict is the whole drive's."""
        pose, last = self.trail.row(at), self._last_health
        whole = {"verdict": last.verdict, "reasons": last.reasons, "localise_only": last.localise_only}
        health = msgspec.structs.replace(self._health(self._time_s(at)), **whole)
        doing = Doing(STATES[pose.state], bool(pose.mapping)) if pose else None
        return saved_condition(doing, health, self._saved.reading_count)

    def moment(self, at: int | None) -> Moment:
        """Before the first map that was saved, that one is shown, and the page says so."""
        pose, time_s = self.trail.row(at), self._time_s(at)
        near_m = (pose.x_m, pose.y_m) if pose else self._middle_m
        revision = (self._maps.index_at(time_s) or 0) if self._maps else None
        return Moment(
            pose,
            _with_counts(self._health(time_s), "file", self._saved.counts),
            self._readings_at(pose.time_s) if pose else None,
            degrees_near(self._place, *near_m) if self._place else None,
            revision,
            self._frames.index_at(time_s),
            None if revision is None else self._maps.times_s[revision],
            len(self._maps) == 1,
        )

    def channels(self, names: Sequence[str]) -> list[Channel]:
        return _channels(names, self._saved.units(names), self._last_health, self._sensed)

    def map(self, revision: int) -> MapSummary | None:
        data = self._maps.read(revision)
        record = None if data is None else decode_map_or_health(data)
        return record.summary() if isinstance(record, MapRecord) else None

    def picture(self, revision: int) -> bytes | None:
        return self._frames.read(revision)

    def close(self) -> None:
        self._files.close()

    def _read_poses(self) -> float:
        """Returns how long they last."""
        earliest_s, latest_s = math.inf, -math.inf
        for run, pose in self._saved.poses():
            self.trail.add(pose, run)
            earliest_s, latest_s = min(earliest_s, pose.time_s), max(latest_s, pose.time_s)
        self.trail.end()
        return max(latest_s - earliest_s, 0.0)

    def _read_moments(self) -> None:
        for time_s, field in self._saved.maps():
            if self._maps or self.trail.last is None or mapped_sites(field).any():
                self._maps.add(time_s, field)
                self._middle_m = float(field.x_m.mean()), float(field.y_m.mean())
        for event in self._saved.events():
            if isinstance(event, Frame):
                self._frames.add(event.time_s, event.image)
            elif isinstance(event, Sample) and event.values:
                self._sensed |= {name: (event.time_s, value) for name, value in event.values.items()}
                self._readings.add(event.time_s, self._sensed)
        for time_s, health in self._saved.health():
            self._reports.add(time_s, health)
        for timeline in (self._maps, self._frames, self._readings, self._reports):
            timeline.end()

    def _time_s(self, at: int | None) -> float:
        """The end shows all that came after the last pose too."""
        pose = self.trail.row(at)
        return math.inf if pose is None or pose is self.trail.last else pose.time_s

    def _health(self, time_s: float) -> HealthReport:
        data = self._reports.read(self._reports.index_at(time_s))
        return msgspec.msgpack.decode(data, type=HealthReport) if data else HealthReport()

    def _readings_at(self, time_s: float) -> Readings | None:
        if (index := self._readings.index_at(time_s)) is None:
            return None
        timed = msgspec.msgpack.decode(self._readings.read(index) or b"", type=_TimedReadings)
        since_s = time_s - READING_LASTS_S - self._readings.spacing_s
        values = {name: value for name, (read_s, value) in timed.items() if read_s >= since_s}
        pose = self.trail.row_at(self._readings.times_s[index])
        return Readings(pose.x_m, pose.y_m, values) if pose else None


def _channels(
    names: Sequence[str], units: Mapping[str, str], health: HealthReport, sensed: Container[str]
) -> list[Channel]:
    """A channel that a sensor reads is no camera feature, whatever its name."""
    bare = [split_unit(name)[0] if name in units else name for name in names]
    in_vectors = {name for pair in health.vectors for name in pair}
    return [
        Channel(
            name,
            label if bare.count(label) == 1 else name,
            units.get(name, ""),
            channel_meaning(name, health.vectors) if name in in_vectors or name not in sensed else "",
        )
        for name, label in zip(names, bare, strict=True)
    ]


def _map_record(field: MapSummary) -> bytes:
    """A result folder's map may be larger than a record can hold."""
    step = math.ceil(math.sqrt(2 * field.mean.size / MAX_MAP_CELLS)) if field.mean.size > MAX_MAP_CELLS else 1
    return encode_map(0.0, thinned(field, step, grid_spacing(field.x_m, field.y_m)), exact=False)


def _health_record(health: Mapping[str, Any]) -> bytes:
    return msgspec.msgpack.encode(fitting_fields(health, HealthReport))


def _with_counts(health: HealthReport, origin: str, ours: Mapping[str, int]) -> HealthReport:
    """A robot's health, with what was lost on this side among its counts."""
    added = {f"{origin}: {cause}": count for cause, count in ours.items()}
    return msgspec.structs.replace(health, counts=health.counts | added)
