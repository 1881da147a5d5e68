"""One job for each subject, of which one hangs at first and one is broken."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib import pyplot

from finn import filters, parallel, simulate
from finn.cli._demos import Demo

demo = Demo(__doc__, "a recording, whose first two channels are one more job")
true_coherence = [0.1, 0.3, 0.5, 2.0, 0.7, 0.9]


def analyse(subject, coherence, folder):
    if subject == 1 and not (folder / "hung").exists():
        (folder / "hung").touch()
        time.sleep(3600)
    return beta_coupling(simulate.zero_lag_mixing(600, 200, coherence=coherence, rng=subject), 200)


def beta_coupling(pair, fs):
    return np.corrcoef(filters.bandpass(pair, fs, 13, 30))[0, 1] ** 2


with TemporaryDirectory() as scratch:
    jobs = [(subject, each, Path(scratch)) for subject, each in enumerate(true_coherence)]
    results = parallel.timed_pool(analyse, jobs, lifetime=5, on_error="collect")

figure, ax = pyplot.subplots(figsize=(4.5, 4), layout="constrained")
for truth, result in zip(true_coherence, results, strict=True):
    if isinstance(result, parallel.JobError):
        print(str(result).splitlines()[0])
    else:
        ax.plot(truth, result, "C0o")
if demo.file:
    recording = demo.read(channels=[0, 1])
    (own,) = parallel.timed_pool(beta_coupling, [(recording.data, recording.fs)])
    print(f"{demo.file}: {own:.2f}")
    ax.axhline(own, color="0.3", linestyle="--")
ax.axline((0, 0), slope=1, color="0.7", zorder=0)
ax.set(xlabel="True coherence", ylabel="Squared correlation in beta", xlim=(0, 1), ylim=(0, 1))
demo.save(figure)
