"""Rows for finn.sources. The head is built beforehand, and is the same for finn and its peers."""

from pathlib import Path

import numpy as np

from benchmarks.rows import WORKERS, Contender, Row, noise

MOTOR = Path(__file__).resolve().parents[3] / "shared" / "data" / "eegmmidb-motor"
EVENTS, WINDOW, BROAD, BETA = ["T0", "T1", "T2"], (0.5, 3.5), (1, 40), (13, 30)
FS, BANDS = 250, [(1, 4), (4, 8), (8, 13), (13, 30), (30, 45)]


def motor_head():
    from finn import io, sources

    return sources.template_head(io.read_recording(MOTOR / "S001R03.edf", lazy=True).names)


def beta_changes(file, head):
    """Each fist less rest, in dB, as (fists, parcels). The events get equal shares, as below."""
    from finn import basic, filters, io, sources

    recording = io.read_recording(file)
    fs, cues = recording.fs, recording.events.groupby("label")["onset"]

    def covariances(band):
        data = filters.bandpass(recording.data, fs, *band)
        cut = (basic.epochs(data, fs, cues.get_group(event), *WINDOW) for event in EVENTS)
        return np.array([sources.covariance(epochs) for epochs in cut])

    power = sources.beamformer(head, covariances(BROAD).mean(axis=0)).power(covariances(BETA))
    return 10 * np.log10(power[1:] / power[0])


def write_forward(folder):
    from finn.sources._anatomy import labelled_cortex
    from finn.sources._template import solved_layers, template_forward

    model, points = solved_layers((0.3, 0.006, 0.3)), labelled_cortex(2562)[0]
    forward = template_forward(model, motor_head().electrodes, points)
    forward.save(folder / "head-fwd.fif", verbose="error")


def power_with_finn(_):
    head = motor_head()
    return lambda: [beta_changes(file, head) for file in sorted(MOTOR.glob("*.edf"))]


def power_with_mne(folder):
    import mne

    mne.set_log_level("error")
    forward = mne.read_forward_solution(folder / "head-fwd.fif")
    parcel = np.unique(motor_head().parcels, return_inverse=True)[1]

    def subject(file):
        raw = mne.io.read_raw(file, preload=True)
        raw.rename_channels(dict(zip(raw.ch_names, forward.ch_names, strict=True)))
        raw.set_eeg_reference(projection=True)
        options = {"tmin": WINDOW[0], "tmax": WINDOW[1], "baseline": None, "preload": True}
        broad, beta = (mne.Epochs(raw.copy().filter(*band), **options) for band in (BROAD, BETA))
        each = [mne.compute_covariance(broad[event]) for event in EVENTS]
        each[0]["data"] = np.mean([own.data for own in each], axis=0)
        filters = mne.beamformer.make_lcmv(
            raw.info, forward, each[0], weight_norm="unit-noise-gain"
        )
        power = []
        for event in EVENTS:
            trials = mne.beamformer.apply_lcmv_epochs(beta[event], filters, return_generator=True)
            mean = np.mean([np.mean(trial.data**2, axis=1) for trial in trials], axis=0)
            power.append(np.bincount(parcel, mean))
        return 10 * np.log10(power[1:] / power[0])

    return lambda: [subject(file) for file in sorted(MOTOR.glob("*.edf"))]


def resting():
    from finn import sources

    head = motor_head()
    fields = head.leadfield[:, ::20, 2]
    activity = noise((fields.shape[1], 150, 2 * FS))
    activity[0] += 3 * np.roll(activity[100], 3)
    data = np.einsum("cs,set->ect", fields, activity, optimize=True)
    data += 0.1 * data.std() * noise(data.shape)
    return sources.beamformer(head, sources.covariance(data)), data


def mim_with_finn(_):
    from finn.sources import parcel_connectivity

    inverse, data = resting()
    pairs = np.triu_indices(68, 1)
    return lambda: parcel_connectivity(inverse, data, FS, bands=BANDS, workers=WORKERS).values[
        pairs
    ]


def mim_with_mne(_):
    from mne_connectivity import spectral_connectivity_epochs

    inverse, data = resting()
    filters = inverse.filters(components=3).reshape(68 * 3, -1)
    indices = tuple(np.arange(68 * 3).reshape(68, 3)[ends] for ends in np.triu_indices(68, 1))
    options = {"sfreq": FS, "mode": "fourier", "fmin": 1, "fmax": 45, "verbose": "error"}

    def call():
        found = spectral_connectivity_epochs(
            filters @ data, method="mim", indices=indices, **options
        )
        freqs, values = np.array(found.freqs), found.get_data()
        return np.transpose([values[:, (freqs >= a) & (freqs <= b)].mean(axis=1) for a, b in BANDS])

    return call


ROWS = {
    "parcel-power": Row(
        "From the 12 files of `eegmmidb-motor` to each fist's change of beta power in 68 parcels",
        [
            Contender("finn", power_with_finn),
            Contender("MNE, apply_lcmv_epochs", power_with_mne, 20),
        ],
        digest=lambda out: np.mean(out, axis=0),
        tolerance=0.15,  # each filters in its own way
        calls=1,
        write_input=write_forward,
    ),
    "parcel-mim": Row(
        "MIM of all 2,278 pairs of parcels in 5 bands, 5 min × 64 channels at 250 Hz",
        [Contender("finn", mim_with_finn), Contender("mne-connectivity", mim_with_mne, 30)],
        digest=np.asarray,
        tolerance=1e-6,
        calls=1,
    ),
}
