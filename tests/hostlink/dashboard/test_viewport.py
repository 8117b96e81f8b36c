"""Panning and zooming in Chromium. Where the page is looking is read as a user reads it: from under the pointer."""

import base64
import json
from contextlib import closing

import numpy as np
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

from hostlink.formats.results.files import write_field_csv
from tests.hostlink.building import building, poses, truth
from tests.hostlink.dashboard.browser import watching
from tests.hostlink.dashboard.test_watch import ask
from tests.hostlink.support import started_link

MIDDLE_PX = np.array([24, -16])  # of the picture, from the middle of its canvas, which also holds the axes


class Floor:
    """Places are in pixels right of and below the picture's middle."""

    def __init__(self, browser, url):
        self._browser = browser
        browser.get(url)
        browser.shows("#legend", "not mapped")
        self.canvas = browser.find_element("css selector", "#mean .floor")

    def pointer_at(self, place_px):
        return ActionChains(self._browser, 0).move_to_element_with_offset(self.canvas, *(MIDDLE_PX + place_px).tolist())

    def read(self, place_px):
        """The value under the pointer, or NaN, and its x and y."""
        self.pointer_at(place_px).perform()
        self._browser.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")
        value, *place_m = self._browser.shows("#mean output", r"(not mapped|\S+) at (\S+), (\S+) m$").groups()
        return float(value.replace("not mapped", "nan")), np.array(place_m, float)

    def view(self):
        """x and y of the middle, and the metres that 100 pixels span."""
        left_m, right_m = self.read((-100, 0))[1], self.read((100, 0))[1]
        return np.array([*(left_m + right_m) / 2, (right_m[0] - left_m[0]) / 2])

    def pixels_to(self, place_m):
        x_m, y_m, span_m = self.view()
        return np.rint(np.array([place_m[0] - x_m, y_m - place_m[1]]) * 100 / span_m).astype(int)

    def opacity(self, place_px):
        script = "arguments[0].getContext('2d').getImageData(arguments[1], arguments[2], 1, 1).data[3]"
        size = np.array([self.canvas.size["width"], self.canvas.size["height"]])
        return self._browser.js(script, self.canvas, *(size // 2 + MIDDLE_PX + place_px).tolist())

    def wheel(self, place_px, pixels):
        origin = ScrollOrigin.from_element(self.canvas, *(MIDDLE_PX + place_px).tolist())
        ActionChains(self._browser, 0).scroll_from_origin(origin, 0, pixels).perform()

    def touch(self, *strokes):
        """A finger for each stroke, which goes from one place to another."""
        box = self._browser.js("arguments[0].getBoundingClientRect()", self.canvas)
        middle = np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2]) + MIDDLE_PX
        self._browser.touch(*([middle + a + share * np.subtract(b, a) for a, b in strokes] for share in (0, 0.5, 1)))


def drive(link, first_m, driven_m):
    for pose in poses(driven_m, first_m):
        link.publish_pose(pose)
    link.publish_map(building(driven_m))


def test_the_view_stays_where_it_is_put_while_the_map_grows_then_follows_and_fits(tmp_path, browser):
    with closing(started_link(tmp_path)) as link, watching(link.endpoint) as url:
        drive(link, 0, 30)
        floor = Floor(browser, url)
        fitted = floor.view()
        spot_px = floor.pixels_to((-28, 1))
        value, spot_m = floor.read(spot_px)
        assert value == pytest.approx(truth(*spot_m)[0], abs=0.15)
        floor.wheel(spot_px, -300)
        assert floor.read(spot_px)[1] == pytest.approx(spot_m, abs=0.05)
        zoomed = floor.view()
        assert zoomed[2] == pytest.approx(fitted[2] / 2, rel=0.01)
        floor.pointer_at((0, 0)).click_and_hold().move_by_offset(150, -20).release().perform()
        put = floor.view()
        assert put - zoomed == pytest.approx(np.array([-1.5, -0.2, 0]) * zoomed[2], abs=0.02)

        ahead_px, size = floor.pixels_to((-36, 1)), floor.canvas.size
        assert np.isnan(floor.read(ahead_px)[0]) and floor.opacity(np.add(ahead_px, (8, 0))) < 128
        drive(link, 31, 130)
        browser.until(lambda: np.isfinite(floor.read(ahead_px)[0]))
        assert floor.opacity(np.add(ahead_px, (8, 0))) == 255
        assert floor.view().tolist() == put.tolist() and floor.canvas.size == size

        browser.click("#follow-robot")
        browser.until(lambda: floor.view() == pytest.approx([20, -10, put[2]], abs=0.1))
        floor.wheel((80, 0), 300)
        link.publish_pose(poses(140)[-1])
        browser.until(lambda: floor.view() == pytest.approx([20, 0, 2 * put[2]], abs=0.15))
        assert browser.texts("#moves [aria-pressed=true]") == ["Follow"]
        browser.click("#fit-all")
        assert floor.view()[:2] == pytest.approx([-9.8, -9.8], abs=0.3)  # the middle of the building
        assert browser.texts("#moves [aria-pressed=true]") == ["Fit"] and not browser.complaints()


@pytest.fixture(scope="module")
def large_site(tmp_path_factory):
    """So large that the page is first sent every third site."""
    folder = tmp_path_factory.mktemp("site")
    write_field_csv(folder / "field.csv", building(700, scale=5))
    with watching(folder) as url:
        yield url


def test_keys_move_the_view_and_zooming_in_brings_every_site(large_site, browser):
    floor = Floor(browser, large_site)
    fitted = floor.view()
    floor.canvas.send_keys("+", Keys.RIGHT, Keys.UP, Keys.UP)
    span_m = fitted[2] / 1.5
    assert floor.view() == pytest.approx([fitted[0] + 0.4 * span_m, fitted[1] + 0.8 * span_m, span_m], abs=0.3)
    floor.canvas.send_keys("0")
    assert floor.view().tolist() == fitted.tolist()
    corridor_px = floor.pixels_to((-200, -50))
    for _ in range(5):
        floor.wheel(corridor_px, -300)

    def largest_error():
        readings = [floor.read(np.add(corridor_px, (0, down))) for down in range(-40, 41, 20)]
        return np.max([abs(value - truth(*place_m)[0]) for value, place_m in readings])

    browser.until(lambda: largest_error() < 0.05)
    floor.canvas.send_keys("-" * 40)
    assert floor.view()[2] == pytest.approx(8 * fitted[2], rel=0.01) and not browser.complaints()


def test_on_a_phone_two_fingers_zoom_and_one_then_pans(large_site, browser):
    browser.screen(360, 740)
    floor = Floor(browser, large_site)
    fitted = floor.view()
    floor.touch(((0, 0), (60, 0)))
    assert floor.view().tolist() == fitted.tolist()
    floor.touch(((-30, 0), (-90, 0)), ((30, 0), (90, 0)))
    zoomed = floor.view()
    assert zoomed == pytest.approx(fitted / (1, 1, 3), abs=1)
    floor.touch(((0, -30), (-50, 30)))
    assert floor.view() - zoomed == pytest.approx(np.array([0.5, 0.6, 0]) * zoomed[2], abs=0.1)
    assert browser.fits(360) and browser.js("visualViewport.scale") == 1 and not browser.complaints()


def test_a_window_has_the_whole_maps_scale_and_any_numbers_give_an_answer(large_site):
    whole, part = (json.loads(ask(large_site, f"/api/map?{query}")[1]) for query in ("", "window=-210,-190,-60,-40"))
    assert (whole["step"], part["step"]) == (3, 1) and part["mean"]["high"] == whole["mean"]["high"]
    assert len(base64.b64decode(part["mean"]["shares"])) == 4 * part["nx"] * part["ny"] < 8000
    windows = {"1e9,2e9,0,1": 200, "5,-5,nan,-inf": 200, "1,2,3": 400, "a,b,c,d": 400}
    assert {window: ask(large_site, f"/api/map?window={window}")[0] for window in windows} == windows
