"""The one path from readings and frames to screened samples: for the robot, `replay`, `refine` and `fuse` alike."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from onboard.frontend.channels import ChannelReader, ChannelTable
from onboard.frontend.outliers import Odometry, OutlierFilter, Retraction
from onboard.frontend.sampler import FieldSample, Reading, Sampler
from onboard.vision.features import FeatureExtractor


class Screened(NamedTuple):
    """What came of one reading."""

    sample: FieldSample | None = None  # most readings complete none
    retractions: Sequence[Retraction] = ()  # whoever keeps earlier samples must apply these
    stepped: bool = False  # a channel jumped and stayed there, as when the robot is moved


class FrontEnd:
    def __init__(
        self, table: ChannelTable, extractor: FeatureExtractor, spacing_m: float, counts: Counter[str]
    ) -> None:
        self._table = table
        self.channels = ChannelReader(table, extractor, counts)
        self.outliers = OutlierFilter(counts)
        self.sampler = Sampler(spacing_m)

    def screen(self, reading: Reading, from_image: bool, odometry: Odometry) -> Screened:
        passed, stepped = self.outliers.screen(reading, from_image, odometry)
        return Screened(self.sampler.add(odometry.driven_m, passed), self.outliers.take_retractions(), stepped)

    def restart(self) -> None:
        """The robot is somewhere else now."""
        self.outliers.restart()
        self.sampler.restart()

    def stuck_channels(self) -> list[str]:
        names = list(self._table.numbers)
        return [names[channel] for channel in self.outliers.stuck_channels()]
