"""The plain engine against the fast one, and the choice between the two."""

import re
import shutil
import sys

import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import ROOT, anywhere, clean_environment, combine, error, recording, run
from pyadjoint.placeholder import Placeholder
from pyadjoint.reduced_functional import AbstractReducedFunctional

from firedrake_hdsa import HDSAError, OptimumSensitivity, update_control
from firedrake_hdsa.checks import names
from firedrake_hdsa.engine import internals
from scripts import Square, diffusion, linear, square, tracking, wave

# The runs are made up, and say nothing of a gain or a loss.
pytestmark = pytest.mark.filterwarnings("ignore:The linear update")


@pytest.fixture(scope="module")
def V():
    return square(COMM_WORLD)[1]


def updated(V, before=lambda z: z, after=lambda u: u, cost=lambda z: z, then=None, **options):
    """The update at the cheap optimum, its summary, and that optimum."""
    z = wave(V)
    with recording():
        u = linear(V, before(z), 0.0)
        J = tracking(after(u)) + assemble(cost(z) ** 2 * dx)
        Jhat = ReducedFunctional(J, Control(z))
    if then:
        then(Jhat)
    cheap = linear(V, before(z), 0.0)
    optimum = update_control(Jhat, z, u, [(z, cheap)], method="reoptimize", **options)
    tilt = Function(V).interpolate(SpatialCoordinate(V.mesh())[0] - 0.45)
    high, summaries = combine((1, linear(V, before(optimum), 0.0)), (0.05, tilt)), []
    new = update_control(Jhat, optimum, u, [(optimum, high)], report=summaries.append, **options)
    return new, summaries[0], optimum


def squared(f):
    return Function(f.function_space()).interpolate(f**2)


def without_tangent(f):
    block = Square(f, second=None)
    block.evaluate_tlm_component = lambda *_: [][0]
    return block.result


BLOCKS = {
    "no tangent": (without_tangent, "failed in its tangent"),
    "no Hessian": (lambda f: Square(f, second=None).result, "failed in its Hessian"),
    "a wrong Hessian": (lambda f: Square(f, second=0).result, "Hessian is not the derivative"),
    "a wrong tangent": (lambda f: Square(f, first=1).result, "is not the derivative"),
}


@pytest.mark.ranks("no tangent-before")
@pytest.mark.parametrize("place", ["before", "after"])
@pytest.mark.parametrize("name", BLOCKS)
@pytest.mark.long
def test_a_block_needs_only_its_adjoint(V, name, place):
    make, reason = BLOCKS[name]
    expected, summary, optimum = updated(V, **{place: lambda f: f + squared(f) / 5})
    assert summary.engine == "fast" and "engine" not in str(summary)
    found, summary, _ = updated(V, **{place: lambda f: f + make(f) / 5})
    assert error(found, expected, optimum) < 1e-3
    assert summary.engine == "pyadjoint" and re.search(f"engine .*{reason}", str(summary))
    with pytest.raises(HDSAError, match=f"{reason}.*engine='auto'"):
        updated(V, **{place: lambda f: f + make(f) / 5}, engine="fast")


class Identity(AbstractExternalOperator):
    """With a value and an adjoint, which is all that an optimiser needs."""

    @assemble_method(0, (0,))
    def value(self, *_, **__):
        return self.ufl_operands[0].copy(deepcopy=True)

    @assemble_method((1,), (None, 0))
    def adjoint(self, *_, **__):
        return self.argument_slots()[0]


@pytest.mark.long
def test_an_external_operator(V):
    expected, _, optimum = updated(V)
    found, summary, _ = updated(V, cost=lambda z: Identity(z, function_space=V))
    assert error(found, expected, optimum) < 1e-3 and summary.engine == "pyadjoint"


@pytest.mark.long
@pytest.mark.ranks
def test_a_placeholder_for_data_that_is_set_later(V):
    expected, _, optimum = updated(V, before=lambda z: z + 0.2 * wave(V))
    data, later = Function(V), combine((0.2, wave(V)))
    placeholder = Placeholder(data)

    def set_data(Jhat):
        placeholder.set_value(later)
        with set_working_tape(Jhat.tape):
            Jhat(wave(V))

    def source(z):
        return z + (data if annotate_tape() else later)

    found, summary, _ = updated(V, before=source, then=set_data)
    assert error(found, expected, optimum) < 1e-3 and "Placeholder" in summary.engine_reason
    assert placeholder.linked_bv is later.block_variable


def test_a_placeholder_for_the_initial_guess(V):
    images = []
    for has_placeholder in (False, True):
        z, u, v = wave(V), Function(V), TestFunction(V)
        with recording():
            placeholder = Placeholder(u) if has_placeholder else None
            F = diffusion(u, v, 0.0) + (u**3 - z) * v * dx
            solve(F == 0, u, solver_parameters={"snes_rtol": 1e-12, "snes_atol": 1e-14})
            if has_placeholder:
                placeholder.set_value(u)
            Jhat = ReducedFunctional(tracking(u, z), Control(z))
        images.append(OptimumSensitivity(Jhat, z, u).hessian(z))
    assert error(*images) < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("name", ["adjoint_utils.blocks.SubfunctionBlock", "bcs._original_arg"])
def test_a_firedrake_that_lacks_a_private_name(V, name, monkeypatch):
    def source(z):
        return linear(V, z, 0.0, DirichletBC(V, 0.5, 1))

    expected, _, optimum = updated(V, source)
    attributes = names._attributes
    if name.startswith("bcs"):
        monkeypatch.setattr(names, "_attributes", lambda m: attributes(m) - {"._original_arg"})
    else:
        monkeypatch.delattr(f"firedrake.{name}")
    found, summary, _ = updated(V, source)
    assert error(found, expected, optimum) < 1e-3
    assert summary.engine == "pyadjoint" and name.split(".")[-1] in summary.engine_reason


@pytest.mark.long
def test_a_firedrake_that_records_a_solve_as_another_kind_of_block(V, monkeypatch):
    expected, _, optimum = updated(V)
    monkeypatch.setattr(internals, "SolveBlock", type("OldSolveBlock", (), {}))
    found, summary, _ = updated(V)
    assert error(found, expected, optimum) < 1e-3 and "not know a solve" in summary.engine_reason


@pytest.mark.parametrize(
    "place", ["fast.FastEngine.replay", "solve.solves.SolveNode.evaluate", "read.graph.Graph.split"]
)
def test_a_fault_in_the_fast_engine_reaches_the_caller(V, place, monkeypatch):
    monkeypatch.setattr(f"firedrake_hdsa.engine.{place}", lambda self, *_: self.mispelt)
    with pytest.raises(AttributeError, match="mispelt"):
        updated(V)


def test_the_argument_and_an_unknown_wrapper(V):
    assert updated(V, engine="pyadjoint")[1].engine == "pyadjoint"
    with pytest.raises(HDSAError, match="engine must be 'auto' or 'fast' or 'pyadjoint'"):
        updated(V, engine="plain")

    class Wrapper(AbstractReducedFunctional):
        controls = __call__ = derivative = hessian = tlm = None

    wrapper, z = Wrapper(), wave(V)
    wrapper.inner = ReducedFunctional(AdjFloat(1.0), Control(z))
    with pytest.raises(HDSAError, match="Pass the inner ReducedFunctional.*Jhat.inner"):
        OptimumSensitivity(wrapper, z, z)


def test_a_reused_solver_with_a_constant_jacobian_that_reads_the_control(V):
    images, values = [], []
    for engine in ("fast", "pyadjoint"):
        z, u, w, v = wave(V), Function(V), TrialFunction(V), TestFunction(V)
        a = diffusion(w, v, 0.0) + z * w * v * dx
        problem = LinearVariationalProblem(a, v * dx, u, constant_jacobian=True)
        with recording() as tape, anywhere():
            LinearVariationalSolver(problem).solve()
            Jhat = ReducedFunctional(tracking(u, z), Control(z))
        with set_working_tape(tape):
            gradient = Jhat.derivative()
            images.append(OptimumSensitivity(Jhat, z, u, engine=engine).hessian(z))
            assert error(Jhat.derivative(), gradient) < 1e-12 and error(z, wave(V)) == 0
            values.append(Jhat(combine((2, z))))
    assert values[0] == pytest.approx(values[1], rel=1e-12)
    assert error(*images) < 1e-5


CORE = """
import re, sys
import numpy as np
for block in re.findall(r"```python\\n(.*?)```", open(sys.argv[1]).read(), re.DOTALL):
    exec(block)
import firedrake_hdsa
from firedrake_hdsa import *

def true(z):
    return objective(simulate(z, 0.5), z)

class Budget(InequalityConstraint):
    weights = assemble(TestFunction(V) * dx).dat.data_ro
    function = lambda self, z: [1.3 - self.weights @ z]
    jacobian = lambda self, z: [-self.weights]

assert not hasattr(firedrake_hdsa, "write_control") and abs(true(z_new) - 14.121) < 1e-3
fine = Function(FunctionSpace(UnitIntervalMesh(300), "CG", 2)).interpolate(u_high)
sensitivity = OptimumSensitivity(Jhat, z_low, u)
data = sensitivity.discrepancies([(z_low, fine)])
posterior = KroneckerPosterior(DiscrepancyPrior.from_data(z_low, data), data)
assert errornorm(sensitivity.update(posterior), z_new) < 1e-4
assert len(sensitivity.sample(posterior, 2)) == 2
limits = {"bounds": (0, 1.5), "constraints": Budget(), "method": "reoptimize", "check": False}
limited = update_control(Jhat, z_low, u, [(z_low, u_high)], **limits)
assert limited.dat.data.max() <= 1.5 and -1e-6 < assemble(limited * dx) - 1.3 < 1e-10
loop = refine_control(Jhat, z_low, u, lambda z: simulate(z, 0.5), budget=2, checkpoint="runs")
assert true(loop.control) < 14.06 and len(RunFolder("runs", V, V).runs()) == 2
try:
    as_function(V, "state.vtu")
except HDSAError as error:
    print(error)
"""


@pytest.mark.long
def test_the_core_works_with_the_engine_and_the_files_deleted(tmp_path):
    ignored = shutil.ignore_patterns("engine", "files", "__pycache__")
    shutil.copytree(ROOT / "firedrake_hdsa", tmp_path / "firedrake_hdsa", ignore=ignored)
    environment = {**clean_environment(), "PYTHONPATH": str(tmp_path)}
    result = run(sys.executable, "-c", CORE, ROOT / "README.md", cwd=tmp_path, env=environment)
    assert "needs the package firedrake_hdsa.files" in result.stdout
