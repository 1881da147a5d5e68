import pytest

from finn.cli import main
from finn.study._options import OPTIONS


def help_on(capsys, *topic):
    with pytest.raises(SystemExit) as ended:
        main(["study", "--help", *topic])
    return ended.value.code, "".join(capsys.readouterr())


def test_the_help_is_short_and_names_every_flag(capsys):
    status, text = help_on(capsys)
    assert (status, len(text.splitlines()) < 80) == (0, True)
    assert {each.flag for each in OPTIONS.values()} <= set(text.split())
    assert "peak-to-peak" not in text


def test_a_topic_explains_its_own_flags(capsys):
    text = help_on(capsys, "cleaning")[1]
    assert ("--reject MICROVOLTS" in text, "--formula" in text) == (True, False)
    assert "--space cortex" in help_on(capsys, "examples")[1]
    assert all(each.flag in help_on(capsys, "all")[1] for each in list(OPTIONS.values())[::10])


def test_an_unknown_topic_lists_the_known(capsys):
    status, text = help_on(capsys, "washing")
    assert (status, "no topic 'washing'" in text, "cleaning" in text) == (2, True, True)
