"""`fieldslap watch` in headless Chromium: a running demo, a robot that goes away, and what is on disk."""

import http.client
import json
import socket
from contextlib import closing
from urllib.parse import urlsplit

import numpy as np
import pytest
from matplotlib import colormaps
from scipy.special import k1
from selenium.webdriver import ActionChains, Keys

from fieldslap.cli import main
from hostlink.dashboard.timeline import MAX_TRAIL_POSES, Trail
from hostlink.model.estimates import MapSummary, PoseState, WeightedHypothesis
from hostlink.next_sample import best_next_sample
from tests.hostlink.dashboard.browser import watching
from tests.hostlink.support import ODD_NAME, POSES, drive, pose, started_link
from tests.onboard.sim.test_demo import driving_demo


def pixels(browser, selector):
    """A canvas as (row, column, RGBA)."""
    script = """
        const canvas = document.querySelector(arguments[0]);
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        return [canvas.width, Array.from(data, (byte) => byte.toString(16).padStart(2, "0")).join("")];
    """
    width, digits = browser.execute_script(script, selector)
    return np.frombuffer(bytes.fromhex(digits), np.uint8).reshape(-1, width, 4).astype(int)


def picture_width(browser):
    return browser.js("document.getElementById('picture').naturalWidth")


def test_the_page_follows_a_running_demo_and_shows_when_it_stops(tmp_path, browser):
    with driving_demo(tmp_path) as (demo, (host, port)), watching(f"{host}:{port}") as url:
        browser.get(url)
        browser.shows("#age", r"Live · \d\.\d s old")
        browser.shows("#channels button", "temp")
        browser.click("#channels [title=temp]")
        browser.shows("#channels [aria-pressed=true]", "temp")
        browser.shows("#sd output", r"±[\d.]+ °C \(1 sd\) at the robot")
        browser.shows("#legend", r"95% ellipse.*best next sample: [\d.]+, [\d.]+ m")
        browser.shows("#health", "boardok")
        browser.until(lambda: picture_width(browser) > 100)
        ActionChains(browser).move_to_element(browser.find_element("css selector", "#sd .floor")).perform()
        browser.shows("#sd output", r"at [\d.]+, [\d.]+ m$")
        for changing in ("#pose", "figure output"):  # the robot moves, and the map under the pointer changes
            before = browser.texts(changing)
            browser.until(lambda: browser.texts(changing) != before)  # noqa: B023 (called at once)
        assert len(np.unique(pixels(browser, "#sd .floor")[::4, ::4].reshape(-1, 4), axis=0)) > 50
        assert not browser.find_element("id", "timeline").is_displayed()
        ActionChains(browser).move_to_element(browser.find_element("tag name", "h1")).perform()
        browser.screen(360, 740)
        browser.until(lambda: browser.fits(360))
        requests = browser.js("performance.getEntriesByType('resource').map((entry) => entry.name)")
        assert all(request.startswith(url) for request in requests) and not browser.complaints()

        demo.kill()
        browser.shows("#age", "No link")
        assert "No data for" in browser.find_element("id", "alarm").text
        assert browser.js("getComputedStyle(document.querySelector('.floor')).filter") == "none"
        browser.shows("#stamp", r"^[\d.]+ s old$")
    browser.shows("#alarm", "server is not answering")
    assert browser.texts("#alarm code") == ["fieldslap watch"] and "`" not in browser.texts("body")[0]


def test_a_robot_s_names_stay_text_and_it_is_picked_up_again_after_a_restart(tmp_path, recording, browser):
    with closing(started_link(tmp_path)) as link, watching(address := link.endpoint, recording) as url:
        drive(link, range(20))
        browser.get(url)
        browser.until(lambda: browser.texts("#channels button") == ["temp", ODD_NAME])
        browser.until(lambda: browser.texts("#counts span")[:2] == [ODD_NAME, "1,234"])
        assert browser.texts("#health span")[:2] == ["board", ODD_NAME]
        assert browser.texts("#advice li")[0] == f"board: {ODD_NAME}. plug it in"
        assert browser.js("document.images.length") == 1 and browser.title == f"{address} · fieldslap"
        browser.screen(360, 740)
        browser.until(lambda: browser.fits(360))

        link.close()
        browser.shows("#age", "No link")
        with closing(started_link(tmp_path, address)) as returned:
            drive(returned, range(20, POSES))
            browser.shows("#state", "lost, not mapping")
            browser.shows("#legend", "dead-reckoningfixesfield-aidedlost")
            browser.until(lambda: "No link" not in browser.texts("#age")[0])
            browser.click("#robots button:last-child")
            browser.shows("#age", "^Saved drive$")
        assert not browser.complaints()


@pytest.fixture(scope="module")
def page(recording):
    with watching(recording) as url:
        yield url


def test_the_slider_shows_the_pose_map_and_frame_of_its_time(page, browser):
    def check(number, offset):
        x_m, y_m = pose(number).x_m, pose(number).y_m
        browser.until(lambda: browser.texts("#pose dd:not(.detail)")[:2] == [f"{x_m:.2f} m", f"{y_m:.2f} m"])
        browser.until(lambda: picture_width(browser) == 8 + number // 10 * 10)
        if pose(number).state == PoseState.LOST:
            browser.shows("#tile-map", "the robot is lost")
            return
        browser.until(lambda: abs(float(browser.shows("#mean output", r"[\d.]+")[0]) - x_m - 10 * y_m - offset) < 0.02)

    browser.get(page)
    check(39, 0)
    slider = browser.find_element("id", "slider")
    slider.send_keys(Keys.HOME)
    check(0, 100)  # the first map that was saved
    slider.send_keys(Keys.RIGHT * 25)
    check(25, 100)
    assert browser.texts("#state, #clock") == ["field-aided", "0:06 / 0:09"]
    browser.click("#play")
    check(39, 0)
    browser.shows("#play", "Play")
    assert not browser.complaints()


def test_the_map_is_drawn_upright_in_its_bar_s_colours_with_the_next_sample_marked(page, browser):
    browser.get(page)
    browser.shows("#legend", "best next sample: 2.00, 3.00 m")
    assert browser.texts("#weights span") == ["1 m", "75%", "3 m", "25%"]
    floor, viridis = pixels(browser, "#mean .floor"), colormaps["viridis"]
    solid = floor[..., 3] == 255
    rows, columns = np.flatnonzero(solid.mean(axis=1) > 0.5), np.flatnonzero(solid.mean(axis=0) > 0.5)

    def colour_at(x_m, y_m):  # the cells span x from -1.25 to 3.25, and y from 1.75 to 5.25
        row, column = np.interp(y_m, (1.75, 5.25), rows[[-1, 0]]), np.interp(x_m, (-1.25, 3.25), columns[[0, -1]])
        return floor[round(row), round(column)]

    for x_m, y_m in ((-1, 2), (3, 2), (-1, 5), (3, 5), (1, 3.5)):
        assert colour_at(x_m, y_m) == pytest.approx(viridis((x_m + 10 * y_m - 19) / 34, bytes=True), abs=8)
    marked = np.argwhere((floor[..., :3] == (0x5C, 0xE1, 0xFF)).all(axis=-1)).mean(axis=0)
    expected = np.interp(3, (1.75, 5.25), rows[[-1, 0]]), np.interp(2, (-1.25, 3.25), columns[[0, -1]])
    assert marked == pytest.approx(expected, abs=3)
    bar = pixels(browser, "#mean .bar")[6]
    assert bar[bar[:, 3] == 255][[0, -1]] == pytest.approx(viridis([0.0, 1.0], bytes=True), abs=8)


def ask(url, path, **headers):
    with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=120)) as connection:
        connection.request("GET", path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read()


def test_the_server_answers_only_for_its_own_page(page):
    assert page.startswith("http://127.0.0.1:")
    assert ask(page, "/", Host="localhost:9000")[0] == 200  # through an SSH tunnel
    assert ask(page, "/api/status", Host="another-site.example")[0] == 403
    assert ask(page, "/api/status?held=many")[0] == 400
    assert {ask(page, path)[0] for path in ("/server.py", "/api/status?robot=1", "/api/map?revision=99")} == {404}


def test_a_result_folder_can_be_watched(result):
    with watching(result) as url:
        status = json.loads(ask(url, "/api/status")[1])
        assert len(status["trail"]["rows"]) == POSES and status["health"]["counts"][ODD_NAME] == 1234
        assert json.loads(ask(url, f"/api/map?revision={status['map']}")[1])["next"] == [2, 3]


def test_a_run_folder_or_a_port_in_use_is_refused_with_the_fix(tmp_path, result, capsys):
    (tmp_path / "commands.csv").write_text("t,v,omega\n0,0,0\n")
    assert main(["watch", str(tmp_path), "--port", "0"]) == 2
    assert "`fieldslap replay` makes them" in capsys.readouterr().err
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["watch", str(result), "--port", str(taken.getsockname()[1])]) == 2
    assert "choose another" in capsys.readouterr().err


def test_a_long_trail_is_thinned_evenly_and_a_page_that_follows_it_stays_in_step():
    trail, held, epoch = Trail(), [], -1
    for number in range(2 * MAX_TRAIL_POSES + 2000):
        trail.add(pose(number))
        if number % 1000 == 999:
            news = trail.since(epoch, len(held))
            held, epoch = held[: news["first"]] + news["rows"], news["epoch"]
    assert [row[0] for row in held] == [pose(n).time_s for n in range(0, 2 * MAX_TRAIL_POSES + 2000, 4)]


@pytest.mark.parametrize("seed", range(4))
def test_the_advised_sample_is_nearly_the_best_by_the_whole_covariance(seed):
    sites_m, length_m, noise = np.arange(20) * 0.25, 1.0, 0.2
    places_m = np.stack(np.meshgrid(sites_m, sites_m), axis=-1).reshape(-1, 2)
    scaled = np.sqrt(2) / length_m * np.linalg.norm(places_m[:, None] - places_m, axis=-1) + 1e-12
    prior = scaled * k1(scaled)  # the Matern covariance that the lattice's prior approximates
    read = np.random.default_rng(seed).choice(400, 25, replace=False)
    covariance = prior - prior[:, read] @ np.linalg.solve(
        prior[np.ix_(read, read)] + noise**2 * np.eye(25), prior[read]
    )
    gain = (covariance**2).sum(axis=0) / (covariance.diagonal() + noise**2)
    sd = np.sqrt(covariance.diagonal()).reshape(1, 20, 20)
    hypotheses = {"a": [WeightedHypothesis(length_m, 1.0, noise, 1.0)]}
    advised_m = best_next_sample(MapSummary(sites_m, sites_m, ("a",), 0 * sd, sd, hypotheses), 0)
    assert gain[(places_m == advised_m).all(axis=1)][0] > 0.85 * gain.max()
