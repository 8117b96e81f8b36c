"""Samples enter the map late, so that a loop closure or a fix can move them first."""

from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.multichannel import MAX_CHANNELS, MultiChannelMap
from onboard.frontend.outliers import JUMPED, Retraction
from onboard.frontend.sampler import FieldSample
from onboard.localisation import tuning
from onboard.localisation.bank import FilterBank
from onboard.localisation.sample_store import SampleStore

OUTSIDE = "samples outside the area, not mapped"


class MapWriter:
    def __init__(self, bank: FilterBank, store: SampleStore, maps: MultiChannelMap, counts: Counter[str]) -> None:
        self._bank, self._store, self._maps, self._counts = bank, store, maps, counts
        self.mapped_s = 0.0  # the map's own time, which is that of the last sample in it
        self._stale: list[int] = []  # channels whose maps are being built again
        self._rewrites: list[int] = []  # the stored samples that are still to enter them, last first

    @property
    def rebuilding(self) -> bool:
        return bool(self._rewrites)

    def cancel(self) -> None:
        self._rewrites = []

    def add(self, sample: FieldSample) -> None:
        """Store a sample, to be written later."""
        if len(self._store.waiting) == 2 * tuning.CHECK_SAMPLES:  # the longest that the relocaliser holds them
            self._write_oldest()
        self._store.add(sample)
        self._maps.revision += 1  # what is waiting belongs in a checkpoint too

    def write_due(self) -> bool:
        """Write at most one sample, so that no step is slow. True if one was due."""
        waiting = self._store.waiting
        due = len(waiting) > tuning.BLOCK_SAMPLES or (
            len(waiting) > 0 and self._bank.clock_s - self._store.clocks_s[waiting[0]] >= tuning.LONGEST_WAIT_S
        )
        if due:
            self._write_oldest()
        self._rewrite(tuning.REWRITES_A_STEP)
        return bool(due)

    def flush(self) -> None:
        self._rewrite(len(self._rewrites))
        while self._store.waiting:
            self._write_oldest()

    def flush_into(self, maps: MultiChannelMap) -> None:
        """Write all that is still due into a copy of the maps, and change nothing here."""
        writer = MapWriter(self._bank, self._store, maps, Counter())
        writer.mapped_s, writer._stale, writer._rewrites = self.mapped_s, self._stale, self._rewrites.copy()
        writer._rewrite(len(self._rewrites))
        for index in self._store.waiting:
            writer._write(index)

    def retract(self, retraction: Retraction) -> bool:
        """Take outliers out of the store, and build their map again without them. True if there were any."""
        if not (outliers := retraction.apply(self._store.values[: self._store.size])):
            return False
        self._counts[JUMPED] += outliers
        self.rebuild([retraction.channel])
        return True

    def rebuild(self, channels: Iterable[int]) -> None:
        """Empty these channels' maps. The stored samples enter them again, a few at each step."""
        store, stale = self._store, {*channels, *(self._stale if self._rewrites else ())}
        self._stale = sorted(
            {each for channel in stale for each in range(MAX_CHANNELS)[self._maps.reset_group(channel)]}
        )
        self._rewrites = sorted(set(range(store.size)) - set(store.waiting), reverse=True)

    def arrays(self) -> dict[str, NDArray]:
        return {"stale": np.array(self._stale, np.int64), "rewrites": np.array(self._rewrites, np.int64)}

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self._stale, self._rewrites = arrays["stale"].tolist(), arrays["rewrites"].tolist()

    def _rewrite(self, most: int) -> None:
        store = self._store
        for _ in range(min(most, len(self._rewrites))):
            if (index := self._rewrites.pop()) >= store.size or index in store.waiting:
                continue
            (position_m, covariance_m2), values = self._position(index), np.full(MAX_CHANNELS, np.nan)
            if self._maps.covers(position_m):
                values[self._stale] = store.room_values([index])[0, self._stale]
                self._maps.write(position_m, covariance_m2, values)

    def _write_oldest(self) -> None:
        self._write(self._store.waiting.popleft())

    def _write(self, index: int) -> None:
        store = self._store
        position_m, covariance_m2 = self._position(index)
        if not self._maps.covers(position_m):
            self._counts[OUTSIDE] += 1
            return
        self._maps.advance(store.clocks_s[index] - self.mapped_s)
        self.mapped_s = float(store.clocks_s[index])
        self._maps.write(position_m, covariance_m2, store.room_values([index])[0])

    def _position(self, index: int) -> tuple[Floats, Floats]:
        bank = self._bank
        rows = bank.leader.rows(int(self._store.anchors.clones[index]), 2)
        covariances_m2 = [pose.covariance[rows, rows] for pose in bank.filters]
        return self._store.positions_m([index])[0], np.tensordot(bank.weights, covariances_m2, 1)
