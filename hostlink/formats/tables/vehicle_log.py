"""A MAVLink or ArduPilot log as the rows of a table: one channel's readings, each with its time and place."""

import math
from collections import Counter
from collections.abc import Iterator

from hostlink.formats.tables.input_file import InputFile
from hostlink.formats.tables.roles import find_loosely
from hostlink.formats.tables.rows import ConvertedRows, Row


class VehicleLogRows(ConvertedRows):
    """Each channel has its own times, so only the `wanted` one is given; by default, the depth."""

    def __init__(self, file: InputFile, max_rows: int, counts: Counter[str], wanted: str | None) -> None:
        super().__init__(file, max_rows)
        self._counts, self._wanted = counts, wanted or "depth"

    def convert(self) -> Iterator[Row]:
        from hostlink.formats.mavlink.survey import PLACE_TITLES, read_survey  # Other tables do not pay for these.

        log = read_survey(self.file.path)
        self.warnings += log.warnings
        self._counts.update({f"{self.file.path.name}: {cause}": count for cause, count in log.counts.items()})
        if match := find_loosely(log.titles[len(PLACE_TITLES) :], self._wanted):
            log = log.only(list(log.channels)[match.index])
        yield 0, [*log.titles]
        for number, values in enumerate(log.rows(), 1):
            yield number, ["" if math.isnan(value) else value for value in values]
