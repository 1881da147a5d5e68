"""``finn study``, ``report``, ``power`` and ``demo``, with the flags that the study declares."""

import argparse
from pathlib import Path
from typing import Any

from finn.cli._demo import KINDS, run_demo
from finn.core import checks
from finn.study import load_result, run_study, study_power
from finn.study._options import GROUPS, OPTIONS, Option
from finn.study._output import POWER, redraw_report, write_power
from finn.study._power import power_in_words
from finn.study._report import PAGE, summary
from finn.study._run import help_text

_EXAMPLES = """\
examples:
  rest, in two bands
    finn study study.csv --bands alpha,beta --measure power --out rest
  a task, with conditions from events
    finn study study.csv --event rest=T0 --event move=T1,T2 --epoch 0.5 3.5 \\
      --band 8 13 --measure power --reference average --out motor
  a time-frequency map, against the time before the event
    finn study study.csv --event move=T1,T2 --epoch -1.5 3.5 --baseline -1.5 -0.5 \\
      --band 8 30 --measure time-frequency --correction cluster --out map
  evoked potentials
    finn study bids --event standard --event rare --epoch -0.2 0.8 --baseline -0.2 0 \\
      --measure erp --lowpass 30 --eyes ica --correction cluster --out erp
  a network, in patients against controls
    finn study bids --where task=rest --condition group --where group=control,patient \\
      --bands theta,alpha --measure wpli --pairs all --correction cluster --out network
  a covariate, with no condition
    finn study bids --formula "value ~ age + (1 | subject)" --band 2 35 \\
      --measure exponent --out age
  bursts and coupling on depth leads
    finn study study.csv --reference bipolar --bands beta --measure burst-duration --out bursts
    finn study study.csv --phase-band 6 10 --band 60 100 --measure pac --out pac
  an earlier run, with another correction
    finn study --settings rest/settings.json --correction max --out again
"""


def add_study_options(study: argparse.ArgumentParser) -> None:
    study.set_defaults(command=_study)
    study.usage = "finn study SOURCE --measure NAME [--band LOW HIGH] --out DIR [options]"
    study.epilog, study.formatter_class = _EXAMPLES, argparse.RawDescriptionHelpFormatter
    add = study.add_argument
    add(
        "table",
        nargs="?",
        default=None,
        metavar="SOURCE",
        help="a BIDS folder; or a CSV, TSV or xlsx table with the columns file (relative to the "
        "table), subject and usually condition, whose first level is the baseline",
    )
    add("--out", required=True, metavar="DIR", help="for the results; a study resumes from there")
    add("--settings", metavar="FILE", help="an earlier settings.json; flags override it")
    add(
        "--cache",
        metavar="DIR",
        help="for finished work, which studies may share (default: in --out)",
    )
    add("--no-report", dest="report", action="store_false", help="write only the tables")
    add("--workers", type=int, metavar="N", help="recordings at once (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="process the recordings on this Dask cluster")
    groups = {title: study.add_argument_group(title) for title in GROUPS}
    for name, declared in OPTIONS.items():
        add = groups[declared.group].add_argument
        add(declared.flag, dest=name, help=_help(declared), **declared.spelling)


def _help(declared: Option) -> str:
    default = declared.default
    if isinstance(default, bool | tuple | None) or "(default" in declared.help:
        return help_text(declared)
    return f"{declared.help} (default: {f'{default:g}' if isinstance(default, float) else default})"


def _study(table: str | None, out: str, **given: Any) -> str:
    text = summary(run_study(table, out=out, **given))
    if given.get("report", True):
        return f"{text}\n\nReport: {Path(out) / PAGE}"
    return f"{text}\n\nEffects: {Path(out) / 'effects.csv'}"


def report(results: str) -> str:
    return f"{summary(redraw_report(results))}\n\nReport: {Path(results) / PAGE}"


def power(results: str, subjects: list[int], effect: float | None) -> str:
    pilot = load_result(results)
    write_power(results, table := study_power(pilot, subjects, effect=effect))
    return f"{power_in_words(pilot, table)}\n\nTable: {Path(results) / POWER}"


def add_demo_options(demo: argparse.ArgumentParser) -> None:
    demo.set_defaults(command=_demo)
    add = demo.add_argument
    add(
        "--kind",
        choices=KINDS,
        default=next(iter(KINDS)),
        help="; ".join(f"{name}: {kind.about}" for name, kind in KINDS.items()),
    )
    add("--out", default="finn-demo", metavar="DIR", help="where to write (default: finn-demo)")
    add("--seed", type=int, default=1, metavar="N", help="random seed (default: 1)")


def _demo(kind: str, out: str, seed: int) -> str:
    text = run_demo(kind, out, checks.integer("--seed", seed, least=0))
    return f"{text}\n\nReport: {Path(out) / PAGE}"
