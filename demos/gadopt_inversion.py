"""A G-ADOPT inversion: find a plume's initial temperature from the history of the surface.

The cheap model carries heat in a steady convection cell. In the expensive one, which made the data,
the cell turns faster, on a mesh that is twice as fine. Run it with `make gadopt`.
"""

import warnings

from gadopt import *
from gadopt.inverse import *

from firedrake_hdsa import as_function, refine_control, update_control

STEPS = 8


def temperature_space(cells):
    mesh = UnitSquareMesh(cells, cells)
    mesh.cartesian = True
    return FunctionSpace(mesh, "CG", 1)


def history(initial, speed):
    """The temperature after each step. It is one Function, which G-ADOPT overwrites."""
    Q = initial.function_space()
    x, y = SpatialCoordinate(Q.mesh())
    cell = as_vector([-sin(pi * x) * cos(pi * y), cos(pi * x) * sin(pi * y)])
    velocity = Function(VectorFunctionSpace(Q.mesh(), "CG", 2)).interpolate(Constant(speed) * cell)
    T = Function(Q, name="Temperature").assign(initial)
    solver = EnergySolver(
        T,
        velocity,
        BoussinesqApproximation(Ra=1, kappa=0.02),
        0.1,
        ImplicitMidpoint,
        solver_parameters_extra={"ksp_converged_reason": DeleteParam},
    )
    for _ in range(STEPS):
        solver.solve()
        yield T


pause_annotation()
Q, fine = temperature_space(16), temperature_space(32)
top = ds(get_boundary_ids(Q.mesh()).top)


def high_fidelity(initial):
    return [as_function(Q, T) for T in history(as_function(fine, initial), speed=0.8)]


x, y = SpatialCoordinate(Q.mesh())
truth = Function(Q).interpolate(0.8 * exp(-20 * ((x - 0.25) ** 2 + (y - 0.6) ** 2)))
data = high_fidelity(truth)


def misfit(temperatures):
    return sum(assemble((T - observed) ** 2 * top) for T, observed in zip(temperatures, data))


get_working_tape().clear_tape()
continue_annotation()
T0 = Function(Q, name="Initial temperature")
control, J = Control(T0), 0
for T, observed in zip(history(T0, speed=0.65), data):
    J += assemble((T - observed) ** 2 * top)
bounds = Function(Q).assign(0.0), Function(Q).assign(1.0)
problem = MinimizationProblem(ReducedFunctional(J, control), bounds=bounds)
pause_annotation()

minimisation_parameters["Status Test"]["Iteration Limit"] = 10
LinMoreOptimiser(problem, minimisation_parameters).run()
T0_low = T0.block_variable.checkpoint.copy(deepcopy=True)

# The objective reads T at every step, so a run is a list of temperatures.
warnings.filterwarnings("ignore", "The optimum is far from stationary")  # we stopped on purpose
runs = [(T0_low, high_fidelity(T0_low))]
T0_new = update_control(problem, T0_low, T, runs, report=log)
T0_refined = refine_control(problem, T0_low, T, high_fidelity, budget=2, runs=runs).control

for name, found in [
    ("before", T0_low),
    ("after the update", T0_new),
    ("after three runs", T0_refined),
]:
    error = errornorm(truth, found) / norm(truth)
    log(
        f"{name:<17} true misfit {misfit(high_fidelity(found)):.3e}, error in the plume {error:.0%}"
    )
