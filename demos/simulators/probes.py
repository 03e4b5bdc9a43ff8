# %% [markdown]
# # A study with probes and a job that dies
#
# This is [the OpenFOAM study](openfoam.ipynb) again, as it often is in practice. The jobs wait in a
# queue, they keep only the velocity at 32 probes, and one of them runs out of time.
#
# ## The cheap model

# %%
from firedrake import *
from firedrake.adjoint import *

from firedrake_hdsa import minimize_control

mesh = RectangleMesh(20, 10, 2.0, 1.0)
V = VectorFunctionSpace(mesh, "CG", 2)
W = V * FunctionSpace(mesh, "CG", 1)
Z = VectorFunctionSpace(mesh, "CG", 1)
x, y = SpatialCoordinate(mesh)


def objective(u, force):
    wanted = 6 * y * (1 - y) * (1 + 1.5 * (y - 0.5) * x * (2 - x))
    return assemble(((u[0] - wanted) ** 2 / 2 + 0.005 * inner(force, force)) * dx)


continue_annotation()
z = Function(Z)
w = Function(W)
u, p = split(w)
v, q = TestFunctions(W)
stokes = (0.05 * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - inner(z, v)) * dx
inflow = DirichletBC(W.sub(0), as_vector([6 * y * (1 - y), 0]), 1)
solve(stokes == 0, w, [inflow, DirichletBC(W.sub(0), 0, (3, 4))])
Jhat = ReducedFunctional(objective(u, z), Control(z))
pause_annotation()
z_low = minimize_control(Jhat)

# %% [markdown]
# ## One job
#
# `simple_foam` runs a case, and raises if the solver fails or is stopped. `probed` keeps the
# velocity in the 32 cells that have a probe, and nothing of the pressure.

# %%
import shutil
from pathlib import Path
from tempfile import mkdtemp

import numpy as np

from firedrake_hdsa import HDSAError, RunResult, as_function, as_points, launch, write_control

HOME = Path(mkdtemp(prefix="probes-"))
DEBIAN = {"WM_PROJECT_DIR": "/usr/share/openfoam"}
SOURCE = """cell{} {{ type vectorSemiImplicitSource; selectionMode points; points (({} {} {}));
    volumeMode specific; injectionRateSuSp {{ U (({} {} 0) 0); }} }}
"""
PROBED_CELLS = [32 * row + column for row in (2, 7, 12, 17) for column in range(2, 32, 4)]


def simple_foam(force, seconds=600):
    case = Path(mkdtemp(prefix="run-", dir=HOME))
    shutil.copytree("channel", case, dirs_exist_ok=True)
    launch("blockMesh", cwd=case, env=DEBIAN)
    write_control(case / "force.csv", force, at=case, cells=True)
    cells = np.loadtxt(case / "force.csv", delimiter=",", skiprows=1)
    sources = "".join(SOURCE.format(index, *row) for index, row in enumerate(cells))
    header = "FoamFile { version 2.0; format ascii; class dictionary; object fvOptions; }\n"
    (case / "constant/fvOptions").write_text(header + sources)
    launch(f"timeout {seconds} simpleFoam", cwd=case, env=DEBIAN)
    return case


def probed(case):
    points, velocities = as_points(V, case, name="U", time="last")
    return RunResult([(points[PROBED_CELLS], velocities[PROBED_CELLS]), None], partial=True)


# %% [markdown]
# ## The queue
#
# Each turn of this loop could be a script of its own. Job 1 gets too little time, as when a queue
# stops it. We do not know why it died, so we mark it as failed, and the next one is less bold.

# %%
from firedrake_hdsa import RunFolder, refine_control, suggest_control

folder = RunFolder(HOME / "queue", Z, W)
for _ in range(3):
    control = suggest_control(Jhat, z_low, w, folder.runs())
    number = folder.submit(control)
    try:
        folder.add(number, probed(simple_foam(control, seconds=0.001 if number == 1 else 600)))
    except HDSAError:
        folder.fail(number, "it ran out of time")

# %% [markdown]
# ## Two more runs
#
# `refine_control` resumes from the same folder, whose three runs count against its budget. The
# objectives in the table are estimated from the probes. Its last row says whether to go on.

# %%
result = refine_control(
    Jhat, z_low, w, simple_foam, budget=5, checkpoint=HOME / "queue", read=probed
)
print(result)

# %% active="ipynb"
# axes = result.plot()

# %% [markdown]
# ## The check
#
# Two runs whose whole field is read show what the probes have gained.

# %%
before, after = (
    objective(as_function(V, simple_foam(force), name="U", time="last"), force)
    for force in (z_low, result.control)
)
print(f"objective before the update {before:.5f}")
print(f"objective after the update  {after:.5f}")
assert after < 0.6 * before
shutil.rmtree(HOME)
