"""Runs the examples of a page, for the tests.

``python -m docs.examples [PAGE ...]`` renews the output and the figures that the tutorials show.
"""

import io
import re
import shlex
import shutil
import sys
import tempfile
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

from matplotlib import pyplot

from finn.cli import main

DOCS = Path(__file__).resolve().parent
TUTORIALS = sorted(DOCS.glob("tutorial-*.md"))
# A block of text right after an example is what it prints.
EXAMPLE = re.compile(
    r"^(?P<public><!-- needs the public recordings -->\n)?"
    r"```(?P<language>python|sh)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```)?",
    re.DOTALL | re.MULTILINE,
)


def run_command(command):
    program, *arguments = shlex.split(command.replace("\\\n", " "))
    if program != "finn" or main(arguments):
        raise RuntimeError(f"This failed: {command}")


def run_examples(page):
    """Yield each example that needs no public data, and what it printed.

    Commands run only in tutorials.
    """
    text, variables = page.read_text("utf-8"), {"__name__": "example"}
    for example in EXAMPLE.finditer(text):
        with redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
            if example["public"]:
                continue
            if example["language"] == "python":
                lines_above = "\n" * text.count("\n", 0, example.start("code"))
                exec(compile(lines_above + example["code"], page, "exec"), variables)
            elif page in TUTORIALS:
                run_command(example["code"])
            else:
                continue
        yield example, re.sub(r" +$", "", printed.getvalue(), flags=re.MULTILINE)
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def figures_of(page):
    """What a tutorial saves as x.png, it shows as figures/tutorial-x.png."""
    return re.findall(r"\(figures/tutorial-(.*?\.png)\)", page.read_text("utf-8"))


def renew(page):
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for example, printed in reversed(list(run_examples(page))):
            if example["shown"] is not None:
                text = text[: example.start("shown")] + printed + text[example.end("shown") :]
        for name in figures_of(page):
            shutil.copy(name, DOCS / "figures" / f"tutorial-{name}")
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for tutorial in [Path(name).resolve() for name in sys.argv[1:]] or TUTORIALS:
        renew(tutorial)
