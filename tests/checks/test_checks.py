"""Each check ends as passed, failed or not possible, and no fault is lost or misattributed."""

import gc
import signal
import sys
from traceback import walk_stack

import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import anywhere, combine, error, recording

from firedrake_hdsa import (
    HDSAError,
    HDSAWarning,
    OptimumSensitivity,
    refine_control,
    update_control,
)
from firedrake_hdsa.engine.steps import pointwise
from scripts import Square, linear, number, square, tracking, wave


@pytest.fixture(scope="module")
def V():
    return square(COMM_WORLD)[1]


def optimised(V, speed=0.0, before=lambda z: z, cost=tracking):
    z = wave(V)
    with recording() as tape:
        u = linear(V, before(z), speed)
        Jhat = ReducedFunctional(cost(u, z), Control(z, riesz_map="l2"))
    optimum = update_control(Jhat, z, u, [(z, u)], method="reoptimize", check=False)
    with set_working_tape(tape):
        Jhat(optimum)
    return Jhat, optimum, u, z


def checks(Jhat, optimum, u, **options):
    summaries, run = [], (optimum, linear(u.function_space(), optimum, 1.0))
    update_control(Jhat, optimum, u, [run], report=summaries.append, **options)
    assert all(f"{name}: {end}" in str(summaries[0]) for name, end in summaries[0].checks.items())
    return list(summaries[0].checks.values())


@pytest.mark.ranks
def test_the_summary_shows_how_each_check_ended(V):
    Jhat, optimum, u, z = optimised(V)
    assert checks(Jhat, optimum, u) == ["passed"] * 4
    assert checks(Jhat, optimum, u, check=False) == []
    z.assign(optimum)
    assert checks(Jhat, optimum, u) == ["passed", "not possible", "passed", "passed"]
    Jhat.controls[0].update(combine((2, optimum)))  # now the tape's values belong to no control
    with pytest.warns(HDSAWarning, match="could not be confirmed"):
        assert checks(Jhat, optimum, u) == ["passed", "not possible", "not possible", "passed"]


def test_a_mismatch_that_may_be_an_overwritten_control_is_a_failed_check(V):
    def unregularised(u, z):
        return assemble((u**2 - 2 * u) * dx)

    z = wave(V)
    with recording() as tape:
        u = linear(V, z, 0.0)
        Jhat = ReducedFunctional(unregularised(u, z), Control(z))
    optimum = Function(V).assign(1.0)
    with set_working_tape(tape):
        Jhat(optimum)
    z.assign(7.0)
    with pytest.warns(HDSAWarning, match="Unless the control Function was overwritten"):
        assert checks(Jhat, optimum, u)[1:3] == ["failed", "passed"]


@pytest.mark.ranks("both-True")
@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("where", ["equation", "objective", "both"])
def test_a_constant_that_changed_after_the_optimisation_is_named(V, where, assign):
    c, one = Constant(1.0, name="nu"), Constant(1.0)
    weight, factor = (c if where in (place, "both") else one for place in ("objective", "equation"))
    z = Function(V)
    with recording() as tape:
        u = linear(V, factor * z, 0.0)
        Jhat = ReducedFunctional(assemble(((u - 1) ** 2 + weight * z**2) * dx), Control(z))
    optimum = Function(V).assign(0.5)
    with set_working_tape(tape):
        Jhat(optimum)
    if assign:
        z.assign(optimum)
    c.assign(1.3)
    with pytest.raises(HDSAError, match="nu = 1.3" + (" was 1 then" if factor is c else "")):
        OptimumSensitivity(Jhat, optimum, u)


def test_a_weight_that_changed_before_the_optimisation_is_meant(V):
    weight = Constant(1.0)
    z = wave(V)
    with recording() as tape:
        u = linear(V, z, 0.0)
        Jhat = ReducedFunctional(assemble(((u - 1) ** 2 + weight * z**2) * dx), Control(z))
    weight.assign(3.0)
    optimum = Function(V).assign(0.25)
    with set_working_tape(tape):
        Jhat(optimum)
    assert checks(Jhat, optimum, u)[1:3] == ["not possible", "passed"]


@pytest.mark.ranks("0.01-True")
@pytest.mark.parametrize("replayed", [False, True])
@pytest.mark.parametrize("fault", [0.0, 0.01])
def test_a_loose_solver_does_not_hide_a_fault_elsewhere(V, fault, replayed):
    loose = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-2}
    z = wave(V)
    with recording() as tape:
        source = Function(V, name="source").assign(2 * linear(V, z, 0.0, solver_parameters=loose))
        source.dat.data[:] *= 1 + fault
        u = linear(V, source, 0.0)
        Jhat = ReducedFunctional(tracking(u, z), Control(z))
    optimum = combine((1.2, z))
    if replayed:
        with set_working_tape(tape):
            Jhat(optimum)
    if not fault:
        with anywhere():
            assert checks(Jhat, optimum, u)[1] == "passed"
        return
    with pytest.raises(HDSAError, match="does not record wrote to source"):
        OptimumSensitivity(Jhat, optimum, u)


@pytest.mark.ranks
def test_a_prior_that_the_optimiser_overwrote_on_the_tape(V):
    """ROL iterates in the control's checkpoint, which ``assign`` shares with its source."""
    found = []
    for aliased in (False, True):
        prior = wave(V)
        prior.rename("prior")
        with recording() as tape:
            z = Function(V).assign(prior)
            control, u = Control(z), linear(V, z, 0.0)
            J = tracking(u) + assemble((z - prior) ** 2 * dx) / assemble(prior**2 * dx)
            Jhat = ReducedFunctional(J, control)
        iterate = control.tape_value() if aliased else z.copy(deepcopy=True)
        iterate *= 0.8
        with set_working_tape(tape):
            Jhat(iterate)
        optimum = combine((0.8, z))
        runs = [(optimum, linear(V, optimum, 1.0))]
        with pytest.warns(HDSAWarning) as caught:
            found.append(update_control(Jhat, optimum, u, runs))
        assert any("tape's copy of prior" in str(w.message) for w in caught) == aliased
    assert error(*found, optimum) < 1e-9


def test_a_pruned_tape_cannot_show_where_a_value_came_from(V):
    def scaled(z):
        f = Function(V).assign(z)
        return f * number(V.mesh(), assemble(sin(f) * dx))

    Jhat, optimum, u, _ = optimised(V, before=scaled)
    Jhat.optimize_tape()
    with pytest.warns(HDSAWarning, match="got its values outside the tape"):
        assert checks(Jhat, optimum, u)[0] == "not possible"


def test_a_fault_of_ours_is_not_reported_as_the_users(V, monkeypatch):
    Jhat, optimum, u, _ = optimised(V, before=lambda z: Function(V).assign(2 * z))
    monkeypatch.setattr(pointwise.Assignment, "value", lambda *_: [][0])
    with pytest.raises(IndexError):
        OptimumSensitivity(Jhat, optimum, u, engine="fast")


@pytest.mark.ranks("hessian")
@pytest.mark.parametrize("inside", ["evaluate", "hessian", "precondition", "form_function"])
def test_ctrl_c_inside_petsc_stays_an_interrupt_and_carries_the_runs(V, inside):
    z, u, v = wave(V), Function(V), TestFunction(V)
    with recording():
        solve((inner(grad(u), grad(v)) + (u + u**3 - z) * v) * dx == 0, u)
        Jhat = ReducedFunctional(tracking(u, z), Control(z))
    optimum = update_control(Jhat, z, u, [(z, u)], method="reoptimize")

    def press(frame, event, _):
        if event == "call" and frame.f_code.co_name == inside:
            if any(caller.f_code.co_name == "_run_tao" for caller, _ in walk_stack(frame)):
                sys.setprofile(None)
                signal.default_int_handler(signal.SIGINT, frame)

    def simulator(c):
        state = linear(V, c, 1.0)
        sys.setprofile(press)
        return state

    try:
        with pytest.raises(KeyboardInterrupt) as raised:
            refine_control(Jhat, optimum, u, simulator, budget=3)
    finally:
        sys.setprofile(None)
    assert len(raised.value.runs) == 1


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:.*far from stationary")
def test_users_code_that_fails_on_one_rank_hangs_no_other(V):
    def fail(*_):
        if COMM_WORLD.rank == COMM_WORLD.size - 1:
            raise ValueError("here alone")

    def interrupt(z):
        if COMM_WORLD.rank == COMM_WORLD.size - 1:
            raise KeyboardInterrupt
        return z

    class Fragile(InequalityConstraint):
        function = jacobian = staticmethod(lambda z: fail() or 1.0)

    optimum = wave(V)
    with recording():
        block = Square(optimum)
        u = linear(V, optimum + block.result / 100, 0.0)
        Jhat = ReducedFunctional(tracking(u, optimum) + assemble(optimum**2 * dx), Control(optimum))
    runs = [(optimum, linear(V, optimum, 1.0))]
    for options in ({"report": fail}, {"constraints": Fragile()}):
        with pytest.raises((HDSAError, ValueError), match="here alone"):
            update_control(Jhat, optimum, u, runs, **options)
    with pytest.raises(KeyboardInterrupt) as raised:
        refine_control(Jhat, optimum, u, interrupt, budget=1, runs=runs)
    assert len(raised.value.runs) == 1
    tangent = block.evaluate_tlm_component
    block.evaluate_tlm_component = lambda *arguments: (tangent(*arguments), fail())[0]
    with pytest.raises(HDSAError, match="Square on the tape failed in its tangent.*here alone"):
        update_control(Jhat, optimum, u, runs, engine="fast")
    update_control(Jhat, optimum, u, runs)


@pytest.mark.ranks
def test_nothing_piles_up_over_many_calls(V):
    """In parallel, a PETSc object that Python has dropped waits in a list until that is emptied."""
    Jhat, optimum, u, _ = optimised(V)
    runs = [(optimum, linear(V, optimum, 1.0))]

    def objects_after(calls):
        for _ in range(calls):
            update_control(Jhat, optimum, u, runs)
        gc.collect()
        return len(gc.get_objects())

    first = objects_after(2)
    dropped = PETSc.Vec().createMPI(3, comm=V.comm)
    watched = PETSc.Vec().createMPI(3, comm=V.comm)
    dropped.compose("watched", watched)
    del dropped
    assert objects_after(6) - first < 300 and watched.getRefCount() == 1
