"""Keeping the map's samples where the pose filter has them. They enter late, so that evidence can move them first."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from onboard.field.model.lattice import Indices
from onboard.field.model.samples import ABSENT
from onboard.field.multichannel import MultiChannelMap
from onboard.frontend.outliers import JUMPED, Retraction
from onboard.frontend.sampler import FieldSample, sharpest_change
from onboard.localisation import tuning
from onboard.localisation.samples.shared_error import clone_covariances, unshared
from onboard.localisation.samples.store import SampleStore
from onboard.localisation.state.bank import FilterBank
from onboard.runtime.saved_attributes import SavedAttributes

OUTSIDE = "samples outside the area, not mapped"
TAKEN_BACK = "readings taken out of the map, since the robot had been moved"

_MOST_TAKEN_BACK = 256  # samples
_DEFERRED_SAMPLES = 512  # that are handed at once to maps whose work is put off


class MapWriter:
    SAVED = SavedAttributes(_inherited=int)

    def __init__(self, bank: FilterBank, store: SampleStore, maps: MultiChannelMap, counts: Counter[str]) -> None:
        self._bank, self._store, self._maps, self._counts = bank, store, maps, counts
        self._inherited = 0  # samples up to this number came before this robot's readings, which cannot judge them
        self._due: list[int] = []  # samples that have waited long enough, and that the maps do not have yet
        self.restart()

    def begin_on_saved(self) -> None:
        self._inherited, self._due = self._store.added, []
        self.restart()

    def restart(self) -> None:
        """The store or the maps have been replaced."""
        self._revised_s, self._revised_number = -math.inf, ABSENT
        self._shares = np.zeros(0)

    def add(self, sample: FieldSample) -> None:
        """Store a sample, to be written later."""
        if len(self._store.waiting) == 2 * tuning.CHECK_SAMPLES:  # the longest that the relocaliser holds them
            self._write_oldest()
        if not self._batches:
            self.write_due()
        self._store.add(sample)
        if self._store.fixed is None:
            self._maps.touch()

    def step(self, may_write: bool, spare: bool) -> None:
        """Hand the maps a sample if one is due, and let them work. See `MultiChannelMap.work`."""
        if self._store.fixed is not None:
            return
        waiting, clock_s = self._store.waiting, self._bank.clock_s
        overdue = len(waiting) > 0 and clock_s - self._store.clocks_s[waiting[0]] >= tuning.LONGEST_WAIT_S
        if may_write and (overdue or len(waiting) > tuning.BLOCK_SAMPLES):
            self._write_oldest()
        elif not self._batches and clock_s - self._revised_s >= tuning.REVISION_S * (1 if spare else 2):
            self.revise()
        self._maps.work(clock_s, spare)

    def write_waiting(self) -> None:
        while self._store.waiting:
            self._write_oldest()
        self.write_due()

    def write_due(self) -> None:
        """Call before maps whose work is put off are read."""
        if self._due:
            if self._batches or self._store.numbers[self._due[-1]] > self._revised_number:
                self.revise()
            self._write(self._due)
            self._due = []

    def flush(self, most_work: float = math.inf) -> None:
        if self._store.fixed is None:
            self.write_waiting()
            self.revise()
            self._maps.flush(most_work)

    def flush_into(self, maps: MultiChannelMap) -> None:
        """`flush`, into a copy of the maps. Nothing changes here."""
        writer = MapWriter(self._bank, self._store, maps, Counter())
        writer.revise()
        writer._write([*self._due, *self._store.waiting])
        maps.flush()

    def retract(self, retraction: Retraction) -> bool:
        """Take outliers out of the store, and build their map again without them. True if it changed the map."""
        store = self._store
        own = np.flatnonzero(store.numbers[: store.size] > self._inherited)
        if not (outliers := retraction.apply(values := store.values[own])):
            return False
        store.values[own] = values
        self._counts[JUMPED] += outliers
        if store.fixed is None:
            self.revise()
            self._maps.discard(retraction.channel)
        return store.fixed is None

    def take_back(self, after: int) -> None:
        """The robot was moved some time after the sample with this number, and those since then are misplaced.

        The move is taken to be where the readings changed most, or at the visit's start if none has been borne out.
        """
        store = self._store
        rows = np.flatnonzero(store.numbers[: store.size] > max(after, store.visit_after))
        rows = rows[np.argsort(store.numbers[rows])][-_MOST_TAKEN_BACK:]
        if store.fixed is None and len(rows) > 1:
            on_other_map = after < store.visit_after and not store.calibration.visits[0].is_first
            first = 0 if on_other_map else 1 + sharpest_change(store.room_values(rows))
            self.drop(rows[first:], range(len(self._maps.numbers)), TAKEN_BACK)

    def drop(self, rows: Indices, channels: Sequence[int], cause: str) -> None:
        """Take some channels' values out of these samples, and build their maps again."""
        values = self._store.values
        if dropped := int(np.isfinite(values[rows][:, channels]).sum()):
            self._counts[cause] += dropped
            values[rows[:, None], channels] = np.nan
            self.revise()

    def revise(self) -> None:
        """Tell the maps where every sample is now believed to be."""
        store, used = self._store, slice(self._store.size)
        clones, numbers = store.anchors.clones[used], store.numbers[used].copy()
        covariances_m2 = clone_covariances(self._bank, np.arange(self._bank.clones))
        places_m = np.hstack([store.mapped_places_m(used), covariances_m2[clones]])
        self._shares = unshared(self._bank.leader.clone_traces_m2(), clones, places_m, self._maps.spacing_m)
        self._revised_s, self._revised_number = self._bank.clock_s, store.added
        numbers[[*self._due, *store.waiting]] = ABSENT
        self._maps.table.shift(used, store.shifts_m(used))
        self._maps.revise(numbers, store.clocks_s[used], places_m, self._shares, store.room_values(used))

    @property
    def _batches(self) -> bool:
        """A full store reuses its rows, so their samples cannot wait."""
        return self._maps.deferred and self._store.size < len(self._store.values)

    def _write_oldest(self) -> None:
        self._due.append(self._store.waiting.popleft())
        if not self._batches or len(self._due) == _DEFERRED_SAMPLES:
            self.write_due()

    def _write(self, rows: list[int]) -> None:
        store, maps = self._store, self._maps
        places_m = np.hstack([store.mapped_places_m(rows), clone_covariances(self._bank, store.anchors.clones[rows])])
        inside = []
        for row, place_m, values in zip(rows, places_m, store.room_values(rows), strict=True):
            if maps.covers(place_m[:2]):
                maps.put(row, int(store.numbers[row]), store.clocks_s[row], place_m, self._shares[row], values)
                inside.append(row)
            else:
                self._counts[OUTSIDE] += 1
        if shifts_m := store.shifts_m(inside):
            maps.table.shift(np.array(inside, np.int64), shifts_m)
