"""Draw the README's picture of a lake: `python -m tests.lake_picture FILE.png`."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from contourpy import contour_generator

from tests.calibration.survey import line_surveys, surveys
from tests.studies.findings import summary_of


def draw_picture(folder, path):
    """A simulated boat on a lake with an island. Its sounder lags and has spikes, and the water rises."""
    bumps, rock = line_surveys.random_field(3, 45, freedom=6), 290 + 205j

    def depth(places):
        x, y = places.real - 200, places.imag - 200 - 35 * np.sin((places.real - 200) / 75)
        basin = 1 - (x / 195) ** 2 - (y / 125) ** 2 - 1.2 * np.exp(-(abs(places - 120 - 170j) ** 2) / 900)
        return basin * (1.5 * bumps(places) - 7) - 4 * np.exp(-(abs(places - rock) ** 2) / 90)

    axis, home = np.arange(0.0, 400), (8.7, 47.3)
    basin = depth((axis + 1j * axis[:, None]).ravel()).reshape(400, 400)
    shore = {
        "type": "MultiLineString",
        "coordinates": [
            surveys.on_earth(home, ring).tolist() for ring in contour_generator(axis, axis, basin).lines(0)
        ],
    }
    (folder / "shore.geojson").write_text(json.dumps(shore))
    drive = line_surveys.drive(0, ["spikes", "lag", "tide"], depth, side_m=400, gap_m=14.5, step_m=3)
    degrees = surveys.on_earth(home, np.column_stack([drive.places.real, drive.places.imag]))
    rows = np.column_stack([drive.times_s, degrees, drive.values])[depth(drive.places) > 1.2]
    (table := folder / "lake.csv").write_text(surveys.as_csv("time,lon,lat,depth (m)", rows))
    flags = "--value", "depth", "--boundary", folder / "shore.geojson", "--shore", 0, "--spacing", 2
    summary_of(folder / "out", "map", table, *flags)
    shutil.copy(folder / "out/map.png", path)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        draw_picture(Path(scratch), sys.argv[1])
