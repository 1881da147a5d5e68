"""The benchmark's studies, as scripts on other packages.

``python -m benchmarks.peer_studies NAME TABLE OUT`` writes ``effects.csv`` as finn does, with the
columns that apply. Each script spreads its recordings over both cores.
"""

import contextlib
import io
import sys
import time
from functools import partial
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.rows import WORKERS

PERMUTATIONS = 2000
NETWORK_PERMUTATIONS = 40  # bctpy would take many minutes for all, so the rest are extrapolated
FREQS = np.geomspace(8, 30, 16).round(2)
BANDS = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}


def in_parallel(job, items):
    return Parallel(WORKERS)(delayed(job)(item) for item in items)


def read(file):
    mne.set_log_level("error")
    raw = mne.io.read_raw(file, preload=True)
    if file.suffix == ".edf":
        mne.datasets.eegbci.standardize(raw)
        raw.set_montage("standard_1005")
    return raw


def alpha_power(file, ransac):
    from pyprep import NoisyChannels

    raw = read(file).crop(tmax=60, include_tmax=False)  # zeros follow
    detector = NoisyChannels(raw, random_state=0, ransac=ransac)
    detector.find_all_bads()
    raw.info["bads"] = detector.get_bads()
    raw.filter(1, None, picks="all").interpolate_bads()
    spectrum = mne.make_fixed_length_epochs(raw, 10).compute_psd(fmin=8, fmax=13, bandwidth=1)
    return pd.DataFrame(10 * np.log10(spectrum.get_data().sum(axis=-1)), columns=raw.ch_names)


def mixed_model(values):
    import warnings

    from statsmodels.formula.api import mixedlm

    with warnings.catch_warnings(action="ignore"):  # of variances near 0
        fit = mixedlm("value ~ closed", values, groups="subject", re_formula="~closed").fit()
    return fit.params["closed"], fit.pvalues["closed"]


def alpha(table, out, ransac):
    from statsmodels.stats.multitest import multipletests

    powers = in_parallel(partial(alpha_power, ransac=ransac), table["file"])
    rows = table.loc[table.index.repeat([len(each) for each in powers])]
    rows = rows.assign(closed=1.0 * (rows["condition"] == "closed")).reset_index()
    power = pd.concat(powers, ignore_index=True)
    estimates, p = np.transpose(
        in_parallel(mixed_model, (rows.assign(value=power[c]) for c in power))
    )
    corrected = multipletests(p, method="holm")[1]
    return {"channel": power.columns, "estimate": estimates, "p_corrected": corrected}


def movement_map(file):
    raw = read(file).filter(1, None)
    raw.info["bads"] = mne.preprocessing.find_bad_channels_lof(raw, threshold=2.5)
    raw.interpolate_bads().set_eeg_reference("average")
    events, _ = mne.events_from_annotations(raw, {"T1": 1, "T2": 1})
    epochs = mne.Epochs(raw, events, tmin=-1.8, tmax=3.8, baseline=None, preload=True)
    power = epochs.compute_tfr("morlet", FREQS, n_cycles=6, use_fft=True, decim=8, average=True)
    power.data = 10 * np.log10(power.data)
    return power.apply_baseline((-1.5, -0.5)).crop(-1.5, 3.5)


def time_frequency(table, out):
    mne.set_log_level("error")
    maps = in_parallel(movement_map, table["file"])
    values = np.array([each.data for each in maps])
    of_channels, names = mne.channels.find_ch_adjacency(maps[0].info, "eeg")
    _, clusters, p, _ = mne.stats.permutation_cluster_1samp_test(
        values,
        n_permutations=PERMUTATIONS,
        adjacency=mne.stats.combine_adjacency(of_channels, *values.shape[2:]),
        seed=0,
        n_jobs=WORKERS,
    )
    corrected = np.ones(values.shape[1:])
    for cluster, own in zip(clusters, p, strict=True):
        corrected[cluster] = own
    cells = pd.MultiIndex.from_product([names, FREQS, maps[0].times.round(6)])
    return dict(cells.to_frame(index=False, name=["channel", "freq", "time"])) | {
        "estimate": values.mean(axis=0).ravel(),
        "p_corrected": corrected.ravel(),
    }


def wpli(file):
    """The mean over segments of ten windows, as symmetric (bands, channels, channels)."""
    from mne_connectivity import spectral_connectivity_epochs

    raw = read(file).filter(1, None)
    windows = mne.make_fixed_length_epochs(raw, 1).get_data()
    low, high = zip(*BANDS.values(), strict=True)
    options = {"method": "wpli", "mode": "fourier", "fmin": low, "fmax": high, "faverage": True}
    segments = [
        spectral_connectivity_epochs(each, sfreq=raw.info["sfreq"], **options).get_data("dense")
        for each in windows.reshape(-1, 10, *windows.shape[1:])
    ]
    lower = np.mean(segments, axis=0).T
    return lower + lower.swapaxes(1, 2)


def network_statistic(groups):
    """The p-value of each pair's network, and the seconds that the omitted permutations take."""
    from bct import nbs_bct
    from scipy import stats

    threshold = stats.t.ppf(0.975, sum(len(group) for group in groups) - 2)
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        p, networks, _ = nbs_bct(*(g.T for g in groups), threshold, NETWORK_PERMUTATIONS, seed=0)
    each = (time.perf_counter() - start) / (NETWORK_PERMUTATIONS + 1)  # with the observed order
    return np.r_[1, p][networks.astype(int)], each * (PERMUTATIONS - NETWORK_PERMUTATIONS)


def network(table, out):
    values = np.array(in_parallel(wpli, table["file"])).swapaxes(0, 1)
    is_second = (table["condition"] != table["condition"][0]).to_numpy()
    first, second = values[:, ~is_second], values[:, is_second]
    p, omitted = zip(*in_parallel(network_statistic, zip(first, second, strict=True)), strict=True)
    (out / "omitted-seconds").write_text(str(sum(omitted) / WORKERS))
    names = np.array(mne.io.read_raw(table["file"][0], verbose=False).ch_names)
    band, channel, partner = cells = np.nonzero(np.triu(np.ones_like(p), 1))
    return {
        "band": np.array(list(BANDS))[band],
        "channel": names[channel],
        "partner": names[partner],
        "estimate": (second.mean(axis=1) - first.mean(axis=1))[cells],
        "p_corrected": np.minimum(1, len(BANDS) * np.array(p)[cells]),
    }


def difference_wave(file):
    mne.set_log_level("error")
    epochs = mne.read_epochs(file)
    return mne.combine_evoked([epochs["b"].average(), epochs["a"].average()], [1, -1])


def erp(table, out):
    mne.set_log_level("error")
    waves = in_parallel(difference_wave, table["file"])
    values = 1e6 * np.array([each.data for each in waves])
    info = waves[0].info.set_montage("biosemi64")
    of_channels, names = mne.channels.find_ch_adjacency(info, "eeg")
    _, clusters, p, _ = mne.stats.spatio_temporal_cluster_1samp_test(
        values.swapaxes(1, 2),
        n_permutations=PERMUTATIONS,
        adjacency=of_channels,
        seed=0,
        n_jobs=WORKERS,
    )
    corrected = np.ones(values.shape[1:])
    for (times, channels), own in zip(clusters, p, strict=True):
        corrected[channels, times] = own
    cells = pd.MultiIndex.from_product([names, waves[0].times.round(6)])
    return dict(cells.to_frame(index=False, name=["channel", "time"])) | {
        "estimate": values.mean(axis=0).ravel(),
        "p_corrected": corrected.ravel(),
    }


SCRIPTS = {
    "erp": erp,
    "alpha": partial(alpha, ransac=True),
    "alpha-without-ransac": partial(alpha, ransac=False),
    "time-frequency": time_frequency,
    "network": network,
}

if __name__ == "__main__":
    source, folder = Path(sys.argv[2]), Path(sys.argv[3])
    recordings = pd.read_csv(source)
    recordings["file"] = [source.parent / file for file in recordings["file"]]
    effects = SCRIPTS[sys.argv[1]](recordings, folder)
    pd.DataFrame(effects).to_csv(folder / "effects.csv", index=False)
