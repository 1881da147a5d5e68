"""The report of each kind of study, as its reader gets it."""

import base64
import json
import re
import shutil
from urllib.parse import parse_qsl, urlencode, urlsplit
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

from benchmarks.report import chromium, wait_for
from conftest import skip_outside_ci
from finn.core.errors import collect_warnings
from finn.io import Recording, write_recording
from finn.study import run_study
from finn.study._report import lookup

pytestmark = pytest.mark.slow

FS = 100
CAP = ["Fp1", "Fp2", "F3", "F4", "C3", "Cz", "C4", "P3", "P4", "Oz"]
MORE_OF_THE_CAP = "O1 O2 F7 F8 T7 T8 P7 P8 Fz Pz".split()  # noqa: SIM905
DEPTH = [f"LH{contact}" for contact in range(1, 11)]
SCRIPT = "<script>window.ran=1</script>"
ODD_TEXTS = [SCRIPT, "{{ 7*7 }}", r"$\oops^$", "\"'><img src=x>", "_hidden", "&amp;"]
POWER = {"measure": "power", "band": (8, 13)}
EVENTS = {"event": {"_early": "a", "late$^$": "b"}, "epoch": (-0.5, 1), "baseline": (-0.5, -0.1)}
CLUSTERS = {"correction": "cluster", "n_permutations": 200}


def write_study(folder, names=CAP, conditions=("rest", "task"), flat=()):
    """Eight subjects. From one condition to the next, the third channel's alpha rhythm grows, and
    leads the fourth's more. The event "b" brings a burst of it there. Everybody blinks."""
    rng, time, rows = np.random.default_rng(5), np.arange(24 * FS) / FS, []
    events = pd.DataFrame({"onset": range(2, 22, 2), "duration": 0, "label": ["a", "b"] * 5})
    after_b = sum((time > onset + 0.2) & (time < onset + 0.8) for onset in events["onset"][1::2])
    blinks = sum(np.exp(-(((time - at) / 0.08) ** 2)) for at in np.arange(1, 24, 2.3))
    for subject in range(8):
        for level, condition in enumerate(conditions):
            data = rng.standard_normal((len(names), len(time))) + rng.standard_normal(len(time))
            data += np.outer(np.pad([15, 15, 3, 3, 1, 1, 1], (0, len(names) - 7)), blinks)
            rhythm = (2 * level + 1.5 * after_b + subject / 20) * np.sin(2 * np.pi * 10 * time)
            data[2:4] += [rhythm, np.roll(rhythm, 2)]
            data *= (subject, level) not in flat
            file = f"s{subject}_{level} {{{{x}}}} & 'y'.vhdr"
            write_recording(Recording(1e-5 * data, FS, names, events=events), folder / file)
            group = ["control", "patient"][subject % 2]
            rows.append((file, f"<b>{subject}", condition, group, 20 + subject))
    return pd.DataFrame(rows, columns=["file", "subject", "condition", "group", "<i>age"])


# Each has its recordings, its options, the table's columns that it keeps, and words to be drawn.
KINDS = {
    "three levels in two bands": (
        {"conditions": ("rest", "left", "right")},
        {"measure": "power", "bands": "alpha,beta"},
        ["condition"],
        ["any effect of condition", "right − rest", "beta"],
    ),
    "groups by condition": ({}, POWER, ["condition", "group"], ["C3", "patient, task"]),
    "covariate": (
        {"conditions": ("rest",)},
        POWER | {"formula": "value ~ `<i>age` + (1 | subject)"},
        ["<i>age"],
        ["<i>age"],
    ),
    "seed, without the eyes": (
        {},
        {"measure": "imcoh", "band": (8, 13), "seed_channel": "F3", "eyes": "ica"},
        ["condition"],
        ["seed F3", "eye component"],
    ),
    "network": (
        {},
        {"measure": "msc", "band": (8, 13), "pairs": "all"} | CLUSTERS,
        ["condition"],
        ["F3", "Oz"],
    ),
    "time-frequency against 0": (
        {"conditions": ("rest",)},
        EVENTS | {"event": "b", "measure": "time-frequency", "band": (9, 20)} | CLUSTERS,
        [],
        ["change from the baseline", "Frequency (Hz)", "Time (s)"],
    ),
    "waveforms": (
        {"conditions": ("rest",)},
        EVENTS | {"measure": "erp", "highpass": 1},
        [],
        ["Time (s)", "_early", "late$^$"],
    ),
    "spectra in depth": (
        {"names": DEPTH},
        {"measure": "spectrum", "band": (4, 30)},
        ["condition"],
        ["LH3", "Power spectrum (dB)"],
    ),
    "regions": (
        {},
        {"measure": "power,imcoh", "band": (8, 13), "pairs": "all"}
        | {"region": {"$a^$": ["F3"], "_b": ["F4"], "<c>": ["P3", "P4"]}},
        ["condition"],
        ["$a^$", "_b", "<c>"],
    ),
    "odd texts": (
        {"names": [*CAP[:4], *ODD_TEXTS], "conditions": ("_休息\x02", SCRIPT)},
        {"measure": "power", "bands": {"$β^$</svg>": (8, 13)}},
        ["condition"],
        [*ODD_TEXTS, "$β^$</svg>", "_休息\ufffd"],
    ),
    "graphs": (
        {},
        {"measure": "wpli", "band": (8, 13), "graph": "strength,efficiency"},
        ["condition"],
        ["Oz", "all"],
    ),
    "time windows": (
        {"conditions": ("rest",)},
        EVENTS | {"measure": "erp", "time_window": {"<early>": (0, 0.3), "late": (0.3, 0.8)}},
        [],
        ["<early>", "late", "Time (s)"],
    ),
    "connectivity over time": (
        {"conditions": ("rest",)},
        EVENTS
        | {"event": "b", "measure": "plv", "band": (9, 20), "over_time": True}
        | {"pairs": "F3:F4,C3:C4,F3:C3"},
        [],
        ["Frequency (Hz)"],
    ),
    "variants, contrasts and a difference": (
        {"conditions": ("rest", "left", "right")},
        POWER
        | {"contrast": "pairwise", "equivalence": 1, "difference": {"<c>": "F3:F4"}}
        | {"vary": {"reference": ["average"]}},
        ["condition"],
        ["<c>", "right − left"],
    ),
    "nothing to test": ({"flat": [(s, 1) for s in range(2, 8)]}, POWER, ["condition"], []),
}


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium") or not shutil.which("chromedriver"):
        skip_outside_ci("chromium and chromedriver are not on the PATH; `make test` installs them")
    with chromium() as started:
        yield started


def settle(browser):
    """Wait for the figures that are out of sight, too."""
    frames = "requestAnimationFrame(() => requestAnimationFrame(() => setTimeout(arguments[0])))"
    browser.execute_async_script(frames)
    wait_for(browser, "!document.querySelector('[aria-busy=true]')")


def visit(browser, page, address=""):
    """Return what the page asked for, besides itself and its own data."""
    browser.get_log("performance")
    browser.get_log("browser")
    browser.get("about:blank")
    browser.get(page.as_uri() + address)
    if page.name == "report.html":
        wait_for(browser, "document.body.dataset.ready")
        settle(browser)
    messages = [json.loads(each["message"])["message"] for each in browser.get_log("performance")]
    asked = [m["params"] for m in messages if m["method"] == "Network.requestWillBeSent"]
    urls = {each["request"]["url"] for each in asked if each["documentURL"].startswith("file:")}
    assert page.as_uri() in urls
    return {url for url in urls if not url.startswith(("data:", "blob:"))} - {page.as_uri()}


def show(browser, width, media):
    size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": media})
    settle(browser)


def overflowing(browser, selector):
    return browser.execute_script(
        "return [...document.querySelectorAll(arguments[0])]"
        ".filter(each => each.scrollWidth > each.clientWidth + 1).length",
        selector,
    )


def find(browser, selector):
    return browser.find_element("css selector", selector)


def texts_of(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map(each => each.textContent)"
    return browser.execute_script(script, selector)


def as_number(text):
    return float(text.replace("−", "-"))


def typed(browser, name, text):
    find(browser, f"[name={name}]").send_keys(Keys.CONTROL, "a", Keys.NULL, text, Keys.ENTER)


def address_of(row):
    names = ["measure", "effect", "channel", "partner", "band", "freq", "time", "time_window"]
    return "#" + urlencode(row[names].dropna().to_dict())


def check_answer(browser, row):
    """The page gives this row of the effects, to three digits."""
    settle(browser)
    script = "return [...document.querySelectorAll('dd')].map(d => [d.dataset.name, d.textContent])"
    shown = {name: as_number(text) for name, text in browser.execute_script(script)}
    names = ["estimate", "lower", "upper", "t", "df", "p", "p_corrected", "d", "n", "n_subjects"]
    expected = {name: float(f"{value:.3g}") for name, value in row[names].dropna().items()}
    if row["cluster"] == 0 and row["p_corrected"] == 1 and "p_corrected" not in shown:
        assert "Cluster's p" in texts_of(browser, "#cells th")  # and this cell is in none
        del expected["p_corrected"]
    assert shown.get("cluster") != 0
    assert {name: shown.get(name) for name in expected} == pytest.approx(expected, rel=0, abs=0)


def plotted(browser, panel):
    return browser.execute_script(f"return document.querySelector('#{panel}-panel div').data")


def analysed(folder, kind):
    recordings, options, columns, _ = KINDS[kind]
    table, out = folder / "study.csv", folder / "out"
    write_study(folder, **recordings)[["file", "subject", *columns]].to_csv(table, index=False)
    segment = {} if "event" in options else {"segment": 6}
    with collect_warnings():
        return run_study(table, out=out, workers=1, progress=False, **options, **segment), out


@pytest.mark.parametrize("kind", KINDS)
def test_the_page_and_its_figures(kind, browser, tmp_path):
    (result, out), words = analysed(tmp_path, kind), KINDS[kind][3]
    files = sorted((out / "report-figures").iterdir())
    texts = [
        "".join(text.itertext())
        for file in files
        for text in ElementTree.parse(file).iter("{http://www.w3.org/2000/svg}text")
    ]
    assert [word for word in words if word not in " ".join(texts)] == []

    assert visit(browser, out / "report.html") == set()
    assert len(texts_of(browser, ".file")) - 1 == sum("quality" not in f.name for f in files) + (
        kind != "nothing to test"
    )
    assert browser.execute_script(
        "return [...document.links].every(link => link.host ? link.host === 'doi.org' : "
        "link.hash.includes('=') || document.querySelector(link.hash))"
    )
    assert browser.execute_script("return document.scripts.length === 4 && !window.ran")
    assert not browser.find_elements("css selector", "b, i, c")
    page = browser.find_element("tag name", "main").get_attribute("textContent")
    assert "s0_0 {{x}} & 'y'.vhdr <b>0" in page
    assert kind != "odd texts" or all(text in page for text in ODD_TEXTS)

    show(browser, 360, "screen")
    assert not overflowing(browser, "html")
    show(browser, 700, "print")  # an A4 page within its margins
    assert not overflowing(browser, "html, .scroll, figure div")
    assert base64.b64decode(browser.print_page()).startswith(b"%PDF")
    show(browser, 900, "screen")
    assert not overflowing(browser, "html, .scroll, figure div")

    assert ("Whether it holds up" in page) == ("reference average" in page) == ("variants" in kind)
    assert ("Arrows start at the first signal" in page) == (kind == "regions")
    assert ("none of the 10 channels could be tested" in page) == (kind == "nothing to test")
    for _, own in result.effects.dropna(subset="p").groupby(["measure", "effect"]):
        row = own.sort_values("p").iloc[len(own) // 2]
        browser.execute_script("location.hash = arguments[0]", address_of(row))
        show(browser, 900, "screen")
        assert not find(browser, "#problem").is_displayed()
        check_answer(browser, row)
        # The page's own line of Python draws the same subjects.
        call = find(browser, "#call").text.removeprefix("load_result(folder)")[:-1]
        ax = eval(
            f"result{call}, view='subjects', ax=Figure().subplots())",
            {"result": result, "Figure": Figure},
        )
        dots = [y for line in ax.lines if line.get_marker() == "o" for y in line.get_ydata()]
        drawn = [y for each in plotted(browser, "subjects") if "text" in each for y in each["y"]]
        assert drawn == pytest.approx(
            [y for y in dots if np.isfinite(y)], abs=1e-3 * np.nanmax(np.abs(dots))
        )
    assert browser.get_log("browser") == []


def test_a_pair_is_found_by_typing_and_clicking_and_its_address_can_be_sent(browser, tmp_path):
    _, out = analysed(tmp_path, "network")
    effects = pd.read_csv(out / "effects.csv").set_index(["channel", "partner"])
    assert (effects["p"] < effects.loc[("C3", "Oz"), "p"]).sum() > 3
    visit(browser, out / "report.html")
    show(browser, 1100, "screen")
    assert "F3–F4" in find(browser, "#answer").text
    typed(browser, "channel", "oz")
    typed(browser, "partner", "C3")
    check_answer(browser, effects.loc["C3", "Oz"])
    visit(browser, out / "report.html", "#" + urlsplit(browser.current_url).fragment)
    check_answer(browser, effects.loc["C3", "Oz"])

    find(browser, f"#map-panel [data-node='{CAP.index('F4')}'] circle").click()
    check_answer(browser, effects.loc["F3", "F4"])
    typed(browser, "partner", "Nowhere")
    assert "does not hold “F3–Nowhere”" in find(browser, "#problem").text
    typed(browser, "partner", "Ozz")
    assert "Did you mean Oz?" in find(browser, "#problem").text
    check_answer(browser, effects.loc["F3", "F4"])
    browser.back()
    check_answer(browser, effects.loc["C3", "Oz"])


def test_a_channels_waveform_is_that_of_python_and_saves_as_svg(browser, tmp_path):
    result, out = analysed(tmp_path, "waveforms")
    effects = pd.read_csv(out / "effects.csv").query("channel == 'P4'").set_index("time")
    visit(browser, out / "report.html", "#time=0.25")
    show(browser, 1100, "screen")
    find(browser, f"#map-panel path[data-node='{CAP.index('P4')}']").click()
    check_answer(browser, effects.loc[0.25])
    find(browser, "[name=time]").send_keys(Keys.DOWN)
    check_answer(browser, effects.loc[0.26])

    ax = result.plot("P4", ax=Figure().subplots())
    for level, (band, line) in enumerate(np.reshape(plotted(browser, "means")[:4], (2, 2))):
        assert line["y"] == pytest.approx(ax.lines[level].get_ydata(), abs=0.01)
        heights = ax.collections[level].get_paths()[0].vertices[:, 1]
        assert max(band["y"][:-1]) == pytest.approx(heights.max(), abs=0.01)

    Select(find(browser, "[name=span]")).select_by_visible_text("0.5 s")
    settle(browser)
    times, waveform = ax.lines[0].get_data()
    assert np.mean(plotted(browser, "subjects")[1]["y"]) == pytest.approx(
        waveform[(times > 0.255) & (times < 0.505)].mean(), abs=0.01
    )

    folder = {"behavior": "allow", "downloadPath": str(tmp_path / "saved")}
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", folder)
    for panel, word in [("means", "late$^$"), ("map", "Fp1")]:
        browser.execute_script("arguments[0].click()", find(browser, f"#{panel}-panel button"))
        [file] = WebDriverWait(browser, 30, 0.05).until(
            lambda _, panel=panel: [
                f for f in tmp_path.glob(f"saved/*-{panel}.svg") if f.stat().st_size
            ]
        )
        assert word in "".join(ElementTree.parse(file).getroot().itertext())
    find(browser, "#copy").click()
    wait_for(browser, "document.querySelector('#copy + span').textContent")
    assert result.methods in browser.execute_script("return String(getSelection())")
    assert browser.get_log("browser") == []


@pytest.mark.parametrize("is_thinned", [False, True])
def test_time_windows_are_shaded_on_the_waveform(browser, tmp_path, monkeypatch, is_thinned):
    if is_thinned:
        monkeypatch.setattr(lookup, "_MOST_MEANS", 3000)
        monkeypatch.setattr(lookup, "_FEWEST_WAVEFORM_STEPS", 50)
    result, out = analysed(tmp_path, "time windows")
    channel = result.effects.nsmallest(1, "p")["channel"].item() if is_thinned else "P4"
    visit(browser, out / "report.html", f"#channel={channel}&time_window=<early>")
    show(browser, 1100, "screen")
    ax, step = result.plot(channel, ax=Figure().subplots()), 3 if is_thinned else 1
    for drawn, line in zip(plotted(browser, "waveform")[1::2], ax.lines, strict=True):
        np.testing.assert_allclose([drawn["x"], drawn["y"]], line.get_xydata()[::step].T, atol=0.01)
    assert texts_of(browser, "#waveform-panel .shape-label-text") == ["<early>", "late"]
    assert ("50 of the 150 times, at 3 ch" in find(browser, "#waveform-panel").text) == is_thinned
    assert not find(browser, "#windows-hint").is_displayed()

    area = find(browser, "#waveform-panel .nsewdrag")
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", area)
    pointer = ActionChains(browser).move_to_element_with_offset(area, 0.2 * area.size["width"], 0)
    pointer.pause(0.3).click().perform()
    wait_for(browser, "location.hash.includes('time_window=late')")
    assert browser.get_log("browser") == []


@pytest.mark.parametrize(
    ("kind", "panel", "moved"),
    [
        ("time-frequency against 0", "image", {"freq", "time"}),
        ("waveforms", "effect", {"time"}),
        ("waveforms", "overview", {"channel", "time"}),
        ("network", "overview", {"channel", "partner"}),
    ],
)
def test_a_click_in_a_chart_chooses_what_lies_under_it(browser, tmp_path, kind, panel, moved):
    result, out = analysed(tmp_path, kind)
    visit(browser, out / "report.html")
    show(browser, 1100, "screen")
    area = find(browser, f"#{panel}-panel .nsewdrag")
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", area)
    right, down = (0.36 * area.size["width"], 0.25 * area.size["height"] - 6)
    ActionChains(browser).move_to_element_with_offset(area, right, down).pause(
        0.3
    ).click().perform()
    chosen = dict(parse_qsl(wait_for(browser, "location.hash")[1:]))
    effects = result.effects.round({"time": 6, "freq": 6})
    row = effects[(effects[list(chosen)].astype(str) == pd.Series(chosen)).all(axis=1)].iloc[0]
    check_answer(browser, result.effects.loc[row.name])
    expected = {"channel": "P3", "partner": "P4"}
    expected |= {"time": pytest.approx(0.78, abs=0.06), "freq": pytest.approx(11, abs=1.2)}
    assert {name: row[name] for name in moved} == {name: expected[name] for name in moved}


def test_the_table_is_searched_filtered_and_sorted(browser, tmp_path):
    result, out = analysed(tmp_path, "three levels in two bands")
    visit(browser, out / "report.html", "#effect=conditionright")
    effects = result.effects.query("effect == 'conditionright'")
    names = effects["channel"] + ", " + effects["band"]
    counts = [as_number(find(browser, f"dd[data-name={n}]").text) for n in ("n_compared", "n")]
    assert counts == [2 * 8 * 4, 3 * 8 * 4]
    for _ in range(2):
        find(browser, "[data-by=estimate]").send_keys("\n")
    order = effects["estimate"].dropna().sort_values(ascending=False).index
    assert texts_of(browser, "#cells td button")[: len(order)] == names[order].tolist()
    find(browser, "[name=result]").send_keys("Significant")
    hits = names[effects["p_corrected"] < 0.05]
    assert sorted(texts_of(browser, "#cells td button")) == sorted(hits) != []
    find(browser, "[name=result]").send_keys(Keys.HOME)
    typed(browser, "search", "p3 BETA")
    assert texts_of(browser, "#cells td button") == ["P3, beta"]
    find(browser, "#cells td button").send_keys("\n")
    check_answer(browser, effects[names == "P3, beta"].iloc[0])


def test_a_large_map_is_thinned_out_but_keeps_its_peak(browser, tmp_path, monkeypatch):
    for name, limit in {"_MOST_TESTS": 200, "_MOST_MEANS": 800, "_FEWEST_STEPS": 4}.items():
        monkeypatch.setattr(lookup, name, limit)
    monkeypatch.setattr(lookup, "_FINE_MEANS", 0)
    result, out = analysed(tmp_path, "time-frequency against 0")
    visit(browser, out / "report.html")
    note = find(browser, "#thinned").text
    assert re.search(
        r"\d strongest channels of 10; \d frequencies of .* times of .* values at", note
    )
    peak = result.effects.query("p_corrected < 0.05").sort_values("p").iloc[0]
    check_answer(browser, peak)
    ax = result.plot(peak["channel"], view="subjects", ax=Figure().subplots())
    assert plotted(browser, "subjects")[1]["y"] == pytest.approx(ax.lines[0].get_ydata(), abs=0.1)
    assert browser.get_log("browser") == []


def test_without_scripts_the_first_figure_shows_the_finding(browser, tmp_path):
    _, out = analysed(tmp_path, "groups by condition")
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    try:
        browser.get((out / "report.html").as_uri())
        shown = [
            each for each in browser.find_elements("tag name", "figure") if each.is_displayed()
        ]
        assert "task − rest" in shown[0].text
        assert {"L", "R", *CAP, "Effect on power (dB)"} <= set(shown[0].text.splitlines()) | set(
            texts_of(browser, ".without-script text")
        )
        assert not find(browser, "#lookup").is_displayed()
    finally:
        browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": False})


def test_the_cortex_shows_estimates_networks_and_leakage(browser, tmp_path):
    table = write_study(tmp_path, names=[*CAP[:9], *MORE_OF_THE_CAP])[
        ["file", "subject", "condition"]
    ]
    table.to_csv(tmp_path / "study.csv", index=False)
    options = {"measure": "power,wpli", "pairs": "all", "space": "cortex", "band": (8, 13)}
    with collect_warnings():
        result = run_study(tmp_path / "study.csv", out=tmp_path / "out", segment=6, **options)
    space = result.findings["space"]
    node = space["names"].index("precentral-rh")
    visit(browser, tmp_path / "out" / "report.html", "#measure=power")
    tile = find(browser, f"#map-panel path[data-node='{node}']")
    browser.execute_script("arguments[0].dispatchEvent(new Event('click', {bubbles: true}))", tile)
    check_answer(browser, result.effects.query("measure == 'power'").iloc[node])
    source = space["names"][space["leakage"][node].argmax()]
    assert f"arises most in {source} " in find(browser, "#leakage-panel").text
    assert "mm from it" in find(browser, "main").text

    pair = result.effects.query("measure == 'wpli'").iloc[1000]
    visit(browser, tmp_path / "out" / "report.html", address_of(pair))
    check_answer(browser, pair)
    assert "From above" in find(browser, "#map-panel").text
    assert f"leaks into {pair['partner']}" in find(browser, "#partner-leakage-panel").text
    assert result.plot("cuneus-lh", view="map", ax=Figure().subplots()).collections
    own = result.effects.query(
        "measure == 'wpli' and (channel == 'cuneus-lh' or partner == 'cuneus-lh')"
    )
    best = own.loc[(own["estimate"].abs() + (own["p_corrected"] < 0.05)).idxmax()]
    title = result.plot("cuneus-lh", measure="wpli", ax=Figure().subplots()).get_title()
    assert f"{best['channel']}–{best['partner']}" in title
    assert browser.get_log("browser") == []


def test_a_script_error_a_request_and_a_wide_page_would_be_noticed(browser, tmp_path):
    page = tmp_path / "page.html"
    page.write_text("<!DOCTYPE html><img src=a.png><p style='width: 900px'>a<script>f()</script>")
    assert visit(browser, page) == {(tmp_path / "a.png").as_uri()}
    assert any("ReferenceError" in each["message"] for each in browser.get_log("browser"))
    show(browser, 360, "screen")
    assert overflowing(browser, "html")
