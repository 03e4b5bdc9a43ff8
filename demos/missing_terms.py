# %% [markdown]
# # Finding the term that the cheap model lacks
#
# Heaters should give a plate a target temperature. The cheap model has only conduction. The real
# plate moves under the heaters, which carries the heat along. The package is not told that.

# %%
from firedrake import *
from firedrake.adjoint import *

from firedrake_hdsa import minimize_control, refine_control

mesh = UnitSquareMesh(16, 16)
V = FunctionSpace(mesh, "CG", 1)
fine = FunctionSpace(UnitSquareMesh(48, 48), "CG", 1)
x, y = SpatialCoordinate(mesh)
target = Function(V).interpolate(sin(pi * x) * sin(pi * y) * (1 + y))


def temperature(z, velocity):
    space = z.function_space()
    u, v = Function(space), TestFunction(space)
    F = (inner(grad(u), grad(v)) + (dot(Constant(velocity), grad(u)) - z) * v) * dx
    solve(F == 0, u, DirichletBC(space, 0, "on_boundary"))
    return u


def objective(u, z):
    return assemble(((u - target) ** 2 + 1e-5 * z**2) * dx)


def simulator(z):
    return temperature(Function(fine).interpolate(z), velocity=(6.0, -3.0))


continue_annotation()
z = Function(V)
u = temperature(z, velocity=(0.0, 0.0))
Jhat = ReducedFunctional(objective(u, z), Control(z))
pause_annotation()
z_low = minimize_control(Jhat)

# %% [markdown]
# ## One run
#
# The loop makes one run, at the cheap optimum, and reports what it found in that field.

# %%
result = refine_control(Jhat, z_low, u, simulator, budget=1)
PETSc.Sys.Print(result.terms)

term = result.terms.found[0]
velocity = [assemble(term.coefficient[i] * dx) for i in range(2)]
PETSc.Sys.Print("the velocity, which is really (6, -3): ({:.2f}, {:.2f})".format(*velocity))

# %% [markdown]
# ## What the term gains
#
# Without it, one run shows the discrepancy at one control, but not how that changes on the way to
# the next. With it, the corrected equation knows.

# %%
plain = refine_control(Jhat, z_low, u, simulator, budget=0, runs=result.runs, terms=False)
for name, control in [
    ("before the update", z_low),
    ("without terms", plain.control),
    ("after the update", result.control),
]:
    value = objective(Function(V).interpolate(simulator(control)), control)
    PETSc.Sys.Print(f"objective {name:18} {value:.5f}")

# %% active="ipynb"
# from firedrake_hdsa.plotting import plot_controls
#
# controls = {"cheap optimum": z_low, "without terms": plain.control, "with terms": result.control}
# axes = plot_controls(controls)
