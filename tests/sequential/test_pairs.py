"""How much of the gap is left, on pairs whose true optima come from dense algebra."""

import numpy as np
import pytest
from convergence import mean, one_run, refined, rounds_of, uncertainty
from firedrake import *
from firedrake.adjoint import *
from further import Cell, Soil
from helpers import recording
from pairs import TESTED

from firedrake_hdsa import HDSAWarning, refine_control, update_control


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
@pytest.mark.parametrize("kind, rounds", [(Soil, 2), (Cell, 1)])
def test_terms_that_only_mimic_the_physics_are_not_followed(kind, rounds):
    """Those for `Soil` cancel each other, and those for `Cell` ask for a step that loses."""
    pair = kind()
    with_terms, without = (rounds_of(pair, rounds=rounds, terms=t)[0, -1] for t in (True, False))
    assert with_terms < min(100, 1.5 * without)
