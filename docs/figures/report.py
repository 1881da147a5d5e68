"""Draws report.png: the report of ``finn demo``, in two columns. Needs Chromium and Selenium.

Run as ``python -m docs.figures.report``.
"""

import base64
import io
import tempfile
from pathlib import Path

from PIL import Image

from benchmarks.report import chromium, wait_for
from finn.cli import main

WIDTH = 1100


def top(browser, selector, index=0):
    return browser.find_elements("css selector", selector)[index].rect["y"]


def picture(browser, start, stop):
    clip = {"x": 0, "y": start, "width": WIDTH, "height": stop - start, "scale": 1}
    request = {"clip": clip, "captureBeyondViewport": True}
    shot = browser.execute_cdp_cmd("Page.captureScreenshot", request)
    return Image.open(io.BytesIO(base64.b64decode(shot["data"])))


with tempfile.TemporaryDirectory() as scratch, chromium() as browser:
    main(["demo", "--out", scratch])
    browser.get(Path(scratch, "report.html").as_uri())
    wait_for(browser, "document.querySelector('[aria-busy=false]')")
    columns = [
        [
            (0, top(browser, "nav") - 5),
            (top(browser, "#table-title"), top(browser, "#cells tr", 9)),
        ],
        [(top(browser, "#choice") - 10, top(browser, "#lookup > p.quiet"))],
    ]
    columns = [[picture(browser, *part) for part in column] for column in columns]

height = max(sum(part.height for part in column) for column in columns)
whole = Image.new("RGB", (2 * WIDTH, height), "white")
for index, column in enumerate(columns):
    above = 0
    for part in column:
        whole.paste(part, (index * WIDTH, above))
        above += part.height
whole.save(Path(__file__).with_suffix(".png"), optimize=True)
