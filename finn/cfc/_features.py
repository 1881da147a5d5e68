"""What the metrics multiply: see `Features`."""

import numpy as np

from finn.basic import analytic_signal
from finn.core.types import Array

FLAT = 1e-6
"""An envelope that varies by less than this share of its mean varies by rounding alone."""


def as_they_are(values: Array, kept: Array) -> Array:
    return values.reshape(len(values), 1, -1).compress(kept.ravel(), axis=-1)


def unit_vectors(analytic: Array, kept: Array) -> Array:
    """The cosine and sine of the phase; both 0 at a sample that has none."""
    samples = as_they_are(analytic, kept)
    vectors, lengths = np.concatenate([samples.real, samples.imag], axis=1), np.abs(samples)
    return np.divide(vectors, lengths, out=vectors, where=lengths > 0)


def envelope_unit_vectors(envelopes: Array, kept: Array) -> Array:
    """The cosine and sine of the envelope's own phase. The envelope is NaN in its gaps."""
    samples = as_they_are(envelopes, kept)
    centred = envelopes - samples.mean(axis=-1, keepdims=True)
    # Trials of a few samples must not be taken for a transposed array: hence the extra axis.
    vectors = unit_vectors(analytic_signal(centred[:, :, None], workers=1, progress=False), kept)
    vectors[_is_flat(samples)] = np.nan
    return vectors


def phase_normal_scores(slow: Array, kept: Array) -> Array:
    return _normal_scores(unit_vectors(slow, kept))


def envelope_normal_scores(envelopes: Array, kept: Array) -> Array:
    samples = as_they_are(envelopes, kept)
    scores = _normal_scores(samples)
    scores[_is_flat(samples)] = np.nan
    return scores


def _normal_scores(values: Array) -> Array:
    """Replace each value by the standard normal quantile of its rank."""
    from scipy.special import ndtri

    n = values.shape[-1]
    scores = np.empty_like(values)
    np.put_along_axis(scores, values.argsort(), ndtri(np.arange(1, n + 1) / (n + 1)), axis=-1)
    return scores


def _is_flat(samples: Array) -> Array:
    return samples.std(axis=-1)[:, 0] <= FLAT * samples.mean(axis=-1)[:, 0]
