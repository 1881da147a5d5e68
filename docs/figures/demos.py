"""Draws the figures that are those of the demos of the same names."""

import subprocess
import sys
from pathlib import Path

here = Path(__file__).resolve().parent
for name in ("cortex", "events", "graphs", "spikes"):
    subprocess.run([sys.executable, here.parents[1] / "demo" / f"{name}.py"], cwd=here, check=True)
