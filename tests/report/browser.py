"""Opening a report in Chromium, wide, on a tablet, on a phone and as printed."""

import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

# Without these, Chromium itself calls home.
FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
# The last is A4 less the page's margins.
VIEWS = [("screen", 1400), ("screen", 820), ("screen", 360), ("print", 680)]
SPILLING = """() => [...document.querySelectorAll("html, body, body *")]
    .filter(x => x.getBoundingClientRect().right > document.documentElement.clientWidth + 1
        || (x.clientWidth && x.scrollWidth > x.clientWidth + 1))
    .map(x => `${x.tagName} ${x.innerText.slice(0, 40)}`)"""
BROKEN = "() => [...document.images].filter(x => !x.naturalWidth || !x.alt).map(x => x.alt)"


def chromium():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if found is None:
        (pytest.fail if os.environ.get("REQUIRE_BROWSER") else pytest.skip)("no chromium on PATH")
    return found


def faults(file):
    """List what overflows, what the console says, and all that is loaded beside the file."""
    found, address, program = [], file.resolve().as_uri(), chromium()

    def load(route):
        if route.request.url == address:
            return route.continue_()
        found.append(f"loads {route.request.url}")
        return route.abort()

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program, args=FLAGS).new_page()
        page.route("**/*", load)
        page.on("console", lambda message: found.append(f"console: {message.text}"))
        page.on("pageerror", lambda error: found.append(f"console: {error}"))
        page.goto(address)
        found += [f"broken image: {x}" for x in page.evaluate(BROKEN)]
        for media, width in VIEWS:
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 900})
            found += [f"overflows {media} {width}: {x}" for x in page.evaluate(SPILLING)]
    return found
