"""What is factorised, and how often."""

import sys

import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import ROOT, anywhere, combine, counting, error, generator, run
from oracle import Source
from problems import AdvectionDiffusion, Cube, LongLoop, ShallowWater, Stokes

from firedrake_hdsa import DiscrepancyPrior, OptimumSensitivity, update_control
from firedrake_hdsa.engine.memory import cache
from firedrake_hdsa.engine.solve import ksp
from firedrake_hdsa.hessian.solver import DAMPED_SOLVE
from firedrake_hdsa.support import reporting
from scripts import SCRIPTS, record, states

pytestmark = pytest.mark.engine("fast")

LU = "MatLUFactorNum"


def prepared(name):
    script = SCRIPTS[name](COMM_WORLD)
    Jhat, state = record(script)
    controls = [script.controls, combine((1.1, script.controls))]
    return Jhat, script.controls, state, [(z, states(script, z, 0.5)) for z in controls]


@pytest.mark.ranks("summed")
@pytest.mark.parametrize(
    "name",
    ["lagrange", "mixed", "time_loop_final_objective", "time_loop_summed_from_initial_condition"],
)
@pytest.mark.filterwarnings("ignore:The new control may well lose")  # only the work counts here
def test_a_linear_model_is_factorised_once_for_all_steps_runs_and_checks(name):
    arguments = prepared(name)
    with counting(LU) as counts, anywhere():
        update_control(*arguments)
        update_control(*arguments, method="reoptimize", terms=False)
    assert counts == [2]


@pytest.mark.parametrize(
    ("name", "solves"), [("nonlinear_with_cross_term", 1), ("time_loop_nonlinear", 3)]
)
def test_a_hessian_action_costs_two_triangular_solves_for_each_solve(name, solves):
    Jhat, z, state, _ = prepared(name)
    sensitivity = OptimumSensitivity(Jhat, z, state)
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


@pytest.mark.ranks("True")
@pytest.mark.parametrize("is_symmetric", [True, False])
def test_a_large_symmetric_system_keeps_half_a_factorisation(is_symmetric, monkeypatch):
    """Stokes flow is a saddle point, and inertia makes it unsymmetric."""
    flow = Stokes()
    z = Function(flow.Z).assign(Constant([1.0, 2.0]))
    Jhat, state = flow.record(not is_symmetric, z)
    expected = OptimumSensitivity(Jhat, z, state, check=False).hessian(z)
    monkeypatch.setattr(ksp, "COSTLY_FACTOR_SIZE", flow.V.dim())
    with counting(LU) as counts:
        found = OptimumSensitivity(Jhat, z, state, check=False).hessian(z)
    assert error(found, expected) < 1e-9 and (counts == [0]) == is_symmetric


def test_flexible_cg_saves_steps():
    problem, summaries = Source(1e-7), []
    optimum, expected = (problem.minimum(s) for s in (0, problem.array(problem.shift)))
    for parameters in ({}, {"ksp_rtol": 1e-10}):
        options = {"solver_parameters": parameters, "report": summaries.append, "check": False}
        assert error(problem.update(problem.record(), optimum, **options), expected, optimum) < 1e-6
    assert summaries[0].cg_steps < 0.6 * summaries[1].cg_steps


def test_one_krylov_space_serves_all_dampings():
    problem = Source(1e-6)
    z = problem.field(problem.minimum(0))
    linearised = OptimumSensitivity(problem.record(), z, problem.u)._problem
    quadratic, solver, counts = linearised.quadratic, linearised.solver, []
    dampings = [1e-5 * 4**k for k in range(5)]
    expected = [
        quadratic.solve(linearised.scaling.probe(), damping, DAMPED_SOLVE) for damping in dampings
    ]
    with quadratic.remembering():
        for damping, step in zip(dampings, expected):
            before = solver.steps
            assert (
                error(quadratic.solve(linearised.scaling.probe(), damping, DAMPED_SOLVE), step)
                < 1e-6
            )
            counts.append(solver.steps - before)
    assert counts[0] > 10 and max(counts[1:]) <= 2


@pytest.mark.long
def test_the_symbolic_work_does_not_grow_with_the_steps():
    """There are three linear solvers, and a nonlinear one for each of two replays."""

    def counts(steps):
        problem = ShallowWater(2, steps)
        Jhat, state = problem.record(False)
        z = Function(problem.Z)
        with counting("hdsa.derive", "CreateSparsity", "hdsa.factorise") as found:
            image = OptimumSensitivity(Jhat, z, state).hessian(problem.wave)
        with set_working_tape(Jhat.tape):
            Jhat.derivative()
            assert error(image, Jhat.hessian(problem.wave)) < 1e-5
        return found

    few, many = counts(3), counts(6)
    assert few[:2] == many[:2] and 0 < few[0] <= 3 + 2 and many[2] == 2 * few[2]


@pytest.mark.parametrize("name", ["time_loop_nonlinear", "time_loop_summed_from_initial_condition"])
def test_short_loops_give_the_same_with_no_memory(name):
    Jhat, z, state, _ = prepared(name)
    found, expected = (OptimumSensitivity(Jhat, z, state, memory=m).hessian(z) for m in (0, None))
    assert error(found, expected) < 1e-9


@pytest.mark.ranks
@pytest.mark.quick
def test_past_the_budget_the_tapes_vectors_are_computed_again():
    problem = LongLoop(3, steps=24)
    z = Function(problem.Z).assign(problem.target)
    Jhat, state = problem.record(False, z)
    whole = OptimumSensitivity(Jhat, z, state)

    def kept(sensitivity):
        arrays = sensitivity._problem.point.replay.values.values()
        return len({id(x if x.base is None else x.base) for x in arrays})

    tight = OptimumSensitivity(
        Jhat, z, state, memory=whole._problem.model.engine.cache.reserved / 2 / z.comm.size
    )
    with counting("SNESSolve", "hdsa.derive") as counts:
        image = tight.hessian(z)
    assert error(image, whole.hessian(z)) < 1e-9
    assert kept(tight) < kept(whole) / 1.5 and 24 < counts[0] < 10 * 24 and counts[1] == 0
    with counting("SNESSolve") as counts:
        whole.hessian(z)
    assert counts == [0]


@pytest.mark.ranks
def test_the_operators_stay_within_the_budget():
    problem = LongLoop(32, steps=10)
    z = Function(problem.Z).assign(0.3 * problem.target)
    Jhat, state = problem.record(True, z)
    whole = OptimumSensitivity(Jhat, z, state, check=False)
    expected, kept = whole.hessian(z), whole._problem.model.engine.cache
    budget = (kept._used + kept.reserved) / 3
    tight = OptimumSensitivity(Jhat, z, state, check=False, memory=budget / z.comm.size)
    with counting(LU, "SNESSolve") as counts:
        assert error(tight.hessian(z), expected) < 1e-8
    assert 0 < counts[0] <= 2 * 10 and counts[1] == 0
    kept = tight._problem.model.engine.cache
    assert kept._used + kept.reserved <= budget


def test_the_default_budget_is_within_the_jobs_limit(tmp_path, monkeypatch):
    (tmp_path / "groups").write_text("3:cpu:/\n0::/job/step\n")
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/step/memory.max").write_text("max\n")
    (tmp_path / "job/memory.max").write_text("1000000\n")
    monkeypatch.setattr(cache, "CGROUP_LIST", tmp_path / "groups")
    monkeypatch.setattr(cache, "CGROUP_ROOT", tmp_path)
    assert cache.default_budget(COMM_SELF, COMM_SELF) == 500_000


def test_inexact_solves_keep_the_answer_and_save_work():
    problem = Cube(6)
    arguments = *problem.low, [problem.first_run]
    with counting("MatMult") as relaxed:
        found = update_control(*arguments, check=False)
    with counting("MatMult") as exact:
        expected = update_control(*arguments, check=False, solver_parameters={"ksp_rtol": 1e-15})
    assert error(found, expected, problem.low[1]) < 1e-6 and relaxed[0] < 0.9 * exact[0]


def test_samples_reuse_the_products_of_earlier_solves():
    problem = Source(1e-6)
    z = problem.field(problem.minimum(0))
    sensitivity = OptimumSensitivity(problem.record(), z, problem.u)
    prior, counts = DiscrepancyPrior(problem.V, z, gamma=1, epsilon=0.01, zeta=1), []
    for number in (1, 10):
        with counting("hdsa.hessian") as count:
            sensitivity.sample(prior, number, rng=generator(0))
        counts += count
    assert counts[1] < 0.7 * 10 * counts[0]


@pytest.mark.parametrize("is_terminal", [False, True])
def test_slow_work_shows_progress_on_a_terminal_alone(is_terminal, monkeypatch):
    bars, problem = [], AdvectionDiffusion(cells=30)
    arguments = *problem.low, [problem.first_run]
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr(
        ProgressBar("").__class__, "goto", lambda bar, steps: bars.append(bar.message)
    )
    monkeypatch.setattr(reporting, "PROGRESS_DELAY", 1e9)
    update_control(*arguments)
    monkeypatch.setattr(reporting, "PROGRESS_DELAY", 0.0)
    update_control(*arguments, progress=False)
    assert not bars
    update_control(*arguments)
    assert ("Linearising, solves" in bars) == is_terminal


@pytest.mark.launcher
def test_memory_stays_flat_over_many_calls_on_two_ranks():
    code = """
import resource
from firedrake import COMM_WORLD, PETSc
from problems import AdvectionDiffusion
from firedrake_hdsa import update_control
problem, peaks = AdvectionDiffusion(cells=30), []
for _ in range(300):
    update_control(*problem.low, [problem.first_run])
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
PETSc.Sys.Print(COMM_WORLD.allreduce(peaks[-1] - peaks[100], max))
"""
    result = run(sys.executable, "-c", code, ranks=2, cwd=ROOT / "benchmarks")
    assert float(result.stdout) < 10  # megabytes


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


@pytest.mark.ranks
def test_the_members_of_an_ensemble_share_the_machines_memory():
    ensemble = Ensemble(COMM_WORLD, 1)
    share = cache.default_budget(ensemble.comm, ensemble.ensemble_comm)
    assert COMM_WORLD.size * share == pytest.approx(cache.default_budget(COMM_SELF, COMM_SELF))


def test_the_gradient_at_the_optimum_is_never_a_loose_solves():
    """Products that only set a scale may solve roughly, but must not be the first to need it."""
    problem = Cube(8)
    Jhat, state = problem.record(False)
    z = Function(problem.Z).assign(problem.target)
    found = OptimumSensitivity(Jhat, z, state)._problem.derivatives.gradient
    with set_working_tape(Jhat.tape):
        Jhat(z)
        assert error(found, Jhat.derivative().dat.data_ro) < 1e-8
