"""The two results that average windows of the field: coherence and the triggered average."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from finn.spikes import _average, _coherence, spike_field_coherence, spike_triggered_average

FS = 200
FIELD = np.random.default_rng(0).standard_normal((2, 4100))
SAMPLES = np.random.default_rng(1).integers(0, 4100, (20, 300))
SPIKES = dict(enumerate(SAMPLES / FS))


@pytest.mark.parametrize("window", [1, 0.505])
def test_coherence_is_scipys(window, monkeypatch):
    monkeypatch.setattr(_coherence, "_VALUES_AT_ONCE", 20_000)
    counts = np.array([np.bincount(each, minlength=4100) for each in SAMPLES], float)
    options = {"nperseg": round(window * FS), "noverlap": 0}
    freqs, squared = signal.coherence(counts[:, None], FIELD, FS, **options)
    found = spike_field_coherence(SPIKES, FIELD, FS, window=window, electrodes={})
    np.testing.assert_allclose(found.freqs, freqs)
    np.testing.assert_allclose(found.values, np.sqrt(squared), atol=1e-12)
    part = spike_field_coherence(SPIKES, FIELD, FS, window=window, freq_range=(10, 20))
    np.testing.assert_allclose(part.values, found.values[..., (freqs >= 10) & (freqs <= 20)])


def test_a_window_with_a_gap_is_left_out_with_its_spikes():
    field = FIELD.copy()
    field[0, 3900] = np.nan
    found = spike_field_coherence({**SPIKES, "silent": []}, field, FS)
    shorter = spike_field_coherence(SPIKES, FIELD[:, :3800], FS)
    np.testing.assert_allclose(found.values[:-1, 0], shorter.values[:, 0])
    assert found.n_windows.tolist() == [19, 20]
    assert found.n_left_out[0].tolist() == [(SAMPLES[0] >= stop).sum() for stop in (3800, 4000)]
    assert np.isnan(found.values[-1]).all()


def test_the_textbook_cell_coheres_at_45_hz_and_not_at_the_stronger_10(kramer):
    found = spike_field_coherence(*kramer, 1000)
    np.testing.assert_allclose(found.values[0, 0, [45, 10]], [0.74, 0.08], atol=0.01)
    assert list(found.to_frame())[:4] == ["unit", "channel", "freq", "value"]


@settings(max_examples=15)
@given(first=st.integers(-300, 300), length=st.integers(1, 200), gap=st.integers(0, 4099))
def test_the_average_is_that_of_the_whole_windows(first, length, gap):
    field = np.pad(FIELD, ((0, 0), (500, 500)), constant_values=np.nan)
    field[1, 500 + gap] = np.nan
    windows = field[:, 500 + first + SAMPLES[..., None] + np.arange(length)].swapaxes(0, 1)
    is_whole = np.isfinite(windows).all(axis=-1, keepdims=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_average, "_VALUES_AT_ONCE", 1000)
        span = first / FS, (first + length) / FS
        found = spike_triggered_average(SPIKES, field[:, 500:-500], FS, *span)
    np.testing.assert_allclose(found.values, windows.mean(axis=2, where=is_whole), atol=1e-12)
    np.testing.assert_allclose(found.times, (first + np.arange(length)) / FS)
    np.testing.assert_array_equal(found.n_left_out, (~is_whole).sum(axis=(2, 3)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spike_field_coherence(SPIKES, FIELD, FS, window=15), "always 1"),
        (lambda: spike_field_coherence(SPIKES, FIELD, FS, freq_range=(1.2, 1.4)), "none of"),
        (lambda: spike_triggered_average(SPIKES, FIELD, FS, 0.1, -0.1), "in order"),
        (lambda: spike_triggered_average(SPIKES, FIELD, FS, -100, 100), "must be seconds"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
