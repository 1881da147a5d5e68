"""``finn study --help``: the flags that most studies need, and the others by topic."""

import argparse
import textwrap
from typing import Any

from finn.study._options import CLEANING, EVENTS, MEASURING, RECORDINGS, STATISTICS

RUNNING = "running"
_TOPICS = {
    "inputs": RECORDINGS,
    "events": EVENTS,
    "cleaning": CLEANING,
    "measures": MEASURING,
    "statistics": STATISTICS,
    "running": RUNNING,
}
_COMMONEST = (
    *("table", "out", "measure", "band", "bands", "event", "epoch", "baseline"),
    *("pairs", "space", "reference", "condition", "formula", "correction"),
)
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
  a network on the cortex
    finn study study.csv --space cortex --bands alpha --measure mim --pairs all --out cortex
  a covariate, with no condition
    finn study bids --formula "value ~ age + (1 | subject)" --band 2 35 \\
      --measure exponent --out age
  bursts and coupling on depth leads
    finn study study.csv --reference bipolar --bands beta --measure burst-duration --out bursts
    finn study study.csv --phase-band 6 10 --band 60 100 --measure pac --out pac
  an earlier run, with another correction
    finn study --settings rest/settings.json --correction max --out again
"""


class HelpByTopic(argparse.Action):
    groups: dict[str, list[argparse.Action]]
    """The parser's arguments, under the title of their group."""

    def __call__(self, parser: argparse.ArgumentParser, _: Any, topic: Any, *__: Any) -> None:
        groups, words = self.groups, [*_TOPICS, "examples", "all"]
        if topic is not None and topic not in words:
            parser.error(f"--help has no topic {topic!r}. Choose one of {', '.join(words)}.")
        if topic is None:
            known = {action.dest: action for own in groups.values() for action in own}
            sections = {"what most studies need": [known[name] for name in _COMMONEST]}
        else:
            sections = {t: groups[t] for word, t in _TOPICS.items() if topic in (word, "all")}
        text = argparse.HelpFormatter(parser.prog)
        text.add_usage(parser.usage, [], [])
        for title, actions in sections.items():
            text.start_section(title)
            text.add_arguments(actions)
            text.end_section()
        print(text.format_help())
        if topic is None:
            print("for the other flags, finn study --help TOPIC:")
            for word, title in _TOPICS.items():
                flags = (a.option_strings[0] for a in groups[title] if a.dest not in _COMMONEST)
                indents: Any = {"initial_indent": f"  {word:12}", "subsequent_indent": 14 * " "}
                print(textwrap.fill(" ".join(flags), 80, break_on_hyphens=False, **indents))
            print(f"  {'examples':12}a command for each kind of study\n  {'all':12}all of these")
        elif topic in ("examples", "all"):
            print(_EXAMPLES, end="")
        parser.exit()
