"""A budget: place a limited amount of heating along a rod, at most 1 at any point.

The expensive model adds a draught. A MinimizationProblem brings the bounds and the constraint, and
every control that the package returns or runs satisfies them.
"""

from firedrake import *
from firedrake.adjoint import *

from firedrake_hdsa import refine_control, update_control

mesh = UnitIntervalMesh(30)
V = FunctionSpace(mesh, "CG", 1)


def simulate(z, draught):
    u, v = Function(V), TestFunction(V)
    F = (0.1 * u.dx(0) * v.dx(0) + (Constant(draught) * u.dx(0) - z) * v) * dx
    solve(F == 0, u, DirichletBC(V, 0, "on_boundary"))
    return u


def objective(u, z):
    return assemble(100 * ((u - 1) ** 2 + 0.05 * z**2) * dx)


continue_annotation()
z = Function(V)
u = simulate(z, draught=0.0)
control = Control(z, riesz_map="l2")
Jhat = ReducedFunctional(objective(u, z), control)
pause_annotation()

weights = assemble(TestFunction(V) * dx).dat.data_ro


class Budget(InequalityConstraint):
    """0.3 − ∫ z ≥ 0, on the array that SciPy passes."""

    def function(self, z):
        return [0.3 - weights @ z]

    def jacobian(self, z):
        return [-weights]


limits = {"bounds": (0.0, 1.0), "constraints": Budget()}
z_low = minimize(Jhat, method="SLSQP", tol=1e-10, options={"disp": False}, **limits)


def high_fidelity(z):
    return simulate(z, draught=0.5)


problem = MinimizationProblem(Jhat, **limits)
z_new = update_control(problem, z_low, u, [(z_low, high_fidelity(z_low))])
z_refined = refine_control(problem, z_low, u, high_fidelity, budget=4).control

for name, z in [
    ("before the update", z_low),
    ("after the update", z_new),
    ("after four runs", z_refined),
]:
    value, used = objective(high_fidelity(z), z), assemble(z * dx)
    print(f"objective {name:<17} {value:.4f} with {used:.6f} used")
