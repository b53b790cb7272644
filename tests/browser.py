"""Headless Chromium, and ``wsar-label`` in a process of its own."""

import shutil
import subprocess
import sys
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright


@contextmanager
def chromium():
    """Its pages may throw nothing, and ask for nothing from elsewhere."""
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        context = playwright.chromium.launch(executable_path=program).new_context(
            viewport={"width": 1360, "height": 780}
        )
        faults, own = [], ("http://127.0.0.1:", "file:", "data:", "about:")
        context.on("weberror", lambda error: faults.append(error.error))
        context.on("request", lambda sent: sent.url.startswith(own) or faults.append(sent.url))
        context.on("dialog", lambda dialog: faults.append(dialog.message))
        yield context
        assert not faults


@contextmanager
def served(root, *arguments):
    """Gives the address. It ends as by ``kill -9``."""
    command = [sys.executable, "-c", "from torch_wsar.cli.label import main; main()"]
    with subprocess.Popen(
        [*command, f"data.root={root}", "open=false", *arguments], stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            yield next(line.strip() for line in server.stdout if line.startswith("http"))
        finally:
            server.kill()


def visit(context, address):
    page = context.new_page()
    page.goto(address)
    page.wait_for_selector("body[data-ready]")
    return page


def point(page, time, lane=None):
    """Where a time is on the screen: on the signal, or in the lane with this title."""
    area = page.locator(".overlay").bounding_box()
    row = page.locator(f".gutter div[title='{lane}']").bounding_box() if lane else area
    return area["x"] + page.evaluate("time => viewer.pixel(time)", time), row["y"] + 12


def settle(page):
    page.evaluate("async () => { await viewer.queue; await viewer.fetching; }")


def drag(page, start, end, lane=None):
    page.mouse.move(*point(page, start, lane))
    page.mouse.down()
    page.mouse.move(*point(page, end, lane), steps=3)
    page.mouse.up()
    settle(page)


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)
    settle(page)


def tap(page, time, key):
    page.mouse.click(*point(page, time))
    press(page, key)


def open_recording(page, name):
    page.get_by_title(name, exact=True).click()
    page.wait_for_function("name => viewer.recording.name === name && viewer.recording.lanes", arg=name)
    settle(page)
