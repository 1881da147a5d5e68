"""Rows for going through a recording in blocks, as a study does, and for long tables."""

import numpy as np

from benchmarks.rows import Contender, Row, noise

FS, N_CHANNELS, MINUTES, BLOCK = 1000, 64, 10, 30_000


def reading_row(form: str, name: str) -> Row:
    def write_input(folder):
        from finn.io import Recording, write_recording

        data = 1e-5 * noise((N_CHANNELS, MINUTES * 60 * FS))
        recording = Recording(data, FS, [f"E{index}" for index in range(N_CHANNELS)])
        if name.endswith(".fif"):
            recording.to_mne().save(folder / name, verbose="error")
        else:
            write_recording(recording, folder / name)

    def in_blocks(read):
        starts = range(0, MINUTES * 60 * FS, BLOCK)
        return np.hstack([read(start, start + BLOCK)[:, ::997].copy() for start in starts])

    def with_finn(folder):
        from finn.io import read_recording

        def call():
            data = read_recording(folder / name, lazy=True).data
            return in_blocks(lambda start, stop: data[:, start:stop])

        return call

    def with_mne(folder):
        import mne

        def call():
            raw = mne.io.read_raw(folder / name, verbose="error")
            return in_blocks(lambda start, stop: raw.get_data(start=start, stop=stop))

        return call

    return Row(
        f"open {form} and read blocks of 30 s, {N_CHANNELS} channels × {MINUTES} min at 1 kHz",
        [Contender("finn", with_finn), Contender("MNE", with_mne)],
        digest=np.asarray,
        tolerance=1e-7,
        write_input=write_input,
    )


def table_row() -> Row:
    def write_input(folder):
        import pandas as pd

        rows = np.arange(100_000)
        columns = {
            "file": [f"raw/{row}.edf" for row in rows],
            "subject": [f"{row % 50:03}" for row in rows],
            "condition": np.where(rows % 2, "open", "closed"),
            "age": 20 + rows % 60,
        }
        columns |= dict(zip("wxyz", noise((4, len(rows))).round(4), strict=True))
        pd.DataFrame(columns).to_csv(folder / "a.csv", index=False)

    def with_finn(folder):
        from finn.io import read_table

        return lambda: read_table(folder / "a.csv")

    def with_pandas(folder):
        import pandas as pd

        return lambda: pd.read_csv(folder / "a.csv")

    return Row(
        "read a table of 100,000 rows × 8 columns",
        [Contender("finn", with_finn), Contender("pandas", with_pandas, goal=0.5)],
        digest=lambda table: table[["age", *"wxyz"]].to_numpy(),
        tolerance=1e-15,
        write_input=write_input,
    )


def wide_row() -> Row:
    def with_finn(folder):
        from finn.io import read_recording

        return lambda: read_recording(folder / "a.csv", fs=FS).data

    def with_numpy(folder):
        return lambda: np.loadtxt(folder / "a.csv", delimiter=",")

    return Row(
        "read a CSV recording of 4 rows × 200,000 samples",
        [Contender("finn", with_finn), Contender("NumPy", with_numpy, goal=0.5)],
        digest=np.asarray,
        tolerance=1e-15,
        write_input=lambda folder: np.savetxt(folder / "a.csv", noise((4, 200_000)), "%.6f", ","),
    )


def events_row(name: str) -> Row:
    samples = 2 * np.arange(10**6) + 4

    def write_input(folder):
        from finn.io import Recording, write_recording

        silent = Recording(np.zeros((1, samples[-1] + 1)), FS, ["Cz"])
        write_recording(silent, folder / "sub-1_eeg.vhdr")
        if name.endswith(".vmrk"):
            lines = (f"Mk{at}=Stimulus,S{at % 200:3},{at + 1},1,0\n" for at in samples)
        else:
            lines = ["onset\tduration\ttrial_type\n"]
            lines += (f"{at / FS}\t0\tkind {at % 200}\n" for at in samples)
        with (folder / name).open("a") as file:
            file.writelines(lines)

    def with_finn(folder):
        from finn.io import read_recording

        return lambda: read_recording(folder / "sub-1_eeg.vhdr", lazy=True).events

    return Row(
        f"read a million events from {name.partition('_')[2]}",
        [Contender("finn", with_finn)],
        digest=lambda events: events["onset"].to_numpy(),
        tolerance=1e-12,
        calls=1,
        write_input=write_input,
        expected=lambda _: samples / FS,
    )


ROWS = {
    "read-table": table_row(),
    "read-wide-csv": wide_row(),
    "read-events-tsv": events_row("sub-1_events.tsv"),
    "read-events-vmrk": events_row("sub-1_eeg.vmrk"),
    "read-edf": reading_row("EDF", "a.edf"),
    "read-brainvision": reading_row("BrainVision", "a.vhdr"),
    "read-fif": reading_row("FIF", "a_raw.fif"),
}
