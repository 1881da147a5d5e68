"""From the scalp to the cortex: where alpha power rises, and which parcels it couples.

Without files, a rhythm and a lagged copy of it are planted in two parcels. With two EEG recordings
of one person, such as eyes open and closed, the second is compared with the first.
"""

import sys

import numpy as np
from matplotlib import pyplot

from finn import artifacts, filters, simulate, sources, visualization
from finn.cli._demos import Demo

BAND, PLANTED = (8, 13), ["postcentral-lh", "lateraloccipital-rh"]
CAP = "Fp1 Fp2 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 PO3 PO4"
CAP += " O1 Oz O2 TP9 TP10"


def simulated(head, fs):
    rng, n_samples = np.random.default_rng(0), 60 * fs
    fields = head.leadfield[:, ::20].reshape(len(head.names), -1)
    mixed = fields @ fields.T
    mixing = np.linalg.cholesky(mixed / np.diag(mixed).mean() + 0.01 * np.eye(len(mixed)))
    first, second = (
        mixing @ [simulate.pink_noise(n_samples, rng=rng) for _ in head.names] for _ in range(2)
    )
    rhythm = simulate.drifting_rhythm(60, fs, 10, rng=rng)
    for lag, parcel in zip((0, 2), PLANTED, strict=True):
        middle = head.centres[head.parcel_names.index(parcel)]
        field = head.leadfield[:, np.linalg.norm(head.points - middle, axis=1).argmin(), 2]
        second += 0.15 * np.outer(field / field.std(), np.roll(rhythm, lag))
    return first, second


demo = Demo(
    __doc__,
    "the recording of the first condition",
    second=(None, "the recording of the second condition"),
    montage=(None, "the name or file of the positions, for other than standard names"),
)
if demo.file:
    if not demo.options.second:
        sys.exit("Name the recording to compare it with: --second FILE.")
    recording = demo.read()
    names = [n for n, kind in zip(recording.names, recording.types, strict=True) if kind == "eeg"]
    head = sources.template_head(names, positions=demo.options.montage)
    recordings = [demo.read(file, channels=names) for file in (demo.file, demo.options.second)]
    conditions = [(artifacts.mark_dropouts(each.data, each.fs), each.fs) for each in recordings]
    bad = {row for data, fs in conditions for row in artifacts.find_bad_channels(data, fs).bad}
else:
    head, bad = sources.template_head(CAP.split()), ()
    conditions = [(data, 100) for data in simulated(head, 100)]

broad, alpha = (
    np.array([sources.covariance(filters.bandpass(data, fs, *band)) for data, fs in conditions])
    for band in ((1, 40), BAND)
)
lengths = [data.shape[-1] / fs for data, fs in conditions]
inverse = sources.beamformer(head, np.average(broad, axis=0, weights=lengths), bad=bad)
before, after = inverse.power(alpha)
change = 10 * np.log10(after / before)
network = sources.parcel_connectivity(inverse, *conditions[1], band=BAND)

peak, parcels = change.argmax(), np.array(inverse.parcels)
pair = parcels[list(divmod(np.nanargmax(network.values), len(parcels)))].tolist()
leakage = sources.resolution(head, inverse=inverse).leakage[peak]
origins = ", ".join(f"{parcels[k]} {leakage[k]:.0%}" for k in np.argsort(-leakage)[:3])
print(f"Alpha power rises most in {parcels[peak]}, by {change[peak]:.1f} dB.")
print(f"Of an evenly active cortex, that parcel's filter would take most from {origins}.")
print(f"The strongest lagged coupling is between {pair[0]} and {pair[1]}.")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(13, 4.2), layout="constrained")
visualization.plot_cortex(change, inverse.parcels, label="8-13 Hz, second − first (dB)", ax=left)
visualization.plot_cortex_network(network, n_links=10, label="MIM, 8-13 Hz", ax=right)
demo.save(figure)
