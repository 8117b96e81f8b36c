"""The inputs that a robot recorded after a mark, followed through its restarts."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from hostlink.formats.common.atomic import sync
from hostlink.model.errors import InputError
from hostlink.model.events import Event
from hostlink.recording.records import Malformed, decode_event
from hostlink.recording.segments import Lineage, Mark, Record, Segment, open_segment
from hostlink.recording.streams import segment_paths


class TailInput(NamedTuple):
    event: Event
    config: str  # the JSON of the session that it belongs to
    boot_id: str  # whose clock it is on


class Tail:
    """Read it once. It ends at the first gap, since the inputs after one would be put in the wrong place."""

    def __init__(self, folder: Path, mark: Mark) -> None:
        self.end = mark  # of what has been read
        self.size_bytes = 0
        self.cut = False  # whether inputs are known to be missing after `end`
        self._runs: dict[Lineage, list[Segment]] = {}
        for path in segment_paths(folder, "inputs"):
            try:
                segment = open_segment(path)
            except (Malformed, OSError, InputError):
                continue
            if lineage := segment.header.origin.lineage:
                self._runs.setdefault(lineage, []).append(segment)
        self.absent = all(lineage.first.run != mark.run for lineage in self._runs)

    def __iter__(self) -> Iterator[TailInput]:
        unread = list(self._runs)
        while True:
            for lineage in [each for each in unread if each.first.run == self.end.run]:
                unread.remove(lineage)
                yield from self._read(lineage)
            followers = [each for each in unread if each.follows and each.follows.run == self.end.run]
            if self.cut or not followers:
                return
            if followers[-1].follows != self.end:  # that start had inputs which are now gone
                self.cut = True
                return
            self.end = followers[-1].first

    def _read(self, lineage: Lineage) -> Iterator[TailInput]:
        try:
            for config, record in self._records(self._runs[lineage]):
                if record.sequence > self.end.sequence:
                    self.cut = True
                    return
                if record.sequence == self.end.sequence:
                    event = decode_event(record.data)
                    self.end = Mark(self.end.run, record.sequence + 1)
                    self.size_bytes += len(record.data)
                    yield TailInput(event, config, lineage.boot_id)
        except (Malformed, OSError):
            self.cut = True

    def _records(self, segments: list[Segment]) -> Iterator[tuple[str, Record]]:
        begun = [index for index, each in enumerate(segments) if each.header.first_sequence <= self.end.sequence]
        for segment in segments[max(begun, default=0) :]:
            # A killed run's last inputs may only be in the kernel's cache, and the next run is about to build on them.
            with contextlib.suppress(OSError):
                sync(segment.path)
            for record in segment.records(Counter()):
                yield segment.header.origin.config, record
