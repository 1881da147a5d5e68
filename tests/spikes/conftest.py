import numpy as np
import pytest
from scipy.io import loadmat


@pytest.fixture(scope="session")
def kramer(shared_data):
    """The spikes and the field of 100 trials of 1 s, joined end to end."""
    file = loadmat(shared_data / "kramer" / "spikes-LFP-1.mat")
    return {"cell": np.flatnonzero(file["n"].ravel()) / 1000}, file["y"].ravel()
