"""The private names of Firedrake and pyadjoint that the fast engine relies on."""

import inspect
import re

import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import recording

from firedrake_hdsa.checks import names
from firedrake_hdsa.engine import internals


@pytest.mark.quick
def test_the_private_names_have_not_moved():
    mesh = UnitIntervalMesh(2)
    V, W = FunctionSpace(mesh, "CG", 1), VectorFunctionSpace(mesh, "CG", 1, dim=2)
    z, u, w, v = Function(V), Function(V), Function(V * W), TestFunction(V)
    bc = DirichletBC(w.function_space().sub(1).sub(0), data := 2 * z, 1)
    assert internals.boundary_path(bc) == (1, 0) and internals.boundary_data(bc) is data
    bc.homogenize()
    assert internals.boundary_data(bc) == 0
    assert internals.viewed_data(w.sub(1).sub(0)) is w.sub(1).dat and not internals.viewed_data(u)
    a, compiler = TrialFunction(V) * v * dx, {"quadrature_degree": 2}
    solver = LinearVariationalSolver(
        LinearVariationalProblem(a, z * v * dx, u, aP=2 * a, form_compiler_parameters=compiler)
    )
    with recording() as tape:
        solver.solve()
    block = tape.get_blocks()[-1]
    assert isinstance(block, internals.ReusedSolveBlock) and internals.is_linear_solver(block)
    assert not internals.has_checkpoint_schedule(tape)
    assert internals.compiler_parameters(block.lhs) == compiler
    assert internals.preconditioning_form(block).equals(2 * a)
    assert not internals.is_pruned(tape)
    tape.optimize(functionals=[u])
    assert internals.is_pruned(tape)
    clone = internals.rewired(block, [], [])
    assert clone.get_dependencies() == clone.get_outputs() == [] != block.get_outputs()
    with internals.solver_context(solver):
        assert internals.dmhooks.get_appctx(V.dm) is not None
    assert internals.dmhooks.get_appctx(V.dm) is None
    assert internals.get_assembler(Constant(3) * dx(mesh)).assemble() == pytest.approx(3)
    assert [indices for indices, _ in internals.split_form(TestFunctions(V * V)[1] * dx)][-1] == (
        1,
    )


@pytest.mark.quick
def test_each_private_name_that_is_used_is_probed():
    probed = " ".join(names.PRIVATE_NAMES.values())
    used = set(re.findall(r'[." ](_[A-Za-z]\w+)', inspect.getsource(internals)))
    assert not names.missing_names() and len(used) > 10
    assert {name for name in used if name not in probed} == {"_cache"}  # which has a default
