"""Optimisation under uncertainty: one source that suits a whole sample of conductivities.

Each member of an ensemble has its own conductivity, state and discrepancy. They share the control.
The expensive model adds radiation. Run it with one rank for each member:

    scripts/with-firedrake mpiexec -n 4 python3 demos/uncertainty.py
"""

from firedrake import *
from firedrake.adjoint import *
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from firedrake_hdsa import update_control

ensemble = Ensemble(COMM_WORLD, 1)
members = ensemble.ensemble_comm
mesh = UnitIntervalMesh(40, comm=ensemble.comm)
V = FunctionSpace(mesh, "CG", 1)
(x,) = SpatialCoordinate(mesh)
quantile = (members.rank + 0.5) / members.size
conductivity = Function(V).interpolate(exp(Constant(2 * quantile - 1) * x))


def simulate(z, radiation):
    u, v = Function(V), TestFunction(V)
    F = (conductivity * u.dx(0) * v.dx(0) + (Constant(radiation) * u**4 - z) * v) * dx
    solve(F == 0, u, DirichletBC(V, 0, "on_boundary"))
    return u


def share_of_objective(u, z):
    return assemble(((u - sin(pi * x)) ** 2 + 1e-4 * z**2) * dx) / members.size


continue_annotation()
z = Function(V)
u = simulate(z, radiation=0.0)
Jhat = EnsembleReducedFunctional(share_of_objective(u, z), Control(z, riesz_map="l2"), ensemble)
pause_annotation()
z_low = minimize(ReducedFunctionalNumPy(Jhat), tol=1e-12)

# Each member passes its own state, and its own side of the run.
u_high = simulate(z_low, radiation=3.0)
z_new = update_control(Jhat, z_low, u, [(z_low, u_high)])

before, after = (members.allreduce(share_of_objective(simulate(z, 3.0), z)) for z in (z_low, z_new))
PETSc.Sys.Print(f"""\
members                     {members.size}
objective before the update {before:.6f}
objective after the update  {after:.6f}""")
