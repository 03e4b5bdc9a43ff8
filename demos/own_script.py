# %% [markdown]
# # Your own script, with data from an outside code
#
# A heater should give a plate a target temperature. Our Firedrake model is linear. The trusted
# simulator is a finite difference code that also has radiation and a draught. It has a grid of its
# own and no adjoint, and it talks to us through files.
#
# ## The script as it was

# %%
from firedrake import *
from firedrake.adjoint import *

mesh = UnitSquareMesh(24, 24)
V = FunctionSpace(mesh, "CG", 1)
x, y = SpatialCoordinate(mesh)
target = Function(V).interpolate(sin(pi * x) * sin(pi * y))

continue_annotation()
z, u, v = Function(V), Function(V), TestFunction(V)
solve(inner(grad(u), grad(v)) * dx - z * v * dx == 0, u, DirichletBC(V, 0, "on_boundary"))
Jhat = ReducedFunctional(assemble(((u - target) ** 2 + 1e-4 * z**2) * dx), Control(z))
pause_annotation()

parameters = {"tao_type": "lmvm", "tao_gatol": 1e-6, "tao_grtol": 0}
z_low = TAOSolver(MinimizationProblem(Jhat), parameters).solve()

# %% [markdown]
# ## The outside code
#
# This stands in for your simulator, and knows nothing of Firedrake. It solves
# $-\Delta u + 3 u_x + 4 u^4 = z$, reads its source from a VTK file, and writes its result as
# NetCDF.

# %%
import numpy as np
import pyvista
import scipy.sparse as sparse
import xarray
from scipy.sparse.linalg import spsolve

N = 61
line = np.linspace(0, 1, N)
grid = pyvista.RectilinearGrid(line, line)


def outside_code(source_path, result_path):
    source = pyvista.read(source_path)["source"]
    second = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (N, N)) * (N - 1) ** 2
    first = sparse.diags([-0.5, 0.5], [-1, 1], (N, N)) * (N - 1)
    inside = ((grid.points[:, :2] > 0) & (grid.points[:, :2] < 1)).all(axis=1)
    A = sparse.kronsum(second + 3 * first, second).tocsr()[inside][:, inside]
    u = np.zeros(N * N)
    for _ in range(8):
        w = u[inside]
        u[inside] -= spsolve(A + sparse.diags(16 * w**3), A @ w + 4 * w**4 - source[inside])
    fields = {"temperature": u, "radiation": 4 * u**4}
    fields = {name: (("y", "x"), values.reshape(N, N)) for name, values in fields.items()}
    xarray.Dataset(fields, {"x": line, "y": line}).to_netcdf(result_path)


# %% [markdown]
# ## The addition
#
# `write_control` hands the control over on the outside code's own grid. `as_function` reads the
# result, and refuses data that does not cover the mesh. This file holds two fields, so we name one.

# %%
from tempfile import TemporaryDirectory

from firedrake_hdsa import OptimumSensitivity, as_function, update_control, write_control


def high_fidelity(control):
    with TemporaryDirectory() as folder:
        write_control(f"{folder}/source.vtr", control, at=grid, name="source")
        outside_code(f"{folder}/source.vtr", f"{folder}/result.nc")
        return as_function(V, f"{folder}/result.nc", name="temperature")


u_high = high_fidelity(z_low)
z_new = update_control(Jhat, z_low, u, [(z_low, u_high)], report=PETSc.Sys.Print)

# %% [markdown]
# ## Did it help?
#
# The summary's last objective is a prediction. One more run measures it, and `objective` puts that
# run's state into the objective on our tape.

# %%
sensitivity, u_new = OptimumSensitivity(Jhat, z_low, u), high_fidelity(z_new)
PETSc.Sys.Print(f"""
objective before the update {sensitivity.objective(z_low, u_high):.6f}
objective after the update  {sensitivity.objective(z_new, u_new):.6f}""")

# %% active="ipynb"
# from firedrake_hdsa.plotting import plot_controls
#
# plot_controls({"before": z_low, "after": z_new})
# misses = {"before": u_high - target, "after": u_new - target}
# misses = {name: Function(V).assign(miss) for name, miss in misses.items()}
# axes = plot_controls(misses, label="temperature minus target")
