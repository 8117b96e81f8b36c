"""The samples that one lattice includes, and whether they have since changed enough for it to be rebuilt.

A change is measured in cells. A change of value counts as the move that would typically cause it: see `SampleTable`.
"""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hostlink.model.estimates import Floats
from onboard.field.model.lattice import Indices
from onboard.field.model.samples import ABSENT, SampleTable

STALE_CELLS = 0.3  # The RMS change at which a lattice is rebuilt.
FINAL_STALE_CELLS = 0.02  # The same at the end of the input, when there is time.
FAR_SAMPLES, FAR_SHARE = 4, 0.2  # The change that this many samples have made counts too, at this share.
WITHDRAWN_CELLS = 3.0  # What the withdrawal of a sample counts as.
REBUILD_S = 4.0  # For each sample, the time between rebuilds of a lattice that is just stale. A staler one waits less.
SAMPLE_S = 1.0  # A new sample stands for this much of that wait, so that a quick robot's map keeps up.
_MOST_PARTS = 64


class IncludedSamples:
    """It keeps each sample's number, and its row of `SampleTable.samples` as it entered the lattice."""

    def __init__(self, channels: int, arrays: Mapping[str, NDArray] | None = None, begun_s: float = 0.0) -> None:
        self._begun_s = begun_s if math.isfinite(begun_s) else 0.0
        self._change_cells = self._move_cells = 0.0
        self._compared = self._added = 0
        numbers, samples = (arrays["numbers"], arrays["samples"]) if arrays else (np.zeros(0, np.int64), ())
        self._parts = [(numbers, np.reshape(samples, (len(numbers), 3 + channels)))]
        if numbers.dtype != np.int64 or numbers.ndim != 1 or not np.isfinite(samples).all():
            raise ValueError("the saved map's list of samples is damaged")

    def add(self, numbers: Indices, samples: Floats) -> None:
        self._parts.append((numbers, samples))
        self._added += len(numbers) * (self._compared > 0)
        if len(self._parts) > _MOST_PARTS:
            self._joined()

    def compare(self, table: SampleTable, rows: Indices, channels: slice) -> list[int]:
        """Measure how far the included samples have changed, and return those of `rows` that are not included."""
        numbers, samples = self._joined()
        held = table.find(numbers)
        if table.is_full and not (kept := held != ABSENT).all():
            # Those that made room for others are still true, so they stay in the lattice until its next rebuild.
            held, samples = held[kept], samples[kept]
            self._parts = [(numbers[kept], samples)]
        changes = table.samples(held, channels) - samples
        cells2 = (changes[:, :3] ** 2).sum(axis=1) / table.spacing_m**2
        self._move_cells = _typical(cells2[held != ABSENT])
        cells2 += table.value_change_cells(changes[:, 3:], channels) ** 2
        withdrawn = (held == ABSENT) | np.isnan(cells2)
        cells2[withdrawn] = WITHDRAWN_CELLS**2
        self._change_cells = max(_typical(cells2), STALE_CELLS * withdrawn.any())
        self._compared = len(held)
        lacking = np.ones(table.size, bool)
        lacking[held[held != ABSENT]] = False
        return list(rows[lacking[rows]].tolist())

    @property
    def samples(self) -> Floats:
        return self._joined()[1]

    @property
    def has_changed(self) -> bool:
        return self._change_cells >= STALE_CELLS

    def is_stale(self, clock_s: float, urgency: float = 1.0) -> bool:
        """Return whether to rebuild the lattice now. An infinite time is the end of the input.

        Samples that have moved, rather than only changed their values, wait `urgency` times less.
        """
        if clock_s == math.inf:
            return self._change_cells >= FINAL_STALE_CELLS
        # A rebuild's cost is proportional to the samples, so the wait is too, and rebuilding takes a fixed share.
        wait_s = REBUILD_S * self._compared * STALE_CELLS**2
        waited_s = max(clock_s - self._begun_s, SAMPLE_S * self._added)
        moved2 = urgency * self._move_cells**2 if self._move_cells >= STALE_CELLS else 0.0
        return self.has_changed and waited_s * max(self._change_cells**2, moved2) >= wait_s

    def arrays(self) -> dict[str, NDArray]:
        return dict(zip(("numbers", "samples"), self._joined(), strict=True))

    def _joined(self) -> tuple[Indices, Floats]:
        if len(self._parts) > 1:
            numbers, samples = zip(*self._parts, strict=True)
            self._parts = [(np.concatenate(numbers), np.concatenate(samples))]
        return self._parts[0]


def _typical(cells2: Floats) -> float:
    """Return the RMS of these squared changes, or more if a few are far larger."""
    farthest2 = np.sort(cells2)[-FAR_SAMPLES] if len(cells2) >= FAR_SAMPLES else 0.0
    return math.sqrt(max(cells2.sum() / max(len(cells2), 1), FAR_SHARE**2 * farthest2))
