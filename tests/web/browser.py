"""Chromium, driven headless. It can look up no name, so it reaches nothing but 127.0.0.1."""

import os
import shutil
from contextlib import contextmanager

from selenium import webdriver
from selenium.webdriver.chrome.service import Service

from tests.support import require

LAPTOP, PHONE = (1280, 800), (360, 740)
_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--hide-scrollbars",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


class Browser:
    def __init__(self, driver):
        self.driver = driver

    def open(self, url, screen=LAPTOP):
        self.driver.get("about:blank")
        self.console()
        self.resize(screen)
        self.driver.get(url)

    def resize(self, screen, scale=1):
        width, height = screen
        metrics = {"width": width, "height": height, "deviceScaleFactor": scale, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def each(self, selector, expression):
        """Return a JavaScript expression of `e`, for each matching element."""
        script = f"return [...document.querySelectorAll(arguments[0])].map((e) => {expression})"
        return self.driver.execute_script(script, selector)

    def texts(self, selector):
        """Return the text of the matching elements that are shown."""
        texts = self.each(selector, "e.checkVisibility() ? e.textContent : null")
        return [text for text in texts if text is not None]

    def text(self, selector):
        return "".join(self.texts(selector))

    def overflows(self):
        """Does the page scroll sideways?"""
        return self.each("html", "e.scrollWidth > e.clientWidth")[0]

    def console(self):
        """Return the console's errors and warnings since the last call."""
        return [entry["message"] for entry in self.driver.get_log("browser")]


@contextmanager
def chromium(profile):
    program, driver_program = shutil.which("chromium"), shutil.which("chromedriver")
    require(program and driver_program, "chromium with chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in (*_FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "WARNING"})
    # Given its driver, Selenium downloads nothing.
    with webdriver.Chrome(options, Service(driver_program)) as driver:
        yield Browser(driver)
