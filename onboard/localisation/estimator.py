"""What the three estimators share, and the two simple ones: `paper` and `odometry`."""

from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats, PoseState
from hostlink.model.events import Fix, Start
from onboard.field.multichannel import MAX_CHANNELS, MultiChannelMap, section
from onboard.frontend.outliers import JUMPED, Screen
from onboard.frontend.sampler import Reading, Sampler
from onboard.localisation import paper
from onboard.localisation.filter import PoseFilter
from onboard.localisation.fixes import FixGate
from onboard.localisation.motion import Leg
from onboard.localisation.sample_store import KNOTS, Ledger, capacity_for
from onboard.localisation.settings import MotionSettings

OUTSIDE = "samples outside the area, not mapped"

_WAIT_SAMPLES, _WAIT_S = 8, 4.0  # before a sample enters the map, so that later evidence can move it first
_MOST_WAITING = 48
_TRAIL_SAMPLES = 10
_BREAK_CELLS = 1e4  # the gap along the track between samples that nothing joins


class Estimator(ABC):
    """The pose and fixes. A subclass decides what a reading does to the map and to the pose."""

    def __init__(self, maps: MultiChannelMap, counts: Counter[str], knots: int) -> None:
        self.maps, self.counts = maps, counts
        self.pose = PoseFilter(knots)
        self.gate = FixGate(self.pose, counts)

    @property
    def state(self) -> PoseState:
        return PoseState.FIXES if self.gate.fresh else PoseState.DEAD_RECKONING

    @property
    def covariance(self) -> Floats:
        """Of x, y and heading."""
        return self.pose.reported_covariance()

    @abstractmethod
    def read(self, reading: Reading, together: bool) -> None:
        """Take readings made at the present pose; those of one image come `together`."""

    def start(self, start: Start, motion: MotionSettings) -> None:
        self.pose.restart(start, motion)
        self.gate.forget()

    def carried(self) -> None:
        lattice = self.maps.lattice
        self.pose.widen(lattice.spacing_m * max(lattice.nx, lattice.ny) / 2, 1.0)
        self.gate.forget()

    def advance(self, leg: Leg) -> None:
        self.pose.advance(leg)

    def fix(self, fix: Fix, age_s: float) -> None:
        self.gate.apply(fix, age_s)

    def flush(self) -> None:
        """Write into the map whatever is waiting."""
        return None

    def reset_map(self) -> None:
        self.maps.reset()

    def stuck_channels(self) -> list[int]:
        return []

    def arrays(self) -> dict[str, NDArray]:
        return prefixed("pose", self.pose.arrays())

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self.pose.restore(section(arrays, "pose"))
        self.gate.forget()


class PaperEstimator(Estimator):
    """The SLAP paper's filter: every reading corrects the pose against the map, and enters it at once."""

    def __init__(self, maps: MultiChannelMap, counts: Counter[str]) -> None:
        super().__init__(maps, counts, knots=0)
        self._aided = False

    @property
    def state(self) -> PoseState:
        return PoseState.FIELD_AIDED if self._aided else super().state

    def read(self, reading: Reading, together: bool) -> None:
        self._aided = self.maps.covers(self.pose.position_m)
        if not self._aided:
            self.counts[OUTSIDE] += 1
            return
        values = np.full(MAX_CHANNELS, np.nan)
        values[list(reading)] = list(reading.values())
        readings = self.maps.readings(values)
        self.pose.set_position(*paper.correct(self.pose.position_m, self.pose.position_covariance_m2, readings))


class OdometryEstimator(Estimator):
    """Maps along the track that commands and fixes give. The field never moves the pose."""

    def __init__(self, maps: MultiChannelMap, counts: Counter[str]) -> None:
        super().__init__(maps, counts, KNOTS)
        self.ledger = Ledger(self.pose, capacity_for(maps.lattice.size), counts)
        self._screen = Screen(counts)
        self._sampler = Sampler(maps.lattice.spacing_m)
        self._trail: list[int] = []  # the newest samples, joined by unbroken odometry
        self._waiting: deque[int] = deque()  # samples that are not in the map yet
        self._along_m = 0.0
        self._mapped_s = 0.0  # the map's own time, which is that of the last sample in it
        self._travelled_at_fix_m = -1.0

    def read(self, reading: Reading, together: bool) -> None:
        pose = self.pose
        reading, stepped = self._screen.sift(reading, together, pose)
        for channel, (low, high) in self._screen.take_verdicts():
            self._strike_out(channel, low, high)
        if stepped:
            self._on_step()
        if sample := self._sampler.add(pose.driven_m, reading):
            self._take(*sample)
        elif not self._write_due():
            self.maps.prepare()

    def start(self, start: Start, motion: MotionSettings) -> None:
        self.flush()
        self._break_trail()
        self._screen.restart()
        super().start(start, motion)

    def carried(self) -> None:
        self.flush()
        self._break_trail()
        self._screen.restart()
        super().carried()

    def advance(self, leg: Leg) -> None:
        super().advance(leg)
        if leg.still:
            self._write_due()

    def fix(self, fix: Fix, age_s: float) -> None:
        pose = self.pose
        before_m = pose.position_m.copy()
        if self.gate.apply(fix, age_s):
            self._on_overruled()
        elif pose.travelled_m == self._travelled_at_fix_m:
            pose.driven_m += pose.position_m - before_m  # a sensor that is carried about has only fixes to tell of it
        self._travelled_at_fix_m = pose.travelled_m

    def flush(self) -> None:
        while self._waiting:
            self._write(self._waiting.popleft())

    def reset_map(self) -> None:
        self._break_trail()
        self._waiting.clear()
        self.ledger.clear()
        super().reset_map()

    def stuck_channels(self) -> list[int]:
        return self._screen.stuck_channels()

    def arrays(self) -> dict[str, NDArray]:
        own = {"waiting": np.array(self._waiting, np.int64), "progress": np.array([self._along_m, self._mapped_s])}
        own["screen"] = self._screen.habits(len(self.maps.numbers))
        return super().arrays() | own | prefixed("ledger", self.ledger.arrays(len(self.maps.numbers)))

    def restore(self, arrays: Mapping[str, NDArray]) -> None:
        self._break_trail()
        super().restore(arrays)
        self.ledger.restore(section(arrays, "ledger"))
        self._waiting = deque(arrays["waiting"].tolist())
        self._along_m, self._mapped_s = arrays["progress"].tolist()
        self._break_trail()
        self._screen.restore(arrays["screen"])

    def _take(self, offset_m: Floats, values: Floats) -> None:
        self._remember(offset_m, values)
        self._write_due()

    def _remember(self, offset_m: Floats, values: Floats) -> None:
        if len(self._waiting) == _MOST_WAITING:
            self._write(self._waiting.popleft())
        if self._trail:
            self._along_m += float(
                np.linalg.norm(self.pose.position_m + offset_m - self.ledger.positions_m(self._trail[-1:]))
            )
        index = self.ledger.add(offset_m, self._along_m, values, [*self._trail, *self._waiting])
        self._trail = [*self._trail, index][-_TRAIL_SAMPLES:]
        self._waiting.append(index)
        self.maps.revision += 1  # what is waiting belongs in a checkpoint too

    def _write_due(self) -> bool:
        """At most one sample a step, so that no step is slow."""
        waiting = self._waiting
        if not waiting or (
            len(waiting) <= _WAIT_SAMPLES and self.pose.clock_s - self.ledger.clocks_s[waiting[0]] < _WAIT_S
        ):
            return False
        self._write(waiting.popleft())
        return True

    def _write(self, index: int) -> None:
        ledger = self.ledger
        position_m, rows = ledger.positions_m([index])[0], self.pose.rows(int(ledger.knots[index]))
        if not self.maps.covers(position_m):
            self.counts[OUTSIDE] += 1
            return
        self.maps.advance(ledger.clocks_s[index] - self._mapped_s)
        self._mapped_s = float(ledger.clocks_s[index])
        self.maps.write(position_m, self.pose.covariance[rows, rows], ledger.values[index])

    def _strike_out(self, channel: int, low: float, high: float) -> bool:
        """A channel's first readings could not be judged when they came. True if some now prove wild."""
        ledger = self.ledger
        values = ledger.values[: ledger.size]
        wild = (values[:, channel] < low) | (values[:, channel] > high)
        if not wild.any():
            return False
        self.counts[JUMPED] += int(wild.sum())
        values[wild, channel] = np.nan
        emptied, again = self.maps.reset_group(channel), np.full(MAX_CHANNELS, np.nan)
        for index in np.flatnonzero(np.isfinite(values[:, emptied]).all(axis=1)).tolist():
            position_m, rows = ledger.positions_m([index])[0], self.pose.rows(int(ledger.knots[index]))
            if index not in self._waiting and self.maps.covers(position_m):
                again[emptied] = values[index, emptied]
                self.maps.write(position_m, self.pose.covariance[rows, rows], again)
        return True

    def _break_trail(self) -> None:
        self._trail = []
        self._along_m += _BREAK_CELLS * self.maps.lattice.spacing_m
        self._sampler.restart()

    def _on_step(self) -> None:
        """A channel jumped and stayed there."""
        return None

    def _on_overruled(self) -> None:
        """Fixes showed the pose to be wrong, and so are the positions of the samples that are waiting."""
        self._drop_waiting("samples dropped when fixes overruled the pose")

    def _drop_waiting(self, cause: str) -> None:
        self._break_trail()
        self.counts[cause] += len(self._waiting)
        self.ledger.remove(self._waiting)
        self._waiting.clear()


def prefixed(prefix: str, arrays: Mapping[str, NDArray]) -> dict[str, NDArray]:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}
