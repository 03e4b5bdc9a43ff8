"""The folders are the layers, and the public classes show only what is documented."""

import ast
import graphlib
import re
from importlib.util import resolve_name

import pytest
from helpers import ROOT
from problems import AdvectionDiffusion

from firedrake_hdsa import DiscrepancyPrior, KroneckerPosterior, OptimumSensitivity, RunFolder

pytestmark = pytest.mark.quick

PACKAGE = ROOT / "firedrake_hdsa"
PATHS = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}
TREES = {module: ast.parse(path.read_text()) for module, path in PATHS.items()}
FOLDERS = {path.parent.name for path in PACKAGE.glob("*/*.py")}
# Each may import those before it. The modules at the top may import any.
LAYERS = [
    "support",
    "fields",
    "method",
    "files",
    "model",
    "checks",
    "engine",
    "hessian",
    "runs",
    "constraints",
    "optimum",
    "calibration",
    "uncertainty",
    "sequential",
]
OPTIONAL = "engine", "files"


def layer(module):
    return module.split(".")[1]


def imports(module):
    """The package's modules that ``module`` imports, in functions and by importlib too."""
    package = module.rpartition(".")[0]
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            names = [[f"{base}.{alias.name}", base] for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [[alias.name] for alias in node.names]
        elif isinstance(node, ast.Call) and re.search("import_", ast.unparse(node.func)):
            is_relative = len(node.args) > 1  # only other packages are imported by a variable
            names = [[resolve_name(node.args[0].value, package)]] if is_relative else []
        else:
            continue
        for choices in names:
            candidates = [name + end for name in choices for end in ("", ".__init__")]
            yield from [name for name in candidates if name in TREES][:1]


def test_the_folders_are_the_layers_and_the_tests_mirror_them():
    assert FOLDERS == set(LAYERS) >= {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}


def test_each_folder_lists_its_files():
    for path in PACKAGE.rglob("__init__.py"):
        text = ast.get_docstring(ast.parse(path.read_text()))
        listed = set(re.findall(r"(?m)^(\w+)  +\S", text))
        files = {other.stem for other in path.parent.glob("*.py")} - {"__init__"}
        assert files <= listed <= files | {other.name for other in path.parent.iterdir()}, path


def test_imports_point_to_earlier_folders_and_have_no_cycle():
    graph = {module: set(imports(module)) for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)
    for module, targets in graph.items():
        for target in (target for target in targets if layer(target) != layer(module)):
            is_door = module.endswith((".engines", ".door")) or layer(module) == "__init__"
            assert layer(target) not in OPTIONAL or is_door, (module, target)
            if layer(module) in LAYERS:
                earlier = LAYERS[: LAYERS.index(layer(module))]
                assert layer(target) in ["errors", *earlier], (module, target)
            if layer(module) == "method":
                assert layer(target) in ("errors", "fields"), (module, target)


def test_no_work_is_done_in_an_assert():
    for module, tree in TREES.items():
        for node in (node for node in ast.walk(tree) if isinstance(node, ast.Assert)):
            assert re.fullmatch(r"\w+ is not None", ast.unparse(node.test)), module


def test_only_the_model_and_the_engine_know_blocks():
    for module, path in PATHS.items():
        if layer(module) not in ("model", "checks", "engine") and not module.endswith("internals"):
            assert not re.search(
                r"(?<!Multi)Block(Variable)?\b|block_variable", path.read_text()
            ), module
        if layer(module) in ("method", "files"):
            assert "pyadjoint" not in path.read_text(), module


def test_private_names_of_other_objects_stay_in_their_modules():
    for module, tree in TREES.items():
        attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if ast.unparse(node.value) == "self"}
        own |= {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        foreign = {node.attr for node in attributes if re.match("_[a-z]", node.attr)} - own
        assert module.endswith(("internals", "checkpoints")) or foreign <= {
            "_getframe",
            "_replace",
        }, module


def test_the_core_is_written_one_thing_on_a_line():
    for module, tree in TREES.items():
        for node in ast.walk(tree) if layer(module) not in OPTIONAL else ():
            is_packed = isinstance(node, ast.Assign) and isinstance(node.value, ast.Tuple)
            is_packed = is_packed and isinstance(node.targets[0], ast.Tuple)
            assert not (is_packed or isinstance(node, ast.NamedExpr)), (module, node.lineno)


def test_signatures_say_what_they_take():
    assert sum(len(re.findall(r"\bAny\b", path.read_text())) for path in PATHS.values()) < 150


def test_public_classes_expose_only_what_is_documented():
    line = AdvectionDiffusion(cells=30)
    sensitivity = OptimumSensitivity(*line.low)
    data = sensitivity.discrepancies([line.first_run])
    prior = DiscrepancyPrior.from_data(line.low[1], data)
    folder = RunFolder("runs", line.Z, line.V)
    for item in (sensitivity, prior, KroneckerPosterior(prior, data), folder):
        attributes = item.__doc__.partition("Attributes\n")[2]
        for name in (name for name in dir(item) if not name.startswith("_")):
            own = getattr(type(item), name, None)
            assert own.__doc__ if own else re.search(rf"(?m)^ *(\w+, )*{name}\b", attributes), name
