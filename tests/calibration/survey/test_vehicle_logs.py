"""`fieldslap map` on a simulated boat's logs, with GDAL to say where the raster lies."""

import numpy as np
import tifffile

from fieldslap.cli import main
from tests.calibration.survey.surveys import gdal
from tests.hostlink.formats.mavlink import boat


def test_a_boats_tlog_and_bin_give_the_same_raster_in_the_right_place(tmp_path):
    telemetry, binary, _ = boat.write_logs(tmp_path, list(boat.survey()))
    rasters = []
    for log in (telemetry, binary):
        out = tmp_path / log.suffix[1:]
        assert main(["map", str(log), "--out", str(out)]) == 0
        rasters.append(out / "field.tif")
    assert np.allclose(*map(tifffile.imread, rasters), atol=1e-4, equal_nan=True)
    for place_m in [(5.0, 4.0), (35.0, 4.0), (20.0, 12.0), (5.0, 20.0)]:  # between the lanes
        for raster in rasters:
            found = gdal("gdallocationinfo", "-wgs84", "-valonly", "-b", 1, raster, *boat.degrees(*place_m))
            assert abs(float(found) - boat.depth_m(*place_m)) < 0.1  # which a shift of 2 m would break
