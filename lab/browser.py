"""Debian's Chromium, without a window."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from playwright.sync_api import Browser, Page, sync_playwright

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@contextmanager
def chromium() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        # Chromium does not start as root with its sandbox.
        browser = playwright.chromium.launch(
            executable_path="/usr/bin/chromium", args=FLAGS, chromium_sandbox=os.geteuid() != 0
        )
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def visit(browser: Browser, address: str, home: str) -> Iterator[Page]:
    """Opens a page, and fails if it has an error or asks for anything that does not start with `home`."""
    context, faults = browser.new_context(viewport={"width": 1280, "height": 800}), list[str]()
    page = context.new_page()
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("console", lambda line: faults.append(line.text) if "Content Security" in line.text else None)
    page.on("request", lambda it: None if it.url.startswith((home, "data:", "blob:")) else faults.append(it.url))
    try:
        page.goto(address)
        yield page
    finally:
        context.close()
    if faults:
        raise AssertionError(faults)
