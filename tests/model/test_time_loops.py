"""Time loops as users write them: a bare state, checkpoint schedules, and what is left out."""

import warnings

import numpy as np
import pytest
from checkpoint_schedules import (
    MixedCheckpointSchedule,
    Revolve,
    SingleDiskStorageSchedule,
    SingleMemoryStorageSchedule,
    StorageType,
)
from firedrake import *
from firedrake.adjoint import *
from helpers import combine, error, recording, values

from firedrake_hdsa import (
    HDSAError,
    HDSAWarning,
    OptimumSensitivity,
    as_function,
    refine_control,
    update_control,
)
from scripts import switched

pytestmark = pytest.mark.engine("fast")

STEPS = 4


class Loop:
    """Nonlinear steps, with a forcing and data that a solve of their own moves on in time."""

    def __init__(self, mesh=None):
        self.V = FunctionSpace(mesh or UnitIntervalMesh(8), "CG", 1)

    def run(self, z, loss=0.0, read=lambda u: None, steps=iter, at_start=False, rebind=False):
        V, (x,), v = self.V, SpatialCoordinate(self.V.mesh()), TestFunction(self.V)
        u, old, data = Function(V, name="u"), Function(V), Function(V).interpolate(1 + x)
        t, last = Function(FunctionSpace(V.mesh(), "R", 0)), Function(V)

        def step(unknown, source, loss):
            reaction = unknown**3 + 4 * unknown + Constant(loss) * cos(4 * x)
            F = (unknown.dx(0) * v.dx(0) + (reaction - source) * v) * dx(degree=4)
            solve(F == 0, unknown, DirichletBC(V, 1.1, 1), solver_parameters={"snes_rtol": 1e-12})

        J = assemble(Constant(0.01) * z**2 * dx)
        if at_start:
            read(u)
            J += assemble((u - data) ** 2 * dx)
        for _ in steps(iter(range(STEPS))):
            t.assign(t + 0.1)
            last.assign(0.3 * data)
            solve(TrialFunction(V) * v * dx == last * t * v * dx + data * v * dx, data)
            old.assign(4 * u + z + t * data)
            u = Function(V, name="u") if rebind else u
            step(u, old, loss)
            read(u)
            J += assemble((u - data) ** 2 * dx)
        return J, u

    def high(self, z, **options):
        steps = []
        self.run(z, 1.0, lambda u: steps.append(u.copy(deepcopy=True)), **options)
        return steps


@pytest.fixture(scope="module")
def pinned():
    """The loop, its optimum, a run, and the update with Control(u) at each step."""
    loop, state = Loop(), []
    z = Function(loop.V)
    with recording():
        Jhat = ReducedFunctional(
            loop.run(z, read=lambda u: state.append(Control(u)))[0], Control(z)
        )
    cheap = [control.tape_value() for control in state]
    optimum = update_control(Jhat, z, state, [(z, cheap)], method="reoptimize")
    high = loop.high(optimum)
    expected = update_control(Jhat, optimum, state, [(optimum, high)])
    assert loop.run(expected, 1.0)[0] < loop.run(optimum, 1.0)[0]
    return loop, optimum, high, expected


def recorded(loop, **options):
    z = Function(loop.V)
    with recording():
        J, u = loop.run(z, **options)
        return ReducedFunctional(J, Control(z)), u


@pytest.mark.parametrize("options", [{}, {"rebind": True}, {"at_start": True}], ids=str)
def test_a_bare_state_stands_for_each_time_that_it_is_read(pinned, options):
    loop, optimum, high, expected = pinned
    Jhat, u = recorded(loop, **options)
    for state, given in [(u, loop.high(optimum, **options)), (u, high), ([u], [high]), ([u], high)]:
        assert (
            error(update_control(Jhat, optimum, state, [(optimum, given)]), expected, optimum)
            < 1e-7
        )
    for wrong in (high[0], high[:3], high + high, (np.zeros(9), np.zeros(9))):
        with pytest.raises(HDSAError, match=f"reads u at {STEPS} times.*list of {STEPS} states"):
            update_control(Jhat, optimum, u, [(optimum, wrong)])


@pytest.mark.long
def test_the_loop_takes_and_returns_lists_of_steps(pinned, folder):
    loop, optimum, high, _ = pinned
    Jhat, u = recorded(loop)
    first = refine_control(Jhat, optimum, u, loop.high, budget=2, checkpoint=folder)
    assert error(first.runs[0][1], high) < 1e-12
    assert first.objectives == pytest.approx([loop.run(z, 1.0)[0] for z, _ in first.runs])
    resumed = refine_control(Jhat, optimum, u, pytest.fail, budget=2, checkpoint=folder)
    assert error(resumed.control, first.control, optimum) < 1e-6


SCHEDULES = {
    "revolve": lambda: Revolve(STEPS, 1),
    "memory": SingleMemoryStorageSchedule,
    "disk": SingleDiskStorageSchedule,
    "mixed on disk": lambda: MixedCheckpointSchedule(STEPS, 2, storage=StorageType.DISK),
}


@pytest.mark.long
@pytest.mark.parametrize("engine", ["fast", "pyadjoint"])
@pytest.mark.parametrize("name", SCHEDULES)
def test_a_checkpoint_schedule_changes_nothing(pinned, name, engine, folder):
    plain, optimum, high, expected = pinned
    schedule, mesh = SCHEDULES[name](), UnitIntervalMesh(8)
    with recording() as tape:
        if schedule.uses_storage_type(StorageType.DISK):
            enable_disk_checkpointing(dirname=str(folder))
            mesh = checkpointable_mesh(mesh)
        tape.enable_checkpointing(schedule)
        loop = Loop(mesh)
        z = Function(loop.V)
        J, u = loop.run(z, steps=tape.timestepper)
        Jhat = ReducedFunctional(J, Control(z))

    def moved(function):
        return as_function(loop.V, function)

    def check():
        found = update_control(Jhat, moved(optimum), u, [(moved(optimum), high)], engine=engine)
        accuracy = 1e-7 if engine == "fast" else 1e-4
        assert error(as_function(plain.V, found), expected, optimum) < accuracy

    other = moved(combine((0.5, optimum)))
    with set_working_tape(tape):
        check()
        value = Jhat(other)
        check()
        gradient = values(Jhat.derivative())
        check()
        assert Jhat(other) == pytest.approx(value, rel=1e-10)
        assert error(Jhat.derivative(), gradient) < 1e-10
    assert value == pytest.approx(plain.run(combine((0.5, optimum)))[0], rel=1e-10)


def test_the_summary_names_what_gets_no_correction():
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    z, w, v = Function(V), TrialFunction(V), TestFunction(V)
    heat, flow, unused = (Function(V, name=name) for name in ("heat", "flow", "unused"))
    pair = Function(V * V * V, name="pair")
    with recording():
        solve(
            inner(TrialFunction(V * V * V), TestFunction(V * V * V)) * dx
            == z * sum(TestFunction(V * V * V)) * dx,
            pair,
        )
        J = assemble((z**2 + pair[0] ** 2 + (pair[2] - 1) ** 2) * dx)
        for _ in range(2):
            solve(w * v * dx == (z + heat) * v * dx, flow)
            solve((w * v + w.dx(0) * v.dx(0)) * dx == (flow + heat) * v * dx, heat)
            J += assemble(flow**2 * dx)
        J += assemble((heat - 1) ** 2 * dx)
        solve(w * v * dx == (z + heat) * v * dx, unused)
        Jhat = ReducedFunctional(J, Control(z))
    optimum = update_control(Jhat, z, heat, [(z, heat)], method="reoptimize")
    with set_working_tape(Jhat.tape):
        Jhat(optimum)
    one = combine((1.05, Control(heat).tape_value()))

    def summary(state, data):
        summaries = []
        update_control(Jhat, optimum, state, [(optimum, data)], report=summaries.append)
        return summaries[0]

    assert set(summary(heat, one).uncorrected) == {"flow at 2 steps", "pair[0]", "pair[2]"}
    warnings.filterwarnings("ignore", "The (state of run|linear update)")  # the data is made up
    most = summary([heat, flow, pair.sub(0)], [one, [one, one], one])
    assert most.uncorrected == ("pair[2]",) and "uncorrected pair[2]" in str(most)
    assert summary([heat, flow, pair], [one, one, one, [one, None, one]]).uncorrected == ()

    for extra in (unused, Control(unused), Function(V, name="unused")):
        with pytest.warns(HDSAWarning, match="state unused"):
            assert summary([heat, extra], [one, one]).step == pytest.approx(summary(heat, one).step)
    with pytest.raises(HDSAError, match="does not read the state unused"):
        OptimumSensitivity(Jhat, optimum, [unused])


@pytest.mark.parametrize("rebind", [False, True])
@pytest.mark.parametrize(
    "pattern",
    [(0, 0, 1, 1), (0, 1, 1), (0, 0, 1), (1, 1, None, 0, 0), (0, 0, None, 1, 1)],
    ids=str,
)
def test_each_reading_meets_its_own_state(pattern, rebind):
    """The model is linear, and the expensive one differs by a constant, so the update is exact."""
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    z = Function(V)
    with recording():
        J, u, _ = switched(V, z, pattern, rebind=rebind)
        Jhat = ReducedFunctional(J, Control(z))

    def best(leak):
        """The objective is a parabola in the uniform control, which is the best one."""
        low, middle, high = (
            switched(V, Function(V).assign(c), pattern, leak, rebind=rebind)[0] for c in (0, 1, 2)
        )
        return Function(V).assign(1 - (high - low) / 2 / (low - 2 * middle + high))

    optimum = best(0.0)
    true, _, states = switched(V, optimum, pattern, 0.1, rebind=rebind)
    assert OptimumSensitivity(Jhat, optimum, u).objective(optimum, states) == pytest.approx(true)
    found = update_control(Jhat, optimum, u, [(optimum, states)])
    assert error(found, best(0.1), optimum) < 1e-6
    with pytest.raises(HDSAError, match=f"at {len(states)} times"):
        update_control(
            Jhat, optimum, u, [(optimum, states[-2:] if len(states) > 3 else states[:1])]
        )


def test_readings_before_the_control_may_be_left_out_if_they_only_add_to_the_objective():
    V, pattern = FunctionSpace(UnitIntervalMesh(8), "CG", 1), (0, 0, 1, 1)
    z = Function(V)
    with recording():
        J, u, cheap = switched(V, z, pattern, coupled=False)
        Jhat = ReducedFunctional(J, Control(z))
    optimum = update_control(Jhat, z, u, [(z, cheap)], method="reoptimize")
    states = switched(V, optimum, pattern, 0.1, coupled=False)[2]
    whole, short = (
        update_control(Jhat, optimum, u, [(optimum, given)], check=False)
        for given in (states, states[2:])
    )
    assert error(short, whole, optimum) < 1e-6
