"""One timing or memory measurement. Usage: speed.py CASE ARGUMENT... Prints a line of JSON."""

import gc
import json
import resource
import sys
import time
import warnings
from functools import partial

from firedrake import *
from firedrake.adjoint import *
from moving import Channel, Roof
from problems import Cube, Heat, LongLoop, Reaction, ShallowWater, Stokes

from firedrake_hdsa import (
    HDSAWarning,
    OptimumSensitivity,
    minimize_control,
    refine_control,
    suggest_control,
    update_control,
)


def timed(work, repeats=1):
    """The least wall time, and the result."""
    best = float("inf")
    for _ in range(repeats):
        gc.collect()
        COMM_WORLD.Barrier()
        start = time.perf_counter()
        result = work()
        COMM_WORLD.Barrier()
        best = min(best, time.perf_counter() - start)
    return best, result


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def actions(problem, repeats):
    """The times of a solve, of the update, and of our Hessian action and pyadjoint's."""
    Jhat, z, state = problem.low
    runs, summaries = [problem.first_run], []
    times = {"solve": timed(lambda: problem.solve(z, False), repeats)[0]}
    times["update"], new = timed(lambda: update_control(Jhat, z, state, runs), repeats)
    update_control(Jhat, z, state, runs, report=summaries.append, check=False)
    sensitivity = OptimumSensitivity(Jhat, z, state, check=False)
    times["action"] = timed(lambda: sensitivity.hessian(z), 2 * repeats + 1)[0]
    sensitivity.close()
    with set_working_tape(Jhat.tape):
        Jhat(z)
        Jhat.derivative()
        times["pyadjoint action"] = timed(lambda: Jhat.hessian(z), repeats)[0]
    return {**times, "steps": summaries[0].cg_steps}, new


def triangular_solves(W, bcs):
    """The time of one solve with the Stokes matrix and one with its transpose, once factorised."""
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    solver, w = LinearSolver(assemble(a, bcs=bcs)), Function(W)
    solver.solve(w, Cofunction(W.dual()).assign(1.0))
    x, b = solver.A.petscmat.createVecs()
    b.setRandom()
    return timed(lambda: (solver.ksp.solve(b, x), solver.ksp.solveTranspose(b, x)), 7)[0]


def plain_cg(Jhat, rhs):
    """CG on pyadjoint's Hessian, with the update's preconditioner, to a residual of 1e-10."""
    riesz, residual = RieszMap(rhs.function_space(), constant_jacobian=True), rhs.copy()
    direction = riesz(residual)
    first = size = assemble(action(residual, direction))
    while size > 1e-20 * first:
        image = Jhat.hessian(direction)
        residual.assign(residual - float(size / assemble(action(image, direction))) * image)
        smoothed = riesz(residual)
        size, before = assemble(action(residual, smoothed)), size
        direction = Function(smoothed).assign(smoothed + float(size / before) * direction)


def stokes(n):
    flow = Stokes(n)
    result, new = actions(flow, 3 if n < 100 else 2)
    Jhat, z, _ = flow.low
    with set_working_tape(Jhat.tape):
        rhs = Jhat.hessian(Function(z).assign(new - z))
        result["pyadjoint CG"] = timed(lambda: plain_cg(Jhat, rhs))[0]
    return {**result, "triangular": triangular_solves(flow.V, flow.bcs), "unknowns": flow.V.dim()}


def stokes_update(n):
    flow = Stokes(n)
    arguments = *flow.low, [flow.first_run]
    solve_time = timed(lambda: flow.solve(flow.low[1], False), 3)[0]
    return {"solve": solve_time, "update": timed(lambda: update_control(*arguments), 3)[0]}


def plain(n):
    """The same update by the engine that has only pyadjoint's gradient."""
    flow = Stokes(n)
    arguments = *flow.low, [flow.first_run]
    fast_time, fast = timed(lambda: update_control(*arguments), 2)
    plain_time, found = timed(lambda: update_control(*arguments, engine="pyadjoint"))
    difference = errornorm(fast, found) / errornorm(fast, flow.low[1])
    return {"fast": fast_time, "plain": plain_time, "difference": difference}


def table(n):
    flow = Stokes(n)
    new = update_control(*flow.low, [flow.first_run])
    return dict(zip(("before", "best", "update"), (*flow.extremes, flow.true_objective(new))))


def heat(n):
    return actions(Heat(n, steps=50), 2)[0]


def nonlinear(n):
    return actions(Reaction(n, bounds=None), 2)[0]


def made_optimal(problem, z):
    """(Jhat, z, state), with a linear term in Jhat that makes ``z`` its minimum.

    That changes neither the Hessian nor the work, and saves optimising a large problem.
    """
    Jhat, state = problem.record(False)
    (control,) = Jhat.controls
    with set_working_tape(Jhat.tape):
        Jhat(z)
        gradient = Jhat.derivative()
        continue_annotation()
        Jhat = ReducedFunctional(
            Jhat.functional - assemble(action(gradient, control.control)), control
        )
        pause_annotation()
        Jhat(z)
    return Jhat, z, state


def footprint(problem, count, repeats):
    """With made-up runs, so that no optimiser or simulator inflates the peak."""
    x = SpatialCoordinate(problem.Z.mesh())

    def control(k):
        wave = sin(Constant(3.0 * k) * x[0] + x[1]) + 1
        return Function(problem.Z).interpolate(
            as_vector([wave, wave]) if problem.Z.value_shape else wave
        )

    Jhat, z, state = made_optimal(problem, control(0))
    runs = [(c, problem.solve(c, False)) for c in map(control, range(count))]
    for _, u in runs:
        for part in u.dat:
            part.data[...] *= 1.1
    result = {"solve": timed(lambda: problem.solve(z, False), repeats)[0]}
    result["script memory"] = peak()
    result["update"] = timed(lambda: update_control(Jhat, z, state, runs), repeats)[0]
    return {**result, "memory": peak(), "unknowns": problem.V.dim()}


def stokes_footprint(n, count=1):
    return footprint(Stokes(n), count, 3)


def cube(n):
    problem = Cube(n)
    z = Function(problem.Z).assign(27 * problem.target)
    arguments = *made_optimal(problem, z), [(z, problem.high_fidelity(z))]
    result = {
        "solve": timed(lambda: problem.solve(z, False))[0],
        "script memory": peak(),
    }
    return {**result, "update": timed(lambda: update_control(*arguments))[0], "memory": peak()}


def shallow_water(steps):
    problem = ShallowWater(steps=steps)
    Jhat, z, _ = problem.low
    arguments = *problem.low, [problem.first_run]
    with set_working_tape(Jhat.tape):
        result = {"Jhat and gradient": timed(lambda: (Jhat(z), Jhat.derivative()), 2)[0]}
    result["update"] = timed(lambda: update_control(*arguments), 2)[0]
    result["suggest"], second = timed(lambda: suggest_control(*arguments), 2)
    result["without terms"] = timed(lambda: suggest_control(*arguments, terms=False), 2)[0]
    arguments = *problem.low, [problem.first_run, (second, problem.high_fidelity(second))]
    result["from two runs"] = timed(lambda: suggest_control(*arguments))[0]
    result["from two without terms"] = timed(lambda: suggest_control(*arguments, terms=False))[0]
    return result


def terms_footprint(n):
    """One planning step that finds a term."""
    problem = Reaction(n, bounds=None)
    x, y = SpatialCoordinate(problem.Z.mesh())
    z = Function(problem.Z).interpolate(10 * sin(3 * x + y) + 10)
    arguments = *made_optimal(problem, z), [(z, problem.high_fidelity(z))]
    before = peak()
    seconds = timed(lambda: suggest_control(*arguments))[0]
    return {"suggest": seconds, "added memory": peak() - before, "unknowns": problem.V.dim()}


def four_numbers(n):
    """A loop of three runs, on a mesh that moves and on one that does not."""
    result = {}
    for name, roof in (("moving", Roof(n, True)), ("pulled back", Roof(n, False))):
        arguments = roof.Jhat, minimize_control(roof.Jhat), roof.u, roof.simulate
        result[name] = timed(partial(refine_control, *arguments, budget=3), 3)[0]
    return result


def shape(n):
    channel = Channel(n)
    Jhat, z, state = made_optimal(channel, channel.bulge)
    with set_working_tape(Jhat.tape):
        result = {"Jhat and gradient": timed(lambda: (Jhat(z), Jhat.derivative()), 3)[0]}
    runs = [channel.run(Jhat, z)]
    result["script memory"] = peak()
    result["update"] = timed(lambda: update_control(Jhat, z, state, runs, engine="fast"), 3)[0]
    result["memory"] = peak()
    sensitivity = OptimumSensitivity(Jhat, z, state, check=False)
    result["action"] = timed(lambda: sensitivity.hessian(z), 7)[0]
    sensitivity.close()
    result["triangular"] = triangular_solves(channel.V, channel.walls(channel.V))
    return {**result, "unknowns": channel.V.dim()}


def long_loop(steps, megabytes=None):
    """The update's time, and the memory that it adds to the script's."""
    problem = LongLoop(steps=steps)
    z = Function(problem.Z).assign(problem.target)
    arguments = *made_optimal(problem, z), [(z, problem.high_fidelity(z))]
    before, memory = peak(), megabytes and megabytes * 2.0**20
    seconds = timed(lambda: update_control(*arguments, memory=memory))[0]
    return {"update": seconds, "added memory": peak() - before}


if __name__ == "__main__":
    case, (n, *rest) = globals()[sys.argv[1]], map(int, sys.argv[2:])
    warnings.simplefilter("ignore", HDSAWarning)
    case(*((10, 1) if case is long_loop else (10, *rest)))  # compile the kernels
    PETSc.Sys.Print(json.dumps(case(n, *rest)))
