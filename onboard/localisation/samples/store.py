"""The samples that the robot keeps. Each is tied to a cloned pose, so that it moves with the track."""

import itertools
from collections import Counter, deque
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Lattice
from onboard.field.model.samples import SampleTable
from onboard.field.multichannel import MAX_CHANNELS
from onboard.field.settings import AreaSettings
from onboard.frontend.sampler import FieldSample
from onboard.frontend.vectors import VectorChannels
from onboard.localisation import tuning
from onboard.localisation.samples.ground import Samples
from onboard.localisation.sensors.vector_compass import hard_irons
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.clones import ClonePool, Rows
from onboard.localisation.state.filter import PoseFilter
from onboard.localisation.state.motion import HEADING
from onboard.runtime.saved_attributes import SavedAttributes

BREAK_CELLS = 1e4  # the gap along the track between samples that no odometry joins: beyond any correlation
UNBROKEN_CELLS = 100  # samples that are further apart along the track have a break between them
_TRAIL_SAMPLES = tuning.BLOCK_SAMPLES + tuning.CONTEXT_SAMPLES


def sample_capacity(area: AreaSettings) -> int:
    if not area.bounded:
        return tuning.UNBOUNDED_SAMPLES
    return int(np.clip(tuning.SAMPLES_A_SITE * Lattice.from_area(area).size, *tuning.SAMPLE_CAPACITY))


class SampleStore:
    """Fixed room for samples, of which the first `size` are in use. Vectors are kept as they were read."""

    SAVED = SavedAttributes(trail=list[int], track_m=float)

    def __init__(
        self, bank: FilterBank, pool: ClonePool, table: SampleTable, vectors: VectorChannels, counts: Counter[str]
    ) -> None:
        self._bank, self._pool, self._spacing_m, self._counts = bank, pool, table.spacing_m, counts
        self.vectors = vectors
        capacity = len(table.numbers)
        self.anchors = pool.anchors(capacity)
        self.trail: list[int] = []  # the newest samples, joined by unbroken odometry
        self.waiting: deque[int] = deque()  # samples that are not in the map yet
        self.track_m = 0.0  # how far along the track the newest sample is
        self.along_m = np.full(capacity, 0.0)  # on the track; a break in it leaves a wide gap
        self.clocks_s = np.full(capacity, 0.0)
        self.values = np.full((capacity, MAX_CHANNELS), np.nan)  # nan where missing
        self.rotors = np.full((capacity, len(vectors)), 1 + 0j)
        self.numbers = np.full(capacity, 0, np.int64)  # counted as they were added
        self.added = 0
        self.fixed: int | None = None  # on a map that must not change: its samples, which only the trail's follow

    @property
    def size(self) -> int:
        return self.anchors.size

    def add(self, sample: FieldSample) -> None:
        """Keep a sample. It joins the trail, and waits for the map."""
        keep = [*self.trail, *self.waiting]
        if self.trail:
            place_m = self._bank.leader.position_m + sample.offset_m
            self.track_m += float(np.linalg.norm(place_m - self.positions_m(self.trail[-1:])))
        index = self._make_room(keep)
        self._pool.attach(self.anchors, index, (sample.offset_m[0], sample.offset_m[1], 0.0))
        row = (self.track_m, self._bank.clock_s, sample.values, sample.rotors, self.added)
        for column, value in zip(self._columns().values(), row, strict=True):
            column[index] = value
        self.trail = [*self.trail, index][-_TRAIL_SAMPLES:]
        if self.fixed is None:
            self.waiting.append(index)
        self.hold_clones()

    def hold_clones(self) -> None:
        """Those of the newest samples are not merged, since matches are about to move them."""
        self._pool.hold(self, self.anchors.clones[[*self.trail, *self.waiting]].tolist())

    def break_trail(self) -> None:
        """Odometry does not join the next sample to the last."""
        self.trail, self.anchors.size = [], self.size if self.fixed is None else self.fixed
        self.track_m += BREAK_CELLS * self._spacing_m

    def drop_waiting(self, cause: str) -> None:
        """Forget the samples that are not in the map yet. Others take their indices, so break the trail first."""
        self._counts[cause] += len(self.waiting)
        for index in sorted(self.waiting, reverse=True):
            self.anchors.move_last_to(index)
            for column in self._columns().values():
                column[index] = column[self.size]
        self.waiting.clear()

    def clear(self) -> None:
        self.anchors.size = 0
        self.waiting.clear()

    def take(self, samples: Samples, fixed: bool) -> None:
        """Replace all the samples by a saved map's, or as many of those as there is room for."""
        samples = samples.at_most(len(self.values) - fixed * (_TRAIL_SAMPLES + 1))
        self.anchors.place(samples.poses, samples.clones, samples.loose_rad2)
        used, self.fixed = slice(self.size), self.size if fixed else None
        self.values[:], self.rotors[used] = np.nan, 0.0  # a rotor of 0, since no hard iron is left in them
        self.values[used, : samples.values.shape[1]], self.numbers[used] = samples.values, samples.numbers
        self.along_m[used], self.clocks_s[used] = samples.along_m, samples.clocks_s
        self.added, self.track_m = int(samples.numbers.max(initial=0)), float(samples.along_m.max(initial=0.0))
        self.waiting.clear()
        self.break_trail()

    def positions_m(self, rows: Rows) -> Floats:
        return self.anchors.poses(rows)[:, :2]

    def room_values(self, rows: Rows, pose: PoseFilter | None = None) -> Floats:
        """The values, with vectors in the room's frame as one filter has it; by default the leader."""
        if not self.vectors:
            return self.values[rows]
        irons = hard_irons(pose or self._bank.leader, len(self.vectors))
        headings_rad = self.anchors.poses(rows, pose)[:, HEADING]
        return self.vectors.to_room(self.values[rows], self.rotors[rows], headings_rad, irons)

    def arrays(self, channels: int) -> dict[str, NDArray]:
        columns = self._columns() | {"values": self.values[:, :channels]}
        own = {name: column.copy()[: self.size] for name, column in columns.items()}
        own["rotors"] = own["rotors"].view(np.float64)
        return {"added": np.array(self.added)} | self.anchors.arrays() | own

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self.anchors.restore(arrays)
        self.added, self.values[:], self.fixed = int(arrays["added"]), np.nan, None
        columns = {"values": self.values[:, : arrays["values"].shape[1]], "rotors": self.rotors.view(np.float64)}
        for name, column in (self._columns() | columns).items():
            column[: self.size] = arrays[name]

    def _columns(self) -> dict[str, NDArray]:
        return {name: getattr(self, name) for name in ("along_m", "clocks_s", "values", "rotors", "numbers")}

    def _make_room(self, keep: list[int]) -> int:
        self.added += 1
        if self.fixed is not None:
            return next(row for row in itertools.count(self.fixed) if row not in keep)
        if self.size < len(self.values):
            return self.size
        self._counts["remembered samples replaced for lack of room"] += 1
        return scattered_row(self.added, self.size, keep)


def scattered_row(added: int, size: int, keep: list[int]) -> int:
    """Which row of a full store to replace, so that old ground thins out evenly."""
    row = added * 2654435761 % size
    while row in keep:
        row = (row + 1) % size
    return row
