"""What localising needs of a site, in a form that owes nothing to the robot that drove it: samples and views at their
poses, and how sure those poses are together.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.frontend.vectors import VectorChannels
from onboard.localisation import tuning
from onboard.localisation.calibration.model import Calibration
from onboard.localisation.calibration.mounts import FIELD_ARM
from onboard.localisation.calibration.terms import EARLIER, Readings
from onboard.localisation.sensors.vector_compass import iron_block
from onboard.localisation.state.blocks import decode_blocks, shift_for_optional
from onboard.localisation.state.filter import FIRST_CLONE, from_upper
from onboard.maths.se2 import Points, as_pairs, as_points
from onboard.runtime.named_arrays import prefixed, section
from onboard.runtime.saved_attributes import restore_running_state
from onboard.vision.unwrap import COLUMNS, ROWS

_LARGEST = 1e30


@dataclass(frozen=True)
class _Placed:
    """Rows that each have a pose, whose error is that of a clone."""

    poses: Floats  # (N, 3)
    clones: Indices
    loose_rad2: Floats

    def only(self, rows: Indices | slice) -> Self:
        return replace(self, **{name: column[rows] for name, column in vars(self).items()})

    def at_most(self, count: int) -> Self:
        """Thinned evenly, if need be."""
        return self if len(self.poses) <= count else self.only(np.arange(count) * len(self.poses) // count)

    def then(self, other: Self) -> Self:
        return replace(self, **{name: np.concatenate([own, getattr(other, name)]) for name, own in vars(self).items()})


@dataclass(frozen=True)
class SiteSamples(_Placed):
    values: Floats  # (N, channels), nan where missing. Vectors are along the robot's axes, less the hard iron
    numbers: Indices
    along_m: Floats
    clocks_s: Floats

    def room_values(self, vectors: VectorChannels) -> Floats:
        no_irons = np.zeros((len(self.values), len(vectors)), complex)
        return vectors.to_room(self.values, no_irons, self.poses[:, 2], np.zeros(len(vectors), complex))


@dataclass(frozen=True)
class SiteViews(_Placed):
    views: NDArray[np.uint8]


@dataclass(frozen=True)
class SiteMap:
    samples: SiteSamples
    views: SiteViews
    clone_poses: Floats  # (K, 3)
    covariance: Floats  # (3 K, 3 K)
    hard_irons: Floats  # (vectors, 2): the mapping robot's, which are a first guess for the next

    @classmethod
    def of_state(cls, state: Mapping[str, NDArray], vectors: VectorChannels) -> "SiteMap":
        """From `Localiser.arrays`."""
        mean, covariance = state["pose/mean"], from_upper(state["pose/covariance"])
        clones = slice(FIRST_CLONE, FIRST_CLONE + 3 * tuning.CLONES)
        blocks = decode_blocks(state["pose/blocks"], clones.stop)
        mean = mean + shift_for_optional(mean, covariance, blocks.values())
        clone_poses = mean[clones].reshape(-1, 3)
        irons = np.reshape([mean[blocks[iron_block(vector).name].states] for vector in range(len(vectors))], (-1, 2))

        def placed(own: Mapping[str, NDArray]) -> tuple[Floats, Indices, Floats]:
            offsets = np.column_stack([own["offsets_m"], own["headings_rad"]])
            return clone_poses[own["knots"]] + offsets, own["knots"], own["loose_rad2"]

        store, seen = section(state, "ledger"), section(state, "views")
        poses, own_clones, loose_rad2 = placed(store)
        values, axes, stated_m = _corrected(state, vectors, poses[:, 2], as_points(irons))
        learnt_m = complex(*mean[blocks[FIELD_ARM].states]) if FIELD_ARM in blocks else 0j
        poses[:, :2] += as_pairs((stated_m + learnt_m) * axes)
        samples = SiteSamples(
            poses, own_clones, loose_rad2, values, store["numbers"], store["along_m"], store["clocks_s"]
        )
        views = SiteViews(*placed(seen), seen["views"]) if seen else no_views()
        return cls(samples, views, clone_poses, covariance[clones, clones], irons).with_clones(tuning.CLONES)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray], channels: int, vectors: int) -> "SiteMap":
        """ValueError or KeyError unless they are whole, and fit one another."""
        samples, views = (
            kind(*(section(arrays, name)[column.name] for column in fields(kind)))
            for name, kind in (("samples", SiteSamples), ("views", SiteViews))
        )
        assert isinstance(samples, SiteSamples)
        assert isinstance(views, SiteViews)
        ground = cls(samples, views, arrays["clone_poses"], arrays["covariance"], arrays["hard_irons"])
        ground._check(channels, vectors)
        return ground

    def arrays(self) -> dict[str, NDArray]:
        own = {"clone_poses": self.clone_poses, "covariance": self.covariance, "hard_irons": self.hard_irons}
        return own | prefixed("samples", vars(self.samples)) | prefixed("views", vars(self.views))

    def position_covariances_m2(self) -> Floats:
        """(K, 2, 2), of each clone."""
        count = len(self.clone_poses)
        return np.asarray(self.covariance.reshape(count, 3, count, 3)[np.arange(count), :2, np.arange(count), :2])

    def nearest_clones(self, positions_m: Floats) -> Indices:
        """The clones of the samples that are nearest to these positions (N, 2)."""
        from scipy.spatial import KDTree  # slow to import, and only `refine` needs it

        return np.asarray(self.samples.clones[KDTree(self.samples.poses[:, :2]).query(positions_m)[1]])

    def with_clones(self, most: int) -> "SiteMap":
        """With only clones that are in use, and at most so many. The rows of one that goes pass to the nearest."""
        used = np.unique(np.concatenate([self.samples.clones, self.views.clones]))
        kept = used if len(used) <= most else used[np.arange(most) * len(used) // most]
        gaps_m2 = ((self.clone_poses[:, None, :2] - self.clone_poses[kept, :2]) ** 2).sum(axis=2)
        heirs = gaps_m2.argmin(axis=1) if len(kept) else np.zeros(0, np.int64)
        heirs[kept], states = np.arange(len(kept)), (3 * kept[:, None] + np.arange(3)).ravel()
        samples, views = self.samples, self.views
        return SiteMap(
            replace(samples, clones=heirs[samples.clones]),
            replace(views, clones=heirs[views.clones]),
            self.clone_poses[kept],
            self.covariance[np.ix_(states, states)],
            self.hard_irons,
        )

    def with_channels(self, channels: int) -> "SiteMap":
        """With no values for the channels that have been added."""
        values = self.samples.values
        values = np.pad(values, ((0, 0), (0, channels - values.shape[1])), constant_values=np.nan)
        return replace(self, samples=replace(self.samples, values=values))

    def _check(self, channels: int, vectors: int) -> None:
        clones, counts = len(self.clone_poses), {"samples": len(self.samples.poses), "views": len(self.views.poses)}
        shapes = {"clone_poses": (clones, 3), "covariance": (3 * clones,) * 2, "hard_irons": (vectors, 2)}
        rows = {"poses": (3,), "values": (channels,), "views": (ROWS, COLUMNS)}
        for name, array in self.arrays().items():
            table, _, column = name.rpartition("/")
            shape = (counts[table], *rows.get(column, ())) if table else shapes[name]
            kind = {"clones": np.int64, "numbers": np.int64, "views": np.uint8}.get(column, np.float64)
            if (array.shape, array.dtype) != (shape, kind):
                raise ValueError(f"its {name} has the wrong shape or type")
            if (
                kind is np.float64
                and not (np.abs(array[~np.isnan(array)] if column == "values" else array) <= _LARGEST).all()
            ):
                raise ValueError(f"its {name} holds numbers that are not finite")
            if column == "clones" and not ((array >= 0) & (array < clones)).all():
                raise ValueError(f"its {name} names a clone that it lacks")
        numbers = self.samples.numbers
        if clones > tuning.CLONES or (numbers < 0).any() or len(np.unique(numbers)) < len(numbers):
            raise ValueError("it has too many clones, or its samples are not numbered one by one")
        variances = np.linalg.eigvalsh(self.covariance) if clones else np.zeros(1)
        if variances[0] < -1e-6 * max(variances[-1], 1.0) or not np.allclose(self.covariance, self.covariance.T):
            raise ValueError("its covariance is not one")


def _corrected(
    state: Mapping[str, NDArray], vectors: VectorChannels, headings_rad: Floats, irons: Points
) -> tuple[Floats, Points, complex]:
    """A saved state's values with all its sensors' errors taken out, the factors on their arm, and the stated arm."""
    store, calibration = section(state, "ledger"), Calibration(vectors)
    restore_running_state({"running/calibration": calibration}, state)
    visits = np.where(store["numbers"] > store["visit_after"], 0, EARLIER)
    mean_turns, rates = store["rotors"].view(complex), store["rates"].astype(np.float64)
    readings = Readings(store["values"], rates, store["conditions"], mean_turns, headings_rad, visits)
    values = vectors.to_room(calibration.corrected(readings), mean_turns, np.zeros(len(visits)), irons)
    return values, readings.axes, calibration.origin_m


def no_views() -> SiteViews:
    return SiteViews(np.zeros((0, 3)), np.zeros(0, np.int64), np.zeros(0), np.zeros((0, ROWS, COLUMNS), np.uint8))
