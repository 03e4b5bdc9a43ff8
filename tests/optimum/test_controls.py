"""Bounds, unknowns without effect, and the options of Control and ReducedFunctional."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import anywhere, combine, error, recording, values
from oracle import Source, offset_alone

from firedrake_hdsa import HDSAError, HDSAWarning, OptimumSensitivity, update_control


@pytest.mark.ranks("0.001")
@pytest.mark.parametrize("method", ["linear", "reoptimize"])
@pytest.mark.parametrize("beta", [1e-3, 1e-6])
@pytest.mark.quick
def test_bounds_become_active_and_free(method, beta):
    problem = Source(beta)
    upper = Function(problem.V).interpolate(10 + 4 * problem.x)
    box = -12.0, problem.array(upper)
    before, after = problem.minimum(0, box), problem.minimum(problem.array(problem.shift), box)
    was, now = ((z < box[0] + 1e-9) | (z > box[1] - 1e-9) for z in (before, after))
    assert (was & ~now).any() and (now & ~was).any()
    found = problem.update(problem.record(), before, bounds=[-12, upper], method=method)
    assert error(found, after, before) < 1e-6
    assert (found >= box[0]).all() and (found <= box[1]).all()


@pytest.mark.parametrize("seed", range(8))
def test_random_boxes(seed):
    rng = np.random.default_rng(seed)
    problem = Source(10 ** rng.uniform(-7, -2))
    problem.shift.assign(problem.field(rng.normal(size=25)) * float(10 ** rng.uniform(-3, 0)))
    box = -rng.uniform(0, 20, 25), np.where(rng.random(25) < 0.3, np.inf, rng.uniform(0, 20, 25))
    before, after = problem.minimum(0, box), problem.minimum(problem.array(problem.shift), box)
    found = problem.update(problem.record(), before, bounds=list(map(problem.field, box)))
    assert np.linalg.norm(found - after) <= 1e-5 * np.linalg.norm(after - before) + 1e-10


def test_an_optimum_just_inside_its_bounds():
    problem, box = Source(), (-np.inf, 3.0)
    before, after = problem.minimum(0, box), problem.minimum(problem.array(problem.shift), box)
    found = problem.update(problem.record(), np.minimum(before, 3 - 1e-7), bounds=(None, 3))
    assert error(found, after, before) < 1e-5


@pytest.mark.ranks
def test_scale():
    problem = Source()
    before, after = problem.minimum(0), problem.minimum(problem.array(problem.shift))
    Jhat = problem.record(sign=-1, scale=-3.0)
    assert error(problem.update(Jhat, before), after, before) < 1e-7
    image = OptimumSensitivity(Jhat, problem.field(before), problem.u).hessian(problem.shift)
    assert error(problem.array(image), 3 * problem.H @ problem.array(problem.shift)) < 1e-10
    with pytest.raises(HDSAError, match="negative or zero curvature.*scale"):
        problem.update(problem.record(sign=-1), before)


@pytest.mark.ranks
def test_the_riesz_map_preconditions_and_does_not_change_the_result():
    problem, steps, calls = Source(cells=60), {}, []
    before, after = problem.minimum(0), problem.minimum(problem.array(problem.shift))
    own = RieszMap(problem.V, constant_jacobian=True)
    maps = {"L2": None, "H1": "H1", "l2": "l2", "own": lambda dual: calls.append(1) or own(dual)}
    maps["identity"] = RieszMap(problem.V, "l2")
    for name, riesz_map in maps.items():
        summaries = []
        found = problem.update(problem.record(riesz_map=riesz_map), before, report=summaries.append)
        assert error(found, after, before) < 1e-6
        steps[name] = summaries[0].cg_steps
    assert steps["L2"] == steps["own"] <= 10 and len(calls) > steps["own"]
    assert steps["l2"] == steps["identity"] == steps["L2"] < steps["H1"]


def test_solver_parameters_reach_cg():
    problem = Source()
    before, after = problem.minimum(0), problem.minimum(problem.array(problem.shift))
    loose = problem.update(problem.record(), before, solver_parameters={"ksp_rtol": 0.3})
    assert 1e-3 < error(loose, after, before) < 1
    other = problem.update(problem.record(), before, solver_parameters={"ksp_type": "minres"})
    assert error(other, after, before) < 1e-6
    with pytest.raises(HDSAError, match="did not converge in 2 steps.*ksp_max_it"):
        problem.update(problem.record(), before, solver_parameters={"ksp_max_it": 2})


def two_controls(unit=1.0, **options):
    problem = Source()
    z, r = Function(problem.V), Function(FunctionSpace(problem.V.mesh(), "R", 0))

    def state(z, r):
        return problem.solve(Function(problem.V).interpolate(z + r / Constant(unit) * problem.x))

    with recording():
        u = state(z, r)
        J = assemble(
            ((u - problem.target) ** 2 + 1e-3 * (z**2 + (r / Constant(unit)) ** 2)) / 2 * dx
        )
        Jhat = ReducedFunctional(J, [Control(z), Control(r)], **options)
    optimum = update_control(Jhat, [z, r], u, [([z, r], u)], method="reoptimize")
    high = combine((1, state(*optimum)), (1, problem.shift))
    return problem, combine((1, update_control(Jhat, optimum, u, [(optimum, high)])), (-1, optimum))


@pytest.mark.ranks
def test_derivative_components_hold_the_other_controls():
    problem, (z, r) = two_controls(derivative_components=[0])
    expected = problem.minimum(problem.array(problem.shift)) - problem.minimum(0)
    assert float(r) == 0 and error(problem.array(z), expected) < 1e-4


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_controls_in_very_different_units(unit):
    (_, (z, r)), (_, (scaled_z, scaled_r)) = two_controls(), two_controls(unit)
    assert error(scaled_z, z) < 1e-7 and float(scaled_r) / unit == pytest.approx(float(r), rel=1e-7)


@pytest.mark.ranks("reoptimize")
@pytest.mark.parametrize("method", ["linear", "reoptimize"])
def test_a_boundary_control_stored_on_the_whole_mesh(method):
    V = FunctionSpace(UnitSquareMesh(4, 4), "CG", 2)
    (x, y), w, v = SpatialCoordinate(V.mesh()), TrialFunction(V), TestFunction(V)

    def state(z, reaction):
        u = Function(V)
        solve((inner(grad(w), grad(v)) + Constant(reaction) * w * v) * dx == z * v * ds(1), u)
        return u

    def objective(u, z):
        return assemble((u - y) ** 2 * dx + 0.01 * z**2 * ds(1))

    z = Function(V).interpolate(x + y)
    with recording():
        u = state(z, 1)
        Jhat = ReducedFunctional(objective(u, z), Control(z))
    optimum = update_control(Jhat, z, u, [(z, u)], method="reoptimize")
    runs = [(c, state(c, 1.1)) for c in (optimum, combine((1.1, optimum)))]
    step = combine((1, update_control(Jhat, optimum, u, runs, method=method)), (-1, optimum))
    inside = values(Function(V).interpolate(x)) > 1e-9
    assert (values(step)[inside] == 0).all() and abs(values(step)).max() > 1e-2
    new = combine((1, optimum), (1, step))
    assert objective(state(new, 1.1), new) < objective(runs[0][1], optimum)

    # With one run the step minimises the objective with that run's discrepancy added.
    shift = combine((1, runs[0][1]), (-1, state(optimum, 1)))
    new = update_control(
        Jhat, optimum, u, runs[:1], method=method, prior=offset_alone(V, optimum), alpha=1e-20
    )
    probe = Function(V).interpolate(sin(3 * y))
    up, down = (
        objective(state(c, 1) + shift, c) for c in (combine((1, new), (s, probe)) for s in (1, -1))
    )
    assert abs(up - down) < 1e-8 * up


def test_an_initial_condition_that_the_loop_overwrites():
    """With no regularisation, a list of one control, and the first state pinned as well."""
    V = FunctionSpace(UnitIntervalMesh(6), "CG", 1)
    u, w, v = Function(V).assign(2.0), TrialFunction(V), TestFunction(V)
    with recording():
        control, other = Control(u), Function(V).assign(3.0)
        first = Control(other)
        for _ in range(2):
            solve(2 * w * v * dx == u * v * dx, u)
        Jhat = ReducedFunctional(assemble((u + other - 4) ** 2 * dx), [control])
    optimum = Function(V).assign(4)
    Jhat(optimum)
    high = [Function(V).assign(1.5), Function(V).assign(3.25)]
    new = update_control(Jhat, optimum, [u, first], [(optimum, high)])
    assert isinstance(new, Function) and values(new) == pytest.approx(1.0)


@pytest.fixture(scope="module")
def pair():
    """Two sources that act alike, with the optimum of each in about [-10, 12]."""
    problem = Source(1e-4)
    a, b = Function(problem.V), Function(problem.V)
    with recording():
        u = problem.solve(Function(problem.V).assign(a + b))
        J = assemble(((u - problem.target) ** 2 + Constant(2e-4) * (a**2 + b**2)) / 2 * dx)
        Jhat = ReducedFunctional(J, [Control(a), Control(b)])
    half = problem.field(problem.minimum(0) / 2)
    run = [half, half], combine((2, problem.solve(half)), (1, problem.shift))
    return problem, (Jhat, [half, half], u, [run])


@pytest.mark.ranks
def test_every_spelling_of_bounds_on_two_controls(pair):
    problem, (Jhat, *rest) = pair
    before, after = problem.minimum(0), problem.minimum(problem.array(problem.shift))
    top = before.max() / 2
    assert after.max() / 2 > top + 0.1 and -99 < after.min()
    expected = problem.minimum(problem.array(problem.shift), (-198, 2 * top)) / 2
    pairs = [(-99.0, top), (-99.0, top)]
    for functional, bounds in [
        (Jhat, [[-99, -99], [top, top]]),
        (Jhat, np.array(pairs).T),
        (Jhat, (None, top)),
        (Jhat, pairs),
        (Jhat, [(None, top), (None, Function(problem.V).assign(top))]),
        (MinimizationProblem(Jhat, bounds=pairs), None),
        (MinimizationProblem(Jhat, bounds=[(-99.0, 99.0)] * 2), (None, top)),
    ]:
        for found in update_control(functional, *rest, bounds=bounds, alpha=1e-20):
            assert error(problem.array(found), expected, before / 2) < 1e-6


@pytest.mark.filterwarnings("ignore:The linear update may well lose")  # with the wrong bounds
def test_bounds_that_the_optimum_does_not_fit_or_tell_apart(pair):
    problem, arguments = pair
    with pytest.warns(HDSAWarning, match="optimum lies outside its bounds"), anywhere():
        found = update_control(*arguments, bounds=(-1, 1))
    assert abs(values(found)).max() == 1
    # As [lower, upper], the first control is held below -30, and the second above 30.
    Jhat, optimum, u, _ = arguments
    apart = [Function(problem.V).assign(value) for value in (-40, 40)]
    with pytest.warns(HDSAWarning, match="can be read as .* or as a pair"):
        OptimumSensitivity(Jhat, apart, u, bounds=[(None, 30), (-30, None)])


BOUNDED_TAO_TYPES = "blmvm bncg bqnls bqnkls bqnktr bqnktl bntr bntl tron gpcg bqpip".split()


@pytest.mark.parametrize("name", BOUNDED_TAO_TYPES)
def test_every_bounded_tao_type(name):
    problem, box = Source(1e-2), (-2.0, 2.0)
    before, after = problem.minimum(0, box), problem.minimum(problem.array(problem.shift), box)
    options = {"method": "reoptimize", "bounds": box, "solver_parameters": {"tao_type": name}}
    assert (np.abs(after) == 2).any()
    assert error(problem.update(problem.record(), before, **options), after, before) < 1e-5


@pytest.mark.parametrize("name", ["gpcg", "bqpip"])
def test_newtons_method_finishes_for_a_quadratic_solver(name):
    """Alone, the interior-point method stalls here with an error of 5e-3."""
    problem, box = Source(1e-3), (-2.0, 2.0)
    before, after = problem.minimum(0, box), problem.minimum(problem.array(problem.shift), box)
    options = {"method": "reoptimize", "bounds": box, "solver_parameters": {"tao_type": name}}
    assert error(problem.update(problem.record(), before, **options), after, before) < 1e-8


def test_an_unknown_tao_type():
    problem, options = (
        Source(),
        {"method": "reoptimize", "solver_parameters": {"tao_type": "bogus"}},
    )
    with pytest.raises(HDSAError, match="TAO rejects.*bogus"):
        problem.update(problem.record(), problem.minimum(0), **options)
