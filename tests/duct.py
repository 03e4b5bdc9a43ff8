"""A small problem whose control moves the mesh."""

from firedrake import *
from firedrake.adjoint import *
from helpers import recording


def temperature(mesh, draught):
    V = FunctionSpace(mesh, "CG", 2)
    u, v = Function(V), TestFunction(V)
    F = (inner(grad(u), grad(v)) + (Constant(draught) * u.dx(1) - 1) * v) * dx
    solve(F == 0, u, DirichletBC(V, 0, (3, 4)))
    return u


class Duct:
    """Two numbers raise and tilt the roof, so that the temperature follows a target.

    With ``pulled_back``, the same equations stand on a mesh that does not move.
    """

    def __init__(self, pulled_back=False, draught=0.0):
        self.mesh = mesh = UnitSquareMesh(4, 4)
        X = mesh.coordinates.copy(deepcopy=True)
        self.Z, self.V = FunctionSpace(mesh, "R", 0), FunctionSpace(mesh, "CG", 2)
        self.z = [Function(self.Z), Function(self.Z)]
        with recording():
            controls = [Control(z) for z in self.z]
            motion = Function(X.function_space()).interpolate(self.motion(X, self.z))
            if pulled_back:
                F = Identity(2) + grad(motion)
                self.u, v = Function(self.V), TestFunction(self.V)
                du, dv = (inv(F).T * grad(w) for w in (self.u, v))
                measure = dx(degree=6)
                form = (inner(du, dv) + (Constant(draught) * du[1] - 1) * v) * det(F) * measure
                solve(form == 0, self.u, DirichletBC(self.V, 0, (3, 4)))
                J = assemble(self.misfit(self.u, X + motion) * det(F) * measure)
                volume = assemble(det(F) * measure)
            else:
                mesh.coordinates.assign(mesh.coordinates + motion)
                self.u = temperature(mesh, draught)
                J = assemble(self.misfit(self.u, SpatialCoordinate(mesh)) * dx(degree=6))
                volume = assemble(Constant(1.0) * dx(mesh))
            self.Jhat = ReducedFunctional(J, controls)
            self.volume = ReducedFunctional(volume, controls)

    @staticmethod
    def motion(x, z):
        return as_vector([0, x[1] * (z[0] + z[1] * (x[0] - 0.5))])

    @staticmethod
    def misfit(u, x):
        return 1e3 * (u - x[1] * (1.3 + 0.3 * x[0] - x[1]) / 2) ** 2

    def control(self, *numbers):
        return [Function(self.Z, val=number) for number in numbers]

    def simulate(self, z, n=7):
        """On a mesh of its own."""
        mesh = UnitSquareMesh(n, n, diagonal="crossed")
        x, y = mesh.coordinates.dat.data.T
        y *= 1 + float(z[0]) + float(z[1]) * (x - 0.5)
        return temperature(mesh, 1.0)

    def true_objective(self, z):
        u = self.simulate(z)
        return assemble(self.misfit(u, SpatialCoordinate(u.function_space().mesh())) * dx)
