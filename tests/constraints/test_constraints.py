"""Equality and inequality constraints, against dense KKT systems."""

import numpy as np
import pytest
import scipy.optimize
from firedrake import *
from firedrake.adjoint import *
from helpers import anywhere, error, generator, recording, values
from oracle import Source
from pyadjoint import EqualityConstraint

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


def linear_constraint(kind, rows, limits):
    """limits − rows z ≥ 0, or = 0, on the array that SciPy passes."""

    class Linear(kind):
        def function(self, z):
            return limits - rows @ z

        def jacobian(self, z):
            return list(-rows)

    return Linear()


def kkt(H, gradient, A, b, equalities, box):
    """min ½ zᵀHz + gradient·z with A z ≤ b. SLSQP guesses the active set; the signs prove it."""
    lower, upper = (np.broadcast_to(bound, len(H)) for bound in box)
    scale, kinds = np.abs(H).max(), np.where(equalities, "eq", "ineq")
    guess = scipy.optimize.minimize(
        lambda z: ((z @ H @ z / 2 + gradient @ z) / scale, (H @ z + gradient) / scale),
        np.zeros(len(H)),
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(lower, upper),
        constraints=[
            {"type": kind, "fun": lambda z, i=i: b[i] - A[i] @ z, "jac": lambda z, i=i: -A[i]}
            for i, kind in enumerate(kinds)
        ],
        options={"ftol": 1e-15, "maxiter": 1000},
    ).x
    rows, limits = np.vstack([A, -np.eye(len(H)), np.eye(len(H))]), np.r_[b, -lower, upper]
    active = rows @ guess > limits - 1e-6
    C = rows[active]
    system = np.block([[H, C.T], [C, np.zeros((len(C), len(C)))]])
    z, multipliers = np.split(np.linalg.solve(system, np.r_[-gradient, limits[active]]), [len(H)])
    signed = np.r_[equalities, np.zeros(2 * len(H), dtype=bool)][active]
    assert (rows @ z <= limits + 1e-9).all() and (multipliers[~signed] > -1e-12).all()
    return z, active[: len(b)]


def optima(problem, A, b, equalities, box=(-np.inf, np.inf)):
    shifts = 0.0, problem.array(problem.shift)
    return [
        kkt(problem.H, problem.gradient(np.zeros(25), s), A, b, equalities, box) for s in shifts
    ]


def in_pyadjoints_order(problem, rows):
    return rows[:, np.argsort(problem.order)]


@pytest.mark.ranks("box1")
@pytest.mark.parametrize("method", ["linear", "reoptimize"])
@pytest.mark.parametrize(
    "box", [(-np.inf, np.inf), pytest.param((-12, 13), marks=pytest.mark.quick)]
)
def test_constraints_stay_become_and_cease_to_be_active(method, box):
    problem, x = Source(), np.linspace(0, 1, 25)
    A = np.array([x**0, x < 0.2, (0.4 < x) & (x < 0.7)]) @ problem.M
    b, equalities = np.array([0.5]), np.array([True, False, False])
    # One inequality is violated by the first optimum alone, and the other by the second.
    first, second = (A @ z for z, _ in optima(problem, A[:1], b[:1], equalities[:1], box))
    signs = np.sign(first - second) * [0, 1, -1] + [1, 0, 0]
    A, b = signs[:, None] * A, signs * (first + second) / 2
    (before, was), (after, now) = optima(problem, A, b, equalities, box)
    assert (was & ~now).any() and (now & ~was).any()
    rows = in_pyadjoints_order(problem, A)
    constraints = [
        linear_constraint(EqualityConstraint, rows[:1], b[:1]),
        linear_constraint(InequalityConstraint, rows[1:], b[1:]),
    ]
    options = {"constraints": constraints, "bounds": box, "method": method}
    found = problem.update(problem.record(), before, **options)
    assert error(found, after, before) < 1e-6
    assert abs(A[0] @ found - b[0]) < 1e-10 and (A @ found < b + 1e-10).all()
    assert box[0] <= found.min() and found.max() <= box[1]


@pytest.mark.parametrize("seed", range(5))
def test_random_constraints(seed):
    rng = np.random.default_rng(seed)
    problem, count = Source(10 ** rng.uniform(-4.5, -2)), rng.integers(1, 5)
    A, b = rng.normal(size=(count, 25)) * 10 ** rng.uniform(-3, 3, (count, 1)), np.zeros(count)
    equalities, box = rng.random(count) < 0.3, (-rng.uniform(2, 20), rng.uniform(2, 20))
    unit = A / np.linalg.norm(A, axis=1)[:, None]
    (before, _), (after, _) = optima(problem, unit, b, equalities, box)
    constraints = [
        linear_constraint(EqualityConstraint if equal else InequalityConstraint, row[None], 0.0)
        for row, equal in zip(in_pyadjoints_order(problem, A), equalities)
    ]
    found = problem.update(problem.record(), before, constraints=constraints, bounds=box)
    assert error(found, after, before) < 1e-5


@pytest.mark.ranks("reoptimize")
@pytest.mark.parametrize("method", ["linear", "reoptimize"])
def test_a_curved_constraint(method):
    """‖z‖² ≤ 4 acts as more regularisation, by as much as puts z on the sphere."""
    problem = Source()

    def on_sphere(shift):
        def z(weight):
            slope = problem.gradient(np.zeros(25), shift)
            return -np.linalg.solve(problem.H + weight * problem.M, slope)

        return z(scipy.optimize.brentq(lambda w: z(w) @ problem.M @ z(w) - 4, 0, 1, xtol=1e-15))

    Jhat = problem.record()
    (control,) = Jhat.controls
    ball = UFLInequalityConstraint((4 - control.control**2) * dx, control)
    before, after = on_sphere(0.0), on_sphere(problem.array(problem.shift))
    found = problem.update(MinimizationProblem(Jhat, constraints=ball), before, method=method)
    assert error(found, after, before) < 1e-6 and found @ problem.M @ found < 4 + 1e-10


@pytest.fixture(scope="module")
def budget():
    """A source in [0, 1] whose integral is at most 0.3. With no limit it would be near 1."""
    problem = Source()
    problem.target.assign(0.6)
    problem.shift.interpolate(-problem.x / 20)
    A, box = np.ones((1, 25)) @ problem.M, (0.0, 1.0)
    (before, _), (after, _) = optima(problem, A, np.array([0.3]), np.array([False]), box)
    constraint = linear_constraint(InequalityConstraint, in_pyadjoints_order(problem, A), 0.3)
    return problem, problem.record(), before, after, constraint


@pytest.mark.ranks
def test_each_way_to_write_a_constraint(budget):
    problem, Jhat, before, after, on_arrays = budget
    load = assemble(TestFunction(problem.V) * dx)

    class ForROL(InequalityConstraint):
        def function(self, controls):
            return Constant(0.3 - assemble(Function(problem.V).assign(controls[0]) * dx))

        def jacobian_adjoint_action(self, controls, weight, result):
            result.assign(-float(weight) * load)

        def output_workspace(self):
            return Constant(0.0)

    (control,) = Jhat.controls
    form = UFLInequalityConstraint((0.3 - control.control) * dx, control)
    for constraint in (on_arrays, form, ForROL()):
        found = problem.update(MinimizationProblem(Jhat, (0.0, 1.0), constraint), before)
        assert error(found, after, before) < 1e-6


@pytest.mark.ranks
def test_every_control_of_the_loop_and_every_sample_is_feasible(budget):
    problem, Jhat, before, _, constraint = budget
    arguments = MinimizationProblem(Jhat, (0.0, 1.0), constraint), problem.field(before), problem.u

    def simulator(z):
        return problem.solve(Function(problem.V).interpolate((1 - problem.x / 2) * z))

    result = refine_control(*arguments, simulator, budget=4)
    near = suggest_control(*arguments, result.runs[:1], max_step=0.01)
    sensitivity = OptimumSensitivity(*arguments)
    data = sensitivity.discrepancies(result.runs)
    posterior = KroneckerPosterior(DiscrepancyPrior.from_data(arguments[1], data), data)
    samples = sensitivity.sample(posterior, 2, rng=generator(0))
    for z in (result.control, near, *samples, *(z for z, _ in result.runs)):
        assert assemble(z * dx) < 0.3 + 1e-11 and 0 <= values(z).min() <= values(z).max() <= 1
    assert sensitivity.objective(result.control, simulator(result.control)) < result.objectives[0]
    assert errornorm(near, arguments[1]) < 0.0101


def test_every_entry_point_names_a_constraint_that_it_was_not_given(budget):
    problem, Jhat, before, *_ = budget
    z = problem.field(before)
    arguments, runs = (Jhat, z, problem.u), [problem.run(z)]
    sensitivity = OptimumSensitivity(*arguments, bounds=(0, 1))
    data = sensitivity.discrepancies(runs)
    posterior = KroneckerPosterior(DiscrepancyPrior.from_data(z, data), data)
    for call in [
        lambda: update_control(*arguments, runs, bounds=(0, 1)),
        lambda: update_control(*arguments, runs, bounds=(0, 1), method="reoptimize"),
        lambda: suggest_control(*arguments, [], bounds=(0, 1)),
        lambda: refine_control(*arguments, pytest.fail, budget=1, bounds=(0, 1)),
        lambda: sensitivity.sample(posterior, 1),
        lambda: sensitivity.corrected_functional(posterior),
    ]:
        with pytest.raises(
            HDSAWarning, match="no given bound or constraint explains.*constraints="
        ):
            call()


@pytest.mark.ranks
def test_constraints_that_cannot_be_used(budget):
    problem, Jhat, before, _, constraint = budget
    rows = in_pyadjoints_order(problem, np.ones((1, 25)) @ problem.M)
    wrong = linear_constraint(InequalityConstraint, rows, 0.3)
    wrong.function = lambda z: 0.3 - 2 * rows @ z
    for constraints, message in [
        (wrong, "jacobian is not the derivative"),
        (linear_constraint(EqualityConstraint, rows, 2.0), "No control .* satisfies"),
    ]:
        with pytest.raises(HDSAError, match=message):
            problem.update(Jhat, before, bounds=(0, 1), constraints=constraints)
    with pytest.raises(HDSAError, match="rank cannot"):
        problem.update(Jhat, before, constraints=constraint, rank=2)
    with pytest.warns(HDSAWarning, match="violates its constraints"), anywhere():
        first = suggest_control(
            Jhat, problem.field(1.5 * before), problem.u, [], constraints=constraint
        )
    assert assemble(first * dx) == pytest.approx(0.3)


@pytest.mark.ranks
@pytest.mark.parametrize("has_jacobian", [False, True])
def test_a_constraint_on_a_list_is_not_read_as_one_on_an_array(has_jacobian):
    """At a uniform control, an array's first entry has the value of the list's first Function."""
    problem = Source()
    problem.target.assign(problem.target + 0.6)
    Jhat, z = problem.record(), Function(problem.V).assign(0.3)
    load = assemble(TestFunction(problem.V) * dx)

    class Volume(InequalityConstraint):
        def function(self, controls):
            return [0.3 - assemble(Function(problem.V).assign(controls[0]) * dx)]

        def jacobian_adjoint_action(self, controls, weight, result):
            result.assign(-float(weight[0]) * load)

        def output_workspace(self):
            return [0.0]

    if has_jacobian:
        Volume.jacobian = lambda self, controls: [Cofunction(load.function_space()).assign(-load)]
    options = {"method": "reoptimize", "bounds": (0, 2), "constraints": Volume(), "damping": 0}
    found = update_control(Jhat, z, problem.u, [(z, problem.solve(z))], **options)
    A = np.ones((1, 25)) @ problem.M
    (expected, _), _ = optima(problem, A, np.array([0.3]), np.array([False]), (0, 2))
    assert error(problem.array(found), expected) < 1e-6


def test_a_constraint_is_evaluated_within_the_bounds_alone(budget):
    problem, Jhat, *_ = budget
    weights = in_pyadjoints_order(problem, np.ones((1, 25)) @ problem.M)[0]

    class Power(InequalityConstraint):
        def function(self, z):
            assert z.min() >= 0
            return [0.3 - weights @ z**1.5]

        def jacobian(self, z):
            assert z.min() >= 0
            return [-1.5 * weights * np.sqrt(z)]

    z, options = Function(problem.V), {"bounds": (0, 1), "constraints": Power()}
    options["method"] = "reoptimize"
    optimum = update_control(Jhat, z, problem.u, [(z, problem.solve(z))], **options)
    found = problem.update(Jhat, problem.array(optimum), **options)
    slope = problem.gradient(np.zeros(25), problem.array(problem.shift))
    expected = scipy.optimize.minimize(
        lambda z: (1e3 * (z @ problem.H @ z / 2 + slope @ z), 1e3 * (problem.H @ z + slope)),
        np.full(25, 0.3),
        jac=True,
        bounds=[(0, 1)] * 25,
        constraints={"type": "ineq", "fun": lambda z: 0.3 - problem.M.sum(axis=0) @ abs(z) ** 1.5},
        options={"ftol": 1e-15, "maxiter": 1000},
    ).x
    assert error(found, expected) < 1e-4


def test_a_number_that_round_off_has_moved_off_its_bound():
    """Two constraints and that bound are active, so no direction is free."""
    mesh = UnitIntervalMesh(4)
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    (x,) = SpatialCoordinate(mesh)
    z = [Function(R, val=value) for value in (1e-17, 0.4, 0.6)]
    with recording():
        u = Function(V).interpolate(z[0] * (1 - x) ** 2 + 2 * z[1] * x * (1 - x) + z[2] * x**2)
        Jhat = ReducedFunctional(assemble((u - 3 * x**2) ** 2 * dx), list(map(Control, z)))
    rows, limits = np.array([[1, 1, 1], [0.3, 0.4, 1.6]]), np.array([1.0, 1.12])
    options = {
        "bounds": [0, 9],
        "constraints": linear_constraint(InequalityConstraint, rows, limits),
    }
    high, summaries = Function(V).assign(u + 0.01), []
    found = update_control(Jhat, z, u, [(z, high)], report=summaries.append, **options)
    assert values(found) == pytest.approx([0, 0.4, 0.6], abs=1e-9) and not summaries[0].damping
