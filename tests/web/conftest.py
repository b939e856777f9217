import pytest
from playwright.sync_api import expect

from tests.support.browser import chromium


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=120_000)
    with chromium() as browser:
        yield browser
    expect.set_options(timeout=5000)
