"""Scripts that look unfaithful at first sight, but whose Jhat is right."""

import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import combine, error, recording, values
from irksome import Alexander, Dt, TimeStepper
from pyadjoint import Block

from firedrake_hdsa import HDSAError, HDSAWarning, OptimumSensitivity, update_control
from scripts import number, wave

pytestmark = pytest.mark.engine("fast")

ENGINES = pytest.mark.parametrize("engine", ["fast", "pyadjoint"])


@pytest.fixture(scope="module")
def V():
    return FunctionSpace(UnitIntervalMesh(8), "CG", 1)


def simulate(source, u, decay=1.0, cubic=0.0, **options):
    v = TestFunction(u.function_space())
    reaction = as_ufl(decay) * u + cubic * u**3
    solve((u.dx(0) * v.dx(0) + (reaction - source) * v) * dx == 0, u, **options)
    return u


def cost(u, z, data):
    return assemble(((u - data) ** 2 + Constant(0.1) * z**2) * dx)


def corrected(Jhat, u, background=0.0, **options):
    """The update, and the optimum that it starts from."""
    with set_working_tape(Jhat.tape):
        optimum = minimize(Jhat, tol=1e-13)
    high = simulate(optimum + background + 0.1, Function(u.function_space()))
    return update_control(Jhat, optimum, u, [(optimum, high)], **options), optimum


@pytest.mark.long
@ENGINES
def test_a_twin_experiment_that_reuses_the_state(V, engine):
    found = []
    for reuse in (False, True):
        u = simulate(wave(V), Function(V))
        data, z = u.copy(deepcopy=True), Function(V)
        with recording():
            u = simulate(z, u if reuse else Function(V))
            Jhat = ReducedFunctional(cost(u, z, data), Control(z, riesz_map="l2"))
        found.append(corrected(Jhat, u, engine=engine))
    assert error(found[1][0], *found[0]) < 1e-5


@pytest.mark.long
@ENGINES
@pytest.mark.parametrize("change", ["another functional", "update", "update alone"])
def test_data_that_is_replaced_on_the_tape(V, change, engine):
    def record(b):
        z = Function(V)
        with recording():
            u = simulate(z + Function(V).assign(2 * b), Function(V))
            J = cost(u, z, wave(V)) + assemble(b**2 * dx)
            return *(ReducedFunctional(J, Control(f, riesz_map="l2")) for f in (z, b)), u

    by_z, by_b, u = record(Function(V))
    b = combine((0.2, wave(V)))
    if change == "another functional":
        with set_working_tape(by_b.tape):
            b = minimize(by_b, tol=1e-10)
    else:
        by_b.controls[0].update(b)
    fresh, _, fresh_u = record(b.copy(deepcopy=True))
    expected, optimum = corrected(fresh, fresh_u, 2 * b)
    if change == "update alone":
        runs = [(optimum, simulate(optimum + 2 * b + 0.1, Function(V)))]
        found = update_control(by_z, optimum, u, runs, engine=engine)
    else:
        found = corrected(by_z, u, 2 * b, engine=engine)[0]
    assert error(found, expected, optimum) < 1e-5


@ENGINES
def test_continuation_in_a_constant(V, engine):
    images = []
    for path in ([3.0], [0.1, 1.0, 3.0]):
        z, u, cubic = wave(V), Function(V), Constant(path[0])
        with recording() as tape:
            for value in path:
                cubic.assign(value)
                simulate(z, u, cubic=cubic, solver_parameters={"snes_rtol": 1e-12})
            Jhat = ReducedFunctional(cost(u, z, 0.5), Control(z))
        with set_working_tape(tape):
            Jhat(combine((1.1, z)))
        images.append(OptimumSensitivity(Jhat, combine((1.1, z)), u, engine=engine).hessian(z))
    assert error(*images) < 1e-5


def test_a_dirk_stepper_with_constant_boundary_data(V):
    def objective(z):
        t, dt = number(V.mesh(), 0.0), number(V.mesh(), 0.1)
        u, v = Function(V).assign(0.5), TestFunction(V)
        F = (Dt(u) * v + 0.01 * u.dx(0) * v.dx(0) + (u**2 - z * (1 + t)) * v) * dx
        bc = DirichletBC(V, 0.5, 1)
        stepper = TimeStepper(F, Alexander(), t, dt, u, bcs=bc, stage_type="dirk")
        for _ in range(2):
            stepper.advance()
            t.assign(t + dt)
        return cost(u, z, 1.0), u

    z = Function(V).assign(1.0)
    with recording():
        J, u = objective(z)
        Jhat = ReducedFunctional(J, Control(z))
    low, high = (objective(Function(V).assign(1 + h))[0] for h in (-1e-2, 1e-2))
    found = values(OptimumSensitivity(Jhat, z, u).hessian(z)).sum()
    assert found == pytest.approx((low - 2 * J + high) / 1e-4, rel=1e-5)


def test_a_solve_with_variable_bounds_is_never_taken_in_silence(V):
    z, u, v = wave(V), Function(V), TestFunction(V)
    problem = NonlinearVariationalProblem((u.dx(0) * v.dx(0) + (u - z) * v) * dx, u)
    solver = NonlinearVariationalSolver(problem, solver_parameters={"snes_type": "vinewtonrsls"})
    # pyadjoint refuses the argument, but the solver keeps the bounds of an earlier call.
    solver.solve(bounds=(Function(V).assign(-50), Function(V).assign(0.5)))
    with recording():
        solver.solve()
        Jhat = ReducedFunctional(cost(u, z, 1.0), Control(z))
    with pytest.raises((HDSAError, HDSAWarning), match="does not record the bounds of a solve"):
        OptimumSensitivity(Jhat, z, u)


class Diagnostic(Block):
    """It looks at the adjoint of a Function. Its output is none, or that Function unchanged."""

    def __init__(self, function, has_output):
        super().__init__()
        self.add_dependency(function)
        if has_output:
            self.add_output(function.block_variable)

    def recompute_component(self, inputs, block_variable, *_):
        return block_variable.checkpoint

    def evaluate_adj_component(self, *_):
        return None


@pytest.mark.parametrize("engine", ["fast", "pyadjoint"])
@pytest.mark.parametrize("has_output", [False, True])
@pytest.mark.filterwarnings("ignore:.*may well lose")  # the run is made up
def test_a_block_that_only_writes_diagnostics(has_output, engine):
    V = FunctionSpace(UnitIntervalMesh(6), "CG", 1)
    z, u, v = Function(V).assign(0.5), Function(V), TestFunction(V)
    with recording() as tape:
        control = Control(z)
        tape.add_block(Diagnostic(z, has_output))
        solve((u.dx(0) * v.dx(0) + (u - z) * v) * dx == 0, u)
        tape.add_block(Diagnostic(u, has_output))
        Jhat = ReducedFunctional(assemble(((u - 1) ** 2 + z**2) * dx), control)
    new = update_control(Jhat, z, u, [(z, Function(V).assign(0.51))], engine=engine)
    assert errornorm(Constant(0.495), new) < 1e-6
