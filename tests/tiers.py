"""Which tests `make quick` leaves out, and what a skip leaves untested."""

# A test is slow if its path and name begin with one of these, or if it uses one of the fixtures.
SLOW = ()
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
    return test_id.removeprefix("tests/").startswith(SLOW) or bool(SLOW_FIXTURES.intersection(fixtures))


def skip_summary(reasons):
    """One line, from the reason of each test that was skipped."""
    untested = {next((what for word, what in UNTESTED.items() if word in each.lower()), each) for each in reasons}
    return (
        f"{len(reasons)} skipped, which leaves untested: {', '.join(sorted(untested))}. ARGS=-rs says what each needs."
    )
