"""Why the effect must vary by subject."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

from finn import io, statistics
from finn.cli._demos import Demo

demo = Demo(__doc__, "a table of value, subject and two conditions, with many rows for each")
if demo.file:
    table = io.read_table(demo.file, required=["value", "subject", "condition"])
else:
    rng = np.random.default_rng(0)
    subject, on = np.repeat(np.arange(12), 40), np.tile([0, 1], 240)
    levels, effects = rng.normal(10, 2, 12), rng.normal(1.5, 1, 12)
    value = levels[subject] + effects[subject] * on + rng.standard_normal(480)
    table = pd.DataFrame(
        {"value": value, "subject": subject, "condition": np.where(on, "on", "off")}
    )

model = statistics.glmm(table, "value ~ condition + (1 + condition | subject)", test="robust")
too_simple = statistics.glmm(table, "value ~ condition + (1 | subject)", test="satterthwaite")
print(model)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 4), layout="constrained")
means = table.groupby(["condition", "subject"])["value"].mean().unstack()
left.plot(means.index, means, "o-", color="0.4", linewidth=1)
left.set(ylabel="Each subject's mean", xmargin=0.3)
for label, fitted in {"(1 + condition | subject)": model, "(1 | subject)": too_simple}.items():
    effect = fitted.coefficients.iloc[1]
    right.errorbar([label], effect["estimate"], effect["upper"] - effect["estimate"], fmt="o")
right.axhline(0, color="0.6")
right.set(ylabel="Effect and its 95% interval", xmargin=0.6)
demo.save(figure)
