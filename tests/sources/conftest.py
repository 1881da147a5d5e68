import mne
import numpy as np
import pytest

from benchmarks import source_errors
from finn import sources
from finn.sources._anatomy import labelled_cortex
from finn.sources._template import template_forward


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
    rng, centre = np.random.default_rng(0), np.array([0, 0.012, 0.045])
    outward = rng.standard_normal((40, 3))
    outward[:, 2] = np.abs(outward[:, 2])
    info = mne.create_info([f"MEG{k}" for k in range(120)], 100, ["mag", "grad", "grad"] * 40)
    for k, channel in enumerate(info["chs"]):
        z = outward[k // 3] / np.linalg.norm(outward[k // 3])
        x = np.cross(z, (1, 0, 0)) / np.linalg.norm(np.cross(z, (1, 0, 0)))
        x = np.cross(z, x) if k % 3 == 2 else x
        channel["loc"] = np.concatenate([centre + 0.115 * z, x, np.cross(z, x), z])
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    with mne.use_log_level("error"):
        sphere = mne.make_sphere_model(centre, None)
        return info, mne.make_forward_solution(info, None, forward["src"].copy(), sphere)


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
