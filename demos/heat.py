"""A time loop: a steady heater should make a plate follow a ramp.

The objective reads the temperature at every step, so a run is a list with one Function for each.
The expensive model adds a draught.
"""

from firedrake import *
from firedrake.adjoint import *

from firedrake_hdsa import update_control

mesh = UnitSquareMesh(12, 12)
V = FunctionSpace(mesh, "CG", 1)
x, y = SpatialCoordinate(mesh)
target = Function(V).interpolate(sin(pi * x) * sin(pi * y))
steps = 6


def simulate(z, draught):
    """Returns the objective, the Function that is solved for, and a copy of it at each step."""
    u, old, w, v = Function(V), Function(V), TrialFunction(V), TestFunction(V)
    t = Function(FunctionSpace(mesh, "R", 0))  # the tape would not follow a Constant
    a = (steps * w * v + 0.1 * inner(grad(w), grad(v)) + Constant(draught) * w.dx(0) * v) * dx
    problem = LinearVariationalProblem(
        a, (steps * old + z) * v * dx, u, DirichletBC(V, 0, "on_boundary")
    )
    solver, J, seen = LinearVariationalSolver(problem), assemble(1e-3 * z**2 * dx), []
    for step in range(1, steps + 1):
        t.assign(step / steps)
        solver.solve()
        old.assign(u)
        seen.append(u.copy(deepcopy=True))
        J += assemble((u - t * target) ** 2 * dx) / steps
    return J, u, seen


def optimise(draught):
    z = Function(V)
    set_working_tape(Tape())
    continue_annotation()
    J, u, _ = simulate(z, draught)
    pause_annotation()
    Jhat = ReducedFunctional(J, Control(z))
    parameters = {"tao_type": "lmvm", "tao_gatol": 1e-5, "tao_grtol": 0}
    return Jhat, TAOSolver(MinimizationProblem(Jhat), parameters).solve(), u


def high_fidelity(z):
    J, _, history = simulate(z, 0.4)
    return J, history


Jhat, z_low, u = optimise(draught=0.0)
before, history = high_fidelity(z_low)

z_new = update_control(Jhat, z_low, u, [(z_low, history)])

after, best = high_fidelity(z_new)[0], high_fidelity(optimise(draught=0.4)[1])[0]
PETSc.Sys.Print(f"""\
objective before the update {before:.6f}
objective after the update  {after:.6f}
high-fidelity optimum       {best:.6f}
gap closed                  {(before - after) / (before - best):.1%}""")
