import pytest

from finn.study import run_study


@pytest.mark.filterwarnings("ignore:.*channels are bad")
@pytest.mark.parametrize(("seed", "kept", "dropped"), [(None, "F3", "C3"), ("C3", "C3", "F3")])
def test_faults_are_judged_before_filtering_and_one_of_a_bridge_stays(
    make_study, seed, kept, dropped
):
    def change(subject, condition, signals):
        if (subject, condition) == (0, "off"):
            signals["C3"] = signals["F3"]
            signals["P3"] = signals["P3"].clip(-3e-5, 3e-5)
            signals["P4"][:2000] = 0

    result = run_study(make_study(change), band=(8, 30), measure="msc", seed_channel=seed)
    reasons = result.bad_channels.set_index("channel")["reason"]
    assert reasons.str.split().str[0].to_dict() == {
        dropped: "bridged",
        "P3": "clipping",
        "P4": "dropouts",
    }
    assert reasons[dropped] == f"bridged with {kept}"
    assert not result.left_out
