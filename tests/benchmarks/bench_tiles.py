"""How closely tiles agree with one exact lattice, whose edges are far enough off to play no part."""

import sys

import numpy as np

from onboard.field.settings import AreaSettings
from onboard.sim.robot import named_route
from tests.onboard.field.tiles import support as tiles

WIDE = AreaSettings((-16, 52), (-16, 40), tiles.SPACING_M)


def main():
    worst = 0.0
    for name, corners_m in (("corridors", tiles.ring(34, 19)), ("lanes", named_route("mow", (30, 18)))):
        for length_m in (0.8, 1.5, 3.0, 7.0):
            positions_m, values, _ = tiles.survey(corners_m, length_m)
            maps = (tiles.driven(tiles.empty_map(area), positions_m, values) for area in (tiles.NO_BOUNDS, WIDE))
            means, sds = np.abs(tiles.differences_sd(*map(tiles.finished, maps)))
            rms = np.sqrt(np.mean(means**2)), np.sqrt(np.mean(sds**2))
            worst = max(worst, *rms)
            print(
                f"{name}, length {length_m:g} m: means differ by {rms[0]:.3f} sd RMS, {np.percentile(means, 99):.3f} at"
                f" the 99th percentile and {means.max():.3f} at most; deviations by {rms[1]:.3f} and {sds.max():.3f}",
                flush=True,
            )
    print(f"the largest RMS: {worst:.3f} sd (target: at most 0.1)")
    return bool(worst > 0.1)


if __name__ == "__main__":
    sys.exit(main())
