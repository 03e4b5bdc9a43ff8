# %% [markdown]
# # The shape of a bend
#
# A duct climbs through an S-bend. Its walls should let the flow through with little loss, and
# deliver it with a symmetric profile, while the duct's volume stays as it is. We design it with
# Stokes flow. The real flow has inertia, which throws it against the outer walls.
#
# ## The cheap model
#
# The control $z$ moves each node up or down. Its effect fades towards the two ends.

# %%
import numpy as np
from firedrake import *
from firedrake.adjoint import *

from firedrake_hdsa import RunResult, TapedConstraint, minimize_control, moved_mesh, refine_control

REYNOLDS = 40.0
STATIONS = np.linspace(0, 4, 21)


def duct(nx, ny, floor, roof):
    """A mesh between two walls, whose heights are given at the stations."""
    mesh = RectangleMesh(nx, ny, 4.0, 1.0)
    x, y = mesh.coordinates.dat.data.T
    y[:] = (1 - y) * np.interp(x, STATIONS, floor) + y * np.interp(x, STATIONS, roof)
    return mesh


def flow(mesh, reynolds):
    """The velocity and pressure, and the loss plus the outlet's misfit."""
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w = Function(W)
    u, p = split(w)
    v, q = TestFunctions(W)
    y = SpatialCoordinate(mesh)[1]
    F = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    inertia = inner(grad(u) * u, v) * dx
    with stop_annotating():
        inflow = Function(W.sub(0)).interpolate(as_vector([6 * y * (1 - y), 0]))
    bcs = [DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0), 0, (3, 4))]
    if reynolds:
        with stop_annotating():  # Newton's method needs a start
            for share in (0.0, 0.5):
                solve(F + Constant(share * reynolds) * inertia == 0, w, bcs)
        F += Constant(reynolds) * inertia
    solve(F == 0, w, bcs)
    misfit = (u[0] - 6 * (y - 1.5) * (2.5 - y)) ** 2 * ds(2)
    return w, assemble(inner(grad(u), grad(u)) / 100 * dx + misfit)


climb = np.clip((STATIONS - 0.5) / 3, 0, 1)
FLOOR = 1.5 * climb**2 * (3 - 2 * climb)


def roughness(z):
    return assemble(0.1 * inner(grad(z), grad(z)) * dx)


def design(reynolds):
    """The functional, its optimum, its state, and the constraint on the volume."""
    mesh = duct(20, 5, FLOOR, FLOOR + 1)
    Z = FunctionSpace(mesh, "CG", 1)
    x = SpatialCoordinate(mesh)[0]
    fade = Function(Z).interpolate(x * (4 - x) / 4)
    with set_working_tape(Tape()):
        continue_annotation()
        z = Function(Z)
        control = Control(z, riesz_map="H1")
        penalty = roughness(z)
        motion = Function(mesh.coordinates.function_space()).interpolate(as_vector([0, fade * z]))
        mesh.coordinates.assign(mesh.coordinates + motion)
        w, J = flow(mesh, reynolds)
        Jhat = ReducedFunctional(J + penalty, control)
        volume = ReducedFunctional(assemble(Constant(1.0) * dx(mesh)), control)
        pause_annotation()
    limit = TapedConstraint(volume, lower=4.0, upper=4.0)
    optimum = minimize_control(Jhat, constraints=limit)
    return Jhat, optimum, w, limit


Jhat, z_low, w, limit = design(reynolds=0.0)

# %% [markdown]
# ## The simulator
#
# It takes the walls from `moved_mesh`, makes a finer mesh of its own between them, and solves the
# Navier-Stokes equations. Its state is read at the cheap mesh's nodes, where that run's control
# puts them.

# %%
AT_REST = FunctionSpace(duct(20, 5, FLOOR, FLOOR + 1), "CG", 1)


def navier_stokes(z):
    nodes = np.vstack(COMM_WORLD.allgather(moved_mesh(Jhat, z).coordinates.dat.data_ro))
    columns = [nodes[np.isclose(nodes[:, 0], x), 1] for x in STATIONS]
    state, J = flow(duct(40, 8, list(map(min, columns)), list(map(max, columns))), REYNOLDS)
    penalty = roughness(Function(AT_REST, val=z.dat.data_ro_with_halos))
    return RunResult(state, objective=J + penalty)


result = refine_control(Jhat, z_low, w, navier_stokes, budget=4, constraints=limit)
PETSc.Sys.Print(result)

# %% [markdown]
# ## How much of the gap is closed
#
# For comparison only, we also optimise the Navier-Stokes equations themselves.

# %%
z_best = Function(z_low.function_space(), val=design(REYNOLDS)[1].dat.data_ro_with_halos)
controls = {"Stokes optimum": z_low, "after four runs": result.control, "Navier-Stokes": z_best}
runs = {name: navier_stokes(z) for name, z in controls.items()}
before, after, best = (run.objective for run in runs.values())
PETSc.Sys.Print(f"""\
objective before the update {before:.5f}
objective after the update  {after:.5f}
high-fidelity optimum       {best:.5f}
gap closed                  {(before - after) / (before - best):.1%}""")

# %% [markdown]
# The three shapes, each with the speed of the real flow. The dashed line is the duct at rest.

# %% active="ipynb"
# import matplotlib.pyplot as plt
# from firedrake.pyplot import tripcolor
#
# figure, panels = plt.subplots(1, 3, figsize=(11, 2.9), layout="constrained", sharey=True)
# for panel, (name, run) in zip(panels, runs.items()):
#     image = tripcolor(run.state.subfunctions[0], axes=panel, vmin=0, vmax=1.8, cmap="viridis")
#     panel.plot(STATIONS, np.c_[FLOOR, FLOOR + 1], "--", color="0.6", linewidth=1)
#     panel.set(title=f"{name}: {run.objective:.4f}", aspect="equal", xlabel="x")
# bar = figure.colorbar(image, ax=panels, label="speed", shrink=0.8)
