"""What a map will take in memory, and whether this computer has it."""

import ctypes
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path

from hostlink.model.errors import InputError
from onboard.field.model.lattice import Lattice
from onboard.field.settings import TrendSettings
from onboard.field.solver import layout

PROGRAM_BYTES = 215_000_000  # Python, the libraries, the kernels and the pose filter, as measured on x86-64.
USABLE_SHARE = 0.8  # Of the computer's memory. The system needs the rest.
_ASSUMED_BYTES = 4_000_000_000  # For a system that does not say how much memory it has.

Cost = Callable[[Lattice], int]


def map_bytes(
    lattice: Lattice,
    hypotheses_count: int,
    channels: int = 1,
    trend: TrendSettings | None = None,
    reach: int | None = layout.DEFAULT_REACH,
    sizing: layout.Sizing = layout.USUAL_SIZING,
    shares_workspace: bool = False,
    is_copied: bool = True,
) -> int:
    """The most that one FieldMap holds: itself, and if it `is_copied`, a checkpoint's arrays while they are written."""
    border = layout.border_size(True, trend)
    hypotheses_count = min(hypotheses_count, sizing.most_active or hypotheses_count)
    shape = layout.window_shape(lattice, reach, sizing.room)
    window = 8 * (border + shape[0] * shape[1]) * (border + shape[0] * shape[1] + channels)
    if reach is None:
        return 2 * hypotheses_count * window
    tree = layout.dissect(lattice, reach, border + channels)
    saved = lattice.size * (8 * (len(tree.pairs) + border + channels) + 4 * (border + channels + layout.CELL_PAIRS))
    cache = 8 * int(tree.cache_values[-1] + tree.cache_sites[-1])
    workspace = 8 * (sum(layout.workspace_sizes(tree, layout.window_rim(shape, reach))) + lattice.size)
    each = window + (1 + is_copied) * saved + 4 * layout.CELL_PAIRS * lattice.size
    caches = min(hypotheses_count, sizing.caches or hypotheses_count)
    return hypotheses_count * each + caches * cache + workspace * (not shares_workspace) + 48 * lattice.size


def solve_bytes(lattice: Lattice, reach: int | None = layout.DEFAULT_REACH) -> int:
    """The most that a whole-map solve borrows. Maps are solved one at a time, so it counts once."""
    if reach is None:
        return 0
    tree = layout.dissect(lattice, reach, 2)
    factor = int(tree.own @ tree.fronts + tree.fronts.sum())
    return 8 * (factor + sum(layout.workspace_sizes(tree, 0)) + (len(tree.pairs) + 40) * lattice.size)


def machine_bytes() -> int:
    """This computer's memory, or the lower limit that a container or systemd has set."""
    return min([_physical_bytes(), *_group_limits_bytes()])


def usable_bytes() -> int:
    """What this program may take. A limit on its own group leaves the system out, so all of that is usable."""
    return int(min(USABLE_SHARE * _physical_bytes(), machine_bytes()))


def _group_limits_bytes() -> list[int]:
    try:
        group = Path(Path("/proc/self/cgroup").read_text("utf-8", "replace").rpartition("0::/")[2].strip())
        files = [Path("/sys/fs/cgroup", folder, "memory.max") for folder in (group, *group.parents)]
        return [int(text) for file in files if file.exists() and (text := file.read_bytes().strip()).isdigit()]
    except OSError:
        return []  # This is not Linux.


def _physical_bytes() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    kilobytes = ctypes.c_ulonglong()
    if sys.platform == "win32":
        ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))  # may fail in a VM
    return 1024 * kilobytes.value or _ASSUMED_BYTES


def peak_bytes(lattice: Lattice, cost: Cost, reach: int | None = layout.DEFAULT_REACH) -> int:
    """The most that the whole program takes, where `cost` gives the sum of `map_bytes` over its maps on a lattice."""
    return PROGRAM_BYTES + cost(lattice) + solve_bytes(lattice, reach)


def check_fits(
    lattice: Lattice, cost: Cost, reach: int | None = layout.DEFAULT_REACH, memory_bytes: int | None = None
) -> None:
    """Refuse maps that this computer cannot hold, naming a spacing at which it can."""
    usable = USABLE_SHARE * memory_bytes if memory_bytes else usable_bytes()
    needed = peak_bytes(lattice, cost, reach)
    if needed <= usable:
        return
    problem = (
        f"area.spacing: {lattice.nx} x {lattice.ny} sites need {needed / 1e6:,.0f} MB,"
        f" and this computer can spare {usable / 1e6:,.0f} MB"
    )
    spacing_m, smallest = lattice.spacing_m, 2 * (reach or 0) + 1 if lattice.torus else 2
    while True:
        spacing_m = float(f"{spacing_m * 1.1:.2g}")
        nx, ny = (math.ceil((count - 1) * lattice.spacing_m / spacing_m) + 1 for count in (lattice.nx, lattice.ny))
        if min(nx, ny) < smallest or max(nx, ny) == 2:
            raise InputError(f"{problem}; no spacing would fit, so map fewer channels or hypotheses")
        if peak_bytes(Lattice(lattice.origin_m, spacing_m, nx, ny, lattice.torus), cost, reach) <= usable:
            raise InputError(f"{problem}; a spacing of {spacing_m:g} would fit")


def largest_side(cost: Cost, memory_bytes: int) -> int:
    """The most sites a side of a square map that fits in a computer with this memory; 0 if none does."""
    low, high = 1, 1001
    while high - low > 1:
        side = (low + high) // 2
        fits = peak_bytes(Lattice((0.0, 0.0), 1.0, side, side), cost) <= USABLE_SHARE * memory_bytes
        low, high = (side, high) if fits else (low, side)
    return low if low > 1 else 0
