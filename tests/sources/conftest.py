import numpy as np
import pytest

from benchmarks import source_errors
from finn import sources
from finn.sources._anatomy import labelled_cortex
from finn.sources._template import template_forward
from tests.helmet import helmet


@pytest.fixture(scope="session")
def head():
    return source_errors.cap(64)


@pytest.fixture(scope="session")
def forward(head):
    """MNE's own, for every eighth source, with a skull that conducts twice as well."""
    points = labelled_cortex(2562)[0][::8]
    return template_forward(source_errors.other_layers(), head.electrodes, points)


@pytest.fixture(scope="session")
def small(forward):
    return sources.head_from_mne(forward)


@pytest.fixture(scope="session")
def meg(forward):
    """An Info and a Forward: 40 magnetometers and 80 gradiometers around a sphere."""
    return helmet(40, forward["src"].copy())


@pytest.fixture(scope="session")
def record():
    """Gives (channels, samples) from every source of a head, with noise on the sensors."""

    def recorded(head, seed, n_samples=2000):
        rng, types = np.random.default_rng(seed), np.array(head.types)
        fields = head.leadfield[:, ::3].reshape(len(types), -1)
        data = 1e-9 * fields * rng.lognormal(0, 1, fields.shape[1])
        data = data @ rng.standard_normal((fields.shape[1], n_samples))
        levels = np.array([data[types == kind].std() for kind in types])
        return data + 0.1 * levels[:, None] * rng.standard_normal(data.shape)

    return recorded
