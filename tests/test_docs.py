"""The manual's examples run and print what it shows, and its links and citations lead somewhere."""

import importlib
import pkgutil
import re
import warnings
from pathlib import Path

import pandas as pd
import pytest
import yaml
from matplotlib import pyplot

import finn
from docs.examples import DOCS, EXAMPLE, TUTORIALS, figures_of, run_command, run_examples
from finn import sfc
from finn.study._measure import MEASURES
from finn.study._report.references import REFERENCES, cited_in

ROOT = DOCS.parent
README = ROOT / "README.md"
PAGES = [README, *sorted(DOCS.glob("*.md"))]


def read(path):
    return path.read_text("utf-8")


@pytest.fixture
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.usefixtures("_empty_folder")
@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in read(p)], ids=lambda p: p.name)
def test_the_examples_of_a_page_run_in_order_and_print_what_it_shows(page):
    if page in TUTORIALS:
        warnings.simplefilter("always", finn.FinnWarning)  # they are a part of what it shows
    for example, printed in run_examples(page):
        if page in TUTORIALS:
            assert printed == (example["shown"] or ""), "`python -m docs.examples` renews the page"
    for name in figures_of(page):
        assert pyplot.imread(name).std() > 0.02


@pytest.mark.slow
@pytest.mark.usefixtures("_empty_folder")
@pytest.mark.filterwarnings("ignore:.*channels are bad")  # as the tutorial says
def test_the_commands_for_the_public_recordings_find_what_the_tutorial_says(shared_data):
    examples = EXAMPLE.finditer(read(DOCS / "tutorial-task.md"))
    commands = [example["code"] for example in examples if example["public"]]
    assert len(commands) == 2
    for command in commands:
        run_command(command.replace("eegmmidb-motor", f"'{shared_data}/eegmmidb-motor'"))
        folder = Path(command.split()[-1])
        effects = pd.read_csv(folder / "effects.csv").query("channel in ['C3', 'C4']")
        in_movement = effects[~(effects["time"] < 0.5)]
        means = in_movement.groupby(["channel", "band"], dropna=False)["estimate"].mean()
        assert len(means) >= 2
        assert means.between(-2, -1).all()
        assert (folder / "report.html").is_file()


@pytest.mark.slow
@pytest.mark.usefixtures("_empty_folder")
@pytest.mark.filterwarnings("ignore:.*channels are bad")
def test_the_script_from_an_mne_raw_finds_mu_and_beta_falling_over_the_hand_areas(shared_data):
    (script,) = (e["code"] for e in EXAMPLE.finditer(read(DOCS / "coming-from.md")) if e["public"])
    Path("eegmmidb-motor").symlink_to(shared_data / "eegmmidb-motor")
    exec(script, variables := {})
    for effects in variables["effects"].values():
        hands = effects.loc[["C3..", "C4.."]]
        assert hands["estimate"].between(-2.5, -1).all()
        assert (hands["p"] < 0.01).all()
    assert pyplot.imread("movement.png").std() > 0.02


def test_the_readme_links_to_each_page_and_to_nothing_missing():
    links = re.findall(r'(?:\]\(|src=")([^)"#]+)', read(README))
    targets = {ROOT / link for link in links}
    assert [target for target in targets if not target.exists()] == []
    assert set(PAGES[1:]) - targets == {DOCS / "index.md"}


def test_the_manual_names_everything_that_is_public():
    code = re.findall(r"`+([^`]+)`+", "".join(read(page) for page in PAGES))
    named = set(re.findall(r"\w+", " ".join(code)))
    for package in pkgutil.iter_modules(finn.__path__, "finn."):
        if package.ispkg:
            public = getattr(importlib.import_module(package.name), "__all__", ())
            assert not set(public) - named, package.name


def test_the_choice_of_a_method_covers_each_measure():
    assert not set(MEASURES) - set(re.findall(r"`([\w-]+)`", read(DOCS / "choosing.md")))


@pytest.mark.parametrize("metric", [*sfc.METRICS, *sfc.GROUP_METRICS])
def test_each_connectivity_metric_has_its_formula_and_paper(metric):
    paper = (sfc.METRICS | sfc.GROUP_METRICS)[metric].paper
    assert re.search(rf"^\| `{metric}` \|.*\$.*\| {paper} \|$", read(DOCS / "sfc.md"), re.M)
    assert cited_in(f"It was measured ({paper}).") == [REFERENCES[paper]]


# A name, or two, or one with "et al.", and then a year.
NAME = r"(?:Van |van den |[A-Z][a-z]+-(?=[A-Z][a-z]+ et al))?[A-ZÖ][^\W\d_]*[a-z]"
CITATION = re.compile(
    rf"\b({NAME}(?: and {NAME}| et al\.)?)(?:'s)? \(?(19\d\d|20[012]\d)(?=[).,;]| \||\")"
)


def citations_in(path):
    """Also those that run over two lines of a text, or over two strings."""
    text = re.sub(r"\s+(?:# )?", " ", re.sub(r'"\s*\n\s*f?"', "", read(path)))
    return {f"{authors} {year}" for authors, year in CITATION.findall(text)}


def test_the_references_are_exactly_what_is_cited():
    sources = [*PAGES, *ROOT.glob("demo/*.py"), *ROOT.glob("finn/**/*.py")]
    cited = set().union(*(citations_in(path) for path in sources if path.stem != "references"))
    assert cited == set(REFERENCES)


def test_the_page_of_references_lists_the_same_entries():
    assert re.findall(r"^- (.*)", read(DOCS / "references.md"), re.M) == list(REFERENCES.values())
    for citation, entry in REFERENCES.items():
        assert re.match(rf"{citation.split()[0]} [^(]*\({citation[-4:]}\)\. ", entry)


def test_nothing_asks_pip_for_finn_by_a_name_that_pypi_lacks():
    for path in [*PAGES, *ROOT.glob("finn/**/*.py")]:
        assert not re.search(r"pip install \W?finn", read(path)), path


def test_the_citation_file_names_this_version():
    assert yaml.safe_load(read(ROOT / "CITATION.cff"))["version"] == finn.__version__
