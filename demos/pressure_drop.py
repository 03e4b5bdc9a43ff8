"""A limit on the state: even out a channel's flow with a porous screen, within a pressure drop.

The cheap model has a linear drag and no inertia. The real screen's drag also grows with the square
of the speed, so the cheap optimum breaks the limit. A TapedConstraint gets the runs' correction.
"""

from firedrake import *
from firedrake.adjoint import *

from firedrake_hdsa import TapedConstraint, minimize_control, refine_control

MOST = 5.0

mesh = RectangleMesh(16, 8, 2.0, 1.0)
W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
Z = FunctionSpace(mesh, "CG", 1)
y = SpatialCoordinate(mesh)[1]
bcs = [DirichletBC(W.sub(0), as_vector([6 * y * (1 - y), 0]), 1), DirichletBC(W.sub(0), 0, (3, 4))]


def simulate(z, is_real=True):
    w = Function(W)
    u, p = split(w)
    v, q = TestFunctions(W)
    F = (0.1 * inner(grad(u), grad(v)) - p * div(v) - q * div(u) + exp(z) * inner(u, v)) * dx(
        degree=6
    )
    solve(F == 0, w, bcs)
    if is_real:
        drag = 0.3 * exp(z) * sqrt(inner(u, u) + 1e-4) * u
        solve(F + inner(drag + grad(u) * u, v) * dx(degree=6) == 0, w, bcs)
    return w


def pressure_drop(w):
    return assemble(w[2] * ds(1))


continue_annotation()
z = Function(Z)
control = Control(z)
w = simulate(z, is_real=False)
Jhat = ReducedFunctional(assemble((w[0] - 1) ** 2 * ds(2) + 2e-3 * z**2 * dx), control)
limit = TapedConstraint(ReducedFunctional(pressure_drop(w), control), upper=MOST)
pause_annotation()

z_low = minimize_control(Jhat, constraints=limit)

# With missing terms, each step of the search is a nonlinear solve, which takes far longer.
result = refine_control(Jhat, z_low, w, simulate, budget=4, constraints=limit, terms=False)
PETSc.Sys.Print(result)
for name, z in ("the cheap optimum", z_low), ("the result", result.control):
    PETSc.Sys.Print(f"real pressure drop of {name}: {pressure_drop(simulate(z)):.4f}, of {MOST}")
