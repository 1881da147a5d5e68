"""The report's time and size, and the page's times: ``python -m benchmarks.report [STUDY ...]``.

The run and the report are in CPU seconds, with one worker and in a new process, so that drawing
pays for its imports. The page's times need Chromium and Selenium.
"""

import os
import shutil
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from finn.io import Recording, write_recording
from finn.study import run_study
from finn.study._report import PAGE, write_report

FS, SECONDS, N_SUBJECTS = 250, 30, 50
CONDITIONS = ("rest", "left", "right", "both")
CAP = (
    "Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 "
    "PO3 PO4 O1 Oz O2"
)
BANDS = "delta,theta,alpha,beta,gamma"
MAP = {"measure": "time-frequency", "band": (8, 30), "event": ["a", "b"], "baseline": (-1, -0.5)}
STUDIES = {
    "power": {"measure": "power", "bands": "alpha"},
    "network": {"measure": "wpli", "bands": "theta,alpha,beta", "pairs": "all"},
    "everything": {"measure": "power,relative-power,msc,wpli", "bands": BANDS, "by_group": True},
    "map": MAP | {"epoch": (-1, 10)},
    "large-map": MAP | {"epoch": (-1, 109)},
}
# The median of clicks on the map, until what is in sight has been painted.
CLICKS = """const done = arguments[0], times = [];
for (const node of [3, 7, 11, 15, 19, 23, 27]) {
  while (document.querySelector("[aria-busy=true]")) await new Promise(requestAnimationFrame);
  const shape = document.querySelector(`#map-panel [data-node="${node}"]`);
  const start = performance.now();
  shape.dispatchEvent(new Event("click", { bubbles: true }));
  await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
  times.push(performance.now() - start);
}
done(times.sort((a, b) => a - b)[3]);"""


def chromium():
    """A browser without a window, which reaches no host."""
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"]
    flags += ["disable-background-networking", "disable-component-update", "hide-scrollbars"]
    flags += ["host-resolver-rules=MAP * ~NOTFOUND", "disable-dev-shm-usage"]
    flags += ["window-size=1100,900"] + ["no-sandbox"] * (
        hasattr(os, "geteuid") and not os.geteuid()
    )
    for flag in flags:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    os.environ |= {"SE_OFFLINE": "true", "SE_AVOID_STATS": "true"}
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def wait_for(browser, expression):
    from selenium.webdriver.support.wait import WebDriverWait

    return WebDriverWait(browser, 60, 0.02).until(
        lambda _: browser.execute_script(f"return {expression}")
    )


def page_times(page: Path) -> list[float]:
    """Seconds to open it, and to answer a click."""
    with chromium() as browser:
        browser.get("about:blank")
        browser.get(page.as_uri() + "#measure=")
        opened = float(wait_for(browser, "document.body.dataset.ready"))
        return [opened / 1000, browser.execute_async_script(CLICKS) / 1000]


def write_study(folder: Path) -> pd.DataFrame:
    """Noise, to which each further condition adds more of a rhythm that two channels share."""
    rng, names, rows = np.random.default_rng(0), CAP.split(), []
    rhythm = np.sin(2 * np.pi * 10 * np.arange(SECONDS * FS) / FS - np.c_[[0, 1]])
    for subject in range(N_SUBJECTS):
        for level, condition in enumerate(CONDITIONS):
            data = rng.standard_normal((len(names), SECONDS * FS))
            data += rng.standard_normal(SECONDS * FS)
            data[[names.index("C3"), names.index("P4")]] += 0.3 * level * rhythm
            file = folder / f"{subject}_{condition}.vhdr"
            write_recording(Recording(1e-5 * data, FS, names), file)
            rows.append((str(file), f"S{subject}", condition, ["control", "patient"][subject % 2]))
    return pd.DataFrame(rows, columns=["file", "subject", "condition", "group"])


def write_trials(folder: Path, seconds: float) -> pd.DataFrame:
    """Twelve subjects' noise, which compresses worst, with five trials of each event."""
    rng, length = np.random.default_rng(0), round(11 * seconds * 100)
    events = pd.DataFrame(
        {"onset": seconds * np.arange(0.5, 10), "duration": 0, "label": [*"ab"] * 5}
    )
    files = [folder / f"trials{subject}.vhdr" for subject in range(12)]
    for file in files:
        data = 1e-5 * (rng.standard_normal((32, length)) + rng.standard_normal(length))
        write_recording(Recording(data, 100, CAP.split(), events=events), file, overwrite=True)
    return pd.DataFrame({"file": files, "subject": range(12)})


def measure(name: str, table: pd.DataFrame, folder: Path) -> str:
    warnings.simplefilter("ignore")
    options = dict(STUDIES[name])
    if not options.pop("by_group", False):
        table = table.drop(columns="group", errors="ignore")
    start = time.process_time()
    result = run_study(table, **options, workers=1, progress=False)
    analysed = time.process_time()
    folder.mkdir()
    write_report(folder, result)
    drawing, run = time.process_time() - analysed, time.process_time() - start
    n_effects = result.effects.groupby(["measure", "effect"]).ngroups
    size = (folder / PAGE).stat().st_size / 1e6
    sizes = f"{n_effects} | {len(result.effects):,}"
    return f"| `{name}` | {sizes} | {run:.0f} s | {drawing:.2f} s | {size:.1f} MB |"


if __name__ == "__main__":
    print("| Study | Effects | Tests | Whole run | Report | Page | Opening | A click |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        recordings = write_study(Path(scratch))
        for study in sys.argv[1:] or STUDIES:
            epoch, out = STUDIES[study].get("epoch"), Path(scratch, study)
            table = write_trials(Path(scratch), epoch[1] + 3) if epoch else recordings
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                row = process.submit(measure, study, table, out).result()
            print(row, *(f"{each:.2f} s |" for each in page_times(out / PAGE)), flush=True)
