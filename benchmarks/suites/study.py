"""Rows for whole studies. Each contender is a command, timed from its start to its end."""

import json
import shlex
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from benchmarks.rows import WORKERS, Contender, Row, WholeRun

SHARED_DATA = Path(__file__).resolve().parents[3] / "shared/data"
DOUBLED = 20 * np.log10(2)
SENDERS, RECEIVERS = ["FC3", "C3", "CP3"], ["FC4", "C4", "CP4"]
_MICROVOLTS_A_STEP = 0.1


def run(words: list[str]) -> WholeRun:
    """Run ``python -m`` with the words and a new folder, in which it leaves effects.csv."""
    import pandas as pd
    import psutil

    peaks, ended = [0], threading.Event()

    def watch(root):
        while not ended.wait(0.1):
            with suppress(psutil.Error, OSError):
                for each in (root, *root.children(recursive=True)):
                    lines = Path(f"/proc/{each.pid}/status").read_text().splitlines()
                    peaks.extend(1024 * int(w.split()[1]) for w in lines if w.startswith("VmHWM"))

    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", *words, out],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        )
        threading.Thread(target=watch, args=[psutil.Process(process.pid)]).start()
        _, errors = process.communicate()
        seconds = time.perf_counter() - start
        ended.set()
        if process.returncode:
            sys.exit(f"{shlex.join(words)} failed:\n{errors}")
        if (omitted := Path(out, "omitted-seconds")).exists():
            seconds += float(omitted.read_text())
        return WholeRun(pd.read_csv(Path(out, "effects.csv")), seconds, max(peaks))


def finn(table, flags: str):
    """`table` lies in the row's folder, unless its path is absolute."""
    words = [*flags.split(), "--out"]
    return lambda folder: lambda: run(["finn", "study", str(folder / table), *words])


def peer(table, script: str):
    return lambda folder: lambda: run(["benchmarks.peer_studies", script, str(folder / table)])


def channel_names() -> list[str]:
    from mne.channels import make_standard_montage

    return make_standard_montage("biosemi64").ch_names


def background(fs: int, seconds: int, rng) -> np.ndarray:
    """64 channels in µV, which share a few sources."""
    from finn.electrodes.positions import standard_positions
    from finn.simulate import pink_noise

    weights = np.column_stack([np.ones(64), standard_positions(channel_names())])
    shared = weights @ pink_noise((4, fs * seconds), rng=rng)
    return 10 * shared + 10 * rng.standard_normal(shared.shape, np.float32)


def write_int16(path: Path, microvolts: np.ndarray, fs: int, repeats: int = 1) -> None:
    """As an amplifier writes BrainVision files."""
    channels = (
        f"Ch{i}={name},,{_MICROVOLTS_A_STEP},µV" for i, name in enumerate(channel_names(), 1)
    )
    header = (
        "Brain Vision Data Exchange Header File Version 1.0",
        "[Common Infos]",
        "Codepage=UTF-8",
        f"DataFile={path.stem}.eeg",
        f"MarkerFile={path.stem}.vmrk",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        f"NumberOfChannels={len(microvolts)}",
        f"SamplingInterval={1e6 / fs:g}",
        "[Binary Infos]",
        "BinaryFormat=INT_16",
        "[Channel Infos]",
        *channels,
    )
    path.write_text("\n".join(header) + "\n", encoding="utf-8")
    markers = "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
    path.with_suffix(".vmrk").write_text(markers)
    samples = np.ascontiguousarray((microvolts.T / _MICROVOLTS_A_STEP).round(), "<i2")
    with path.with_suffix(".eeg").open("wb") as file:
        for _ in range(repeats):
            samples.tofile(file)


def write_table(path: Path, rows) -> None:
    """`rows` are (subject, condition), and the files are numbered in their order."""
    lines = (f"{i}.vhdr,s{subject},{condition}\n" for i, (subject, condition) in enumerate(rows))
    path.write_text("file,subject,condition\n" + "".join(lines))


def write_doubled(folder: Path, n_subjects: int, fs: int, minutes) -> list[tuple[int, str]]:
    """The amplitude doubles in the second condition. `minutes(index)` is each file's length."""
    from finn.electrodes.positions import standard_positions

    rows = [(subject, condition) for subject in range(n_subjects) for condition in "ab"]
    near_the_eyes = np.exp(5 * (standard_positions(channel_names())[:, 1:2] - 1))
    blinks = 150 * np.exp(-(((np.arange(60 * fs) / fs % 4 - 2) / 0.1) ** 2))
    for index, (_, condition) in enumerate(rows):
        data = background(fs, 60, np.random.default_rng(index)) + near_the_eyes * blinks
        write_int16(folder / f"{index}.vhdr", data * (1 + (condition == "b")), fs, minutes(index))
    write_table(folder / "study.csv", rows)
    return rows


def mean_change_of_power(effects) -> float:
    return effects.loc[effects["measure"] == "power", "estimate"].mean()


def alpha_row() -> Row:
    table = SHARED_DATA / "eegmmidb/study.csv"
    return Row(
        "alpha power with eyes open and closed, 12 files of `eegmmidb`",
        [
            Contender("finn", finn(table, "--measure power --band 8 13")),
            Contender("MNE, PyPREP and statsmodels", peer(table, "alpha"), 4),
            Contender("the same without RANSAC", peer(table, "alpha-without-ransac"), 6),
        ],
        digest=lambda effects: effects.set_index("channel")["estimate"][["O1", "Oz", "O2"]],
        tolerance=0.05,
    )


def time_frequency_row() -> Row:
    table = SHARED_DATA / "eegmmidb-motor/study.csv"
    flags = (
        "--event move=T1,T2 --epoch -1.5 3.5 --baseline -1.5 -0.5 --band 8 30 "
        "--measure time-frequency --reference average --correction cluster"
    )

    def digest(effects):
        """Over the hands' areas in movement: the change, and the share of cells in a cluster."""
        cells = effects.query("channel in ('C3', 'C4') and 0.49 < time < 3.49")
        shares = (cells["p_corrected"] < 0.05).groupby(cells["channel"]).mean()
        return np.r_[cells.groupby(["channel", "freq"])["estimate"].mean(), shares]

    return Row(
        "time-frequency maps with clusters, 12 files of `eegmmidb-motor`",
        [
            Contender("finn", finn(table, flags)),
            Contender("MNE", peer(table, "time-frequency"), 10),
        ],
        digest=digest,
        tolerance=0.1,  # about 0.3 dB; the two find different bad channels
    )


def network_row(n_recordings: int, seconds: int, goal: float | None) -> Row:
    fs = 500

    def write_input(folder):
        from finn.filters import bandpass

        names = channel_names()
        rows = [(i, "patient" if i % 2 else "control") for i in range(n_recordings)]
        for index, group in rows:
            rng = np.random.default_rng(index)
            data = background(fs, seconds, rng)
            rhythm = bandpass(40 * rng.standard_normal(fs * seconds), fs, 13, 30)
            lag = 6 * (group == "patient")
            data[np.isin(names, SENDERS)] += rhythm
            data[np.isin(names, RECEIVERS)] += np.roll(rhythm, lag)
            write_int16(folder / f"{index}.vhdr", data, fs)
        write_table(folder / "study.csv", rows)

    flags = "--measure wpli --pairs all --bands delta,theta,alpha,beta,gamma --correction cluster"
    return Row(
        f"wPLI of all pairs in 5 bands with the network statistic, {n_recordings} recordings of "
        f"64 channels × {seconds / 60:g} min × {fs} Hz",
        [
            Contender("finn", finn("study.csv", flags), most_memory=1e9),
            Contender("mne-connectivity and bctpy", peer("study.csv", "network"), goal),
        ],
        digest=lambda effects: effects.sort_values(["band", "channel", "partner"])["estimate"],
        tolerance=0.05,
        write_input=write_input,
    )


def cortex_row() -> Row:
    """The goal is twice the time on the sensors, plus 15 s."""

    def write_input(folder):
        write_doubled(folder, 12, 250, lambda _: 5)

    flags = "--pairs all --bands delta,theta,alpha,beta,gamma --correction max --measure"
    return Row(
        "power and all pairs in 5 bands, 12 subjects × 2 files of 64 channels × 5 min × 250 Hz",
        [
            Contender("finn, wPLI on sensors", finn("study.csv", f"{flags} power,wpli")),
            Contender(
                "finn, MIM on the cortex",
                finn("study.csv", f"--space cortex {flags} power,mim"),
                most_memory=800e6,
            ),
        ],
        digest=mean_change_of_power,
        tolerance=0.05,
        write_input=write_input,
        expected=lambda _: DOUBLED,
    )


def subjects_row(fewer: int) -> Row:
    def write_input(folder):
        rows = write_doubled(folder, 10 * fewer, 250, lambda _: 2)
        write_table(folder / "fewer.csv", rows[: 2 * fewer])

    flags = f"--measure power,wpli --bands alpha,beta --workers {WORKERS}"
    return Row(
        "power and wPLI in two conditions, 64 channels × 2 min × 250 Hz",
        [
            Contender(f"finn, {fewer} subjects", finn("fewer.csv", flags)),
            Contender(f"finn, {10 * fewer} subjects", finn("study.csv", flags), most_times=11),
        ],
        digest=mean_change_of_power,
        tolerance=0.05,
        write_input=write_input,
        expected=lambda _: DOUBLED,
    )


def memory_row(title: str, minutes: int) -> Row:
    """One file has the full length. Five of a minute make it a study."""
    plain = f"--measure power,wpli --bands alpha --workers {WORKERS}"
    cleaning = "--notch 50 --reference average --eyes ica"
    return Row(
        f"power and wPLI, 64 channels × {title} × 1 kHz, int16",
        [
            Contender("finn", finn("study.csv", plain), most_memory=600e6),
            Contender(
                f"finn, `{cleaning}`", finn("study.csv", f"{plain} {cleaning}"), most_memory=600e6
            ),
        ],
        digest=mean_change_of_power,
        tolerance=0.05,
        write_input=lambda folder: write_doubled(folder, 3, 1000, lambda i: 1 if i else minutes),
        expected=lambda _: DOUBLED,
    )


def large_maps_row() -> Row:
    fs, n_trials, seconds = 160, 10, 14

    def write_input(folder):
        conditions = "ab" * (n_trials // 2)
        gains = np.repeat([1 + (each == "b") for each in conditions], seconds * fs)
        markers = "".join(
            f"Mk{i + 1}=Stimulus,{each},{(i * seconds + 2) * fs + 1},1,0\n"
            for i, each in enumerate(conditions)
        )
        for index in range(200):
            data = background(fs, n_trials * seconds, np.random.default_rng(index))
            write_int16(folder / f"{index}.vhdr", data * gains, fs)
            with (folder / f"{index}.vmrk").open("a") as file:
                file.write(markers)
        write_table(folder / "study.csv", [(index, "all") for index in range(200)])

    flags = "--event a --event b --epoch 0 10 --band 2 58.7 --measure time-frequency"
    return Row(
        "time-frequency values of 200 subjects × 2 conditions × 64 channels × 40 frequencies × "
        "200 times (1.6 GB)",
        [Contender("finn", finn("study.csv", flags), most_memory=1e9)],
        digest=lambda effects: effects["estimate"].mean(),
        tolerance=0.05,
        write_input=write_input,
        expected=lambda _: DOUBLED,
    )


def erp_row() -> Row:
    fs, n_epochs = 500, 400

    def write_input(folder):
        import mne

        info = mne.create_info(channel_names(), fs, "eeg")
        codes, numbers = np.arange(n_epochs) % 2, np.arange(n_epochs)
        wave = np.outer(
            np.isin(channel_names(), SENDERS), np.exp(-((np.arange(fs) / 25 - 12) ** 2))
        )
        for index in range(40):
            noise = background(fs, n_epochs, np.random.default_rng(index))
            data = noise.reshape(64, n_epochs, fs).swapaxes(0, 1) + 5 * codes[:, None, None] * wave
            events = np.c_[fs * numbers, 0 * numbers, 1 + codes]
            epochs = mne.EpochsArray(1e-6 * data, info, events, -0.2, {"a": 1, "b": 2}, verbose=40)
            epochs.save(folder / f"{index}-epo.fif", verbose=40)
        lines = (f"{index}-epo.fif,s{index}\n" for index in range(40))
        (folder / "study.csv").write_text("file,subject\n" + "".join(lines))

    flags = "--measure erp --event a --event b --correction cluster"
    return Row(
        "evoked potentials with clusters, 40 files of 64 channels × 400 epochs × 1 s at 500 Hz",
        [
            Contender("finn", finn("study.csv", flags), most_memory=600e6),
            Contender("MNE", peer("study.csv", "erp"), 5),
        ],
        digest=lambda effects: effects.query("channel == 'C3' and -0.1 < time < 0.701")["estimate"],
        tolerance=0.01,
        write_input=write_input,
    )


def wideband_row() -> Row:
    """One file of a probe, in which the amplitude doubles in every other half minute."""
    fs, seconds = 30_000, 30

    def write_input(folder):
        rng = np.random.default_rng(0)
        shared = rng.standard_normal((fs * seconds, 1), np.float32)
        block = 200 * (rng.standard_normal((fs * seconds, 64), np.float32) + shared)
        with (folder / "probe.dat").open("wb") as file:
            for index in range(20):
                (np.roll(block, index * 1234, 0) * (1 + index % 2)).astype("<i2").tofile(file)
        sidecar = {"fs": fs, "n_channels": 64, "dtype": "int16", "scale": 0.195, "unit": "uV"}
        (folder / "probe.json").write_text(json.dumps(sidecar))
        lines = (f"{index * seconds},{seconds},{'ab'[index % 2]}\n" for index in range(20))
        (folder / "events.csv").write_text("onset,duration,label\n" + "".join(lines))
        (folder / "study.csv").write_text("file,subject,events_file\nprobe.dat,1,events.csv\n")

    flags = "--resample 1000 --event a --event b --measure power --bands theta,gamma --include all"
    return Row(
        "power from 10 min × 64 channels × 30 kHz of flat binary, with `--resample 1000`",
        [Contender("finn", finn("study.csv", flags), most_memory=600e6)],
        digest=mean_change_of_power,
        tolerance=0.05,
        write_input=write_input,
        expected=lambda _: DOUBLED,
    )


ROWS = {
    "study-alpha": alpha_row(),
    "study-time-frequency": time_frequency_row(),
    "study-network-small": network_row(12, 60, None),
    "study-network": network_row(40, 300, 15),
    "study-cortex": cortex_row(),
    "study-subjects": subjects_row(10),
    "study-large-maps": large_maps_row(),
    "study-erp": erp_row(),
    "study-wideband": wideband_row(),
    "study-ten-minutes": memory_row("10 min", 10),
    "study-night": memory_row("8 h", 480),
}
