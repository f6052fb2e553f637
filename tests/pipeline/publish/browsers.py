"""Opens a report in the machine's own Chromium or Firefox, through one Playwright API."""

import shutil
from contextlib import contextmanager
from urllib.parse import unquote

import pytest

PHONE = {"width": 390, "height": 844}
PROGRAMS = {"chromium": ("chromium", "chromium-browser"), "firefox": ("firefox-esr", "firefox")}
QUIET_CHROMIUM = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
QUIET_FIREFOX = {
    # Playwright's profile turns off updates and uploads. With no names and no proxy, what is left cannot connect.
    "network.dns.disabled": True,
    "network.proxy.type": 0,
    "network.trr.mode": 5,
    "network.captive-portal-service.enabled": False,
    "toolkit.telemetry.unified": False,
    "dom.push.connection.enabled": False,
    # Playwright loosens this, and a reader's Firefox does not.
    "security.fileuri.strict_origin_policy": True,
    # Playwright's `reduced_motion` does not reach a stock Firefox.
    "ui.prefersReducedMotion": 1,
}


def launch(driver, name):
    program = next(filter(None, map(shutil.which, PROGRAMS[name])), None) or pytest.skip(f"{name} is not installed")
    if name == "chromium":
        return driver.chromium.launch(executable_path=program, args=QUIET_CHROMIUM)
    # This channel speaks WebDriver BiDi, so it needs no patched Firefox.
    return driver.firefox.launch(channel="moz-firefox", executable_path=program, firefox_user_prefs=QUIET_FIREFOX)


@contextmanager
def opened(browser, run, link="", width=1360, height=900, tiles=None):
    """Fails if the page asks for anything but itself, complains, or opens a dialog. Tile requests go to `tiles`."""
    page = browser.new_page(viewport={"width": width, "height": height}, reduced_motion="reduce")
    page.set_default_timeout(60_000)
    address = (run / "report.html").as_uri()
    requests, trouble = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(f"{error.message}\n{error.stack}"))
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    if tiles is not None:
        blank = {"content_type": "image/svg+xml", "body": '<svg xmlns="http://www.w3.org/2000/svg"/>'}
        page.route("https://tiles.test/**", lambda route: (tiles.append(route.request.url), route.fulfill(**blank)))
    try:
        page.goto(address + link)
        while not trouble and not page.locator("body[data-ready]").count():
            page.wait_for_timeout(20)
        assert not trouble, trouble
        yield page
        # An error thrown by the last action arrives before this answer does.
        page.evaluate("new Promise(done => setTimeout(done))")
    finally:
        page.close()
    assert not trouble, trouble
    allowed = ("data:", "blob:", *(["https://tiles.test/"] if tiles is not None else []))
    elsewhere = [url for url in requests if not url.startswith(allowed)]
    assert {unquote(url.partition("#")[0]) for url in elsewhere} <= {unquote(address)}, elsewhere
