"""Draws cortex.png and graphs.png, which are the figures of the demos of those names."""

import subprocess
import sys
from pathlib import Path

here = Path(__file__).resolve().parent
for name in ("cortex", "graphs"):
    subprocess.run([sys.executable, here.parents[1] / "demo" / f"{name}.py"], cwd=here, check=True)
