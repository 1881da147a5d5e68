"""The whole pipeline, step by step on plain arrays: which channels follow C3 more in the task?

``finn study`` does the same in one command, with more checks and a report.
"""

from pathlib import Path

import numpy as np

from finn import artifacts, filters, io, sfc, simulate, statistics, visualization
from finn.cli._demos import Demo

demo = Demo(
    __doc__,
    "a table of recordings with the columns file, subject and condition",
    seed=("C3", "the channel that leads (default: C3)"),
    mains=(50.0, "its frequency in Hz (default: 50)"),
)
if demo.file:
    rows = io.read_table(demo.file, required=["file", "subject", "condition"])
    files = [Path(demo.file).parent / file for file in rows["file"]]
    first = demo.read(files[0], lazy=True)
    names = [name for name, kind in zip(first.names, first.types, strict=True) if kind == "eeg"]
    fs, seed = first.fs, demo.read(files[0], channels=[demo.options.seed]).names[0]
    signals = (demo.read(file, channels=names).data for file in files)
    recordings = zip(signals, rows["subject"], rows["condition"], strict=True)
else:
    study = simulate.study(n_subjects=10, rng=1)
    fs, names, seed = study.fs, study.names, demo.options.seed
    recordings = [(each.data, each.subject, each.condition) for each in study.recordings]
    print("Planted:", *sorted(study.targets))
pairs = [(names.index(seed), channel) for channel in range(len(names))]

values, table = [], {"subject": [], "condition": []}
for data, subject, condition in recordings:
    found = artifacts.find_bad_channels(data, fs, names=names, analysed=[(13, 30)])
    if seed in found.bad_names:
        continue
    data = artifacts.mark_dropouts(data, fs)
    data = filters.notch(filters.highpass(data, fs, 1), fs, demo.options.mains)

    dac = sfc.directional_absolute_coherency(data, fs, band=(13, 30), pairs=pairs, block=10)
    blocks = np.where(dac.masked, 0, dac.values)  # a masked value means no lagged coupling
    blocks[:, [*found.bad, names.index(seed)]] = np.nan

    values.append(blocks)
    table["subject"] += [subject] * len(blocks)
    table["condition"] += [condition] * len(blocks)

formula = "dac ~ condition + (1 + condition | subject)"
model = statistics.glmm_map(np.concatenate(values), table, formula, test="robust")
effect = len(model.effects) - 1
significant = sorted(np.array(names)[model.p_corrected[effect] < 0.05].tolist())
print("Found:  ", *significant)

ax = visualization.topoplot(
    model.estimate[effect],
    names,
    p=model.p[effect],
    p_corrected=model.p_corrected[effect],
    label=f"DAC from {seed}: {model.effects[effect]}",
)
demo.save(ax.figure)
