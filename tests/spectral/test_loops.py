"""Small jobs run in NumPy and large ones compiled, with the same results."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from finn import spectral
from finn.spectral import _bank, _epoch_wavelets

pytestmark = pytest.mark.slow


def both_moments(data, **options):
    found = spectral.event_related_power(data, 200, freqs=[6, 31, 80], **options)
    return np.stack([found.power, found.itc])


CALLS = {
    "values": lambda x: spectral.cwt(x, 200).values,
    "decimated power": lambda x: spectral.cwt(x, 200, output="power", decimate=7).values,
    "inverse": lambda x: spectral.inverse(spectral.cwt(x, 200)),
    "epochs": lambda x: both_moments(x, decimate=5, pad="zeros"),
    "decibels": lambda x: both_moments(x, times=np.arange(1, 4, 0.064), average="db"),
}


@pytest.mark.parametrize(("dtype", "share"), [(np.float64, 1e-12), (np.float32, 1e-4)])
@pytest.mark.parametrize("name", CALLS)
def test_compiled_loops_agree(name, dtype, share, rng, monkeypatch):
    data = (3 + rng.standard_normal((11, 1000))).astype(dtype)
    plain = CALLS[name](data)
    for module in (_bank, _epoch_wavelets):
        monkeypatch.setattr(module, "_WORTH_COMPILING", 0)
    np.testing.assert_allclose(CALLS[name](data), plain, atol=share * np.nanmax(abs(plain)))


def test_a_short_recording_does_not_load_numba():
    script = """import sys, numpy, finn
x = numpy.random.default_rng(0).standard_normal((2, 5000))
finn.spectral.cwt(x, 250), finn.spectral.event_related_power(x, 250, freqs=[10])
finn.spectral.find_bursts(x, 250, (13, 30)), finn.artifacts.mark_bad_stretches(x, 250)
assert "numba" not in sys.modules"""
    subprocess.run([sys.executable, "-c", script], check=True)


@given(
    n=st.integers(150, 700),
    pad=st.sampled_from(["zeros", "reflect", "edge", "periodic"]),
    first=st.floats(0, 0.7),
    spacing=st.floats(0.004, 0.3),
)
@settings(max_examples=30, deadline=None, derandomize=True)
def test_one_frame_for_each_epoch_gives_the_cwt(n, pad, first, spacing):
    data = 5 + np.random.default_rng(n).standard_normal((3, n))
    options = {"freqs": [9, 20, 70], "wavelet": spectral.Morlet(), "pad": pad}
    samples = np.round(200 * np.arange(first, (n - 1) / 200, spacing)).astype(int)
    found = spectral.event_related_power(data, 200, times=samples / 200, **options).power
    expected = spectral.cwt(data, 200, output="power", **options).values.mean(axis=0)
    np.testing.assert_allclose(found, expected[:, samples], atol=1e-9 * expected.max())
