"""Headless Chromium, and a `fieldslap watch` for it to look at."""

import contextlib
import os
import re
import shutil
import signal
import subprocess

from selenium import webdriver
from selenium.webdriver.support.ui import WebDriverWait

from tests.support import FIELDSLAP, require

_FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"


class Browser(webdriver.Chrome):
    def __init__(self):
        chromium, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
        require(chromium and driver, "needs chromium and chromium-driver")
        options = webdriver.ChromeOptions()
        options.binary_location = chromium
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        for flag in (*_FLAGS.split(), "--disable-component-update", "--disable-dev-shm-usage", "--hide-scrollbars"):
            options.add_argument(flag)
        options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")  # no internet
        if os.geteuid() == 0:
            options.add_argument("--no-sandbox")
        super().__init__(options, webdriver.ChromeService(driver))

    def screen(self, width, height, scale=1, scheme="dark"):
        metrics = {"width": width, "height": height, "deviceScaleFactor": scale, "mobile": width < 600}
        self.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        self.execute_cdp_cmd(
            "Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": scheme}]}
        )

    def js(self, expression, *arguments):
        return self.execute_script(f"return {expression}", *arguments)

    def texts(self, selector):
        return self.js("[...document.querySelectorAll(arguments[0])].map((each) => each.textContent)", selector)

    def until(self, condition):
        return WebDriverWait(self, 120, 0.1).until(lambda _: condition())

    def shows(self, selector, pattern):
        """Wait for text that matches, and return the match."""
        return self.until(lambda: re.search(pattern, " ".join(self.texts(selector))))

    def click(self, selector):
        self.find_element("css selector", selector).click()

    def touch(self, *moments):
        """Each moment is a list of the fingers' places on the screen. They are lifted after the last."""
        kinds = ["touchStart", *["touchMove"] * (len(moments) - 1), "touchEnd"]
        for kind, places in zip(kinds, [*moments, []], strict=True):
            points = [{"x": x, "y": y, "id": finger} for finger, (x, y) in enumerate(places)]
            self.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    def box(self, selector):
        return self.js("document.querySelector(arguments[0]).getBoundingClientRect().toJSON()", selector)

    def fits(self, width):
        """A phone widens its layout to a page that overflows, so this compares with the width that was asked for."""
        return self.js("document.documentElement.scrollWidth") <= width

    def complaints(self):
        """Script errors, failed requests and breaches of the page's content policy since the last call."""
        return [entry["message"] for entry in self.get_log("browser") if entry["level"] == "SEVERE"]


@contextlib.contextmanager
def watching(*words):
    """The address of the real command's page. Ctrl-C must then end it cleanly."""
    command = [*FIELDSLAP, "watch", *map(str, words), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield re.search(r"http://\S+", process.stdout.readline())[0]
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
        finally:
            process.kill()
