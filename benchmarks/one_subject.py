"""How often the test of one subject is wrong, when its values drift and nothing else happens.

python -m benchmarks.one_subject
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from finn.core.errors import collect_warnings
from finn.statistics import glmm_map
from finn.study._one_subject import with_units

N_EPOCHS, N_STUDIES = 120, 4000
rng = np.random.default_rng(0)


def white() -> np.ndarray:
    return rng.standard_normal((N_EPOCHS, N_STUDIES))


def wandering(epochs: float) -> np.ndarray:
    """With the noise's variance, and a memory of so many epochs."""
    kept, steps = np.exp(-1 / epochs), white()
    steps[1:] *= np.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], steps, axis=0)


DRIFTS = {
    "None": lambda: 0,
    "Memory of 3 epochs": lambda: wandering(3),
    "Of 20 epochs": lambda: wandering(20),
    "Random walk": lambda: 0.3 * white().cumsum(axis=0),
    "Steady rise": lambda: np.linspace(0, 6, N_EPOCHS)[:, None],
}
ORDERS = {
    "Mixed trials, 1 to 4": rng.choice(["a", "b"], N_EPOCHS, p=[0.8, 0.2]),
    **{f"{n} blocks": np.repeat(["a", "b"] * (n // 2), N_EPOCHS // n) for n in (12, 6, 4, 2)},
}

if __name__ == "__main__":
    print("| Order |", " | ".join(DRIFTS), "|\n|" + "---|" * (len(DRIFTS) + 1))
    for name, order in ORDERS.items():
        rows = pd.DataFrame({"file": "f", "subject": "s", "condition": order}).astype("category")
        rows, rates = with_units(rows, ["condition"]), []
        is_mixed = rows.groupby("subject")["condition"].nunique().max() > 1
        formula = f"value ~ condition + (1{' + condition' * int(is_mixed)} | subject)"
        for drift in DRIFTS.values():
            with collect_warnings():
                p = glmm_map(drift() + white(), rows, formula, progress=False).p[1]
            rates.append(f"{(p < 0.05).mean():.1%}")
        print(f"| {name} |", " | ".join(rates), "|")
