"""``finn study``, ``report``, ``power`` and ``demo``, with the flags that the study declares."""

import argparse
from collections import defaultdict
from pathlib import Path
from typing import Any

from finn.cli._demo import KINDS, run_demo
from finn.cli._help import RUNNING, HelpByTopic
from finn.core import checks
from finn.study import load_result, run_study, study_power
from finn.study._options import OPTIONS, RECORDINGS, Option
from finn.study._output import POWER, redraw_report, write_power
from finn.study._power import power_in_words
from finn.study._report import PAGE, summary
from finn.study._run import help_text


def add_study_options(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(command="finn.cli._study:study")
    parser.usage = "finn study SOURCE --measure NAME [--band LOW HIGH] --out DIR [options]"
    by_topic: Any = parser.add_argument("-h", "--help", action=HelpByTopic, nargs="?")
    by_topic.groups = defaultdict(list)

    def add(*flags: str, group: str = RUNNING, **spelling: Any) -> None:
        by_topic.groups[group].append(parser.add_argument(*flags, **spelling))

    add(
        "table",
        group=RECORDINGS,
        nargs="?",
        default=None,
        metavar="SOURCE",
        help="a BIDS folder; or a CSV, TSV or xlsx table with the columns file (relative to the "
        "table), subject and usually condition, whose first level is the baseline",
    )
    add("--out", required=True, metavar="DIR", help="the folder for the results")
    add(
        "--settings",
        metavar="FILE",
        help="repeat the study of this settings.json; flags override it",
    )
    add(
        "--cache",
        metavar="DIR",
        help="keep finished work here, where several studies can share it (default: in --out)",
    )
    add("--no-report", dest="report", action="store_false", help="write only the tables")
    add("--workers", type=int, metavar="N", help="recordings at once (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="process the recordings on this Dask cluster")
    for name, each in OPTIONS.items():
        add(each.flag, group=each.group, dest=name, help=_help(each), **each.spelling)


def _help(declared: Option) -> str:
    default = declared.default
    if isinstance(default, bool | tuple | None) or "(default" in declared.help:
        return help_text(declared)
    return f"{declared.help} (default: {f'{default:g}' if isinstance(default, float) else default})"


def study(table: str | None, out: str, **given: Any) -> str:
    text = summary(run_study(table, out=out, **given))
    if given.get("report", True):
        return f"{text}\n\nReport: {Path(out) / PAGE}"
    return f"{text}\n\nEffects: {Path(out) / 'effects.csv'}"


def report(results: str) -> str:
    return f"{summary(redraw_report(results))}\n\nReport: {Path(results) / PAGE}"


def power(results: str, subjects: list[int], effect: float | None) -> str:
    pilot = load_result(results)
    table = study_power(pilot, subjects, effect=effect)
    if table["power"].isna().all():
        return power_in_words(pilot, table)
    write_power(results, table)
    return f"{power_in_words(pilot, table)}\n\nTable: {Path(results) / POWER}"


def add_demo_options(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(command="finn.cli._study:demo")
    add = parser.add_argument
    add(
        "--kind",
        choices=KINDS,
        default=next(iter(KINDS)),
        help="; ".join(f"{name}: {kind.about}" for name, kind in KINDS.items()),
    )
    add("--out", default="finn-demo", metavar="DIR", help="where to write (default: finn-demo)")
    add("--seed", type=int, default=1, metavar="N", help="random seed (default: 1)")


def demo(kind: str, out: str, seed: int) -> str:
    text = run_demo(kind, out, checks.integer("--seed", seed, least=0))
    return f"{text}\n\nReport: {Path(out) / PAGE}"
