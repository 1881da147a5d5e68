"""The ``finn`` command. Heavy imports wait for a subcommand, so that ``--help`` is instant."""

import argparse
import atexit
import gc
import io
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import finn

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    words = sys.argv[1:] if arguments is None else list(arguments)
    if arguments is None:
        # Imports make a million objects and no garbage, and searching them takes a tenth of a run.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    options = vars(_parser(words[0] if words else None).parse_args(words))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a legacy console must not fail a finished run
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            command = pkgutil.resolve_name(options.pop("command"))  # which imports its module
            print(command(**options))
        except (ValueError, TypeError, OSError) as error:
            print(f"finn: error: {error}", file=sys.stderr)
            return 1
        except MemoryError:
            print("finn: error: A recording does not fit in memory.", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("finn: interrupted.", file=sys.stderr)
            return 130
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    from tqdm import tqdm

    tqdm.write(f"finn: warning: {message}", file=sys.stderr)  # keeps a progress bar whole


def _parser(command: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="finn", description="Find networks in EEG, MEG, EMG and LFP recordings."
    )
    parser.add_argument("--version", action="version", version=f"finn {finn.__version__}")
    commands = parser.add_subparsers(required=True, title="commands")

    about = "simulate a study, analyse it, and compare the outcome with what was planted"
    demo = commands.add_parser("demo", help=about, description=about, allow_abbrev=False)
    about = "go from recordings to corrected effects and a report"
    # Options that are not given are not passed, so that the study alone holds the defaults.
    study = commands.add_parser(
        "study",
        help=about,
        description=about,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
        add_help=False,
    )
    if command in ("demo", "study"):
        from finn.cli import _study

        _study.add_demo_options(demo)
        _study.add_study_options(study)

    about = "draw a study's report again from its saved result, without the recordings"
    report = commands.add_parser("report", help=about, description=about)
    report.add_argument("results", metavar="RESULTS", help="the study's --out")
    report.set_defaults(command="finn.cli._study:report")

    about = "tell how many subjects a study like this pilot needs"
    power = commands.add_parser("power", help=about, description=about)
    power.set_defaults(command="finn.cli._study:power")
    add = power.add_argument
    add("results", metavar="RESULTS", help="the pilot's --out")
    add("--subjects", nargs="+", type=int, required=True, metavar="N", help="sizes of study to try")
    add(
        "--effect",
        type=float,
        metavar="X",
        help="the true effect, in the measure's unit (default: a lower bound of the pilot's)",
    )

    about = "find the bad channels of a recording"
    channels = commands.add_parser(
        "channels",
        help=about,
        description=about,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    channels.set_defaults(command="finn.cli._channels:run_channels")
    _add_channels_options(channels)
    return parser


def _add_channels_options(channels: argparse.ArgumentParser) -> None:
    add = channels.add_argument
    add("file", metavar="FILE", help="a recording")
    add("--review", action="store_true", help="go over the result in a dialog")
    add(
        "--out",
        metavar="TSV",
        help="a channels.tsv to write or update, or its folder (default with --review: beside the "
        "recording)",
    )
    add(
        "--bad-band",
        dest="bands",
        action="append",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="a band in which to compare channels; may be repeated (default: as in finn study)",
    )
    add(
        "--bad-threshold",
        dest="threshold",
        type=float,
        metavar="Z",
        help="how many robust deviations from the other channels make one bad (default: 3)",
    )
    add(
        "--max-missing",
        type=float,
        metavar="SHARE",
        help="the share of a good channel's 2 s windows that may have a gap (default: 0.01)",
    )
    add("--workers", type=int, metavar="N", help="threads (default: one for each core)")
