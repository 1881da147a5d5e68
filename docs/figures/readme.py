"""Draws readme.png from the README's example, and study.png from ``finn demo``."""

import re
import tempfile
from contextlib import chdir
from pathlib import Path

from PIL import Image

from finn.cli import main

HERE = Path(__file__).resolve().parent

example = re.search(
    r"```python\n(.*?)```", (HERE / "../../README.md").read_text("utf-8"), re.DOTALL
)
with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
    exec(example[1])
    main(["demo", "--out", "."])
    for source, name in [("network.png", "readme.png"), ("topoplot.png", "study.png")]:
        with Image.open(source) as picture:
            picture.thumbnail((560, 560))
            picture.save(HERE / name)
