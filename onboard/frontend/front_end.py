"""The one path from readings and frames to screened samples: for the robot, `replay`, `refine` and `fuse` alike."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from onboard.frontend.channels import ChannelReader, ChannelTable
from onboard.frontend.outliers import Odometry, OutlierFilter, Retraction
from onboard.frontend.sampler import FieldSample, Reading, Sampler
from onboard.frontend.vectors import VectorChannels
from onboard.vision.features import FeatureExtractor

HALF_VECTORS = "readings of one part of a vector without the other"


class Screened(NamedTuple):
    """What came of one reading."""

    sample: FieldSample | None = None  # most readings complete none
    retractions: Sequence[Retraction] = ()  # whoever keeps earlier samples must apply these
    stepped: bool = False  # a channel jumped and stayed there, as when the robot is moved
    withheld: bool = False  # nothing of the reading passed
    vectors: Mapping[int, complex] = {}  # those that passed, by number


class FrontEnd:
    def __init__(
        self,
        table: ChannelTable,
        extractor: FeatureExtractor,
        spacing_m: float,
        counts: Counter[str],
        vectors: Sequence[tuple[str, str]] = (),
    ) -> None:
        self._table, self._counts = table, counts
        self.vectors = VectorChannels(table, vectors)
        self.channels = ChannelReader(table, extractor, counts)
        self.outliers = OutlierFilter(counts)
        self.sampler = Sampler(spacing_m, self.vectors)

    def screen(self, reading: Reading, from_image: bool, odometry: Odometry) -> Screened:
        passed, stepped = self.outliers.screen(reading, from_image, odometry)
        vectors = self.vectors.in_reading(passed)
        for vector, *parts in self.vectors.pairs():
            for part in parts if vector not in vectors else ():
                self._counts[HALF_VECTORS] += passed.pop(part, None) is not None
        sample = self.sampler.add(odometry.driven_m, odometry.heading_rad, odometry.clock_s, passed)
        return Screened(sample, self.outliers.take_retractions(), stepped, not passed, vectors)

    def restart(self) -> None:
        """The robot is somewhere else now."""
        self.outliers.restart()
        self.sampler.restart()

    def renumber(self) -> None:
        """The channels have other numbers now."""
        self.outliers = OutlierFilter(self._counts)
        self.sampler.restart()

    def warnings(self) -> list[str]:
        names, numbers = list(self._table.numbers), self._table.numbers
        warnings = [
            f"{names[channel]} has read {value:g} ever since the start, so its sensor may be stuck"
            for channel, value in self.outliers.unchanged_channels().items()
        ]
        if read := self.outliers.read_channels():
            unread = [name for pair in self.vectors.names for name in pair if numbers.get(name) not in read]
            warnings += [f"[vectors] names {name}, but nothing of that name has been read" for name in unread]
        return warnings + self.channels.warnings()

    def stuck_channels(self) -> list[str]:
        names = list(self._table.numbers)
        return [names[channel] for channel in self.outliers.stuck_channels()]
