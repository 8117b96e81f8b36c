"""Reading a recording in fixed memory: a capture's folder, a robot's state folder or one of their MCAP files.

A robot's clock restarts when it reboots. Here such a session is moved to just after the one before it, by the same
amount in every stream, so time never runs backwards.
"""

import copy
import dataclasses
import math
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar, get_args

import msgspec

from hostlink.formats.gps.fixes import Degrees
from hostlink.model.errors import InputError
from hostlink.model.estimates import Estimate, MapSummary
from hostlink.model.events import Carried, Event, Frame, Sample, Session, Start
from hostlink.recording.openings import RecordedPoses, unknown_start
from hostlink.recording.records import (
    HealthRecord,
    Malformed,
    MapRecord,
    config_tables,
    decode_event,
    decode_map_or_health,
    decode_pose,
    is_no_frame,
)
from hostlink.recording.segments import Origin, Record, Segment, StreamName, open_segment
from hostlink.recording.streams import FOLDER_NAME, UNREADABLE_FILES, open_segments, segment_paths

MALFORMED_RECORDS = "malformed records"
OVERWRITTEN_FRAMES = "frames that the robot's ring overwrote"
MAX_LISTED_GAPS = 1000
LONGEST_BRIDGED_GAP_S = 1.0  # over a shorter one, the command in force is a better guess than a new start
STREAMS: tuple[StreamName, ...] = get_args(StreamName)

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Gap:
    """Records that the recording lacks, by number (both ends included), and the times of their neighbours."""

    stream: StreamName
    first: int
    last: int
    after_s: float | None
    before_s: float

    def __str__(self) -> str:
        after = "" if self.after_s is None else f"after t = {self.after_s:.2f} s and "
        return f"{self.stream} {self.first} to {self.last} are missing, {after}before t = {self.before_s:.2f} s"


def is_recording(path: Path) -> bool:
    path = Path(path)
    return path.suffix.lower() == ".mcap" if path.is_file() else _folder_in(path) is not None


class Recording:
    """Each method streams the files afresh. What it skips goes into `counts`, and what is missing into `gaps`."""

    def __init__(self, path: Path, counts: Counter[str] | None = None) -> None:
        self.path = Path(path)
        self.counts: Counter[str] = Counter() if counts is None else counts
        self.gaps: list[Gap] = []
        self._segments = self._open()
        self._progress = 0.0

    @property
    def has_inputs(self) -> bool:
        return bool(self._segments["inputs"])

    def last_config(self) -> dict[str, Any]:
        """The tables that the robot last ran with. Empty if there are no inputs."""
        configs = (config_tables(segment.header.origin.config) for segment in reversed(self._segments["inputs"]))
        return next(filter(None, configs), {})

    def origin_degrees(self) -> Degrees | None:
        """The `[area] origin` that the robot last had."""
        return next(reversed(self.origins()), None)

    def origins(self) -> list[Degrees]:
        """That of each file of inputs that has one. Each states its config, so none is read."""
        origins = []
        for segment in self._segments["inputs"]:
            with suppress(KeyError, TypeError, msgspec.ValidationError):
                origins.append(msgspec.convert(config_tables(segment.header.origin.config)["area"]["origin"], Degrees))
        return origins

    def progress(self) -> float:
        """How far the stream that is being read has come, from 0 to 1."""
        return self._progress

    def events(self) -> Iterator[Event]:
        """What the estimator was given, in order. Each start of the robot, and each gap, begins with a Session."""
        if self.has_inputs:
            return self._events()
        if self.path.is_file():
            raise InputError(f"{self.path}: this file holds no raw inputs; give the recording's whole folder")
        raise InputError(
            f"{self.path}: the recording has no raw inputs; "
            "run `fieldslap capture` into this folder again without --no-inputs, and it will fetch them"
        )

    def poses(self) -> Iterator[tuple[Estimate, float | None]]:
        """The robot's estimates, each with the time that its step took."""
        last_s = -math.inf
        for _, shift_s, record, _ in self._decoded("poses", decode_pose):
            pose = record.estimate(shift_s)
            if pose.time_s < last_s:
                self.counts["poses out of time order, moved forward"] += 1
                pose = dataclasses.replace(pose, time_s=last_s)
            last_s = pose.time_s
            yield pose, record.step_s

    def estimates(self) -> Iterator[Estimate]:
        return (pose for pose, _ in self.poses())

    def maps(self) -> Iterator[tuple[float, MapSummary]]:
        for _, shift_s, record, _ in self._decoded("maps", decode_map_or_health):
            if isinstance(record, MapRecord):
                yield record.time_s + shift_s, record.summary()

    def health(self) -> Iterator[tuple[float, dict[str, Any]]]:
        for _, shift_s, record, _ in self._decoded("maps", decode_map_or_health):
            if isinstance(record, HealthRecord):
                yield record.time_s + shift_s, record.health

    def check(self, name: StreamName) -> None:
        """Read a stream only for its `counts` and `gaps`."""
        deque(self._decoded(name, self._count_input if name == "inputs" else len), maxlen=0)

    def newest(self, kind: type[T]) -> T | None:
        """The last MapRecord or HealthRecord, found without reading the earlier files."""
        for segment in reversed(self._segments["maps"]):
            found = None
            for _, _, record, _ in self._decoded("maps", decode_map_or_health, [segment]):
                found = record if isinstance(record, kind) else found
            if found is not None:
                return found
        return None

    def _open(self) -> dict[StreamName, list[Segment]]:
        if self.path.is_file():
            try:
                segment = open_segment(self.path)
            except (Malformed, OSError) as error:
                raise InputError(f"{self.path}: {error}") from error
            return {name: [segment] if name == segment.header.stream else [] for name in STREAMS}
        if (folder := _folder_in(self.path)) is None:
            raise InputError(f"{self.path}: {'no recording here' if self.path.exists() else 'no such file or folder'}")
        segments = {name: open_segments(segment_paths(folder, name), self.counts) for name in STREAMS}
        if not any(segments.values()):
            raise InputError(f"{self.path}: none of the recording's files can be read")
        return segments

    def _events(self) -> Iterator[Event]:
        """After a gap, a Session ends the command that was in force and a Start puts the robot where it then was."""
        poses = RecordedPoses(self._uncounted().estimates())
        current, last_s, is_placed = None, -math.inf, True
        has_map, start = True, None
        for origin, shift_s, event, follows_gap in self._decoded("inputs", self._decode_input):
            if shift_s:
                event = dataclasses.replace(event, time_s=event.time_s + shift_s)
            is_cut = follows_gap and event.time_s - last_s > LONGEST_BRIDGED_GAP_S
            if is_cut and current is None:
                has_map = "map_taken" in origin.config
            if (is_cut or origin.order != current) and not isinstance(event, Session):
                if origin.order != current:
                    self.counts["sessions whose first inputs are missing"] += 1
                yield Session(event.time_s, config_tables(origin.config))
            current, last_s, is_placed = origin.order, event.time_s, is_placed and not is_cut
            if isinstance(event, Start):
                start, is_placed = event, True
            elif not (is_placed or isinstance(event, Session)):
                start, is_placed = poses.start(event.time_s), True
                yield start
            if isinstance(event, Carried) and not has_map:  # the map that the robot then searched is in the gap
                event = unknown_start(event.time_s, start)
            has_map = has_map or isinstance(event, Frame) or (isinstance(event, Sample) and bool(event.values))
            yield event

    def _decode_input(self, data: bytes) -> Event:
        self._count_input(data)
        return decode_event(data)

    def _count_input(self, data: bytes) -> int:
        if is_no_frame(data):
            self.counts[OVERWRITTEN_FRAMES] += 1
        return len(data)

    def _uncounted(self) -> "Recording":
        """The same files, for reading that is no part of this one's counts, gaps and progress."""
        other = copy.copy(self)
        other.counts, other.gaps = Counter(), []
        return other

    def _decoded(
        self, name: StreamName, decode: Callable[[bytes], T], segments: list[Segment] | None = None
    ) -> Iterator[tuple[Origin, float, T, bool]]:
        """Each record, after its origin and its shift in time, and before whether it follows a gap."""
        segments = segments or self._segments[name]
        log_id, generation, expected, last_s, follows_gap = "", 0, 0, None, False
        for segment, records in self._chunks(segments):
            origin = segment.header.origin
            shift_s = self._shifts_s.get(origin.order, 0.0)
            if origin.log_id != log_id:
                expected = 0
            elif origin.generation != generation and records:  # a restored ring numbers on from anywhere
                expected = records[0][0]
            log_id, generation = origin.log_id, origin.generation
            for record in records:
                stand_ins = []
                if record.sequence > expected and name != "maps":
                    self._note(Gap(name, expected, record.sequence - 1, last_s, record.time_s + shift_s))
                    follows_gap = True
                    if record.sequence == segment.header.first_sequence:
                        stand_ins = segment.opening_after(expected)
                expected, last_s = record.sequence + 1, record.time_s + shift_s
                for each in (*stand_ins, record):
                    try:
                        yield origin, shift_s, decode(each.data), follows_gap
                        follows_gap = False
                    except Malformed:
                        self.counts[MALFORMED_RECORDS] += 1

    def _chunks(self, segments: list[Segment]) -> Iterator[tuple[Segment, list[Record]]]:
        sizes = [_size_of(segment.path) for segment in segments]
        done, total = 0, max(sum(sizes), 1)
        for segment, size in zip(segments, sizes, strict=True):
            try:
                for chunk in segment.chunks(self.counts):
                    self._progress = min((done + chunk.offset) / total, 1.0)
                    yield segment, chunk.records
            except OSError:  # a running robot's ring may overwrite a file before we reach it
                self.counts[UNREADABLE_FILES] += 1
            done += size
        self._progress = 1.0

    def _note(self, gap: Gap) -> None:
        self.counts[f"{gap.stream} missing from the recording"] += gap.last - gap.first + 1
        if len(self.gaps) < MAX_LISTED_GAPS and gap not in self.gaps:
            self.gaps.append(gap)

    @cached_property
    def _shifts_s(self) -> dict[tuple[int, int], float]:
        sessions: dict[tuple[int, int], dict[StreamName, list[Segment]]] = {}
        for segment in self._segments["poses"] + self._segments["inputs"]:
            header = segment.header
            sessions.setdefault(header.origin.order, {}).setdefault(header.stream, []).append(segment)
        if len(sessions) < 2:
            return {}
        shifts, shift_s, end_s = {}, 0.0, -math.inf
        for order in sorted(sessions):
            if times := [time_s for segments in sessions[order].values() for time_s in _span_s(segments)]:
                if min(times) + shift_s <= end_s:
                    shift_s = float(math.ceil(end_s - min(times)) + 1)
                end_s = max(times) + shift_s
            shifts[order] = shift_s
        return shifts


def _folder_in(path: Path) -> Path | None:
    for folder in (path / FOLDER_NAME, path):
        if any(segment_paths(folder, name) for name in STREAMS):
            return folder
    return None


def _size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0


def _span_s(segments: list[Segment]) -> list[float]:
    """The first time in these segments, and the greatest in the last that has any."""
    try:
        first = next((record.time_s for segment in segments for record in segment.records(Counter())), None)
        ends = (max((record.time_s for record in each.records(Counter())), default=None) for each in segments[::-1])
        last = next((end for end in ends if end is not None), None)
    except OSError:
        return []
    return [time_s for time_s in (first, last) if time_s is not None]
