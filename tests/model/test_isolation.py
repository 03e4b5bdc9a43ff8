"""The user's objects are left alone, and what the user does with them does not matter."""

import gc
import resource
import sys

import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import ROOT, anywhere, combine, error, recording, run, values

from firedrake_hdsa import HDSAError, OptimumSensitivity, refine_control, update_control
from scripts import SCRIPTS, diffusion, linear, record, square, states, tracking, wave

CALLBACKS = [
    f"{a}_cb_{b}" for a in ("eval", "derivative", "hessian", "tlm") for b in ("pre", "post")
]


@pytest.mark.ranks("time_loop.*True")
@pytest.mark.parametrize(
    ("annotating", "engine"),
    [(False, "fast"), (True, "fast"), pytest.param(True, "pyadjoint", marks=pytest.mark.long)],
)
@pytest.mark.parametrize(
    "name", ["nonlinear_with_cross_term", "time_loop_summed_from_initial_condition"]
)
def test_nothing_changes(name, annotating, engine):
    script, fired = SCRIPTS[name](COMM_WORLD), []
    Jhat, state = record(script)
    z, elsewhere = script.controls, combine((1.3, script.controls))
    runs = [(z, states(script, z, 0.5)), (elsewhere, states(script, elsewhere, 0.5))]
    set_working_tape(Jhat.tape)
    value, gradient, hessian = Jhat(elsewhere), values(Jhat.derivative()), values(Jhat.hessian(z))
    variables = [v for block in Jhat.tape.get_blocks() for v in block.get_dependencies()]
    variables = [v for v in variables if isinstance(v.output, Function)]

    def snapshot():
        functions = [f for v in variables for f in (v.output, v.saved_output)] + runs[1][1]
        versions = [v.output.block_variable for v in variables]
        return (
            list(Jhat.tape.get_blocks()),
            values(functions).tolist(),
            versions,
            get_working_tape(),
        )

    before, callbacks = snapshot(), {name: getattr(Jhat, name) for name in CALLBACKS}
    vars(Jhat).update(dict.fromkeys(CALLBACKS, lambda *args: fired.append(args)))
    if annotating:
        continue_annotation()
    with anywhere():
        update_control(Jhat, z, state, runs, report=str, engine=engine)
        if engine == "fast":
            refine_control(Jhat, z, state, lambda c: states(script, c, 0.5), budget=1, runs=runs)
    with pytest.raises(HDSAError), anywhere():
        update_control(Jhat, z, state, runs, solver_parameters={"ksp_max_it": 1}, engine=engine)
    last = Jhat.tape.get_blocks()[-1]
    last.evaluate_adj_component = lambda *_: [][0]  # an exception in the middle of a sweep
    with pytest.raises(HDSAError, match="failed in its adjoint"):
        OptimumSensitivity(Jhat, z, state, engine="pyadjoint")
    del last.evaluate_adj_component
    assert annotate_tape() == annotating and not fired
    pause_annotation()
    assert snapshot() == before
    vars(Jhat).update(callbacks)
    assert error(Jhat.hessian(z), hessian) < 1e-12  # still with the adjoints from before
    assert error(Jhat.derivative(), gradient) < 1e-12
    assert Jhat(elsewhere) == pytest.approx(value, rel=1e-12)


def test_what_the_user_does_afterwards_does_not_matter():
    V = square(COMM_WORLD)[1]
    z, u, v = wave(V), Function(V), TestFunction(V)
    F = diffusion(u, v, 0.0) + (u**3 - z) * v * dx
    with recording() as tape:
        solve(F == 0, u)
        Jhat = ReducedFunctional(tracking(u, z), Control(z))
    optimum = update_control(Jhat, z, u, [(z, u)], method="reoptimize")
    runs, sensitivity = [(optimum, linear(V, optimum, 1.0))], OptimumSensitivity(Jhat, optimum, u)
    expected, image = update_control(Jhat, optimum, u, runs), sensitivity.hessian(optimum)

    def annotated():
        with set_working_tape(tape):
            continue_annotation()
            z.assign(optimum)
            solve(F + u * v * dx == 0, u)

    for action in (
        lambda: Jhat(combine((5, optimum))),
        lambda: Jhat.controls[0].update(optimum),
        lambda: Jhat(optimum),
        lambda: z.assign(optimum),
        lambda: solve(F == 0, u),
        lambda: z.assign(7),
        lambda: u.assign(-3),
        annotated,
    ):
        action()
        assert error(update_control(Jhat, optimum, u, runs), expected, optimum) < 1e-7
        assert error(sensitivity.hessian(optimum), image) < 1e-12


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_loose_solvers_pass_the_checks_and_give_the_same_update(tolerance):
    V, found = square(COMM_WORLD, 8)[1], []
    for rtol in (1e-12, tolerance):
        z, u, v = wave(V), Function(V), TestFunction(V)
        parameters = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": rtol, "snes_rtol": rtol}
        with recording(), anywhere():
            solve(diffusion(u, v, 0.0) + (u**3 - z) * v * dx == 0, u, solver_parameters=parameters)
            Jhat = ReducedFunctional(tracking(u, z), Control(z))
            found.append(update_control(Jhat, z, u, [(z, combine((0.6, z)))]))
    assert error(*found, z) < 1e-6


def test_an_optimum_where_everything_is_zero():
    V = square(COMM_WORLD)[1]
    z, shift = Function(V), wave(V)
    with recording():
        u = linear(V, z, 0.0)
        Jhat = ReducedFunctional(assemble((u**2 + z**2) * dx), Control(z))
    assert not values(update_control(Jhat, z, u, [(z, u)])).any()
    assert error(update_control(Jhat, z, u, [(z, shift.assign(1))]), combine((-0.5, shift))) < 1e-6


def check_memory_over_200_hessian_actions():
    V = square(COMM_WORLD, 60)[1]
    z = wave(V)
    with recording():
        u = linear(V, z, 0.0)
        sensitivity = OptimumSensitivity(ReducedFunctional(tracking(u, z), Control(z)), z, u)

    def footprint(actions):
        for _ in range(actions):
            sensitivity.hessian(z)
        gc.collect()
        with open("/proc/self/statm") as statm:
            return int(statm.read().split()[1]) * resource.getpagesize(), len(gc.get_objects())

    (memory, objects), (later_memory, later_objects) = footprint(50), footprint(200)
    assert later_memory - memory < 100 * 8 * V.dim()  # half a vector for each action
    assert later_objects - objects < 100


@pytest.mark.long
def test_memory_stays_flat_over_200_hessian_actions():
    """In a process of its own, because earlier tests move the resident size by megabytes."""
    code = "import model.test_isolation as t; t.check_memory_over_200_hessian_actions()"
    run(sys.executable, "-c", code, cwd=ROOT / "tests")


def test_importing_keeps_the_working_tape():
    code = "import pyadjoint as p; t = p.set_working_tape().tape; import firedrake_hdsa"
    assert run(sys.executable, "-c", f"{code}; print(t is p.get_working_tape())").stdout == "True\n"
