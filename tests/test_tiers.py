from tests import tiers
from tests.support import ROOT


def test_every_listed_name_still_matches_a_test():
    names = [path.relative_to(ROOT / "tests").as_posix() for path in (ROOT / "tests").rglob("test_*.py")]
    assert [start for start in tiers.SLOW + tiers.QUICK if not any(name.startswith(start) for name in names)] == []


def test_skips_are_summed_up_by_what_they_leave_untested():
    line = tiers.skip_summary(["needs gdal-bin", "needs gdal-bin", "needs rclpy: run `make ros`", "needs a kite"])
    assert line.startswith("4 skipped, which leaves untested: needs a kite, rasters read by GDAL, the ROS 2 node.")
