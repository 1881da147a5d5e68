"""How well the template finds planted sources and pairs: ``python -m benchmarks.source_errors``.

The data comes from another head than the one that inverts it. Its skull conducts twice as well,
each electrode is moved by 5 mm along the scalp, and no source lies on a vertex of the template's.

A source is planted in each of 204 places, three in every parcel, among 408 background sources. Its
power is given as a share of the background's, at the sensors and in its band, for 2 min. It is
found where power rises most. A pair's rank is by MIM among all 2,278, as the median and quartiles
of 100 pairs. Spread is the median parcel's.

| Channels | Spread | Power | In its parcel | Or a neighbour | Rank of a pair |
|---|---|---|---|---|---|
| 19 | 47 mm | 50% | 50% | 84% | 3 (1 to 8) |
| 19 | 47 mm | 5% | 26% | 70% | 6 (2 to 25) |
| 32 | 44 mm | 50% | 57% | 93% | 3 (1 to 6) |
| 32 | 44 mm | 5% | 38% | 78% | 4 (2 to 11) |
| 64 | 41 mm | 50% | 62% | 93% | 2 (1 to 6) |
| 64 | 41 mm | 5% | 49% | 84% | 2 (1 to 7) |
| 128 | 38 mm | 50% | 56% | 88% | 3 (1 to 14) |
| 128 | 38 mm | 5% | 51% | 90% | 3 (1 to 7) |

Deep sources are made as strong at the scalp as shallow ones, so real errors are larger.
"""

import functools
from dataclasses import dataclass

import mne
import numpy as np
from scipy import spatial, stats

from finn import filters, sources
from finn.sources._anatomy import HEMISPHERES, hemisphere, labelled_cortex, package_file
from finn.sources._head import fitted_cortex
from finn.sources._template import solved_layers, template_forward

FS, BAND, SECONDS = 100, (8, 13), 120
TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
PLACES_PER_PARCEL = 6
SENSOR_NOISE = 0.01  # as a share of the background's power


def cap(n_channels):
    if n_channels == 19:
        return sources.template_head(TEN_TWENTY.split())
    montage = f"biosemi{n_channels}"
    names = mne.channels.make_standard_montage(montage).ch_names
    return sources.template_head(names, positions=montage)


@functools.cache
def other_layers():
    return solved_layers((0.3, 0.012, 0.3))


@dataclass
class TrueHead:
    fields: np.ndarray
    """(channels, places), of dipoles that stand upright on the cortex."""
    parcels: np.ndarray
    """For each place, as an index."""

    @classmethod
    def beside(cls, head, rng):
        points, normals, parcels = [], [], []
        for half in map(hemisphere, HEMISPHERES):
            a, b, c = half.white[half.triangles.T]
            upright = np.zeros_like(half.white)
            np.add.at(upright, half.triangles, np.cross(b - a, c - a)[:, None])
            for name in np.unique(half.parcels)[1:]:
                off_grid = 2562 + np.flatnonzero(half.parcels[2562:] == name)
                chosen = rng.choice(off_grid, PLACES_PER_PARCEL, replace=False)
                points.append(half.white[chosen])
                normals.append(upright[chosen])
                parcels += [head.parcel_names.index(name)] * PLACES_PER_PARCEL
        outward = head.electrodes - head.points.mean(axis=0)
        step = np.cross(outward, rng.standard_normal(outward.shape))
        moved = head.electrodes + 0.005 * step / np.linalg.norm(step, axis=1, keepdims=True)
        forward = template_forward(other_layers(), moved, np.concatenate(points))
        normals = np.concatenate(normals) @ forward["mri_head_t"]["trans"][:3, :3].T
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        fields = np.vecdot(forward["sol"]["data"].reshape(len(moved), -1, 3), normals)
        return cls(fields - fields.mean(axis=0), np.array(parcels))

    def background(self, rng):
        """Every place is active, each on its own. The mean power at the sensors is 1."""
        mixed = self.fields @ self.fields.T
        mixed = mixed / np.diag(mixed).mean() + SENSOR_NOISE * np.eye(len(mixed))
        return np.linalg.cholesky(mixed) @ rhythms(len(mixed), rng)

    def planted(self, place, signal, power):
        """With this mean power at the sensors, however deep it lies."""
        field = self.fields[:, place]
        return np.outer(field * np.sqrt(power / np.mean(field**2)), signal)


def rhythms(count, rng):
    noise = filters.butterworth(rng.standard_normal((count, SECONDS * FS)), FS, *BAND)
    return noise / noise.std()


def found_sources(head, true, places, power, rng):
    """The parcel whose power rises most, for a source in each of the places."""
    found = []
    for count, place in enumerate(places):
        if count % 10 == 0:  # a new background for each would take most of the time
            before, active = sources.covariance(true.background(rng)), true.background(rng)
        after = sources.covariance(active + true.planted(place, rhythms(1, rng)[0], power))
        inverse = sources.beamformer(head, (before + after) / 2)
        found.append(np.argmax(inverse.power(after) / inverse.power(before)))
    return np.array(found)


def is_near(head, planted, found):
    return (planted == found) | head.adjacency().toarray()[planted, found]


def pair_ranks(head, true, n_pairs, power, rng):
    """The rank by MIM, among all pairs, of two parcels that share a rhythm with a lag of 20 ms."""
    background, ranks = true.background(rng), []
    while len(ranks) < n_pairs:
        places = rng.choice(len(true.parcels), 2)
        first, second = true.parcels[places]
        if first == second:
            continue
        (rhythm,) = rhythms(1, rng)
        data = background + true.planted(places[0], rhythm, power)
        data += true.planted(places[1], np.roll(rhythm, 2), power)
        inverse = sources.beamformer(head, sources.covariance(data))
        values = sources.parcel_connectivity(inverse, data, FS, band=BAND).values
        ranks.append(1 + np.sum(values > values[first, second]) // 2)
    return np.array(ranks)


def null_changes(head, n_subjects, rng):
    """Between conditions of 2,000 and 8,000 independent samples that do not differ, in dB.

    They are (subjects, 2, parcels): through a filter that is pooled, and one in equal shares.
    """
    fields = head.leadfield.reshape(len(head.names), -1)
    mixed = fields @ fields.T
    mixed = mixed / np.diag(mixed).mean() + SENSOR_NOISE * np.eye(len(mixed))
    changes, lengths = [], (2000, 8000)
    for _ in range(n_subjects):
        both = np.array([stats.wishart.rvs(n, mixed, random_state=rng) / n for n in lengths])
        made = (sources.beamformer(head, np.average(both, 0, each)) for each in (lengths, None))
        changes.append([10 * np.log10(np.divide(*inverse.power(both))) for inverse in made])
    return np.array(changes)


def fitted_parcels(head):
    """For each of abagen's six brains, the share of cortex put in its parcel, or in a neighbour."""
    import nibabel
    import pandas as pd

    table = pd.read_csv(package_file("abagen", "data/atlas-desikankilliany.csv"), index_col="id")
    table = table.query("structure == 'cortex'")
    names = table["label"] + "-" + table["hemisphere"].str.lower() + "h"
    template, parcels = labelled_cortex()
    for file in sorted(package_file("abagen", "data/native_dk").glob("*/*.nii.gz")):
        image = nibabel.load(file)
        labels = np.asarray(image.dataobj).astype(int)
        voxels = np.argwhere(np.isin(labels, names.index))[::80]
        points = nibabel.affines.apply_affine(image.affine, voxels) / 1000
        nearest = spatial.KDTree(fitted_cortex(template, points)).query(points)[1]
        own, found = np.searchsorted(
            head.parcel_names, [names[labels[*voxels.T]], parcels[nearest]]
        )
        yield np.mean(own == found), is_near(head, own, found).mean()


if __name__ == "__main__":
    print("| Channels | Spread | Power | In its parcel | Or a neighbour | Rank of a pair |")
    print("|---|---|---|---|---|---|")
    for n_channels in (19, 32, 64, 128):
        rng, head = np.random.default_rng(0), cap(n_channels)
        true, spread = TrueHead.beside(head, rng), np.median(sources.resolution(head).spread)
        for power in (0.5, 0.05):
            places = np.arange(0, len(true.parcels), 2)
            planted, found = true.parcels[places], found_sources(head, true, places, power, rng)
            ranks = np.percentile(pair_ranks(head, true, 100, power, rng), (50, 25, 75))
            print(
                f"| {n_channels} | {1000 * spread:.0f} mm | {power:.0%} | "
                f"{np.mean(planted == found):.0%} | {is_near(head, planted, found).mean():.0%} | "
                "{:.0f} ({:.0f} to {:.0f}) |".format(*ranks),
                flush=True,
            )
    changes = null_changes(cap(64), 480, np.random.default_rng(0))
    rates = (stats.ttest_1samp(changes.reshape(40, 12, 2, -1), 0, axis=1).pvalue < 0.05).mean(
        (0, 2)
    )
    for way, rate, bias in zip(
        ("pooled", "in equal shares"), rates, changes.mean((0, 2)), strict=True
    ):
        print(f"No effect, a filter {way}: {bias:+.3f} dB, and p < 0.05 in {rate:.1%} of parcels")
    for exact, near in fitted_parcels(cap(64)):
        print(
            f"The template fitted to a brain: {exact:.0%} in its parcel, {near:.0%} or a neighbour"
        )
