"""Ensemble, NumPy and L²-transformed functionals give what the plain one does."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import combine, error, generator, recording, values
from oracle import Source
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from firedrake_hdsa import (
    DiscrepancyPrior,
    HDSAError,
    KroneckerPosterior,
    OptimumSensitivity,
    refine_control,
    update_control,
)

pytestmark = [pytest.mark.engine("fast"), pytest.mark.ranks]


class Members:
    """One member on each rank, each with its own wind, beside the same sum on one tape."""

    def __init__(self, gather=None):
        self.ensemble = Ensemble(COMM_WORLD, 1)
        self.V = FunctionSpace(UnitIntervalMesh(10, comm=self.ensemble.comm), "CG", 1)
        self.own, self.all = COMM_WORLD.rank, range(COMM_WORLD.size)
        z = Function(self.V)
        with recording():
            self.states = [self.solve(z, member) for member in self.all]
            terms = [self.term(u, z) for u in self.states]
            self.whole = ReducedFunctional((gather or sum)(terms), Control(z))
        runs = [(z, self.states)]
        self.optimum = update_control(self.whole, z, self.states, runs, method="reoptimize")
        with recording():
            numbers = [AdjFloat(1.0) for _ in self.all]
            outer = gather and ReducedFunctional(gather(numbers), list(map(Control, numbers)))
            self.state = self.solve(z, self.own)
            self.Jhat = EnsembleReducedFunctional(
                self.term(self.state, z), Control(z), self.ensemble, gather_functional=outer
            )

    def solve(self, z, member, loss=0.0):
        u, v = Function(self.V), TestFunction(self.V)
        F = u.dx(0) * v.dx(0) + (Constant(member) * u.dx(0) + Constant(loss) * u**3 - z) * v
        solve(F * dx == 0, u, DirichletBC(self.V, 0, 1), solver_parameters={"snes_rtol": 1e-12})
        return u

    def term(self, u, z):
        return assemble(((u - 1) ** 2 + 0.01 * z**2) * dx)

    def own_run(self, z):
        return self.solve(z, self.own, 1.0 + self.own)

    def whole_run(self, z):
        return [self.solve(z, member, 1.0 + member) for member in self.all]


@pytest.fixture(scope="module")
def members():
    return Members()


def risk(terms):
    return sum(terms) + 3 * sum(terms) ** 2 + 5 * terms[0] * terms[-1]


@pytest.mark.long
@pytest.mark.parametrize("gather", [None, risk], ids=["sum", "gathered"])
def test_an_ensemble_equals_the_same_sum_on_one_tape(members, gather):
    m = Members(gather) if gather else members
    controls = [combine((factor, m.optimum)) for factor in (1, 1.2)]
    controls.append(Function(m.V).assign(m.optimum + 0.5))
    for method in ("linear", "reoptimize"):
        summaries = []
        options = {"method": method, "report": summaries.append}
        found, expected = (
            update_control(Jhat, m.optimum, state, [(z, run(z)) for z in controls], **options)
            for Jhat, state, run in [(m.Jhat, m.state, m.own_run), (m.whole, m.states, m.whole_run)]
        )
        assert error(found, expected, m.optimum) < 1e-6
        assert summaries[0].objectives == pytest.approx(summaries[1].objectives, rel=1e-10)


def test_the_loop_on_an_ensemble_resumes_from_its_folder(members, folder):
    m = members
    # An ensemble gets no missing terms.
    expected = refine_control(m.whole, m.optimum, m.states, m.whole_run, budget=3, terms=False)
    for budget in (2, 3):
        arguments = ReducedFunctionalNumPy(m.Jhat), m.optimum, m.state, m.own_run
        found = refine_control(*arguments, budget=budget, checkpoint=folder, terms=False)
    assert found.objectives == pytest.approx(expected.objectives, rel=1e-6)
    assert error(found.control, expected.control, m.optimum) < 1e-4


def test_the_members_draws_are_independent_and_give_one_control(members):
    m, spreads = members, []
    for Jhat, state, run in [(m.Jhat, m.state, m.own_run), (m.whole, m.states, m.whole_run)]:
        sensitivity = OptimumSensitivity(Jhat, m.optimum, state)
        data = sensitivity.discrepancies([(m.optimum, run(m.optimum))])
        spaces = m.V if state is m.state else [m.V] * len(m.all)
        prior = DiscrepancyPrior(spaces, m.optimum, gamma=1, epsilon=1, zeta=1e9)
        posterior = KroneckerPosterior(prior, data, alpha=1e6)
        draws = sensitivity.sample(posterior, 100, rng=generator(0, m.ensemble.comm))
        spreads.append(np.array([values(z).mean() for z in draws]))
    assert all((other == spreads[0]).all() for other in COMM_WORLD.allgather(spreads[0]))
    assert spreads[0].std() == pytest.approx(spreads[1].std(), rel=0.25)


def test_a_fault_on_one_member_is_raised_on_all(members):
    m, last = members, COMM_WORLD.rank == COMM_WORLD.size - 1
    arguments, high = (m.Jhat, m.optimum, m.state), m.own_run(m.optimum)
    with pytest.raises(HDSAError, match="NaN"):
        update_control(*arguments, [(m.optimum, combine((np.nan if last else 1, high)))])
    with pytest.raises(HDSAError, match="not on the tape"):
        OptimumSensitivity(m.Jhat, m.optimum, high if last else m.state)
    with pytest.raises(HDSAError, match="ZeroDivisionError"):
        refine_control(*arguments, lambda z: 1 / 0 if last else high, budget=1)
    if COMM_WORLD.size > 1:
        with pytest.raises(HDSAError, match="differs between the members"):
            update_control(*arguments, [(combine((1 + last, m.optimum)), high)])
        with pytest.raises(HDSAError, match="different numbers of runs"):
            update_control(*arguments, [(m.optimum, high)] * (1 + last))
        local = m.Jhat.local_reduced_functional
        apart = EnsembleReducedFunctional(local.functional, local.controls, m.ensemble, False)
        with pytest.raises(HDSAError, match="scatter_control=False.*local_reduced_functional"):
            OptimumSensitivity(apart, m.optimum, m.state)


def test_a_numpy_functional_takes_functions_and_arrays():
    problem = Source()
    before, after = problem.minimum(0), problem.minimum(problem.array(problem.shift))
    Jhat = ReducedFunctionalNumPy(problem.record())
    assert error(problem.update(Jhat, before), after, before) < 1e-6
    z, high = problem.run(problem.field(before))
    found = update_control(Jhat, values(z), problem.u, [(values(z), high)], alpha=1e-20)
    assert error(problem.array(found), after, before) < 1e-6


@pytest.mark.ranks("CG")
@pytest.mark.parametrize("family", ["CG", "DG"])
def test_a_transformed_functional_answers_in_the_variables_that_it_is_asked_in(family):
    problem = Source()
    z = Function(FunctionSpace(problem.V.mesh(), family, 1))
    with recording() as tape:
        u = problem.solve(z)
        J = assemble(((u - problem.target) ** 2 + Constant(1e-3) * z**2) / 2 * dx)
        plain, Jhat = ReducedFunctional(J, Control(z)), L2TransformedFunctional(J, Control(z))
    with set_working_tape(tape):
        transformed = minimize(ReducedFunctionalNumPy(Jhat), tol=1e-14)
    optimum = Jhat.map_result(transformed)
    _, high = problem.run(optimum)
    expected = update_control(plain, optimum, u, [(optimum, high)])
    assert error(update_control(Jhat, optimum, u, [(optimum, high)]), expected, optimum) < 1e-9
    found = update_control(Jhat, transformed, u, [(transformed, high)])
    assert error(Jhat.map_result(found), expected, optimum) < 1e-7
    sensitivity, run = OptimumSensitivity(Jhat, transformed, u), (transformed, high)
    posterior = sensitivity.posterior([run])
    assert error(posterior.mean(transformed), sensitivity.discrepancies([run])[0][1]) < 1e-6
    corrected = sensitivity.corrected_functional(posterior)
    assert corrected(transformed) == pytest.approx(sensitivity.objective(*run), rel=1e-6)
    with set_working_tape(corrected.tape):
        assert taylor_test(corrected, transformed, combine((1, found), (-1, transformed))) > 1.9
    with pytest.raises(HDSAError, match="map_result"):
        update_control(Jhat, transformed, u, [(transformed, high)], bounds=(0, 1))
