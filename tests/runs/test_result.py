"""Runs that give their own objective or gradient."""

import warnings

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import combine, error, generator, recording
from problems import AdvectionDiffusion

from firedrake_hdsa import (
    DiscrepancyPrior,
    HDSAError,
    HDSAWarning,
    OptimumSensitivity,
    RunFolder,
    RunResult,
    as_function,
    refine_control,
    update_control,
)
from firedrake_hdsa.discrepancy import unwrap_posterior
from firedrake_hdsa.model.corrected import CorrectedObjective


@pytest.fixture(scope="module")
def line():
    return AdvectionDiffusion(cells=30)


@pytest.fixture(scope="module")
def simulator(line):
    """With the objective and the gradient from pyadjoint, on a tape of the expensive model."""
    true, _ = line.record(True)

    def run(z):
        with set_working_tape(true.tape):
            return RunResult(line.high_fidelity(z), objective=true(z), gradient=true.derivative())

    return run


class Peak:
    """The target is the fine model's answer to z = 1, a peak that the coarse mesh loses."""

    def __init__(self):
        self.coarse, self.fine = UnitIntervalMesh(10), UnitIntervalMesh(400)
        z = Function(FunctionSpace(self.coarse, "R", 0), val=0.5)
        with recording():
            u, J = self.simulate(self.coarse, z)
            Jhat = ReducedFunctional(J, Control(z))
        self.low = Jhat, update_control(Jhat, z, u, [(z, u)], method="reoptimize"), u

    def simulate(self, mesh, z):
        V = FunctionSpace(mesh, "CG", 1)
        u, v, s = Function(V), TestFunction(V), (SpatialCoordinate(mesh)[0] - 0.5) / 0.04
        source = z * exp(-s * s) * (3 - 4 * s * s)
        solve((0.04**2 * u.dx(0) * v.dx(0) + (u - source) * v) * dx(degree=12) == 0, u)
        return u, assemble(100 * (u - exp(-s * s)) ** 2 * dx(degree=12))

    def real(self, z):
        u, J = self.simulate(self.fine, Constant(float(z)))
        return RunResult(u, objective=J)


@pytest.mark.ranks
def test_a_mesh_that_loses_the_peak():
    peak = Peak()
    with pytest.warns(HDSAWarning, match=r"loses \d+% of its size on the cheap mesh"):
        refine_control(*peak.low, lambda z: peak.real(z).state, budget=1)
    with pytest.warns(HDSAWarning, match="gives the objective 0.00109.* its state gives 0.67"):
        result = refine_control(*peak.low, peak.real, budget=4)
    assert result.objectives == pytest.approx([peak.real(z).objective for z, _ in result.runs])
    assert float(result.control) == pytest.approx(1, abs=3e-3)
    assert peak.real(result.control).objective < 0.1 * result.objectives[0]


def test_a_finer_mesh_that_the_cheap_one_resolves_gives_no_warning(line):
    fine = AdvectionDiffusion(cells=100)
    state = fine.high_fidelity(as_function(fine.Z, line.low[1]))
    own = fine.objective(state, as_function(fine.Z, line.low[1]))
    plain, told = (
        update_control(*line.low, [(line.low[1], run)])
        for run in (state, RunResult(state, objective=own))
    )
    assert error(told, plain, line.low[1]) < 1e-9


def test_the_objective_shows_a_state_that_is_not_the_runs(line, simulator):
    z, summaries = line.low[1], []
    right = simulator(z)
    for wrong in (line.solve(z, False), combine((1.2, right.state))):
        with pytest.warns(HDSAWarning) as caught:
            run = RunResult(wrong, objective=right.objective)
            update_control(*line.low, [(z, run)], report=summaries.append)
        assert f"objective {right.objective:.6g}, but" in str(caught[0].message)
        assert f"gives {line.objective(wrong, z):.6g}" in str(caught[0].message)
        assert summaries[-1].objectives == pytest.approx([right.objective])
    for bad in (np.nan, "low", [1.0, 2.0]):
        with pytest.raises(HDSAError, match="one finite number"):
            update_control(*line.low, [(z, RunResult(right.state, objective=bad))])


def test_an_objective_includes_the_scale(line, simulator):
    z, run = Function(line.Z), simulator(line.low[1])
    with recording():
        u = line.solve(z, False)
        Jhat = ReducedFunctional(-line.objective(u, z), Control(z), scale=-2.0)
    doubled = RunResult(run.state, objective=2 * run.objective, gradient=2 * run.gradient.copy())
    doubled = RunResult(run.state, objective=doubled.objective, gradient=assemble(doubled.gradient))
    found = update_control(Jhat, line.low[1], u, [(line.low[1], doubled)], method="reoptimize")
    expected = update_control(*line.low, [(line.low[1], run)], method="reoptimize")
    assert error(found, expected, line.low[1]) < 1e-6
    unscaled = RunResult(run.state, objective=-run.objective)
    with pytest.raises(HDSAError, match="multiplied by Jhat.scale"):
        update_control(Jhat, line.low[1], u, [(line.low[1], unscaled)])


@pytest.mark.ranks
def test_the_corrected_objective_has_the_runs_value_and_gradient(line, simulator):
    z, sensitivity = combine((1.02, line.low[1])), OptimumSensitivity(*line.low)
    run = simulator(z)
    run = RunResult(run.state, objective=run.objective + 0.001, gradient=run.gradient)
    posterior = sensitivity.posterior([(z, run)])
    corrected = sensitivity.corrected_functional(posterior)
    assert corrected(z) == pytest.approx(run.objective, rel=1e-7)
    assert error(corrected.derivative(), run.gradient) < 1e-6
    with set_working_tape(corrected.tape):
        assert taylor_test(corrected, z, line.low[1]) > 1.9

    # Each draw is made to agree with the gradient too.
    problem, inner = sensitivity._problem, unwrap_posterior(posterior)
    draw = inner.sample(generator(0)).frozen(problem.optimum, problem.derivatives.state_gradient)
    at = problem.model.controls.vector(z, "z")
    found = CorrectedObjective(problem.point, inner.measured.adjusted(draw))(at)[1]
    assert error(problem.model.controls.functions(found, dual=True), run.gradient) < 1e-6


@pytest.mark.parametrize("method", ["linear", "reoptimize"])
def test_a_gradient_closes_more_of_the_gap_in_any_form(line, simulator, method):
    z = line.low[1]
    run = simulator(z)
    representer = run.gradient.riesz_representation("L2")
    finer = as_function(FunctionSpace(UnitIntervalMesh(60), "CG", 1), representer)
    found = [
        update_control(*line.low, [(z, RunResult(run.state, gradient=gradient))], method=method)
        for gradient in (run.gradient, representer, finer, [run.gradient])
    ]
    assert max(error(other, found[0], z) for other in found) < 1e-5
    plain = update_control(*line.low, [(z, run.state)], method=method, terms=False)
    without = 1 - line.gap_closed(plain)
    assert 1 - line.gap_closed(found[0]) < without / 3
    prior = DiscrepancyPrior(line.V, z, gamma=1.0, epsilon=0.01, zeta=2.0)
    own = update_control(*line.low, [(z, run)], prior=prior, method=method)
    assert 1 - line.gap_closed(own) < without
    with pytest.raises(HDSAError, match="gradient that cannot be read"):
        update_control(*line.low, [(z, RunResult(run.state, gradient=3.0))])


def test_the_interval_still_holds_once_gradients_have_made_the_loop_converge(line, simulator):
    result = refine_control(*line.low, simulator, budget=5)
    assert line.gap_closed(result.control) > 0.9999 and not result.was_run
    assert result.interval[0] < line.true_objective(result.control) < result.interval[1]
    assert np.ptp(result.interval) < 1e-2 * (result.objectives[0] - result.objective)


@pytest.mark.ranks("-1.0")
@pytest.mark.parametrize("factor", [1.0, -1.0, 1 / 30, 3.0])
def test_a_gradient_of_the_wrong_sign_or_scale_is_left_out(line, simulator, factor):
    def scaled(z):
        run = simulator(z)
        return RunResult(run.state, gradient=assemble(factor * run.gradient))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = refine_control(*line.low, scaled, budget=3)
    assert any("the runs contradict" in str(w.message) for w in caught) == (factor != 1)
    assert line.gap_closed(result.control) > (0.9999 if factor == 1 else 0.9)


@pytest.mark.ranks
def test_results_in_batches_through_read_and_in_the_folder(line, simulator, folder):
    def batch(controls):
        return [{"result": simulator(z)} for z in controls]

    options = {"budget": 2, "batch": 2, "checkpoint": folder, "read": lambda out: out["result"]}
    first = refine_control(*line.low, batch, **options)
    again = refine_control(*line.low, pytest.fail, **options)
    stored = RunFolder(folder, line.Z, line.V).runs()
    for runs in (first.runs, again.runs, stored):
        for z, found in runs:
            expected = simulator(z)
            assert found.objective == pytest.approx(expected.objective, rel=1e-12)
            assert error(found.gradient, expected.gradient.riesz_representation("L2")) < 1e-7
    resumed = refine_control(*line.low, pytest.fail, budget=0, runs=stored)
    assert error(resumed.control, first.control, line.low[1]) < 1e-5


@pytest.mark.ranks
def test_each_member_of_an_ensemble_gives_its_own_term():
    ensemble = Ensemble(COMM_WORLD, 1)
    members = ensemble.ensemble_comm
    line = AdvectionDiffusion(cells=20, comm=ensemble.comm)
    weight, z = 1.0 + members.rank, Function(line.Z)
    true, _ = line.record(True)
    with recording():
        u = line.solve(z, False)
        Jhat = EnsembleReducedFunctional(weight * line.objective(u, z), Control(z), ensemble)

    def alone(z):
        with set_working_tape(true.tape):
            return line.high_fidelity(z), true(z), true.derivative()

    state, value, gradient = alone(line.low[1])
    own = RunResult(state, objective=weight * value, gradient=assemble(weight * gradient))
    summaries = []
    found = update_control(Jhat, line.low[1], u, [(line.low[1], own)], report=summaries.append)
    assert summaries[0].objectives == pytest.approx([members.allreduce(weight) * value])
    assert line.gap_closed(found) > 0.97
