"""What an update or the loop says about its own result."""

import warnings

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import anywhere, combine, error, recording
from pairs import Duct, Laminate
from problems import AdvectionDiffusion

from firedrake_hdsa import (
    HDSAError,
    HDSAWarning,
    RunFolder,
    RunResult,
    refine_control,
    suggest_control,
    update_control,
)


@pytest.fixture(scope="module")
def line():
    return AdvectionDiffusion(cells=30)


def test_a_loss_is_announced_and_then_not_promised_again():
    pair = Laminate()
    runs = [(pair.taped[1], pair.simulator(pair.taped[1]))]
    for method in ("linear", "reoptimize"):
        with pytest.warns(HDSAWarning, match="may well lose"):
            assert pair.gap_left(update_control(*pair.taped, runs, method=method)) > 100
    with pytest.raises(HDSAWarning, match="may well lose") as raised:
        refine_control(*pair.taped, pair.simulator, budget=1)
    assert len(raised.value.runs) == 1 and "may well lose" in raised.value.result.reason
    result = refine_control(*pair.taped, pair.simulator, budget=2)
    assert result.objectives[1] > result.objectives[0] == result.objective and result.was_run
    assert result.interval == (result.objective,) * 2 and "run 0" in str(result)


@pytest.mark.parametrize("share", [None, 0.5], ids=["free", "half on its bounds"])
def test_a_simulator_that_answers_far_more_strongly_than_its_discrepancy_shows(share):
    pair = Duct()
    Jhat, z, u = pair.taped
    bounds = share and tuple(np.quantile(pair.z_low, [share / 2, 1 - share / 2]))
    z = update_control(Jhat, z, u, [(z, u)], method="reoptimize", bounds=bounds, check=False)
    for method in ("linear", "reoptimize"):
        with pytest.warns(HDSAWarning, match="may well lose"):
            new = update_control(Jhat, z, u, [(z, pair.simulator(z))], method=method, bounds=bounds)
        assert pair.true_objective(new) > 1.5 * pair.true_objective(z)


@pytest.mark.ranks("linear")
@pytest.mark.parametrize("method", ["linear", "reoptimize", "loop"])
def test_a_source_that_dwarfs_the_controls_own_answer_is_not_doubted(method):
    """The boundary sets the state's level, which must not count as its size."""
    V = FunctionSpace(UnitIntervalMesh(12), "CG", 1)
    (x,), z = SpatialCoordinate(V.mesh()), Function(V).assign(0.01)

    def simulate(z, source):
        u, v = Function(V), TestFunction(V)
        F = (u.dx(0) * v.dx(0) - (z + Constant(source) * sin(2 * pi * x)) * v) * dx(degree=3)
        solve(F == 0, u, DirichletBC(V, 1.0, "on_boundary"))
        return u

    def objective(u, z):
        return assemble(((u - target) ** 2 + 1e-6 * (z - 0.01) ** 2) * dx)

    target = simulate(z, 0.0)
    with recording():
        u = simulate(z, 0.0)
        Jhat = ReducedFunctional(objective(u, z), Control(z))

    def corrected(source):
        if method == "loop":
            return refine_control(Jhat, z, u, lambda z: simulate(z, source), budget=1).control
        return update_control(Jhat, z, u, [(z, simulate(z, source))], method=method)

    for source in (1.0, 8.0):
        new = corrected(source)
        assert objective(simulate(new, source), new) < objective(simulate(z, source), z) / 2


@pytest.mark.parametrize("converged", [False, True])
def test_a_run_cannot_change_the_linear_update_of_a_compliance(converged):
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)

    def simulate(z, load):
        u, v = Function(V), TestFunction(V)
        F = (exp(z) * u.dx(0) * v.dx(0) - Constant(load) * v) * dx(degree=4)
        solve(F == 0, u, DirichletBC(V, 0.0, 1))
        return u

    z = Function(V)
    with recording():
        u = simulate(z, 1.0)
        Jhat = ReducedFunctional(assemble((u + 0.2 * z**2) * dx), Control(z))
    optimum = update_control(Jhat, z, u, [(z, u)], method="reoptimize")
    optimum = optimum if converged else combine((0.7, optimum))
    runs = [(optimum, simulate(optimum, 1.05))]
    with pytest.warns(HDSAWarning) as caught:
        update_control(Jhat, optimum, u, runs)
    assert "no effect" in str(caught[-1].message) and "reoptimize" in str(caught[-1].message)
    assert len(caught) == 2 - converged


@pytest.mark.ranks
def test_a_refinement_says_why_it_ended(line):
    result = refine_control(*line.low, line.high_fidelity, budget=2)
    assert result.interval[0] < line.true_objective(result.control) < result.interval[1]
    header, first, second, last, reason = str(result).splitlines()
    assert first.split() == ["0", f"{result.objectives[0]:.8g}"] and second.endswith("the best")
    assert "predicted" in last and reason == result.reason == "The budget is spent."
    early = refine_control(*line.low, line.high_fidelity, budget=9, tolerance=0.1)
    assert "tolerance" in early.reason and len(early.runs) < 9
    with pytest.warns(HDSAWarning):
        failed = refine_control(*line.low, lambda z: 1 / 0, budget=1, runs=result.runs)
    assert "ZeroDivisionError" in failed.reason


class Inversion:
    """A log-conductivity, stopped after one step of descent. The real model has a wind."""

    def __init__(self):
        self.V = FunctionSpace(UnitIntervalMesh(12), "CG", 1)
        (x,) = SpatialCoordinate(self.V.mesh())
        self.data, k = self.solve(Function(self.V).interpolate(0.6 * sin(7 * x))), Function(self.V)
        with recording():
            u = self.solve(k, 0.0)
            Jhat = ReducedFunctional(self.cost(u, k), Control(k))
        with set_working_tape(Jhat.tape):
            descent = Jhat.derivative(apply_riesz=True)
            steps = [combine((-t / norm(descent), descent)) for t in (0.02, 0.05, 0.1)]
            self.low = Jhat, min(steps, key=Jhat), u

    def solve(self, k, wind=0.3):
        u, v = Function(self.V), TestFunction(self.V)
        F = (exp(k) * u.dx(0) * v.dx(0) + Constant(wind) * u.dx(0) * v - 10 * v) * dx(degree=4)
        solve(F == 0, u, DirichletBC(self.V, 0, "on_boundary"))
        return u

    def cost(self, u, k):
        return assemble(((u - self.data) ** 2 + 1e-4 * k**2) * dx)


@pytest.mark.parametrize("method", ["linear", "reoptimize"])
def test_the_damping_that_the_summary_shows_can_be_given(method):
    problem, summaries = Inversion(), []
    runs, options = [(problem.low[1], problem.solve(problem.low[1]))], {"method": method}
    with anywhere():
        inferred = update_control(*problem.low, runs, report=summaries.append, **options)
    mu = summaries[0].damping
    given = update_control(*problem.low, runs, damping=mu, report=summaries.append, **options)
    assert mu > 0 and summaries[1].damping == pytest.approx(mu)
    assert error(given, inferred, problem.low[1]) < 1e-3
    stiff = update_control(*problem.low, runs, damping=1e3 * mu, **options)
    assert errornorm(stiff, problem.low[1]) < 0.05 * errornorm(given, problem.low[1])
    for bad in (-1.0, [1.0, 2.0], "auto"):
        with pytest.raises(HDSAError, match="damping"):
            update_control(*problem.low, runs, damping=bad)


def test_the_loop_says_when_the_inferred_penalty_holds_it_back():
    problem = Inversion()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        held = refine_control(*problem.low, problem.solve, budget=3)
    assert any("holds the loop back" in str(w.message) for w in caught)
    assert "damping=0" in held.reason
    free = refine_control(*problem.low, problem.solve, budget=3, damping=0)
    assert min(free.objectives) < 0.1 * min(held.objectives)


@pytest.mark.ranks
def test_adding_a_control_settles_it_and_a_corrected_run_keeps_its_number(line, folder):
    queue, (z, u) = RunFolder(folder, line.Z, line.V), line.first_run
    assert [queue.submit(combine((2, z))), queue.submit(z)] == [0, 1]
    assert queue.add(z, u) == 1 and list(queue.pending()) == [0]
    for objective in (1.0, 2.0):
        assert queue.add(1, RunResult(u, objective=objective)) == 1
    ((_, run),) = queue.runs()
    assert run.objective == 2.0 and queue.submit(z) == 2


@pytest.mark.parametrize("finished", [0, 1])
def test_suggestions_one_at_a_time_fill_a_queue_as_a_batch_does(line, folder, finished):
    runs, queue = [line.first_run][:finished], RunFolder(folder, line.Z, line.V)
    batch = suggest_control(*line.low, runs, count=3)
    for _ in batch:
        queue.submit(suggest_control(*line.low, runs, pending=queue.pending()))
    found = list(queue.pending().values())
    assert errornorm(found[0], batch[0]) < 1e-9
    for first, second in ((0, 1), (0, 2), (1, 2)):
        distance = errornorm(batch[first], batch[second])
        assert 0.3 * distance < errornorm(found[first], found[second]) < 3 * distance
