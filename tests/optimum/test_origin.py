"""The state at the constant control that the regularisation prefers."""

import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import recording

from firedrake_hdsa.study import Study


@pytest.mark.ranks("fast")
@pytest.mark.parametrize("engine", ["fast", "pyadjoint"])
@pytest.mark.parametrize("preferred", [0.0, 20.0])
def test_the_nominal_state_is_the_same_with_and_without_the_origin(preferred, engine):
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    (x,), u, v = SpatialCoordinate(V.mesh()), Function(V), TestFunction(V)
    z = Function(V).interpolate(3 + x)
    with recording():
        solve((u.dx(0) * v.dx(0) + (u - z - 5) * v) * dx == 0, u)  # so a constant z gives z + 5
        J = assemble(((u - x) ** 2 + (z - Constant(preferred)) ** 2) * dx)
        Jhat = ReducedFunctional(J, Control(z))
    problem = Study(Jhat, z, u, engine=engine, check=False).problem
    for state in (problem.nominal_state, problem.origin.nominal_state):
        assert state == pytest.approx(preferred + 5, rel=1e-5)
