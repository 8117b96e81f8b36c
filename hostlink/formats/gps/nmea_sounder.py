"""Depth and temperature from a sounder's NMEA 0183 sentences."""

from collections import Counter
from typing import NamedTuple

from hostlink.formats.gps.fixes import OTHER_REPORTS
from hostlink.formats.gps.nmea_framing import Fields, number

DEPTH, TEMPERATURE = "depth (m)", "temperature (C)"
NO_ECHO = "soundings with no echo"

_PASSED_OVER_BEFORE_CHANGE = 50


class _Kind(NamedTuple):
    channel: str
    quantity: str
    rank: int  # the lowest that is heard feeds the channel
    fields: tuple[tuple[int, float], ...]  # those that may hold the reading, each with its factor


_METRES_FEET_FATHOMS = ((2, 1.0), (0, 0.3048), (4, 1.8288))
READING_KINDS = {
    "DBT": _Kind(DEPTH, "below the transducer", 0, _METRES_FEET_FATHOMS),
    "DPT": _Kind(DEPTH, "below the transducer", 1, ((0, 1.0),)),
    "DBS": _Kind(DEPTH, "below the surface", 2, _METRES_FEET_FATHOMS),
    "DBK": _Kind(DEPTH, "below the keel", 3, _METRES_FEET_FATHOMS),
    "MTW": _Kind(TEMPERATURE, "of the water", 0, ((0, 1.0),)),
    "MDA": _Kind(TEMPERATURE, "of the water", 1, ((6, 1.0),)),
    "MTA": _Kind(TEMPERATURE, "of the air", 2, ((0, 1.0),)),
}
_USUAL_QUANTITIES = {kind.quantity for kind in READING_KINDS.values() if kind.rank == 0}


class Sounder:
    """A sounder repeats each reading in several sentences, from different datums. Only one feeds each channel."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._sources: dict[str, tuple[str, _Kind]] = {}  # by channel, with the sentence's address
        self._passed_over: Counter[str] = Counter()

    @property
    def channels(self) -> list[str]:
        return sorted(self._sources)

    def keep_to(self, earlier: "Sounder") -> None:
        """Begin with the sentences that an earlier pass over the same log settled on."""
        self._sources = dict(earlier._sources)

    def read(self, fields: Fields) -> dict[str, float] | None:
        """For a sentence in `READING_KINDS`. Raises ValueError for one that holds no number where it should."""
        kind = READING_KINDS[fields.kind]
        value = next((number(text) * factor for index, factor in kind.fields if (text := fields.values[index])), None)
        source = self._sources.get(kind.channel)
        if value is None:
            is_depth = kind.channel == DEPTH and (source is None or source[0] == fields.address)
            self._counts[NO_ECHO if is_depth else OTHER_REPORTS] += 1
        elif not self._feeds_channel(fields.address, kind):
            self._counts[OTHER_REPORTS] += 1
        elif kind.channel == DEPTH and value == 0:
            self._counts[NO_ECHO] += 1
        else:
            in_fahrenheit = kind.channel == TEMPERATURE and fields.values[kind.fields[0][0] + 1] == "F"
            return {kind.channel: (value - 32) / 1.8 if in_fahrenheit else value}
        return None

    def _feeds_channel(self, address: str, kind: _Kind) -> bool:
        source = self._sources.get(kind.channel)
        if source and source[0] != address and kind.rank >= source[1].rank:
            # If the chosen sentence stops, only one that measures the same thing may replace it.
            if kind.quantity != source[1].quantity:
                return False
            self._passed_over[kind.channel] += 1
            if self._passed_over[kind.channel] <= _PASSED_OVER_BEFORE_CHANGE:
                return False
        self._sources[kind.channel], self._passed_over[kind.channel] = (address, kind), 0
        # An unusual quantity waits one round, in case the usual one follows it.
        return kind.quantity in _USUAL_QUANTITIES or source == (address, kind)
