"""The final map: the robot's own field code, given each sample at its refined position."""

from collections import Counter

import numpy as np

from calibration.progress import progress
from calibration.smoothing.refine.choice import Solution
from calibration.smoothing.refine.smoother import Smoother
from hostlink.model.estimates import Floats, MapSummary
from onboard.config import Config
from onboard.field.lattice import Indices, Lattice
from onboard.field.multichannel import MultiChannelMap
from onboard.localisation.map_writer import OUTSIDE
from onboard.localisation.relocaliser import WHILE_LOST
from onboard.maths.se2 import as_pairs

_LANE_CELLS = 6


def make_map(
    smoother: Smoother, solution: Solution, config: Config, lattice: Lattice
) -> tuple[MapSummary, Counter[str], list[str]]:
    """The map, what was left out of it, and warnings."""
    drive, maps = smoother.drive, MultiChannelMap(lattice, config.field, config.trend)
    for group in drive.channels.groups:
        maps.add(group)
    current, placed = drive.samples["epoch"] == drive.epoch, drive.placed()[drive.samples["moment"]]
    counts = Counter({WHILE_LOST: int(np.sum(current & ~placed))})
    rows, values = drive.samples[current & placed], smoother.room_values(solution.state, current & placed)
    places_m = as_pairs(smoother.places(solution.state, rows)[0])
    covariances_m2 = smoother.chain.covariances(solution.covariances, rows["moment"])[:, :2, :2]
    waits_s = np.diff(drive.clock_s[rows["moment"]], prepend=0.0)
    steady = config.field.persist and config.trend is None
    order = _lane_by_lane(lattice, places_m) if steady else np.arange(len(rows))
    for number in progress(order, "mapping samples"):
        maps.advance(float(waits_s[number]))
        if maps.covers(places_m[number]):
            maps.write(places_m[number], covariances_m2[number], values[number])
        else:
            counts[OUTSIDE] += 1
    return maps.snapshot().summary(), counts + maps.counts, maps.warnings()


def _lane_by_lane(lattice: Lattice, places_m: Floats) -> Indices:
    """An order in which the map's windows seldom move, however often the robot came back."""
    columns, rows = lattice.cells(places_m).T
    lanes = rows // _LANE_CELLS
    return np.lexsort((np.where(lanes % 2, -columns, columns), lanes))
