import dataclasses

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks import source_errors
from benchmarks.suites.sources import beta_changes, motor_head
from finn import filters, io, sources

pytestmark = pytest.mark.slow  # the first to run builds the template


@pytest.fixture(scope="module")
def data(small, record):
    return record(small, 0)


@pytest.fixture(scope="module")
def conditions(small, record, data):
    return np.array([np.cov(data), np.cov(record(small, 1))])


def change(head, conditions, **options):
    """In dB, through one filter for both conditions."""
    first, second = sources.beamformer(head, conditions.mean(axis=0), **options).power(conditions)
    return 10 * np.log10(second / first)


def change_by_mne(info, forward, head, conditions, noise=None, **options):
    def wrapped(matrix):
        return mne.Covariance(matrix, head.names, info["bads"], info["projs"], 2000)

    with mne.use_log_level("error"):
        options = {"weight_norm": "unit-noise-gain"} | options
        floor = None if noise is None else wrapped(noise)
        made = mne.beamformer.make_lcmv(
            info, forward, wrapped(conditions.mean(axis=0)), noise_cov=floor, **options
        )
        power = [mne.beamformer.apply_lcmv_cov(wrapped(each), made).data for each in conditions]
    first, second = (pd.Series(each[:, 0]).groupby(head.parcels).mean() for each in power)
    return 10 * np.log10(second / first).to_numpy()


def eeg_info(head, bad=()):
    evoked = mne.EvokedArray(np.zeros((64, 1)), mne.create_info(head.names, 100, "eeg"))
    evoked.info["bads"] = list(bad)
    return evoked.set_eeg_reference(projection=True, verbose="error").info


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {}),
        ({"invariant": True}, {"weight_norm": "unit-noise-gain-invariant"}),
        ({"loading": 0.2, "bad": ["3", "40"]}, {"reg": 0.2}),
    ],
)
def test_eeg_agrees_with_mne(small, forward, conditions, ours, theirs):
    info = eeg_info(small, ours.get("bad", ()))
    expected = change_by_mne(info, forward, small, conditions, **theirs)
    assert np.ptp(expected) > 1
    np.testing.assert_allclose(change(small, conditions, **ours), expected, atol=1e-4)


def test_meg_whitened_by_its_noise_agrees_with_mne(meg, record):
    head = sources.head_from_mne(meg[1], labels=[f"p{k % 20}" for k in range(meg[1]["nsource"])])
    assert head.types[:3] == ["mag", "grad", "grad"]
    *conditions, room = (np.cov(record(head, seed)) for seed in range(3))
    conditions, noise = np.array(conditions), room + np.diag(np.diag(room))
    expected = change_by_mne(*meg, head, conditions, noise, reduce_rank=True)
    np.testing.assert_allclose(change(head, conditions, noise=noise), expected, atol=1e-4)


def test_both_types_of_meg_sensor_count_whatever_their_units(meg, record):
    head = sources.head_from_mne(meg[1])
    conditions = np.array([np.cov(record(head, seed)) for seed in range(2)])
    assert sources.beamformer(head, conditions[0]).rank == 120
    unit = np.where(np.array(head.types) == "mag", 1e15, 1e3)
    other = dataclasses.replace(head, leadfield=head.leadfield * unit[:, None, None])
    scaled = change(other, conditions * unit * unit[:, None])
    np.testing.assert_allclose(scaled, change(head, conditions), atol=1e-6)


def test_the_reference_the_unit_and_the_order_of_channels_do_not_matter(small, conditions, rng):
    expected, order = change(small, conditions), rng.permutation(64)
    for reference in (np.full(64, 1 / 64), np.eye(64)[[3, 9]].mean(axis=0)):
        mix = 1e6 * (np.eye(64) - reference)
        np.testing.assert_allclose(change(small, mix @ conditions @ mix.T), expected, atol=1e-8)
    picked = small.pick([small.names[k] for k in order])
    np.testing.assert_allclose(
        change(picked, conditions[:, order][..., order]), expected, atol=1e-8
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_rank_follows_removed_components(small, data, dtype, rng):
    removed = np.linalg.qr(np.column_stack([np.ones(64), rng.standard_normal((64, 5))]))[0]
    matrix = np.cov(data - removed @ removed.T @ data).astype(dtype)
    inverse = sources.beamformer(small, matrix)
    assert inverse.rank == 58
    assert inverse.power(matrix).dtype == dtype
    assert np.abs(inverse.filters() @ removed).max() < 1e-3
    assert sources.beamformer(small, matrix, rank=30).rank == 30


@pytest.mark.parametrize("value", [np.nan, np.inf, 7.0, None])
def test_a_bad_channel_is_as_if_it_had_not_been_recorded(small, data, value):
    broken, rest = data.copy(), np.delete(data, 5, axis=0)
    broken[5] = 1e3 * data[0] if value is None else value
    inverse = sources.beamformer(small, sources.covariance(broken), bad=["5"] * (value is None))
    without = sources.beamformer(small.pick([n for n in small.names if n != "5"]), np.cov(rest))
    assert inverse.bad == ["5"]
    np.testing.assert_allclose(
        inverse.power(sources.covariance(broken)), without.power(np.cov(rest))
    )
    np.testing.assert_allclose(inverse.signals(broken), without.signals(rest), atol=1e-12)


def test_a_flat_channel_is_still_flat_after_a_filter(small, data):
    filtered = filters.bandpass(np.vstack([np.full(2000, 0.01), data[1:]]), 100, 8, 30)
    assert sources.beamformer(small, sources.covariance(filtered)).bad == ["0"]


def test_signals_are_the_principal_components_of_the_parcels_sources(small, data):
    inverse, own = sources.beamformer(small, np.cov(data)), small.parcels == "precentral-lh"
    average = np.eye(64) - 1 / 64
    matrix = average @ np.cov(data) @ average
    loaded = np.linalg.inv(matrix + 0.05 * np.trace(matrix) / 64 * np.eye(64))
    fields = small.leadfield[:, own].transpose(1, 2, 0) @ average
    weights = np.linalg.solve(fields @ loaded @ fields.mT, fields @ loaded).reshape(-1, 64)
    each = weights / np.linalg.norm(weights, axis=1, keepdims=True) @ data / np.sqrt(own.sum())
    expected = np.linalg.eigh(np.cov(each))[1][:, :-4:-1].T @ each
    found = inverse.signals(data, components=3)[inverse.parcels.index("precentral-lh")]
    np.testing.assert_allclose(np.abs(found), np.abs(expected), atol=1e-6 * expected.max())
    variances = inverse.signals(data, components=inverse.rank).var(axis=2, ddof=1)
    np.testing.assert_allclose(variances.sum(axis=1), inverse.power(np.cov(data)), rtol=1e-6)


def test_leading_axes_gaps_and_precision(small, data):
    inverse = sources.beamformer(small, np.cov(data))
    epochs = data.reshape(64, 4, 500).swapaxes(0, 1).astype(np.float32)
    epochs[1, 3, 10], epochs[2, 3, 20] = np.nan, np.inf
    found = inverse.signals(epochs, components=2)
    assert (found.shape, found.dtype) == ((4, len(inverse.parcels), 2, 500), np.float32)
    assert np.argwhere(~np.isfinite(found).all(axis=(1, 2))).tolist() == [[1, 10], [2, 20]]
    assert np.isnan(found[2, ..., 20]).all()
    np.testing.assert_allclose(found[0], inverse.signals(data[:, :500], components=2), atol=1e-9)
    spectra = np.fft.rfft(data).T[1:-1]
    cross = spectra[:, :, None] * spectra[:, None].conj() * 2 / 2000**2
    np.testing.assert_allclose(inverse.power(cross).sum(0), inverse.power(np.cov(data)), rtol=0.02)


def test_what_cannot_give_a_filter_is_refused(small, data, conditions):
    matrix, flipped = conditions[0], small.names[::-1]
    for given, options, message in [
        (data, {}, "makes one from samples"),
        (matrix[1:, 1:], {}, "has 63 channels, but the head has 64"),
        (conditions, {}, "pass their mean"),
        (np.cov(data[:, :8]), {}, "has rank 7"),
        (np.triu(matrix), {}, "symmetric"),
        (np.where(np.eye(64), matrix, -matrix), {}, "negative eigenvalues"),
        (pd.DataFrame(matrix, flipped, flipped), {}, "own labels"),
        (matrix, {"bad": range(46)}, "18 good channels"),
        (matrix, {"bad": ["Cz"]}, "not one of the channels"),
        (matrix, {"loading": -1}, "loading must"),
        (matrix, {"rank": 64}, "at most rank 63"),
    ]:
        with pytest.raises(ValueError, match=message):
            sources.beamformer(small, given, **options)
    inverse = sources.beamformer(small, matrix)
    with pytest.raises(ValueError, match="has 60 channels"):
        inverse.signals(data[:60])
    with pytest.raises(ValueError, match="at most the rank"):
        inverse.signals(data, components=64)


def test_leakage_is_the_share_of_power_that_each_parcels_sources_bring(small, data, head):
    inverse = sources.beamformer(small, np.cov(data))
    found = sources.resolution(small, inverse=inverse)
    fields = small.leadfield.reshape(64, -1)
    powers = inverse.signals(fields, components=inverse.rank) ** 2
    own = np.repeat(small.parcels == found.parcels[7], 3)
    expected = powers[..., own].sum(axis=(1, 2)) / powers.sum(axis=(1, 2))
    np.testing.assert_allclose(found.leakage[:, 7], expected, rtol=1e-5)
    with pytest.raises(ValueError, match="other channels or parcels"):
        sources.resolution(head, inverse=inverse)


def test_more_channels_resolve_more_and_deep_parcels_least(head):
    dense, sparse = sources.resolution(head), sources.resolution(source_errors.cap(19))
    assert np.mean(dense.spread < sparse.spread) > 0.9
    spread = dict(zip(dense.parcels, dense.spread, strict=True))
    assert spread["parahippocampal-lh"] > 1.3 * spread["precentral-lh"]


def test_sources_and_pairs_planted_in_another_head_are_found(head, rng):
    true = source_errors.TrueHead.beside(head, rng)
    places = np.arange(0, len(true.parcels), source_errors.PLACES_PER_PARCEL)
    found = source_errors.found_sources(head, true, places, 0.5, rng)
    assert source_errors.is_near(head, true.parcels[places], found).mean() >= 0.8
    assert np.median(source_errors.pair_ranks(head, true, 9, 0.5, rng)) <= 20


def test_a_pooled_filter_favours_neither_of_two_unequal_conditions(small, rng):
    pooled, equal = source_errors.null_changes(small, 20, rng).mean(axis=2).T
    assert abs(stats.ttest_1samp(pooled, 0).statistic) < 3 < -stats.ttest_1samp(equal, 0).statistic


def test_closing_the_eyes_raises_alpha_most_in_occipital_parcels(shared_data):
    head, changes = motor_head(), []
    for file in sorted(shared_data.glob("eegmmidb/*R01.edf")):
        both = [io.read_recording(str(file).replace("R01", run)).data for run in ("R01", "R02")]
        broad, alpha = (
            np.array([sources.covariance(filters.bandpass(x[:, :9600], 160, *band)) for x in both])
            for band in ((1, 40), (8, 13))
        )
        opened, closed = sources.beamformer(head, broad.mean(axis=0)).power(alpha)
        changes.append(10 * np.log10(closed / opened))
    mean = pd.Series(np.mean(changes, axis=0), head.parcel_names)
    occipital = mean.filter(regex="^(lateraloccipital|pericalcarine|cuneus)")
    assert mean.idxmax() in occipital
    assert occipital.between(7.5, 8.8).all()
    assert mean.median() == pytest.approx(3.5, abs=0.3)


def test_each_fist_lowers_beta_most_in_the_opposite_sensorimotor_cortex(shared_data):
    head = motor_head()
    changes = [beta_changes(file, head) for file in shared_data.glob("eegmmidb-motor/*.edf")]
    left, right = (pd.Series(each, head.parcel_names) for each in np.mean(changes, axis=0))
    parcels = [f"{p}central-{side}" for p in ("pre", "post", "para") for side in ("lh", "rh")]
    assert (left.idxmin(), right.idxmin()) in zip(parcels[1::2], parcels[::2], strict=True)
    # From another implementation of the head, which moves them by a few tenths of a dB.
    np.testing.assert_allclose(right[parcels], [-1.71, -1.48, -1.78, -1.43, -1.96, -1.83], atol=0.4)
    np.testing.assert_allclose(left[parcels], [-1.58, -1.70, -1.57, -1.69, -1.91, -1.99], atol=0.4)
