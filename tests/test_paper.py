"""The published figures of both examples."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import combine, error
from problems import AdvectionDiffusion, Stokes

from firedrake_hdsa import DiscrepancyPrior, update_control

PAPER = {"gamma": 1, "epsilon": 1e-2, "zeta": 2}, {"alpha": 0.01, "noise": "nodal"}
SOLA = {"gamma": 2, "epsilon": 1e-2, "zeta": 3, "control_epsilon": 1e-3}, {"alpha": 1e-5}


@pytest.fixture(scope="module")
def line():
    return AdvectionDiffusion()


def nodes(z):
    return PointEvaluator(z.function_space().mesh(), [[0], [100 / 199], [1]]).evaluate(z)


def corrected(problem, settings, **options):
    Jhat, optimum, state = problem.low
    runs = [
        (z, problem.high_fidelity(z)) for z in (optimum, Function(problem.Z).assign(optimum + 1))
    ]
    prior = DiscrepancyPrior(problem.V, optimum, **settings[0])
    return update_control(Jhat, optimum, state, runs, prior=prior, **settings[1], **options)


def test_both_optima_in_1d(line):
    assert nodes(line.low[1]) == pytest.approx([1.73856537, 0.99227645, 1.73856537], abs=1e-6)
    assert nodes(line.best) == pytest.approx([2.029585, 0.988636, 1.479571], abs=1e-6)
    assert line.extremes == pytest.approx((14.741032, 14.037929), abs=1e-6)


@pytest.mark.ranks("settings0")
@pytest.mark.parametrize(
    ("settings", "expected", "objective"),
    [
        (PAPER, [1.91234279, 1.01134318, 1.57300243], 14.119634),
        (SOLA, [1.91237144, 1.01134673, 1.57296556], 14.119658),
    ],
)
@pytest.mark.quick
def test_update_in_1d(line, settings, expected, objective):
    z = corrected(line, settings)
    assert nodes(z) == pytest.approx(expected, abs=1e-6)
    assert line.true_objective(z) == pytest.approx(objective, abs=1e-6)


@pytest.mark.ranks
def test_rank_10_matches_the_result_stored_in_sola(line):
    z = corrected(line, SOLA, rank=10)
    assert nodes(z) == pytest.approx([1.91959881, 1.01138504, 1.56707178], rel=1e-4)
    assert line.true_objective(z) == pytest.approx(14.119649, abs=1e-5)


def test_zero_discrepancy_returns_the_optimum(line):
    Jhat, optimum, state = line.low
    other = combine((2, optimum))
    runs = [(z, line.solve(z, False)) for z in (optimum, other)]
    prior = DiscrepancyPrior(line.V, optimum, **PAPER[0])
    assert (
        error(update_control(Jhat, optimum, state, runs, prior=prior, alpha=0.01), optimum) < 1e-10
    )
    assert error(update_control(Jhat, optimum, state, runs), optimum) < 1e-10
    assert error(update_control(Jhat, optimum, state, runs, method="reoptimize"), optimum) < 1e-8


@pytest.mark.long
def test_table_1():
    flow = Stokes(20)
    Jhat, optimum, state = flow.low
    assert flow.extremes == pytest.approx((0.265, 0.077), rel=0.03)
    # The paper's γ = 2 multiplies the covariance.
    prior = DiscrepancyPrior(
        flow.V, optimum, gamma=0.5, epsilon=0.2, zeta=1, robin=True, rescale=True
    )
    for options in ({"prior": prior, "alpha": 0.01, "noise": "nodal"}, {}):
        z = update_control(Jhat, optimum, state, [flow.first_run], **options)
        assert flow.true_objective(z) == pytest.approx(0.113, rel=0.03)
        assert np.round(flow.true_objective(z), 3) == 0.114  # an independent computation
