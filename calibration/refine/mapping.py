"""The final map: the robot's own field code, given each sample at its refined position."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from calibration.progress import progress
from calibration.refine.choice import Solution
from calibration.refine.drive import as_pairs
from calibration.refine.smoother import Smoother
from hostlink.estimates import MapSummary
from onboard.config import Config
from onboard.field.atlas import Atlas, Group
from onboard.field.lattice import Lattice
from onboard.pose.estimator import OUTSIDE
from onboard.pose.slap import WHILE_LOST


def make_map(
    smoother: Smoother, solution: Solution, config: Config, lattice: Lattice, groups: Sequence[Group]
) -> tuple[MapSummary, Counter[str], list[str]]:
    """The map, what was left out of it, and warnings."""
    drive, atlas = smoother.drive, Atlas(lattice, config.field, config.trend)
    for group in groups:
        atlas.add(group)
    current, placed = drive.samples["epoch"] == drive.epoch, drive.placed()[drive.samples["moment"]]
    counts = Counter({WHILE_LOST: int(np.sum(current & ~placed))})
    rows, values = drive.samples[current & placed], drive.values[current & placed]
    places_m = as_pairs(smoother.places(solution.state, rows)[0])
    covariances_m2 = smoother.chain.covariances(solution.covariances, rows["moment"])[:, :2, :2]
    waits_s = np.diff(drive.clock_s[rows["moment"]], prepend=0.0)
    for number in progress(range(len(rows)), "mapping samples"):
        atlas.advance(float(waits_s[number]))
        if atlas.covers(places_m[number]):
            atlas.write(places_m[number], covariances_m2[number], values[number])
        else:
            counts[OUTSIDE] += 1
    return atlas.snapshot().summary(), counts + atlas.counts, atlas.warnings()
