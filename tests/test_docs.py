"""The README, the docs, the demos and the notebooks do what they say."""

import inspect
import re
import runpy
import sys

import matplotlib
import nbformat
import pytest
import yaml
from firedrake import COMM_WORLD
from helpers import ROOT, clean_environment, run

import firedrake_hdsa

matplotlib.use("agg")
notebooks = runpy.run_path(str(ROOT / "scripts/notebooks.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def readme():
    names = {}
    for block in reversed(blocks(PAGES[0])):  # the whole script, then the lines to add to it
        exec(block, names)
    return names


def test_the_readme_example_improves_the_objective(readme):
    simulate, objective = readme["simulate"], readme["objective"]
    before, after = (objective(simulate(readme[z], 0.5), readme[z]) for z in ("z_low", "z_new"))
    assert (before, after) == pytest.approx((14.741, 14.121), abs=1e-3)


@pytest.mark.parametrize("page", PAGES[1:], ids=lambda page: page.name)
def test_code_and_links(readme, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = dict(readme)
    for block in blocks(page):
        exec(block, names)
    for name in re.findall(r"def (test_\w+)", page.read_text()):
        names[name]()
    for source in (page, PAGES[0]):
        for target in re.findall(r"\]\((?!http)([^)#]+)", source.read_text()):
            assert (source.parent / target).exists(), target


def test_the_api_page_has_every_name_and_argument():
    page = (ROOT / "docs/api.md").read_text()
    signatures = "".join(blocks(ROOT / "docs/api.md", "text"))
    for name in firedrake_hdsa.__all__:
        assert name in page
        if found := re.search(rf"^{name}\((.*?)\)$", signatures, re.DOTALL | re.MULTILINE):
            documented = re.findall(r"(?:^|,)\s*\**(\w+)", found[1])
            assert documented == list(inspect.signature(getattr(firedrake_hdsa, name)).parameters)


@pytest.mark.parametrize("source", notebooks["SOURCES"], ids=lambda path: path.stem)
def test_notebook_runs_and_the_stored_one_is_current(source, monkeypatch):
    monkeypatch.setattr("os.environ", clean_environment())
    stored, fresh = nbformat.read(source.with_suffix(".ipynb"), 4), notebooks["convert"](source)
    assert [c.source for c in stored.cells] == [c.source for c in fresh.cells], "run make notebooks"
    executed = notebooks["execute"](fresh)
    assert len(notebooks["figures"](executed)) == len(notebooks["figures"](stored)) > 0
    printed = "".join(o.get("text", "") for cell in executed.cells for o in cell.get("outputs", []))
    pattern = r"(?:before the update|after the update|run 1: objective|when it is run:) +(\S+)"
    before, after = map(float, re.findall(pattern, printed))
    assert after < 0.96 * before


def demo(name, capfd, monkeypatch):
    """What a script prints. It runs in this process, which has Firedrake imported already."""
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / "demos" / name), run_name="__main__")
    return capfd.readouterr().out


def test_the_heat_demo(capfd, monkeypatch):
    assert 80 < float(re.search(r"gap closed +(\S+)%", demo("heat.py", capfd, monkeypatch))[1]) < 90


def test_the_stokes_demo():
    output = run(sys.executable, "stokes.py", "-n", 10, cwd=ROOT / "demos").stdout
    assert 80 < float(re.search(r"gap closed +(\S+)%", output)[1]) < 90


@pytest.mark.parametrize(
    ("name", "share"),
    [
        ("early_stopping.py", 0.1),
        ("budget.py", 0.99),
        pytest.param("uncertainty.py", 0.9, marks=pytest.mark.ranks),
    ],
)
def test_a_demo_lowers_the_true_objective(name, share, capfd, monkeypatch):
    output = COMM_WORLD.bcast(demo(name, capfd, monkeypatch))
    before, after = map(float, re.findall(r"objective \w+ the update +(\S+)", output))
    assert after < share * before


def test_the_citation_file():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert citation["version"] == firedrake_hdsa.__version__
    assert citation["authors"] == [{"name": "The firedrake-hdsa developers"}]
    assert citation["references"][0]["doi"] in inspect.getsource(firedrake_hdsa.citation)


def test_the_walk_through_names_what_the_files_define():
    page = (ROOT / "docs/architecture.md").read_text()
    places = re.findall(r"`([\w.]+)` in `([\w/]+\.py)`", page)
    assert len(places) > 10
    for name, path in places:
        source = (ROOT / "firedrake_hdsa" / path).read_text()
        assert all(re.search(rf"(def|class) {part}\b", source) for part in name.split(".")), name
