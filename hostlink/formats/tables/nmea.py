"""A log of NMEA 0183 sentences as the rows of a table: each sounding, at the position that came last before it."""

import re
from collections import Counter
from collections.abc import Iterator

from hostlink.formats.gps.fixes import seconds_between
from hostlink.formats.gps.nmea_framing import kinds_in
from hostlink.formats.gps.nmea_sentences import POSITION_KINDS, Epoch, NmeaReader
from hostlink.formats.gps.nmea_sounder import NO_ECHO, READING_KINDS
from hostlink.formats.tables.input_file import InputFile
from hostlink.formats.tables.rows import Cell, ConvertedRows, Row
from hostlink.formats.tables.text import MAX_STREAMED_LINES, TextLines
from hostlink.model.errors import InputError

DAMAGED = "sentences that are cut or fail their checksum"

_SIGMA_TITLE = "position error (m)"
_READING = re.compile("|".join(READING_KINDS), re.IGNORECASE)
_READINGS_A_FIX = 50  # after so many with no position between them, the receiver has gone silent


def is_nmea(start: str) -> bool:
    return bool(kinds_in(start) & {*POSITION_KINDS, *READING_KINDS, "GSV"})


class NmeaRows(ConvertedRows):
    def __init__(self, file: InputFile, max_rows: int, counts: Counter[str]) -> None:
        super().__init__(file, max_rows)
        self.path, self._counts, self._lines = file.path, counts, TextLines(file, MAX_STREAMED_LINES)

    def convert(self) -> Iterator[Row]:
        whole_log = self._first_pass()
        channels = whole_log.sounder.channels
        # If the receiver never tells its accuracy, there is no column for it, and `map` says what it assumes.
        titles = ["time", "lon", "lat", *[_SIGMA_TITLE] * whole_log.accuracy.is_stated]
        yield 0, [*titles, *channels]
        reader = NmeaReader(counts := Counter[str]())
        reader.sounder.keep_to(whole_log.sounder)
        last_epoch, uses = None, 0
        for line, epoch, readings in self._rows(reader):
            last_epoch, uses = epoch, uses + 1 if epoch is last_epoch else 1
            place: list[Cell] = ["", "", "", ""]
            if epoch and epoch.position and uses <= _READINGS_A_FIX:
                place = [_time_of(epoch, whole_log.dated_s), *epoch.position]
            yield line, [*place[: len(titles)], *(readings.get(name, "") for name in channels)]
        if counts[NO_ECHO]:
            self._counts[f"{self.path.name}: {NO_ECHO}"] += counts[NO_ECHO]

    def _first_pass(self) -> NmeaReader:
        """A reader that has seen the whole log, and so knows its channels and which sentences feed them."""
        reader, kinds = NmeaReader(Counter()), set[str]()
        for _, line in self._lines:
            settled = reader.epoch and reader.accuracy.is_stated and reader.sounder.channels
            if settled and not _READING.search(line) and (reader.dated_s or "RMC" not in line):
                continue  # It can add nothing.
            for _ in reader.read_each(line):
                if not (reader.epoch and reader.sounder.channels):
                    kinds |= kinds_in(line)
        if reader.epoch and reader.sounder.channels:
            return reader
        missing = "positions (GGA, GNS, RMC or GLL)" if reader.sounder.channels else "depths or temperatures"
        if not reader.sentences:
            raise InputError(f"{self.path}: the NMEA log has only {DAMAGED}")
        raise InputError(f"{self.path}: the NMEA log has no {missing}; it has {', '.join(sorted(kinds)[:30])}")

    def _rows(self, reader: NmeaReader) -> Iterator[tuple[int, Epoch | None, dict[str, float]]]:
        """A row waits for the next, since the epoch's accuracy may come after its readings."""
        row_line, epoch, readings = 0, None, dict[str, float]()
        for number, line in self._lines:
            for sentence in reader.read_each(line):
                if sentence is None:
                    self._counts[f"{self.path.name}: {DAMAGED}"] += 1
                elif sentence.values:
                    if readings and (reader.epoch is not epoch or readings.keys() & sentence.values):
                        yield row_line, epoch, readings
                        readings = {}
                    row_line, epoch, readings = number, reader.epoch, readings | sentence.values
        if readings:
            yield row_line, epoch, readings


def _time_of(epoch: Epoch, any_date_s: float | None) -> Cell:
    """Seconds since 1970, on the date of the nearest RMC sentence. With none in the log, the time of day."""
    utc_s, dated_s = epoch.best.utc_s, epoch.dated_s or any_date_s
    return epoch.time_of_day if utc_s is None or dated_s is None else dated_s + seconds_between(dated_s, utc_s)
