"""Studies with random options on messy files, each of which must finish or be refused with a cause.

``python -m benchmarks.any_study FIRST STOP`` tries the seeds of that range, and prints each fault.
A study that finishes must also open again, draw a cell, and repeat from its settings.json.
"""

import random
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from matplotlib import pyplot

import finn
from finn.io import Recording, write_recording
from finn.study import load_result, run_study

CAP = "Fp1 Fp2 F7 F3 Fz F4 F8 FC1 FC2 T7 C3 Cz C4 T8 CP1 CP2 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
OTHERS = {"EOG": "eog", "ECG": "ecg", "EMG": "emg"}
REGIONS = {"left": "F3,C3,P3", "right": "F4,C4,P4", "back": "O1,O2"}
OF_CHANNELS = "power relative-power spectrum exponent peak-frequency burst-rate burst-duration pac"
OF_PAIRS = "msc wpli ppc imcoh dac psi granger envelope_correlation cross-pac mim cacoh"
AROUND_EVENTS = "erp erp erp erp time-frequency time-frequency itc"
OF_POINTS = "spindle-rate slow-oscillation-rate spindle-coupling"
# Options that suit most studies, with their values and the share of studies that get them.
SOMETIMES = [
    ("reject", [90, 150], 0.2),
    ("highpass", [None, 0.5], 0.1),
    ("lowpass", [48], 0.15),
    ("notch", [50, None], 0.1),
    ("bad_channels", ["marked", "auto"], 0.1),
    ("bad_stretches", [True, False], 0.15),
    ("ignore_marks", [True], 0.05),
    ("outlier_threshold", [2.5], 0.1),
    ("individual_bands", [True], 0.07),
    ("save_cleaned", [True], 0.1),
    ("restored", ["drop"], 0.1),
    ("correction", ["fdr", "max", "cluster"], 0.3),
    ("test", ["satterthwaite"], 0.05),
    ("equivalence", [1], 0.08),
    ("contrast", ["pairwise"], 0.1),
    ("family", ["all"], 0.08),
    ("formula", ["value ~ condition * age + (1 | subject)", "value ~ group + (1 | subject)"], 0.12),
    ("vary", ["highpass=0.5,2"], 0.04),
]


class RandomStudy(random.Random):
    """The files and options of one seed."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self.rng = np.random.default_rng(seed)
        self.has_events = self.chance(0.55)
        self.is_cut = self.has_events and self.chance(0.3)
        self.is_implanted = not self.is_cut and self.chance(0.25)
        self.is_messy, self.has_blinks, self.has_hum = map(self.chance, (0.6, 0.3, 0.2))
        self.rates = [200, 250] if self.chance(0.15) else [200]

    def chance(self, share: float) -> bool:
        return self.random() < share

    def mishap(self, share: float) -> bool:
        return self.is_messy and self.chance(share)

    def table(self, folder: Path) -> pd.DataFrame:
        n_subjects, rows = self.choice([1, 3, 4, 6, 6, 8]), []
        conditions = self.choice(["a", "ab"] if self.has_events else ["ab", "abc"])
        for subject, level in np.ndindex(n_subjects, len(conditions)):
            if n_subjects > 3 and self.mishap(0.06):
                continue
            row = {"subject": subject, "group": "pq"[subject % 2], "age": 20 + subject**2}
            row |= {"condition": conditions[level]} if len(conditions) > 1 else {}
            rows.append(row | self.files(f"{folder}/{subject}_{level}", subject, level))
        return pd.DataFrame(rows)

    def samples(self, count: int, time: np.ndarray, level: int) -> np.ndarray:
        """In µV. Blinks and hum differ between the conditions."""
        spectrum = np.fft.rfft(self.rng.standard_normal((count + 1, len(time))))
        noise = np.fft.irfft(spectrum / np.hypot(np.fft.rfftfreq(len(time), time[1]), 4))
        data = (9 * noise[1:] + 7 * noise[0]) / noise.std()
        data += 4 * np.sin(2 * np.pi * 9.5 * time + self.rng.uniform(0, 6, (count, 1)))
        if self.has_blinks and not self.is_implanted:
            peaks = self.rng.uniform(1, time[-1] - 1, (4 + 14 * level, 1))
            blinks = 130 * np.exp(-(((time - peaks) / 0.08) ** 2)).sum(axis=0)
            data += np.outer([1, 1, *[0.4] * 5, *[0.1] * 7, *[0.02] * 9, 1.5, 0, 0], blinks)
        if self.has_hum:
            data += (2 + 20 * level) * np.sin(2 * np.pi * 50 * time)
        if self.mishap(0.3):
            data[self.randrange(count)] *= self.choice([0, 30])
        for share, length, gain in [(0.2, self.choice([100, 3000, 9000]), 0), (0.15, 100, 25)]:
            if self.mishap(share):
                data[:, self.randrange(len(time)) :][:, :length] *= gain
        return data * (not self.mishap(0.05))

    def files(self, stem: str, subject: int, level: int) -> dict:
        fs, seconds, names = self.choice(self.rates), self.choice([60, 70, 90]), [*CAP, *OTHERS]
        if self.is_implanted:
            names = [f"{side}{'ABCDEFGH'[subject]}{n}" for side in "LR" for n in range(1, 7)]
        data = 1e-6 * self.samples(len(names), np.arange(seconds * fs) / fs, level)
        if self.mishap(0.15):
            lost = self.randrange(len(names))
            data, names = np.delete(data, lost, 0), names[:lost] + names[lost + 1 :]
        onsets = np.arange(3, seconds - 3, 2.5)[: 3 if self.mishap(0.05) else None]
        labels = self.rng.choice(["x"] if self.mishap(0.05) else ["x", "y"], len(onsets))
        trials = pd.DataFrame({"rt": self.rng.uniform(0.3, 1, len(onsets))})
        if self.is_cut:
            at, codes = (onsets * fs).astype(int), {x: 1 + "xy".index(x) for x in set(labels)}
            mne.EpochsArray(
                np.stack([data[:, each - 2 * fs : each + 2 * fs] for each in at]),
                mne.create_info(names, fs, [OTHERS.get(name, "eeg") for name in names]),
                np.c_[at, 0 * at, [codes[label] for label in labels]],
                -2,
                codes,
                metadata=trials,
                verbose="error",
            ).save(f"{stem}-epo.fif", verbose="error")
            return {"file": f"{stem}-epo.fif"}
        write_recording(Recording(data, fs, names), f"{stem}.vhdr")
        tables = {"events_file": trials.assign(onset=onsets, label=labels)}
        if self.is_implanted:
            sites = [{"L": "STN", "R": "GPi"}[name[0]] for name in names]
            depths = [100 * int(name[-1]) for name in names]
            tables["channels_file"] = pd.DataFrame(
                {"name": names, "type": "dbs", "site": sites, "shank": sites, "depth": depths}
            )
            units = np.repeat([1, 2, 3], self.choices([5, 200, 600], k=3))
            times = self.rng.uniform(0, seconds, len(units))
            tables["spikes_file"] = pd.DataFrame({"unit": units, "time": times})
        for column, table in tables.items():
            table.to_csv(f"{stem}_{column}.csv", index=False)
        return {"file": f"{stem}.vhdr"} | {column: f"{stem}_{column}.csv" for column in tables}

    def options(self) -> dict:
        offered = [OF_CHANNELS, OF_PAIRS, *[AROUND_EVENTS] * self.has_events]
        offered += [OF_POINTS] * (not self.is_cut) + ["firing-rate spike-ppc"] * self.is_implanted
        measures = set(self.choices(" ".join(offered).split(), k=self.choice([1, 1, 2])))
        options = {"measure": sorted(measures), "bands": self.choice(["beta", "alpha,beta"])}
        if measures & {"pac", "cross-pac"}:
            options |= {"phase_band": (5, 8), "bands": "gamma"}
        sometimes = [*SOMETIMES, *self.of_times(measures), *self.of_places(measures)]
        for name, values, share in sometimes:
            options |= {name: self.choice(values)} if self.chance(share) else {}
        if options.get("correction") in ("max", "cluster"):
            options["n_permutations"] = 100
        return options

    def of_times(self, measures: set) -> list:
        if not self.has_events:
            return [("segment", [4, 20], 0.3), ("resample", [125], 0.1)]
        follows_time = bool(measures & set(AROUND_EVENTS.split()))
        events = self.choice(["x,y", "x,y", "x"]).split(",")
        return [
            ("event", [events], 1),
            ("epoch", [(0, 1)], 1),
            ("baseline", [(-1, 0)], 0.5 if len(events) > 1 else 1),
            ("time_window", [{"early": (0.2, 0.5), "late": (0.6, 0.8)}], 0.4 * follows_time),
            ("subtract_evoked", [True], 0.1),
            ("over_time", [True], 0.3 * bool(measures & {"msc", "wpli", "ppc"})),
            ("where", ["rt<0.85"], 0.12),
            ("formula", ["value ~ rt + (1 + rt | subject)"], 0.1),
            ("resample", [125], 0.1 * (not self.is_cut)),
        ]

    def of_places(self, measures: set) -> list:
        if self.is_implanted:
            first, second = "STN", "GPi"
            found = [("region_column", ["site"], 1)]
            found += [("reference", ["bipolar", "average", "csd"], 0.75)]
        else:
            first, second = "C3", "C4"
            found = [("reference", ["average", "laplacian", "T7,T8", "Cz"], 0.5)]
            found += [(name, ["ica"], 0.07) for name in ("eyes", "heart", "muscle")]
            found += [("rectify", ["EMG"], 0.08)]
            if measures & {"mim", "cacoh"} or self.chance(0.25):
                first, second = "left", "right"
                found += [("region", [REGIONS], 1)]
            elif self.chance(0.12):
                first, second = "precentral-lh", "precentral-rh"
                found += [("space", ["cortex"], 1)]
        if not measures & set(OF_PAIRS.split()):
            return [*found, ("difference", [f"d={first}:{second}"], 0.2)]
        links = [("seed_channel", [first], 1), ("pairs", ["all", f"{first}:{second}"], 1)]
        links += [("graph", ["strength", "clustering,efficiency"], 0.7)]
        return [*found, self.choice(links)]


def try_study(seed: int) -> str:
    """Gives "finished" or "refused", and raises at a fault."""
    drawn = RandomStudy(seed)
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", finn.FinnWarning)
        warnings.simplefilter("error", RuntimeWarning)
        table, out, how = drawn.table(Path(name)), Path(name, "out"), {"workers": 1}
        try:
            result = run_study(table, out=out, progress=False, **how, **drawn.options())
        except ValueError as error:
            origin = traceback.extract_tb(error.__traceback__)[-1]
            if Path(origin.filename).is_relative_to(*finn.__path__) and "raise" in origin.line:
                return "refused"
            raise
        saved = load_result(out)
        again = run_study(table, settings=out / "settings.json", out=out, report=False, **how)
        for other in (saved, again):
            pd.testing.assert_frame_equal(other.effects, result.effects)
        for cell in result.effects.dropna(subset="p").tail(1).to_dict("records"):
            names = "channel", "measure", "effect", "partner", "band"
            pyplot.close(saved.plot(**{n: cell[n] for n in names if pd.notna(cell[n])}).figure)
    return "finished"


if __name__ == "__main__":
    outcomes = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            outcomes[try_study(seed)] += 1
        except Exception:
            outcomes["faults"] += 1
            print(f"Seed {seed}: {traceback.format_exc(-4)}", flush=True)
    print(dict(outcomes))
