"""Samples enter the map late, so that a loop closure or a fix can move them first."""

from collections import Counter

import numpy as np

from hostlink.model.estimates import Floats
from onboard.field.multichannel import MAX_CHANNELS, MultiChannelMap
from onboard.frontend.outliers import JUMPED, Retraction
from onboard.frontend.sampler import FieldSample
from onboard.localisation import tuning
from onboard.localisation.filter import PoseFilter
from onboard.localisation.sample_store import SampleStore

OUTSIDE = "samples outside the area, not mapped"


class MapWriter:
    def __init__(self, pose: PoseFilter, store: SampleStore, maps: MultiChannelMap, counts: Counter[str]) -> None:
        self._pose, self._store, self._maps, self._counts = pose, store, maps, counts
        self.mapped_s = 0.0  # the map's own time, which is that of the last sample in it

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
            len(waiting) > 0 and self._pose.clock_s - self._store.clocks_s[waiting[0]] >= tuning.LONGEST_WAIT_S
        )
        if due:
            self._write_oldest()
        return bool(due)

    def flush(self) -> None:
        while self._store.waiting:
            self._write_oldest()

    def retract(self, retraction: Retraction) -> bool:
        """Take outliers out of the store, and build their map again without them. True if there were any."""
        store = self._store
        values = store.values[: store.size]
        if not (outliers := retraction.apply(values)):
            return False
        self._counts[JUMPED] += outliers
        emptied, again = self._maps.reset_group(retraction.channel), np.full(MAX_CHANNELS, np.nan)
        for index in np.flatnonzero(np.isfinite(values[:, emptied]).all(axis=1)).tolist():
            position_m, covariance_m2 = self._position(index)
            if index not in store.waiting and self._maps.covers(position_m):
                again[emptied] = values[index, emptied]
                self._maps.write(position_m, covariance_m2, again)
        return True

    def _write_oldest(self) -> None:
        store = self._store
        index = store.waiting.popleft()
        position_m, covariance_m2 = self._position(index)
        if not self._maps.covers(position_m):
            self._counts[OUTSIDE] += 1
            return
        self._maps.advance(store.clocks_s[index] - self.mapped_s)
        self.mapped_s = float(store.clocks_s[index])
        self._maps.write(position_m, covariance_m2, store.values[index])

    def _position(self, index: int) -> tuple[Floats, Floats]:
        rows = self._pose.rows(int(self._store.clones[index]))
        return self._store.positions_m([index])[0], self._pose.covariance[rows, rows]
