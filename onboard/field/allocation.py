"""Sharing memory among the channels' maps. A small computer gets fewer hypotheses, and then fewer channels."""

from collections.abc import Sequence
from typing import NamedTuple

from hostlink.model.errors import InputError
from onboard.field import budget
from onboard.field.model.lattice import Lattice
from onboard.field.settings import TrendSettings
from onboard.field.solver import layout
from onboard.field.tiles.shelf import MEMORY_BYTES
from onboard.field.tiles.tile import tile_lattice

SPARE_HYPOTHESES = 2  # Besides each channel's best, a map has room for a runner-up and for one on trial.
_SAMPLE_BYTES, _VALUE_BYTES = 700, 32  # For each sample and each of its values, in the estimator and a checkpoint.
_TILE_SOLVE_BYTES = 27_000_000  # For one tile in its widest lattice, and the summary that it goes into.
_CAMERA_BYTES = 20_000_000  # For its frames and stored views.

Need = tuple[int, int]  # How many hypotheses and channels a map has.


class Allocation(NamedTuple):
    """The memory of one map."""

    hypotheses: int
    channels: int
    sizing: layout.Sizing
    is_reduced: bool


class Allocator:
    """`lattice` is None if there are no bounds. Without a `capacity` of samples, every hypothesis stays active."""

    def __init__(
        self, lattice: Lattice | None, spacing_m: float, trend: TrendSettings | None, capacity: int, one_by_one: bool
    ) -> None:
        self._bounded, self._lattice = lattice is not None, lattice or tile_lattice(spacing_m)
        self._trend, self._capacity, self._prunes = trend, capacity, capacity > 0 and not one_by_one
        self._room = layout.WINDOW_ROOM if one_by_one or self._lattice.size > layout.SMALL_SITES else layout.BATCH_ROOM

    def in_full(self, needs: Sequence[Need]) -> list[Allocation]:
        """Return what these maps get where memory is plentiful."""
        return [self._allocation(need, 0) for need in needs]

    def allocate(self, needs: Sequence[Need], held: Sequence[Allocation]) -> list[Allocation]:
        """Return the most that these maps can have beside those `held`. Raise InputError if they cannot fit."""
        usable, new = budget.usable_bytes(), []
        for cut in range(SPARE_HYPOTHESES + 1 if self._prunes else 1):
            new = [self._allocation(need, cut) for need in needs]
            if not new or self.peak_bytes([*held, *new]) <= usable:
                return new
        if self._bounded:
            budget.check_fits(self._lattice, self.cost([*held, *new]))
        raise InputError(
            f"these channels need {self.peak_bytes([*held, *new]) / 1e6:,.0f} MB, and this computer can spare"
            f" {usable / 1e6:,.0f} MB; map fewer channels, or give a small [area]"
        )

    def cost(self, allocations: Sequence[Allocation]) -> budget.Cost:
        """Return what these maps and their samples take, as a function of their lattice."""

        def on(lattice: Lattice) -> int:
            total = self._capacity * _SAMPLE_BYTES
            for number, (hypotheses, channels, sizing, _) in enumerate(allocations):
                own = hypotheses, channels, self._trend, layout.DEFAULT_REACH, sizing
                total += budget.map_bytes(lattice, *own, shares_workspace=number > 0, is_copied=self._bounded)
                total += self._capacity * channels * _VALUE_BYTES + _CAMERA_BYTES * (channels > 1)
            return total

        return on

    def peak_bytes(self, allocations: Sequence[Allocation]) -> int:
        """Return the most that the whole program takes with these maps."""
        if self._bounded:
            return budget.peak_bytes(self._lattice, self.cost(allocations))
        return budget.PROGRAM_BYTES + self.cost(allocations)(self._lattice) + _TILE_SOLVE_BYTES + MEMORY_BYTES

    def describe(self, allocations: Sequence[Allocation], another: Need) -> str:
        """Return the start-up line."""
        lattice, channels = self._lattice, sum(allocation.channels for allocation in allocations)
        peak = self.peak_bytes(allocations)
        more = self.peak_bytes([*allocations, *self.in_full([another])]) - peak
        sites = f"{lattice.nx} x {lattice.ny} sites," if self._bounded else "no bounds, sites"
        return (
            f"map: {sites} {lattice.spacing_m:g} m apart; the program takes up to about {peak / 1e6:,.0f} MB with"
            f" {channels} channel{'s' * (channels != 1)}, and {more / 1e6:,.0f} MB for each further one"
        )

    def _allocation(self, need: Need, cut: int) -> Allocation:
        """Return a map's allocation, with room for `cut` fewer hypotheses than it wants."""
        hypotheses, channels = need
        if not self._prunes:
            return Allocation(hypotheses, channels, layout.Sizing(self._room), False)
        most = channels + SPARE_HYPOTHESES - cut
        caches = 2 if self._bounded and not cut else 1  # Further hypotheses are active only briefly.
        sizing = layout.Sizing(self._room, caches, most)
        return Allocation(hypotheses, channels, sizing, cut > 0 and most < hypotheses)
