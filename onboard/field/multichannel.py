"""The maps of all a robot's channels. Each of the board's has its own, and a camera's share one.

The maps follow the changes to a table of samples. Each step does a fixed amount of whatever work is due.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hostlink.model.errors import InputError
from hostlink.model.estimates import Floats
from onboard.field import budget
from onboard.field.allocation import Allocation, Allocator
from onboard.field.gmrf.map import FieldMap
from onboard.field.model import guesses
from onboard.field.model.lattice import Indices, Lattice
from onboard.field.model.samples import ABSENT, SampleTable
from onboard.field.rebuild.whole import WholeLattice
from onboard.field.settings import MAX_CHANNELS, AreaSettings, FieldSettings, TrendSettings
from onboard.field.solver.elimination import Workspace
from onboard.field.summary import Group, MultiChannelSnapshot
from onboard.field.tiles.mosaic import grid_round
from onboard.field.tiles.shelf import TileShelf
from onboard.field.tiles.tile import FARTHEST_CELLS, tile_lattice
from onboard.field.tiles.tiled import MAX_TILES, TiledField
from onboard.field.variogram import SUMS_SHAPE
from onboard.runtime.named_arrays import section

__all__ = ["MAX_CHANNELS", "Group", "MultiChannelMap", "MultiChannelSnapshot"]

_EDGE_AFTER_READINGS = 60

# Work is counted as in `rebuild.feed`.
STEP_WORK, MAPS_A_STEP = 1500, 3  # A step may begin this much work for each this many maps.
BACKLOG_SAMPLES = 8  # Each time this many samples wait for one map, it gets a step's work more,
MOST_STEP_WORK = 12_000  # up to this.
NEW_MAP_SHARES = 4  # A map with its first few samples gets this many steps' work more.


class _Restored(NamedTuple):
    """A saved map's error bars stay as they were saved until the map changes."""

    revision: int
    places_m: Floats
    variograms: Floats | None
    moments: Floats | None


class MultiChannelMap:
    """Channels are numbered in the order that they were added.

    With a `capacity` it is the robot's: it has room for that many samples, and for only the likeliest hypotheses.
    Without, it takes any number by `write`. `one_by_one` is for a caller that updates the maps of `readings` itself.
    """

    def __init__(
        self,
        area: AreaSettings | Lattice,
        field: FieldSettings,
        trend: TrendSettings | None,
        capacity: int = 0,
        shelf: TileShelf | None = None,
        one_by_one: bool = False,
    ) -> None:
        self._area = Lattice.from_area(area) if isinstance(area, AreaSettings) and area.bounded else area
        self.lattice = self._area if isinstance(self._area, Lattice) else None  # None if there are no bounds
        self.spacing_m = area.spacing_m if isinstance(area, Lattice) else area.spacing
        if self.lattice is None and (trend or not field.persist):
            needs = "[trend]" if trend else "field.persist = false"
            raise InputError(f"{needs} needs an [area] with bounds: give x = [low, high] and y = [low, high]")
        self._field, self._trend, self._capacity, self.shelf = field, trend, capacity, shelf or TileShelf()
        self.one_by_one = one_by_one or bool(trend or not field.persist or (self.lattice and self.lattice.torus))
        self.deferred = False  # If set, `work` does nothing, and the lattices catch up when surveyed or flushed.
        self._clock_s = 0.0
        self.groups: list[Group] = []
        self.numbers: dict[str, int] = {}
        self.table = SampleTable(self.spacing_m, capacity)
        self._maps: list[WholeLattice | TiledField] = []
        self._changes = self._turn = 0
        self._allocator = Allocator(self.lattice, self.spacing_m, trend, capacity, self.one_by_one)
        self._expected: list[Group] = []  # The channels that `check_fits` has promised room to.
        self._allocations: dict[Group, Allocation] = {}
        self._workspaces: list[Workspace] = []
        self._scale_is_learnt = np.zeros(MAX_CHANNELS, bool)
        self._restored = _Restored(-1, np.zeros((0, 5)), None, None)

    @property
    def revision(self) -> int:
        """Changes whenever a checkpoint of the map would."""
        return self._changes + sum(one.changes for one in self._maps)

    @property
    def counts(self) -> Counter[str]:
        return sum((one.counts for one in self._maps), Counter())

    @property
    def rebuilding(self) -> bool:
        return any(one.rebuilding for one in self._maps)

    def touch(self) -> None:
        """Note that something else which belongs in a checkpoint has changed."""
        self._changes += 1

    def covers(self, position_m: Floats) -> bool:
        if isinstance(self._area, Lattice):
            return self._area.torus or self._area.contains(*position_m.tolist())
        return bool(self._covered(position_m[None])[0])

    def cost(self, groups: Sequence[Group]) -> budget.Cost:
        """Return what the maps of these channels would take on a lattice, given all the memory that they want."""
        return self._allocator.cost(self._allocator.in_full(self._needs(groups)))

    def check_fits(self, groups: Sequence[Group]) -> None:
        """Raise InputError if this computer cannot hold these channels' maps. Otherwise `add` leaves room for them."""
        self._allocate(groups)
        self._expected = [group for group in groups if all(group)]

    def describe(self, groups: Sequence[Group]) -> str:
        """Return the start-up line. A group with an empty name stands for a channel that is not known yet."""
        return self._allocator.describe(list(self._allocate(groups).values()), self._needs([("",)])[0])

    def add(self, group: Group) -> None:
        """Allocate a map for channels that are always read together. InputError if it does not fit in memory."""
        self._adopt(group, self._new_map(group, self._allocate([*self.groups, group, *self._expected])[group]))

    def readings(self, values: Floats) -> list[tuple[FieldMap, Floats]]:
        """The lattices for which `values`, by channel number, hold a whole reading. The caller must update each."""
        self.touch()
        wholes = [one for one in self._maps if isinstance(one, WholeLattice)]
        return [(one.field, values[one.channels]) for one in wholes if np.isfinite(values[one.channels]).all()]

    def write(self, position_m: Floats, covariance_m2: Floats, values: Floats, clock_s: float = 0.0) -> None:
        """Add a sample that was taken at a Gaussian position. It is in the map after `flush`."""
        place_m = np.array([*position_m, *covariance_m2[0], covariance_m2[1, 1]])
        self.put(self.table.size, self.table.size, clock_s, place_m, 1.0, values)

    def put(self, row: int, number: int, clock_s: float, place_m: Floats, share: float, values: Floats) -> None:
        """As `SampleTable.put`, for a sample that the maps cover."""
        self.table.put(row, number, clock_s, place_m, share, values)
        read = np.isfinite(values).tolist()
        for one in self._maps:
            if all(read[one.channels]):
                one.add(row)
        self.touch()

    def revise(self, numbers: Indices, clocks_s: Floats, places_m: Floats, shares: Floats, values: Floats) -> None:
        """As `SampleTable.revise`. A lattice is rebuilt once its samples have changed enough."""
        numbers = np.where(self._covered(places_m[:, :2]), numbers, ABSENT)
        if len(changed_m := self.table.revise(numbers, clocks_s, places_m, shares, values)):
            for one in self._maps:
                one.notice(changed_m)

    def work(self, clock_s: float, spare: bool) -> None:
        """Do one step's work. The maps take turns at it, so that the slow pieces of several seldom share a step.

        A step with no time to `spare` does half as much. A new map, or one whose samples pile up, gets more.
        """
        if self.deferred:
            self._clock_s = clock_s
            return
        left = STEP_WORK * max(len(self._maps) / MAPS_A_STEP, 1.0) / (1 if spare else 2)
        self._turn = (self._turn + 1) % max(len(self._maps), 1)
        for one in self._maps[self._turn :] + self._maps[: self._turn]:
            one.set_clock(clock_s)
            shares = one.backlog // BACKLOG_SAMPLES + NEW_MAP_SHARES * one.is_new
            own = float(min(shares * STEP_WORK, MOST_STEP_WORK))
            left += own
            while left > 0 and (done := one.work(left)):
                left -= done
                own -= done
            left = max(left - max(own, 0.0), 0.0)

    def catch_up(self) -> None:
        """Do all the work that has been deferred."""
        for one in self._maps:
            one.set_clock(self._clock_s)
            while one.work(math.inf):
                pass

    def flush(self, most_work: float = math.inf) -> None:
        """Bring the maps up to date with the samples, as far as this much work goes."""
        for one in self._maps:
            one.finalise()
            left = most_work / len(self._maps)
            while left > 0 and (done := one.work(left)):
                left -= done

    def grid(self) -> Lattice:
        """Return the lattice, or with no bounds, one that covers all the samples."""
        return self.lattice or grid_round(self._places_m()[:, :2], self.spacing_m, len(self.numbers))

    def survey(self, grid: Lattice) -> Floats:
        """Return a quick view (2, channel, y, x): the mean, and the variance over the prior's. NaN is unknown."""
        if self.deferred:
            self.catch_up()
        return np.concatenate([np.zeros((2, 0, grid.ny, grid.nx)), *(one.survey(grid) for one in self._maps)], axis=1)

    def reset(self) -> None:
        self.table.clear()
        self.remake()

    def remake(self) -> None:
        """Begin every map again from the table's samples, and choose its hypotheses on them all."""
        for one in self._maps:
            one.reset()
        self.touch()

    def discard(self, channel: int) -> None:
        """Begin a channel's map again at once, since it holds wild readings. `revise` sees to all other changes."""
        next(one for one in self._maps if channel in range(MAX_CHANNELS)[one.channels]).reset()

    def warnings(self) -> list[str]:
        at_edge: dict[str, list[str]] = {}
        for group, one in zip(self.groups, self._maps, strict=True):
            for number, name in enumerate(group if one.readings >= _EDGE_AFTER_READINGS else ()):
                if ends := guesses.edges(one.weighted_hypotheses(number)):
                    at_edge.setdefault(" and ".join(ends), []).append(name)
        warnings = [
            f"{', '.join(names)}: the field {ends} than the map's settings allow for, so its error bars may be off"
            + ("" if self._field.channel.keys() >= set(names) else "; `fieldslap calibrate field` suggests better ones")
            for ends, names in at_edge.items()
        ]
        if names := [name for group in self.groups if self._allocations[group].is_reduced for name in group]:
            warnings.append(
                f"{', '.join(names)}: this computer is short of memory, so the map holds fewer hypotheses at once and"
                " adapts to the field more slowly; map fewer channels, or widen area.spacing"
            )
        if any(isinstance(one, TiledField) and one.is_full for one in self._maps):
            warnings.append(f"the map has its {MAX_TILES:,} tiles, and takes no new ground; widen area.spacing")
        if (shown_m := self.grid().spacing_m) > self.spacing_m:
            warnings.append(f"the map is too large to show whole, so the sites shown are {shown_m:g} m apart")
        return warnings

    def snapshot(self) -> MultiChannelSnapshot:
        table, rows = self.table, self.table.runs()
        values = np.where(self._scale_is_learnt[: table.values.shape[1]], table.values[rows], np.nan)
        samples = self._places_m(), np.hstack([table.places_m[rows, :2], values]), self.spacing_m
        saved = self._restored[2:] if self._is_as_restored else (None, None)
        maps = tuple(one.snapshot() for one in self._maps)
        return MultiChannelSnapshot(self._area, tuple(self.groups), maps, *samples, *saved)

    def copy(self) -> "MultiChannelMap":
        """Return a copy, whose table is empty until it is revised."""
        maps = MultiChannelMap(self._area, self._field, self._trend, self._capacity, self.shelf, self.one_by_one)
        maps._allocations = self._allocations.copy()
        maps.restore(self.groups, self.snapshot().arrays())
        return maps

    def restore(self, groups: Sequence[Group], arrays: Mapping[str, NDArray] | None) -> None:
        """Take up a snapshot, or with none, begin empty with these channels first. The table is emptied.

        Raises ValueError or KeyError, changing nothing, if it was made with other settings.
        """
        own = dict(zip(self.groups, self._maps, strict=True))
        allocations = self._allocate([*groups, *(group for group in own if not set(group) & set().union(*groups))])
        maps = [own.pop(group) if group in own else self._new_map(group, allocations[group]) for group in groups]
        steps, restored = [one.reset for one in maps], self._restored._replace(revision=-1)
        if arrays is not None:
            restored = self._saved_samples(arrays)
            steps = [one.restorer(section(arrays, str(number))) for number, one in enumerate(maps)]
        self._changes = self.revision + 1
        self.table.clear()
        self.groups, self.numbers, self._maps = [], {}, []
        for group, one, step in zip(groups, maps, steps, strict=True):
            self._adopt(group, one)
            step()
        for group, one in own.items():
            if not self.numbers.keys() & set(group):
                self._adopt(group, one)
                one.reset()
        self._restored = restored if arrays is None else restored._replace(revision=self.revision)

    @property
    def _is_as_restored(self) -> bool:
        return self._restored.revision == self.revision

    def _saved_samples(self, arrays: Mapping[str, NDArray]) -> _Restored:
        places_m, moments = arrays["places_m"].reshape(-1, 5), arrays.get("doubt")
        if moments is not None and (self.lattice is None or moments.shape != (4, self.lattice.ny, self.lattice.nx)):
            raise ValueError("the map was saved with another [area]")
        if not np.isfinite(places_m).all():
            raise ValueError("the saved map's positions are damaged")
        return _Restored(-1, places_m, arrays["variograms"].reshape(SUMS_SHAPE), moments)

    def _places_m(self) -> Floats:
        return self._restored.places_m if self._is_as_restored else self.table.places_m[self.table.rows(slice(0))]

    def _covered(self, positions_m: Floats) -> NDArray[np.bool_]:
        if isinstance(self._area, Lattice):
            return self._area.contains_all(positions_m) | self._area.torus
        low_m, high_m = np.clip(self._area.ranges_m, *np.multiply((-1, 1), FARTHEST_CELLS * self.spacing_m)).T
        return np.asarray(((positions_m >= low_m) & (positions_m <= high_m)).all(axis=1))

    def _prior(self, group: Group) -> guesses.ChannelPrior:
        return guesses.prior_for([self._field.for_channel(name) for name in group], self.spacing_m)

    def _needs(self, groups: Sequence[Group]) -> list[tuple[int, int]]:
        return [(len(self._prior(group).hypotheses), len(group)) for group in groups]

    def _allocate(self, groups: Sequence[Group]) -> dict[Group, Allocation]:
        """The maps that exist keep what they have, and the others share what is left."""
        held = {group: self._allocations[group] for group in groups if group in self._allocations}
        new = [group for group in dict.fromkeys(groups) if group not in held]
        return held | dict(zip(new, self._allocator.allocate(self._needs(new), list(held.values())), strict=True))

    def _new_map(self, group: Group, allocation: Allocation) -> WholeLattice | TiledField:
        (hypotheses, means, learn_scale), lattice = self._prior(group), self.lattice or tile_lattice(self.spacing_m)
        model = hypotheses, len(group), means, learn_scale, self._trend, self._field.persist
        field = FieldMap(lattice, *model, sizing=allocation.sizing, placed=self.one_by_one, workspaces=self._workspaces)
        self._allocations[group] = allocation
        if self.lattice:
            return WholeLattice(field, self.table, self._capacity > 0, self.one_by_one)
        return TiledField(field, self.table, self._capacity > 0, self.shelf)

    def _adopt(self, group: Group, one: WholeLattice | TiledField) -> None:
        one.channels = slice(len(self.numbers), len(self.numbers) + len(group))
        self.numbers |= {name: number for number, name in enumerate(group, len(self.numbers))}
        self._scale_is_learnt[one.channels] = self._prior(group).learn_scale and self._field.persist
        self.table.widen(max(len(self.numbers), self.table.values.shape[1]))
        self.groups.append(group)
        self._maps.append(one)
