import numpy as np
import pytest
from mne.preprocessing import infomax as by_mne

from finn.artifacts._infomax import infomax


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_peaked_and_flat_sources_are_found_as_by_mne(seed):
    rng, n = np.random.default_rng(seed), 10_000
    hum = np.sin(2 * np.pi * np.arange(n) / 4.01)
    sources = np.vstack([rng.laplace(size=(4, n)), rng.uniform(-1, 1, n), hum])
    mixed = rng.standard_normal((6, 6)) @ (sources - sources.mean(axis=1, keepdims=True))
    white = np.linalg.svd(mixed, full_matrices=False)[2] * np.sqrt(n)
    found = infomax(white, rng) @ white
    theirs = by_mne(white.T, extended=True, rng=seed, verbose="error") @ white
    for expected in (sources, theirs):
        assert np.abs(np.corrcoef(found, expected)[:6, 6:]).max(axis=0).min() > 0.995
