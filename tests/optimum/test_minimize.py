"""minimize_control, against SciPy's optimisers on dense algebra and against known minima."""

import numpy as np
import pytest
import scipy.optimize
from firedrake import *
from firedrake.adjoint import *
from helpers import dense, error, mass_and_stiffness, recording, values
from problems import AdvectionDiffusion

from firedrake_hdsa import HDSAWarning, TapedConstraint, minimize_control, update_control


@pytest.mark.parametrize("engine", ["fast", "pyadjoint"])
@pytest.mark.parametrize("limits", ["none", "bounds", "state"])
def test_against_slsqp(engine, limits):
    line = AdvectionDiffusion(cells=12, comm=COMM_SELF)
    Jhat, u = line.record(False)
    M, K = mass_and_stiffness(line.V)
    edge = dense(TrialFunction(line.V) * TestFunction(line.V) * ds)
    S, target = np.linalg.solve(K + 2 * edge, 100 * M), values(line.target)
    H, g, weights = S.T @ M @ S + 10 * M, S.T @ M @ target, M.sum(axis=0) @ S
    with set_working_tape(Jhat.tape):
        continue_annotation()
        mean = ReducedFunctional(assemble(u * dx), Jhat.controls[0])
        pause_annotation()
    ours, theirs = {
        "none": ({}, {}),
        "bounds": ({"bounds": (0.9, 1.6)}, {"bounds": [(0.9, 1.6)] * 13}),
        "state": (
            {"constraints": TapedConstraint(mean, upper=40.0)},
            {"constraints": scipy.optimize.LinearConstraint(weights, ub=40.0)},
        ),
    }[limits]
    expected = scipy.optimize.minimize(
        lambda z: ((z @ H @ z / 2 - g @ z) / 100, (H @ z - g) / 100),
        np.ones(13),
        jac=True,
        method="SLSQP",
        tol=1e-16,
        options={"maxiter": 500},
        **theirs,
    ).x
    assert error(minimize_control(Jhat, engine=engine, **ours), expected) < 1e-4


@pytest.mark.quick
@pytest.mark.ranks
def test_it_cures_the_warning_that_names_it():
    line = AdvectionDiffusion(cells=30)
    Jhat, u = line.record(False)
    early = Function(line.Z).assign(1.0)
    with pytest.warns(HDSAWarning, match="far from stationary.*minimize_control"):
        update_control(Jhat, early, u, [(early, line.solve(early, False))])
    z = minimize_control(Jhat, start=early)
    assert not values(Jhat.controls[0].tape_value()).any() and (values(early) == 1).all()
    assert line.slope(Jhat, z) < 1e-8 * line.slope(Jhat, early)
    update_control(Jhat, z, u, [(z, line.high_fidelity(z))])


def numbers(objective, *start):
    R = FunctionSpace(UnitIntervalMesh(4), "R", 0)
    z = [Function(R, val=value) for value in start]
    with recording():
        return ReducedFunctional(assemble(objective(*z) * dx), list(map(Control, z)))


def test_rosenbrock_from_where_the_tape_was_last_evaluated():
    Jhat = numbers(lambda a, b: (1 - a * a) ** 2 + 100 * (b - a * a) ** 2, 1.5, -1.0)
    assert values(minimize_control(Jhat)) == pytest.approx([1, 1], abs=1e-5)
    with set_working_tape(Jhat.tape):
        Jhat([Function(control.control).assign(-1.2) for control in Jhat.controls])
    assert np.abs(values(minimize_control(Jhat))) == pytest.approx([1, 1], abs=1e-5)


def test_an_unknown_that_has_no_effect_at_the_start():
    Jhat = numbers(lambda a, b: (a - 2) ** 2 + (a * (b - 3)) ** 2 / 100, 0.0, 0.0)
    assert values(minimize_control(Jhat)) == pytest.approx([2, 3], abs=1e-6)


def test_a_search_that_is_cut_short_warns():
    Jhat = numbers(lambda a, b: (1 - a) ** 2 + 100 * (b - a * a) ** 2, -1.2, 1.0)
    with pytest.warns(HDSAWarning, match="not fully minimised"):
        minimize_control(Jhat, solver_parameters={"tao_max_it": 2})
