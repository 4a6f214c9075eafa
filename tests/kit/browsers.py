"""Headless Chromium on a fleet's dashboard."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

QUIET = (
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost",
)
DESK, PHONE = {"width": 1280, "height": 800}, {"width": 360, "height": 740}


@contextmanager
def chromium():
    """Yields what opens a link in a profile of its own. No script of any page may fail, or break the policy."""
    problems = []

    def visit(url, viewport=DESK, **options):
        page = browser.new_context(ignore_https_errors=True, viewport=viewport, **options).new_page()
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("console", lambda line: problems.extend([line.text] * ("Content Security Policy" in line.text)))
        page.goto(url)
        return page

    expect.set_options(timeout=30_000)
    with (
        sync_playwright() as driver,
        driver.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET) as browser,
    ):
        yield visit
    assert problems == []
