"""Which tests `make quick` leaves out, and what a skip leaves untested."""

# A test is slow if its path and name begin with one of these, or if it uses one of the fixtures.
SLOW = (
    # Whole commands and fits.
    "calibration/fits/",
    "calibration/papers/",
    "calibration/refine/test_command",
    "calibration/refine/test_drives",
    "calibration/refine/test_sensors",
    "calibration/survey/test_awkward_tables",
    "calibration/survey/test_captures",
    "calibration/survey/test_fuse",
    "calibration/survey/test_map",
    "calibration/survey/test_regress",
    "calibration/survey/test_vehicle_logs",
    "hostlink/formats/runs/test_bad_input",
    "release/",
    "test_nothing_is_lost",
    "test_without_unix",
    # Simulated drives through the estimator.
    "onboard/engine/",
    "onboard/field/gmrf/test_paper",
    "onboard/localisation/state/test_partial_motion",
    "onboard/localisation/calibration/test_terms_are_learnt",
    "onboard/localisation/calibration/test_visits",
    "onboard/localisation/search/",
    "onboard/localisation/sensors/test_fixes",
    "onboard/localisation/sensors/test_camera",
    "onboard/localisation/sensors/test_heading_sensors",
    "onboard/localisation/sensors/test_unknown_start",
    "onboard/localisation/state/test_wheels",
    "onboard/localisation/test_",
    "onboard/replay/",
    "onboard/saved_map/",
    "onboard/sim/",
    "onboard/test_mapper",
    # Processes, ports and browsers, which run in real time.
    "hostlink/dashboard/",
    "hostlink/export/",
    "hostlink/link/",
    "hostlink/test_unbounded_map",
    "onboard/devices/",
    "onboard/firmware/",
    "onboard/ros/test_node",
    "onboard/service/",
)
# The unit tests in those folders.
QUICK = (
    "onboard/devices/test_clock",
    "onboard/service/test_inbox",
    "onboard/service/test_origin",
)
SLOW_FIXTURES = {"shared_data"}

# By a word of the skip's reason.
UNTESTED = {
    "../shared": "real recordings and surveys",
    "chromium": "the page in a browser",
    "arduino": "the sketch",
    "gdal": "rasters read by GDAL",
    "gpsd": "gpsd",
    "python3-rosbag": "ROS 1 bags",
    "rclpy": "the ROS 2 node",
    "nft": "the link under packet loss",
    "systemd": "the systemd unit",
    "only root": "other accounts' access",
}


def is_slow(test_id, fixtures):
    name = test_id.removeprefix("tests/")
    return (name.startswith(SLOW) and not name.startswith(QUICK)) or bool(SLOW_FIXTURES.intersection(fixtures))


def skip_summary(reasons):
    """One line, from the reason of each test that was skipped."""
    untested = {next((what for word, what in UNTESTED.items() if word in each.lower()), each) for each in reasons}
    return (
        f"{len(reasons)} skipped, which leaves untested: {', '.join(sorted(untested))}. ARGS=-rs says what each needs."
    )
