"""How often the surrogate tests of finn.sfc reject independent 1/f noise.

Run as ``python -m benchmarks.surrogate_rates``.

Pooled over msc, imcoh, wpli and plv, in 200 sets of 5 channels, at 13-30 Hz, with windows of 1 s
and 99 surrogates:

| Data | p ≤ 0.05 | p ≤ 0.01 | Any corrected p ≤ 0.05 |
|---|---|---|---|
| 5 s | 4.6% | 0.9% | 4.6% |
| 60 s | 5.2% | 1.1% | 5.0% |
| 60 s, windows overlap by 75% | 5.1% | 0.9% | 3.9% |
| 20 s, windows overlap by 75% | 5.0% | 1.0% | 5.5% |
| 30 epochs of 2 s, windows overlap by 75% | 5.1% | 1.1% | 5.6% |
"""

import numpy as np

from finn import sfc, simulate

FS, METRICS, N_FAMILIES = 100, ["msc", "imcoh", "wpli", "plv"], 200
CASES = {
    "5 s": ((500,), {}),
    "60 s": ((6000,), {}),
    "60 s, windows overlap by 75%": ((6000,), {"step": 0.25}),
    "20 s, windows overlap by 75%": ((2000,), {"step": 0.25}),
    "30 epochs of 2 s, windows overlap by 75%": ((30, 200), {"window": 1, "step": 0.25}),
}

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    upper = np.triu_indices(5, 1)
    print("| Data | p ≤ 0.05 | p ≤ 0.01 | Any corrected p ≤ 0.05 |\n|---|---|---|---|")
    for case, (shape, options) in CASES.items():
        p, corrected = [], []
        for _ in range(N_FAMILIES):
            data = np.moveaxis(simulate.pink_noise((5, *shape), rng=rng), 0, -2)
            found = sfc.connectivity(
                data, FS, metrics=METRICS, band=(13, 30), n_surrogates=99, rng=rng, **options
            )
            p.append([result.p[upper] for result in found.values()])
            corrected.append([result.p_corrected[upper].min() for result in found.values()])
        rates = np.less_equal(p, 0.05), np.less_equal(p, 0.01), np.less_equal(corrected, 0.05)
        print(f"| {case} | {' | '.join(f'{rate.mean():.1%}' for rate in rates)} |", flush=True)
