"""Optima that are not converged, and Hessians that are singular or indefinite."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from firedrake import *
from firedrake.adjoint import *
from helpers import (
    anywhere,
    combine,
    counting,
    dense,
    error,
    function,
    generator,
    recording,
    values,
)
from oracle import Source, offset_alone
from pyadjoint.optimization.optimization_problem import MaximizationProblem
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from firedrake_hdsa import (
    DiscrepancyPrior,
    HDSAError,
    HDSAWarning,
    KroneckerPosterior,
    OptimumSensitivity,
    refine_control,
    suggest_control,
    update_control,
)


def stopped_early(problem, steps):
    """CG in the L² product from zero: the best control in so many Krylov directions."""
    basis = [np.linalg.solve(problem.M, problem.gradient(np.zeros(25)))]
    for _ in range(steps - 1):
        basis.append(np.linalg.solve(problem.M, problem.H @ basis[-1]))
    K = scipy.linalg.orth(np.transpose([v / np.linalg.norm(v) for v in basis]), 0)
    return -K @ np.linalg.solve(K.T @ problem.H @ K, K.T @ problem.gradient(np.zeros(25)))


@pytest.fixture(scope="module")
def noisy():
    """No regularisation, 3% noise in the data, and three steps of an optimiser."""
    problem = Source(beta=0.0)
    truth = 20 * np.sin(5 * np.linspace(0, 1, 25))
    problem.shift.assign(problem.field(problem.S @ truth / 5))
    noise = 0.03 * np.random.default_rng(0).normal(size=25)
    problem.target.assign(problem.field(1.2 * problem.S @ truth + noise))
    z = stopped_early(problem, 3)
    g = problem.gradient(z)
    mu = np.sqrt(g @ np.linalg.solve(problem.M, g) / (z @ problem.M @ z))
    return problem, z, mu, truth


@pytest.mark.ranks("linear")
@pytest.mark.quick
@pytest.mark.parametrize("method", ["linear", "reoptimize"])
def test_the_step_is_damped_by_the_gradient_that_is_left(noisy, method):
    problem, z, mu, truth = noisy
    slope, summaries = problem.gradient(z, problem.array(problem.shift)), []
    with pytest.warns(HDSAWarning, match="far from stationary"):
        found = problem.update(problem.record(), z, method=method, report=summaries.append)
    assert summaries[0].damping == pytest.approx(mu, rel=1e-6)
    assert f"damping    {mu:.3g}" in str(summaries[0])
    assert error(found, z - np.linalg.solve(problem.H + mu * problem.M, slope), z) < 1e-3
    undamped = z - np.linalg.solve(problem.H, slope)
    assert error(found, truth) < error(z, truth) < error(undamped, truth) / 10


@pytest.mark.ranks
def test_the_loop_does_not_fit_the_noise_and_its_work_is_bounded(noisy):
    problem, z, _, truth = noisy
    Jhat = problem.record()
    with anywhere(), counting("hdsa.hessian") as counts:
        result = refine_control(
            Jhat, problem.field(z), problem.u, lambda c: combine((1.2, problem.solve(c))), budget=4
        )
    assert error(problem.array(result.control), truth) < 0.8 * error(z, truth)
    assert min(result.objectives) < result.objectives[0] / 5
    assert counts[0] < 4 * 200
    with anywhere(), counting("hdsa.hessian") as counts:
        suggest_control(Jhat, problem.field(z), problem.u, result.runs)
    assert counts[0] <= 200


def test_samples_and_rank_are_damped_too(noisy):
    problem, z, mu, _ = noisy
    Jhat, optimum = problem.record(), problem.field(z)
    sensitivity = OptimumSensitivity(Jhat, optimum, problem.u)
    data = sensitivity.discrepancies([problem.run(optimum)])
    prior = DiscrepancyPrior.from_data(optimum, data, zeta=1e9)  # no slope, so the draws agree
    posterior = KroneckerPosterior(prior, data)
    with anywhere():
        mean, truncated = (sensitivity.update(posterior, rank=rank) for rank in (None, 3))
        (sample,) = sensitivity.sample(posterior, 1, rng=generator(0))
    assert error(sample, mean, optimum) < 1e-3
    rho, vectors = (part[..., -3:] for part in scipy.linalg.eigh(problem.H, problem.M))
    slope = problem.gradient(z, problem.array(problem.shift))
    assert error(problem.array(truncated), z - vectors @ (vectors.T @ slope / (rho + mu)), z) < 1e-4


@pytest.mark.parametrize("left", [0.0, 1e-8, 1e-5, 1e-3])
def test_a_converged_optimum_gets_the_papers_formula(left):
    problem, summaries = Source(), []
    before, after = problem.minimum(0), problem.minimum(problem.array(problem.shift))
    z = before * (1 + left * np.sin(np.arange(25)))
    Jhat = problem.record()
    found = problem.update(Jhat, z, report=summaries.append)
    assert error(found, z + after - before, z) < 1e-6 and summaries[0].damping == 0
    assert error(problem.update(Jhat, z, method="reoptimize"), after, z) < 1e-6


@pytest.mark.parametrize("method", ["linear", "reoptimize"])
def test_a_singular_hessian_at_an_exact_optimum(method):
    """The objective sees the mean alone, and the runs show a slope that it cannot see."""
    problem = Source()
    z = Function(problem.V).assign(1.0)
    with recording():
        u = problem.solve(z)
        Jhat = ReducedFunctional(
            (assemble(u * dx) - float(f"{assemble(u * dx):.15g}")) ** 2, Control(z)
        )
    other = Function(problem.V).interpolate(1 + problem.x)
    runs = [(c, combine((1.2, problem.solve(c)))) for c in (z, other)]
    new = update_control(Jhat, z, u, runs, method=method)
    misfits = [abs(1.2 * assemble(problem.solve(c) * dx) - assemble(u * dx)) for c in (z, new)]
    assert misfits[1] < misfits[0] / 4 and errornorm(z, new) < 0.3


class Conductivity:
    """A log-conductivity in 1D. The expensive model, which made the data, has a wind."""

    def __init__(self):
        self.V = FunctionSpace(UnitIntervalMesh(20), "CG", 1)
        (x,) = SpatialCoordinate(self.V.mesh())
        self.data = self.solve(Function(self.V).interpolate(0.5 + 0.5 * sin(5 * x)))

    def solve(self, k, wind=1.0):
        u, v = Function(self.V), TestFunction(self.V)
        F = (exp(k) * u.dx(0) * v.dx(0) + Constant(wind) * u.dx(0) * v - 10 * v) * dx(degree=4)
        solve(F == 0, u, DirichletBC(self.V, 0, "on_boundary"))
        return u

    def cost(self, u, k):
        return assemble((1e3 * (u - self.data) ** 2 + 0.01 * k.dx(0) ** 2) * dx)

    def record(self, k, shift=None, sign=1):
        with recording():
            u = self.solve(k, 0.0)
            J = sign * self.cost(u if shift is None else Function(u).assign(u + shift), k)
            return ReducedFunctional(J, Control(k, riesz_map="l2")), u


def lbfgs(Jhat, steps, sign=1, **options):
    """pyadjoint's minimize raises at the iteration limit."""
    arrays = ReducedFunctionalNumPy(Jhat)
    with set_working_tape(Jhat.tape):
        found = scipy.optimize.minimize(
            lambda x: (sign * arrays(x), sign * arrays.derivative()),
            arrays.get_controls(),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": steps},
            **options,
        )
    return function(Jhat.controls[0].control.function_space(), found.x)


@pytest.fixture(scope="module")
def conductivity():
    return Conductivity()


@pytest.mark.parametrize("steps", [4, 6])
@pytest.mark.long
def test_a_nonlinear_inversion_that_stopped_early(conductivity, steps):
    """Undamped, the first has negative curvature, and the second ends 15 times worse."""
    problem, V, summaries = conductivity, conductivity.V, []
    Jhat, u = problem.record(Function(V))
    k = lbfgs(Jhat, steps)
    runs = [(k, problem.solve(k))]
    with anywhere():
        linear = update_control(Jhat, k, u, runs, report=summaries.append, alpha=1e-20)
        options = {"prior": offset_alone(V, k), "alpha": 1e-20, "report": summaries.append}
        minimum = update_control(Jhat, k, u, runs, method="reoptimize", **options)
        automatic = update_control(Jhat, k, u, runs, method="reoptimize")
        loop = refine_control(Jhat, k, u, problem.solve, budget=2, runs=runs).control
    for new in (linear, minimum, automatic, loop):
        assert problem.cost(problem.solve(new), new) < 0.4 * problem.cost(*runs[0][::-1])
    assert all(summary.predicted < summary.objectives[0] for summary in summaries)

    # pyadjoint's own derivatives of the objective with the discrepancy added
    corrected, _ = problem.record(k.copy(True), combine((1, runs[0][1]), (-1, problem.solve(k, 0))))
    M = dense(TrialFunction(V) * TestFunction(V) * dx)
    with set_working_tape(Jhat.tape):
        Jhat(k), Jhat.derivative()
        H = np.array([values(Jhat.hessian(function(V, e))) for e in np.eye(21)])
    with set_working_tape(corrected.tape):
        slope = values(corrected.derivative())
        corrected(minimum)
        left = values(corrected.derivative())
    step = -np.linalg.solve(H + summaries[0].damping * M, slope)
    assert error(linear, values(k) + step, k) < 1e-4
    pull = summaries[1].damping * M @ (values(minimum) - values(k))
    assert np.linalg.norm(left + pull) < 1e-3 * np.linalg.norm(slope)


@pytest.mark.long
def test_few_point_data_with_no_penalty():
    mesh = UnitSquareMesh(8, 8)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    points = np.random.default_rng(0).uniform(0.1, 0.9, (30, 2))
    P, v = FunctionSpace(VertexOnlyMesh(mesh, points), "DG", 0), TestFunction(V)

    def model(k, loss=2.0):
        u = Function(V)
        F = (k * inner(grad(u), grad(v)) + Constant(loss) * u * v - 100 * v) * dx
        solve(F == 0, u, DirichletBC(V, 0, "on_boundary"))
        return u

    def cost(u):
        return assemble((assemble(interpolate(u, P)) - data) ** 2 * dx)

    truth, k = Function(V).interpolate(1.5 + 0.3 * sin(4 * x) * cos(3 * y)), Function(V).assign(1.2)
    data = assemble(interpolate(model(truth), P))
    with recording():
        u = model(k, 0.0)
        Jhat = ReducedFunctional(cost(u), Control(k, riesz_map="l2"))
    k = lbfgs(Jhat, 15, bounds=[(1, 2)] * V.dim())
    with anywhere():
        new = update_control(Jhat, k, u, [(k, model(k))], bounds=(1, 2))
        with counting("hdsa.hessian") as counts:
            refined = refine_control(Jhat, k, u, model, budget=3, bounds=(1, 2)).control
    assert cost(model(refined)) < cost(model(new)) < cost(model(k)) / 20 and counts[0] < 3 * 400
    assert max(errornorm(truth, new), errornorm(truth, refined)) < 0.7 * errornorm(truth, k)


def test_the_l2_riesz_map_on_a_graded_mesh():
    mesh = UnitSquareMesh(10, 10)
    mesh.coordinates.dat.data[:] **= 4
    V, found, summaries = FunctionSpace(mesh, "CG", 1), [], []
    z, u, w, v = Function(V), Function(V), TrialFunction(V), TestFunction(V)
    a, target = (0.1 * inner(grad(w), grad(v)) + w * v) * dx, generator(0).uniform(V, 0, 1)
    with recording():
        solve(a == z * v * dx, u)
        J = assemble(((u - target) ** 2 + 1e-3 * z**2) * dx)
        functionals = [ReducedFunctional(J, Control(z, riesz_map=r)) for r in ("l2", "L2")]
    M = dense(w * v * dx)
    S = np.linalg.solve(dense(a), M)
    before = np.linalg.solve(S.T @ M @ S + 1e-3 * M, S.T @ M @ values(target))
    runs = [(function(V, before), function(V, S @ before - values(target) / 4))]
    for Jhat in functionals:
        found = update_control(Jhat, runs[0][0], u, runs, alpha=1e-24, report=summaries.append)
        assert errornorm(found, function(V, 1.25 * before)) < 1e-6 * norm(found)
    assert summaries[0].cg_steps == summaries[1].cg_steps < 60


@pytest.mark.ranks("reoptimize")
@pytest.mark.parametrize("method", ["linear", "reoptimize"])
def test_a_saddle_point_is_damped(method):
    problem, summaries = Source(), []
    z, r = Function(problem.V), Function(FunctionSpace(problem.V.mesh(), "R", 0))
    with recording():
        u = problem.solve(z)
        J = assemble((u**2 + z**2 + r**2 / 100 + r * u) * dx)
        Jhat = ReducedFunctional(J, [Control(z), Control(r)])
    runs = [([z, r], Function(problem.V).assign(0.1))]
    new = update_control(Jhat, [z, r], u, runs, method=method, report=summaries.append)
    assert min(summaries[0].damping) > 0 and summaries[0].predicted < summaries[0].objectives[0]
    assert abs(values(new)).max() < 10


def test_a_wrong_sign_is_refused_before_any_run(conductivity):
    def refused(Jhat, z, state, **options):
        with pytest.raises(HDSAError, match="maximum.*Jhat.scale = -1"):
            refine_control(Jhat, z, state, pytest.fail, budget=1, **options)

    Jhat, u = conductivity.record(Function(conductivity.V), sign=-1)
    k = lbfgs(Jhat, 4, sign=-1)
    refused(Jhat, k, u)
    with anywhere():
        new = update_control(MaximizationProblem(Jhat), k, u, [(k, conductivity.solve(k))])
    assert conductivity.cost(conductivity.solve(new), new) < 1.0

    convex = Source()  # maximised, it ends in a corner of the box
    Jhat = convex.record(riesz_map="l2")
    refused(Jhat, lbfgs(Jhat, 50, sign=-1, bounds=[(-1, 1)] * 25), convex.u, bounds=(-1, 1))


def test_a_search_that_is_cut_short_returns_the_best_control_found():
    problem = Source(1e-6)
    box = (-12.0, 12.0)
    before, summaries = problem.minimum(0, box), []
    options = {"solver_parameters": {"tao_max_it": 1}, "report": summaries.append}
    with pytest.warns(HDSAWarning, match="not fully minimised.*best control found"):
        found = problem.update(problem.record(), before, method="reoptimize", bounds=box, **options)
    assert summaries[0].predicted < summaries[0].objectives[0] and abs(found).max() <= 12


@pytest.mark.parametrize("start", [0.0, 1e-13])
def test_an_optimum_of_zero_that_fits_its_data_exactly(start):
    V = FunctionSpace(UnitIntervalMesh(12), "CG", 1)

    def simulate(z, source, factor=1.0):
        u, v = Function(V), TestFunction(V)
        F = (u.dx(0) * v.dx(0) + (u - z - Constant(source)) * v) * Constant(factor) * dx
        solve(F == 0, u, DirichletBC(V, 0, 1))
        return u

    z = Function(V).assign(start)
    data = simulate(Function(V), 1.0, factor=0.7)  # the same but for round-off
    with recording():
        u = simulate(z, 1.0)
        Jhat = ReducedFunctional(assemble(((u - data) ** 2 + 1e-6 * z**2) * dx), Control(z))
    new = update_control(Jhat, z, u, [(z, simulate(z, 1.02))])
    assert errornorm(data, simulate(new, 1.02)) < 0.01 * errornorm(data, simulate(z, 1.02))
