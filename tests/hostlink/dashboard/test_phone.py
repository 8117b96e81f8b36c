"""The page on a phone, with what is on disk: touch, the slider, a reload, the buttons, and a survey."""

import math
import re

import numpy as np
import pytest
from PIL import Image
from pyproj import Geod, Transformer

from hostlink.formats.results.files import write_field_csv, write_summary
from hostlink.model.estimates import MapSummary
from hostlink.report.results import ResultWriter
from tests.hostlink.dashboard.browser import watching
from tests.hostlink.dashboard.test_watch import pixels
from tests.hostlink.support import X_M, Y_M, field, pose
from tests.onboard.service.harness import wait_for

PHONE, DESKTOP = (390, 844), (1440, 900)
CHANNELS = ("fft1", "temp (°C)", *(f"a long name {number} (mS/m)" for number in range(7)))
UTM_M = np.array([350_000.0, 6_650_000.0])  # in zone 33, where grid north is 2.3 degrees from true north


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    folder, one = tmp_path_factory.mktemp("drive"), field()
    mean, sd = (np.repeat(layer[:1], len(CHANNELS), axis=0) for layer in (one.mean, one.sd))
    with ResultWriter(folder, "drive") as writer:
        for number in range(30):  # it is lost after that
            writer.add(pose(number))
        verdict = {"verdict": "doubtful", "reasons": ["the fixes disagree"]}
        writer.finish(MapSummary(X_M, Y_M, CHANNELS, mean, sd), {}, ["try `fieldslap calibrate`"], verdict)
    with watching(folder) as url:
        yield url


def opened(browser, url, screen=PHONE):
    browser.screen(*screen)
    browser.get(url)
    browser.shows("#tile-covered", "m²")
    return browser


def middle(box):
    return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])


@pytest.mark.parametrize("screen", [PHONE, DESKTOP])
def test_the_slider_stays_put_and_a_reload_keeps_what_was_chosen(drive, browser, screen):
    opened(browser, drive, screen)
    assert browser.texts("#channels [aria-pressed=true]") == ["temp"]  # not the camera's feature
    assert "Verdict doubtful: the fixes disagree" in browser.texts("#headlines li")
    slider = browser.box("#slider")
    browser.touch(*([(slider["x"] + share * slider["width"], middle(slider)[1])] for share in (0.97, 0.7, 0.3)))
    browser.shows("#stamp", "This is the final map")
    assert browser.box("#slider") == slider
    browser.js("document.querySelector('#channels [title=fft1]').click()")
    browser.shows("#legend", "A camera feature, with no unit")
    browser.js("document.getElementById('track').click()")
    shown = browser.shows("#clock, #track, #mean h2", r"^Track: 1 min fft1 0:0[12] / 0:07$")[0]
    browser.refresh()
    browser.shows("#clock, #track, #mean h2", re.escape(shown))
    assert not browser.complaints()


def test_after_a_tap_or_a_scroll_the_readout_returns_to_the_robot(drive, browser):
    spot = middle(opened(browser, drive).box("#mean .floor"))
    browser.touch([spot])
    value, x_m, y_m = map(float, browser.shows("#mean output", r"^(\S+) °C at (\S+), (\S+) m$").groups())
    assert value == pytest.approx(x_m + 10 * y_m, abs=0.1)
    browser.shows("#mean output", "°C at the robot")
    browser.touch(*([spot - (0, down)] for down in (0, 30, 60, 90)))
    browser.until(lambda: browser.js("scrollY") > 0)
    browser.shows("#mean output", "°C at the robot")


def test_every_button_is_on_the_screen_and_large_enough_for_a_thumb(drive, browser):
    script = "[...document.querySelectorAll('main button')].map((each) => each.getBoundingClientRect().toJSON())"
    boxes = opened(browser, drive).js(script)
    assert len(boxes) == 8 + len(CHANNELS) and browser.fits(390)
    assert all(min(box["width"], box["height"]) >= 44 and 0 <= box["left"] < box["right"] <= 390 for box in boxes)
    assert browser.js("getComputedStyle(document.querySelector('.card')).backgroundColor") == "rgb(255, 255, 255)"


def test_one_picture_fills_the_screen_without_its_track_and_is_saved(drive, browser, tmp_path):
    def orange():
        return np.count_nonzero(np.abs(pixels(browser, "#mean .floor") - (0xE6, 0x9F, 0, 255)).max(axis=-1) < 12)

    opened(browser, drive).execute_cdp_cmd(
        "Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)}
    )
    browser.js("document.getElementById('full').click()")
    browser.until(lambda: browser.box("#mean .floor")["height"] > 400 and orange() > 20)
    browser.click("#track")
    browser.click("#track")
    browser.until(lambda: orange() == 0)
    browser.click("#layer")
    browser.until(lambda: browser.box("#mean")["width"] == 0 and browser.box("#sd .floor")["height"] > 400)
    assert browser.box("#alarm")["top"] < 20 and browser.box("#save")["bottom"] < browser.box("#slider")["top"]
    browser.click("#save")
    (saved,) = wait_for(lambda: list(tmp_path.glob("fieldslap-temp-*.png")), "the download")
    with Image.open(saved) as picture:
        assert picture.height > 500 and len(picture.getcolors(1 << 20)) > 100
    assert not browser.complaints()


def test_a_survey_has_its_unit_degrees_and_true_north_and_nothing_about_a_robot(tmp_path, browser):
    x_m, y_m = UTM_M[0] + 10 * np.arange(9.0), UTM_M[1] + 10 * np.arange(7.0)
    write_field_csv(tmp_path / "field.csv", MapSummary(x_m, y_m, ("depth",), field().mean[:1], field().sd[:1]))
    stated = {"value": "depth (ft)", "readings": 1500, "crs": "EPSG:32633", "counts": {"no position fix": 12}}
    write_summary(tmp_path / "summary.json", stated | {"warnings": [], "hypotheses": "in other terms"})
    with watching(tmp_path) as url:
        opened(browser, url)
        shown = browser.find_element("tag name", "body").text
        assert "A survey of 1,500 readings" in shown and "no position fix\n12" in shown
        assert not re.search("pose|dropped|robot|Track|Follow", shown, re.I)
        latitude, longitude = map(float, browser.shows("#tile-next dd", r"(\S+)° N, (\S+)° E").groups())
        next_m = [float(part) for part in browser.shows("#legend", r"sample: (\S+), (\S+) m").groups()]
        to_degrees = Transformer.from_crs(32633, 4326, always_xy=True).transform
        assert (longitude, latitude) == pytest.approx(to_degrees(*next_m), abs=1e-6)
        browser.touch([middle(browser.box("#mean .floor"))])
        browser.shows("#mean output", r"^[\d.]+ ft at 59\.9\d+° N, 12\.3\d+° E$")
        script = """
            const [far, done] = arguments;
            Promise.all([import("./earth.js"), fetch("api/status").then((answer) => answer.json())])
              .then(([{ earthAt }, { degrees }]) => done(earthAt(degrees, far)));
        """
        far_m = UTM_M + 7000
        found = browser.execute_async_script(script, dict(zip("xy", far_m.tolist(), strict=True)))
    geod = Geod(ellps="WGS84")
    assert geod.inv(found["lon"], found["lat"], *to_degrees(*far_m))[2] < 0.1
    grid_north_deg = geod.inv(*to_degrees(*far_m), *to_degrees(far_m[0], far_m[1] + 10))[0]
    assert math.degrees(found["north"]) == pytest.approx(90 + grid_north_deg, abs=0.01)
