"""Headless Chromium, kept off the network."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def chromium():
    names = ("chromium", "chromium-browser", "google-chrome")
    executable = next(filter(None, map(shutil.which, names)), None)
    if executable is None:
        pytest.skip("needs Chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=QUIET)
        yield browser
        browser.close()


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def playing(page):
    page.locator(".overlay .path").first.wait_for(state="attached")


@contextmanager
def opened(browser, path):
    """A file's page in a fresh profile, offline."""
    with visited(browser, Path(path).as_uri(), Path(path).parent.as_uri(), offline=True) as page:
        yield page


@contextmanager
def visited(browser, url, home=None, **options):
    """The page in a fresh profile. It fails on a script error, a dialog or a request that leaves `home`."""
    home = home or url.rpartition("/")[0] + "/"
    context = browser.new_context(**{"viewport": {"width": 1440, "height": 900}} | options)
    context.set_default_timeout(120_000)
    page = context.new_page()
    faults, requests = [], []
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: requests.append(request.url))
    try:
        page.goto(url)
        yield page
    finally:
        context.close()
    assert faults == []
    assert [url for url in requests if not url.startswith((home, "data:", "blob:"))] == []
