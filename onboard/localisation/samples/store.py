"""The samples that the robot keeps. Each is tied to a cloned pose, so that it moves with the track."""

from collections import Counter, deque
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Lattice
from onboard.field.model.samples import SampleTable
from onboard.field.multichannel import MAX_CHANNELS
from onboard.field.settings import AreaSettings
from onboard.frontend.sampler import CONDITIONS, MEAN_TURN, FieldSample, centre_rates
from onboard.frontend.vectors import VectorChannels
from onboard.localisation import tuning
from onboard.localisation.calibration.model import Calibration
from onboard.localisation.calibration.terms import EARLIER, Effect, Readings
from onboard.localisation.samples.site_map import SiteSamples
from onboard.localisation.sensors.vector_compass import hard_irons
from onboard.localisation.state.bank import FilterBank
from onboard.localisation.state.blocks import Block
from onboard.localisation.state.clones import ClonePool, Rows
from onboard.localisation.state.filter import PoseFilter
from onboard.localisation.state.motion import HEADING
from onboard.maths.se2 import Points, as_pairs, as_points
from onboard.runtime.saved_attributes import SavedAttributes

BREAK_CELLS = 1e4  # the gap along the track between samples that no odometry joins: beyond any correlation
UNBROKEN_CELLS = 100  # samples that are further apart along the track have a break between them
_TRAIL_SAMPLES = tuning.BLOCK_SAMPLES + tuning.CONTEXT_SAMPLES
_VISIT_SAMPLES = 384  # that are kept beside a map that must not change, to calibrate the sensors by


def sample_capacity(area: AreaSettings) -> int:
    if not area.bounded:
        return tuning.UNBOUNDED_SAMPLES
    return int(np.clip(tuning.SAMPLES_A_SITE * Lattice.from_area(area).size, *tuning.SAMPLE_CAPACITY))


class SampleStore:
    """Fixed room for samples, of which the first `size` are in use. They are kept as they were read."""

    SAVED = SavedAttributes(trail=list[int], track_m=float)

    def __init__(
        self,
        bank: FilterBank,
        pool: ClonePool,
        table: SampleTable,
        vectors: VectorChannels,
        arm: Block,
        counts: Counter[str],
    ) -> None:
        self._bank, self._pool, self._spacing_m, self._counts = bank, pool, table.spacing_m, counts
        self.vectors, self.calibration, self.arm = vectors, Calibration(vectors), arm
        capacity = len(table.numbers)
        self.anchors = pool.anchors(capacity)
        self.trail: list[int] = []  # the newest samples, joined by unbroken odometry
        self.waiting: deque[int] = deque()  # samples that are not in the map yet
        self.track_m = 0.0  # how far along the track the newest sample is
        self.along_m = np.full(capacity, 0.0)  # on the track; a break in it leaves a wide gap
        self.clocks_s = np.full(capacity, 0.0)
        self.values = np.full((capacity, MAX_CHANNELS), np.nan)  # nan where missing
        self.rates = np.full((capacity, 0), 0.0, np.float32)  # for the channels in use
        self.conditions = np.full((capacity, CONDITIONS), 0.0)  # all 0 for a saved map's
        self.mean_turns = np.full((capacity, len(vectors)), 1 + 0j)
        self.numbers = np.full(capacity, 0, np.int64)  # counted as they were added
        self.added = 0
        self.visit_after = 0  # samples with higher numbers are of the present visit
        self.fixed: int | None = None  # on a map that must not change: its samples, which the visit's follow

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
        read = (
            sample.values,
            sample.rates[: self._widen(len(self.vectors.numbers))],
            sample.conditions,
            sample.mean_turns,
        )
        row = (self.track_m, self._bank.clock_s, *read, self.added)
        for column, value in zip(self._columns().values(), row, strict=True):
            column[index] = value
        self._centre_rates(sample)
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

    def take(self, samples: SiteSamples, fixed: bool) -> None:
        """Replace all the samples by a saved map's, or as many of those as there is room for."""
        samples = samples.at_most(len(self.values) - fixed * _VISIT_SAMPLES)
        self.anchors.place(samples.poses, samples.clones, samples.loose_rad2)
        used, self.fixed = slice(self.size), self.size if fixed else None
        # They are already corrected, so no sensor's error may reach them.
        self.values[:], self.mean_turns[used], self.rates[used], self.conditions[used] = np.nan, 0.0, 0.0, 0.0
        self.values[used, : samples.values.shape[1]], self.numbers[used] = samples.values, samples.numbers
        self.along_m[used], self.clocks_s[used] = samples.along_m, samples.clocks_s
        self.added, self.track_m = int(samples.numbers.max(initial=0)), float(samples.along_m.max(initial=0.0))
        self.visit_after = self.added
        self.waiting.clear()
        self.break_trail()

    @property
    def mapped(self) -> slice:
        """The rows that are the map's."""
        return slice(self.size if self.fixed is None else self.fixed)

    @property
    def last_clock_s(self) -> float:
        return float(self.clocks_s[self.mapped].max(initial=0.0))

    def is_free_to_scale(self, rows: Rows) -> bool:
        """Whether only the present visit's odometry says how far these samples are from the robot."""
        return not self._bank.has_fixes and bool((self.numbers[rows] > self.visit_after).all())

    def close_visit(self) -> None:
        """Take the visit's own offset, gain and drift out of its samples for good."""
        rows, calibration = np.flatnonzero(self.numbers[: self.size] > self.visit_after), self.calibration
        readings, self.visit_after = self.readings(rows), self.added
        self.values[rows] = calibration.corrected(readings, visits_only=True)
        for sensor in calibration.flawed_sensors():
            gain = calibration.terms_of(sensor, 0).get(Effect.GAIN)
            scales = calibration.scales(sensor, readings) * (1.0 - gain.value[0] if gain else 1.0)
            self.rates[rows[:, None], sensor.channels] *= scales[:, None]

    def freeze(self) -> None:
        """Apply the sensors' present places and lags to all the samples for good, since those are about to change."""
        used = slice(self.size)
        for pose in self._bank.filters:
            shifts_m = self.arm_m(pose) * self.axes(used, self.anchors.poses(used, pose))
            self.anchors.offsets[pose.number, used, :2] += as_pairs(shifts_m)
        self.calibration.earlier_arms = self.calibration.arms_until(self.last_clock_s)
        frozen = self.calibration.freeze(self.readings(used))
        self.values[used], self.rates[used], self.conditions[used] = frozen.values, frozen.rates, frozen.conditions

    def positions_m(self, rows: Rows) -> Floats:
        """The robot's."""
        return self.anchors.poses(rows)[:, :2]

    def arm_m(self, pose: PoseFilter | None = None) -> complex:
        """The field sensors' lever arm, as one filter has it; by default the leader."""
        return self.calibration.origin_m + complex(*(pose or self._bank.leader).value(self.arm))

    def axes(self, rows: Rows, poses: Floats) -> Points:
        """What the lever arm is multiplied by, for some samples at these poses."""
        return np.asarray(as_points(self.conditions[rows, MEAN_TURN]) * np.exp(1j * poses[:, HEADING]))

    def sensor_poses(self, rows: Rows, pose: PoseFilter | None = None) -> Floats:
        """The robot's headings, at the places of its field sensors."""
        poses = self.anchors.poses(rows, pose)
        poses[:, :2] += as_pairs(self.arm_m(pose) * self.axes(rows, poses))
        return poses

    def mapped_places_m(self, rows: Rows) -> Floats:
        """The positions of `sensor_poses`, as the leader reports them."""
        pose = self._bank.leader
        shift, poses = pose.reported_mean() - pose.mean, self.sensor_poses(rows)
        arm_m = complex(*shift[pose.states(self.arm)]) * self.axes(rows, poses)
        clones_m = np.column_stack([shift[pose.axis(0)], shift[pose.axis(1)]])
        return np.asarray(poses[:, :2] + clones_m[self.anchors.clones[rows]] + as_pairs(arm_m))

    def readings(self, rows: Rows, pose: PoseFilter | None = None) -> Readings:
        visits = np.where(self.numbers[rows] > self.visit_after, 0, EARLIER)
        self._widen(len(self.vectors.numbers))
        read = self.values[rows], self.rates[rows].astype(np.float64), self.conditions[rows], self.mean_turns[rows]
        return Readings(*read, self.anchors.poses(rows, pose)[:, HEADING], visits)

    def shifts_m(self, rows: Rows, pose: PoseFilter | None = None) -> dict[int, Points]:
        """From `sensor_poses` to the places of the channels that sit apart."""
        calibration = self.calibration
        return calibration.shifts_m(self.readings(rows, pose), self.clocks_s[rows]) if calibration.has_shifts else {}

    def corrected_values(self, rows: Rows, pose: PoseFilter | None = None) -> Floats:
        """Vectors are along the robot's axes, with their hard iron."""
        flawed = self.calibration.flawed_sensors()
        return self.calibration.corrected(self.readings(rows, pose)) if flawed else self.values[rows]

    def room_values(self, rows: Rows, pose: PoseFilter | None = None) -> Floats:
        """The field at the samples, with vectors in the room's frame, as one filter has it; by default the leader."""
        values = self.corrected_values(rows, pose)
        if not self.vectors:
            return values
        irons = hard_irons(pose or self._bank.leader, len(self.vectors))
        return self.vectors.to_room(values, self.mean_turns[rows], self.anchors.poses(rows, pose)[:, HEADING], irons)

    def arrays(self, channels: int) -> dict[str, NDArray]:
        self._widen(channels)
        columns = self._columns() | {"values": self.values[:, :channels], "rates": self.rates[:, :channels]}
        own = {name: column.copy()[: self.size] for name, column in columns.items()}
        own["rotors"] = own["rotors"].view(np.float64)
        return {"added": np.array(self.added), "visit_after": np.array(self.visit_after)} | self.anchors.arrays() | own

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self.anchors.restore(arrays)
        self.added, self.values[:], self.fixed = int(arrays["added"]), np.nan, None
        channels, self.visit_after = arrays["values"].shape[1], int(arrays["visit_after"])
        self._widen(channels)
        columns = {"values": self.values[:, :channels], "rates": self.rates[:, :channels]}
        columns["rotors"] = self.mean_turns.view(np.float64)
        for name, column in (self._columns() | columns).items():
            column[: self.size] = arrays[name]

    def _columns(self) -> dict[str, NDArray]:
        """By the names that checkpoints use."""
        track = {"along_m": self.along_m, "clocks_s": self.clocks_s, "values": self.values, "rates": self.rates}
        return track | {"conditions": self.conditions, "rotors": self.mean_turns, "numbers": self.numbers}

    def _widen(self, channels: int) -> int:
        """Make room for the rates of this many channels. Returns how many there is room for."""
        if channels > self.rates.shape[1]:
            self.rates = np.pad(self.rates, ((0, 0), (0, channels - self.rates.shape[1])))
        return int(self.rates.shape[1])

    def _centre_rates(self, sample: FieldSample) -> None:
        """Of each channel's last sample in the trail, now that the next has come."""
        if self.trail:
            read = np.isfinite(self.values[self.trail[::-1]])
            channels = np.flatnonzero(np.isfinite(sample.rates) & read.any(axis=0))
            rows = np.array(self.trail[::-1])[read.argmax(axis=0)[channels]]
            self.rates[rows, channels] = centre_rates(self.rates[rows, channels], sample.rates[channels])

    def _make_room(self, keep: list[int]) -> int:
        self.added += 1
        if self.fixed is not None:
            if self.size < self.fixed + _VISIT_SAMPLES:
                return self.size
            return self.fixed + int(self.numbers[self.fixed : self.size].argmin())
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
