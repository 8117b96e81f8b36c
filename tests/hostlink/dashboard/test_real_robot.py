"""The page that the real service serves, in Chromium, while its board and its pose go wrong."""

import contextlib
import itertools
import re
import time

import pytest

from hostlink.link.host.map_transfer import send_map
from tests.hostlink.dashboard.test_watch import ask
from tests.onboard.service.harness import CirclingBoard, Service, on_circle, robot_tables, temperature, wait_for
from tests.support import fieldslap

SCREENS = {"phone": (390, 844), "desktop": (1440, 900)}
ALARM_WITHIN_S = 5.0
TRIES = 3  # a busy machine can stall any one


class Board(CirclingBoard):
    """It drives for a set number of lines. A test may silence it, or spoil its `wet` sensor."""

    silent, wet, more, lines_to_drive = False, "{:.2f}", "", 0

    def _print(self):
        began_s, heading_rad = time.monotonic(), 0.0
        for line in itertools.count():
            if self._closed.wait(began_s + 0.04 * line - time.monotonic()):
                return
            speed = 1.5 * (self.lines_to_drive > 0)
            temp = temperature(*on_circle(heading_rad)) + line % 7 / 100
            readings = f"temp:{temp:.2f} C,wet:{self.wet.format(temp + 1)}{self.more}"
            if not self.silent:
                self.port.write(f"ms:{40 * line},v:{speed},omega:{speed},{readings}\n".encode())
            heading_rad += 0.04 * speed
            self.lines_to_drive -= bool(speed)


@pytest.fixture(scope="module")
def robot(tmp_path_factory):
    """The service with `[link] share` and pairing, its board, and the link that `pair phone` prints."""
    folder = tmp_path_factory.mktemp("robot")
    tables = robot_tables(folder, link={"listen": "127.0.0.1:0", "pairing": "always", "share": "127.0.0.1:0"})
    tables["area"] = tables["area"] | {"origin": [11.5, 48.1]}
    with contextlib.closing(Board(folder / "board")) as board, Service(folder, tables) as service:
        service.wait_ready()
        board.lines_to_drive = 90
        port = wait_for(lambda: re.search(r"page for phones on 127.0.0.1:(\d+)", service.log), lambda: service.log)[1]
        secret = re.search(r"http://127.0.0.1:0/(\w+)/", fieldslap("pair", "phone", "--config", service.config).stdout)[
            1
        ]
        wait_for(lambda: not board.lines_to_drive, "the drive")
        yield service, board, f"http://127.0.0.1:{port}/{secret}/"
        assert service.stop() == 0 and secret not in service.log
    with pytest.raises(ConnectionRefusedError):
        ask(f"http://127.0.0.1:{port}/", "/")


def test_the_robots_page_has_units_degrees_and_only_its_own_devices(robot, browser):
    service, _, url = robot
    browser.screen(*SCREENS["phone"])
    browser.get(url)
    browser.shows("#headlines", "^Working: mapping, verdict good$")
    there = pytest.approx(temperature(*on_circle(5.4)), abs=0.5)
    for tile in ("#tile-sensor dd", "#tile-map dd"):
        browser.until(lambda: float(browser.shows(tile, r"^([\d.]+) C ")[1]) == there)  # noqa: B023 (called at once)
    browser.shows("#tile-degrees dd", r"^48\.10000\d° N, 11\.49999\d° E")
    browser.shows("#tile-heading dd", r"^1[345]\d° SE")  # 5.4 rad anticlockwise from east is a bearing of 141
    browser.shows("#tile-next dd", r"^[\d.]+ m \d{3}° [NESW]+, (\d+° (left|right)|ahead)")
    assert browser.texts("#health .good span:first-child") == ["board"] and not browser.complaints()
    assert re.search(r"^verdict +good$", status := service.ask("status"), re.M) and "camera     none" in status
    assert ask(url, "/") == ask(url, "/api/status") == (404, b"")


@pytest.mark.parametrize("screen", SCREENS)
def test_each_fault_shows_at_the_top_within_five_seconds(robot, browser, screen, monkeypatch, tmp_path):
    service, board, url = robot
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    code = fieldslap("pair", "add", "test", "--config", service.config).stdout
    assert fieldslap("pair", "join", service.endpoint, input=code).returncode == 0
    assert "the map is in" in service.ask("save map")
    saved_map = (service.state_dir / "map.fsmap").read_bytes()
    faults = {
        "wet has stopped giving readings": (
            lambda: setattr(board, "wet", "nan"),
            lambda: setattr(board, "wet", "{:.2f}"),
        ),
        "board: silent": (lambda: setattr(board, "silent", True), lambda: setattr(board, "silent", False)),
        "The robot is lost": (lambda: send_map(service.endpoint, saved_map, 60), lambda: service.ask("set pose 0 0 0")),
    }
    browser.screen(*SCREENS[screen])
    browser.get(url)
    browser.js("scrollTo(0, 600)")

    def seconds_to_show(words, spoil, mend):
        browser.shows("#age", "^Live")
        spoil()
        began_s = time.monotonic()
        browser.shows("#headlines", words)
        took_s, box = time.monotonic() - began_s, browser.box("#headlines")
        assert browser.texts("#age.bad") == ["Fault"] and 0 < box["top"] < box["bottom"] < 200
        mend()
        return took_s

    for words, steps in faults.items():
        assert any(seconds_to_show(words, *steps) < ALARM_WITHIN_S for _ in range(TRIES)), words
    assert browser.fits(SCREENS[screen][0]) and not browser.complaints()


def test_a_label_that_has_only_ever_sent_nan_is_named_and_a_new_link_ends_the_old(robot, browser):
    service, board, url = robot
    browser.get(url)
    board.more = ",ozone:nan"
    browser.shows("#headlines", "ozone sends only nan")
    printed = fieldslap("pair", "phone", "--new", "--config", service.config).stdout
    browser.shows("#headlines", "server is not answering")
    assert ask(url, re.search(r"http://127.0.0.1:0(/\w+/)", printed)[1])[0] == 200
