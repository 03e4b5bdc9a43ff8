"""How much of the gap is left, on pairs whose true optima come from dense algebra."""

import numpy as np
import pytest
from beyond import Counterflow
from convergence import mean, one_run, refined, rounds_of, uncertainty
from firedrake import *
from firedrake.adjoint import *
from further import Cell, Soil
from harder import Foil
from helpers import recording
from pairs import TESTED, Film

from firedrake_hdsa import HDSAWarning, OptimumSensitivity, refine_control, update_control


@pytest.mark.long
def test_the_six_pairs():
    """One test, so that one process finds the true optima."""
    pairs = [kind() for kind in TESTED]
    linear, reoptimised, warned, _ = np.transpose(list(map(one_run, pairs)))
    assert list(linear > 100) == [0, 0, 0, 0, 1, 1] and warned[4:].all() and warned.sum() <= 3
    assert (reoptimised < 100).all()

    plain = mean([rounds_of(pair, rounds=3, terms=False)[0] for pair in pairs])
    in_sequence = mean([refined(pair, rounds=5) for pair in pairs])
    assert (in_sequence[[1, 2, 4]] < [15, 6, 2]).all(), in_sequence
    assert (in_sequence[:3] < 0.6 * plain).all(), (in_sequence, plain)
    batches = [refined(p, lambda zs, p=p: list(map(p.simulator, zs)), 3, 4)[-1] for p in pairs]
    assert mean(batches) < in_sequence[4]

    results = [refine_control(*p.taped, p.noisy_simulator(0.01, 0), budget=5) for p in pairs]
    noisy = [pair.gap_left(result.control) for pair, result in zip(pairs, results)]
    assert mean(noisy) < 5 and max(noisy) < 100, noisy

    spreads = np.array([uncertainty(pair, counts=[3], terms=False)[0, 0] for pair in pairs])
    assert ((0.4 < spreads) & (spreads < 4)).sum() >= 5, spreads


@pytest.mark.ranks
@pytest.mark.quick
def test_boundary_control_of_the_models_own_energy():
    """The discrepancy is orthogonal to all that the control changes, so the first step is zero."""
    V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)

    def model(g, wind):
        u, v = Function(V), TestFunction(V)
        F = (inner(grad(u), grad(v)) + Constant(wind) * u.dx(0) * v) * dx
        solve(F == 0, u, [DirichletBC(V, 1, 1), DirichletBC(V, g, 2)])
        return u

    def objective(u, g):
        return assemble(inner(grad(u), grad(u)) * dx + g * g * ds(2))

    with recording():
        g = Function(V).assign(0.5)  # u = 1 + (g − 1) x, so J = (g − 1)² + g²
        u = model(g, 0.0)
        Jhat = ReducedFunctional(objective(u, g), Control(g, riesz_map="l2"))
    with pytest.warns(HDSAWarning, match="hardly moves the control.*refine_control"):
        update_control(Jhat, g, u, [(g, model(g, 6.0))])
    result = refine_control(Jhat, g, u, lambda g: model(g, 6.0), budget=4)
    # With wind, a constant g gives J = k (g − 1)² + g², whose least value is k / (k + 1).
    k = objective(model(Function(V), 6.0), Function(V))
    before, after = result.objectives[0], objective(model(result.control, 6.0), result.control)
    assert before - after > 0.99 * (before - k / (k + 1))


@pytest.mark.long
@pytest.mark.parametrize(
    "kind, rounds, simulator",
    [
        (Soil, 2, "simulator"),
        (Cell, 1, "simulator"),
        (Cell, 1, "adjoint_simulator"),
        (Foil, 3, "simulator"),
    ],
)
def test_terms_that_only_mimic_the_physics_are_not_followed(kind, rounds, simulator):
    """Those for `Soil` cancel each other. The others fit the runs, and lead to a loss."""
    pair = kind()
    with_terms, without = (
        rounds_of(pair, getattr(pair, simulator), rounds, terms=t)[0, -1] for t in (True, False)
    )
    assert with_terms < min(100, 1.5 * without)


@pytest.mark.long
def test_terms_that_have_predicted_a_run_overrule_the_posterior_without_them():
    """That one expects a loss from the right step, and its own step loses."""
    pair = Film()
    assert refined(pair, rounds=2)[-1] < 5


@pytest.mark.long
def test_samples_and_the_functional_drop_the_terms_that_the_update_drops():
    pair = Cell()
    sensitivity = OptimumSensitivity(*pair.taped)
    runs = [(pair.taped[1], pair.simulator(pair.taped[1]))]
    posteriors = [sensitivity.posterior(runs, terms=terms) for terms in (True, False)]
    z = sensitivity.update(posteriors[1], method="reoptimize")
    first, second = (sensitivity.corrected_functional(posterior)(z) for posterior in posteriors)
    assert first == pytest.approx(second, rel=1e-8)
    (first,), (second,) = (
        sensitivity.sample(posterior, 1, rng=RandomGenerator(PCG64(seed=0, comm=z.comm)))
        for posterior in posteriors
    )
    assert errornorm(first, second) < 1e-3 * errornorm(first, z)


@pytest.mark.long
def test_samples_doubt_terms_that_have_predicted_no_run():
    """One run fits a source in place of the coolant, and leaves a tenth of the gap."""
    spread = uncertainty(Counterflow(), counts=[1], samples=10)[0, 0]
    assert 0.4 < spread < 4
