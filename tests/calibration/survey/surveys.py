"""Simulated surveys of known fields, and GDAL's view of a raster."""

import json
import shutil
import subprocess

import numpy as np
from pyproj import Geod

from tests.support import require

SIDE_M = 400.0
NOISE, POSITION_SD_M = 0.1, 3.0


def smooth(points_m):
    x, y = points_m.T
    return 5 + 2 * np.sin(x / 40) * np.cos(y / 55) + np.sin((x + y) / 30)


def scattered(rows, seed, field=smooth):
    """Rows of x, y, sigma and value, and 400 held-out rows of x, y and value."""
    rng = np.random.default_rng(seed)
    true_m, probes_m = rng.uniform(0, SIDE_M, (rows, 2)), rng.uniform(10, SIDE_M - 10, (400, 2))
    measured_m, values = true_m + rng.normal(0, POSITION_SD_M, (rows, 2)), field(true_m) + rng.normal(0, NOISE, rows)
    table = np.column_stack([measured_m, np.full(rows, POSITION_SD_M), values])
    return table, np.column_stack([probes_m, field(probes_m) + rng.normal(0, NOISE, 400)])


def as_csv(header, rows):
    return header + "\n" + "".join(",".join(f"{cell:.10g}" for cell in row) + "\n" for row in np.asarray(rows).tolist())


def field_within_95(table, field=smooth, inset_m=0.0):
    """The share of a field.csv's sites, over the surveyed square, whose interval holds the true field."""
    sites_m = np.column_stack([table["x"], table["y"]])
    inside = np.all((sites_m >= inset_m) & (sites_m <= SIDE_M - inset_m), axis=1)
    return float(np.mean((np.abs(table["value"] - field(sites_m)) <= 1.96 * table["value_sd"])[inside]))


def on_earth(origin, points_m):
    """By geodesics, which is not how the product projects."""
    east, north = np.asarray(points_m, float).reshape(-1, 2).T
    lon, lat = (np.full(len(east), float(each)) for each in origin)
    return np.column_stack(
        Geod(ellps="WGS84").fwd(lon, lat, np.degrees(np.arctan2(east, north)), np.hypot(east, north))[:2]
    )


def gdal(tool, *words, given=None):
    require(shutil.which(tool), "needs gdal-bin")
    return subprocess.run([tool, *map(str, words)], input=given, capture_output=True, text=True, check=True).stdout


def raster_info(path):
    return json.loads(gdal("gdalinfo", "-json", path))


def raster_peak(path):
    """The longitude and latitude of the middle of band 1's highest cell."""
    cells = np.loadtxt(gdal("gdal_translate", "-q", "-b", 1, "-of", "XYZ", path, "/vsistdout/").splitlines())
    row, column = divmod(int(np.nanargmax(cells[:, 2])), raster_info(path)["size"][0])
    return [
        float(word)
        for word in gdal("gdaltransform", "-t_srs", "EPSG:4326", path, given=f"{column + 0.5} {row + 0.5}").split()[:2]
    ]


def values_at(path, degrees, band=1):
    asked = "".join(f"{lon} {lat}\n" for lon, lat in np.reshape(degrees, (-1, 2)))
    return np.array(
        [
            float(line or "nan")
            for line in gdal("gdallocationinfo", "-valonly", "-wgs84", "-b", band, path, given=asked).splitlines()
        ]
    )
