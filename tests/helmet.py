"""A synthetic MEG system, for the tests of sources and of studies on the cortex."""

import mne
import numpy as np


def helmet(n_sites, grid):
    """An Info and a Forward, with a magnetometer and two gradiometers at sites around a sphere."""
    rng, centre = np.random.default_rng(0), np.array([0, 0.012, 0.045])
    outward = rng.standard_normal((n_sites, 3))
    outward[:, 2] = np.abs(outward[:, 2])
    names = [f"MEG{k:04}" for k in range(3 * n_sites)]
    info = mne.create_info(names, 100, ["mag", "grad", "grad"] * n_sites)
    for k, channel in enumerate(info["chs"]):
        z = outward[k // 3] / np.linalg.norm(outward[k // 3])
        x = np.cross(z, (1, 0, 0)) / np.linalg.norm(np.cross(z, (1, 0, 0)))
        x = np.cross(z, x) if k % 3 == 2 else x
        channel["loc"] = np.concatenate([centre + 0.115 * z, x, np.cross(z, x), z])
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    with mne.use_log_level("error"):
        sphere = mne.make_sphere_model(centre, None)
        return info, mne.make_forward_solution(info, None, grid, sphere)
