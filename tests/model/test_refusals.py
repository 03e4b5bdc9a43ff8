"""A tape that cannot be trusted is refused with its cause, on all ranks."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import combine, recording
from pyadjoint.placeholder import Placeholder

from firedrake_hdsa import (
    HDSAError,
    OptimumSensitivity,
    update_control,
)
from scripts import Square, diffusion, linear, number, square, tracking, wave


@pytest.fixture(scope="module")
def V():
    return square(COMM_WORLD)[1]


def other(V):
    return Function(VectorFunctionSpace(V.mesh(), "CG", 1))


def test_unsupported_functionals(V, monkeypatch):
    z, u = wave(V), Function(V)

    def refused(Jhat, message, state=None):
        with pytest.raises(HDSAError, match=message):
            OptimumSensitivity(Jhat, z, u if state is None else state)

    refused(ReducedFunctional(AdjFloat(1.0), Control(z)), "tape is empty.*continue_annotation")
    with recording():
        u = linear(V, z, 0.0)
        J, unread = tracking(u, z), linear(V, 2 * z, 0.0)
        refused(ReducedFunctional(AdjFloat(float(J)), Control(z)), "objective is not on")
        refused(ReducedFunctional(J, Control(z)), "does not read the state", unread)
        refused(ReducedFunctional(J, Control(z)), "does not read the state", Control(unread))
        refused(ReducedFunctional(J, Control(z)), "same values twice", [u, u])
        refused(ReducedFunctional(J, Control(Constant(1.0))), "Constant cannot be a control.*'R'")
        refused(ReducedFunctional(J, Control(AdjFloat(1.0))), "AdjFloat cannot be a control")
        refused(ReducedFunctional(J, Control(V.mesh())), "cannot be a control")
        refused(ReducedFunctional(J, Control(wave(V))), "does not depend on the control")
        refused(ReducedFunctional(u, Control(z)), "must be a number")
        refused(ReducedFunctional(J, Control(z), scale=0), "scale")
        with monkeypatch.context() as patch:
            patch.setattr(PETSc, "ScalarType", np.complex128)
            refused(ReducedFunctional(J, Control(z)), "Complex")


def source(make):
    def script(V, z):
        u = linear(V, make(V, z), 0.0)
        return tracking(u, z), u

    return script


def loop(change, state=lambda u, old: u):
    def script(V, z):
        u, old, v, t = Function(V), Function(V), TestFunction(V), Constant(0.0)
        for n in range(3):
            old.assign(u)
            change(t, float(n))
            solve(diffusion(TrialFunction(V), v, 0.0) == (old / 2 + t * z + z) * v * dx, u)

        return tracking(u, z), state(u, old)

    return script


def behind_the_tape(t, n):
    with stop_annotating():
        t.assign(n)


def applied(V, z):
    f = Function(V).assign(z)
    DirichletBC(V, 0, 1).apply(f)
    return f


def overwritten(V, z):
    f = Function(V).assign(2 * z)
    f.dat.data[:] += 1
    return f


def component_read(V, z):
    f = other(V).interpolate(as_vector([z, z]))
    return linear(V, z, 0.0, DirichletBC(V, 2 * f.sub(0), 1))


def component_written(V, z):
    f = other(V)
    f.sub(1).assign(z)
    return f[1]


def placeholder(V, z):
    f = Function(V)
    f.link = Placeholder(f)
    f.link.set_value(z)
    return f + z


def lagged(V, z):
    u, w, v = wave(V), TrialFunction(V), TestFunction(V)
    problem = LinearVariationalProblem(diffusion(w, v, 0.0), (u / 2 + z) * v * dx, u)
    LinearVariationalSolver(problem).solve()
    return tracking(u, z), u


def with_callback(V, z):
    u, v = Function(V), TestFunction(V)
    problem = NonlinearVariationalProblem(diffusion(u, v, 0.0) - z * v * dx, u)
    NonlinearVariationalSolver(problem, post_function_callback=lambda x, F: F.scale(1)).solve()
    return tracking(u, z), u


def forgotten_boundary_value(V, z):
    t, u = number(V.mesh(), 0.0), Function(V)
    for _ in range(2):
        u = linear(V, z + u, 0.0, DirichletBC(V, 2 * t, 1))
        t.assign(t + 1)
    return tracking(u, z), u


def pinned_field(V, z):
    w = Function(V * V)
    w.sub(0).assign(linear(V, z, 0.0))
    return tracking(w.sub(0), z), Control(w.sub(0))


def unsolvable(V, z):
    u, v = Function(V), TestFunction(V)
    basis = VectorSpaceBasis(constant=True, comm=V.comm)
    parameters = {"ksp_type": "gmres", "pc_type": "jacobi"}
    a = inner(grad(TrialFunction(V)), grad(v)) * dx
    solve(a == z * v * dx, u, nullspace=basis, solver_parameters=parameters)
    return tracking(u, z), u


def after(make):
    def script(V, z):
        u = linear(V, z, 0.0)
        return tracking(make(V, u), z), u

    return script


def in_place(V, z):
    f = Function(V).assign(z)
    f *= assemble(sin(z) * dx)
    return f


def data_through_dat(V, z):
    u, data, J = Function(V), Function(V, name="data"), 0
    for n in range(2):
        solve(
            diffusion(TrialFunction(V), TestFunction(V), 0.0) == (z + n) * TestFunction(V) * dx, u
        )
        data.dat.data[:] = 1.0 + n
        J += tracking(u - data, z)
    return J, u


def running_mean(V, u):
    mean = Function(V, name="mean")
    mean += u / 3
    return mean


def mean(z):
    return assemble(sin(z) * dx)


SCRIPTS = {
    "a Constant in a time loop": (loop(lambda t, n: t.assign(n)), "Constant is assigned.*'R'"),
    "the same, untaped": (loop(behind_the_tape), "does not reproduce"),
    "the previous step as state": (loop(lambda t, n: 0, lambda u, old: old), "later time steps"),
    "bc.apply": (source(applied), "bc.apply was called"),
    "assign to a subset": (
        source(lambda V, z: Function(V).assign(z, subset=DirichletBC(V, 0, 1).node_set)),
        "does not reproduce",
    ),
    "a write to dat": (source(overwritten), "does not reproduce"),
    "a component read": (source(component_read), "shares its data"),
    "a component written": (source(component_written), "shares its data"),
    "a number in a form": (source(lambda V, z: z * assemble(sin(z) * dx)), "assembled number"),
    "a number in a Constant": (source(lambda V, z: z * Constant(assemble(z * dx))), "Constant is"),
    "a number in assign": (
        source(lambda V, z: Function(V).assign(z - mean(z))),
        "assembled number",
    ),
    "a number in place": (source(in_place), "assembled number"),
    "a number in val": (source(lambda V, z: z * number(V.mesh(), mean(z))), "assembled number"),
    "a float in a Constant": (
        source(lambda V, z: z * Constant(float(mean(z)))),
        "assembled number",
    ),
    "a number as boundary data": (
        source(lambda V, z: linear(V, z, 0.0, DirichletBC(V, mean(z), 1))),
        "assembled number",
    ),
    "an l2 copy": (
        after(lambda V, u: u + assemble(u * TestFunction(V) * dx).riesz_representation("l2")),
        "is a copy of",
    ),
    "data through dat": (data_through_dat, "data was overwritten"),
    "a wrong adjoint after the state": (
        after(lambda V, u: Square(u, adjoint=1.9).result),
        "its block, Square, is your own",
    ),
    "a discontinuous interpolation": (
        after(lambda V, u: Function(V, name="slope").interpolate(10 * u.dx(0))),
        "does not agree with its values gives slope",
    ),
    "a placeholder": (source(placeholder), "Placeholder .* depends on the control"),
    "a solver's callback": (with_callback, "function callback"),
    "a forgotten boundary value": (forgotten_boundary_value, "lacks its earlier value"),
    "a pinned field": (pinned_field, r"Pass Control\(w\)"),
    "a lagged unknown": (lagged, "one linear step"),
    "a source outside the range": (unsolvable, "transpose_nullspace"),
    "a wrong tangent": (
        source(lambda V, z: Square(z, first=1, adjoint=1).result),
        "not the derivative",
    ),
    "a wrong adjoint": (source(lambda V, z: Square(z, adjoint=1.9).result), "adjoint is not"),
    "a first += on a new Function": (after(running_mean), r"first \+= or -= on mean"),
}


def sensitivity_of(script, V, optimised):
    z = wave(V)
    with recording():
        J, state = script(V, z)
        Jhat = ReducedFunctional(J, Control(z))
    point = combine((1.2, z)) if optimised else z
    if optimised:
        with set_working_tape(Jhat.tape):
            Jhat(point)
    return OptimumSensitivity(Jhat, point, state)


# One for each way in which the ranks come to a refusal.
ON_RANKS = "a solver's callback", "a forgotten boundary value", "a wrong adjoint"
ON_RANKS += "a placeholder", "a first += on a new Function"


@pytest.mark.long
@pytest.mark.parametrize("optimised", [False, True])
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.ranks("True")] * (name in ON_RANKS))
        for name in SCRIPTS
    ],
)
def test_scripts_that_the_tape_gets_wrong(V, name, optimised):
    script, message = SCRIPTS[name]
    with pytest.raises(HDSAError, match=message) as refusal:
        sensitivity_of(script, V, optimised)
    assert "check=False" not in str(refusal.value)


def test_a_correct_custom_block_is_accepted(V):
    own = sensitivity_of(source(lambda V, z: Square(z).result), V, True)
    taped = sensitivity_of(source(lambda V, z: Function(V).interpolate(z**2)), V, True)
    assert own.hessian(wave(V)).dat.data_ro == pytest.approx(taped.hessian(wave(V)).dat.data_ro)


def test_dirichlet_data_that_jhat_ignores(V):
    def script(V, z):
        u, v = Function(V), TestFunction(V)
        problem = NonlinearVariationalProblem(diffusion(u, v, 0.0), u, DirichletBC(V, z, 1))
        NonlinearVariationalSolver(problem).solve()
        return tracking(u, z), u

    with pytest.raises(HDSAError, match="Jhat's last evaluation.*reused solver"):
        sensitivity_of(script, V, True)


@pytest.mark.ranks
def test_a_model_that_changed_after_the_recording():
    mesh, V = square(COMM_WORLD)
    z, speed = wave(V), Constant(0.0)
    with recording():
        u = linear(V, z * (1 + speed), 0.0)
        Jhat = ReducedFunctional(tracking(u, z), Control(z))
    speed.assign(0.5)
    with pytest.raises(HDSAError, match="does not reproduce.*Constant"):
        OptimumSensitivity(Jhat, z, u)
    OptimumSensitivity(Jhat, z, u, check=False)
    mesh.coordinates.dat.data[:] *= 2
    with pytest.raises(HDSAError, match="mesh moves"):
        OptimumSensitivity(Jhat, z, u)


@pytest.mark.ranks
def test_solves_that_do_not_converge(V):
    z, u, v = Function(V), Function(V), TestFunction(V)
    with recording():
        solve(
            diffusion(u, v, 0.0) + (u**3 - z) * v * dx == 0, u, solver_parameters={"snes_max_it": 4}
        )
        Jhat = ReducedFunctional(tracking(u, z), Control(z))
    with pytest.raises(HDSAError, match="low-fidelity solve did not converge"):
        update_control(Jhat, z, u, [(combine((1e3, wave(V))), u)])
