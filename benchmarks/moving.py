"""Pairs of models whose control moves the mesh."""

from firedrake import *
from firedrake.adjoint import *
from problems import Problem

from firedrake_hdsa import moved_mesh


class Channel(Problem):
    """Stokes flow that lacks inertia. Every node may move, and the motion is regularised."""

    def __init__(self, n):
        self.mesh = UnitSquareMesh(n, n)
        self.Z = self.mesh.coordinates.function_space()
        self.V = self.space(self.mesh)
        x, y = SpatialCoordinate(self.mesh)
        self.bulge = Function(self.Z).interpolate(as_vector([0, 0.2 * sin(pi * x) * y]))
        self.inflow = Function(self.V.sub(0)).interpolate(as_vector([4 * y * (1 - y), 0]))

    @staticmethod
    def space(mesh):
        return VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)

    def walls(self, W):
        inflow = Function(W.sub(0), val=self.inflow.dat.data_ro_with_halos.copy())
        return [DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0), 0, (3, 4))]

    def flow(self, W, inertia):
        w = Function(W)
        (u, p), (v, q) = split(w), TestFunctions(W)
        F = inner(grad(u), grad(v)) - p * div(v) - q * div(u)
        if inertia:
            F += inertia * inner(grad(u) * u, v)
        solve(F * dx == 0, w, self.walls(W))
        return w

    def taped(self, z, high):
        control = Control(z, riesz_map="H1")
        self.mesh.coordinates.assign(self.mesh.coordinates + z)
        self._state = self.flow(self.V, 0.0)
        u = split(self._state)[0]
        motion = inner(grad(z), grad(z)) + inner(z, z)
        return assemble((inner(grad(u), grad(u)) + 50 * motion) * dx), control

    def run(self, Jhat, z):
        """With inertia, on the cheap model's unknowns."""
        found = self.flow(self.space(moved_mesh(Jhat, z)), 5.0)
        state = Function(self.V)
        for part, given in zip(state.dat, found.dat):
            part.data[...] = given.data_ro
        return z, state


class Roof:
    """Four numbers shape a roof, and the real air has a draught.

    Either the mesh ``moves``, or the same equations are pulled back to a fixed mesh.
    """

    def __init__(self, n, moves):
        mesh = UnitSquareMesh(n, n)
        self.z = [Function(FunctionSpace(mesh, "R", 0)) for _ in range(4)]
        self.twin = FunctionSpace(UnitSquareMesh(n, n), "R", 0)
        with set_working_tape(Tape()):
            continue_annotation()
            controls = [Control(number) for number in self.z]
            self.u, J = self.solve(self.z, moves, 0.0)
            self.Jhat = ReducedFunctional(J, controls)
            pause_annotation()

    @staticmethod
    def solve(z, moves, draught):
        mesh = z[0].function_space().mesh()
        X = mesh.coordinates.copy(deepcopy=True, annotate=False)
        rise = sum(number * cos(k * pi * X[0]) for k, number in enumerate(z))
        motion = Function(X.function_space()).interpolate(as_vector([0, X[1] * rise]))
        F, (x, y) = Identity(2) + grad(motion), X + motion
        if moves:
            mesh.coordinates.assign(mesh.coordinates + motion)
            F, (x, y) = Identity(2), SpatialCoordinate(mesh)
        V = FunctionSpace(mesh, "CG", 1)
        u, v = Function(V), TestFunction(V)
        du, dv = (inv(F).T * grad(w) for w in (u, v))
        heat = inner(du, dv) + (Constant(draught) * du[1] - 1) * v
        solve(heat * det(F) * dx(degree=2) == 0, u, DirichletBC(V, 0, (3, 4)))
        wanted = y * (1.2 + 0.2 * x - y) / 2
        return u, assemble(1e3 * (u - wanted) ** 2 * det(F) * dx(degree=4))

    def simulate(self, z):
        numbers = [Function(self.twin, val=float(number)) for number in z]
        found = self.solve(numbers, False, 0.5)[0]
        return Function(self.u.function_space(), val=found.dat.data_ro_with_halos.copy())
