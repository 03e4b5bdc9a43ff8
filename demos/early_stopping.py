"""An inversion with no regularisation but early stopping: what was the temperature at the start?

The data is one noisy picture of a rod that has cooled. The cheap model leaves out the heat that is
lost to the air. Ten steps of L-BFGS are far from converged, and the Hessian is singular, so the
update is damped by the gradient that is left.
"""

import warnings

import numpy as np
from firedrake import *
from firedrake.adjoint import *
from pyadjoint.optimization.optimization import SciPyConvergenceError

from firedrake_hdsa import update_control

mesh = UnitIntervalMesh(60)
V = FunctionSpace(mesh, "CG", 1)
(x,) = SpatialCoordinate(mesh)


def simulate(start, loss):
    u, old, w, v = Function(V), Function(V).assign(start), TrialFunction(V), TestFunction(V)
    a = (Constant(5 + loss) * w * v + 0.003 * w.dx(0) * v.dx(0)) * dx
    solver = LinearVariationalSolver(LinearVariationalProblem(a, 5 * old * v * dx, u))
    for _ in range(5):
        solver.solve()
        old.assign(u)
    return u


truth = Function(V).interpolate(exp(-60 * (x - 0.3) ** 2) + 0.6 * exp(-100 * (x - 0.7) ** 2))
data = simulate(truth, loss=0.25)
data.dat.data[:] += 0.002 * np.random.default_rng(0).normal(size=data.dat.data.size)


def misfit(u):
    return assemble(1e3 * (u - data) ** 2 * dx)


continue_annotation()
z = Function(V)
u = simulate(z, loss=0.0)
Jhat = ReducedFunctional(misfit(u), Control(z, riesz_map="l2"))
pause_annotation()

iterates = []
try:
    minimize(Jhat, callback=iterates.append, options={"maxiter": 10})
except SciPyConvergenceError:  # pyadjoint raises at the limit
    pass
z_low = Function(V, val=iterates[-1])

# The package cannot tell an early stop from a constraint that it was not given, so it warns.
warnings.filterwarnings("ignore", "The optimum is far from stationary")
z_new = update_control(Jhat, z_low, u, [(z_low, simulate(z_low, loss=0.25))], report=print)

print(f"""
objective before the update {misfit(simulate(z_low, loss=0.25)):.6f}
objective after the update  {misfit(simulate(z_new, loss=0.25)):.6f}
error in the start, before  {errornorm(truth, z_low) / norm(truth):.1%}
error in the start, after   {errornorm(truth, z_new) / norm(truth):.1%}""")
