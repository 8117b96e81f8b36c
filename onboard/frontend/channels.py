"""From a board's values or a camera's frame to readings by channel number."""

import logging
import math
from collections import Counter
from typing import Protocol

from hostlink.model.errors import InputError
from hostlink.model.events import Frame, Sample
from onboard.field.multichannel import MAX_CHANNELS, Group
from onboard.frontend.sampler import Reading
from onboard.vision.features import BadFrame, FeatureExtractor

log = logging.getLogger(__name__)

BAD_FRAMES = "bad frames"
UNMAPPED = "readings of channels that have no map"
UNUSABLE = "readings that are not finite"
LARGEST_READING = 1e30
_BAD_FRAMES_LOGGED = 5
_MOST_REFUSALS = 8


class ChannelTable(Protocol):
    """Numbers channels in the order that they are added. Those of one group are always read together."""

    groups: list[Group]
    numbers: dict[str, int]

    def add(self, group: Group) -> None: ...


class ChannelReader:
    """A channel that was not announced gets its map when it is first read, while there is room."""

    def __init__(self, table: ChannelTable, extractor: FeatureExtractor, counts: Counter[str]) -> None:
        self._table, self.extractor, self._counts = table, extractor, counts
        self._refusals: dict[Group, str] = {}

    @property
    def of_camera(self) -> Group:
        return tuple(self.extractor.channels)

    def add(self, group: Group) -> None:
        """InputError if there is no room for these channels."""
        if group in self._table.groups:
            return
        if taken := sorted(self._table.numbers.keys() & set(group)):
            raise InputError(f"{taken[0]} names both a board's channel and a camera feature")
        if len(self._table.numbers) + len(group) > MAX_CHANNELS:
            raise InputError(f"more channels than the limit of {MAX_CHANNELS}")
        self._table.add(group)

    def read(self, event: Sample | Frame) -> Reading:
        """The event's values by channel number, not yet screened."""
        return self._read_frame(event) if isinstance(event, Frame) else self._read_sample(event)

    def warnings(self) -> list[str]:
        return [*self._refusals.values(), *self.extractor.warnings()]

    def _read_sample(self, sample: Sample) -> Reading:
        reading = {}
        for name, value in sample.values.items():
            if not (math.isfinite(value) and abs(value) <= LARGEST_READING):
                self._counts[UNUSABLE] += 1
            elif self._has_map((name,)):
                reading[self._table.numbers[name]] = value
        return reading

    def _read_frame(self, frame: Frame) -> Reading:
        try:
            values = self.extractor.extract(frame.image)
        except BadFrame as error:
            self._counts[BAD_FRAMES] += 1
            if self._counts[BAD_FRAMES] <= _BAD_FRAMES_LOGGED:
                log.warning("%s: skipped: %s", frame.origin, error)
            return {}
        if not self._has_map(self.of_camera):
            return {}
        return {self._table.numbers[name]: value for name, value in zip(self.of_camera, values.tolist(), strict=True)}

    def _has_map(self, group: Group) -> bool:
        if group in self._table.groups:
            return True
        if group not in self._refusals and len(self._refusals) < _MOST_REFUSALS:
            try:
                self.add(group)
                return True
            except InputError as error:
                self._refusals[group] = f"{', '.join(group)} is not mapped: {error}"
        self._counts[UNMAPPED] += 1
        return False
