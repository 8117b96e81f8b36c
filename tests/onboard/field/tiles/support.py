"""Samples round a ring of corridors or over a floor, put through maps with and without bounds."""

import numpy as np

from onboard.field.multichannel import MultiChannelMap
from onboard.field.settings import AreaSettings, FieldSettings
from onboard.sim.room import FieldSpec, Room

SPACING_M, SIGMA_M = 0.4, 0.05
NO_BOUNDS = AreaSettings(spacing=SPACING_M)


def ring(width_m, depth_m):
    return np.array([(2, 2), (width_m, 2), (width_m, depth_m), (2, depth_m), (2, 2)], float)


def survey(corners_m, length_m, seed=0, passes=2):
    """Positions, readings taken within about SIGMA_M of them, and the room."""
    rng = np.random.default_rng(seed)
    along_m = np.r_[0, np.cumsum(np.hypot(*np.diff(corners_m, axis=0).T))]
    lap_m = np.column_stack([np.interp(np.arange(0, along_m[-1], 0.32), along_m, axis) for axis in corners_m.T])
    positions_m = np.vstack([lap_m + rng.normal(0, 0.15, 2) for _ in range(passes)])
    room = Room(seed, (3.0, 3.0), [FieldSpec("a", 20.0, 8.0, length_m, 0.3)])
    values = room.field("a", positions_m + rng.normal(0, SIGMA_M, positions_m.shape))
    return positions_m, values + rng.normal(0, 0.3, len(values)), room


def places(positions_m):
    return np.column_stack([positions_m, np.tile([SIGMA_M**2, 0.0, SIGMA_M**2], (len(positions_m), 1))])


def empty_map(area=NO_BOUNDS, shelf=None, field=None):
    maps = MultiChannelMap(area, field or FieldSettings(), None, 4096, shelf)
    maps.add(("a",))
    return maps


def driven(maps, positions_m, values, first=0):
    """As the robot would: a sample a second, and three steps for each."""
    for row, (place_m, value) in enumerate(zip(places(positions_m), values, strict=True), first):
        maps.put(row, row, float(row), place_m, 1.0, np.array([value]))
        for _ in range(3):
            maps.work(float(row), True)
    return maps


def revised(maps, positions_m, values):
    rows = np.arange(len(values))
    maps.revise(rows, rows.astype(float), places(positions_m), np.ones(len(rows)), values[:, None])
    return maps


def finished(maps):
    maps.flush()
    return maps.snapshot().summary()


def differences_sd(tiled, exact):
    """Of the first channel's means and deviations at the tiles' mapped sites, in the exact lattice's deviations."""
    rows, columns = np.nonzero(np.isfinite(tiled.mean[0]))
    there = tuple(
        np.rint((own[index] - other[0]) / SPACING_M).astype(int)
        for own, other, index in ((tiled.y_m, exact.y_m, rows), (tiled.x_m, exact.x_m, columns))
    )
    mean, sd = exact.mean[0][there], exact.sd[0][there]
    return (tiled.mean[0][rows, columns] - mean) / sd, tiled.sd[0][rows, columns] / sd - 1
