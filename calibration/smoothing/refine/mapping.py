"""The final map: the robot's own field code, given each sample at its refined position."""

from collections import Counter

import numpy as np

from calibration.smoothing.refine.choice import Solution
from calibration.smoothing.refine.smoother import Smoother
from onboard.config import Config
from onboard.field.multichannel import MultiChannelMap
from onboard.localisation.map_writer import OUTSIDE
from onboard.localisation.relocaliser import WHILE_LOST
from onboard.maths.se2 import as_pairs


def make_map(smoother: Smoother, solution: Solution, config: Config) -> tuple[MultiChannelMap, Counter[str]]:
    """The map, and what was left out of it."""
    drive, maps = smoother.drive, MultiChannelMap(config.map_area, config.field, config.trend)
    for group in drive.channels.groups:
        maps.add(group)
    current, placed = drive.samples["epoch"] == drive.epoch, drive.placed()[drive.samples["moment"]]
    counts = Counter({WHILE_LOST: int(np.sum(current & ~placed))})
    rows, values = drive.samples[current & placed], smoother.room_values(solution.state, current & placed)
    places_m = as_pairs(smoother.places(solution.state, rows)[0])
    covariances_m2 = smoother.chain.covariances(solution.covariances, rows["moment"])[:, :2, :2]
    for number, clock_s in enumerate(drive.clock_s[rows["moment"]].tolist()):
        if maps.covers(places_m[number]):
            maps.write(places_m[number], covariances_m2[number], values[number], clock_s)
        else:
            counts[OUTSIDE] += 1
    maps.flush()
    return maps, counts + maps.counts
