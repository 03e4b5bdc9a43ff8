"""TapedConstraint, against dense algebra and the expensive model's own optimum."""

import numpy as np
import pytest
import scipy.optimize
from firedrake import *
from firedrake.adjoint import *
from helpers import dense, error, function, generator, recording, values

from firedrake_hdsa import (
    DiscrepancyPrior,
    HDSAError,
    HDSAWarning,
    KroneckerPosterior,
    OptimumSensitivity,
    TapedConstraint,
    refine_control,
    suggest_control,
    update_control,
)

WEIGHT = 0.1


class Rod:
    """A source heats a rod. The real rod loses less heat, so it is warmer than the cheap one."""

    def __init__(self, limited=lambda u: u * dx, loss=0.8, **limits):
        self.V = V = FunctionSpace(UnitIntervalMesh(10), "CG", 1)
        self.loss, self.limited = loss, limited
        self.target = Function(V).interpolate(2 * SpatialCoordinate(V.mesh())[0])
        with recording():
            self.z = Function(V)
            self.u = self.solve(self.z, 1.0)
            self.Jhat = ReducedFunctional(self.objective(self.u, self.z), Control(self.z))
            self.Ghat = ReducedFunctional(assemble(limited(self.u)), Control(self.z))
            self.amount = ReducedFunctional(assemble(self.z * dx), Control(self.z))
        self.limit = TapedConstraint(self.Ghat, **(limits or {"upper": 0.5}))
        self.low = update_control(
            self.Jhat,
            self.z,
            self.u,
            [(self.z, self.u)],
            method="reoptimize",
            constraints=self.limit,
        )
        self.arguments = self.Jhat, self.low, self.u
        self.runs = [(self.low, self.simulate(self.low))]

    def solve(self, z, loss):
        u, v = Function(self.V), TestFunction(self.V)
        solve((0.1 * u.dx(0) * v.dx(0) + (Constant(loss) * u - z) * v) * dx == 0, u)
        return u

    def simulate(self, z):
        return self.solve(z, self.loss)

    def objective(self, u, z):
        return assemble(((u - self.target) ** 2 + WEIGHT * z**2) * dx)

    def real(self, z):
        return assemble(self.limited(self.simulate(z)))

    def matrices(self, loss=1.0):
        """M, and S with u = S z."""
        w, v = TrialFunction(self.V), TestFunction(self.V)
        M = dense(w * v * dx)
        return M, np.linalg.solve(0.1 * dense(w.dx(0) * v.dx(0) * dx) + loss * M, M)

    def kkt(self, S, offset, bound=0.5):
        """The minimum with u = S z + offset and ∫ u = bound."""
        M, _ = self.matrices()
        row = M.sum(axis=0) @ S
        matrix = np.block([[2 * (S.T @ M @ S + WEIGHT * M), row[:, None]], [row, 0.0]])
        rhs = np.r_[2 * S.T @ M @ (values(self.target) - offset), bound - M.sum(axis=0) @ offset]
        return np.linalg.solve(matrix, rhs)[:-1]


@pytest.mark.quick
@pytest.mark.parametrize("engine", ["fast", "pyadjoint"])
@pytest.mark.parametrize("method", ["linear", "reoptimize"])
def test_one_run_against_a_dense_kkt_solve(engine, method):
    rod = Rod()
    _, S = rod.matrices()
    assert error(rod.low, rod.kkt(S, np.zeros(11))) < 1e-6
    offset = values(rod.runs[0][1]) - S @ values(rod.low)
    prior = DiscrepancyPrior(rod.V, rod.low, gamma=1.0, epsilon=0.01, zeta=1.0)
    summaries = []
    options = {"constraints": rod.limit, "method": method, "engine": engine, "prior": prior}
    new = update_control(*rod.arguments, rod.runs, report=summaries.append, **options)
    assert error(new, rod.kkt(S, offset), rod.low) < 1e-5
    (limit,) = summaries[0].limits
    assert limit.measured == pytest.approx([0.625]) and limit.predicted == pytest.approx(0.5)
    line = "[-inf, 0.5]: 0.625 (on the cheap mesh, from the run's state), then 0.5 (predicted)"
    assert f"limit 0    {line}" in str(summaries[0])


@pytest.mark.parametrize("limits", [{"upper": 0.5}, {"lower": 0.5, "upper": 0.5}])
def test_a_slope_enters_the_limit_too(limits):
    """With two runs and the user's prior, the corrected model is u = (S + D) z + d."""
    rod = Rod()
    other = Function(rod.V).assign(rod.low + 0.3 * rod.target)
    sensitivity = OptimumSensitivity(
        *rod.arguments, constraints=TapedConstraint(rod.Ghat, **limits)
    )
    data = sensitivity.discrepancies([*rod.runs, (other, rod.simulate(other))])
    posterior = KroneckerPosterior(DiscrepancyPrior.from_data(rod.low, data), data)
    offset = values(posterior.mean(Function(rod.V)))
    D = np.transpose([values(posterior.mean(function(rod.V, e))) - offset for e in np.eye(11)])
    expected = rod.kkt(rod.matrices()[1] + D, offset)
    assert error(sensitivity.update(posterior, method="reoptimize"), expected, rod.low) < 1e-5


@pytest.mark.parametrize("engine", ["fast", "pyadjoint"])
@pytest.mark.long
def test_a_curved_limit_against_slsqp(engine):
    rod = Rod(lambda u: u**2 * dx, upper=0.3)
    M, S = rod.matrices()
    offset = values(rod.runs[0][1]) - S @ values(rod.low)

    def objective(z):
        misfit = S @ z + offset - values(rod.target)
        return misfit @ M @ misfit + WEIGHT * z @ M @ z, 2 * (S.T @ M @ misfit + WEIGHT * M @ z)

    limit = {
        "type": "ineq",
        "fun": lambda z: 0.3 - (S @ z + offset) @ M @ (S @ z + offset),
        "jac": lambda z: -2 * S.T @ M @ (S @ z + offset),
    }
    options = {"jac": True, "constraints": limit, "tol": 1e-16, "options": {"maxiter": 999}}
    expected = scipy.optimize.minimize(objective, values(rod.low), method="SLSQP", **options).x
    new = update_control(*rod.arguments, rod.runs, constraints=rod.limit, engine=engine)
    assert error(new, expected, rod.low) < 1e-4


@pytest.mark.parametrize(("loss", "bound"), [(0.8, 1.0), (1.5, 0.7)])
def test_a_limit_becomes_active_or_free(loss, bound):
    rod = Rod(loss=loss, upper=bound)
    result = refine_control(*rod.arguments, rod.simulate, budget=4, constraints=rod.limit)
    M, S = rod.matrices(loss)
    free = np.linalg.solve(S.T @ M @ S + WEIGHT * M, S.T @ M @ values(rod.target))
    best = free if M.sum(axis=0) @ S @ free <= bound else rod.kkt(S, np.zeros(11), bound)
    assert error(result.control, best, rod.low) < 0.1
    assert rod.real(result.control) <= 1.005 * bound


@pytest.mark.parametrize("engine", [pytest.param("fast", marks=pytest.mark.ranks), "pyadjoint"])
@pytest.mark.long
def test_the_loop_keeps_the_real_limit_and_prefers_runs_that_do(engine):
    rod = Rod()
    options = {"constraints": rod.limit, "engine": engine}
    with pytest.warns(HDSAWarning, match="No run has kept the limits.*25.00%"):
        first = refine_control(*rod.arguments, rod.simulate, budget=1, **options)
    assert "No run has kept" in str(first) and not first.was_run
    result = refine_control(*rod.arguments, rod.simulate, budget=2, runs=first.runs, **options)
    (limit,) = result.limits
    assert limit.measured == pytest.approx([rod.real(z) for z, _ in result.runs])
    assert result.best > 0 and np.argmin(result.objectives) == 0
    assert rod.real(result.control) == pytest.approx(0.5, rel=1e-3)
    assert limit.predicted == pytest.approx(0.5) and "limit 0" in str(result)


@pytest.mark.parametrize("method", ["linear", "reoptimize"])
def test_each_sample_keeps_its_own_limit(method):
    """A draw from a prior with no slope is an offset, and the same seed gives that draw."""
    rod = Rod()
    sensitivity = OptimumSensitivity(*rod.arguments, constraints=rod.limit)
    prior = DiscrepancyPrior(rod.V, rod.low, gamma=20.0, epsilon=0.1, zeta=1e9)
    (sample,) = sensitivity.sample(prior, 1, rng=generator(3), method=method)
    offset = values(prior.sample(generator(3))(rod.low))
    assert error(sample, rod.kkt(rod.matrices()[1], offset), rod.low) < 1e-4


def test_an_objective_that_does_not_read_the_state():
    """The least heating that reaches a temperature. Only the limit gets a discrepancy."""
    rod = Rod()
    with set_working_tape(rod.Jhat.tape):
        continue_annotation()
        Jhat = ReducedFunctional(assemble(rod.z**2 * dx), Control(rod.z))
        pause_annotation()
    low, limit = Function(rod.V).assign(0.5), TapedConstraint(rod.Ghat, lower=0.5)
    result = refine_control(Jhat, low, rod.u, rod.simulate, budget=3, constraints=limit)
    assert rod.real(result.control) == pytest.approx(0.5, rel=1e-3)
    assert assemble(result.control**2 * dx) == pytest.approx(0.4**2, rel=1e-3)
    with pytest.raises(HDSAError, match="objective does not read the state"):
        update_control(Jhat, low, rod.u, [(low, rod.simulate(low))])


@pytest.mark.ranks
def test_a_field_that_only_the_limit_reads_is_asked_for_and_corrected():
    V = FunctionSpace(UnitIntervalMesh(10), "CG", 1)

    def simulate(z, leak):
        w, (v, q) = Function(V * V), TestFunctions(V * V)
        u, p = split(w)
        solve(((u - z) * v + (p - Constant(leak) - u) * q) * dx == 0, w)
        return w

    with recording():
        z = Function(V)
        w = simulate(z, 0.0)
        Jhat = ReducedFunctional(assemble((w[0] - 2) ** 2 * dx), Control(z))
        limit = TapedConstraint(
            ReducedFunctional(assemble(w[1] * dx), Control(z), scale=2), upper=2
        )
    low = Function(V).assign(1.0)
    high = simulate(low, 0.25)
    assert values(update_control(Jhat, low, w, [(low, high)], constraints=limit)) == pytest.approx(
        0.75
    )
    with pytest.raises(HDSAError, match="leaves out field 1"):
        update_control(Jhat, low, w, [(low, [high.sub(0), None])], constraints=limit)


def test_a_limit_on_a_solve_that_is_not_listed():
    rod = Rod()
    with set_working_tape(rod.Jhat.tape):
        continue_annotation()
        other, v = Function(rod.V, name="stress"), TestFunction(rod.V)
        solve((other - 2 * rod.z) * v * dx == 0, other)
        limit = TapedConstraint(ReducedFunctional(assemble(other * dx), Control(rod.z)), upper=9.0)
        pause_annotation()
    with pytest.warns(HDSAWarning, match="reads stress, which is not in state"):
        OptimumSensitivity(*rod.arguments, constraints=[rod.limit, limit])


@pytest.mark.filterwarnings("ignore:The new control may well lose")  # it can hardly move
def test_a_limit_on_the_control_is_a_ufl_constraint():
    rod = Rod()
    by_form = UFLInequalityConstraint((0.5 - rod.z) * dx, rod.Jhat.controls[0])
    limit = TapedConstraint(rod.amount, upper=0.5)
    found, expected = (
        update_control(*rod.arguments, rod.runs, method="reoptimize", constraints=constraint)
        for constraint in (limit, by_form)
    )
    assert error(found, expected, rod.low) < 1e-6
    assert assemble(suggest_control(*rod.arguments, rod.runs, constraints=limit) * dx) <= 0.5 + 1e-9


def test_other_constraints_on_the_tape():
    rod = Rod()

    class Replayed(InequalityConstraint):
        def __init__(self, G):
            self.G = G

        def function(self, m):
            return [0.5 - self.G(Function(rod.V, val=m))]

        def jacobian(self, m):
            self.function(m)
            return [-self.G.derivative().dat.data_ro]

    class ForMMA(InequalityConstraint):
        def function(self, m):
            return [0.5 - Control(rod.amount.functional).tape_value()]

        def jacobian(self, m):
            return [rod.amount.derivative(adj_input=-1.0)]

    with pytest.warns(HDSAWarning, match="Replayed evaluates the cheap model.*TapedConstraint"):
        OptimumSensitivity(*rod.arguments, constraints=Replayed(rod.Ghat))
    OptimumSensitivity(*rod.arguments, constraints=Replayed(rod.amount))  # no state, so no warning
    with pytest.raises(
        HDSAError, match=r"ignores its argument.*TapedConstraint\(Ghat, upper=limit"
    ):
        OptimumSensitivity(*rod.arguments, constraints=ForMMA())


def test_limits_that_cannot_be_used():
    rod, stranger = Rod(), Rod()
    for limits in ({}, {"lower": 2, "upper": 1}, {"upper": float("nan")}, {"upper": "1"}):
        with pytest.raises(HDSAError, match="needs a number as lower="):
            TapedConstraint(rod.Ghat, **limits)
    with pytest.raises(HDSAError, match="G must be a ReducedFunctional"):
        TapedConstraint(0.5, upper=1.0)
    with pytest.raises(HDSAError, match="not on Jhat's tape"):
        OptimumSensitivity(*rod.arguments, constraints=stranger.limit)
    with pytest.raises(HDSAError, match="out of the expensive model's reach"):
        limit = TapedConstraint(rod.Ghat, lower=0.5)
        runs = [(rod.low, rod.solve(rod.low, 2.0))]
        update_control(*rod.arguments, runs, constraints=limit, bounds=(None, rod.low))
