"""Graph measures, and why they are divided by those of shuffled weights.

Without a file, three groups of networks are simulated: controls, a group whose links are all 50%
stronger, and one whose modules are sharper. With a recording, its alpha wPLI is the network.
"""

import numpy as np
from matplotlib import pyplot
from scipy import stats

from finn import graphs, sfc
from finn.cli._demos import Demo

MEASURES = ["clustering", "path-length", "modularity"]
GROUPS = {"controls": (1, 2), "stronger": (1.5, 2), "sharper": (1, 3)}  # gain, within ÷ between


def simulated(gain, contrast, rng):
    module = np.arange(20) // 5
    weights = rng.gamma(3, size=(12, 20, 20)) * np.where(module == module[:, None], contrast, 1)
    weights += weights.swapaxes(1, 2)
    return 0.2 * gain * rng.lognormal(0, 0.1, (12, 1, 1)) * weights / weights.mean()


demo = Demo(__doc__)
if demo.file:
    recording = demo.read()
    wpli = sfc.weighted_phase_lag_index(recording.data, recording.fs, band=(8, 13))
    labels, weights = ["your recording"], wpli.values[None, None]
else:
    rng = np.random.default_rng(0)
    labels, weights = list(GROUPS), np.array([simulated(*each, rng) for each in GROUPS.values()])

results = {
    "as it is": graphs.graph_measures(weights, MEASURES, rng=0),
    "÷ shuffled": graphs.graph_measures(weights, MEASURES, n_null=20, rng=0),
}
figure, axes = pyplot.subplots(2, len(MEASURES), figsize=(10, 5.5), layout="constrained")
p = {}
for row, (kind, found) in zip(axes, results.items(), strict=True):
    for ax, name in zip(row, MEASURES, strict=True):
        values = found[name].reshape(*weights.shape[:2], -1).mean(axis=2)  # over the nodes
        p[kind, name] = [stats.ttest_ind(values[0], group).pvalue for group in values[1:]]
        tests = [f"{label} p = {x:.2g}" for label, x in zip(labels[1:], p[kind, name], strict=True)]
        print(f"{name}, {kind}: {values[0].mean():.3g}", *tests, sep="; ")
        for place, group in enumerate(values):
            ax.plot(place + np.linspace(-0.15, 0.15, len(group)), group, "o", markersize=4)
        ax.set_xticks(range(len(labels)), labels)
        ax.set(title=f"{name}, {kind}", xlim=(-0.6, len(labels) - 0.4))
demo.save(figure)
