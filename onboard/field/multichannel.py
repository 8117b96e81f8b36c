"""The maps of all a robot's channels. Each of the board's has its own, and a camera's share one."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from hostlink.model.estimates import Floats, MapSummary
from onboard.field import budget, guesses
from onboard.field.lattice import Lattice
from onboard.field.map import FieldMap
from onboard.field.settings import MAX_CHANNELS, FieldSettings, TrendSettings
from onboard.field.snapshot import MapSnapshot
from onboard.field.variogram import Variogram, shortfall
from onboard.maths.quadrature import HERMITE_WEIGHTS, hermite_points
from onboard.named_arrays import section

Group = tuple[str, ...]

_EDGE_AFTER_WRITES = 60
_SMOOTHING_CELLS = 2.0  # how far round a sample its position's covariance widens the map's


@dataclass(frozen=True)
class MultiChannelSnapshot:
    lattice: Lattice
    groups: tuple[Group, ...]
    maps: tuple[MapSnapshot, ...]
    writes: NDArray[np.int64]
    doubt: Floats  # the samples' weighted position covariances, under the name that checkpoints use
    variograms: Floats

    def summary(self) -> MapSummary:
        """The channels that have had a reading. This is the slow whole-map solve."""
        lattice = self.lattice
        read = [(group, one) for group, one, writes in zip(self.groups, self.maps, self.writes, strict=True) if writes]
        empty = np.zeros((0, lattice.ny, lattice.nx))
        solved = [(empty, empty)] + [one.mean_and_sd() for _, one in read]
        mean, sd = (np.concatenate(parts) for parts in zip(*solved, strict=True))
        hypotheses = {name: one.weighted_hypotheses(number) for group, one in read for number, name in enumerate(group)}
        sums = dict(zip((name for group in self.groups for name in group), self.variograms, strict=False))
        sd = sd * np.sqrt([shortfall(sums[name], hypotheses[name]) for name in hypotheses])[:, None, None]
        return MapSummary(lattice.x_m, lattice.y_m, tuple(hypotheses), mean, self._widened(mean, sd), hypotheses)

    def arrays(self) -> dict[str, NDArray]:
        maps = {
            f"{number}/{name}": array for number, one in enumerate(self.maps) for name, array in one.arrays().items()
        }
        return maps | {"writes": self.writes, "doubt": self.doubt, "variograms": self.variograms}

    def _widened(self, mean: Floats, sd: Floats) -> Floats:
        """The update takes samples' position errors as independent, so they average out. On one track they are shared
        and shift the map as a whole, which adds the slope times that shift to its error."""
        if not (len(mean) and self.doubt[0].any()):
            return sd
        weight, xx, xy, yy = (ndimage.gaussian_filter(layer, _SMOOTHING_CELLS, truncate=6.0) for layer in self.doubt)
        along_y, along_x = np.gradient(mean, self.lattice.spacing_m, axis=(1, 2))
        shifted = (xx * along_x**2 + 2 * xy * along_x * along_y + yy * along_y**2) / (weight + 1e-12)
        # A shift can at worst show the value of another place altogether.
        most = 2 * mean.var(axis=(1, 2), keepdims=True) + 1e-300
        return np.asarray(np.sqrt(sd**2 - most * np.expm1(-np.maximum(shifted, 0.0) / most)))


class MultiChannelMap:
    """Channels are numbered in the order that they were added."""

    def __init__(self, lattice: Lattice, field: FieldSettings, trend: TrendSettings | None) -> None:
        self.lattice, self._field, self._trend = lattice, field, trend
        self.groups: list[Group] = []
        self.numbers: dict[str, int] = {}
        self.revision = 0  # changes whenever a checkpoint of the map would
        self._maps: list[FieldMap] = []
        self._writes: list[int] = []
        # For each site, the samples' weights and their weighted position covariances: xx, xy and yy.
        self._position_moments = np.full((4, lattice.ny, lattice.nx), 0.0)
        self._variogram = Variogram(lattice.spacing_m, MAX_CHANNELS)
        self._scale_is_learnt = np.zeros(MAX_CHANNELS, bool)

    @property
    def counts(self) -> Counter[str]:
        return sum((one.counts for one in self._maps), Counter())

    def covers(self, position_m: Floats) -> bool:
        return self.lattice.torus or self.lattice.contains(*position_m.tolist())

    def cost(self, groups: Sequence[Group]) -> budget.Cost:
        sizes = [(len(self._plan(group).hypotheses), len(group)) for group in groups]
        return lambda lattice: sum(budget.map_bytes(lattice, *size, self._trend) for size in sizes)

    def add(self, group: Group) -> None:
        """Allocate a map for channels that are always read together. InputError if it does not fit in memory."""
        budget.check_fits(self.lattice, self.cost([*self.groups, group]))
        self._adopt(group, self._new_map(group))

    def readings(self, values: Floats) -> list[tuple[FieldMap, Floats]]:
        """The maps for which `values`, by channel number, hold a whole reading. The caller must update each."""
        found = []
        for number, (group, one) in enumerate(zip(self.groups, self._maps, strict=True)):
            reading = values[self.numbers[group[0]] :][: len(group)]
            if np.isfinite(reading).all():
                self._writes[number] += 1
                self.revision += 1
                found.append((one, reading))
        return found

    def write(self, position_m: Floats, covariance_m2: Floats, values: Floats) -> None:
        """Add a sample that was taken at a Gaussian position."""
        variances_m2, axes = np.linalg.eigh(covariance_m2)
        points_m = hermite_points(position_m, np.sqrt(np.maximum(variances_m2, 0.0)), axes)
        for one, reading in self.readings(values):
            one.update(points_m, HERMITE_WEIGHTS, reading)
        checked = np.full(MAX_CHANNELS, np.nan)
        np.copyto(checked[: len(values)], values, where=self._scale_is_learnt[: len(values)])
        self._variogram.add(position_m, checked)
        weight = 1 / (1 + variances_m2.sum() / self.lattice.spacing_m**2)
        row, column = divmod(int(self.lattice.nearest(position_m)[0]), self.lattice.nx)
        self._position_moments[:, row, column] += weight * np.array([1.0, *covariance_m2[0], covariance_m2[1, 1]])

    def survey(self) -> tuple[Floats, Floats]:
        """Quickly, for each channel and site: the mean, and the share of the prior's variance that is left."""
        points_m, means, shares = self.lattice.points(), [np.zeros((0, self.lattice.size))], []
        for one in self._maps:
            mean, variance = one.predict(points_m)
            means.append(mean.T)
            for number in range(one.channels):
                prior = sum(each.weight * each.sigma**2 for each in one.weighted_hypotheses(number))
                shares.append(np.clip(variance[:, number] / (prior + 1e-300), 0.0, 1.0))
        return np.concatenate(means), np.reshape(shares, (-1, self.lattice.size))

    def advance(self, duration_s: float) -> None:
        if duration_s > 0.0 and (self._trend or not self._field.persist):
            for one in self._maps:
                one.advance(duration_s)

    def prepare(self) -> None:
        """Use a step with nothing to write to get ready for the next that has."""
        for one in self._maps:
            one.prepare()

    def reset(self) -> None:
        for one in self._maps:
            one.reset()
        self._writes = [0] * len(self._maps)
        self._position_moments[:] = 0.0
        self._variogram.forget(slice(None))
        self.revision += 1

    def reset_group(self, channel: int) -> slice:
        """Empty the one map that holds this channel. Returns all of that map's channels."""
        name = list(self.numbers)[channel]
        number, group = next((number, group) for number, group in enumerate(self.groups) if name in group)
        channels = slice(self.numbers[group[0]], self.numbers[group[-1]] + 1)
        self._maps[number].reset()
        self._writes[number] = 0
        self._variogram.forget(channels)
        self.revision += 1
        return channels

    def warnings(self) -> list[str]:
        at_edge: dict[str, list[str]] = {}
        for group, one, writes in zip(self.groups, self._maps, self._writes, strict=True):
            for number, name in enumerate(group if writes >= _EDGE_AFTER_WRITES else ()):
                if ends := guesses.edges(one.weighted_hypotheses(number)):
                    at_edge.setdefault(" and the ".join(ends), []).append(name)
        return [
            f"{', '.join(names)}: the posterior sits at the edge of its hypotheses (the {ends})"
            + ("" if self._field.channel.keys() >= set(names) else "; `fieldslap calibrate field` suggests better ones")
            for ends, names in at_edge.items()
        ]

    def snapshot(self) -> MultiChannelSnapshot:
        maps = tuple(one.snapshot() for one in self._maps)
        tallies = np.array(self._writes, np.int64), self._position_moments.copy(), self._variogram.sums.copy()
        return MultiChannelSnapshot(self.lattice, tuple(self.groups), maps, *tallies)

    def copy(self) -> "MultiChannelMap":
        maps = MultiChannelMap(self.lattice, self._field, self._trend)
        maps.restore(self.groups, self.snapshot().arrays())
        return maps

    def restore(self, groups: Sequence[Group], arrays: Mapping[str, NDArray]) -> None:
        """Take up a snapshot. Raises ValueError, changing nothing, if it was made with other settings."""
        if arrays["doubt"].shape != self._position_moments.shape:
            raise ValueError("the map was saved with another [area]")
        own = dict(zip(self.groups, self._maps, strict=True))
        maps = [own.pop(group) if group in own else self._new_map(group) for group in groups]
        parts = [section(arrays, str(number)) for number in range(len(groups))]
        variograms = arrays["variograms"]
        for one, part in zip(maps, parts, strict=True):
            one.check(part)
        self.groups, self.numbers, self._maps, self._writes = [], {}, [], []
        for group, one, part in zip(groups, maps, parts, strict=True):
            one.restore(part)
            self._adopt(group, one)
        self._writes[:], self._position_moments[:] = arrays["writes"].tolist(), arrays["doubt"]
        self._variogram.forget(slice(None))
        self._variogram.sums[:] = variograms
        for group, one in own.items():
            if not self.numbers.keys() & set(group):
                one.reset()
                self._adopt(group, one)
        self.revision += 1

    def _plan(self, group: Group) -> guesses.Plan:
        return guesses.plan([self._field.for_channel(name) for name in group], self.lattice.spacing_m)

    def _new_map(self, group: Group) -> FieldMap:
        hypotheses, means, learn_scale = self._plan(group)
        return FieldMap(self.lattice, hypotheses, len(group), means, learn_scale, self._trend, self._field.persist)

    def _adopt(self, group: Group, one: FieldMap) -> None:
        self.numbers |= {name: number for number, name in enumerate(group, len(self.numbers))}
        self._scale_is_learnt[[self.numbers[name] for name in group]] = (
            self._plan(group).learn_scale and self._field.persist
        )
        self.groups.append(group)
        self._maps.append(one)
        self._writes.append(0)
