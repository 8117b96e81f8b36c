"""How closely tiles agree with one exact lattice, whose edges are far enough off to play no part."""

import sys

import numpy as np

from onboard.field.settings import AreaSettings
from onboard.sim.robot import named_route
from tests.onboard.field.tiles import support as tiles
from tests.studies.findings import Finding, run_study

WIDE = AreaSettings((-16, 52), (-16, 40), tiles.SPACING_M)


def agreement(_):
    rows, worst = [], 0.0
    for name, corners_m in (("Corridors", tiles.ring(34, 19)), ("Lanes", named_route("mow", (30, 18)))):
        for length_m in (0.8, 1.5, 3.0, 7.0):
            positions_m, values, _ = tiles.survey(corners_m, length_m)
            maps = (tiles.driven(tiles.empty_map(area), positions_m, values) for area in (tiles.NO_BOUNDS, WIDE))
            means, sds = np.abs(tiles.differences_sd(*map(tiles.finished, maps)))
            rms = np.sqrt(np.mean(means**2)), np.sqrt(np.mean(sds**2))
            worst = max(worst, *rms)
            figures = rms[0], means.max(), rms[1], sds.max()
            rows.append((name, f"{length_m:g} m", *(f"{each:.3f}" for each in figures)))
    return Finding(
        "The difference between a tiled map and one exact lattice, in the map's standard deviations, on simulated"
        " surveys at known positions.",
        ("Route", "Field's length", "Means, RMS", "At most", "Deviations, RMS", "At most"),
        rows,
        {"every RMS is at most 0.1": worst <= 0.1},
    )


if __name__ == "__main__":
    sys.exit(run_study("tiles", __doc__, agreement))
