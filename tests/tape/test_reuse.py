"""What is factorised, and how often."""

import sys

import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import ROOT, anywhere, combine, counting, error, run

from firedrake_hdsa import OptimumSensitivity, update_control
from scripts import SCRIPTS, record, states

LU = "MatLUFactorNum"


def prepared(name):
    script = SCRIPTS[name](COMM_WORLD)
    Jhat, state = record(script)
    controls = [script.controls, combine((1.1, script.controls))]
    return Jhat, script.controls, state, [(z, states(script, z, 0.5)) for z in controls]


@pytest.mark.ranks
@pytest.mark.parametrize(
    "name",
    ["lagrange", "mixed", "time_loop_final_objective", "time_loop_summed_from_initial_condition"],
)
def test_a_linear_model_is_factorised_once_for_all_steps_runs_and_checks(name):
    arguments = prepared(name)
    with counting(LU) as counts, anywhere():
        update_control(*arguments)
        update_control(*arguments, method="reoptimize")
    assert counts == [2]


@pytest.mark.parametrize(
    ("name", "solves"), [("nonlinear_with_cross_term", 1), ("time_loop_nonlinear", 3)]
)
def test_a_hessian_action_costs_two_triangular_solves_for_each_solve(name, solves):
    Jhat, z, state, _ = prepared(name)
    sensitivity = OptimumSensitivity(Jhat, z, state)
    # Not PCApply, which PETSc no longer counts once any preconditioner has failed to set up.
    with counting(
        LU, "MatAssemblyEnd", "MatSolve", "MatSolveTranspos", "hdsa.linear_solve"
    ) as counts:
        sensitivity.hessian(z)
    assert counts == [0, 0, solves, solves, 2 * solves]


@pytest.mark.ranks
def test_past_the_memory_budget_factorisations_are_made_again():
    Jhat, z, state, _ = prepared("time_loop_nonlinear")
    expected, tight = (
        OptimumSensitivity(Jhat, z, state).hessian(z),
        OptimumSensitivity(Jhat, z, state, memory=0),
    )
    with counting(LU) as counts:
        assert error(tight.hessian(z), expected) < 1e-13
    assert counts[0] >= 5
    tight.close()
    assert error(tight.hessian(z), expected) < 1e-13


@pytest.mark.parametrize("name", ["neumann", "matrix_free"])
def test_iterative_solvers_stay_iterative(name):
    Jhat, z, state, _ = prepared(name)
    with counting(LU, "hdsa.linear_solve") as counts:
        OptimumSensitivity(Jhat, z, state).hessian(z)
    assert counts[0] == 0 and counts[1] > 2


@pytest.mark.launcher
def test_the_log_the_citation_and_the_progress_bar():
    code = """
from problems import AdvectionDiffusion
from firedrake_hdsa import update_control
problem = AdvectionDiffusion()
update_control(*problem.low, [problem.first_run], progress=True)
"""
    result = run(
        sys.executable, "-c", code, "-log_view", "-citations", ranks=2, cwd=ROOT / "benchmarks"
    )
    for stage in ("update_control", "replay", "factorise", "posterior", "hessian_solve"):
        assert f"hdsa.{stage}" in result.stdout
    assert "Bloemen Waanders" in result.stdout
    assert result.stderr.count("1/1") == 1 and "Hessian actions" in result.stderr
