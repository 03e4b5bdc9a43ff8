"""The README, the docs, the demos and the notebooks do what they say."""

import ast
import inspect
import re
import runpy
import sys
import typing

import matplotlib
import nbformat
import pytest
import yaml
from firedrake import COMM_WORLD
from helpers import ROOT, clean_environment, run

import firedrake_hdsa
from firedrake_hdsa import plotting

matplotlib.use("agg")
notebooks = runpy.run_path(str(ROOT / "scripts/notebooks.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MESSAGES = ROOT / "docs/messages.md"


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def readme():
    names = {}
    (example,) = blocks(PAGES[0])
    exec(example, names)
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


def public_callables():
    items = [getattr(firedrake_hdsa, name) for name in firedrake_hdsa.__all__]
    items += [item for name, item in vars(plotting).items() if name.startswith("plot_")]
    for kind in [item for item in items if isinstance(item, type)]:
        items += [
            getattr(kind, n) for n in vars(kind) if n[0] != "_" and callable(getattr(kind, n))
        ]
    return [item for item in items if not (isinstance(item, type) and issubclass(item, Exception))]


@pytest.mark.parametrize("item", public_callables(), ids=lambda item: item.__qualname__)
def test_a_docstring_describes_each_argument_and_the_result(item):
    text, signature = inspect.getdoc(item), inspect.signature(item)
    entries = re.findall(r"^(\w+(?:, \w+)*)\n    \S", text, re.MULTILINE)
    names = set(signature.parameters) - {"self"}
    if "options" in names and item.__name__.endswith(("_control", "Hessian")):
        (options,) = typing.get_args(signature.parameters["options"].annotation)
        names = names - {"options"} | set(options.__annotations__)
    assert names <= set(", ".join(entries).split(", "))
    assert isinstance(item, type) or signature.return_annotation is None or "Returns\n" in text
    assert item.__qualname__.partition(".")[0] in (ROOT / "docs/api.md").read_text()


def test_each_warning_and_refusal_can_be_found_by_its_text():
    """The page quotes some words of each message."""
    quotes = re.findall(r"`([^`|]+)`", re.sub(r"(?m)(?<=.) \| .*$", "", MESSAGES.read_text()))
    missing = []
    for path in (ROOT / "firedrake_hdsa").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("warn", "HDSAError"):
                parts = (part.value for part in ast.walk(node) if isinstance(part, ast.Constant))
                text = "…".join(part for part in parts if isinstance(part, str))
                missing += [text] * (len(text) > 44 and not any(q in text for q in quotes))
    assert not missing


def marked(source):
    mark = pytest.mark.simulator if source.parent.name == "simulators" else pytest.mark.study
    return pytest.param(source, marks=mark, id=source.stem)


@pytest.mark.parametrize("source", list(map(marked, notebooks["SOURCES"])))
def test_notebook_runs_and_the_stored_one_is_current(source, monkeypatch):
    monkeypatch.setattr("os.environ", clean_environment())
    stored, fresh = nbformat.read(source.with_suffix(".ipynb"), 4), notebooks["convert"](source)
    assert [c.source for c in stored.cells] == [c.source for c in fresh.cells], "run make notebooks"
    executed = notebooks["execute"](fresh, source)
    assert len(notebooks["figures"](executed)) == len(notebooks["figures"](stored)) > 0
    printed = "".join(o.get("text", "") for cell in executed.cells for o in cell.get("outputs", []))
    print(printed)
    before, after = map(float, re.findall(r"(?:before|after) the update +(\S+)", printed))
    if source.stem == "bend":  # whose objective is mostly a loss that no shape avoids
        assert float(re.search(r"gap closed +(\S+)%", printed)[1]) > 90
    else:
        assert after < 0.96 * before


@pytest.mark.simulator
def test_the_calculix_study():
    output = run(sys.executable, ROOT / "demos/simulators/calculix.py").stdout
    print(output)
    before, after = map(float, re.findall(r"the update +(\S+)", output))
    assert after <= before / 10


@pytest.mark.study
def test_the_real_pressure_drop_keeps_its_limit(capfd, monkeypatch):
    output = demo("pressure_drop.py", capfd, monkeypatch)
    before, after = map(float, re.findall(r"real pressure drop.*: (\S+),", output))
    assert before > 5.5 and after == pytest.approx(5.0, rel=5e-3)


def demo(name, capfd, monkeypatch):
    """What a script prints. It runs in this process, which has Firedrake imported already."""
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / "demos" / name), run_name="__main__")
    return capfd.readouterr().out


@pytest.mark.long
def test_the_heat_demo(capfd, monkeypatch):
    assert 80 < float(re.search(r"gap closed +(\S+)%", demo("heat.py", capfd, monkeypatch))[1]) < 90


@pytest.mark.study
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
    assert citation["references"][0]["doi"] in inspect.getsource(firedrake_hdsa.support.citation)


def test_the_walk_through_names_what_the_files_define():
    page = (ROOT / "docs/architecture.md").read_text()
    places = re.findall(r"`([\w.]+)` in `([\w/]+\.py)`", page)
    assert len(places) > 10
    for name, path in places:
        source = (ROOT / "firedrake_hdsa" / path).read_text()
        assert all(re.search(rf"(def|class) {part}\b", source) for part in name.split(".")), name


def test_the_table_of_symbols_names_what_the_method_defines():
    table = (ROOT / "docs/method.md").read_text().split("## ")[1]
    source = "".join(path.read_text() for path in (ROOT / "firedrake_hdsa/method").glob("*.py"))
    cells = [line.split("|")[-2] for line in table.splitlines() if line.startswith("| $")]
    names = re.findall(r"`([\w.]+)`", " ".join(cells))
    assert len(names) > 20
    for part in ".".join(names).split("."):
        assert re.search(rf"(def|class) {part}\b|\b{part}(:| =)", source), part
